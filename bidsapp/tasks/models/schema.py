"""A task model: its conditions, contrasts and noise model. Every format that is read becomes one."""

from typing import Annotated, Literal

from bidsapp.denoise.schema.fields import Table, doc
from bidsapp.version import RECIPE_VERSION

Hrf = Literal[
    "spm", "boynton", "gamma", "doublegamma", "singlegamma", "boxcar", "fir",
    "unitspm", "gaussian", "unconvolved", "firbasis", "gammabasis",
]  # fmt: skip
#: FEAT's sets of responses, which give a column each.
BASES = ("firbasis", "gammabasis")
Mode = Literal["r0", "r1", "r2", "fixed"]
Noise = Literal["reml", "ols", "film"]
#: An expression such as ``win - loss``, or a weight for each regressor.
Weights = str | dict[str, float]
Overlap = Literal["overwrite", "add"]
LONGEST_FIR = 1000
#: Of the EVs or contrasts of a FEAT design, and of any list in a stats model.
LONGEST_LIST = 1000


class Condition(Table, frozen=True, kw_only=True):
    """One regressor, or one set of them, made from events."""

    name: Annotated[str, doc("The regressor's name.", min_length=1)]
    events: Annotated[tuple[str, ...], doc("The kinds of event that it pools. By default, the one of its name.")] = ()
    hrf: Annotated[
        Hrf,
        doc(
            "The response to an event. `spm`, `boynton` and `gamma` are QuNex's, and ignore events of no duration. "
            "`unitspm` is nilearn's, `fir` assumes no shape, and the rest but `boxcar` are FEAT's."
        ),
    ] = "spm"
    derivative: Annotated[bool, doc("Add the column `NAME_derivative`, orthogonal to the condition.")] = False
    duration_s: Annotated[float | None, doc("Replaces every event's duration.")] = None
    scaling: Annotated[Literal["uni", "run"], doc("By the HRF's area, or to a peak of 1 in each run.")] = "uni"
    frames: Annotated[int, doc("The columns of `fir` or a basis: `NAME.1` and so on.", ge=0, le=LONGEST_FIR)] = 0
    window_s: Annotated[float, doc("The time that a basis spans.")] = 0
    offsets: Annotated[tuple[int, int], doc("Frames added to the start and to the end of a `boxcar`.")] = (0, 0)
    gamma_s: Annotated[tuple[float, float], doc("The mean and SD of `singlegamma` or `gaussian`.")] = (6.0, 3.0)
    weight: Annotated[str, doc("The behavioural column that weights the events, by name or number.")] = ""
    span: Annotated[Literal["within", "across"], doc("Normalise weights over these events, or over all.")] = "within"
    method: Annotated[Literal["z", "01", "-11", "none"], doc("How weights are normalised.")] = "z"
    overlap: Annotated[
        Overlap, doc("The later of overlapping events overwrites, or they add up as in SPM and nilearn.")
    ] = "overwrite"
    #: Other names of its events, tried first. A FEAT template names both a file and a title.
    aliases: tuple[str, ...] = ()
    #: Holds no event, whatever the files say.
    empty: bool = False
    #: A square wave takes the place of events: FEAT's skip, off, on, phase and stop.
    wave_s: tuple[float, ...] = ()
    #: Or a value for each frame does.
    series: bool = False
    #: Whether the recipe's filters act on it.
    filtered: bool = True
    #: The places, from 0, of the conditions that it is made orthogonal to. Its own stands for its earlier columns.
    orthogonal_to: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if (self.hrf in BASES) != bool(self.window_s):
            raise ValueError(f"a condition's window_s and the hrf {' or '.join(BASES)} go together")
        if self.hrf in BASES:
            if self.derivative or not 0 < self.frames <= self.window_s * 20 <= 2000:
                raise ValueError(
                    "a basis needs frames, a window of 0.05 s for each and at most 100 s, and no derivative"
                )
            if self.hrf == "gammabasis" and self.window_s / 2**self.frames < 0.1:
                raise ValueError("the last gamma of this basis would be under 0.1 s")
        elif (self.hrf == "fir") != bool(self.frames):
            raise ValueError('frames and hrf = "fir" go together')
        if self.hrf == "fir" and (self.derivative or self.duration_s is not None):
            raise ValueError("fir takes no derivative and no duration")
        if self.duration_s is not None and not 0 < self.duration_s < 1e6:
            raise ValueError("a duration must be a positive number of seconds")
        if self.scaling == "run" and self.hrf not in ("spm", "boynton", "gamma"):
            raise ValueError("run scaling is for spm, boynton and gamma")
        if any(self.offsets) and (self.hrf != "boxcar" or max(map(abs, self.offsets)) > 100_000):
            raise ValueError("offsets are for boxcar, and at most 100,000 frames")
        if self.gamma_s != (6, 3) and not (
            self.hrf in ("singlegamma", "gaussian") and 0.1 <= self.gamma_s[1] <= self.gamma_s[0] <= 20
        ):
            raise ValueError("gamma_s is the [mean, SD] of singlegamma or gaussian, with 0.1 <= SD <= mean <= 20")
        if not self.weight and (self.span, self.method) != ("within", "z"):
            raise ValueError("span and method need a weight")

    @property
    def columns(self) -> tuple[str, ...]:
        if self.frames:
            return tuple(f"{self.name}.{frame}" for frame in range(1, self.frames + 1))
        return (self.name, f"{self.name}_derivative") if self.derivative else (self.name,)


