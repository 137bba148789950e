"""Fetching the atlases that are not bundled. Only ``--fetch-atlases`` comes here: a run never downloads."""

import contextlib
import functools
import hashlib
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import urlsplit

from bidsapp.errors import BoldwashError, CannotCreateError, DataError, TemporaryError, UsageError
from bidsapp.images.cifti import read_cifti_maps
from bidsapp.images.volumes import volume_frames
from bidsapp.spatial.atlases.catalogue import Part, cache_folder, catalogue_names, named_part, unknown_atlas
from bidsapp.spatial.atlases.download_errors import PassingError, UnreachableError, is_passing
from bidsapp.spatial.atlases.parcellation import Download
from bidsapp.spatial.atlases.transform_downloads import ADDRESS, fetch_transform, has_transform, shipped_table
from bidsapp.spatial.transforms.templateflow import FILES

MIRROR_VARIABLE = "BOLDWASH_ATLAS_MIRROR"
#: What --fetch-atlases calls TemplateFlow's two transforms.
_TRANSFORMS = "transforms"
_TIMEOUT_S = 30
#: The pauses before each further try. A server may ask for a longer one, up to a minute.
_PAUSES_S = (1, 3, 9)
_PROGRESS_EVERY_S = 5
Say = Callable[[str], None]


def fetch_atlases(names: Sequence[str], cache_dir: Path | None, say: Say) -> None:
    """Download what the named atlases (or all) lack. One that fails does not stop the others."""
    names = [name for spec in names or catalogue_names() for name in spec.split("+")]
    parts = [_part(name, cache_dir) for name in names if name.lower() != _TRANSFORMS]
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
                    n_fetched += fetch(download, say, part.n_parcels)
            except TemporaryError as error:
                failed.setdefault(part.label, error)
                if isinstance(error, UnreachableError):
                    unreachable[host] = error
        if part.label in failed:
            say(f"{part.label}: failed")
        else:
            say(f"{part.label}: {f'fetched {n_fetched} of {len(downloads)} files' if n_fetched else 'already present'}")
    is_asked, mirrored, cache = len(parts) < len(names), address(Download(ADDRESS, Path())), cache_folder(cache_dir)
    for source in (each for each in FILES if is_asked or any(_templates(part) == {each} for part in parts)):
        label, host = f"The transform for atlases on {source}", urlsplit(mirrored).netloc
        try:
            if not (is_there := has_transform(source, cache)):
                if host in unreachable:
                    raise unreachable[host]
                attempt = functools.partial(fetch_transform, source, cache, mirrored, say)
                _with_retries(attempt, FILES[source][0].name, say, awaits_network=is_asked)
            say(f"{label}: {'already present' if is_there else 'fetched'}")
        except (TemporaryError, CannotCreateError) as error:
            if isinstance(error, UnreachableError):
                unreachable[host] = error
            if not is_asked:  # an atlas is of use without it: on its own template, and by a subject's own transforms
                why = "" if failed else f" ({error.cause})"
                say(f"{label}: failed{why}. Runs on the other template may need --fetch-atlases transforms.")
            elif isinstance(error, TemporaryError):
                say(f"{label}: failed")
                failed[_TRANSFORMS] = error
            else:
                raise
    if failed:
        first = next(iter(failed.values()))
        shown = ", ".join(list(failed)[:5]) + (f" and {len(failed) - 5} more" if len(failed) > 5 else "")
        raise TemporaryError(f"could not fetch {shown}: {first.cause}", first.remedy)
    say(f"Downloads are kept in {cache_folder(cache_dir)}")


def _templates(part: Part) -> set[str | None]:
    """The MNI templates in which it is a volume."""
    return {source.space for source in part.sources if source.volume and source.space in FILES}


def address(download: Download) -> str:
    """The file's URL, or ``MIRROR/host/path`` where a mirror is set."""
    mirror = os.environ.get(MIRROR_VARIABLE, "").strip()
    if not mirror:
        return download.url
    if not mirror.startswith(("http://", "https://")):
        raise UsageError(f"{MIRROR_VARIABLE} is '{mirror}', which is not a web address", "Begin it with https://.")
    return f"{mirror.rstrip('/')}/{download.url.partition('://')[2]}"


