"""First-level FEAT templates. Every setting is carried out, known to leave the fit alone, warned of, or refused."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.inputs.text.fsf import fsf_settings
from bidsapp.limits import LIMITS, check_limit
from bidsapp.tasks.models.schema import LONGEST_LIST, Condition, Model, Weights

#: The GUI's state, file names, sizes that the data give, and settings that act only under another that is refused.
_INERT = re.compile(
    r"version|inmelodic|analysis|relative_yn|help_yn|featwatcher_yn|sscleanup_yn|outputdir|overwrite_yn|npts|tagfirst"
    r"|multiple|inputtype|filtering_yn|stats_yn|brain_thresh|critical_z|noise|noisear|totalvoxels|ncopeinputs|sh_yn"
    r"|dwell|te|signallossthresh|unwarp_dir|st_file|mixed_yn|randomisepermutations|robust_yn|motionevsbeta"
    r"|con_mode_old|evs_real|n(con|ftests)_(orig|real)|conpic_(orig|real)\.\d+|(con|ftest)_(orig|real)\d+\.\d+"
    r"|conname_(orig|real)\.\d+|(gammasigma|gammadelay|gausssigma|gaussdelay|basisfnum|basisfwidth|basisorth)\d+"
    r"|(bfcustom|custom|skip|off|on|phase|stop|period|nharmonics|evtitle|convolve|convolve_phase|deriv_yn)\d+"
    r"|(tempfilt_yn|shape)\d+|conmask_zerothresh_yn|alternative_mask_yn|alternateex_yn|alternatereference_yn"
    r"|paradigm_hp|feat_files|confoundev_files|(initial_)?highres_files|unwarp_files(_mag)?|alt_ex_func"
    r"|prob_thresh|z_thresh|zdisplay|zmin|zmax|rendertype|bgimage|tsplot_yn|newdir_yn|constcol|threshmask"
    r"|reg(initial_highres|highres|standard)(_search|_dof|_nonlinear_yn|_nonlinear_warpres)?|init_\w+|fnirt_config"
    r"|regstandard_res|default_bfcustom\d*|ortho\d+\.0"
)
_ALREADY_DONE = ("mc", "bet_yn", "regunwarp_yn", "reg_yn", "reginitial_highres_yn", "reghighres_yn", "regstandard_yn")
_MEANINGS = {
    r"ortho\d+\.\d+": "orthogonalising an EV whose own orthoN.0 is off, or to no other EV",
    "norm_yn": "intensity normalisation",
    "perfsub_yn": "perfusion subtraction",
    "templp_yn": "low-pass filtering (a recipe can do that)",
    "melodic_yn": "MELODIC",
    "evs_vox": "voxelwise EVs",
    "scriptevsbeta": "EVs made by a script",
    "alternative_mask": "another mask",
}
_HRFS = {0: "unconvolved", 1: "gaussian", 2: "singlegamma", 3: "doublegamma", 4: "gammabasis", 6: "firbasis"}
_SHAPES = {1: "a sinusoid", 4: "an interaction", 9: "a voxelwise EV"}
_FINISHED = "Or let FEAT make the design, and give its design.mat."


class _Settings:
    """The values of a template, and which of them have been dealt with."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.lines: dict[str, int] = {}
        self.used: set[str] = set()
        for number, key, value in fsf_settings(text):
            if not key:
                cause = f"line {number} is not a FEAT setting: '{value[:60]}'"
                raise UsageError(cause, "Save it from FEAT again.", path)
            self.values[key] = value
            self.lines[key] = number

    def text(self, key: str) -> str:
        self.used.add(key)
        return self.values.get(key, "")

    def number(self, key: str, default: float | None = None) -> float:
        if not self.text(key):
            if default is None:
                raise UsageError(f"fmri({key}) is missing", "Give a whole first-level FEAT template.", self.path)
            return default
        value = _number(self.text(key))
        if value is None:
            raise self.refuse(key, "a value that is not a number")
        return value

    def whole(self, key: str, most: int, default: int | None = None) -> int:
        value = self.number(key, default)
        if value != int(value) or not 0 <= value <= most:
            raise self.refuse(key, f"a value that is not a whole number from 0 to {most}")
        return int(value)

    def is_on(self, key: str) -> bool:
        return bool(self.text(key)) and _number(self.text(key)) != 0

    def is_placeholder(self, key: str) -> bool:
        """A word that a lab's script replaces, as opposed to a number, even a mistyped one."""
        return _number(self.text(key)) is None and not re.fullmatch(r"[-+.,\d\s]*", self.text(key))

    def refuse(self, key: str, meaning: str, remedy: str = "Change or remove that setting.") -> UsageError:
        cause = f"line {self.lines[key]} sets {key} to '{self.values[key][:40]}': {meaning} is not supported"
        return UsageError(cause, remedy, self.path)


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) and "_" not in text else None
    except ValueError:
        return None


