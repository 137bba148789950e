import nibabel
import numpy as np
import pytest
from scipy import signal, stats

from bidsapp.connectivity.maps import without_low_pass
from bidsapp.recipes.loading import load_recipe
from tests.subject import copy_fmriprep
from tests.toy_outputs import BALLS, hcp_with_surfaces, image, kept_frames, label_means, one, sidecar, table


@pytest.fixture
def volume(boldwash, cases, tmp_path):
    def run(*flags, out=tmp_path / "out", status=0):
        atlas = ("--file-format", "nifti", "--atlas", cases / "toy_dseg.nii.gz")
        found, printed = boldwash(cases / "fmriprep", out, "participant", *atlas, *flags)
        assert found == status, printed
        return printed if status else out

    return run


@pytest.fixture
def cifti(boldwash, cases, tmp_path):
    def run(*flags):
        source, out = hcp_with_surfaces(cases, tmp_path / "in"), tmp_path / "out"
        status, printed = boldwash(source, out, "participant", "--atlas", cases / "toy.dlabel.nii", "--dense", *flags)
        assert status == 0, printed
        return out

    return run


def amplitudes(x):
    """The amplitudes from 0.01 to 0.08 Hz, and all above 0."""
    frequencies, density = signal.periodogram(x, fs=1 / 0.72)
    return np.sqrt(density[..., (frequencies >= 0.01) & (frequencies <= 0.08)]), np.sqrt(density[..., 1:])


def test_volume_maps_follow_from_the_dense_image(volume, cases):
    out = volume("--recipe", "gsr", "--dense", "--maps", "alff", "falff", "reho", "tsnr")
    dense, labels = image(out, "*_bold.nii.gz"), image(cases, "toy_dseg.nii.gz")
    brain, raw = dense.any(axis=3), image(cases / "fmriprep", "*preproc_bold.nii.gz")[..., -dense.shape[3] :]
    band, whole = amplitudes(dense[brain])
    expected = {
        "alff": band.mean(axis=1),
        "falff": band.sum(axis=1) / whole.sum(axis=1),
        "tsnr": raw[brain].mean(axis=1) / raw[brain].std(axis=1),
    }
    for stat, values in expected.items():
        np.testing.assert_allclose(image(out, f"*stat-{stat}_*boldmap.nii.gz")[brain], values, rtol=1e-4)
    reho = image(out, "*stat-reho*boldmap.nii.gz")
    for voxel in np.argwhere(brain)[::500]:
        box = tuple(slice(max(i - 1, 0), i + 2) for i in voxel)
        near = dense[box][brain[box]]
        kendall = stats.friedmanchisquare(*near.T).statistic / (len(near) * (near.shape[1] - 1))
        assert reho[tuple(voxel)] == pytest.approx(kendall, rel=1e-5)
    for stat in (*expected, "reho"):
        values = image(out, f"*stat-{stat}_*boldmap.nii.gz")
        assert not values[~brain].any()
        means = label_means(values[brain], labels[brain])
        np.testing.assert_allclose(table(out, f"*stat-{stat}_*boldmap.tsv"), means, rtol=1e-6)


def test_falff_of_a_band_passing_recipe_is_that_without_its_low_pass(volume, tmp_path):
    outs = []
    for name, high_hz in (("band", 0.08), ("high", 0)):
        recipe = tmp_path / f"{name}.toml"
        steps = f'[[step]]\ndo="butterworth"\nband=[0.01,{high_hz}]\n[[step]]\ndo="regress"\nregressors=["motion"]'
        recipe.write_text(steps)
        outs.append(volume("--recipe", recipe, "--dense", "--maps", "alff", "falff", out=tmp_path / name))
    band_passed, high_passed = (image(out, "*_bold.nii.gz") for out in outs)
    brain = band_passed.any(axis=3)
    band, whole = amplitudes(high_passed[brain])
    np.testing.assert_allclose(
        image(outs[0], "*-falff*.nii.gz")[brain], band.sum(axis=1) / whole.sum(axis=1), rtol=1e-4
    )
    alff = amplitudes(band_passed[brain])[0].mean(axis=1)
    np.testing.assert_allclose(image(outs[0], "*-alff*.nii.gz")[brain], alff, rtol=1e-4)
    assert "without its low-pass" in sidecar(outs[0], "*atlas*falff*")["Description"]


