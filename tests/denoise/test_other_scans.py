"""The published presets on what the reference case lacks: other TRs and lengths, motion at both ends, and volumes."""

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

import bidsapp
from tests.denoise import published
from tests.denoise.published import BRAIN, TISSUES, Scan
from tests.subject import DLABEL, DSEG, copy_hcp, difference, parcel_means, voxels
from tests.written import error_in_sds

REST, TASK = "rfMRI_REST1_RL", "tfMRI_GAMBLING_RL"
UNSMOOTHED = {"surface_fwhm_mm": 0, "volume_fwhm_mm": 0, "nifti_fwhm_voxels": 0}
LINEAR = {
    "hipass": {"censored": "linear"},
    "regress": {"fit": "kept", "unfitted": "linear"},
    "lopass": {"censored": "linear"},
}


def rewrite(folder, tr_s, n_frames):
    """Shorten a run, give it another TR, and let the head jerk in its first and last frames."""
    name = folder.name
    volume, surface = (nib.load(folder / f"{name}{end}") for end in (".nii.gz", "_Atlas.dtseries.nii"))
    motion = np.loadtxt(folder / "Movement_Regressors.txt")[:n_frames, :6]
    motion[[0, 1, -2, -1], 0] += [2.5, 1.25, 1.25, 2.5]
    motion = np.hstack([motion, difference(motion)])
    rms = np.linalg.norm(motion[:, 6:9], axis=1)
    scan = Scan(tr_s, volume.get_fdata()[..., :n_frames], surface.get_fdata()[:n_frames].copy(), motion, rms)

    shorter = nib.Nifti1Image(scan.volume.astype(np.float32), volume.affine)
    shorter.header.set_zooms((2, 2, 2, tr_s))
    shorter.header.set_xyzt_units("mm", "sec")
    shorter.to_filename(folder / f"{name}.nii.gz")
    axes = nib.cifti2.SeriesAxis(0, tr_s, len(motion)), surface.header.get_axis(1)
    nib.Cifti2Image(scan.surface.astype(np.float32), axes).to_filename(folder / f"{name}_Atlas.dtseries.nii")
    for ending, values in {
        "Regressors": motion,
        "Regressors_dt": signal.detrend(motion, axis=0),
        "RelativeRMS": rms,
    }.items():
        np.savetxt(folder / f"Movement_{ending}.txt", values)
    return scan


@pytest.fixture(scope="module", params=[(1.0, 285, "cifti"), (2.0, 214, "nifti")], ids=["TR 1, CIFTI", "TR 2, NIfTI"])
def subject(request, tmp_path_factory):
    root, (tr_s, n_frames, file_format) = tmp_path_factory.mktemp("other"), request.param
    results = copy_hcp(root, (REST, TASK)) / "Results"
    return root, rewrite(results / REST, tr_s, n_frames), rewrite(results / TASK, tr_s, 133), file_format


@pytest.mark.parametrize(
    "recipe",
    [
        "mindy",
        "mindy task",
        "finn",
        "satterthwaite",
        "siegel",
        "qunex",
        "qunex linear",
        "dcan",
        "dcanlegacy",
        "micapipegsr",
    ],
)
def test_a_preset_equals_its_method_written_out(subject, recipe):
    root, rest, task, file_format = subject
    name, _, variant = recipe.partition(" ")
    if name == "finn":  # on a volume it is another computation, which test_flavours has
        file_format = "cifti"
    scan, on_volume = task if variant == "task" else rest, file_format == "nifti"
    mask = TISSUES if name in ("satterthwaite", "siegel") else BRAIN
    y, at_rest = (each[mask] if on_volume else each.surface for each in (scan, rest))
    dense, kept = {
        "mindy": lambda: published.mindy(scan, y, at_rest, 0.9 if variant else 0.2),
        "finn": lambda: published.finn(scan, y),
        "satterthwaite": lambda: published.satterthwaite(scan, y, on_volume),
        "siegel": lambda: published.siegel(scan, y, on_volume),
        "qunex": lambda: published.qunex(scan, y, linear=bool(variant)),
        "dcan": lambda: published.dcan(scan, y),
        "dcanlegacy": lambda: published.dcan(scan, y, legacy=True),
        "micapipegsr": lambda: published.micapipe(scan, y),
    }[name]()
    assert name == "finn" or not kept[-1]

    (run,) = bidsapp.find_runs(root, task="gambling" if variant == "task" else "rest", file_format=file_format)
    loaded = bidsapp.load_recipe(name, smoothing=UNSMOOTHED, change=LINEAR if variant == "linear" else {})
    ours = bidsapp.denoise_run(run, loaded, DSEG if on_volume else DLABEL)
    np.testing.assert_array_equal(ours.kept, kept)
    error = error_in_sds(ours.timeseries, parcel_means(dense, voxels(DSEG)[mask] if on_volume else None))
    print(f"{recipe} {file_format}: {error:.1e}")
    assert error < 1e-4


@pytest.mark.parametrize("n_good", [10, 30, 32])
def test_dcan_refuses_a_run_whose_good_frames_its_fits_use_up(cases, n_good):
    run = bidsapp.find_runs(cases / "hcp", task="gambling")[0]
    recipe = bidsapp.load_recipe("dcan", censor={"fd": 0, "first_frames": run.n_frames - n_good})
    with pytest.raises(bidsapp.BoldwashError, match=f"to {n_good} frames, which leaves nothing"):
        bidsapp.denoise_run(run, recipe, DLABEL)
