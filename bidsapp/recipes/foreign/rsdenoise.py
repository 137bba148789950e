"""An rsDenoise script, or its Operations list alone, as a recipe."""

import difflib
import os
import re
from collections.abc import Iterator
from typing import Any

from bidsapp.errors import UsageError
from bidsapp.limits import check_limit
from bidsapp.recipes.foreign.python_script import Script, Unknown
from bidsapp.recipes.foreign.rsdenoise_lists import published_lists, shown
from bidsapp.recipes.foreign.rsdenoise_operations import OPERATIONS, Pipeline
from bidsapp.recipes.foreign.translation import Source, Translation

#: Settings that count with or without ``config.`` before them.
_SETTINGS = (
    *("Operations", "operationDict", "pipelineName", "headradius", "n_contiguous", "interpolation", "preWhitening"),
    *("useNative", "excludeTimePoints", "maskParcelswithGM", "smoothing", "isCifti", "isGifti", "useFIX"),
    "parcellationFile",
)
#: The masks that a file replaces, as they are called for HCP_helpers and for fmriprep_helpers.
_MASK_FILES = {
    "brainmask": ("tissues", "tissues"),
    "maskGM": ("gm", "gm"),
    "maskWM": ("wm", "white"),
    "maskCSF": ("csf", "ventricles"),
}
#: Words so common that they count only after ``config.``.
_CONFIG_ONLY = (*_MASK_FILES, "maskParcelswithAll", "aseg", "aparc", "preprocessing", "fcType", "space", "surface")
_PASSED_OVER = {
    *("DATADIR", "outDir", "FCDir", "sourceDir", "queue", "sgeopts", "overwrite", "plotSteps", "useMemMap"),
    *("parcellationName", "nParcels", "scriptlist", "joblist", "tStamp", "release", "behavFile", "outScore"),
}
_INSTEAD = {
    "subject": "choose subjects with --participant-label",
    "session": "choose sessions with --session-label",
    "fmriRun": "choose runs with --task-id and --run-index",
    "save_voxelwise": "--dense writes the cleaned image",
}
_CONNECTOMES = {"correlation": [], "partial correlation": ["partial"], "covariance": ["covariance"]}
_FIELDS = {"#subjectID#": "{subject_folder}", "#fMRIsession#": "ses-{ses}", "#fMRIrun#": "{run_id}"}
_GREY = [3, 42, "1000-2035", 8, "10-13", 17, 18, 26, 28, 47, "49-54", 58, 60]
#: No mask is called wm or csf, so that those regressors are the table's columns.
_FMRIPREP: dict[str, Any] = {
    "motion": {"rotation_unit": "degrees"},
    "censor": {"dummy_frames": 0},
    "tissue": {
        "follows_data": True,
        "standardize": True,
        "expand": "last",
        "compcor_detrend": 0,
        "data_mask": "tissues",
    },
    "mask": {
        "gm": {"labels": {"aparc+aseg": _GREY}, "stand_in": "gm", "column": "global_signal"},
        "white": {"labels": {"aseg": [2, 41, 7, 16, 46, "250-255"]}, "stand_in": "wm"},
        "ventricles": {"labels": {"aseg": [4, 5, 14, 15, 24, 31, 43, 44, 63]}, "stand_in": "csf"},
        "wmcsf": {"plus": ["white", "ventricles"]},
        "tissues": {"plus": ["wmcsf", "gm"]},
    },
    "output": {"censored_frames": "computed"},
}


class _Config:
    """A script's settings. Errors spell each as the script does."""

    def __init__(self, source: Source) -> None:
        self.folder, self.is_script = source.folder, source.path is not None
        self.script = Script(source, {"config.operationDict": published_lists(), "Hooks": {}})
        self.from_table = "fmriprep_helpers" in self.script.imports
        self.warnings: list[str] = []

    def spelled(self, name: str) -> str:
        is_bare = name in _SETTINGS and name in self.script.assigned and f"config.{name}" not in self.script.assigned
        return name if is_bare else f"config.{name}"

    def get(self, name: str) -> Any:
        """None where it is not set."""
        value = self.script[spelled := self.spelled(name)]
        if isinstance(value, Unknown):
            if value.key:
                raise _no_pipeline(value.key)
            remedy = "Assign it once, at the top level, with its value written out and its texts in quotes."
            raise UsageError(f"{spelled} is computed at line {value.line}, and a script is never run", remedy)
        if spelled in self.script.reassigned:
            self.warnings.append(f"{spelled} is set more than once, and the last value is taken.")
        return value

    def refusal(self, name: str, remedy: str) -> UsageError:
        return UsageError(f"{self.spelled(name)} = {shown(self.get(name))} cannot be carried out", remedy)

    def switch(self, name: str) -> bool | None:
        if (value := self.get(name)) not in (None, True, False):
            raise self.refusal(name, "Give True or False, without quotes.")
        return None if value is None else bool(value)

    def number(self, name: str, least: float, most: float, *, whole: bool = False) -> Any:
        value = self.get(name)
        if value is not None and (
            type(value) not in (int, float) or not least <= value <= most or (whole and value % 1)
        ):
            raise self.refusal(name, f"Give a {'whole ' * whole}number from {least:g} to {most:g}.")
        return int(value) if whole and value else value

    def text(self, name: str) -> str:
        value = self.get(name) or ""
        if not (isinstance(value, str) and value.isprintable()):
            raise self.refusal(name, "Give one text in quotes.")
        return value

    def pattern(self, name: str) -> str:
        text = re.sub(r"#\w+#", lambda field: _FIELDS.get(field[0], field[0]), self.text(name))
        if re.search(r"#\w+#", text):
            raise self.refusal(name, f"Its fields may be {', '.join(_FIELDS)}.")
        return text and str(self.folder / os.path.expanduser(text))  # noqa: PTH111 (Path's raises for an unknown user)


