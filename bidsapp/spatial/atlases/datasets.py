"""BIDS atlas datasets, as ``--datasets`` names them: which atlases they hold, and which file of one serves a run."""

import contextlib
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from bidsapp.errors import DataError, UsageError
from bidsapp.inputs.entities import BidsFile, comparable, is_folder, list_folder, natural, parse_name, run_key
from bidsapp.inputs.run import Bold, Run
from bidsapp.inputs.text.decoding import read_json
from bidsapp.spatial.atlases.atlas import file_part
from bidsapp.spatial.atlases.catalogue import Part
from bidsapp.spatial.atlases.file_names import declared_space, file_kind
from bidsapp.spatial.atlases.label_tables import CIFTI_NAMES
from bidsapp.spatial.atlases.parcellation import listed
from bidsapp.spatial.atlases.spaces import CIFTI_VOXELS, space_name

_EXTENSIONS = (".nii", ".nii.gz", ".dlabel.nii", ".dscalar.nii", ".label.gii", ".tsv")
#: The folders that are looked into, as deep as ``atlases/tpl-T/cohort-N/anat``.
_FOLDER, _DEPTH = re.compile(r"tpl-|cohort-|anat$|.*atlas", re.IGNORECASE), 4
#: Entities in which the files of one atlas differ.
_PLACE_KEYS = ("tpl", "space", "cohort", "res", "den", "hemi")
#: A CIFTI file's density counts its grayordinates or its mesh's vertices.
_MESH = {"91k": "32k", "170k": "59k"}


@dataclass(frozen=True)
class Holding:
    """The images of one atlas in one dataset, and the tables that may name their parcels."""

    label: str
    dataset: str
    root: Path
    images: Sequence[BidsFile]
    tables: Sequence[BidsFile]

    @property
    def spaces(self) -> list[str]:
        return sorted({_space(image) or "any" for image in self.images})


def holdings_in(folders: Mapping[str, Path]) -> list[Holding]:
    """By the names of files alone."""
    found, seen = [], set()
    for dataset, root in folders.items():
        files = [] if root.resolve() in seen else list(_files(root, _DEPTH))
        seen.add(root.resolve())
        images, tables = defaultdict(list), [file for file in files if file.extension == ".tsv"]
        for file in files:
            if file.extension != ".tsv" and re.fullmatch(r"[A-Za-z0-9+]+", file.entities.get("atlas", "")):
                images[file.entities["atlas"]].append(file)
        found += [Holding(label, dataset, root, own, tables) for label, own in images.items()]
    return found


def _files(folder: Path, depth: int) -> Iterator[BidsFile]:
    for name in list_folder(folder):
        file = parse_name(folder / name)
        if file.suffix in ("dseg", "probseg") and file.extension in _EXTENSIONS and "sub" not in file.entities:
            yield file
        elif depth and _FOLDER.match(name) and is_folder(file.path):
            yield from _files(file.path, depth - 1)


def held_part(holdings: Sequence[Holding], name: str) -> Part | None:
    """The atlas of that name, in any letter case. Its file is chosen, and read, for each run."""
    named = [each for each in holdings if each.label.lower() == name.lower()]
    named = [each for each in named if each.label == name] or named
    if len(named) > 1:
        places = " and ".join(f"{each.dataset} ({each.root})" for each in named)
        raise UsageError(f"the atlas {name} is in both {places}", "Leave one out of --datasets, or give its file.")
    if not named:
        return None
    labelled = [image for image in named[0].images if image.suffix == "dseg"]
    holding = replace(named[0], images=labelled or named[0].images)
    _check_variants(holding)
    description = f"the {holding.label} atlas"
    return Part(holding.label, description, (), None, holding.label, find=partial(_for_run, holding))


def _by_space(holding: Holding) -> list[list[BidsFile]]:
    alike = defaultdict(list)
    for image in holding.images:
        alike[_space(image), file_kind(image.path) or ""].append(image)
    return [alike[key] for key in sorted(alike)]


