"""QuNex's settings as a recipe that extends ``qunex``, and as flags for the runs, the model and the export."""

import os
import re
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.inputs.layouts.qunex import USUAL_TAILS
from bidsapp.recipes.foreign.qunex_settings import Settings
from bidsapp.recipes.foreign.translation import Source, Translation

_MOTION = {"m": "motion", "m1d": "d(motion)", "mSq": "sq(motion)", "m1dSq": "sq(d(motion))"}
_TISSUES = {"V": "csf", "WM": "wm", "WB": "global"}
_CODES = (*_MOTION, *_TISSUES, "1d", "n1d", "e")
_GROUPS = {"nuisance": "tissue", "movement": "motion", "events": "events", "task": "confounds"}
_FILTERS: dict[str, dict[str, str]] = {
    "h": {"do": "running_line", "name": "hipass", "reach": "up", "level": "first"},
    "l": {"do": "gaussian", "name": "lopass", "window": "wide", "edges": "nearest"},
}
_UNFITTED = {"keep": "subtract", "ignore": "input", "mark": "nan", "linear": "linear", "spline": "spline"}
_LIMITS = {"fd": "mov_fd", "dvars": "mov_dvars", "dvars_ratio": "mov_dvarsme"}
#: The limits of each criterion. One that starts with i needs both.
_CRITERIA = {
    **{"none": (), "mov": ("fd",), "fd": ("fd",), "dvars": ("dvars",), "dvarsme": ("dvars_ratio",)},
    **{f"{how}dvars": ("fd", "dvars") for how in "iu"},
    **{f"{how}dvarsme": ("fd", "dvars_ratio") for how in "iu"},
}
_SMOOTHING_MASKS = {"false": "none", "nonzero": "nonzero", "brainsignal": "bright", "brainmask": "brain"}
_TARGETS = {"cifti": "cifti", "dtseries": "cifti", "dtseries.nii": "cifti"}
_TARGETS |= dict.fromkeys(("nifti", "nii.gz", "nii"), "nifti")
_UNREAD_TARGETS = {
    "ptseries": "Use dtseries, and the same parcels as --atlas: that gives the same series.",
    "4dfp": "Convert the images to NIfTI, and use nifti.",
}
_YES, _NO = ("true", "yes", "1"), ("false", "no", "0")
_RIVALS = {
    "--check-tr": ["--tr"],
    "--bolds": ["--conc"],
    "--event-file": ["--events"],
    "--event-string": ["--glm"],
    "--glm-mode": ["--glm"],
}


def translate(source: Source) -> Translation:
    settings = Settings(source)
    settings.check_sessions()
    actions, mode = _actions(settings)
    codes = _codes(settings) if "r" in actions else []
    regions = {"region_" + re.sub(r"\W", "_", code.lower()): code for code in codes if code not in _CODES}
    ignores = _ignores(settings)
    steps = [
        _regression(codes, regions, ignores["regress"]) if action == "r" else _filter(settings, action, ignores)
        for action in actions
        if action in "hrl"
    ]
    masks: dict[str, Any] = {name: {"column": code} for name, code in regions.items()}
    if settings.choice("shrinknsroi", (*_YES, *_NO)) in _NO:
        masks |= {name: {"erode": 0} for name in ("white", "wm", "global")}
    table = {
        "extends": "qunex",
        "description": f"QuNex's actions {','.join(actions)}" + f" with {','.join(codes)}" * bool(codes),
        "motion": {"radius_mm": settings.number("mov_radius", 1000)},
        "censor": _censoring(settings) | ({} if "m" in actions else {"keep": "stored"}),
        "mask": masks,
        "smoothing": _smoothing(settings, "s" in actions),
        "output": {"export_suffix": _suffix(settings, actions, codes)},
        "step": steps,
    }
    notes: list[str] = []
    flags = _run_flags(settings) | _model_flags(settings, codes, mode, notes) | _export_flags(settings, actions)
    needs = [f"'{code}' in {settings.spelt('bold_nuisance')}" for code in regions.values()]
    if regions or set(codes) & set(_TISSUES):
        needs += [settings.spelt(key) for key in ("nroi", "wbmask", "sessionroi") if settings.unless_none(key)]
    if needs:
        flags["--needs-nuisance"] = [" and ".join(needs)]
    return Translation(table, flags=flags, rivals=_RIVALS, notes=notes, warnings=list(dict.fromkeys(settings.warnings)))


