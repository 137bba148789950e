"""The steps that a recipe may list, with their options."""

from typing import Annotated, Any, Literal

from bidsapp.recipes.fields import LOWEST_HZ, Table, doc

Target = Literal["data", "motion", "tissue", "confounds", "events", "spikes"]
Targets = Annotated[
    tuple[Target, ...],
    doc("What the step acts on: the data, and groups of regressors that a later step fits."),
]
Frames = Annotated[Literal["all", "kept"], doc("The frames that the fit uses.")]
#: Filtering regressors as the data keeps a later regression from putting removed frequencies back.
DATA_AND_REGRESSORS: tuple[Target, ...] = ("data", "motion", "tissue", "confounds", "events")


class BaseStep(Table, frozen=True, kw_only=True, tag_field="do"):
    name: Annotated[str, doc("A name by which `[change.NAME]` finds this step.")] = ""
    skip: Annotated[bool, doc("Leave the step out.")] = False
    where: Annotated[
        tuple[str, ...],
        doc("Masks that the step is confined to. CIFTI and GIFTI data count as the mask `gm`. Empty is everywhere."),
    ] = ()

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)


class Scale(BaseStep, frozen=True, kw_only=True, tag="scale"):
    """Centre and scale each location's series, before any averaging."""

    method: Annotated[
        Literal["demean", "zscore", "percent"],
        doc("Remove the mean; also divide by the SD (n - 1); or give percent of the mean."),
    ] = "zscore"
    reference: Annotated[
        Literal["self", "rest"],
        doc("Take mean and SD from the series itself, or from the subject's matching raw rest run."),
    ] = "self"
    to: Targets = ("data",)


class Detrend(BaseStep, frozen=True, kw_only=True, tag="detrend"):
    """Remove a polynomial, the mean included."""

    degree: Annotated[int, doc("The highest degree removed.", ge=0, le=50)] = 1
    fit: Frames = "all"
    to: Targets = DATA_AND_REGRESSORS


class Interpolate(BaseStep, frozen=True, kw_only=True, tag="interpolate"):
    """Replace censored frames from the kept ones."""

    method: Annotated[Literal["linear", "spline"], doc("Straight lines, or a not-a-knot cubic spline.")] = "linear"
    ends: Annotated[
        Literal["nearest", "mean", "nan"],
        doc("Censored frames at either end take the nearest kept frame, the mean of the kept frames, or n/a."),
    ] = "nearest"
    to: Targets = DATA_AND_REGRESSORS


class Filter(BaseStep, frozen=True, kw_only=True):
    censored: Annotated[
        Literal["keep", "linear", "spline"],
        doc("Filter censored frames as they are, or interpolate them and filter from first to last kept frame only."),
    ] = "keep"
    to: Targets = DATA_AND_REGRESSORS


class Butterworth(Filter, frozen=True, kw_only=True, tag="butterworth"):
    """A Butterworth filter, run forward and backward."""

    band: Annotated[tuple[float, float], doc("The pass band in Hz. 0 leaves that side open.")] = (0.01, 0.08)
    order: Annotated[int, doc("The order of the prototype; a band-pass has twice that.", ge=1, le=20)] = 2
    extend: Annotated[
        Literal["none", "zeros", "reflect"],
        doc("First lengthen each end by a whole run of zeros, or by odd reflection of a tenth of it (at most 50)."),
    ] = "none"
    pad: Annotated[Literal["odd", "constant"], doc("Then pad each end by odd reflection or with its last value.")] = (
        "odd"
    )
    pad_frames: Annotated[
        int | Literal["auto", "run"], doc("The length of that padding: SciPy's, the run's less one, or a number.")
    ] = "auto"

    def __post_init__(self) -> None:
        low, high = self.band
        if not (low >= 0 and high >= 0 and (low < high or high == 0 < low)):
            raise ValueError("band must be [low, high] in Hz with low below high, or 0 for one open side")
        if any(0 < edge < LOWEST_HZ for edge in self.band):
            raise ValueError(f"an edge of the band must be 0 or at least {LOWEST_HZ:g} Hz")
        if isinstance(self.pad_frames, int) and self.pad_frames < 0:
            raise ValueError("pad_frames cannot be negative")


class Gaussian(Filter, frozen=True, kw_only=True, tag="gaussian"):
    """A Gaussian low-pass. Give one of `sigma_frames` and `cutoff_hz`."""

    sigma_frames: Annotated[float, doc("The kernel's SD in frames.", ge=0, le=10_000)] = 0
    cutoff_hz: Annotated[float, doc("A nominal cutoff f: the SD is 1/(2 TR f). Half gain is at 0.375 f.", ge=0)] = 0
    window: Annotated[
        Literal["narrow", "wide"], doc("The kernel reaches round(4 SD) frames each way, or ceil(5 SD) + 2.")
    ] = "narrow"
    edges: Annotated[Literal["mirror", "nearest"], doc("Mirror the series at its ends, or repeat the end value.")] = (
        "mirror"
    )

    def __post_init__(self) -> None:
        if bool(self.sigma_frames) == bool(self.cutoff_hz):
            raise ValueError("give exactly one of sigma_frames and cutoff_hz")


