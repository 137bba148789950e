"""One acquisition, as every reader returns it. Nothing downstream knows the folder layout."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from bidsapp.errors import BoldwashError
from bidsapp.inputs.stored import Stored, StoredMask
from bidsapp.inputs.transform_graph import Chain, Transforms, chain_files

if TYPE_CHECKING:  # --help lists the layouts, which make runs, and must not wait for NumPy
    import numpy as np

    from bidsapp.images.geometry import Format

#: What people run together with "rest" in a label, which cannot hold a space.
_OF_REST = (
    "ing|state|eyes?|e[oc]|open(ed)?|closed?|fix(ation)?|cross|pre|post|before|after|base(line)?|awake|on|off|long|short"
    "|run|scan|block|ses(sion)?|task|ap|pa|lr|rl|f?mri|bold|epi|m[be]|s[be]|multi(band|echo)|[a-z]$"
)
#: ``rest`` is a whole word in restEO, rest2 and restingstate, and not in restraint.
_REST = re.compile(rf"[Rr]est(?=[A-Z])|(?i:rest({_OF_REST})*(?![a-z]))|[Rr]esting")


def is_rest(entities: Mapping[str, str]) -> bool:
    return bool(_REST.match(entities.get("task", "")))


#: The variant of an image that has a ``Resampling``.
RESAMPLED = "resampled from the raw run"


@dataclass(frozen=True)
class Resampling:
    """How a raw run is realigned and undistorted while it is read."""

    #: An undistorted image, on whose grid the run is sampled.
    reference: Path
    #: An ITK affine for each frame, and the image that they were estimated for.
    motion: Path
    motion_reference: Path
    #: The anatomy's name among the run's transforms, and its brain mask if the run has none of its own.
    anatomy_space: str
    anatomy_mask: Path | None = None
    #: The ITK affine that takes the reference to the field map, and the field in Hz: its B-splines, or one image.
    to_field_map: Path | None = None
    field_map: tuple[Path, ...] = ()
    is_spline: bool = False
    #: The raw image's axis along which the field shifts it, and how far.
    phase_axis: int = 0
    voxels_per_hz: float = 0.0
    #: The dataset in which the raw run was found.
    raw_dir: Path | None = None

    @property
    def files(self) -> list[Path]:
        further = (self.anatomy_mask, self.to_field_map, *self.field_map)
        return [self.motion, self.reference, self.motion_reference, *filter(None, further)]


@dataclass(frozen=True)
class Bold:
    """One image of a run: a NIfTI or CIFTI file, or the left and right GIFTI files."""

    format: Format
    paths: tuple[Path, ...]
    #: ``space`` and, where the file has them, ``cohort``, ``res`` and ``den``. Empty in the scanner's own space.
    space: Mapping[str, str]
    #: The brain mask of a volume. Without one, the brain is the voxels that are not 0 in the first frame.
    mask: Path | None = None
    #: True where voxels outside the brain are 0, as in HCP.
    skull_stripped: bool = False
    #: Where ``paths`` is a raw run.
    resampling: Resampling | None = None

    @property
    def grid_file(self) -> Path:
        """The image whose header gives a volume's grid."""
        return self.resampling.reference if self.resampling else self.paths[0]