def translate(source: Source) -> Translation:
    try:
        return _translate(_Config(source))
    except UsageError as error:
        raise UsageError(error.cause, error.remedy, source.origin) from None


def _translate(config: _Config) -> Translation:
    pipeline = Pipeline(_operations(config), from_table=config.from_table)
    unused = list(_unused(config))
    _refuse_what_is_not_offered(config)
    dialect = "fmriprep_helpers" if config.from_table else "HCP_helpers"
    table = _table(config, pipeline) | {"description": f"An Operations list of rsDenoise ({dialect})"}
    meaning = "are the confounds table's" if config.from_table else "are measured as for HCP data"
    notes = [f"The dialect is {dialect}, so motion, tissue signals, FD and DVARS {meaning}.", *pipeline.notes, *unused]

    flags: dict[str, list[str]] = {}
    undecided: dict[str, str] = {}
    for flag, read in _FLAGS.items():
        try:
            flags |= {flag: [value]} if (value := read(config)) else {}
        except UsageError as error:
            undecided[flag] = error.cause
    if config.is_script and not {"--file-format", "--space"} & {*flags, *undecided}:
        notes.append("isCifti is not set. rsDenoise cleans the volume then; for that, give --file-format nifti.")
    warnings = list(dict.fromkeys((*pipeline.warnings, *config.warnings)))
    rivals = {"--space": ["--file-format"]}
    return Translation(table, flags=flags, rivals=rivals, undecided=undecided, notes=notes, warnings=warnings)


def _no_pipeline(name: str) -> UsageError:
    remedy = "A, B, C and MyConnectome are known by name. Copy any other's list into the script as config.Operations."
    return UsageError(f"operationDict has no pipeline {shown(name)}", remedy)


def _operations(config: _Config) -> list[Any]:
    listed = config.get("Operations")
    if listed is None and isinstance(listed := config.script.bare_list, Unknown):
        remedy = "Write out each value, with texts in single quotes, and put a pasted list in double quotes."
        raise UsageError(f"the list has a computed value in line {listed.line}", remedy)
    if listed is None:
        if not (name := config.text("pipelineName")):
            raise UsageError("this has no Operations list", "Set config.Operations, or config.pipelineName = 'A'.")
        lists = config.get("operationDict")
        if not isinstance(lists, dict) or name not in lists:
            raise _no_pipeline(name)
        if isinstance(listed := lists[name], Unknown):
            raise UsageError(f"operationDict's {shown(name)} is computed at line {listed.line}", "Write out its list.")
    if not isinstance(listed, list) or not listed:
        remedy = "List operations as [name, order, [flavour, ...]]. For no denoising, give --recipe none."
        raise UsageError(f"Operations is {shown(listed)}", remedy)
    check_limit("operations", len(listed))
    return listed


def _unused(config: _Config) -> Iterator[str]:
    """Notes on what changes no number. A name that may be a slip for a setting is refused."""
    known = {name.lower(): name for name in (*_SETTINGS, *_CONFIG_ONLY)}
    names = [name.removeprefix("config.") for name in config.script.assigned if name.startswith("config.")]
    if idle := [name for name in names if name in _PASSED_OVER]:
        yield f"These change no number, and are passed over: {', '.join(idle)}."
    for name in names:
        if name in _INSTEAD:
            yield f"config.{name} is not used; {_INSTEAD[name]}."
        elif name not in (*known.values(), *_PASSED_OVER):
            if near := difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.85):
                raise UsageError(f"config.{name} is no setting of rsDenoise", f"Did you mean {known[near[0]]}?")
            if "mask" in name.lower():
                raise UsageError(f"config.{name} is no mask that is read", f"Those are {', '.join(_MASK_FILES)}.")
            config.warnings.append(f"config.{name} is not used: boldwash has no such setting, and finds files itself.")