def _check_variants(holding: Holding) -> None:
    """Files that differ in ``desc-`` or ``seg-`` hold other parcels, and none of them is the atlas."""
    for images in _by_space(holding):
        variants = {run_key(image.entities, _PLACE_KEYS): image.path.name for image in images}
        if len(variants) > 1:
            cause = f"the dataset has {len(variants)} versions of {holding.label}: {listed([*variants.values()], 4)}"
            raise UsageError(cause, "Give the file of one to --atlas.", holding.root)


def _for_run(holding: Holding, run: Run) -> Part:
    """Without an image in the run's space, all are handed on, to be carried there or refused."""
    bold = run.bold
    meshes = {"nifti": (), "cifti": ("cifti",), "gifti": ("gifti", "cifti")}[bold.format]
    volume = {"nifti": bold, "cifti": replace(bold, space={"space": CIFTI_VOXELS}), "gifti": run.volume}[bold.format]
    wanted = [*((kind, bold) for kind in meshes), *([("nifti", volume)] if volume else [])]
    fitting = (_best(holding.images, kind, image) for kind, image in wanted)
    if image := next(filter(None, fitting), None):
        return _part(holding, [image])
    finest = [min(alike, key=_coarseness) for alike in _by_space(holding)]
    return _part(holding, [each for each in finest if each.is_volume and bold.format == "nifti"] or finest)


def _best(images: Sequence[BidsFile], kind: str, bold: Bold) -> BidsFile | None:
    """One that states the run's space before one that states none; of the run's resolution, or else the finest."""
    for space in (space_name(bold.space).lower(), bold.space.get("space", "").lower(), ""):
        alike = [each for each in images if (file_kind(each.path), _space(each).lower()) == (kind, space)]
        if alike:
            return min(alike, key=lambda each: (_spacing(each.entities) != _spacing(bold.space), _coarseness(each)))
    return None


def _space(image: BidsFile) -> str:
    return declared_space(image.path) or ""


def _spacing(entities: Mapping[str, str]) -> tuple[str, str]:
    return comparable("res", entities.get("res", "")), _MESH.get(den := entities.get("den", ""), den)


def _coarseness(image: BidsFile) -> list[tuple[str, int]]:
    return natural(image.entities.get("res", ""))


def _part(holding: Holding, images: Sequence[BidsFile]) -> Part:
    given = ([image.path, *_table(holding, image)] for image in images)
    parts = [file_part(paths, label=holding.label, column=CIFTI_NAMES) for paths in given]
    fingerprint = hashlib.sha256(" ".join(part.fingerprint for part in parts).encode()).hexdigest()
    return replace(
        parts[0],
        description=f"the {parts[0].n_parcels} parcels of the {holding.label} atlas",
        sources=tuple(part.sources[0] for part in parts),
        fingerprint=fingerprint,
        license=_license(holding, images[0]),
    )


def _table(holding: Holding, image: BidsFile) -> list[Path]:
    """The one of the image's name, or of the longest shorter one, in its folder or above."""
    fitting = [
        table
        for table in holding.tables
        if image.path.is_relative_to(table.path.parent)
        and run_key(table.entities) <= run_key(image.entities)
        and ("atlas" in table.entities or table.path.parent == image.path.parent)
    ]
    ranks = {
        table.path: (
            "atlas" in table.entities,
            len(table.entities),
            table.suffix == image.suffix,
            len(table.path.parts),
        )
        for table in fitting
    }
    return [max(ranks, key=ranks.__getitem__)] if ranks else []


def _license(holding: Holding, image: BidsFile) -> str:
    folders = [folder for folder in image.path.parents if folder.is_relative_to(holding.root)]
    for name in (f"atlas-{holding.label}_description.json", "dataset_description.json"):
        for folder in folders:
            with contextlib.suppress(DataError):
                about = read_json(folder / name)
                if isinstance(about, dict) and isinstance(about.get("License"), str):
                    return str(about["License"])
    return Part.license