@dataclass(frozen=True)
class Anatomy:
    """What exists of the subject's anatomy. Volumes lie on any grid, in the run's space or else in ``space``."""

    #: Label images by name: ``aparc+aseg``, ``aseg``, ``wmparc``, ``wmparc.2`` (HCP's, on the BOLD grid), ``ribbon``,
    #: ``dseg`` (1 grey matter, 2 white matter, 3 CSF) and FAST's ``pveseg`` (1 CSF, 2 grey matter, 3 white matter).
    segmentations: Mapping[str, Path] = field(default_factory=dict)
    #: Tissue probability maps by ``gm``, ``wm`` and ``csf``.
    probabilities: Mapping[str, Path] = field(default_factory=dict)
    t1w: Path | None = None
    t2w: Path | None = None
    #: Midthickness surfaces on the mesh of the run's image, by ``CORTEX_LEFT`` and ``CORTEX_RIGHT``.
    midthickness: Mapping[str, Path] = field(default_factory=dict)
    #: The subject's FreeSurfer folder, which holds ``label/`` and ``surf/``.
    freesurfer: Path | None = None
    #: The images and segmentations in the anatomy's own space, for the report.
    own: Anatomy | None = None
    #: By an atlas's name: the subject's own labels of it, in the space of the run's volume. They need not exist.
    atlases: Mapping[str, Path] = field(default_factory=dict)
    #: The brain mask in the anatomy's own space, which has the brain's true size.
    own_mask: Path | None = None
    #: The way from the run's volume to other spaces: to templates, and to ``space``.
    transforms: Transforms = field(default_factory=Transforms)
    #: Where the volumes lie, as ``transforms`` calls it. Empty where that is the space of the run's volume.
    space: str = ""

    @property
    def chain(self) -> Chain:
        """From the run's points to those of the volumes."""
        return self.transforms.to(self.space) if self.space else ()

    @property
    def tissue_files(self) -> list[Path]:
        """All that tissue masks may be made from."""
        tissues = [*self.segmentations.values(), *self.probabilities.values()]
        return tissues + chain_files((tissues and self.space and self.transforms.find(self.space)) or ())


@dataclass(frozen=True)
class Joint:
    """Runs that their layout lists as one model on one time line, whatever their tasks."""

    #: Stands for the task in the names of the model's results.
    label: str = ""
    #: In order. Empty for a run that the lists of its session leave out.
    images: tuple[Path, ...] = ()
    #: The file that lists them, and that of their events.
    conc: Path | None = None
    fidl: Path | None = None


@dataclass(frozen=True)
class Run:
    """The files of one acquisition. Making one reads names, sidecars and headers, never image data."""

    #: Source entities in name order, as found: ``sub``, ``ses``, ``task``, ``acq``, ``dir``, ``run`` and any other.
    entities: Mapping[str, str]
    #: The dataset's top folder.
    root: Path
    #: The image to clean.
    bold: Bold
    tr_s: float
    n_frames: int
    #: The volume that tissue signals come from; it is ``bold`` when a volume is cleaned.
    volume: Bold | None = None
    #: Where ``bold`` was already cleaned (ICA-FIX, AROMA), the volume from before that.
    uncleaned_volume: Bold | None = None
    #: How ``bold`` was already cleaned, such as ``ICA-FIX``; empty if it was not.
    precleaned: str = ""
    #: Whether that cleaning was a whole denoising, so that nothing is left to regress or filter.
    is_denoised: bool = False
    #: fMRIPrep's confounds table. None for layouts that have none, whose confounds are computed.
    confounds: Path | None = None
    #: Other per-run files by role: ``motion``, ``motion_detrended``, ``rms``, ``white_matter``, ``csf``, ``boldref``,
    #: ``ica_mixing``, ``ica_labels``, and ``events`` (a folder of three-column files).
    files: Mapping[str, Path] = field(default_factory=dict)
    anatomy: Anatomy = field(default_factory=Anatomy)
    #: When the first frame was sampled, where the sidecar says so.
    start_time_s: float | None = None
    #: Under sparse sampling, how long the scanner pauses at the end of each TR.
    delay_time_s: float = 0.0
    #: The run's name in its own layout, such as ``rfMRI_REST1_LR``.
    native_name: str = ""
    #: Choices made and oddities found, for the log and the sidecars.
    notes: tuple[str, ...] = ()
    #: Which version of the image ``bold`` is, such as ``msmall`` or ``smoothAROMAnonaggr``; empty for the plain one.
    variant: str = ""
    #: The JSON files from which the timing was read.
    sidecars: tuple[Path, ...] = ()
    #: ``trans_x`` to ``rot_z``, and perhaps their ``_derivative1`` and ``rmsd``. It comes before any other motion.
    motion: Stored | None = None
    #: Whether breathing was filtered out of that motion already, so that no recipe filters it again.
    motion_is_filtered: bool = False
    #: Columns that are taken as they are stored, and not measured. Of two with one name, the first counts.
    #: ``white_matter``, ``csf``, ``gray_matter``, ``global_signal``, ``framewise_displacement``, ``dvars``,
    #: ``std_dvars``, ``dvars_intensity`` and ``non_steady_state_outlier*`` replace ours; any other is a confound.
    signals: tuple[Stored, ...] = ()
    #: Censors after all of a recipe's rules.
    kept: StoredMask | None = None
    #: The layout's own list of good frames. It censors only under a recipe that asks for it.
    scrubbed: Path | None = None
    joint: Joint | None = None
    #: What to say, in the layout's own terms, if the run lacks ``motion``, ``surfaces`` or what ``tissue`` signals
    #: come from, and of a recipe's ``additions``: dummy frames and smoothing.
    #: ``confounds`` marks a run that lacks its table.
    remedies: Mapping[str, str] = field(default_factory=dict)
    #: Whether the images were high-passed and their mean was not put back.
    lacks_mean: bool = False

    @property
    def kept_before(self) -> np.ndarray | None:
        """The frames that hold data, where the image came censored and no recipe has a say in that."""
        return self.kept.kept(self.n_frames, 0) if self.kept and not self.kept.applies_fd_limit else None

    @property
    def has_gaps(self) -> bool:
        return self.kept is not None and self.kept.removed(self.n_frames) == self.kept.GAPS

    @property
    def stored_files(self) -> list[Path]:
        stored = [path for source in (self.motion, *self.signals, self.kept) if source for path in source.paths]
        return [*stored, *self.resampling_files]

    @property
    def resampling_files(self) -> list[Path]:
        """All that goes with a raw image into its resampled frames and their mask."""
        if not (how := self.bold.resampling):
            return []
        to_anatomy = self.anatomy.transforms.find(how.anatomy_space) or ()
        return [*how.files, *(step.link.path for step in to_anatomy), *self.sidecars]

    @property
    def raw_dir(self) -> Path | None:
        return self.bold.resampling.raw_dir if self.bold.resampling else None

    @property
    def frame_files(self) -> list[Path]:
        """Where motion, confounds and the stored mask come from, for a sidecar's sources."""
        return [*filter(None, [self.confounds or self.files.get("motion")]), *self.stored_files]

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    @property
    def is_rest(self) -> bool:
        return is_rest(self.entities)

    @property
    def timing(self) -> dict[str, float]:
        """What a sidecar says of the frames' times, so that other programs can model them."""
        start = {} if self.start_time_s is None else {"StartTime": self.start_time_s}
        return {"RepetitionTime": self.tr_s, **start, **({"DelayTime": self.delay_time_s} if self.delay_time_s else {})}