def _refuse_what_is_not_offered(config: _Config) -> None:
    hooks = config.script["Hooks"]
    if own := [name for name in OPERATIONS if isinstance(hooks, dict) and name in hooks]:
        raise UsageError(f"Hooks['{own[0]}'] is the script's own function, which is never run", "Make it a plug-in.")
    if config.text("interpolation") not in ("", "linear"):
        raise config.refusal("interpolation", "Censored frames are filled linearly; in a recipe file, also by spline.")
    if config.switch("preWhitening"):
        raise config.refusal("preWhitening", "Nuisance signals are fitted by plain least squares. Set it to False.")
    if config.switch("useNative"):
        raise config.refusal("useNative", "Set it to False, and choose the image with --space.")
    if config.switch("maskParcelswithAll") is False and not (config.switch("isCifti") or config.switch("isGifti")):
        raise config.refusal("maskParcelswithAll", "Voxels that were not cleaned never count in a parcel. Remove it.")
    for name in ("aseg", "aparc"):
        if config.text(name):
            raise config.refusal(
                name, "The run's own segmentation is taken. For others, give maskGM, maskWM and maskCSF."
            )


def _table(config: _Config, pipeline: Pipeline) -> dict[str, Any]:
    censor, motion, warn = dict(pipeline.censor), dict(pipeline.motion), config.warnings.append
    shortest, radius = config.number("n_contiguous", 0, 10_000, whole=True), config.number("headradius", 1, 1000)
    if pipeline.censor:
        censor["shortest_segment"] = 5 if shortest is None else shortest
    elif shortest is not None:
        pipeline.notes.append("n_contiguous is not used, as there is no Scrubbing.")
    if radius not in (None, 50) and "rms" in censor:
        pipeline.notes.append("headradius is not used, as RMS motion is read from its file.")
    elif radius not in (None, 50):
        motion["radius_mm"] = radius
        if config.from_table and "fd" in censor:
            warn(f"FD is computed for a headradius of {radius:g} mm. fmriprep_helpers keeps to 50 mm whatever it is.")
    if config.from_table and "filter" in motion:
        motion["detrend"] = "motion" not in pipeline.fitted
        if "motion" in pipeline.fitted:
            warn("FDmultiband is of motion that is not detrended, so it has the drift of 2 s that rsDenoise's lacks.")
    if keep := config.pattern("excludeTimePoints"):
        censor["keep"] = keep
    if (kind := config.text("fcType") or "correlation") not in _CONNECTOMES:
        raise config.refusal("fcType", "Remove it, and see --connectivity, or for tangents the group level.")
    if _CONNECTOMES[kind]:
        warn(f"fcType '{kind}' is written without the Ledoit-Wolf shrinkage that rsDenoise gives it.")
    if config.from_table and config.text("preprocessing") not in ("", "freesurfer"):
        warn("config.preprocessing is not used: masks come from a segmentation, not from probabilities over 0.33.")

    own = {"labels": {}, "plus": [], "minus": [], "column": "", "stand_in": "refuse"}
    files = {masks[config.from_table]: config.pattern(name) for name, masks in _MASK_FILES.items()}
    table: dict[str, Any] = {
        "motion": motion,
        "censor": censor,
        "tissue": {"parcel_mask": "gm"} if config.switch("maskParcelswithGM") else {},
        "mask": {name: own | {"file": path} for name, path in files.items() if path},
        "smoothing": dict.fromkeys(("surface_fwhm_mm", "volume_fwhm_mm"), config.number("smoothing", 0, 100) or 0),
        "output": {"connectivity": ["ledoitwolf", *_CONNECTOMES[kind]]},
    }
    base = {key: part | table[key] for key, part in _FMRIPREP.items()} if config.from_table else {"extends": "finn"}
    return table | base | {"references": ["10.1017/pen.2018.8"], "step": pipeline.steps}


def _file_format(config: _Config) -> str:
    cifti, gifti = config.switch("isCifti"), config.switch("isGifti")
    return "cifti" if cifti else "gifti" if gifti else "" if cifti is None and gifti is None else "nifti"


def _space(config: _Config) -> str:
    """Only fmriprep_helpers has a choice. Both hemispheres are cleaned together."""
    if not (config.from_table and {"config.space", "config.surface"} & config.script.assigned.keys()):
        return ""
    name = "surface" if _file_format(config) in ("cifti", "gifti") else "space"
    if name == "surface" and config.script["config.space"]:
        config.warnings.append("config.space is not used: beside a surface, boldwash chooses the volume itself.")
    return re.sub(r"_?hemi-[LR]", "", config.text(name)).strip("_")


_FLAGS = {
    "--file-format": _file_format,
    "--hcp-variant": lambda config: "fix" if config.switch("useFIX") else "",
    "--space": _space,
    "--atlas": lambda config: config.pattern("parcellationFile"),
}