def parse_fsf(text: str, path: Path) -> Model:
    settings = _Settings(text, path)
    if settings.number("level", 1) != 1:
        raise settings.refuse(
            "level", "a higher-level analysis", "Give the first-level file; runs are combined anyway."
        )
    highpass = bool(settings.whole("temphp_yn", 1, 1))
    count = settings.whole("evs_orig", LONGEST_LIST)
    if not count:
        raise settings.refuse("evs_orig", "a model without EVs")
    conditions = [_condition(settings, ev, count, highpass) for ev in range(1, count + 1)]
    for key in settings.values:
        if (found := re.fullmatch(r"evtitle(\d{1,9})", key)) and int(found[1]) > count:
            raise settings.refuse(key, "an EV beyond fmri(evs_orig)")
    columns = [column for condition in conditions for column in condition.columns]
    check_limit("regressors", len(columns), path)
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise UsageError(f"two EVs are called '{twice}'", "Give each its own title.", path)
    notes, deleted = _notes(settings), settings.whole("ndelete", LIMITS["frames"], 0)
    model = Model(
        description=f"The FEAT template {path.name}",
        recipe="abcdtask",
        conditions=tuple(conditions),
        contrasts=_contrasts(settings, conditions, notes),
        noise="film" if settings.whole("prewhiten_yn", 1, 1) else "ols",
        mode="fixed",
        trend=False,
        highpass_s=_recipe_value(settings, "paradigm_hp", 1e6) if highpass else 0.0,
        fwhm_mm=_recipe_value(settings, "smooth", 100),
        notes=tuple(notes),
        deleted_frames=deleted,
        total_frames=settings.whole("npts", LIMITS["frames"], 0)
        if deleted and not settings.is_placeholder("npts")
        else 0,
    )
    for key, value in settings.values.items():
        if key not in settings.used and not _INERT.fullmatch(key) and value and _number(value) != 0:
            meaning = next((text for pattern, text in _MEANINGS.items() if re.fullmatch(pattern, key)), "this setting")
            raise settings.refuse(key, meaning, "Set it to 0, or remove the line.")
    return model


def _recipe_value(settings: _Settings, key: str, most: float) -> float | None:
    """None where the template holds a placeholder, which leaves the choice to the recipe."""
    if settings.is_placeholder(key) or not settings.text(key):
        return None
    if not 0 <= (value := settings.number(key)) <= most:
        raise settings.refuse(key, f"a value outside 0 to {most:g}")
    return value


def _notes(settings: _Settings) -> list[str]:
    def turned_on(*keys: str) -> str:
        return ", ".join(filter(settings.is_on, keys))

    masks = turned_on(*(key for key in settings.values if re.fullmatch(r"conmask\d+_\d+", key)))
    placeholders = ", ".join(key for key in ("paradigm_hp", "smooth") if settings.is_placeholder(key))
    stats_only = settings.text("filtering_yn") == "0" or settings.text("analysis") in ("2", "6")
    notes = [
        (turned_on(*_ALREADY_DONE), "the input is already preprocessed, so this is not done again"),
        (turned_on("st"), "slice timing is not corrected here; regressors stand for mid-frame, or for StartTime"),
        (turned_on("motionevs", "confoundevs"), "the confounds fitted are the recipe's"),
        (
            "" if settings.is_on("motionevs") else "motionevs to 0",
            "FEAT would fit no motion, but the recipe's confounds are fitted (under abcdtask, motion and spikes)",
        ),
        (turned_on("tr"), "the TR used is the data's"),
        (turned_on("poststats_yn", "thresh"), "maps are written without a threshold"),
        (masks[:80], "contrast masking acts on thresholded maps, and none is written"),
        (placeholders and f"no number for {placeholders}", "the recipe's own is used"),
        (
            "filtering_yn or analysis to skip pre-stats" * stats_only,
            "its high-pass and smoothing act on the data anyway",
        ),
    ]
    return [f"The template sets {keys}: {meaning}." for keys, meaning in notes if keys]


