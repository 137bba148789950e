"""Finding runs, and what file systems do to them. Pairing by name has further tests in tests/inputs."""

import socket

import nibabel as nib
import pytest

from tests.faults.study import NIFTI, RUN, SERIES
from tests.written import only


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
    study.add_run("sub-900001_task-rest_dir-RL")
    out = study.folder / "out"
    status, printed = study.boldwash(study.root, out, "participant", *NIFTI, "--dense", "-m", "--nprocs", 1)
    assert (status, "not parcellated" in printed) == (0, True), printed
    assert sorted(nib.load(path).shape[3] for path in out.rglob("*_bold.nii.gz")) == [300, 300, 600]
    assert not list(out.rglob("*atlas-*"))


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


def test_no_network_is_needed_and_nothing_is_written_to_the_input_or_the_home_folder(study, monkeypatch):
    (home := study.folder / "home").mkdir(mode=0o555)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("the network was used"))
    before = {path: path.stat().st_mtime_ns for path in study.root.rglob("*")}
    study("--dense")
    assert {path: path.stat().st_mtime_ns for path in study.root.rglob("*")} == before
    assert not list(home.iterdir())
