import subprocess

import numpy as np
import pytest
from scipy import ndimage

from tests.benchmarks.smoothing import workbench_command
from tests.toy_outputs import hcp_with_surfaces, image, label_means, one, sidecar, table

SERIES = "*stat-mean*_timeseries.tsv"


@pytest.fixture(scope="module")
def source(cases, tmp_path_factory):
    return hcp_with_surfaces(cases, tmp_path_factory.mktemp("smoothed") / "hcp")


@pytest.fixture
def run(boldwash, source, cases, tmp_path):
    def run(name, file_format, *flags, source=source):
        atlas = cases / ("toy.dlabel.nii" if file_format == "cifti" else "toy_dseg.nii.gz")
        arguments = ("participant", "--file-format", file_format, "--atlas", atlas, *flags)
        status, printed = boldwash(source, tmp_path / name, *arguments)
        assert status == 0, printed
        return tmp_path / name

    return run


def assert_close(found, expected, sd=1e-4):
    np.testing.assert_allclose(found, expected, atol=sd * np.nanstd(expected))


@pytest.mark.parametrize(("recipe", "surface_mm", "volume_mm"), [("qunex", 2, 2), ("micapipe", 10, 0)])
def test_a_recipe_s_own_smoothing_equals_workbench(run, tool, source, cases, tmp_path, recipe, surface_mm, volume_mm):
    tool("wb_command")
    plain = run("plain", "cifti", "--recipe", recipe, "--dense", "--smoothing", "0")
    smooth = run("smooth", "cifti", "--recipe", recipe, "--dense")
    surfaces = {f"CORTEX_{side}": one(source, f"*.{side[0]}.midthickness*") for side in ("LEFT", "RIGHT")}
    command = workbench_command(one(plain, "*_bold.dtseries.nii"), tmp_path / "wb.dtseries.nii", surfaces, surface_mm)
    command[4] = str(volume_mm)
    subprocess.run(command, check=True)
    expected = image(tmp_path, "wb.dtseries.nii")
    assert_close(image(smooth, "*_bold.dtseries.nii"), expected)
    assert_close(table(smooth, SERIES), label_means(expected, image(cases, "toy.dlabel.nii")))
    assert not any("template" in note for note in sidecar(smooth, SERIES[:-4])["Notes"])


@pytest.mark.parametrize("file_format", ["cifti", "nifti"])
@pytest.mark.parametrize("recipe", ["scrubgsr", "finn"])
def test_parcels_are_the_means_of_the_smoothed_image_with_or_without_dense(run, cases, file_format, recipe):
    flags = ("--recipe", recipe, "--smoothing", "5")
    folded, dense = run("folded", file_format, *flags), run("dense", file_format, *flags, "--dense")
    assert one(folded, SERIES).read_bytes() == one(dense, SERIES).read_bytes()
    if file_format == "cifti":
        values, labels = image(dense, "*_bold.dtseries.nii"), image(cases, "toy.dlabel.nii")
    else:
        values, labels = np.moveaxis(image(dense, "*_bold.nii.gz"), 3, 0), image(cases, "toy_dseg.nii.gz")
    assert_close(table(folded, SERIES), label_means(values, labels))


def test_a_volume_is_smoothed_within_its_brain_mask(run):
    plain, smooth = (run(width, "nifti", "--recipe", "gsr", "--dense", "--smoothing", width) for width in "06")
    x = image(plain, "*_bold.nii.gz")
    brain = x.any(axis=3, keepdims=True)
    top, bottom = (ndimage.gaussian_filter(v, 3 / 2.35482, mode="constant", axes=(0, 1, 2)) for v in (x, brain * 1.0))
    assert_close(image(smooth, "*_bold.nii.gz"), np.divide(top, bottom, out=np.zeros_like(top), where=brain))


@pytest.mark.parametrize(
    ("within", "limit_to"),
    [("none", "none"), ("bright", "none"), ("nonzero", "same"), ("file", "none"), ("file", "same"), ("file", "brain")],
)
def test_qunex_mask_and_dilation(run, source, cases, tmp_path, within, limit_to):
    first, file = image(source, "rfMRI_REST1_LR.nii.gz")[..., 0], cases / "toy_dseg.nii.gz"
    masks = {"none": first < np.inf, "nonzero": first > 0, "bright": first > 300, "file": image(cases, file.name) > 0}
    masks |= {"same": masks[within], "brain": image(source, "brainmask_fs.2.nii.gz") > 0}
    recipe = tmp_path / "mine.toml"
    options = f"nifti_fwhm_voxels = 3\nwithin = '{file if within == 'file' else within}'\nlimit_to = '{limit_to}'"
    recipe.write_text(f'extends = "qunex"\n[smoothing]\n{options}')
    x = image(run("plain", "nifti", "--recipe", "qunex", "--dense", "--smoothing", "0"), "*_bold.nii.gz")
    mask = masks[within][..., None] * 1.0
    top, bottom = (
        ndimage.gaussian_filter(v, 3 / 2.35482, mode="nearest", radius=3, axes=(0, 1, 2)) for v in (x * mask, mask)
    )
    expected = np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0) * masks[limit_to][..., None]
    assert_close(image(run("smooth", "nifti", "--recipe", recipe, "--dense"), "*_bold.nii.gz"), expected)


def test_a_mesh_without_a_surface_is_refused_with_the_way_out(boldwash, cases, tmp_path):
    flags = ("--atlas", cases / "toy.dlabel.nii", "--smoothing", "4")
    status, printed = boldwash(cases / "fmriprep", tmp_path, "participant", *flags)
    assert (status, "--smoothing 0" in printed) == (65, True), printed
