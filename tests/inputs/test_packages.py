"""HCP's zips, against the same subject unpacked."""

import contextlib
import hashlib
import os
import shutil
import stat
import zipfile

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.errors import DataError
from bidsapp.images import reading
from bidsapp.images.files import open_image
from bidsapp.images.zips import read_directory, through_zip
from bidsapp.inputs.path_patterns import other_owner
from bidsapp.inputs.run import Run
from bidsapp.spatial.mesh_files import _read
from bidsapp.store import stamps
from tests.inputs.trees import found
from tests.meshes import bumpy_ball, save_surface
from tests.subject import ANATOMY, DLABEL, REST
from tests.written import about, only, table

REST_ZIP, STRUCTURAL_ZIP = "900001_3T_rfMRI_REST1_preproc.zip", "900001_3T_Structural_preproc.zip"
IMAGE = "MNINonLinear/Results/rfMRI_REST1_LR/rfMRI_REST1_LR_Atlas.dtseries.nii"
MOTION = "MNINonLinear/Results/rfMRI_REST1_LR/Movement_Regressors.txt"
QUICK = "participant", "--atlas", DLABEL, "--nprocs", 1, "--recipe"


def pack(path, members):
    """`members` are files of the subject, or contents by their name below the subject's folder."""
    if not isinstance(members, dict):
        members = {file.relative_to(ANATOMY.parent): file.read_bytes() for file in members if file.is_file()}
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            method = zipfile.ZIP_STORED if str(name).endswith(".gz") else zipfile.ZIP_DEFLATED
            archive.writestr(f"{path.name.partition('_')[0]}/{name}", content, method, 1)
    return path


def small(**changes):
    return {
        name: changes.get(key) or (ANATOMY.parent / name).read_bytes()
        for key, name in [("image", IMAGE), ("motion", MOTION)]
    }


def digests(folder):
    return {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.glob("sub-*/**/*.tsv")}


def test_zips_give_what_the_unpacked_subject_gives(cases, tmp_path, boldwash):
    """With tissue signals from one zip and the runs from another, and their EVs, a model, a join and an export."""
    pack(tmp_path / "in" / STRUCTURAL_ZIP, [*ANATOMY.glob("*.gz"), *ANATOMY.glob("ROIs/*")])
    pack(tmp_path / "in/900001_Rest3TRecommended.zip", ANATOMY.glob("Results/rfMRI*/*"))
    pack(tmp_path / "in/900001_Task3TRecommended.zip", ANATOMY.glob("Results/tfMRI*/**/*"))
    flags = (
        *QUICK,
        "mindy",
        "--export",
        "mindy",
        "--event-string",
        "win:boynton|loss:boynton",
        "--combine-runs",
        "--task-id",
        "gambling",
    )
    for source, name in ((cases / "hcp", "plain"), (tmp_path / "in", "zipped")):
        status, said = boldwash(source, tmp_path / name, *flags)
        assert status == 0, said
    assert digests(tmp_path / "zipped") == digests(tmp_path / "plain") != {}
    assert only(tmp_path / "zipped", "*_All.mat")
    sources = about(only(tmp_path / "zipped", "*dir-LR*stat-mean*_timeseries.tsv"))["Sources"]
    assert sources[0].startswith("bids:preprocessed:900001_Task3TRecommended.zip/900001/MNINonLinear/Results/")


def test_the_ledger_goes_by_zip_and_member(tmp_path, boldwash, monkeypatch):
    monkeypatch.setattr(stamps, "_CHUNK", 2**12)  # so that a change at the image's end shows in its CRC alone
    unpacked, unpack = [], reading._Unpacked._unpack
    monkeypatch.setattr(reading._Unpacked, "_unpack", lambda self: unpacked.append(self) or unpack(self))
    pack(tmp_path / "in" / REST_ZIP, small())
    call = tmp_path / "out", *QUICK, "none", "--work-dir", tmp_path / "work"
    assert "would run" in boldwash(tmp_path / "in", *call, "--dry-run")[1] and not unpacked
    assert boldwash(tmp_path / "in", *call)[0] == 0
    assert len(unpacked) == 1 and not list((tmp_path / "work").iterdir())
    before = table(only(tmp_path / "out", "*stat-mean*_timeseries.tsv"))

    shutil.copytree(tmp_path / "in", tmp_path / "copy", copy_function=shutil.copyfile)
    for source in ("in", "copy"):
        assert "already done" in boldwash(tmp_path / source, *call)[1] and len(unpacked) == 1

    image = small()[IMAGE]
    values = np.frombuffer(image[-200_000:], "f4") * np.float32(2)
    pack(tmp_path / "copy" / REST_ZIP, small(image=image[:-200_000] + values.tobytes()))
    assert "Atlas.dtseries.nii has changed" in boldwash(tmp_path / "copy", *call, "--dry-run")[1]
    assert boldwash(tmp_path / "copy", *call)[0] == 0
    assert not before.equals(table(only(tmp_path / "out", "*stat-mean*_timeseries.tsv")))