@dataclass(frozen=True)
class Unusable:
    """An acquisition that was found but cannot be made into a ``Run``."""

    entities: Mapping[str, str]
    error: BoldwashError


@dataclass(frozen=True, eq=False)
class Motion:
    """Head motion of every input frame. Columns are three translations (mm), then three rotations (radians)."""

    parameters: np.ndarray
    #: The backward differences that the file itself lists (frames x 6), where it does.
    differences: np.ndarray | None = None
    #: Parameters and differences (frames x 12), each less its own line, where the layout supplies that.
    detrended: np.ndarray | None = None
    #: Frame-to-frame RMS displacement in mm; 0 in the first frame.
    rms_mm: np.ndarray | None = None
    #: Whether breathing was filtered out before the parameters were stored.
    is_filtered: bool = False


@dataclass(frozen=True)
class Selection:
    """Which runs to take, and which image of each. Empty means all, or the stated default rule."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    tasks: tuple[str, ...] = ()
    #: Further entity filters, such as ``{"run": ("1",)}``. A file that lacks the entity passes.
    entities: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    filter_file: Path | None = None
    file_format: str = "auto"
    space: str | None = None
    hcp_variant: str | None = None
    #: A layout's name, such as ``fmriprep``; None detects it from the folder.
    input_type: str | None = None
    #: Replaces the header's TR. A sidecar that contradicts it refuses the run.
    tr_s: float | None = None
    #: Whether a header that contradicts ``tr_s`` refuses the run too.
    checks_tr: bool = False
    #: Settings that one layout alone understands, by their names there.
    own: Mapping[str, str] = field(default_factory=dict)
    #: Where the raw images are, for runs that have no preprocessed one.
    raw_dir: Path | None = None
