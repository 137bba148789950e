"""The manual's commands on the built image, with real engines. `make test` leaves these to .ci/engines."""

import json
import os
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import bidsapp
from bidsapp.cli import main
from tests import minimal
from tests.container.lab import UID, Lab
from tests.execution.cluster.cohort import AWKWARD
from tests.execution.cluster.hosts import slurm_host, wait_for

#: .ci/image bakes it in. Its volume in MNI152NLin2009cAsym is not bundled, and has no pinned checksum.
ATLAS = "Schaefer400N7"
FOREIGN_WARNING = re.compile(r"\wWarning|WARN|Traceback|(?i:matplotlib)")
PYTHON = "/opt/boldwash/bin/python -I"


@pytest.fixture(scope="module")
def lab():
    # Not under pytest's folder, which other users cannot enter.
    image = Path(os.environ["BOLDWASH_TEST_IMAGE"])
    with tempfile.TemporaryDirectory(dir=image) as name:
        Path(name).chmod(0o755)
        with slurm_host(Path(name), lambda tool: shutil.which(tool) or pytest.fail(f"install {tool}")) as host:
            yield Lab(host, image)


@pytest.fixture(scope="module", autouse=True)
def conversion(lab):
    """It starts first, and goes on while Podman is tested."""
    folder = lab.new_folder("sif")
    (folder / "boldwash.tar").symlink_to(lab.image / "boldwash.tar")
    (line,) = re.findall("^apptainer build.*", lab.documented("docker save"), re.MULTILINE)
    quick = {"APPTAINER_DISABLE_CACHE": 1, "APPTAINER_MKSQUASHFS_ARGS": "-comp lz4"}
    return lab.host.start(*lab.as_user(line, folder, **quick))


@pytest.fixture(scope="module")
def sif(lab, conversion):
    """The folder of boldwash.sif."""
    printed = conversion.communicate()[0]
    assert conversion.returncode == 0, printed
    return lab.folder / "sif"


@pytest.fixture(scope="module")
def apptainer(lab, sif):
    """Runs a script beside a boldwash.sif that is a folder: unpacked once, and without the atlas that was baked in."""
    folder = lab.new_folder("unpacked")
    unpack = lab.documented("--sandbox").splitlines()[0].replace("boldwash.sif", str(sif / "boldwash.sif"))
    lab.host.run(*lab.as_user(unpack, folder))
    (sandbox,) = folder.iterdir()
    shutil.rmtree(sandbox.rename(folder / "boldwash.sif") / "opt/boldwash/atlases")
    return lambda script, status=0, **variables: lab.host.run(*lab.as_user(script, folder, **variables), status=status)


@pytest.fixture(scope="module")
def cohort(lab):
    """The demo is run in the image, and two of its subjects become /data/fmriprep."""
    printed = lab.docker(f'docker run --rm --read-only --user {UID}:{UID} -v "$PWD:/out" boldwash --demo /out/demo')
    assert not FOREIGN_WARNING.search(printed), printed
    others = shutil.ignore_patterns("sub-0[1-6]", "sub-09", "sub-[12]?", "participants.*")
    return shutil.copytree(lab.scratch / "demo/simulated", lab.data / "fmriprep", ignore=others)


@pytest.fixture(scope="module")
def check(lab, cohort):
    """Asserts that a folder holds both levels, and the connectomes of a run outside any container."""
    local = lab.folder / "local"
    assert main([str(cohort), str(local), "participant", "--recipe", "36P", "scrubgsr", "--nprocs", "1"]) == 0

    def compare(output, recipe):
        paths = list(local.glob(f"sub-*/func/*desc-{recipe}_relmat.tsv"))
        assert len(paths) == 2
        for path in paths:
            theirs, ours = (pd.read_csv(each, sep="\t") for each in (output / path.relative_to(local), path))
            pd.testing.assert_frame_equal(theirs, ours, atol=1e-5, rtol=0)
        assert {path.name for path in output.glob("*.html")} == {"sub-07.html", "sub-08.html", "group.html"}
        assert {path.stat().st_uid for path in output.rglob("*")} == {UID}

    return compare


@pytest.fixture
def output(lab):
    """/scratch/out, which the test makes."""
    yield lab.scratch / "out"
    shutil.rmtree(lab.scratch / "out", ignore_errors=True)


@pytest.fixture(scope="module")
def mirror(lab):
    server = lab.host.start("python3", Path(__file__).with_name("mirror.py"))
    return f"http://127.0.0.1:{int(server.stdout.readline())}"


def missing(listing):
    return re.search(rf"^{ATLAS} .* (\S+)$", listing, re.MULTILINE)[1]


def test_the_image_has_its_version_its_bytecode_and_its_atlas_but_nothing_of_the_builder(lab):
    (image,) = json.loads(lab.docker("docker image inspect boldwash"))
    assert image["Labels"]["org.opencontainers.image.version"] == bidsapp.__version__
    assert missing(lab.docker("docker run --rm boldwash --list-atlases")) == "-"
    inside = f"test ! -s /etc/pip.conf && {PYTHON} -v -c 'import bidsapp.execution.cluster.dispatch, nilearn.image'"
    printed = lab.docker(f'docker run --rm --entrypoint sh boldwash -c "{inside}"')
    assert {Path(name).suffix for name in re.findall(r"^# code object from '?([^'\n]*)", printed, re.M)} == {".pyc"}