def test_every_kind_of_low_pass_is_left_out(tmp_path):
    (tmp_path / "mine.toml").write_text(
        '[[step]]\ndo="gaussian"\nsigma_frames=1\n[[step]]\ndo="butterworth"\nband=[0,0.1]\n'
        '[[step]]\ndo="regress"\nregressors=["dct(0.008, 0.08)", "dct(0.01)", "acompcor(wm, 5)"]'
    )
    (step,) = without_low_pass(load_recipe(str(tmp_path / "mine.toml"))).steps
    assert step.regressors == ("dct(0.008)", "dct(0.01)", "acompcor(wm, 5)")
    assert without_low_pass(load_recipe("scrubgsr")) == load_recipe("scrubgsr")


def test_smoothing_reaches_alff_but_neither_reho_nor_tsnr(volume, tmp_path):
    plain, smooth = (
        volume("--maps", "alff", "reho", "tsnr", "--smoothing", width, out=tmp_path / width) for width in "06"
    )
    assert sidecar(plain, "*atlas*alff*")["Spectrum"] == "Lomb-Scargle"
    assert (table(smooth, "*alff*.tsv") < 0.9 * table(plain, "*alff*.tsv")).all()
    for stat in ("reho", "tsnr"):
        np.testing.assert_array_equal(image(plain, f"*{stat}*.nii.gz"), image(smooth, f"*{stat}*.nii.gz"))


def check_seed(out, label, seed, dense):
    """``seed`` is a series and ``dense`` is frames x locations, in the order of the raveled map."""
    kept = kept_frames(out)
    parcels = table(out, "*stat-mean*timeseries.tsv")[kept]
    to_parcels = stats.pearsonr(seed[kept, None], parcels, axis=0).statistic
    np.testing.assert_allclose(table(out, f"*seed-{label}_stat-pearson*.tsv"), to_parcels, atol=1e-5)
    varies, r = dense[kept].any(axis=0), image(out, f"*seed-{label}_stat-pearson*.nii*").ravel()
    expected = stats.pearsonr(seed[kept, None], dense[kept][:, varies], axis=0).statistic
    np.testing.assert_allclose(r[varies], expected, atol=1e-5)
    assert not r[~varies].any()


def test_seeds_in_a_volume(volume, cases, tmp_path):
    atlas = nibabel.load(cases / "toy_dseg.nii.gz")
    mask = np.zeros(atlas.shape, np.uint8)
    mask[7:10, 9:12, 6:9] = 1
    nibabel.as_closest_canonical(nibabel.Nifti1Image(mask, atlas.affine)).to_filename(tmp_path / "box_mask.nii.gz")
    seeds = ("OCTANT3", "ball=[\N{MINUS SIGN}4, 2, 0, 4.5]", "2,-4,0", tmp_path / "box_mask.nii.gz")
    out = volume("--dense", "--smoothing", "4", "--connectivity", "fisherz", "--seed-map", *seeds)
    dense = image(out, "*_bold.nii.gz").reshape(mask.size, -1).T
    xyz = nibabel.affines.apply_affine(atlas.affine, np.argwhere(mask < 2))
    regions = {
        "OCTANT3": atlas.get_fdata().ravel() == 3,
        "ball": np.linalg.norm(xyz - [-4, 2, 0], axis=1) <= 4.5,
        "x2ym4z0r6": np.linalg.norm(xyz - [2, -4, 0], axis=1) <= 6,
        "box": mask.ravel() > 0,
    }
    for label, region in regions.items():
        check_seed(out, label, dense[:, region].mean(axis=1), dense)
    r = image(out, "*seed-ball_stat-pearson*.nii.gz")
    np.testing.assert_allclose(image(out, "*seed-ball_stat-fisherz*.nii.gz"), np.arctanh(r), atol=1e-5)