@pytest.mark.parametrize("damage", ["cut off", "a changed byte"])
def test_a_damaged_zip_refuses_its_subject_alone_until_it_is_replaced(tmp_path, boldwash, damage):
    bad = pack(tmp_path / "in" / REST_ZIP, small())
    pack(tmp_path / "in" / REST_ZIP.replace("900001", "900002"), small())
    whole = bad.read_bytes()
    bad.write_bytes(whole[:-50] if damage == "cut off" else whole[:200_000] + b"?" + whole[200_001:])
    call = tmp_path / "in", tmp_path / "out", *QUICK, "none"
    status, said = boldwash(*call)
    assert status == 65 and REST_ZIP in said and "damaged" in said
    assert only(tmp_path / "out", "*stat-mean*_timeseries.tsv").name.startswith("sub-900002")
    bad.write_bytes(whole)
    assert boldwash(*call, "--participant-label", "900001")[0] == 0
    assert not list((tmp_path / "out").rglob("*refusal*"))


@pytest.mark.parametrize("name", ["wmparc.nii.gz", "Results/rfMRI_REST1_LR/rfMRI_REST1_LR.nii.gz"])
def test_a_run_does_not_do_without_a_damaged_member(tmp_path, name):
    pack(tmp_path / REST_ZIP, small())
    bad = pack(tmp_path / STRUCTURAL_ZIP, {f"MNINonLinear/{name}": b"no image"})
    assert isinstance(found(tmp_path, True)[0], Run)
    bad.write_bytes(bad.read_bytes().replace(b"no image", b"no imago"))
    os.utime(bad, (0, 0))
    assert f"{STRUCTURAL_ZIP}/900001/MNINonLinear/{name}: the file is damaged" in str(found(tmp_path, True)[0].error)


def test_a_subject_is_the_union_of_its_zips_and_its_folder(tmp_path):
    pack(tmp_path / REST_ZIP, small())
    pack(tmp_path / "900001_3T_rfMRI_REST_fix.zip", {MOTION: small()[MOTION], "MNINonLinear/wmparc.nii.gz": "zipped"})
    pack(tmp_path / STRUCTURAL_ZIP, {"MNINonLinear/ribbon.nii.gz": "zipped"})
    (tmp_path / "900001_3T_Diffusion_preproc.zip").write_text("never opened")
    (tmp_path / "900001_3T_rfMRI_REST2_preproc.zip.md5").touch()
    (tmp_path / "900001/MNINonLinear").mkdir(parents=True)
    (tmp_path / "900001/MNINonLinear/wmparc.nii.gz").write_text("unpacked")
    for selection in ({}, {"participants": ("900001",)}):
        (run,) = found(tmp_path, True, **selection)
        read = {name: path.read_bytes() for name, path in run.anatomy.segmentations.items()}
        assert (run.n_frames, read) == (300, {"wmparc": b"unpacked", "ribbon": b"zipped"})
        assert "REST2_preproc.zip.md5 is there without its zip" in run.notes[-1]
    pack(tmp_path / REST_ZIP.replace("900001", "900002"), small())
    assert other_owner(tmp_path / "physio/900002/pulse.tsv", run) == "900002"

    pack(tmp_path / "900001_3T_rfMRI_REST_fix.zip", {MOTION: "other numbers"})
    assert "also in 900001_3T_rfMRI_REST_fix.zip, with other contents" in str(found(tmp_path)[0].error)
    (tmp_path / REST_ZIP).rename(tmp_path / REST_ZIP.replace("900001", "900003"))
    assert "named for 900003, and holds no folder" in str(found(tmp_path)[-1].error)


def test_links_and_names_that_lead_out_are_named_and_not_used(tmp_path):
    with zipfile.ZipFile(pack(tmp_path / REST_ZIP, {IMAGE: small()[IMAGE]}), "a") as archive:
        link = zipfile.ZipInfo(f"900001/{MOTION}")
        link.external_attr = (stat.S_IFLNK | 0o777) << 16
        archive.writestr(link, os.fspath(REST / "Movement_Regressors.txt"))
        for name in (f"900001/../900001/{MOTION}", f"/900001/{MOTION}"):
            archive.writestr(zipfile.ZipInfo(name), small()[MOTION])
    (run,) = found(tmp_path)
    assert isinstance(run, Run) and "motion" not in run.files and run.notes[-1].startswith(f"3 member(s) of {REST_ZIP}")


def test_a_surface_is_read_from_a_zip(tmp_path):
    save_surface(tmp_path / "L.surf.gii", bumpy_ball())
    archive = pack(tmp_path / STRUCTURAL_ZIP, {"L.surf.gii": (tmp_path / "L.surf.gii").read_bytes()})
    mesh = _read(through_zip(archive / "900001/L.surf.gii"))
    assert np.array_equal(mesh.coordinates, nib.load(tmp_path / "L.surf.gii").darrays[0].data)


@given(st.lists(st.tuples(st.integers(0, 2000), st.binary(min_size=1, max_size=4)), max_size=3))
def test_a_mangled_zip_gives_the_true_bytes_or_an_error(tmp_path_factory, changes):
    contents = {"a.txt": b"0.5 1.25\n" * 500, "b.gz": bytes(range(64))}
    archive = pack(tmp_path_factory.mktemp("zip") / REST_ZIP, contents)
    mangled = bytearray(archive.read_bytes())
    for at, new in changes:
        mangled[at % len(mangled) : at % len(mangled) + len(new)] = new
    archive.write_bytes(mangled)
    for name, content in contents.items():
        with contextlib.suppress(DataError) if changes else contextlib.nullcontext():
            read_directory(archive)
            with open_image(through_zip(archive / "900001" / name)) as file:
                assert file.read() == content
