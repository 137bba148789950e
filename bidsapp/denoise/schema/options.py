"""The tables of a recipe, and what every step declares of itself."""

from typing import Annotated, ClassVar, Literal, Self, get_args

from bidsapp.denoise.schema.fields import LOWEST_HZ, Table, doc
from bidsapp.denoise.schema.terms import Term
from bidsapp.version import RECIPE_VERSION

Axis = Literal["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
MOTION_AXES: tuple[str, ...] = get_args(Axis)
#: Masks that exist without being defined.
STANDARD_MASKS = ("brain", "gm", "wm", "csf")
#: As ``censor.keep``: the list that the run's layout stores.
STORED = "stored"
#: Regressors that are functions of time alone.
BASES = ("poly", "legendre", "dct", "trend")
Target = Literal["data", "motion", "tissue", "confounds", "events", "spikes"]
Expand = Annotated[
    Literal["first", "last"], doc("Form differences, squares and lags before the steps act on the signals, or after.")
]
Connectivity = Literal["pearson", "fisherz", "partial", "covariance", "ledoitwolf"]


class MotionOptions(Table, frozen=True, kw_only=True):
    """How motion is measured, for FD and for the regressors."""

    radius_mm: Annotated[
        Annotated[float, doc("In mm.", gt=0, le=1000)] | Literal["auto"],
        doc(
            "The head's radius, for FD and in proportion for RMS motion. `auto` is that of a ball as large as "
            "`anat/*_desc-brain_mask.nii.gz` in the subject's own space (no `space-`, or NiBabies' `T1w` or "
            "`T2w`), since a mask in a template's space has the template's size."
        ),
    ] = 50
    fd_from: Annotated[
        Literal["confounds", "parameters"],
        doc(
            "Where no other key changes FD: take the confounds' column, whatever radius it was made for, or compute it."
        ),
    ] = "confounds"
    displacement: Annotated[Literal["arc", "chord"], doc("How a rotation becomes millimetres in FD.")] = "arc"
    rotation_unit: Annotated[Literal["radians", "degrees", "mm"], doc("The unit of rotation regressors.")] = "radians"
    differences: Annotated[
        Literal["computed", "file"], doc("Compute backward differences, or take the motion file's where it has them.")
    ] = "computed"
    detrend: Annotated[bool, doc("Remove from each parameter and each difference its own line.")] = False
    restart: Annotated[bool, doc("Drop dummy frames before measuring, so that the first FD left is 0.")] = False
    filter: Annotated[
        Literal["none", "notch", "fir_lowpass", "butterworth_lowpass", "butterworth_stop"],
        doc("A filter against breathing, on the six parameters."),
    ] = "none"
    band_bpm: Annotated[
        tuple[float, ...],
        doc("Its stop band in breaths a minute, folded to the TR. A low-pass cuts at the lower edge.", max_length=2),
    ] = ()
    filter_order: Annotated[int, doc("The order of a FIR or Butterworth filter. A notch has 2.", ge=1, le=200)] = 4
    filter_passes: Annotated[int, doc("How often the filter is applied.", ge=1, le=20)] = 1
    filter_causal: Annotated[bool, doc("Run the filter forward only.")] = False
    filter_pad: Annotated[
        Literal["odd", "constant"], doc("Pad the ends by odd reflection, or as XCP-D does with the end's value.")
    ] = "odd"
    filter_axes: Annotated[tuple[Axis, ...], doc("The parameters to filter. Empty is all.")] = ()
    filter_regressors: Annotated[bool, doc("The filtered parameters feed the regressors as well as FD.")] = True
    zero_axes: Annotated[tuple[Axis, ...], doc("Parameters to set to 0.")] = ()
    fd_lag_s: Annotated[float, doc("Measure FD over this interval rather than one frame.", ge=0, le=1000)] = 0
    fd_lowpass_hz: Annotated[float, doc("Low-pass FD itself (order-5 Butterworth) before censoring.", ge=0)] = 0
    expand: Expand = "first"

    def __post_init__(self) -> None:
        band, needed = self.band_bpm, {"none": 0, "notch": 2, "butterworth_stop": 2}.get(self.filter, 1)
        if len(band) < needed or not all(0 < edge < 1e4 for edge in band) or list(band) != sorted(set(band)):
            raise ValueError(f"band_bpm must hold {max(needed, 1)} rising, positive number(s) for this filter")
        if self.filter.startswith("butterworth") and self.filter_order > 20:
            raise ValueError("a Butterworth filter's order is at most 20")
        if 0 < self.fd_lowpass_hz < LOWEST_HZ:
            raise ValueError(f"fd_lowpass_hz must be 0 or at least {LOWEST_HZ:g}")


class CensorOptions(Table, frozen=True, kw_only=True):
    """Which frames are censored. A limit of 0 is off; a frame is flagged when it is over a limit."""

    dummy_frames: Annotated[
        int | Literal["auto"], doc("Frames dropped before anything else; `auto` takes fMRIPrep's non-steady states.")
    ] = "auto"
    fd: Annotated[float, doc("The FD limit in mm.", ge=0)] = 0
    fd_task: Annotated[float, doc("Another FD limit for runs that are not rest.", ge=0)] = 0
    fd_boxplot: Annotated[bool, doc("Flag FD at or over the upper quartile plus 1.5 interquartile ranges.")] = False
    rms: Annotated[float, doc("The limit on frame-to-frame RMS motion in mm.", ge=0)] = 0
    std_dvars: Annotated[float, doc("The limit on fMRIPrep's standardised DVARS.", ge=0)] = 0
    dvars_kind: Annotated[
        Literal["raw", "percent", "intensity", "relative", "confounds"],
        doc(
            "The DVARS for the next two limits: of the data; of the data in percent of each location's mean; of the "
            "volume's bright voxels in percent of their mean; of the volume relative to its robust null value; or the "
            "confounds' column `dvars`, in its own units."
        ),
    ] = "raw"
    dvars: Annotated[float, doc("The limit on that DVARS.", ge=0)] = 0
    dvars_ratio: Annotated[float, doc("The limit on that DVARS over its median.", ge=0)] = 0
    bright_floor: Annotated[float, doc("A bright voxel is at least this in every frame.")] = 300
    combine: Annotated[Literal["any", "all"], doc("Censor where any limit is passed, or only where all are.")] = "any"
    inclusive: Annotated[bool, doc("A value equal to a limit is flagged too.")] = False
    before: Annotated[int, doc("Also censor this many frames before each flagged one.", ge=0, le=10_000)] = 0
    after: Annotated[int, doc("Also censor this many frames after each flagged one.", ge=0, le=10_000)] = 0
    first_frames: Annotated[int, doc("Censor this many frames at the start.", ge=0)] = 0
    first_s: Annotated[float, doc("Censor the whole frames within this time at the start.", ge=0, le=1e6)] = 0
    omit: Annotated[int, doc("Censor this many frames at the start and leave them out of filters and fits.", ge=0)] = 0
    shortest_segment: Annotated[int, doc("Then censor kept stretches shorter than this.", ge=0)] = 0
    keep: Annotated[
        str,
        doc(
            "A path pattern of a column or row with a 0 or 1 for each input frame. Each 0 is censored last, so "
            "`before`, `after` and `shortest_segment` do not act on it. `stored` is QuNex's `.scrub`, which "
            "replaces the limits in a run that has one."
        ),
    ] = ""
    min_frames: Annotated[int, doc("A run with fewer kept frames is marked excluded.", ge=0)] = 0
    min_frames_task: Annotated[int, doc("Another such number for runs that are not rest.", ge=0)] = 0
    min_time_s: Annotated[float, doc("A run with less kept time is marked excluded.", ge=0)] = 0
    clean_excluded: Annotated[bool, doc("Write the time series of an excluded run all the same.")] = False

    def __post_init__(self) -> None:
        if isinstance(self.dummy_frames, int) and self.dummy_frames < 0:
            raise ValueError("dummy_frames cannot be negative")

    @property
    def keep_pattern(self) -> str:
        return "" if self.keep == STORED else self.keep


class Mask(Table, frozen=True, kw_only=True):
    """A mask of the volume: its labels, `file` and `plus`, kept `within` some masks, `minus` others, then eroded."""

    labels: Annotated[
        dict[Literal["aparc+aseg", "aseg", "wmparc", "wmparc.2", "ribbon"], tuple[int | str, ...]],
        doc('Labels by segmentation, as numbers or ranges such as `"3000-3035"`.'),
    ] = {}  # noqa: RUF012 - msgspec copies it
    file: Annotated[
        str,
        doc(
            "A path pattern of a mask image on any grid, in the run's space unless its name gives another. Its "
            "voxels over 0 count, and a map of probabilities is refused."
        ),
    ] = ""
    plus: Annotated[tuple[str, ...], doc("Masks to add. `brain` is the run's brain mask.")] = ()
    within: Annotated[tuple[str, ...], doc("Masks to intersect with.")] = ()
    minus: Annotated[tuple[str, ...], doc("Masks to take away.")] = ()
    erode: Annotated[int, doc("How often to erode.", ge=0, le=50)] = 0
    erode_by: Annotated[
        Literal["faces", "disk", "majority"],
        doc(
            "What must be in the mask for a voxel to remain: the 6 voxels that share a face, a disk of radius 2 in "
            "its slice, or 10 of the nearest 19."
        ),
    ] = "faces"
    clear_border: Annotated[bool, doc("Each erosion also clears the outer faces of the grid.")] = False
    resample: Annotated[
        Literal["nearest", "whole"],
        doc("From another grid take the nearest voxel, or only voxels whose trilinear sample is wholly inside."),
    ] = "nearest"
    stand_in: Annotated[
        Literal["refuse", "gm", "wm", "csf", "brain", "nothing"],
        doc("What replaces the labels where a run lacks their segmentation: that tissue from any other one."),
    ] = "refuse"
    column: Annotated[str, doc("The confounds column that replaces the mask's mean where no mask is made.")] = ""

    @property
    def is_column(self) -> bool:
        """Whether it is a region that only a stored signal stands for."""
        return bool(self.column) and self == Mask(column=self.column)

    def __post_init__(self) -> None:
        for labels in self.labels.values():
            label_ranges(labels)


def label_ranges(labels: tuple[int | str, ...]) -> list[tuple[int, int]]:
    """Labels and ranges of labels, as inclusive pairs."""
    ranges = []
    for label in labels:
        first, _, last = str(label).replace(" ", "").partition("-")
        if not (first.isdecimal() and (last or first).isdecimal() and int(first) <= int(last or first)):
            raise ValueError(f"'{label}' is neither a label nor a range such as \"3000-3035\"")
        ranges.append((int(first), int(last or first)))
    return ranges


class TissueOptions(Table, frozen=True, kw_only=True):
    """How tissue signals are measured."""

    global_signal: Annotated[
        Literal["confounds", "data", "cleaned"],
        doc("Without a mask `global`: the confounds column, the mean of the data, or their mean as cleaned so far."),
    ] = "confounds"
    volume: Annotated[
        Literal["matching", "uncleaned"],
        doc("For surface data that ICA-FIX has cleaned: measure on the volume cleaned alike, or on the one before."),
    ] = "matching"
    follows_data: Annotated[bool, doc("When a volume is cleaned, measure on it as cleaned so far.")] = False
    standardize: Annotated[bool, doc("Z-score each signal before it is expanded.")] = False
    expand: Expand = "first"
    compcor_detrend: Annotated[int, doc("The polynomial degree removed before `compcor`.", ge=0, le=50)] = 1
    compcor_scale: Annotated[bool, doc("Divide each voxel by its SD before `compcor`.")] = True
    compcor_center_frames: Annotated[bool, doc("Subtract each frame's mean over the mask before `compcor`.")] = False
    compcor_fewer: Annotated[bool, doc("Take fewer CompCor components than asked for, if there is at least one.")] = (
        False
    )
    data_mask: Annotated[str, doc("The mask of the voxels that are cleaned in a volume.")] = "brain"
    parcel_mask: Annotated[str, doc("A mask that further limits the voxels of a volume's parcels.")] = ""


class Smoothing(Table, frozen=True, kw_only=True):
    """Gaussian smoothing. It follows the steps, and never reaches regressors or frame statistics."""

    surface_fwhm_mm: Annotated[float, doc("On surfaces.", ge=0, le=100)] = 0
    volume_fwhm_mm: Annotated[float, doc("In volumes, and in each subcortical structure of CIFTI.", ge=0, le=100)] = 0
    nifti_fwhm_voxels: Annotated[
        float, doc("For NIfTI, a width in voxels instead (QuNex's `voxel_smooth`).", ge=0, le=50)
    ] = 0
    existing_fwhm_mm: Annotated[
        float, doc("Smoothing that the data already have. Each width in mm becomes sqrt(width² - existing²).", ge=0)
    ] = 0
    radius_voxels: Annotated[
        int,
        doc(
            "For NIfTI, cut the kernel here, and repeat the grid's edge voxels beyond it, as QuNex does. 0 cuts "
            "it at 4 SD, and nothing lies beyond the grid.",
            ge=0,
            le=50,
        ),
    ] = 0
    within: Annotated[
        str,
        doc(
            "For NIfTI, the voxels M that contribute to smooth(x M) / smooth(M) (QuNex's `smooth_mask`): `brain`, "
            "`nonzero` or `bright` (over 0 or 300 in the first frame; QuNex's `brainsignal`), or a mask file. "
            "`none` is plain smoothing, with the grid's edge voxels repeated."
        ),
    ] = "brain"
    limit_to: Annotated[
        str,
        doc(
            "For NIfTI, the voxels that keep a result, while the others are 0 (QuNex's `dilate_mask`): the same "
            "choices, `same` for M, or `none` to let it spread."
        ),
    ] = "brain"
    parcels: Annotated[
        bool,
        doc("Smoothing reaches parcels and all else. If not, it only makes a second image and a second ALFF map."),
    ] = True

    @property
    def is_on(self) -> bool:
        return bool(self.surface_fwhm_mm or self.volume_fwhm_mm or self.nifti_fwhm_voxels)

    @property
    def reaches_all(self) -> bool:
        return self.is_on and self.parcels

    @property
    def makes_copies(self) -> bool:
        return self.is_on and not self.parcels


class OutputOptions(Table, frozen=True, kw_only=True):
    """What is written."""

    censored_frames: Annotated[
        Literal["nan", "interpolate", "drop", "computed"],
        doc("Censored rows hold n/a, are interpolated, are left out, or hold whatever the steps gave."),
    ] = "nan"
    connectome_frames: Annotated[Literal["kept", "all"], doc("The frames that connectomes use.")] = "kept"
    connectivity: Annotated[tuple[Connectivity, ...], doc("Connectomes to write beside Pearson's.")] = ()
    maps: Annotated[tuple[Literal["tsnr", "alff", "falff", "reho"], ...], doc("Maps to write.")] = ()
    join_runs: Annotated[bool, doc("Also join each task's cleaned runs, as `--combine-runs` does.")] = False
    trace_bandstop_hz: Annotated[
        tuple[float, ...], doc("Also write FD and DVARS after a 40th-order FIR band-stop. They censor nothing.")
    ] = ()
    threshold_masks: Annotated[
        bool, doc("Write 51 masks for FD limits of 0 to 0.5 mm, with and without outliers, and exact DVARS after.")
    ] = False
    mask_shortest_segment: Annotated[int, doc("The shortest stretch that those masks keep.", ge=0)] = 5
    export_suffix: Annotated[
        str,
        doc(
            "What `--export qunex` adds to names, such as `_s_hpss_res-mVWMWB1d_lpss`. Empty spells the steps.",
            pattern=r"^[A-Za-z0-9_.+-]{0,200}\Z",
        ),
    ] = ""

    def __post_init__(self) -> None:
        band = self.trace_bandstop_hz
        if band and not (len(band) == 2 and 0 < band[0] < band[1]):
            raise ValueError("trace_bandstop_hz must be [low, high]")


class StepOptions(Table, frozen=True, kw_only=True, tag_field="do"):
    """The keys of every step, and what planning and checking need to know of one. The defaults assume the least."""

    name: Annotated[str, doc("A name by which `[change.NAME]` finds this step.")] = ""
    skip: Annotated[bool, doc("Leave the step out.")] = False
    where: Annotated[
        tuple[str, ...],
        doc("Masks that the step is confined to. CIFTI and GIFTI data count as the mask `gm`. Empty is everywhere."),
    ] = ()

    #: Whether regressors that it does not reach would put frequencies back into the data.
    removes_frequencies: ClassVar[bool] = False
    #: What the count of degrees of freedom calls the columns that it fits, if not by its kind.
    fitted_name: ClassVar[str] = ""
    #: Its keys that hold paths, which are relative to the recipe's file.
    path_keys: ClassVar[tuple[str, ...]] = ()

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def to(self) -> tuple[Target, ...]:
        """What it acts on. A step that leaves the choice to the recipe makes this its last key."""
        return ("data",)

    @property
    def is_linear(self) -> bool:
        """Whether it is linear over time, and so can act on columns of regressors as on images."""
        return False

    @property
    def terms(self) -> list[Term]:
        """The regressors that it fits."""
        return []

    @property
    def masks_read(self) -> list[str]:
        """Names that, if they are masks, it needs the voxels of."""
        return [term.compcor_mask or term.source.lower() for term in self.terms]

    @property
    def plugins(self) -> list[str]:
        """The plug-in functions that it calls."""
        return [term.arguments[0] for term in self.terms if term.source == "plugin" and term.arguments]

    def without_low_pass(self) -> Self:
        """The step, changed or skipped so that it removes no high frequencies."""
        return self


class RecipeOptions(Table, frozen=True, kw_only=True):
    """All of a recipe but its steps, which is what signals are measured by and steps are bound to."""

    label: str = ""
    format_version: Annotated[int, doc("The version of this file format.", ge=1)] = RECIPE_VERSION
    description: Annotated[str, doc("One line for lists, reports and `descriptions.tsv`.")] = ""
    references: Annotated[tuple[str, ...], doc("DOIs or citations for the methods paragraph.")] = ()
    tables: Annotated[dict[str, str], doc("Your own regressor tables, as name = path pattern.")] = {}  # noqa: RUF012
    motion: MotionOptions = MotionOptions()
    censor: CensorOptions = CensorOptions()
    tissue: TissueOptions = TissueOptions()
    mask: dict[str, Mask] = {}  # noqa: RUF012 - msgspec copies it
    smoothing: Smoothing = Smoothing()
    output: OutputOptions = OutputOptions()

    @property
    def steps(self) -> tuple[StepOptions, ...]:
        """``Recipe`` has them. Here they are known only by what they declare."""
        raise NotImplementedError

    def masks_in_use(self) -> set[str]:
        """The masks whose voxels the recipe may read."""
        read = (name for step in self.steps for name in step.masks_read)
        return {self.tissue.data_mask, *read} & {*self.mask, "brain"}

    def mask_files(self) -> list[str]:
        return [mask.file for mask in self.mask.values() if mask.file]

    def plugins(self) -> list[str]:
        return [name for step in self.steps for name in step.plugins]


def regressor_group(term: Term, recipe: RecipeOptions) -> str:
    """The group by which steps name a term in their ``to``. No step acts on ``basis``."""
    source = term.source.lower()
    if source in ("motion", *MOTION_AXES):
        return "motion"
    if source in ("global", "global_signal", "white_matter", "acompcor", "compcor", *STANDARD_MASKS, *recipe.mask):
        return "tissue"
    if source in ("events", "spikes"):
        return source
    return "basis" if source in BASES else "confounds"
