"""What comes through TemplateFlow's own client: its transforms between the MNI templates, and its tables of names."""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from bidsapp.errors import CannotCreateError, TemporaryError
from bidsapp.spatial.atlases.download_errors import PassingError, UnreachableError, is_passing
from bidsapp.spatial.transforms.templateflow import FILES, places

ADDRESS = "https://templateflow.s3.amazonaws.com"
_HOME = "TEMPLATEFLOW_HOME"


def has_transform(source: str, cache: Path) -> bool:
    """Whether the copy that a run would take, of the transform for atlases on ``source``, is the published file."""
    for path in places(source, cache):
        with contextlib.suppress(OSError):
            if path.stat().st_size:
                return _md5(path) == FILES[source][1]
    return False


def fetch_transform(source: str, cache: Path, address: str, say: Callable[[str], None]) -> None:
    """Put it in the cache, whole and checked, or not at all."""
    from filelock import FileLock

    (relative, md5), path = FILES[source], places(source, cache)[0]
    # The client writes as it receives, so it is given a folder of its own, with one placeholder in it.
    stage = path.with_name(f"{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock"), mode=0o666):
            if has_transform(source, cache):
                return
            try:
                (stage / relative).parent.mkdir(parents=True, exist_ok=True)
                (stage / relative).write_bytes(b"")
                say(f"  {path.name}: fetching 205 MB")
                _get(stage, relative, address)
                if _md5(stage / relative) != md5:
                    remedy = f"Nothing was kept. If TemplateFlow has replaced the file, put the new one in ${_HOME}."
                    raise TemporaryError(f"{path.name} does not have the expected MD5", remedy)
                (stage / relative).replace(path)
            finally:
                shutil.rmtree(stage, ignore_errors=True)
    except OSError as error:
        remedy = "Choose a folder that you can write to with --atlas-cache."
        raise CannotCreateError(f"cannot be written ({error.strerror or error})", remedy, path) from None


def shipped_table(url: str) -> bytes:
    """A table of names as it comes with the templateflow package; empty for any other file."""
    relative = url.removeprefix(f"{ADDRESS}/")
    return _tables().get(relative, b"") if relative != url and relative.endswith(".tsv") else b""


@functools.cache
def _tables() -> dict[str, bytes]:
    """The client lays out a new home, which holds them. It is asked no query, as its index of that takes 4 s."""
    with tempfile.TemporaryDirectory() as folder:
        (home := Path(folder, "home")).mkdir()
        with _home_at(home.parent):
            from templateflow import TemplateFlowClient
        TemplateFlowClient(home, use_datalad=False).cache.ensure()
        return {path.relative_to(home).as_posix(): path.read_bytes() for path in home.glob("tpl-MNI152NLin*/*.tsv")}


def _get(stage: Path, relative: Path, address: str) -> None:
    import requests

    with _home_at(stage):
        from templateflow import TemplateFlowClient
    client = TemplateFlowClient(stage, s3_root=address, use_datalad=False, autoupdate=False, timeout=30)
    try:
        client.get(relative.parent.name.removeprefix("tpl-"), suffix="xfm", extension=".h5")
    except (requests.RequestException, RuntimeError) as error:
        fault = error if isinstance(error, RuntimeError) else type(error).__name__
        remedy = "Run the same command again where there is a network, such as a login node."
        status, kind = re.search(r"status code (\d+)", str(error)), TemporaryError
        if isinstance(error, requests.ConnectionError | requests.Timeout) and not (stage / relative).stat().st_size:
            kind = UnreachableError
        elif not status or is_passing(int(status[1])):
            kind = PassingError
        raise kind(f"{relative.name} did not arrive from {address} ({fault})", remedy) from None


@contextlib.contextmanager
def _home_at(folder: Path) -> Iterator[None]:
    """Importing templateflow fills its home folder if that is empty, and the user's may be read-only."""
    before = os.environ.get(_HOME)
    os.environ[_HOME] = str(folder)
    try:
        yield
    finally:
        del os.environ[_HOME]
        os.environ.update({} if before is None else {_HOME: before})


def _md5(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest()