def test_seeds_and_maps_in_grayordinates(cifti, cases, tmp_path):
    axis = nibabel.load(cases / "toy.dlabel.nii").header.get_axis(1)
    left, right = (axis.name == f"CIFTI_STRUCTURE_CORTEX_{side}" for side in ("LEFT", "RIGHT"))
    scattered = np.arange(len(axis)) % 7 == 0
    header = (nibabel.cifti2.ScalarAxis(["mask"]), axis)
    nibabel.Cifti2Image(scattered[None].astype(np.float32), header).to_filename(tmp_path / "some.dscalar.nii")
    cap = nibabel.gifti.GiftiDataArray((np.arange(162) > 130).astype(np.float32))
    nibabel.GiftiImage(darrays=[cap]).to_filename(tmp_path / "cap.R.func.gii")
    seeds = ("side=-60,12,0,8", tmp_path / "some.dscalar.nii", tmp_path / "cap.R.func.gii")
    out = cifti("--seed-map", *seeds, "--maps", "reho")

    dense = image(out, "*_bold.dtseries.nii")
    near = np.linalg.norm(BALLS["L"].coordinates - [-60, 12, 0], axis=1) <= 8
    for label, region in {
        "side": left & near[axis.vertex],
        "some": scattered,
        "cap": right & (axis.vertex > 130),
    }.items():
        check_seed(out, label, dense[:, region].mean(axis=1), dense)
    triangles = BALLS["R"].triangles
    ring = dense[kept_frames(out)][:, right & np.isin(axis.vertex, triangles[(triangles == 80).any(axis=1)])]
    kendall = stats.friedmanchisquare(*ring).statistic / (ring.shape[1] * (len(ring) - 1))
    assert image(out, "*reho*dscalar.nii")[right & (axis.vertex == 80)] == pytest.approx(kendall, rel=1e-5)


@pytest.mark.parametrize(("target", "ending"), [("parcels", ".tsv"), ("locations", ".nii.gz")])
def test_a_seed_goes_only_where_it_is_sent(volume, target, ending):
    out = volume("--seed-map", "octant1", "--seed-to", target)
    assert one(out, "*seed-*boldmap.[tn]*").name.endswith(ending)


def test_a_seed_with_too_little_data_is_missing_not_zero(volume):
    out = volume("--seed-map", "wide=0,0,0,60")
    assert np.isnan(table(out, "*seed-wide*.tsv")).all()
    assert "Too little of seed wide" in sidecar(out, "*seed-wide*")["Notes"][-1]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        (("--seed-map", "octnt1"), 65, "Did you mean 'octant1'"),
        (("--seed-map", "200,0,0"), 65, "holds no location"),
        (("--seed-map", "absent.nii.gz"), 66, "does not exist"),
        (("--maps", "alff", "--alff-band", "2", "3"), 65, "resolve no frequency"),
    ],
)
def test_what_cannot_be_mapped_is_refused(volume, flags, status, message):
    assert message in volume(*flags, status=status)


def test_tsnr_of_centred_input_comes_with_a_warning(boldwash, cases, tmp_path):
    source = copy_fmriprep(tmp_path / "in")
    flags = ("participant", "--recipe", "none", "--atlas", cases / "toy.dlabel.nii", "--maps", "tsnr")
    assert "means nothing" not in boldwash(source, tmp_path / "raw", *flags)[1]
    path = one(source, "*.dtseries.nii")
    original = nibabel.load(path, mmap=False)
    x = original.get_fdata()
    nibabel.Cifti2Image(np.float32(x - x.mean(axis=0)), original.header).to_filename(path)
    assert "means nothing" in boldwash(source, tmp_path / "centred", *flags)[1]
