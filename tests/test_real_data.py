"""Real runs, against nilearn and against what is known of the brain."""

import nibabel as nib
import numpy as np
from nilearn import image, maskers
from nilearn.interfaces.fmriprep import load_confounds_strategy

from tests.written import error_in_sds, only, table


def test_a_volume_with_no_option_agrees_with_nilearn(shared, boldwash, tmp_path):
    source = shared / "real" / "fmriprep" / "volume-ds000205"
    assert boldwash(source, tmp_path, "participant")[0] == 0
    bold, mask = only(source, "*preproc_bold.nii.gz"), only(source, "*brain_mask.nii.gz")
    atlas = only(shared / "atlases" / "schaefer" / "MNI152NLin2009cAsym", "*.nii.gz")
    labels = image.resample_to_img(atlas, mask, interpolation="nearest")
    varying = (nib.load(bold).get_fdata().std(axis=3) > 0) & (nib.load(mask).get_fdata() > 0)
    confounds, kept = load_confounds_strategy(str(bold), "scrubbing", global_signal="basic")
    masker = maskers.NiftiLabelsMasker(labels, mask_img=image.new_img_like(mask, varying), standardize=None)
    theirs = masker.fit_transform(bold, confounds=confounds, sample_mask=kept)
    present = [int(label) for key, label in masker.region_ids_.items() if key != "background"]

    ours = table(only(tmp_path, "*scrubgsr_timeseries.tsv")).dropna(how="all").to_numpy()
    covered = np.flatnonzero(np.isfinite(ours[0]))
    assert len(covered) > 180
    theirs = theirs[:, [present.index(index + 1) for index in covered]]
    error = error_in_sds(ours[:, covered], theirs - theirs.mean(axis=0))
    print(f"{len(covered)} parcels, error {error:.1e} SD")
    assert error < 1e-3


def test_networks_stand_out_in_a_real_surface_run(shared, boldwash, tmp_path):
    assert boldwash(shared / "real" / "fmriprep" / "gifti-mpi", tmp_path, "participant", "--recipe", "gsr")[0] == 0
    connectome = table(only(tmp_path, "*relmat.tsv"), index_col="Node")
    networks = np.array([name.split("_")[2] for name in connectome])
    same, r = np.equal.outer(networks, networks), connectome.to_numpy()
    within, between = np.nanmean(r[same & ~np.eye(200, dtype=bool)]), np.nanmean(r[~same])
    print(f"within {within:.2f}, between {between:.2f}")
    assert within > between + 0.15
    assert table(only(tmp_path, "*_qc.tsv")).median_tsnr.isna().all()  # this run came with its mean removed


def test_a_real_cifti_run_is_parcellated_and_the_default_recipe_refused(shared, boldwash, tmp_path):
    source = shared / "real" / "fmriprep" / "cifti-ds000005"
    gordon = shared / "atlases" / "dcan" / "Gordon.subcortical.32k_fs_LR.dlabel.nii"
    assert boldwash(source, tmp_path, "participant", "--recipe", "none", "--atlas", "Schaefer200N7", gordon)[0] == 0
    assert table(only(tmp_path, "*Schaefer200N7*none_timeseries.tsv")).shape == (16, 200)
    assert table(only(tmp_path, "*Gordon*none_timeseries.tsv")).shape == (16, 352)
    status, printed = boldwash(source, tmp_path, "participant")
    assert status == 65
    assert "missing: csf, white_matter" in printed