def fetch(download: Download, say: Say = lambda _: None, n_parcels: int | None = None) -> bool:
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
                if table := shipped_table(download.url):
                    partial.write_bytes(table)
                else:
                    partial.unlink(missing_ok=True)
                    _with_retries(lambda: _transfer(download, partial, say), path.name, say)
                    _check(download, partial, n_parcels)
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
        raise unknown_atlas(name)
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


def _with_retries(attempt: Callable[[], None], name: str, say: Say, *, awaits_network: bool = True) -> None:
    for pause_s in _PAUSES_S:
        try:
            return attempt()
        except PassingError as error:
            if isinstance(error, UnreachableError) and not awaits_network:
                raise
            pause_s = max(pause_s, error.pause_s)
            fault = "no connection" if isinstance(error, UnreachableError) else error.cause
            say(f"  {name}: {fault}; trying again in {pause_s} s")
            time.sleep(pause_s)
    return attempt()


def _transfer(download: Download, partial: Path, say: Say) -> None:
    """Go on from what an earlier try left, if the server can. TemplateFlow's client would start over."""
    import requests

    url, name, response = address(download), download.path.name, None
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity", **({"Range": f"bytes={have}-"} if have else {})}
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as response:
            if not response.ok:
                raise _refusal(url, response.status_code, response.headers.get("Retry-After", ""))
            have *= response.status_code == 206
            length = response.headers.get("Content-Length", "")
            total = have + int(length) if length.isdecimal() else download.n_bytes
            say(f"  {name}: fetching {_size(total) if total else 'a file of unknown size'}")
            shown_at = time.monotonic()
            with partial.open("ab" if have else "wb") as file:
                for piece in response.iter_content(2**16):
                    have += file.write(piece)
                    if time.monotonic() - shown_at > _PROGRESS_EVERY_S:
                        say(f"  {name}: {_size(have)}" + (f" of {_size(total)} ({have / total:.0%})" if total else ""))
                        shown_at = time.monotonic()
    except requests.RequestException as error:
        if response is None and isinstance(error, requests.ConnectionError | requests.Timeout):
            raise UnreachableError(
                f"{urlsplit(url).netloc} cannot be reached",
                f"Run this where there is a network, such as a login node, or set HTTPS_PROXY or {MIRROR_VARIABLE}.",
            ) from None
        cause = f"the transfer of {url} was cut off or failed ({type(error).__name__})"
        raise PassingError(cause, "Run the same command again.") from None


def _refusal(url: str, status: int, retry_after: str) -> TemporaryError:
    cause, remedy = f"{url} answered {status}", "Try again later, or give the file with --atlas."
    if not is_passing(status):
        return TemporaryError(cause, remedy)
    error = PassingError(cause, remedy)
    error.pause_s = min(int(retry_after), 60) if retry_after.isdecimal() else 0
    return error


def _size(n_bytes: int) -> str:
    unit, scale = next((each for each in (("GB", 1e9), ("MB", 1e6)) if n_bytes > 0.999 * each[1]), ("kB", 1e3))
    return f"{n_bytes / scale:.3g} {unit}"


def _check(download: Download, partial: Path, n_parcels: int | None) -> None:
    """A file without a pinned hash must read to its end, and a volume must have the atlas's parcels."""
    remedy = "Nothing was kept. Run the same command again; if it persists, a proxy or mirror is altering the file."
    name, n_bytes = download.path.name, partial.stat().st_size
    if download.n_bytes is not None and n_bytes != download.n_bytes:
        raise TemporaryError(f"{name} arrived with {n_bytes:,} bytes, not {download.n_bytes:,}", remedy)
    if download.sha256 is not None:
        if _sha256(partial) != download.sha256:
            raise TemporaryError(f"{name} does not have the sha256 that the catalogue pins", remedy)
    elif name.endswith((".nii.gz", ".dlabel.nii")):
        try:
            maps = volume_frames(partial) if name.endswith(".gz") else read_cifti_maps(partial).values
            highest = [float(values.max()) for values in maps]
        except BoldwashError as error:
            raise TemporaryError(f"{name} did not arrive whole: {error.cause}", remedy) from None
        found = len(highest) if "_probseg" in name else max(highest, default=0)
        if name.endswith(".gz") and n_parcels and not abs(found - n_parcels) < 0.5:
            raise TemporaryError(f"{name} holds {found:g} parcels, not {n_parcels}", remedy)
    else:
        raise TemporaryError(f"{name} has no pinned hash, and templateflow lacks it", "Upgrade templateflow.")
