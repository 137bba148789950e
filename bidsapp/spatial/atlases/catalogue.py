"""The atlases known by name, and where their files lie: in the package, or in the cache of downloads."""

import functools
import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import orjson

from bidsapp.errors import BoldwashError, UsageError, did_you_mean
from bidsapp.inputs.run import Run
from bidsapp.spatial.atlases.parcellation import Download, Source

CACHE_VARIABLE = "BOLDWASH_ATLAS_CACHE"


@dataclass(frozen=True)
class Part:
    """One atlas, by name or from files, with its source in each space that it exists in."""

    label: str
    description: str
    sources: tuple[Source, ...]
    n_parcels: int | None
    fingerprint: str
    license: str = "Not stated"
    #: Citations, each with its DOI at the end.
    references: tuple[str, ...] = ()
    #: Where the files depend on the run, this gives the part that has them, and there are no sources until then.
    find: Callable[[Run], "Part"] | None = None
    #: Why ``find`` gave nothing. It is raised when a source is to be chosen.
    fault: BoldwashError | None = None
    #: Of a part that differs between subjects: its path pattern, and what stands for the contents of the run's files.
    #: The fingerprint is then the same for all subjects, so that they can be pooled.
    pattern: str = ""
    contents: str = ""
    #: The run's own labels of an atlas of the catalogue, where its layout holds them.
    supplied: Path | None = None


def bundle_dir() -> Path:
    """The bundled atlases: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    installed = package / "data" / "atlases"
    return installed if installed.is_dir() else package.parent / "data" / "atlases"


def cache_folder(chosen: Path | None = None) -> Path:
    """Where downloads are kept. Nothing is created here."""
    if chosen or os.environ.get(CACHE_VARIABLE):
        return Path(os.path.expanduser(chosen or os.environ[CACHE_VARIABLE])).absolute()  # noqa: PTH111
    # os.path, unlike Path, does not fail for a container's user who has no home.
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "boldwash" / "atlases"  # noqa: PTH111


@functools.cache
def _entries() -> dict[str, dict[str, Any]]:
    content = orjson.loads((bundle_dir() / "catalogue.json").read_bytes())
    return {entry["name"].lower(): entry for entry in content}


def catalogue_names() -> list[str]:
    return [entry["name"] for entry in _entries().values()]


def named_part(name: str, cache_dir: Path | None = None) -> Part | None:
    """The atlas of that name, in any letter case."""
    by_alias = {alias.lower(): entry for entry in _entries().values() for alias in entry.get("aliases", ())}
    entry = _entries().get(name.lower()) or by_alias.get(name.lower())
    if entry is None:
        return None
    cache = cache_folder(cache_dir)
    # A source in another space fetches this table. It shapes no number or name, so it is not in the fingerprint.
    networks = _download(entry["networks"], cache).path if "networks" in entry else None
    sources = tuple(replace(_source(fields, cache), networks=networks) for fields in entry["sources"])
    fingerprint = hashlib.sha256(orjson.dumps([entry["sources"], entry["digest"]])).hexdigest()
    return Part(
        entry["name"],
        entry["description"],
        sources,
        entry["parcels"],
        fingerprint,
        entry["license"],
        tuple(entry["references"]),
    )


def unknown_atlas(name: str) -> UsageError:
    if re.fullmatch(r"4S([1-9]|10)56(Parcels)?", name, re.IGNORECASE):
        label = f"4S{name[2:].lower().removesuffix('parcels')}Parcels"
        return UsageError(
            f"{name} is one of AtlasPack's atlases, which boldwash neither bundles nor downloads",
            "Get them from https://github.com/PennLINC/AtlasPack with `datalad get`, or copy .cache/xcp_d/AtlasPack "
            f"out of XCP-D's container. Then give --datasets atlaspack=PATH --atlas {label}.",
        )
    remedy = f"{did_you_mean(name, catalogue_names())} `boldwash --list-atlases` shows them all, also of --datasets."
    return UsageError(f"there is no atlas called '{name}'", remedy)


def _source(fields: dict[str, Any], cache: Path) -> Source:
    downloads = []

    def locate(file: str | dict[str, Any]) -> Path:
        if isinstance(file, str):
            return Path(file) if fields["kind"] == "native" else bundle_dir() / file
        downloads.append(_download(file, cache))
        return downloads[-1].path

    paths = tuple(map(locate, fields.get("files", ())))
    table = locate(fields["table"]) if "table" in fields else None
    plain = {key: fields[key] for key in ("column", "surface", "volume", "medial_wall", "note") if key in fields}
    return Source(fields["kind"], fields.get("space"), paths, table, downloads=tuple(downloads), **plain)


def _download(file: dict[str, Any], cache: Path) -> Download:
    name = file["url"].rpartition("/")[2]
    if "sha256" in file:
        # Releases share file names, so the hash is part of the path.
        return Download(file["url"], cache / file["sha256"][:16] / name, file["bytes"], file["sha256"])
    if "templateflow" not in file["url"]:
        return Download(file["url"], cache / "unpinned" / name)
    relative = Path(name.partition("_")[0], name)
    home = os.environ.get("TEMPLATEFLOW_HOME")
    # TemplateFlow keeps an empty file in place of each that it has not fetched.
    if home and (theirs := Path(home) / relative).is_file() and theirs.stat().st_size:
        return Download(file["url"], theirs)
    return Download(file["url"], cache / "templateflow" / relative)
