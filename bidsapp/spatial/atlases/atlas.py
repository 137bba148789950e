"""From what follows ``--atlas`` to an atlas: a name, a user's files, or several of those joined by +."""

import glob
import hashlib
import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bidsapp.errors import BoldwashError, DataError, MissingInputError, UsageError
from bidsapp.images.files import check_file, explained
from bidsapp.images.geometry import Vertices
from bidsapp.inputs.path_patterns import fill_pattern
from bidsapp.inputs.run import Run
from bidsapp.inputs.text.decoding import read_text
from bidsapp.spatial.atlases import file_names
from bidsapp.spatial.atlases.catalogue import Part, named_part, unknown_atlas
from bidsapp.spatial.atlases.file_names import FIELD
from bidsapp.spatial.atlases.parcellation import Source
from bidsapp.spatial.atlases.readers import read_source
from bidsapp.spatial.atlases.revisions import revision
from bidsapp.spatial.atlases.supplied import with_own_labels

DEFAULT_ATLAS = "Schaefer200N7"
_OWN_ANNOT = "annot:"
#: How the fingerprint of an atlas that differs between subjects begins.
OWN = "own-"
_KINDS_OF_FILE = "Give a .dlabel.nii, .dscalar.nii, .nii[.gz], .label.gii or .annot file, or a .tsv of spheres."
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
        return OWN * self.is_own + digest.hexdigest()[:16] + revision(self.label)

    @property
    def is_own(self) -> bool:
        """Whether each subject has files of their own, so that the parcels' names too may differ."""
        return any(part.pattern for part in self.parts)

    @property
    def own_contents(self) -> dict[str, str]:
        """For a product's record: what changes with a run's own files, as the fingerprint does not."""
        return {f"own atlas {part.label}": part.contents for part in self.parts if part.pattern}

    @property
    def own_paths(self) -> list[Path]:
        sources = (source for part in self.parts if part.pattern for source in part.sources)
        paths = (path for source in sources for path in (*source.paths, source.table))
        return list(filter(None, (*paths, *(part.supplied for part in self.parts))))

    def for_run(self, run: Run) -> "Atlas":
        """With the files that serve this run. Where they are missing or damaged, placing it raises why."""
        return Atlas(tuple(_for_run(part, run) for part in self.parts))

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


def find_atlas(spec: str, cache_dir: Path | None = None, held: Callable[[str], Part | None] = lambda _: None) -> Atlas:
    """The atlas that ``spec`` describes. A user's files are read now, so that a fault shows before any run starts.

    ``held`` gives the atlases of datasets, which come before those of the catalogue.
    """
    pieces = [spec] if held(spec) else split_spec(spec)
    parts = tuple(held(piece.strip()) or _find_part(piece, cache_dir) for piece in pieces)
    if len({part.pattern or part.fingerprint for part in parts}) < len(parts):
        raise UsageError(f"'{spec}' joins an atlas to itself", "Name each atlas once; a pair of hemispheres is one.")
    for part in parts:
        if part.sources and all(source.missing for source in part.sources):
            raise not_fetched(part, part.sources[0])
    return Atlas(parts)


def mask_as_atlas(path: Path) -> Atlas:
    """An image that stands for one region, so that fractions in it are weights whatever their size."""
    return Atlas((file_part([path], is_mask=True),))


def split_spec(spec: str) -> list[str]:
    """The pieces between plus signs. A plus sign in the path of an existing file stays."""
    words, pieces = spec.split("+"), []
    while words:
        spans = range(len(words), 0, -1)
        count = next((n for n in spans if all(map(_exists, _paths("+".join(words[:n]))))), 1)
        # In a pattern that no file fits, a plus sign stays unless a whole file name comes before it.
        while count < len(words) and FIELD.search(text := "+".join(words[:count])) and not _is_whole(text):
            count += 1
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


def _exists(path: Path) -> bool:
    """Of a pattern, whether it fits a file for any run."""
    wild = FIELD.sub("*", glob.escape(str(path)))
    return os.path.lexists(path) or ("+" in wild and any(glob.iglob(wild)))  # noqa: PTH207


