"""What a FEAT folder's ``reg/`` leads to: the standard image, and the T1 with its tissues."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from bidsapp.errors import DataError
from bidsapp.inputs.entities import is_fetched, is_there
from bidsapp.inputs.run import Anatomy, Bold, Run
from bidsapp.inputs.transform_graph import SCANNER, Link, Transforms

#: A download of UK Biobank's: rest, task or T1, at the first scan or the repeat.
BIOBANK_FOLDER = re.compile(r"(?P<eid>[A-Za-z0-9]+)_(?:20227|20249|20252)_(?P<visit>[23])_0")
_MNI, _HIGHRES = "MNI152NLin6Asym", "highres"
#: The centres of the outermost voxels of FSL's MNI152_T1_2mm.
_MNI_BOX_MM = ((-90, -126, -72), (90, 90, 108))


def image_in(folder: Path, name: str) -> Path | None:
    """FSL's images are gzipped or not, as the user has set."""
    paths = [path for ending in (".nii.gz", ".nii") if is_there(path := folder / f"{name}{ending}")]
    return next(filter(is_fetched, paths), paths[0]) if paths else None


def is_biobank(folder: Path) -> bool:
    return (folder.parent.name, folder.name) in (("fMRI", "rfMRI.ica"), ("fMRI", "tfMRI.feat"))


def _reachable(*paths: Path | None) -> Path | None:
    """The first that can be read. Pipelines link to templates and T1s where they lay on another machine."""
    return next((path for path in paths if path and is_fetched(path)), None)


def _standard_name(design: Mapping[str, str]) -> str:
    return PurePosixPath(design.get("regstandard", "")).name.removesuffix(".gz").removesuffix(".nii")


def _biobank_t1(folder: Path) -> Path | None:
    """The ``T1`` of the same visit: unzipped into the run's download, or beside it."""
    if not is_biobank(folder):
        return None
    visit = folder.parents[1]
    beside = visit.with_name(re.sub(r"_202(27|49)_", "_20252_", visit.name))
    return _reachable(visit / "T1", beside / "T1")


def anatomy_of(folder: Path, bold: Bold, design: Mapping[str, str]) -> Anatomy:
    """By names alone. ``with_template`` then looks at the headers."""
    reg, t1 = folder / "reg", _biobank_t1(folder)
    example = _reachable(image_in(folder, "example_func"), image_in(reg, "example_func")) or bold.paths[0]
    labels = (t1 and image_in(t1 / "T1_fast", "T1_brain_pveseg")) or _reachable(image_in(reg, "highres_pveseg"))
    fractions = {
        tissue: path
        for number, tissue in enumerate(("csf", "gm", "wm"))
        if t1 and (path := image_in(t1 / "T1_fast", f"T1_brain_pve_{number}"))
    }
    t1w = _reachable(image_in(reg, "highres"), t1 and image_in(t1, "T1_brain"))
    highres = t1w or labels or next(iter(fractions.values()), reg / "highres.nii.gz")
    to_highres = Link(SCANNER, _HIGHRES, reg / "example_func2highres.mat", (example, highres))

    name = _standard_name(design)
    template = name if name and not name.startswith("MNI152_T1_") else _MNI
    standard = _reachable(image_in(reg, "standard"))
    warp, by_highres = image_in(reg, "example_func2standard_warp"), image_in(reg, "highres2standard_warp")
    if by_highres and not warp and is_there(to_highres.path):
        to_template = Link(_HIGHRES, template, by_highres, (highres, standard or by_highres))
    elif warp or by_highres or is_biobank(folder) or design.get("regstandard_nonlinear_yn") == "1":
        # The .mat beside it is only the warp's linear start, and never stands in.
        warp = warp or reg / "example_func2standard_warp.nii.gz"
        to_template = Link(SCANNER, template, warp, (example, standard or warp))
    else:
        references = (example, standard or reg / "standard.nii.gz")
        to_template = Link(SCANNER, template, reg / "example_func2standard.mat", references)

    links = tuple(link for link in (to_template, to_highres) if is_there(link.path))
    return Anatomy(
        segmentations={"pveseg": labels} if labels else {},
        probabilities=fractions,
        t1w=t1w,
        transforms=Transforms(SCANNER, links, tuple(link for link in (to_template, to_highres) if link not in links)),
        space=_HIGHRES,
    )


def with_template(run: Run, design: Mapping[str, str]) -> Run:
    """Check that the transforms are those of this image and these tissues, and which template ``standard`` is."""
    from bidsapp.images.volumes import volume_header

    anatomy, notes, links = run.anatomy, [], []
    tissues = [*anatomy.segmentations.values(), *anatomy.probabilities.values()]
    for link in anatomy.transforms.links:
        start, end = link.references
        if link.source == SCANNER:
            _check_grids(run.bold.paths[0], start)
        if link.target == _HIGHRES and tissues and is_fetched(tissues[0]):
            _check_grids(tissues[0], end)
        if link.target == _MNI and is_fetched(end) and not _spans_mni(end):
            shape = " x ".join(map(str, volume_header(end)[1].shape))
            if name := _standard_name(design):
                notes.append(f"{end.name} ({shape}) lacks the field of view of {name}, which design.fsf says it is.")
            else:
                link = replace(link, target=f"{end.name} ({shape})")
        links.append(link)
    anatomy = replace(anatomy, transforms=replace(anatomy.transforms, links=tuple(links)))
    return replace(run, anatomy=anatomy, notes=(*run.notes, *notes))


def _check_grids(image: Path, reference: Path) -> None:
    from bidsapp.images.volumes import volume_header

    if not volume_header(image)[1].has_voxels_of(volume_header(reference)[1]):
        cause = f"This is not on the grid of {reference.name}, so the registration does not hold for it"
        raise DataError(cause, "Use the files that were written together, for one visit.", image)


def _spans_mni(path: Path) -> bool:
    import numpy as np

    from bidsapp.images.volumes import volume_header

    grid = volume_header(path)[1]
    corners = grid.to_world(np.array([(0, 0, 0), np.subtract(grid.shape, 1)]))
    return bool(np.abs(np.sort(corners, axis=0) - _MNI_BOX_MM).max() <= max(grid.voxel_mm.max(), 1.5))
