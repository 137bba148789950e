"""The aroma recipes through the command line, on a head with planted networks and artefacts."""

import json

import nibabel as nib
import numpy as np
import pytest

from bidsapp.denoise.numerics.regression import drift_cosines
from tests.denoise.signals.planted_components import TR_S, planted_head
from tests.exports.running import matrix, participant
from tests.written import error_in_sds, table

RUN, SPACE = "sub-01_task-rest", "space-MNI152NLin6Asym"
AXES = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


def save_table(path, names, values):
    np.savetxt(path, values, delimiter="\t", header="\t".join(names), comments="")


@pytest.fixture(scope="module")
def head():
    """Each parcel is the sector of the brain around one network, so it reaches the artefacts at the rim."""
    head = planted_head()
    head.labels = ((head.maps[:5].argmax(axis=0) + 1) * head.brain).astype(np.int16)
    head.means = np.column_stack([head.data[head.labels == label].mean(axis=0, dtype=float) for label in range(1, 6)])
    white = (head.radius < 0.4) & ~head.ventricle & (head.maps[:5].max(axis=0) < 0.02)
    head.tissues = (head.brain + white.astype(int) + 2 * head.ventricle).astype(np.int16)
    head.signals = np.column_stack(
        [head.data[mask].mean(axis=0, dtype=float) for mask in (head.ventricle, white, head.brain)]
    )
    return head


@pytest.fixture
def func(head, tmp_path):
    func, anat = tmp_path / "in" / "sub-01" / "func", tmp_path / "in" / "sub-01" / "anat"
    for path, values in {
        func / f"{RUN}_{SPACE}_desc-preproc_bold.nii": head.data,
        func / f"{RUN}_{SPACE}_desc-brain_mask.nii.gz": head.brain.astype(np.uint8),
        anat / f"sub-01_{SPACE}_dseg.nii.gz": head.tissues,
        tmp_path / "networks.nii.gz": head.labels,
    }.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        nib.Nifti1Image(values, head.grid.affine).to_filename(path)
    (func / f"{RUN}_{SPACE}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR_S}))
    names = [*AXES, "csf", "white_matter", "global_signal"]
    save_table(func / f"{RUN}_desc-confounds_timeseries.tsv", names, np.hstack([head.motion, head.signals]))
    return func


def clean(tmp_path, *recipes):
    flags = "--recipe", *recipes, "--atlas", tmp_path / "networks.nii.gz"
    assert participant(tmp_path / "in", tmp_path / "out", *flags) == 0
    return lambda ending: next((tmp_path / "out" / "sub-01" / "func").glob(f"*_desc-{ending}.tsv"))


def residuals(x, columns, removed=slice(None)):
    slopes = np.linalg.lstsq(np.column_stack([columns, np.ones(len(x))]), x, rcond=None)[0][:-1]
    left = x - columns[:, removed] @ slopes[removed]
    return left - left.mean(axis=0)


def list_as_aroma(head, func):
    np.savetxt(func / f"{RUN}_desc-MELODIC_mixing.tsv", head.courses, delimiter="\t")
    (func / f"{RUN}_AROMAnoiseICs.csv").write_text("6,7,8,9")


def list_as_tedana(head, func):
    names = [f"ICA_{index:02d}" for index in range(9)]
    save_table(func / f"{RUN}_desc-ICA_mixing.tsv", names, head.courses)
    rows = [f"{name}\t{'rejected' if noise else 'accepted'}\n" for name, noise in zip(names, head.noise, strict=True)]
    (func / f"{RUN}_desc-tedana_metrics.tsv").write_text("Component\tclassification\n" + "".join(rows))


@pytest.mark.parametrize("write_list", [list_as_aroma, list_as_tedana])
def test_listed_components_are_removed_from_data_and_tissue_signals(head, func, tmp_path, write_list):
    write_list(head, func)
    output = clean(tmp_path, "aroma", "aromagsr")
    means, signals = (residuals(x, head.courses, head.noise) for x in (head.means, head.signals))
    for recipe, n_signals in ("aroma", 2), ("aromagsr", 3):
        expected = residuals(means, np.hstack([signals[:, :n_signals], drift_cosines(len(means), TR_S).values]))
        assert error_in_sds(matrix(output(f"{recipe}_timeseries")), expected) < 1e-3


@pytest.mark.parametrize("aggressive", [False, True])
def test_fix_labels_by_path(head, func, tmp_path, aggressive):
    np.savetxt(tmp_path / "melodic_mix", head.courses)
    described = [
        f"{n}, {'Unclassified Noise, True' if noise else 'Signal, False'}" for n, noise in enumerate(head.noise, 1)
    ]
    (tmp_path / "fix_01.txt").write_text("\n".join(["filtered_func_data.ica", *described, "[6, 7, 8, 9]\n"]))
    (tmp_path / "fix.toml").write_text(
        f'[[step]]\ndo = "ica"\nmixing = "melodic_mix"\nlabels = "fix_{{sub}}.txt"\n'
        f"aggressive = {str(aggressive).lower()}"
    )
    found = matrix(clean(tmp_path, tmp_path / "fix.toml")("fix_timeseries"))
    fitted = (head.courses[:, head.noise],) if aggressive else (head.courses, head.noise)
    assert error_in_sds(found - found.mean(axis=0), residuals(head.means, *fitted)) < 1e-3


def test_decomposing_removes_the_motion_and_keeps_the_networks(head, func, tmp_path):
    (tmp_path / "ica.toml").write_text('[[step]]\ndo = "ica"')
    output = clean(tmp_path, tmp_path / "ica.toml", "aroma", "aromagsr")
    found = matrix(output("ica_timeseries"))

    planted = np.column_stack([head.courses, np.ones(len(found))])
    before, after = (np.linalg.lstsq(planted, x, rcond=None)[0] for x in (head.means, found))
    assert np.linalg.norm(after[5:7]) < 0.05 * np.linalg.norm(before[5:7])
    np.testing.assert_allclose(np.diag(after), np.diag(before), rtol=0.05)
    for recipe in ("aroma", "aromagsr"):
        assert sum("ica_noise" in name for name in table(output(f"{recipe}_design"))) == 4
