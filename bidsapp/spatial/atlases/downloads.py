"""Fetching the atlases that are not bundled. Only ``--fetch-atlases`` comes here: a run never downloads."""

import contextlib
import hashlib
import importlib.util
import os
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import urlsplit

from bidsapp.errors import BoldwashError, CannotCreateError, DataError, TemporaryError, UsageError, did_you_mean
from bidsapp.images.volumes import volume_frames
from bidsapp.spatial.atlases.catalogue import Part, cache_folder, catalogue_names, named_part
from bidsapp.spatial.atlases.parcellation import Download

MIRROR_VARIABLE = "BOLDWASH_ATLAS_MIRROR"
_TIMEOUT_S = 30


class _UnreachableError(TemporaryError):
    """No other file of that host is worth trying."""


def fetch_atlases(names: Sequence[str], cache_dir: Path | None, say: Callable[[str], None]) -> None:
    """Download what the named atlases (or all) lack. One that fails does not stop the others."""
    parts = [_part(name, cache_dir) for spec in names or catalogue_names() for name in spec.split("+")]
    failed: dict[str, TemporaryError] = {}
    unreachable: dict[str, TemporaryError] = {}
    for part in parts:
        downloads = dict.fromkeys(download for source in part.sources for download in source.downloads)
        n_fetched = 0
        for download in downloads:
            host = urlsplit(address(download)).netloc
            try:
                if not _is_whole(download):
                    if host in unreachable:
                        raise unreachable[host]
                    n_fetched += fetch(download)
            except TemporaryError as error:
                failed.setdefault(part.label, error)
                if isinstance(error, _UnreachableError):
                    unreachable[host] = error
        if part.label in failed:
            say(f"{part.label}: failed")
        else:
            say(f"{part.label}: {f'fetched {n_fetched} of {len(downloads)} files' if n_fetched else 'already present'}")
    if failed:
        first = next(iter(failed.values()))
        shown = ", ".join(list(failed)[:5]) + (f" and {len(failed) - 5} more" if len(failed) > 5 else "")
        raise TemporaryError(f"could not fetch {shown}: {first.cause}", first.remedy)
    say(f"Downloads are kept in {cache_folder(cache_dir)}")


def address(download: Download) -> str:
    """The file's URL, or ``MIRROR/host/path`` where a mirror is set."""
    mirror = os.environ.get(MIRROR_VARIABLE, "").strip()
    if not mirror:
        return download.url
    if not mirror.startswith(("http://", "https://")):
        raise UsageError(f"{MIRROR_VARIABLE} is '{mirror}', which is not a web address", "Begin it with https://.")
    return f"{mirror.rstrip('/')}/{download.url.partition('://')[2]}"


def fetch(download: Download) -> bool:
    """Put the file in place, whole and checked, or not at all. False if another process got there first."""
    from filelock import FileLock

    path = download.path
    partial = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_name(f".{path.name}.lock"), mode=0o666):
            if _is_whole(download):
                return False
            try:
                if not _from_templateflow_package(download, partial):
                    _transfer(download, partial)
                    _check(download, partial)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
    except OSError as error:
        remedy = "Choose a folder that you can write to with --atlas-cache."
        raise CannotCreateError(f"cannot be written ({error.strerror or error})", remedy, path) from None
    return True


def _part(name: str, cache_dir: Path | None) -> Part:
    part = named_part(name, cache_dir)
    if part is None:
        raise UsageError(f"there is no atlas called '{name}' to fetch", did_you_mean(name, catalogue_names()))
    return part


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_whole(download: Download) -> bool:
    with contextlib.suppress(OSError, DataError):
        if download.sha256 is not None:
            return _sha256(download.path) == download.sha256
        return download.path.stat().st_size > 0
    return False


def _from_templateflow_package(download: Download, partial: Path) -> bool:
    """TemplateFlow ships its tables of names. The package is not imported, as that writes to the home folder."""
    spec = importlib.util.find_spec("templateflow")
    if download.sha256 is not None or spec is None or spec.origin is None:
        return False
    with contextlib.suppress(KeyError, FileNotFoundError):
        with zipfile.ZipFile(Path(spec.origin).parent / "conf" / "templateflow-skel.zip") as skeleton:
            content = skeleton.read(urlsplit(download.url).path.lstrip("/"))
        return bool(content and partial.write_bytes(content))
    return False


def _transfer(download: Download, partial: Path) -> None:
    import pooch
    import requests

    url = address(download)
    try:
        pooch.HTTPDownloader(timeout=_TIMEOUT_S, chunk_size=2**16)(url, str(partial), None)
    except requests.HTTPError as error:
        status = "an error" if error.response is None else error.response.status_code
        raise TemporaryError(f"{url} answered {status}", "Try again later, or give the file with --atlas.") from None
    except (requests.ConnectionError, requests.Timeout):
        raise _UnreachableError(
            f"{urlsplit(url).netloc} cannot be reached",
            f"Run this where there is a network, such as a login node, or set HTTPS_PROXY or {MIRROR_VARIABLE}.",
        ) from None
    except requests.RequestException as error:
        cause = f"the transfer of {url} was cut off or failed ({type(error).__name__})"
        raise TemporaryError(cause, "Run the same command again.") from None


def _check(download: Download, partial: Path) -> None:
    remedy = "Nothing was kept. Run the same command again; if it persists, a proxy or mirror is altering the file."
    name, n_bytes = download.path.name, partial.stat().st_size
    if download.n_bytes is not None and n_bytes != download.n_bytes:
        raise TemporaryError(f"{name} arrived with {n_bytes:,} bytes, not {download.n_bytes:,}", remedy)
    if download.sha256 is not None:
        if _sha256(partial) != download.sha256:
            raise TemporaryError(f"{name} does not have the sha256 that the catalogue pins", remedy)
    elif name.endswith(".nii.gz"):
        try:
            for _ in volume_frames(partial):  # reading to the end tests gzip's own checksum
                pass
        except BoldwashError as error:
            raise TemporaryError(f"{name} did not arrive whole: {error.cause}", remedy) from None