def _actions(settings: Settings) -> tuple[list[str], str]:
    """The letters in order, and the kind of regression."""
    found = re.findall(r"r\d*|[^\s,]", settings["bold_actions"])
    remedy = "The actions are m, s, h, r (or r0, r1, r2), c and l."
    if unknown := [action for action in found if action not in (*"mshrcl", "r0", "r1", "r2")]:
        raise settings.refusal("bold_actions", f"has the unknown action '{unknown[0][:20]}'", remedy)
    actions = [action[0] for action in found]
    if not actions or len(actions) > 20:
        raise settings.refusal("bold_actions", f"has {len(actions)} actions", remedy)
    if twice := [action for action in "sr" if actions.count(action) > 1]:
        raise settings.refusal("bold_actions", f"has the action '{twice[0]}' twice", "Give it once.")
    return actions, next((action for action in found if len(action) > 1), "r0")


def _codes(settings: Settings) -> list[str]:
    """As in QuNex, none at all means the default ones."""
    codes = settings.words("bold_nuisance") or ["m", "V", "WM", "WB", "1d"]
    own_table = "Give your own table with --custom-confounds, or under a model with --glm-regressors."
    if "t" in codes:
        raise settings.refusal("bold_nuisance", "has the code 't', whose matrix no settings can hold", own_table)
    if settings.unless_none("task"):
        raise settings.refusal("task", "holds a matrix of regressors, which is not read", own_table)
    for code in codes:
        # QuNex would pass over v or wb without a word.
        if near := [known for known in _CODES if known != code and known.lower() == code.lower()]:
            raise settings.refusal("bold_nuisance", f"has the unknown code '{code}'", f"Did you mean '{near[0]}'?")
        if not re.fullmatch(r"[\w.+-]{1,60}", code, re.ASCII) or len(codes) > 200:
            raise settings.refusal("bold_nuisance", f"has the unknown code '{code[:80]}'", "Write it like m,V,WM,1d.")
    if "n1d" in codes and set(codes) <= set(_CODES) - set(_TISSUES):
        raise settings.refusal("bold_nuisance", "has 'n1d' and no signal to take it of", "Add V, WM or WB.")
    return codes


def _regression(codes: list[str], regions: dict[str, str], ignore: str) -> dict[str, Any]:
    derived = {"m1d"} if "1d" in codes and set(codes) & set(_MOTION) else set()
    signals = [*(name for code, name in _TISSUES.items() if code in codes), *regions]
    regressors = [
        "trend",
        *(term for code, term in _MOTION.items() if code in (*codes, *derived)),
        *(name + "+d" * bool({"1d", "n1d"} & set(codes)) for name in signals),
        *["events"] * ("e" in codes),
    ]
    fit = "all" if ignore == "keep" else "kept"
    return {"do": "regress", "regressors": regressors, "fit": fit, "unfitted": _UNFITTED[ignore]}


def _filter(settings: Settings, action: str, ignores: dict[str, str]) -> dict[str, Any]:
    name = _FILTERS[action]["name"]
    key = f"{name}_do"
    words = [settings.choice(key, [*_GROUPS, "none"], word) for word in settings.words(key)]
    if key in settings:
        settings.warnings.append(f"{settings.spelt(key)} is obeyed. QuNex 1.1.1's batch commands never pass it on.")
    to = ["data", *(group for word, group in _GROUPS.items() if word in words)]
    return {**_FILTERS[action], "cutoff_hz": settings.number(f"{name}_filter", 25), "censored": ignores[name], "to": to}