class RunningLine(Filter, frozen=True, kw_only=True, tag="running_line"):
    """A high-pass that subtracts a Gaussian-weighted local line. Give one of `cutoff_hz` and `cutoff_s`."""

    cutoff_hz: Annotated[float, doc("A nominal cutoff f: the weights' SD is 1/(2 TR f) frames.", ge=0)] = 0
    cutoff_s: Annotated[float, doc("The same, as a period.", ge=0)] = 0
    reach: Annotated[Literal["down", "up"], doc("The window reaches 3 SD each way, rounded down or up.")] = "down"
    level: Annotated[
        Literal["zero", "mean", "first"],
        doc("The result has mean 0, has the input's mean, or gets back the line's value at the first frame."),
    ] = "zero"

    def __post_init__(self) -> None:
        if bool(self.cutoff_hz) == bool(self.cutoff_s):
            raise ValueError("give exactly one of cutoff_hz and cutoff_s")


class Fourier(BaseStep, frozen=True, kw_only=True, tag="fourier"):
    """A high-pass that projects out polynomials and the sines and cosines below a frequency, as AFNI's 3dTproject."""

    cutoff_hz: Annotated[float, doc("The high-pass cutoff.", gt=0, le=1000)] = 0.01
    degree: Annotated[int, doc("The highest polynomial degree removed.", ge=0, le=50)] = 2
    top_bin: Annotated[bool, doc("Also remove the highest frequency.")] = False
    to: Targets = DATA_AND_REGRESSORS


class Regress(BaseStep, frozen=True, kw_only=True, tag="regress"):
    """One joint least-squares fit, which is subtracted."""

    regressors: Annotated[tuple[str, ...], doc("Regressor expressions.")] = ()
    fit: Annotated[
        Literal["all", "kept"], doc("The frames that the fit uses. With `spikes` among the regressors, all.")
    ] = "kept"
    intercept: Annotated[
        Literal["remove", "keep", "none"], doc("Fit a constant and subtract it, fit it but leave it in, or fit none.")
    ] = "remove"
    unfitted: Annotated[
        Literal["subtract", "input", "nan", "linear", "spline"],
        doc(
            "Frames left out of the fit have it subtracted too, keep their input, become n/a, "
            "or are interpolated (and at the ends extrapolated) from the residuals."
        ),
    ] = "subtract"
    first_difference: Annotated[
        Literal["zero", "next"], doc("The undefined first value of a difference is 0, or a copy of the second.")
    ] = "zero"
    to: Targets = ("data",)


class Despike(BaseStep, frozen=True, kw_only=True, tag="despike"):
    """Pull outlying values toward a running median. Not linear."""

    window_frames: Annotated[int, doc("The length of the running median.", ge=3, le=1001)] = 9
    threshold: Annotated[float, doc("Values further than this many robust SDs are squashed.", gt=0)] = 2.5
    ceiling: Annotated[float, doc("No value stays further than this many.", gt=0)] = 4.0
    to: Targets = ("data",)

    def __post_init__(self) -> None:
        if self.ceiling <= self.threshold or self.window_frames % 2 == 0:
            raise ValueError("ceiling must be above threshold, and window_frames must be odd")


class Ica(BaseStep, frozen=True, kw_only=True, tag="ica"):
    """Remove the noise components of an ICA."""

    components: Annotated[
        Literal["auto", "listed", "decompose"],
        doc("Use listed components, or decompose and classify the volume; `auto` decomposes where none are listed."),
    ] = "auto"
    mixing: Annotated[str, doc("A path pattern for the mixing matrix. Empty takes the run's own.")] = ""
    labels: Annotated[str, doc("A path pattern for the list of noise components. Empty takes the run's own.")] = ""
    aggressive: Annotated[bool, doc("Regress the noise components alone, rather than fit all and remove those.")] = (
        False
    )
    dimensions: Annotated[int, doc("How many components to decompose into. 0 estimates it.", ge=0, le=1000)] = 0
    to: Targets = ("data", "tissue")


class Plugin(BaseStep, frozen=True, kw_only=True, tag="plugin"):
    """Call a Python function that is installed as an entry point or given by `--plugin`. Not linear."""

    function: Annotated[str, doc("The function's name.")]
    options: Annotated[dict[str, Any], doc("Keyword arguments for it.")] = {}  # noqa: RUF012 - msgspec copies it
    to: Targets = ("data",)


Step = Scale | Detrend | Interpolate | Butterworth | Gaussian | RunningLine | Fourier | Regress | Despike | Ica | Plugin
