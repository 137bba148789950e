"""The way from a run to a mask or a point that says in which space it lies."""

from dataclasses import replace
from pathlib import Path

from bidsapp.errors import DataError
from bidsapp.inputs.run import Run
from bidsapp.inputs.transform_graph import SCANNER, Chain, Transforms
from bidsapp.spatial.atlases.file_names import declared_space
from bidsapp.spatial.atlases.spaces import meant_by, space_name
from bidsapp.spatial.transforms.templateflow import no_chain

_OF_SCANNER = ("func", "run", "boldref", "sbref", "native", "orig")


def of_volume(run: Run) -> Transforms:
    """The run's transforms, also in a layout that has none of its own."""
    transforms = run.anatomy.transforms
    return replace(transforms, start=transforms.start or space_name((run.volume or run.bold).space))


def chain_to(space: str, transforms: Transforms, what: str) -> Chain:
    """Empty if the run lies in that space."""
    spaces = meant_by(space)
    if transforms.start == SCANNER and space in _OF_SCANNER:
        return ()
    if len(spaces) > 1 and transforms.start.startswith("MNI152") and space.startswith("MNI"):
        return ()
    chains = [chain for name in spaces if (chain := transforms.reach(name)) is not None]
    if not chains:
        cause = f"{what} is named for the space {space}, but the run's volume is in {transforms.start}"
        raise no_chain(transforms, spaces, DataError(cause, "It can also be given in the run's space."))
    return min(chains, key=transforms.cost)


def is_in_other_space(mask: Path, run: Run) -> bool:
    """Of a mask for smoothing, to which the millimetre or two between the MNI152 templates do not matter."""
    named, own = declared_space(mask) or "", of_volume(run).start
    if not named or all(name.startswith("MNI152") for name in (own, *meant_by(named))):
        return False
    try:
        return bool(mask_chain(mask, run))
    except DataError:
        return True


def mask_chain(path: Path, run: Run) -> Chain:
    """To a mask whose name gives a space. One that names none is in the run's."""
    space, transforms = declared_space(path), of_volume(run)
    try:
        return chain_to(space, transforms, f"the mask {path.name}") if space else ()
    except DataError:
        # A run that names no space may be in any, unless it has transforms to say otherwise.
        if run.volume and (run.volume.space or transforms.links or transforms.absent):
            raise
        return ()
