"""First-level FEAT templates. Every setting is carried out, known to leave the fit alone, or refused."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.tasks.models.schema import Condition, Model, Weights

_LINE = re.compile(r"set\s+(?:fmri\(([^\s()]+)\)|(\w+)(?:\([^\s()]*\))?)\s+(.*)", re.IGNORECASE)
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
    r"|regstandard_res|default_bfcustom\d*"
)
_ALREADY_DONE = ("mc", "bet_yn", "regunwarp_yn", "reg_yn", "reginitial_highres_yn", "reghighres_yn", "regstandard_yn")
_MEANINGS = {
    r"ortho\d+\.\d+": "orthogonalising one EV to another",
    r"conmask\d+_\d+": "contrast masking",
    "ndelete": "deleting volumes (use --dummy-scans, which keeps onsets as they are)",
    "st": "slice-timing correction",
    "norm_yn": "intensity normalisation",
    "perfsub_yn": "perfusion subtraction",
    "templp_yn": "low-pass filtering (a recipe can do that)",
    "melodic_yn": "MELODIC",
    "evs_vox": "voxelwise EVs",
    "scriptevsbeta": "EVs made by a script",
    "alternative_mask": "another mask",
}
_HRFS = {0: "boxcar", 2: "singlegamma", 3: "doublegamma"}
_MOST = 1000


class _Settings:
    """The values of a template, and which of them have been dealt with."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self.lines: dict[str, int] = {}
        self.used: set[str] = set()
        for number, line in enumerate(map(str.strip, text.split("\n")), 1):
            if not line or line.startswith("#"):
                continue
            found = _LINE.fullmatch(line)
            if not found:
                raise UsageError(
                    f"line {number} is not a FEAT setting: '{line[:60]}'", "Save it from FEAT again.", path
                )
            key, value = (found[1] or found[2]).lower(), re.sub(r"\s*;\s*#.*", "", found[3])
            self.values[key] = value[1:-1].strip() if value[:1] + value[-1:] in ('""', "{}") else value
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
    count = settings.whole("evs_orig", _MOST)
    if not count:
        raise settings.refuse("evs_orig", "a model without EVs")
    conditions = [_condition(settings, ev, highpass) for ev in range(1, count + 1)]
    for key in settings.values:
        if (found := re.fullmatch(r"evtitle(\d{1,9})", key)) and int(found[1]) > count:
            raise settings.refuse(key, "an EV beyond fmri(evs_orig)")
    columns = [column for condition in conditions for column in condition.columns]
    if len(set(columns)) < len(columns):
        twice = next(column for column in columns if columns.count(column) > 1)
        raise UsageError(f"two EVs are called '{twice}'", "Give each its own title.", path)
    model = Model(
        description=f"The FEAT template {path.name}",
        recipe="abcdtask",
        conditions=tuple(conditions),
        contrasts=_contrasts(settings, conditions),
        noise="film" if settings.whole("prewhiten_yn", 1, 1) else "ols",
        mode="fixed",
        trend=False,
        highpass_s=_recipe_value(settings, "paradigm_hp", 1e6) if highpass else 0.0,
        fwhm_mm=_recipe_value(settings, "smooth", 100),
        notes=_notes(settings),
    )
    for key, value in settings.values.items():
        if key not in settings.used and not _INERT.fullmatch(key) and value and _number(value) != 0:
            meaning = next((text for pattern, text in _MEANINGS.items() if re.fullmatch(pattern, key)), "this setting")
            raise settings.refuse(key, meaning, "Set it to 0, or remove the line.")
    return model


def _recipe_value(settings: _Settings, key: str, most: float) -> float | None:
    """None where the template holds a placeholder, which leaves the choice to the recipe."""
    value = _number(settings.text(key))
    if value is None and re.fullmatch(r"[-+.,\d\s]+", settings.text(key)):
        raise settings.refuse(key, "a value that is not a number")
    if value is not None and not 0 <= value <= most:
        raise settings.refuse(key, f"a value outside 0 to {most:g}")
    return value


