"""--fetch-atlases against a mirror on the loopback interface. No test here knows another address."""

import contextlib
import gzip
import hashlib
import os
import socket
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from bidsapp.errors import TemporaryError
from bidsapp.images.geometry import Grid
from bidsapp.spatial.atlases import downloads
from bidsapp.spatial.atlases.downloads import fetch
from bidsapp.spatial.atlases.parcellation import Download
from bidsapp.spatial.transforms.templateflow import FILES
from tests.spatial.atlas_helpers import MNI6, MNI2009, place, volume_target

CONTENT = bytes(range(256)) * 1000


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        mirror = self.server
        mirror.asked.append(self.path)
        time.sleep(mirror.delay_s)
        fault = mirror.faults.pop(0) if mirror.faults else None
        if fault == "hang up":
            return
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * mirror.ranges
        mirror.starts.append(start)
        self.send_response(fault if isinstance(fault, int) else 206 if start else mirror.status)
        self.send_header("Content-Length", str(len(mirror.content) - start))
        self.send_header("Retry-After", "7")
        self.end_headers()
        with contextlib.suppress(ConnectionError):
            self.wfile.write(mirror.content[start : 200_000 if fault == "cut" else mirror.cut_at])

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def mirror(monkeypatch, tmp_path):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.asked, server.content, server.cut_at, server.status, server.delay_s = [], CONTENT, None, 200, 0
    server.faults, server.ranges, server.starts, server.pauses_s = [], False, [], []
    monkeypatch.setattr(downloads, "time", SimpleNamespace(sleep=server.pauses_s.append, monotonic=time.monotonic))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("BOLDWASH_ATLAS_MIRROR", f"http://127.0.0.1:{server.server_port}/")
    monkeypatch.setenv("BOLDWASH_ATLAS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    yield server
    server.shutdown()
    server.server_close()


@pytest.fixture
def download(tmp_path):
    return Download(
        "https://atlases.invalid/a.nii", tmp_path / "a.nii", len(CONTENT), hashlib.sha256(CONTENT).hexdigest()
    )


def volume_bytes(values):
    return gzip.compress(nib.Nifti1Image(values, np.eye(4)).to_bytes())


def test_a_good_file_is_fetched_once_and_a_damaged_copy_again(mirror, download):
    assert fetch(download) and not fetch(download)
    assert mirror.asked == ["/atlases.invalid/a.nii"]
    download.path.write_bytes(b"damaged")
    assert fetch(download) and download.path.read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("fault", "value", "cause"),
    [
        ("content", CONTENT[::-1], "sha256"),
        ("content", b"<html>", "6 bytes"),
        ("cut_at", 999, "cut off"),
        ("status", 404, "404"),
    ],
    ids=["wrong hash", "error page", "cut off", "not found"],
)
def test_a_bad_transfer_leaves_nothing(mirror, download, fault, value, cause):
    setattr(mirror, fault, value)
    with pytest.raises(TemporaryError, match=cause):
        fetch(download)
    assert not [path for path in download.path.parent.iterdir() if path.suffix != ".lock"]


@pytest.mark.parametrize(
    ("faults", "pauses_s"), [([503], [7]), ([429, 500, "cut"], [7, 7, 9]), (["hang up", "cut"], [1, 3])]
)
def test_a_passing_fault_is_tried_again_after_a_pause(mirror, download, faults, pauses_s):
    mirror.faults = faults
    assert fetch(download) and download.path.read_bytes() == CONTENT and mirror.pauses_s == pauses_s


@pytest.mark.parametrize(("status", "tries"), [(503, 4), (404, 1)])
def test_a_lasting_fault_ends_the_tries(mirror, download, status, tries):
    mirror.status = status
    with pytest.raises(TemporaryError, match=str(status)):
        fetch(download)
    assert len(mirror.asked) == tries


def test_a_transfer_tells_its_size_and_progress_and_goes_on_where_it_was_cut(mirror, download, monkeypatch):
    monkeypatch.setattr(downloads, "_PROGRESS_EVERY_S", -1)
    mirror.faults, mirror.ranges, lines = ["cut"], True, []
    assert fetch(download, lines.append) and download.path.read_bytes() == CONTENT and mirror.starts[1] > 190_000
    assert (lines[0], lines[-1]) == ("  a.nii: fetching 256 kB", "  a.nii: 256 kB of 256 kB (100%)")


