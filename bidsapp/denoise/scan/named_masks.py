"""A recipe's named masks, made from whatever segmentations a run has."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bidsapp.denoise.schema.options import Mask, RecipeOptions, label_ranges
from bidsapp.denoise.wording import Departure
from bidsapp.errors import BoldwashError, DataError
from bidsapp.images.geometry import Grid
from bidsapp.images.volumes import has_fractions, read_volume
from bidsapp.inputs.path_patterns import path_for
from bidsapp.inputs.run import Run
from bidsapp.inputs.transform_graph import Chain
from bidsapp.spatial import tissue
from bidsapp.spatial.named_spaces import is_in_other_space, mask_chain

SEGMENTATION_REMEDY = (
    "It needs a volume of the run and a segmentation in the same space: HCP's aparc+aseg, wmparc and ribbon, "
    "or fMRIPrep's anat/*_dseg.nii.gz, *_probseg.nii.gz or func/*_desc-aparcaseg_dseg.nii.gz."
)
TISSUE_WORDS = {"gm": "grey matter", "wm": "white matter", "csf": "CSF"}


class NoMaskError(DataError):
    """The run lacks the files that a mask is made from."""


@dataclass(frozen=True, eq=False)
class Region:
    """A 3D mask, and the substitutions that went into it."""

    voxels: np.ndarray
    notes: tuple[str, ...] = ()


def foreign_smoothing_masks(recipe: RecipeOptions, run: Run) -> list[Path]:
    options = recipe.smoothing
    paths = map(Path, (options.within, options.limit_to) if options.is_on and run.bold.format == "nifti" else ())
    return [path for path in paths if path.is_absolute() and is_in_other_space(path, run)]


def mask_chains(recipe: RecipeOptions, run: Run) -> dict[Path, Chain]:
    """For the recipe's mask files that lie in another space. One that is out of reach is refused when it is read."""
    chains = {}
    names: list[str | Path] = [*recipe.mask_files(), *foreign_smoothing_masks(recipe, run)]
    for name in names:
        with contextlib.suppress(BoldwashError):
            path = name if isinstance(name, Path) else path_for(name, run)
            chains[path] = mask_chain(path, run)
    return {path: chain for path, chain in chains.items() if chain and run.volume}


class Regions:
    """``gm``, ``wm`` and ``csf`` exist even where no recipe defines them; the last two are then eroded once."""

    def __init__(self, definitions: Mapping[str, Mask], run: Run, grid: Grid, brain: np.ndarray) -> None:
        self._definitions, self._anatomy, self._grid = definitions, run.anatomy, grid
        self._run = run
        self._made = {"brain": Region(brain)}

    def __getitem__(self, name: str) -> Region:
        if name not in self._made:
            self._made[name] = self._defined(name) if name in self._definitions else self._standard(name)
        return self._made[name]

    def _standard(self, name: str) -> Region:
        voxels, _ = self._tissue(name, name, whole=False)
        eroded = voxels if name == "gm" else tissue.erode(voxels)
        if voxels.any() and not eroded.any():
            return Region(voxels, (f"The {TISSUE_WORDS[name]} mask was not eroded, as nothing would be left.",))
        return Region(eroded)

    def _defined(self, name: str) -> Region:
        mask = self._definitions[name]
        base = self._labelled(name, mask)
        plus, within, minus = ([self[part] for part in parts] for parts in (mask.plus, mask.within, mask.minus))
        voxels = base.voxels | self._from_file(mask) if mask.file else base.voxels
        for part in plus:
            voxels = voxels | part.voxels
        for part in within:
            voxels = voxels & part.voxels
        for part in minus:
            voxels = voxels & ~part.voxels
        for _ in range(mask.erode):
            voxels = tissue.erode(voxels, mask.erode_by, clear_border=mask.clear_border)
        return Region(voxels, tuple(note for part in (base, *plus, *within, *minus) for note in part.notes))

    def _from_file(self, mask: Mask) -> np.ndarray:
        """No segmentation or column stands in for a file that the user names."""
        path = path_for(mask.file, self._run)
        chain = mask_chain(path, self._run)
        if has_fractions(read_volume(path, None if chain else self._grid)[0]):
            remedy = "Voxels are not weighted by probability. Threshold it first, as with fslmaths -thr 0.5 -bin."
            raise DataError("this mask holds fractions", remedy, path)
        return tissue.label_mask(path, [(1, 2**16)], self._grid, whole=mask.resample == "whole", chain=chain)

    def _labelled(self, name: str, mask: Mask) -> Region:
        whole = mask.resample == "whole"
        voxels = np.zeros(self._grid.shape, bool)
        paths = {wanted: tissue.find_segmentation(self._anatomy, wanted) for wanted in mask.labels}
        missing = " and ".join(wanted for wanted, path in paths.items() if path is None)
        if not missing:
            for wanted, path in paths.items():
                assert path is not None
                ranges = label_ranges(mask.labels[wanted])
                voxels |= tissue.label_mask(path, ranges, self._grid, whole=whole, chain=self._anatomy.chain)
            return Region(voxels)
        lacking = f"Mask '{name}': there is no {missing}, so"
        if mask.stand_in == "refuse":
            raise NoMaskError(f"mask '{name}' is made from {missing}, which this run lacks", SEGMENTATION_REMEDY)
        if mask.stand_in == "nothing":
            return Region(voxels, (f"{lacking} its labels are left out.",))
        if mask.stand_in == "brain":
            return Region(self["brain"].voxels, (Departure(f"{lacking} the brain mask stands in."),))
        voxels, source = self._tissue(name, mask.stand_in, whole=whole)
        return Region(voxels, (Departure(f"{lacking} the {TISSUE_WORDS[mask.stand_in]} of {source} is substituted."),))

    def _tissue(self, name: str, kind: str, *, whole: bool) -> tuple[np.ndarray, str]:
        found = tissue.tissue_mask(self._anatomy, kind, self._grid, whole=whole)
        if found is None:
            raise NoMaskError(f"mask '{name}' cannot be made, as this run has no segmentation", SEGMENTATION_REMEDY)
        return found[0] & self["brain"].voxels, found[1].name