def _notes(settings: _Settings) -> tuple[str, ...]:
    def turned_on(*keys: str) -> str:
        return ", ".join(key for key in keys if settings.text(key) and _number(settings.text(key)) != 0)

    notes = {
        turned_on(*_ALREADY_DONE): "the input is already preprocessed, so this is not done again",
        turned_on("motionevs", "confoundevs"): "the confounds fitted are the recipe's",
        turned_on("tr"): "the TR used is the data's",
        turned_on("poststats_yn", "thresh"): "maps are written without a threshold",
    }
    return tuple(f"The template sets {keys}: {meaning}." for keys, meaning in notes.items() if keys)


def _condition(settings: _Settings, ev: int, highpass: bool) -> Condition:
    shape = settings.number(f"shape{ev}")
    if shape not in (3, 10):
        raise settings.refuse(f"shape{ev}", "that waveform", "Use 3 (three-column files) or 10 (empty).")
    convolve = settings.number(f"convolve{ev}", 3 if shape == 10 else None)
    if convolve not in _HRFS:
        raise settings.refuse(f"convolve{ev}", "that convolution", "Use 0 (none), 2 (gamma) or 3 (double gamma).")
    if settings.number(f"convolve_phase{ev}", 0):
        raise settings.refuse(f"convolve_phase{ev}", "a phase shift")
    if highpass and shape == 3 and not settings.whole(f"tempfilt_yn{ev}", 1, 1):
        raise settings.refuse(f"tempfilt_yn{ev}", "an EV that is not filtered as the data are", "Set it to 1.")
    stem = PureWindowsPath(settings.text(f"custom{ev}")).stem
    fields: dict[str, Any] = {"hrf": _HRFS[int(convolve)], "aliases": (stem,) if stem else (), "empty": shape == 10}
    if convolve == 2:
        fields["gamma_s"] = (settings.number(f"gammadelay{ev}", 6), settings.number(f"gammasigma{ev}", 3))
    try:
        name = settings.text(f"evtitle{ev}") or stem or f"ev{ev}"
        return Condition(name=name, derivative=bool(settings.whole(f"deriv_yn{ev}", 1, 0)), **fields)
    except ValueError as error:
        raise UsageError(f"EV {ev} cannot be used: {error}", "Correct its gamma.", settings.path) from None


def _contrasts(settings: _Settings, conditions: list[Condition]) -> dict[str, Weights | tuple[Weights, ...]]:
    mode = settings.text("con_mode").lower() or ("orig" if "ncon_orig" in settings.values else "real")
    if mode not in ("orig", "real"):
        raise settings.refuse("con_mode", "that contrast mode")
    columns = [name for item in conditions for name in ((item.name,) if mode == "orig" else item.columns)]
    count = settings.whole(f"ncon_{mode}", _MOST, 0)
    for key, value in settings.values.items():
        found = re.fullmatch(rf"con_{mode}(\d{{1,9}})\.(\d{{1,9}})", key)
        if found and _number(value) != 0 and (int(found[1]) > count or int(found[2]) > len(columns)):
            raise settings.refuse(key, f"a weight beyond fmri(ncon_{mode}) or the last EV")
    contrasts: dict[str, Weights | tuple[Weights, ...]] = {}
    rows: list[Weights] = []
    for index in range(1, count + 1):
        name = settings.text(f"conname_{mode}.{index}") or settings.text(f"conname_real.{index}") or f"cope{index}"
        rows.append({column: settings.number(f"con_{mode}{index}.{at}", 0) for at, column in enumerate(columns, 1)})
        contrasts[f"{name}_{index}" if name in contrasts else name] = rows[-1]
    for test in range(1, settings.whole(f"nftests_{mode}", _MOST, 0) + 1):
        chosen = (row for index, row in enumerate(rows, 1) if settings.whole(f"ftest_{mode}{test}.{index}", 1, 0))
        contrasts[f"ftest{test}"] = tuple(chosen)
    return contrasts