class Transformation(Table, frozen=True):
    """One instruction of a stats model. Its ``Model.HRF`` counts as the last, by the name HRF."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    options: dict[str, bool | float]


class RunNode(Table, frozen=True):
    """How a BIDS Stats Model makes conditions and confounds of each run's tables. Names may hold wildcards."""

    columns: tuple[str, ...]
    transformations: tuple[Transformation, ...]
    highpass_hz: float
    #: Each condition gets a contrast against baseline, beside those that are listed.
    tests_all: bool


class Model(Table, frozen=True, kw_only=True):
    """What is fitted to the runs of a task. Make one with `load_model` or `parse_event_string`."""

    format_version: Annotated[int, doc("The version of this file format.", ge=1)] = RECIPE_VERSION
    description: Annotated[str, doc("One line for the sidecars.")] = ""
    tasks: Annotated[tuple[str, ...], doc("The tasks that it is for. Empty is all but rest.")] = ()
    recipe: Annotated[str, doc("The recipe to use when the command names none.")] = ""
    hrf: Annotated[Hrf, doc("The response of conditions that name none.")] = "spm"
    frames: Annotated[int, doc("The number of columns of `fir`.", ge=0, le=LONGEST_FIR)] = 0
    derivatives: Annotated[bool, doc("Add each condition's temporal derivative.")] = False
    overlap: Annotated[Overlap, doc("What overlapping events do, in conditions that do not say.")] = "overwrite"
    conditions: Annotated[tuple[Condition, ...], doc("Empty takes every kind of event.")] = ()
    contrasts: Annotated[
        dict[str, Weights | tuple[Weights, ...]],
        doc("By name: a sum or a table of weights for t, a list of those for F. By default, each condition alone."),
    ] = {}  # noqa: RUF012 - msgspec copies it
    noise: Annotated[Noise, doc("ARMA(1,1) by REML, ordinary least squares, or FILM prewhitening.")] = "reml"
    mode: Annotated[Mode | None, doc("How runs are combined. By default r0 under ols, else fixed.")] = None
    trend: Annotated[bool, doc("Fit a linear trend to each run.")] = True
    #: QuNex's conventions: its column names, its rows gmean and sd, and under ols a z that is t itself.
    classic: bool = False
    #: The user's own regressors are all that is of interest, and no events are read.
    custom_only: bool = False
    #: The high-pass cutoff and smoothing that a FEAT template asks for. They are a recipe's to carry out.
    highpass_s: float | None = None
    fwhm_mm: float | None = None
    notes: tuple[str, ...] = ()
    #: The volumes that a FEAT template deletes, and, if it does and says so, how many there were.
    deleted_frames: int = 0
    total_frames: int = 0
    #: The columns of a finished design, one for each condition. Like events, they may differ between subjects.
    matrix: tuple[tuple[float, ...], ...] = ()
    node: RunNode | None = None

    def __post_init__(self) -> None:
        if self.noise != "ols" and self.mode not in (None, "fixed"):
            raise ValueError(f"{self.noise} fits each run by itself, so it cannot be used with mode {self.mode}")
        self.condition("any")

    @property
    def run_mode(self) -> Mode:
        return self.mode or ("r0" if self.noise == "ols" else "fixed")

    @property
    def weighted_names(self) -> tuple[str, ...]:
        """The regressors that contrasts give a weight by name, and not in an expression."""
        rows = (row for each in self.contrasts.values() for row in (each if isinstance(each, tuple) else [each]))
        return tuple(dict.fromkeys(name for row in rows if isinstance(row, dict) for name in row))

    def condition(self, name: str) -> Condition:
        """A condition with the model's own response."""
        return Condition(name=name, hrf=self.hrf, frames=self.frames, derivative=self.derivatives, overlap=self.overlap)


#: Fields that readers fill in, and that a model file cannot set.
_READERS_KEYS = ("wave_s", "series", "filtered", "orthogonal_to", "deleted_frames", "total_frames", "matrix", "node")
INTERNAL_KEYS = ("aliases", "empty", "classic", "custom_only", "highpass_s", "fwhm_mm", "notes", *_READERS_KEYS)
#: Fields that a model's table holds only where they are set, as stored tables and their digests lack them.
OPTIONAL_KEYS = ("overlap", "window_s", *_READERS_KEYS)