def _is_whole(text: str) -> bool:
    return bool(file_names.file_kind(Path(text))) or Path(text).suffix.lower() in file_names.TABLE_EXTENSIONS


def _paths(piece: str) -> list[Path]:
    """One file, or several with commas between."""
    texts = [piece] if os.path.lexists(os.path.expanduser(piece)) else piece.split(",")  # noqa: PTH111
    return [Path(os.path.expanduser(text)).absolute() for text in texts]  # noqa: PTH111


def _find_part(piece: str, cache_dir: Path | None) -> Part:
    if piece.lower().startswith(_OWN_ANNOT):
        return _own_annot(piece[len(_OWN_ANNOT) :])
    if FIELD.search(piece) and not all(map(os.path.lexists, _paths(piece))):
        return _pattern_part(piece)
    if "." not in piece and os.sep not in piece:
        if part := named_part(piece.strip(), cache_dir):
            return part
        raise unknown_atlas(piece.strip())
    return file_part(_paths(piece))


def _own_annot(name: str) -> Part:
    label = re.sub(r"[^A-Za-z0-9]", "", name)
    if not label or os.sep in name:
        raise UsageError(f"'{name}' does not name an annotation", "For label/lh.NAME.annot, write annot:NAME.")
    source = Source("native", "fsnative", (Path(name),), surface=True)
    return Part(label, f"each subject's FreeSurfer annotation {name}", (source,), None, f"{_OWN_ANNOT}{name}")


def _for_run(part: Part, run: Run) -> Part:
    if part.find is None:
        return with_own_labels(part, run)
    try:
        found = part.find(run)
    except BoldwashError as error:
        return replace(part, find=None, fault=error, contents="none")
    return replace(part, find=None, sources=found.sources, contents=found.fingerprint) if part.pattern else found


def _pattern_part(piece: str) -> Part:
    patterns = [os.path.expanduser(text) for text in piece.split(",")]  # noqa: PTH111
    first = Path(patterns[0])
    if file_names.file_kind(first) is None:
        raise UsageError("this pattern does not end as the file of an atlas does", _KINDS_OF_FILE, first)
    label, find = file_names.pattern_label(first), partial(_own_part, Path.cwd(), patterns)
    return Part(label, "each subject's own parcels", (), None, label, find=find, pattern=piece)


def _own_part(folder: Path, patterns: list[str], run: Run) -> Part:
    paths = [folder / fill_pattern(pattern, run) for pattern in patterns]
    for path in paths:
        if not os.path.lexists(path):
            cause = f"the atlas of sub-{run.entities['sub']} does not exist"
            raise MissingInputError(cause, "Supply it, or correct the pattern of --atlas.", path)
    return file_part(paths, label="own")


def file_part(given: list[Path], *, is_mask: bool = False, label: str = "", column: str | None = None) -> Part:
    """``column`` is for a dlabel that comes with a table: see ``Source.column``."""
    for path in given:
        check_file(path)
    source = _describe(given)
    digest = hashlib.sha256(repr((source.kind, source.space)).encode())
    for path in (*source.paths, *([source.table] if source.table else [])):
        with explained(path), path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    source = replace(
        source, digest=digest.hexdigest(), is_mask=is_mask, column=column if source.kind == "cifti" else None
    )
    content = read_source(source)
    parts = content.dense_maps[1].parts if content.dense_maps else ()
    surface = bool(content.surfaces) or any(isinstance(part, Vertices) for part in parts)
    volume = not surface or content.volume is not None or not all(isinstance(part, Vertices) for part in parts)
    description = f"the {len(content.labels)} parcels of {given[0].name}"
    sources = (replace(source, surface=surface, volume=volume),)
    label = label or file_names.file_label(given[0])
    return Part(label, description, sources, len(content.labels), source.digest + content.way)


def _describe(given: list[Path]) -> Source:
    """Sort the files into images and a table, and find those that were not given."""
    first, *others = given
    kind = file_names.file_kind(first)
    if kind is None:
        raise DataError("this is not a kind of file that holds an atlas", _KINDS_OF_FILE, first)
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
