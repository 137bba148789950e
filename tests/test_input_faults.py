"""Awkward but ordinary inputs, through the command line. Finding and pairing has further tests in tests/inputs."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest

from tests.written import about, error_in_sds, only, table

RUN = "sub-900001_task-rest_dir-LR"
SERIES = "*_stat-mean_*_timeseries.tsv"
NIFTI = ("--file-format", "nifti")
REGRESS = '[[step]]\ndo = "regress"\nregressors = {}\n'


class Study:
    """A copy of the synthetic fMRIPrep subject to damage, and the command to run on it."""

    def __init__(self, cases, folder, boldwash):
        self.cases, self.folder, self.boldwash, self.calls = cases, folder, boldwash, 0
        self.root = shutil.copytree(cases / "fmriprep", folder / "mes données [1]", copy_function=shutil.copyfile)
        self.func = self.root / "sub-900001" / "func"
        self.cifti, self.volume = self.file("*.dtseries.nii"), self.file("*_bold.nii.gz")
        self.confounds = self.file("*_timeseries.tsv")

    def file(self, pattern):
        return only(self.root, pattern)

    def __call__(self, *flags, recipe="24P", status=0, atlas=None):
        """Run into a new folder, ``self.out``, and return what was printed. ``recipe`` is a preset or TOML."""
        self.calls += 1
        self.out = self.folder / f"out {self.calls}"
        if "\n" in recipe:
            (self.folder / "own.toml").write_text(recipe)
            recipe = self.folder / "own.toml"
        atlas = atlas or self.cases / ("toy_dseg.nii.gz" if "nifti" in flags else "toy.dlabel.nii")
        found, printed = self.boldwash(
            self.root, self.out, "participant", "--recipe", recipe, "--atlas", atlas, "--nprocs", 1, *flags
        )
        assert found == status, printed
        assert "Traceback" not in printed
        return " ".join(printed.split())

    def refused(self, *words, flags=(), status=65, **options):
        printed = self(*flags, status=status, **options)
        assert all(word in printed for word in words), printed
        assert not list(self.out.rglob(SERIES))

    def result(self, pattern=SERIES):
        return table(only(self.out, pattern))

    @property
    def qc(self):
        return self.result("*_qc.tsv").iloc[0]

    @property
    def notes(self):
        return " ".join(about(only(self.out, SERIES))["Notes"])

    def set_confounds(self, rows=slice(None), **columns):
        changed = table(self.confounds).assign(**columns).iloc[rows]
        changed.to_csv(self.confounds, sep="\t", na_rep="n/a", index=False)

    def set_cifti(self, change):
        image = nib.load(self.cifti, mmap=False)
        values = change(image.get_fdata(dtype=np.float32))
        nib.save(
            nib.Cifti2Image(values, (image.header.get_axis(0)[: len(values)], image.header.get_axis(1))), self.cifti
        )

    def set_sidecars(self, run="", **fields):
        for path in self.func.glob(f"*{run}*_bold.json"):
            path.write_text(json.dumps(json.loads(path.read_text()) | fields))

    def add_run(self, name):
        for path in list(self.func.glob(f"{RUN}_[ds]*")):
            shutil.copy(path, self.func / path.name.replace(RUN, name))

    def rename(self, old, new):
        for path in list(self.func.iterdir()):
            path.rename(path.with_name(path.name.replace(old, new)))


@pytest.fixture
def study(cases, tmp_path, boldwash):
    return Study(cases, tmp_path, boldwash)


def at(frames, value, otherwise=0.0):
    values = np.full(300, otherwise)
    values[frames] = value
    return values


def test_a_run_without_confounds_is_refused_and_the_others_finish_under_their_own_names(study):
    for run in ("run-2", "run-03", "rec-x_own-y"):
        study.add_run(f"{RUN}_{run}")
    study.file("*run-2*confounds*.tsv").unlink()
    assert "run-2_desc-confounds_timeseries.tsv" in study("--participant-label", "sub-900001", status=66)
    written = sorted(path.name.partition("_space")[0] for path in study.out.rglob(SERIES))
    assert written == [RUN, f"{RUN}_rec-x_own-y", f"{RUN}_run-03"]


def test_a_wrong_selection_or_folder_says_what_is_there(study):
    study.refused("900001", flags=("--participant-label", "7"), status=18)
    study.refused("task-rest", flags=("--task-id", "motor"), status=18)
    study.refused("MNI152NLin6Asym", flags=("--space", "T1w"), status=18)
    study.root = study.folder
    study.refused("mes données [1]", status=16)


def test_a_cohort_template_is_denoised_but_parcellated_only_by_its_own_atlas(study):
    study.rename("MNI152NLin6Asym", "MNIPediatricAsym_cohort-2")
    study.refused("MNIPediatricAsym", flags=NIFTI, atlas="Schaefer200N7")
    study(*NIFTI, "--dense")
    assert "space-MNIPediatricAsym+2" in only(study.out, "*_bold.nii.gz").name
    assert study.result().shape == (300, 8)


def test_a_cohort_template_is_denoised_when_no_atlas_was_asked_for(study):
    study.rename("MNI152NLin6Asym", "MNIPediatricAsym_cohort-2")
    _, printed = study.boldwash(study.root, study.folder / "out", "participant", *NIFTI, "--dense", "--recipe", "24P")
    assert "MNIPediatricAsym" in printed
    assert nib.load(only(study.folder / "out", "*_bold.nii.gz")).shape[3] == 300


@pytest.mark.parametrize("pattern", ["*.dtseries.nii", "*_timeseries.tsv", "*91k_bold.json"])
def test_a_dead_link_is_refused_if_it_is_needed(study, pattern):
    path = study.file(pattern)
    path.unlink()
    path.symlink_to("../../.git/annex/objects/MD5E-s1--0.bin")
    study.refused("datalad get", path.name, status=66)


def test_links_are_known_by_their_own_names_and_unneeded_dead_ones_are_harmless(study):
    study.cifti.symlink_to(study.cifti.rename(study.folder / "MD5E-s1--0"))
    for path in (study.volume, study.file("*_mask.nii.gz"), study.file("*preproc_bold.json"), study.file("*ies.json")):
        path.unlink()
        path.symlink_to("gone")
    study(recipe="scrubgsr")
    assert only(study.out, SERIES).name.startswith(f"{RUN}_space-fsLR")


@pytest.mark.parametrize("damage", ["LFS", "empty", "cut"])
def test_a_damaged_image_is_refused(study, damage):
    whole = study.volume.read_bytes()
    pointer = b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n"
    study.volume.write_bytes({"LFS": pointer, "empty": b"", "cut": whole[: len(whole) // 2]}[damage])
    study.refused(damage, study.volume.name, flags=NIFTI, status=66 if damage == "LFS" else 65)


def test_nothing_is_written_to_the_input_or_the_home_folder(study, monkeypatch):
    (home := study.folder / "home").mkdir(mode=0o555)
    monkeypatch.setenv("HOME", str(home))
    before = {path: path.stat().st_mtime_ns for path in study.root.rglob("*")}
    study("--dense")
    assert {path: path.stat().st_mtime_ns for path in study.root.rglob("*")} == before
    assert not list(home.iterdir())


def test_the_undefined_first_row_is_zero_in_the_design_and_out_of_mean_fd(study):
    study.set_confounds(framewise_displacement=at(0, np.nan, 0.1))
    study(recipe=REGRESS.format(["framewise_displacement", "trans_x_derivative1"]))
    assert study.result("*_design.tsv")[["framewise_displacement", "trans_x_derivative1"]].iloc[0].tolist() == [0, 0]
    assert study.qc.mean_fd == pytest.approx(0.1)
    assert "n/a" in study.notes


@pytest.mark.parametrize("frames", [150, slice(None)])
def test_missing_values_matter_only_if_they_are_used(study, frames):
    study.set_confounds(csf=table(study.confounds).csf + at(frames, np.nan))
    study.refused("csf", "n/a", study.confounds.name, recipe="36P")
    study(recipe="24P")


def test_a_missing_displacement_is_not_taken_for_no_motion(study):
    study.set_confounds(std_dvars=at([0, 150], np.nan, 1.0))
    study.refused("std_dvars", recipe="scrubgsr")


def test_confounds_of_another_length_are_never_trimmed(study):
    study.set_confounds([*range(300), 299])
    study.refused("301", "300")


@pytest.mark.parametrize("name", ["heart_rate", "aroma_motion_*"])
def test_an_absent_column_is_refused(study, name):
    study.refused(name, flags=("--extra-regressors", name))


def test_compcor_starts_at_00_and_too_few_components_are_refused_unless_allowed(study):
    columns = {f"w_comp_cor_0{k}": values for k, values in enumerate(np.random.default_rng(0).normal(size=(3, 300)))}
    study.set_confounds(**columns)
    study.refused("5", "3 exist", recipe=REGRESS.format(["acompcor(wm, 5)"]))
    study(recipe=REGRESS.format(["acompcor(wm, up to 5)"]))
    assert [name for name in study.result("*_design.tsv") if "comp" in name] == list(columns)
    assert "3 CompCor" in study.notes


def test_empty_constant_and_duplicate_regressors_count_by_rank(study):
    study(recipe=REGRESS.format([]))
    assert study.qc.dof_regressors == 1
    study.set_confounds(flat=7.0, zero=0.0, twin=table(study.confounds).csf)
    study(recipe=REGRESS.format(["csf"]))
    plain = study.result()
    study(recipe=REGRESS.format(["csf", "flat", "zero", "twin"]))
    assert (study.qc.dof_regressors, study.qc.n_dummy) == (2, 0)
    assert error_in_sds(study.result(), plain) < 1e-5


def test_dummy_frames_leave_the_image_and_the_regressors_alike(study):
    study(recipe="none")
    raw, csf = study.result().to_numpy()[2:], table(study.confounds).csf[2:]
    study.set_confounds(non_steady_state_outlier00=at(0, 1), non_steady_state_outlier01=at(1, 1))
    study(recipe=REGRESS.format(["csf"]))
    design = np.vander(csf - csf.mean(), 2)
    assert error_in_sds(study.result(), raw - design @ np.linalg.lstsq(design, raw)[0]) < 1e-3


def test_events_stay_aligned_after_dummy_frames_and_move_with_start_time(study):
    (study.func / f"{RUN}_events.tsv").write_text("onset\tduration\ttrial_type\n36\t7.2\tgo\n")

    def centre_in_frames(*flags):
        study("--events", study.func / f"{RUN}_events.tsv", *flags, recipe=REGRESS.format(["events(spm)"]))
        response = study.result("*_design.tsv").filter(like="go").iloc[:, 0].to_numpy()
        return int(response.argmax())

    peak = centre_in_frames()
    assert centre_in_frames("--dummy-scans", 5) == peak - 5
    study.set_sidecars(StartTime=0.72)
    assert centre_in_frames() == peak - 1


def test_an_aroma_image_does_not_get_the_global_signal_from_before_cleaning(study):
    study.rename("desc-preproc", "desc-smoothAROMAnonaggr")
    study.set_confounds(global_signal=np.arange(300.0))
    study(*NIFTI, recipe=REGRESS.format(["global"]))
    voxels = nib.load(study.file("*_bold.nii.gz")).get_fdata()[nib.load(study.file("*mask.nii.gz")).get_fdata() > 0]
    assert np.corrcoef(study.result("*_design.tsv").global_signal, voxels.mean(axis=0))[0, 1] > 0.9999
    assert "6 mm" in study.notes


@pytest.mark.parametrize("flags", [(), NIFTI])
def test_the_sidecars_tr_wins_with_a_warning_and_is_written_in_headers(study, flags):
    study.set_sidecars(RepetitionTime=2)
    assert "header has 0.72 s" in study("--dense", *flags)
    header = nib.load(only(study.out, "*desc-24P_bold.*nii*")).header
    assert (header.get_zooms()[3] if flags else header.get_axis(0).step) == 2


def test_a_low_pass_over_nyquist_is_skipped_aloud(study):
    study.set_sidecars(RepetitionTime=8)
    assert "Nyquist" in study(recipe='[[step]]\ndo = "butterworth"\nband = [0.01, 0.08]\n')
    assert "Nyquist" in study.notes


def test_a_notch_across_nyquist_is_folded_whole(study):
    study.set_sidecars(RepetitionTime=2)
    study("--motion-filter-type", "notch", "--band-stop-min", 12, "--band-stop-max", 18)
    assert about(only(study.out, "*_qc.tsv"))["MotionStopBandHz"] == pytest.approx([0.2, 0.25], abs=0.003)


def test_runs_of_different_tr_are_cleaned_apart(study):
    study(recipe="36P")
    alone = study.result()
    study.add_run("sub-900001_task-rest_dir-RL")
    study.set_sidecars("dir-RL", RepetitionTime=1.5)
    study(recipe="36P")
    assert study.result(f"*dir-LR{SERIES}").equals(alone)
    assert error_in_sds(study.result(f"*dir-RL{SERIES}"), alone) > 0.1


@pytest.mark.parametrize("flags", [("--fd-thresh", "1e-9", "--dummy-scans", 1), ("--min-time", 1000)])
def test_a_run_with_too_little_left_is_excluded_but_reported(study, flags):
    study(*flags, recipe="36P")
    assert study.qc.excluded
    assert len(study.result("*_outliers.tsv")) == 300
    assert (study.out / "sub-900001.html").exists()
    assert not list(study.out.rglob("*_relmat.tsv"))


def test_more_regressors_than_frames_is_refused_item_by_item(study):
    study.set_cifti(lambda values: values[:30])
    study.set_confounds(slice(30))
    study.refused("36", "30", "filter", "censor", recipe="36P")


def test_a_run_too_short_for_the_filter_is_refused(study):
    study.set_cifti(lambda values: values[:8])
    study.set_confounds(slice(8))
    study.refused("8", "filter", recipe='[[step]]\ndo = "butterworth"\norder = 5\n')


def test_a_spline_is_never_extrapolated(study):
    study(recipe="none")
    raw = study.result().to_numpy()
    study.set_confounds(trans_x=at([1, 3, 296, 298], 5), framewise_displacement=at(np.r_[1:5, 296:300], 5))
    recipe = '[censor]\nfd = 2\nfirst_frames = 1\n[[step]]\ndo = "interpolate"\nmethod = "spline"\n'
    study("--censored-frames", "interpolate", recipe=recipe)
    assert error_in_sds(study.result(), raw[np.clip(np.arange(300), 5, 295)]) < 1e-3


def test_the_report_is_drawn_when_censored_rows_are_dropped(study):
    study("--censored-frames", "drop", recipe="36P")
    assert len(study.result()) == study.qc.n_kept < len(study.result("*_frames.tsv")) == 300
    assert (study.out / "sub-900001.html").exists()


def test_dead_vertices_are_uncovered_and_a_lost_parcel_keeps_its_column(study):
    labels = nib.load(study.cases / "toy.dlabel.nii").get_fdata()[0]
    first, second = (np.flatnonzero(labels == label) for label in (1, 2))

    def kill(values):
        values[:, first[:3]] = [0, 9000, np.nan]
        values[:, second[1:]] = 0
        return values

    study.set_cifti(kill)
    values = nib.load(study.cifti).get_fdata()
    study(recipe="none")
    assert error_in_sds(study.result().iloc[:, 0], values[:, first[3:]].mean(axis=1)) < 1e-3
    assert study.result().iloc[:, 1].isna().all()
    assert study.result("*_relmat.tsv").shape == (31, 32)
    study(recipe='[tissue]\nglobal_signal = "data"\n' + REGRESS.format(["global"]))
    alive = np.delete(values, np.r_[first[:3], second[1:]], axis=1)
    assert np.corrcoef(study.result("*_design.tsv").global_signal, alive.mean(axis=1))[0, 1] > 0.999999


def test_an_atlas_table_is_joined_on_index(study):
    study(*NIFTI, recipe="none")
    plain, labels = study.result(), table(study.cases / "toy_dseg.tsv")
    atlas = shutil.copy(study.cases / "toy_dseg.nii.gz", study.folder / "own_dseg.nii.gz")
    labels.loc[8, ["index", "name"]] = [99, "absent"]
    labels.astype({"index": int})[::-1].to_csv(study.folder / "own_dseg.tsv", sep="\t", index=False)
    study(*NIFTI, recipe="none", atlas=atlas)
    assert study.result()[plain.columns].equals(plain)
    assert study.result().absent.isna().all()
    labels[1:8].astype({"index": int}).to_csv(study.folder / "own_dseg.tsv", sep="\t", index=False)
    study.refused("own_dseg", flags=NIFTI, atlas=atlas)


def test_a_flipped_finer_atlas_is_resampled_but_another_space_is_refused(study):
    study(*NIFTI, recipe="none")
    plain, image = study.result(), nib.load(study.cases / "toy_dseg.nii.gz")
    thirds = nib.affines.from_matvec(np.eye(3) / 3, np.full(3, -1 / 3))
    finer = nib.Nifti1Image(np.kron(image.get_fdata(), np.ones((3, 3, 3))), image.affine @ thirds).slicer[::-1]
    for space in ("MNI152NLin6Asym", "MNI152NLin2009cAsym"):
        nib.save(finer, study.folder / f"own_space-{space}_dseg.nii.gz")
        shutil.copy(study.cases / "toy_dseg.tsv", study.folder / f"own_space-{space}_dseg.tsv")
    study(*NIFTI, recipe="none", atlas=study.folder / "own_space-MNI152NLin6Asym_dseg.nii.gz")
    assert study.result().equals(plain)
    study.refused("MNI152NLin2009cAsym", flags=NIFTI, atlas=study.folder / "own_space-MNI152NLin2009cAsym_dseg.nii.gz")


def test_grayordinates_are_matched_by_vertex_and_world_position(study):
    study(recipe="none")
    plain, image = study.result(), nib.load(study.cifti, mmap=False)
    old = image.header.get_axis(1)
    order = np.concatenate([np.arange(len(old))[columns][::-1] for _, columns, _ in old.iter_structures()])
    old = old[order]
    flip = nib.affines.from_matvec(np.diag([-1, 1, 1]), [old.volume_shape[0] - 1, 0, 0])
    voxels = np.where(old.volume_mask[:, None], nib.affines.apply_affine(flip, old.voxel), -1)
    new = nib.cifti2.BrainModelAxis(old.name, voxels, old.vertex, old.affine @ flip, old.volume_shape, old.nvertices)
    nib.save(nib.Cifti2Image(image.get_fdata(dtype=np.float32)[:, order], (image.header.get_axis(0), new)), study.cifti)
    study(recipe="none")
    assert error_in_sds(study.result(), plain) < 1e-3
    study.refused("162", atlas="Schaefer200N7")


def test_one_subject_with_several_runs_gives_no_qc_fc_and_says_why(study):
    for run in range(4):
        study.add_run(f"{RUN}_run-{run}")
    study()
    assert study.boldwash(study.root, study.out, "group")[0] == 0
    row = study.result("*_benchmark.tsv").iloc[0]
    assert row.n_subjects == 1
    assert row.filter(regex="^(median_abs_)?qcfc.*(median|percent)|^median_abs_qcfc").isna().all()
    assert "subjects" in " ".join(map(str, row))


def test_names_and_columns_of_fmriprep_1_0_give_the_same_numbers(study):
    study(*NIFTI, recipe="36P")
    plain = study.result()
    old = {f"trans_{axis}": axis.upper() for axis in "xyz"} | {f"rot_{axis}": f"Rot{axis.upper()}" for axis in "xyz"}
    old |= {"csf": "CSF", "white_matter": "WhiteMatter", "global_signal": "GlobalSignal"}
    table(study.confounds)[list(old)].rename(columns=old).to_csv(study.confounds, sep="\t", index=False)
    study.rename("desc-confounds_timeseries", "bold_confounds")
    study.rename("_space-MNI152NLin6Asym_res-2", "_bold_space-MNI152NLin6Asym")
    study.rename("desc-preproc_bold", "preproc")
    study.rename("desc-brain_mask", "brainmask")
    study(*NIFTI, recipe="36P")
    assert error_in_sds(study.result(), plain) < 1e-6


@pytest.fixture
def hcp(study):
    """The same subject in HCP's layout, with the one run; ``func`` is the run's folder."""
    others = shutil.ignore_patterns("tfMRI*", "*_RL")
    study.root = shutil.copytree(
        study.cases / "hcp", study.folder / "hcp", ignore=others, copy_function=shutil.copyfile
    )
    study.func = study.root / "900001/MNINonLinear/Results/rfMRI_REST1_LR"
    return study


def test_hcp_fd_is_powers_with_rotations_converted_once(hcp):
    hcp()
    steps = np.abs(np.diff(np.loadtxt(hcp.func / "Movement_Regressors.txt")[:, :6], axis=0))
    assert hcp.qc.mean_fd == pytest.approx((steps @ np.repeat([1, 50 * np.pi / 180], 3)).mean(), rel=1e-4)
    assert hcp.qc.tr_s == 0.72


@pytest.mark.parametrize("flags", [(), NIFTI])
def test_a_fix_download_with_no_mask_or_anatomy(hcp, flags):
    hcp.rename("_Atlas", "_Atlas_MSMAll_hp2000_clean")
    hcp.rename("LR.nii", "LR_hp2000_clean.nii")
    for path in hcp.root.rglob("*.nii.gz"):
        if "clean" not in path.name:
            path.unlink()
    signals = np.random.default_rng(0).normal(size=(2, 300))
    for name, signal in zip(("WM", "CSF"), signals, strict=True):
        np.savetxt(hcp.func / f"rfMRI_REST1_LR_{name}.txt", signal)
    assert "ICA-FIX" in hcp(*flags, recipe=REGRESS.format(["wm", "csf", "global"]))
    np.testing.assert_allclose(hcp.result("*_design.tsv").white_matter, signals[0], atol=1e-4)
    assert "_WM.txt" in hcp.notes


def test_a_cifti_only_download_runs_what_needs_no_tissue_signals(hcp):
    for path in hcp.root.rglob("*.nii.gz"):
        path.unlink()
    hcp(recipe="gsr")
    assert hcp.result().notna().all(axis=None)
    hcp.refused("volume", recipe="36P")


def test_a_ciftify_folder_gives_the_numbers_of_the_fmriprep_run(study):
    study(recipe="36P")
    plain, name = study.result(), "task-rest_dir-LR_desc-preproc"
    folder = study.folder / "ciftify/sub-900001/MNINonLinear/Results" / name
    shutil.copytree(
        study.cases / "hcp/900001/MNINonLinear", folder.parents[1], ignore=shutil.ignore_patterns("Results")
    )
    folder.mkdir(parents=True)
    study.cifti.rename(folder / f"{name}_Atlas_s0.dtseries.nii")
    shutil.copy(study.volume, folder / f"{name}.nii.gz")
    study.root.rename(study.folder / "fmriprep")
    study.root = study.folder / "ciftify"
    study(recipe="36P")
    assert study.result().equals(plain)
    study(recipe="finn")
    assert study.result().notna().any(axis=None)