def test_docker_runs_both_levels(lab, check, output):
    lab.new_folder("scratch/out")
    printed = lab.docker(lab.documented("docker run", "--user", "participant", "group"))
    assert not FOREIGN_WARNING.search(printed), printed
    check(output, "36P")


def test_dockers_limits_are_the_defaults(lab):
    code = "from bidsapp.execution.resources import Resources as R; print(R().nprocs, R().mem_mb)"
    printed = lab.docker(f"docker run --rm --cpus 1 --memory 700m --entrypoint '' boldwash {PYTHON} -c '{code}'")
    assert printed.split()[-2:] == ["1", "700.0"]


def test_apptainer_runs_both_levels_from_the_sif(lab, sif, check, output):
    script = lab.documented("apptainer run", ":/in:ro", "participant", "group")
    printed = lab.host.run(*lab.as_user(script, sif, APPTAINER_UNSQUASH=1))
    assert not FOREIGN_WARNING.search(printed), printed
    check(output, "scrubgsr")


def test_a_job_array_runs_the_image_through_slurm(lab, apptainer, check, output):
    script = lab.documented("--job-script slurm", "--container").replace("--queue normal", "--queue short")
    # Apptainer would by itself pass each word through a shell again.
    script = script.replace(str(output), shlex.quote(str(output / AWKWARD)))
    assert "Submitted the group level" in apptainer(script)
    wait_for(lambda: not lab.host.run("squeue", "--noheader").strip(), "the queue to empty")
    logs = [path.read_text() for path in (output / AWKWARD / "logs/jobs").iterdir()]
    assert sum("1 subject(s). Recipe" in log for log in logs) == 2, logs
    check(output / AWKWARD, "36P")
    assert not list(lab.folder.glob("*/hijacked"))


def test_atlases_are_fetched_into_a_bound_folder(lab, apptainer, cohort, mirror, output):
    assert missing(apptainer("apptainer run boldwash.sif --list-atlases")) == "MNI152NLin2009cAsym"
    script = lab.documented("apptainer run", "--fetch-atlases").replace("Gordon333", ATLAS)
    apptainer(script, BOLDWASH_ATLAS_MIRROR=mirror)
    assert len(list(output.glob(f"sub-*/func/*{ATLAS}*_relmat.tsv"))) == 2


def test_templateflow_needs_no_home_and_the_default_cache_says_that_it_does(lab, apptainer, mirror):
    fetch = f"apptainer run --bind {lab.data} boldwash.sif --fetch-atlases transforms"
    # The client got as far as to receive the mirror's file.
    assert "expected MD5" in apptainer(f"{fetch} --atlas-cache {lab.data}/cache", 75, BOLDWASH_ATLAS_MIRROR=mirror)
    assert "--atlas-cache" in apptainer(fetch, 73, BOLDWASH_ATLAS_MIRROR=mirror)


def test_pybids_and_h5py_need_no_home(lab, apptainer, output):
    """pybids finds the raw run of a minimal level, and h5py reads the transform that carries an atlas to it."""
    root = lab.data / "minimal"
    minimal.add_anatomy(root)
    minimal.add_run(root)
    atlas = (root / "halves_dseg.nii.gz").rename(root / "halves_space-MNI152NLin2009cAsym_dseg.nii.gz")
    with h5py.File(root / "in/sub-01/anat/sub-01_from-MNI152NLin2009cAsym_to-T1w_mode-image_xfm.h5", "w") as file:
        file["TransformGroup/0/TransformType"] = [b"AffineTransform_double_3_3"]
        file["TransformGroup/0/TransformParameters"] = np.r_[np.eye(3).ravel(), 0, 0, 0]
        file["TransformGroup/0/TransformFixedParameters"] = np.zeros(3)
    flags = f"participant --raw-dir {root}/raw --atlas {atlas} --recipe gsr"
    apptainer(f"apptainer run --bind {root}:{root}:ro,{lab.scratch} boldwash.sif {root}/in {output} {flags}")
    assert "xfm.h5" in next(output.glob("sub-01/func/*stat-mean*_timeseries.json")).read_text()


def test_hcp_folders_run_with_nothing_of_the_host(lab, apptainer, cases, output):
    shutil.copytree(cases, lab.data / "cases", ignore=shutil.ignore_patterns("expected", "fmriprep"))
    flags = "participant --task-id rest --atlas /in/toy.dlabel.nii --work-dir /out"
    run = f"apptainer run --containall --bind {lab.data}/cases:/in:ro,{lab.scratch}:/out boldwash.sif"
    apptainer(f"{run} /in/hcp /out/out {flags}")
    assert (output / "sub-900001.html").stat().st_size