def _condition(settings: _Settings, ev: int, count: int, highpass: bool) -> Condition:
    # Labs' scripts fill in 3 or 10, by whether a run has such events. An EV without events is empty here anyway.
    shape = 3 if settings.is_placeholder(f"shape{ev}") else settings.whole(f"shape{ev}", 10)
    if shape not in (0, 2, 3, 10):
        remedy = f"Use 0 (square), 2 or 3 (files of 1 or 3 columns) or 10 (empty). {_FINISHED}"
        raise settings.refuse(f"shape{ev}", _SHAPES.get(shape, "that waveform"), remedy)
    convolve = settings.number(f"convolve{ev}", 3 if shape == 10 else None)
    if convolve not in _HRFS:
        remedy = f"Use 0 to 4 (none, Gaussian, gamma, double gamma, gamma basis) or 6 (FIR basis). {_FINISHED}"
        raise settings.refuse(f"convolve{ev}", "that convolution", remedy)
    if settings.number(f"convolve_phase{ev}", 0):
        raise settings.refuse(f"convolve_phase{ev}", "a phase shift", f"Set it to 0. {_FINISHED}")
    file = PureWindowsPath(settings.text(f"custom{ev}"))
    name = settings.text(f"evtitle{ev}") or file.stem or f"ev{ev}"
    fields: dict[str, Any] = {"hrf": _HRFS[int(convolve)], "aliases": (file.stem,) * bool(file.stem)}
    if shape == 0:
        fields |= {"events": (f"EV {ev}'s waveform",), "aliases": (), "wave_s": _wave(settings, ev)}
    elif shape == 2:
        fields |= {"events": (f"EV {ev}'s values",), "aliases": (file.name or name, file.stem or name), "series": True}
    others = [other for other in range(1, count + 1) if other != ev] if settings.is_on(f"ortho{ev}.0") else []
    others = [other for other in others if settings.whole(f"ortho{ev}.{other}", 1, 0)]
    if convolve in (1, 2):
        kind, (mean_s, sd_s) = ("gauss", (5, 2.8)) if convolve == 1 else ("gamma", (6, 3))
        fields["gamma_s"] = (settings.number(f"{kind}delay{ev}", mean_s), settings.number(f"{kind}sigma{ev}", sd_s))
    elif convolve in (4, 6):
        fields |= {"frames": settings.whole(f"basisfnum{ev}", 100), "window_s": settings.number(f"basisfwidth{ev}")}
        others += [ev] * settings.whole(f"basisorth{ev}", 1, 0)
    try:
        return Condition(
            name=name,
            derivative=bool(settings.whole(f"deriv_yn{ev}", 1, 0)),
            empty=shape == 10,
            filtered=not highpass or shape == 10 or bool(settings.whole(f"tempfilt_yn{ev}", 1, 1)),
            orthogonal_to=tuple(other - 1 for other in others),
            **fields,
        )
    except ValueError as error:
        raise UsageError(f"EV {ev} cannot be used: {error}", f"Correct its convolve{ev}.", settings.path) from None


def _wave(settings: _Settings, ev: int) -> tuple[float, ...]:
    wave_s = []
    for key, least, default in (
        ("skip", 0, 0),
        ("off", 0, None),
        ("on", 0.05, None),
        ("phase", 0, 0),
        ("stop", -1, -1),
    ):
        wave_s.append(settings.number(f"{key}{ev}", default))
        if not least <= wave_s[-1] <= 1e6:
            raise settings.refuse(f"{key}{ev}", f"a time outside {least:g} to 1,000,000 s")
    return tuple(wave_s)


def _contrasts(
    settings: _Settings, conditions: list[Condition], notes: list[str]
) -> dict[str, Weights | tuple[Weights, ...]]:
    mode = settings.text("con_mode").lower() or ("orig" if "ncon_orig" in settings.values else "real")
    if mode not in ("orig", "real"):
        raise settings.refuse("con_mode", "that contrast mode")
    real = [name for condition in conditions for name in condition.columns]
    if any(condition.frames for condition in conditions):
        # FEAT has spelled out a contrast for each function of a basis, and an F test over them.
        mode = "real"
        settings.number("ncon_real", None if settings.is_on("ncon_orig") else 0)
    columns = [condition.name for condition in conditions] if mode == "orig" else real
    count = settings.whole(f"ncon_{mode}", LONGEST_LIST, 0)
    if count * len(columns) > LONGEST_LIST**2:
        raise settings.refuse(f"ncon_{mode}", "a table of over 1,000,000 weights")
    differing = ""
    for key, value in settings.values.items():
        if found := re.fullmatch(r"con_(orig|real)(\d{1,9})\.(\d{1,9})", key):
            index, at = int(found[2]), int(found[3])
            if found[1] == mode and _number(value) != 0 and (index > count or at > len(columns)):
                raise settings.refuse(key, f"a weight beyond fmri(ncon_{mode}) or the last EV")
            if (mode, found[1]) == ("orig", "real") and index <= count and 0 < at <= len(real):
                place = columns.index(real[at - 1]) + 1 if real[at - 1] in columns else 0
                if abs((_number(value) or 0) - settings.number(f"con_orig{index}.{place}", 0)) > 1e-4:
                    differing = differing or key
    if differing:
        notes.append(
            f"The template's {differing} differs from its con_orig weights, which are used. FEAT uses con_real."
        )
    contrasts: dict[str, Weights | tuple[Weights, ...]] = {}
    rows: list[Weights] = []
    for index in range(1, count + 1):
        name = settings.text(f"conname_{mode}.{index}") or settings.text(f"conname_real.{index}") or f"cope{index}"
        rows.append({column: settings.number(f"con_{mode}{index}.{at}", 0) for at, column in enumerate(columns, 1)})
        contrasts[f"{name}_{index}" if name in contrasts else name] = rows[-1]
    for test in range(1, settings.whole(f"nftests_{mode}", LONGEST_LIST, 0) + 1):
        chosen = (row for index, row in enumerate(rows, 1) if settings.whole(f"ftest_{mode}{test}.{index}", 1, 0))
        contrasts[f"ftest{test}"] = tuple(chosen)
    return contrasts