def _ignores(settings: Settings) -> dict[str, str]:
    words = [word for word in re.split(r"[=:,;|\s]+", settings.unless_none("pignore")) if word]
    ignores = dict.fromkeys(("hipass", "regress", "lopass"), "keep")
    for at in range(0, len(words), 2):
        step = settings.choice("pignore", ignores, words[at])
        if at + 1 == len(words):
            raise settings.refusal("pignore", f"has no value for '{step}'", f"Write it like {step}=linear.")
        choices = _UNFITTED if step == "regress" else ("keep", "linear", "spline")
        ignores[step] = settings.choice("pignore", choices, words[at + 1])
    return ignores


def _censoring(settings: Settings) -> dict[str, Any]:
    """A limit of 0, which here is off, would flag every frame in QuNex."""
    criterion = settings.choice("mov_bad", _CRITERIA)
    used = _CRITERIA[criterion]
    for key, digits in (("mov_radius", 0), *((_LIMITS[name], 2) for name in used)):
        if round(value := settings.number(key, 1e6), digits) != value:
            settings.warnings.append(f"{settings.spelt(key)} is {value:g}. QuNex's batch commands would round it.")
    return {
        **{name: settings.number(key, 1e6) if name in used else 0 for name, key in _LIMITS.items()},
        **{side: settings.count(f"mov_{side}") if used else 0 for side in ("before", "after")},
        "dvars_kind": "intensity" if "dvars" in criterion else "raw",
        "combine": "all" if criterion.startswith("i") else "any",
        "omit": settings.count("omit"),
    }


def _smoothing(settings: Settings, is_on: bool) -> dict[str, Any]:
    def mask(key: str, words: dict[str, str]) -> str:
        is_file = "/" in settings[key] or ".nii" in settings[key]
        return _path(settings[key]) if is_file else words[settings.choice(key, words)]

    keys = {"surface_fwhm_mm": "surface_smooth", "volume_fwhm_mm": "volume_smooth", "nifti_fwhm_voxels": "voxel_smooth"}
    if not is_on:
        return dict.fromkeys(keys, 0)
    table: dict[str, Any] = {name: settings.number(key, 50, may_be_zero=True) for name, key in keys.items()}
    if not table["nifti_fwhm_voxels"] and _format(settings) == "nifti":
        table["volume_fwhm_mm"] = 0  # it is for the subcortex of CIFTI, and would here stand in for voxel_smooth
    table["within"], limit = (
        mask("smooth_mask", _SMOOTHING_MASKS),
        mask("dilate_mask", _SMOOTHING_MASKS | {"same": "same"}),
    )
    if table["within"] == "none" and limit != "none":
        settings.warnings.append(f"{settings.spelt('dilate_mask')} is not used without a smooth_mask, as in QuNex.")
        return table
    return table | {"limit_to": limit}


def _path(text: str) -> str:
    """Batch files name QuNex's own files by variables. A ~ that is no user's is part of the name."""
    return re.sub("^~", "./~", os.path.expanduser(os.path.expandvars(text)))  # noqa: PTH111


def _in_name(settings: Settings, key: str) -> str:
    if not re.fullmatch(r"[\w.+-]{0,60}", text := settings.unless_none(key), re.ASCII):
        cause = f"cannot be '{text[:80]}', as it is part of a file's name"
        raise settings.refusal(key, cause, "Use letters, digits, _, -, + and dots.")
    return text


def _suffix(settings: Settings, actions: list[str], codes: list[str]) -> str:
    endings = {"s": "_s", "h": "_hpss", "r": f"_res-{''.join(codes)}{_in_name(settings, 'glm_name')}", "l": "_lpss"}
    return _in_name(settings, "bold_prefix") + "".join(endings.get(action, "") for action in actions)


def _format(settings: Settings) -> str:
    word = settings["image_target"].removeprefix(".")
    if remedy := _UNREAD_TARGETS.get(word.lower().partition(".")[0]):
        raise settings.refusal("image_target", f"is {word}, and such images are not read", remedy)
    return _TARGETS[settings.choice("image_target", _TARGETS, word)]


