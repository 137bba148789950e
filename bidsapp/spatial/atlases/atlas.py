"""From what follows ``--atlas`` to an atlas: a name, a user's files, or several of those joined by +."""

import hashlib
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from bidsapp.errors import DataError, MissingInputError, UsageError, did_you_mean
from bidsapp.images.files import check_file, explained
from bidsapp.images.geometry import Vertices
from bidsapp.inputs.text.decoding import read_text
from bidsapp.spatial.atlases import file_names
from bidsapp.spatial.atlases.catalogue import Part, catalogue_names, named_part
from bidsapp.spatial.atlases.parcellation import Source
from bidsapp.spatial.atlases.readers import read_source
from bidsapp.spatial.atlases.revisions import revision

DEFAULT_ATLAS = "Schaefer200N7"
_OWN_ANNOT = "annot:"
#: Lines in a list of vertex labels: both hemispheres of fsaverage5, fsLR 32k and fsaverage6.
_VERTEX_COUNTS = (20_484, 64_984, 81_924)


@dataclass(frozen=True)
class Atlas:
    """One or more parts whose parcels make one matrix. It holds paths only, so it is cheap to send to a worker."""

    parts: tuple[Part, ...]

    @property
    def label(self) -> str:
        return "+".join(part.label for part in self.parts)

    @property
    def fingerprint(self) -> str:
        """Changes with the atlas's contents, but not with where its files lie."""
        digest = hashlib.sha256(" ".join(part.fingerprint for part in self.parts).encode())
        return digest.hexdigest()[:16] + revision(self.label)

    @property
    def description(self) -> str:
        """A noun phrase for the methods text."""
        return " joined with ".join(part.description for part in self.parts)

    @property
    def references(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(reference for part in self.parts for reference in part.references))

    @property
    def license(self) -> str:
        return "; ".join(dict.fromkeys(part.license for part in self.parts))


def find_atlas(spec: str, cache_dir: Path | None = None) -> Atlas:
    """The atlas that ``spec`` describes. A user's files are read now, so that a fault shows before any run starts."""
    parts = tuple(_find_part(piece, cache_dir) for piece in split_spec(spec))
    if len({part.fingerprint for part in parts}) < len(parts):
        raise UsageError(f"'{spec}' joins an atlas to itself", "Name each atlas once; a pair of hemispheres is one.")
    for part in parts:
        if all(source.missing for source in part.sources):
            raise not_fetched(part, part.sources[0])
    return Atlas(parts)


def mask_as_atlas(path: Path) -> Atlas:
    """An image that stands for one region, so that fractions in it are weights whatever their size."""
    return Atlas((_file_part([path], is_mask=True),))


def split_spec(spec: str) -> list[str]:
    """The pieces between plus signs. A plus sign in the path of an existing file stays."""
    words, pieces = spec.split("+"), []
    while words:
        spans = range(len(words), 0, -1)
        count = next((n for n in spans if all(map(os.path.lexists, _paths("+".join(words[:n]))))), 1)
        pieces.append("+".join(words[:count]))
        del words[:count]
    if not all(piece.strip() for piece in pieces):
        raise UsageError(f"'{spec}' lacks the name of an atlas", "Write NAME, FILE or A+B, with no spaces around +.")
    return pieces


def not_fetched(part: Part, source: Source) -> MissingInputError:
    return MissingInputError(
        f"the atlas {part.label} has not been downloaded for {source.space} ({source.missing[0].path} is missing)",
        f"Run `boldwash --fetch-atlases {part.label}` where there is a network, with the same --atlas-cache.",
    )


def _paths(piece: str) -> list[Path]:
    """One file, or several with commas between."""
    texts = [piece] if os.path.lexists(os.path.expanduser(piece)) else piece.split(",")  # noqa: PTH111
    return [Path(os.path.expanduser(text)).absolute() for text in texts]  # noqa: PTH111


def _find_part(piece: str, cache_dir: Path | None) -> Part:
    if piece.lower().startswith(_OWN_ANNOT):
        return _own_annot(piece[len(_OWN_ANNOT) :])
    if "." not in piece and os.sep not in piece:
        if part := named_part(piece.strip(), cache_dir):
            return part
        remedy = f"{did_you_mean(piece, catalogue_names())} `boldwash --list-atlases` shows them all."
        raise UsageError(f"there is no atlas called '{piece}'", remedy)
    return _file_part(_paths(piece))


def _own_annot(name: str) -> Part:
    label = re.sub(r"[^A-Za-z0-9]", "", name)
    if not label or os.sep in name:
        raise UsageError(f"'{name}' does not name an annotation", "For label/lh.NAME.annot, write annot:NAME.")
    source = Source("native", "fsnative", (Path(name),), surface=True)
    return Part(label, f"each subject's FreeSurfer annotation {name}", (source,), None, f"{_OWN_ANNOT}{name}")


def _file_part(given: list[Path], *, is_mask: bool = False) -> Part:
    for path in given:
        check_file(path)
    source = _describe(given)
    digest = hashlib.sha256(repr((source.kind, source.space)).encode())
    for path in (*source.paths, *([source.table] if source.table else [])):
        with explained(path), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    source = replace(source, digest=digest.hexdigest(), is_mask=is_mask)
    content = read_source(source)
    parts = content.dense_maps[1].parts if content.dense_maps else ()
    surface = bool(content.surfaces) or any(isinstance(part, Vertices) for part in parts)
    volume = not surface or content.volume is not None or not all(isinstance(part, Vertices) for part in parts)
    description = f"the {len(content.labels)} parcels of {given[0].name}"
    sources = (replace(source, surface=surface, volume=volume),)
    return Part(file_names.file_label(given[0]), description, sources, len(content.labels), source.digest + content.way)


def _describe(given: list[Path]) -> Source:
    """Sort the files into images and a table, and find those that were not given."""
    first, *others = given
    kind = file_names.file_kind(first)
    if kind is None:
        raise DataError(
            "this is not a kind of file that holds an atlas",
            "Give a .dlabel.nii, .dscalar.nii, .nii[.gz], .label.gii or .annot file, or a .tsv of spheres.",
            first,
        )
    table = others.pop() if others and others[-1].suffix.lower() in file_names.TABLE_EXTENSIONS else None
    space = file_names.declared_space(first)
    if kind == "spheres":
        lines = read_text(first).split()
        if len(lines) in _VERTEX_COUNTS and all(line[:1].isdigit() and "," not in line for line in lines):
            kind = "vertices"
    paired = kind in ("annot", "gifti")
    if [file_names.file_kind(other) for other in others] not in ([], [kind] * paired) or (table and kind == "spheres"):
        raise UsageError(
            f"{', '.join(path.name for path in given)} are not the files of one atlas",
            "A comma gives IMAGE,TABLE or LEFT,RIGHT. Join atlases with +, or list them with spaces between.",
        )
    if paired:
        return Source(kind, space, file_names.hemisphere_pair(first, *others), table)
    if table is None and kind in ("nifti", "cifti") and ".dlabel." not in first.name.lower():
        table = file_names.table_beside(first)
    return Source(kind, space, (first,), table)