def test_two_processes_at_once_fetch_one_whole_file(mirror, tmp_path):
    mirror.content, mirror.delay_s = volume_bytes(np.full((2, 2, 2), 48, np.int16)), 1.5
    command = [sys.executable, "-c", "import sys, bidsapp.cli; sys.exit(bidsapp.cli.main(sys.argv[1:]))"]
    command += ["--fetch-atlases", "HarvardOxford48"]
    processes = [subprocess.Popen(command, env={**os.environ, "HOME": str(tmp_path / "home")}) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert len(mirror.asked) == len(set(mirror.asked)) == 2
    assert [path.read_bytes() for path in tmp_path.rglob("*.nii.gz")] == [mirror.content] * 2
    assert not (tmp_path / "home").exists()


def test_a_pinned_atlas_runs_once_fetched(mirror, boldwash, shared, tmp_path):
    mirror.content = (shared / "atlases/dcan/Markov.32k_fs_LR.dlabel.nii").read_bytes()
    cache = ["--atlas-cache", tmp_path / "chosen"]
    run = [shared / "real/fmriprep/cifti-ds000005", tmp_path / "out", "participant", "--recipe", "none"]
    status, printed = boldwash(*run, "--atlas", "markov186", *cache)
    assert (status, mirror.asked) == (66, []) and "--fetch-atlases Markov186" in printed
    status, printed = boldwash("--fetch-atlases", "markov186", "--list-atlases", *cache)
    assert status == 0 and ["Markov186", "186", "fsLR", "-"] in [line.split() for line in printed.splitlines()]
    assert boldwash(*run, "--atlas", "markov186", *cache)[0] == 0
    assert len(mirror.asked) == 1 and list(tmp_path.glob("out/**/*atlas-Markov186*relmat.tsv"))


@pytest.mark.parametrize(
    ("name", "values", "first"),
    [
        ("HarvardOxford48", np.arange(1, 49, dtype=np.int16).reshape(4, 4, 3), "Frontal Pole"),
        ("HarvardOxford21", np.arange(48, dtype=np.int16).reshape(4, 4, 3) % 22, "Left Cerebral White Matter"),
        ("DiFuMo64", np.full((4, 4, 3, 64), np.c_[[1, 1, -0.1]], np.float32), "Superior frontal sulcus"),
    ],
)
def test_templateflow_atlases_get_its_names(mirror, boldwash, name, values, first):
    mirror.content = volume_bytes(values)[:-4]
    assert boldwash("--fetch-atlases", name)[0] == 75
    mirror.content = volume_bytes(values[..., 1:] if values.ndim == 4 else values // 2)
    status, printed = boldwash("--fetch-atlases", name)
    assert status == 75 and "parcels, not" in printed
    mirror.content = volume_bytes(values)
    assert boldwash("--fetch-atlases", name)[0] == 0
    assert not [path for path in mirror.asked if path.endswith(".tsv")]
    for space in (MNI6, MNI2009):
        parcels = place(name, volume_target(space, Grid((4, 4, 3), np.eye(4))))
        assert parcels.names[0] == first and name.endswith(str(len(parcels.names)))


def test_without_a_network_fetching_everything_fails_with_one_message(boldwash, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("BOLDWASH_ATLAS_MIRROR", f"http://127.0.0.1:{closed.getsockname()[1]}")
        status, printed = boldwash("--fetch-atlases")
    assert (
        status == 75
        and printed.count("cannot be reached") == 1
        and printed.count("trying again") == 3
        and "Yeo7: already present" in printed
    )


def test_an_unknown_name_fetches_nothing(mirror, boldwash):
    status, printed = boldwash("--fetch-atlases", "Gordon333", "Gordn")
    assert (status, mirror.asked) == (64, []) and "Gordon333" in printed


def test_templateflows_transforms_arrive_checked_and_leave_the_home_alone(mirror, boldwash, monkeypatch, tmp_path):
    (tmp_path / "home").touch()  # nothing can be made under a file, even by root
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    fetching = ("--fetch-atlases", "transforms", "--atlas-cache", tmp_path / ".cache")
    status, printed = boldwash(*fetching)
    assert status == 75 and "MD5" in printed and not list(tmp_path.rglob("*.h5*/")) + list(tmp_path.rglob("*.h5"))
    assert mirror.asked == [f"/templateflow.s3.amazonaws.com/{path}" for path, _ in FILES.values()]

    for source, (path, _) in FILES.items():
        monkeypatch.setitem(FILES, source, (path, hashlib.md5(CONTENT).hexdigest()))
    mirror.faults = [404]
    status, printed = boldwash("--fetch-atlases", "Subcortex19", *fetching[2:])
    assert status == 0 and f"atlases on {MNI6}: failed" in printed and not list(tmp_path.rglob("*.h5"))
    mirror.faults = ["cut", 503]
    status, printed = boldwash(*fetching)
    assert status == 0 and mirror.pauses_s == [1, 3] and printed.index("fetching 205 MB") < printed.index("again")
    assert boldwash(*fetching)[1].count("already present") == 2
    assert [path.read_bytes() for path in tmp_path.rglob("*.h5")] == [CONTENT] * 2 and len(mirror.asked) == 7
    assert "TEMPLATEFLOW_HOME" not in os.environ


def test_a_transform_that_nobody_named_fails_no_call_and_is_not_waited_for(mirror, boldwash, monkeypatch, tmp_path):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "none"))
    monkeypatch.setattr(downloads, "catalogue_names", lambda: ["Subcortex19"])
    mirror.faults = ["hang up"]
    status, printed = boldwash("--fetch-atlases")
    assert (status, mirror.pauses_s) == (0, []) and "may need --fetch-atlases transforms" in printed
    (tmp_path / "file").touch()
    assert boldwash("--fetch-atlases", "Subcortex19", "--atlas-cache", tmp_path / "file/cache")[0] == 0