def _run_flags(settings: Settings) -> dict[str, list[str]]:
    format = _format(settings)
    flags = {"--file-format": [format]}
    if settings["tr"] or "tr" in settings:
        flags |= {"--tr": [f"{settings.number('tr', 20):g}"], "--check-tr": []}
    else:
        settings.warnings.append("No tr is set, so the data's is used. QuNex would have taken 2.5 s.")
    for kind, usual in USUAL_TAILS.items():
        keys = [*["bold_tail"] * (kind == format), *(f"{prefix}{kind}_tail" for prefix in ("", "qx_", "hcp_"))]
        flags[f"--{kind}-tail"] = [next(filter(None, (_in_name(settings, key) for key in keys)), usual)]
    for key, usual in (("boldname", "bold"), ("bold_variant", ""), ("img_suffix", "")):
        if (text := _in_name(settings, key)) not in ("", usual):
            flags[f"--{key.replace('_', '-')}"] = [text]
    if settings["bolds"] not in ("", "all"):
        flags["--bolds"] = [settings["bolds"]]
    if settings.choice("conc_use", ("relative", "absolute")) == "absolute":
        remedy = "Only the numbers of its bolds count. Use relative, and name its images with cifti_tail or nifti_tail."
        raise settings.refusal("conc_use", "is absolute, and the paths in a .conc are not followed", remedy)
    if settings.with_sessions:
        flags["--batchfile"] = [str(settings.with_sessions)]
    return flags


def _model_flags(settings: Settings, codes: list[str], mode: str, notes: list[str]) -> dict[str, list[str]]:
    text, names = settings.unless_none("event_string"), settings.unless_none("event_file")
    if "e" not in codes:
        if mode == "r2":
            cause = "has r2, which shares regressors between the runs of a model, and there is no code 'e'"
            raise settings.refusal("bold_actions", cause, "Use r, which fits each run's own.")
        unused = [settings.spelt(key) for key in ("event_string", "event_file") if settings.unless_none(key)]
        notes += [f"{key} is not used, as no regression has the code 'e'." for key in unused]
        if "glm_results" in settings or ("bold_actions" in settings and "c" in settings["bold_actions"]):
            notes.append("Coefficients are written only for a model of events, which needs the code 'e'.")
        return {}
    if not text:
        raise settings.refusal("bold_nuisance", "has the code 'e', and there is no event_string", "Add one.")
    flags = {"--event-string": [text]} | ({} if mode == "r0" else {"--glm-mode": [mode]})
    if "/" in names:
        return flags | {"--events": [_path(names)]}
    fidls = [name.strip().removesuffix(".fidl") for name in names.split("|")]
    if names and not all(fidls):
        raise UsageError(f"{settings.spelt('event_file')} lacks a name in '{names[:80]}'", "Give one for each .conc.")
    return flags | ({"--event-file": ["|".join(fidls)]} if names else {})


def _export_flags(settings: Settings, actions: list[str]) -> dict[str, list[str]]:
    """Only what differs from the export's own defaults, which are QuNex's."""
    kinds = ("c", "r", "z", "p", "se")
    asked = {settings.choice("glm_results", (*kinds, "all", "none"), word) for word in settings.words("glm_results")}
    asked |= {"c"} & set(actions) | (
        {"r"} if settings.choice("glm_residuals", ("save", "none", "forget")) == "save" else set()
    )
    results = [kind for kind in kinds if asked & {kind, "all"}] or ["none"]
    matrix = settings.choice("glm_matrix", ("none", "text", "image", "both"))
    limits = [f"{settings.number(key, 1e6, may_be_zero=True):g}" for key in _LIMITS.values()]
    flags = {
        "--glm-results": (results, ["c", "r"]),
        "--glm-matrix": ([matrix], ["none"]),
        "--scrub-limits": (limits, ["0.5", "3", "1.5"]),
    }
    return {flag: values for flag, (values, usual) in flags.items() if values != usual}
