"""A subject's folder that is spread over zips, as HCP's is when downloaded.

``<id>_<package>.zip`` holds a part of the folder ``<id>``. A path through any of these zips stands for the union of
them all and of the folder beside them, until ``located`` names the one that holds the file.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.images.zips import member_at, read_directory, split_at_zip, through_zip

_FOLDER = r"[A-Za-z0-9]+(?:_V\d+_MR)?"
_PACKAGE = re.compile(rf"({_FOLDER})_(.*(?:[37]T|Structural|Recommended|[rt]fMRI).*)\.zip(\.md5)?", re.I)
#: These hold nothing that a run needs, so they are never opened.
_OF_NO_USE = re.compile("unproc|diffusion|bedpostx|analysis", re.IGNORECASE)
#: The packages of HCP Young Adult.
_USUAL = (
    *(f"3T_Structural_{kind}" for kind in ("preproc", "preproc_extended", "1.6mm_preproc")),
    *(f"3T_rfMRI_REST{day}_{kind}" for day in ("1", "2", "") for kind in ("preproc", "fix", "fixextended")),
    *(
        f"3T_tfMRI_{task}_preproc"
        for task in ("EMOTION", "GAMBLING", "LANGUAGE", "MOTOR", "RELATIONAL", "SOCIAL", "WM")
    ),
    *(
        f"7T_{task}_{kind}"
        for task in ("REST", "MOVIE", "RET")
        for kind in ("2mm_preproc", "1.6mm_preproc", "2mm_fix", "1.6mm_fix", "Volume_preproc", "fixextended")
    ),
    *(
        f"{kind}Recommended"
        for kind in ("Structural", "Rest3T", "Task3T", "Rest7T", "Task7T", "Movie7T", "Retinotopy7T")
    ),
)


def packaged_folder(name: str) -> str:
    """The folder that a zip of this name holds a part of; empty for any other name."""
    found = _PACKAGE.fullmatch(name)
    return found[1] if found and not _OF_NO_USE.search(found[2]) else ""


def packages_of(folder: Path) -> list[Path]:
    """The zips of a subject's folder, which need not exist. None is opened."""
    # The input is not listed for a subject that is unpacked, unless it has a zip of a usual name.
    is_unpacked = os.path.isdir(folder) and not folder.name.endswith("_MR")  # noqa: PTH112
    may_have = re.fullmatch(_FOLDER, folder.name) and (not is_unpacked or has_usual_package(folder))
    return _zips(folder) if may_have else []


def has_usual_package(folder: Path) -> bool:
    return any(os.path.lexists(f"{folder}_{package}.zip") for package in _USUAL)


def _zips(folder: Path) -> list[Path]:
    return [folder.parent / name for name in _named_for(folder) if name.endswith(".zip")]


def _named_for(folder: Path) -> list[str]:
    try:
        status = folder.parent.stat()
        return _by_folder(folder.parent, status.st_mtime_ns, status.st_size).get(folder.name, [])
    except OSError:
        return []


@lru_cache(maxsize=4)
def _by_folder(root: Path, *_version: int) -> dict[str, list[str]]:
    """One listing serves all subjects."""
    found = defaultdict(list)
    for name in sorted(name for name in os.listdir(root) if ".zip" in name):  # noqa: PTH208
        if (folder := packaged_folder(name)) and not os.path.isdir(root / name):  # noqa: PTH112
            found[folder].append(name)
    return dict(found)


def with_packages(folder: Path) -> Path:
    """A subject's folder, as a path under which its zips' members are found too. Refuses a damaged zip."""
    packages = packages_of(folder)
    for package in packages:
        if folder.name not in read_directory(package).folders:
            cause = f"This zip is named for {folder.name}, and holds no folder of that name"
            raise DataError(cause, "Restore the name that it was downloaded under, or move it away.", package)
    return through_zip(packages[0] / folder.name) if packages else folder


def package_notes(folder: Path) -> Iterator[str]:
    """On what is there of a subject's download and is not used."""
    names = _named_for(folder) if packages_of(folder) else []
    for name in names:
        if name.endswith(".md5"):
            if name.removesuffix(".md5") not in names:
                yield f"{name} is there without its zip, so the download may be incomplete."
        elif odd := read_directory(folder.parent / name).passed_over:
            yield f"{len(odd)} member(s) of {name} are not used, being links or badly named, such as {odd[0][:200]!a}."


def unzipped(path: Path) -> Path:
    """Where a member would lie if its zip were unpacked in place."""
    inside = split_at_zip(path)
    return inside[0].parent / inside[1] if inside else path


def _places(path: Path) -> list[Path]:
    """Each place that has what a path through a zip stands for, the unpacked one first."""
    if not (inside := split_at_zip(path)):
        return []
    archive, name = inside
    packages = _zips(archive.parent / name.partition("/")[0])
    zipped = [place for package in packages if (place := through_zip(package / name)).exists()]
    return [*filter(os.path.lexists, [unzipped(path)]), *zipped]


def is_packaged(path: Path, *, as_folder: bool = False) -> bool:
    return any(not as_folder or place.is_dir() for place in _places(path))


def packaged_names(folder: Path) -> set[str]:
    names: set[str] = set()
    for place in filter(lambda place: place.is_dir(), _places(folder)):
        inside = split_at_zip(place)
        names.update(read_directory(inside[0]).folders[inside[1]] if inside else os.listdir(place))  # noqa: PTH208
    return names


def located(path: Path) -> Path:
    """A file where it truly lies. One that is unpacked comes before its zips, and two zips must agree on it."""
    if not (places := _places(path)) or path.is_dir() or places[0].is_dir():
        return path
    first, *others = [place for place in places if place.exists()] or places
    contents = {(member.CRC, member.file_size) for member in map(member_at, others) if member}
    if (own := member_at(first)) and contents - {(own.CRC, own.file_size)}:
        zips = ", ".join(inside[0].name for inside in map(split_at_zip, others) if inside)
        raise DataError(f"This file is also in {zips}, with other contents", "Move the outdated zip away.", first)
    return first
