"""An Operations list of rsDenoise as a recipe's steps and rules of censoring."""

import re
from itertools import groupby
from typing import Any

from bidsapp.errors import did_you_mean
from bidsapp.recipes.foreign.rsdenoise_lists import Operation, read_operation, shown

_SCALINGS = {"zscore": "zscore", "demean": "demean", "pcSigCh": "percent"}
_MOTION = {
    "R": ["motion"],
    "R dR": ["motion+d"],
    "R R^2": ["motion+sq"],
    "R dR R^2 dR^2": ["motion+d+sq"],
    "R R^2 R-1 R-1^2": ["motion+sq+lag"],
    "R R^2 R-1 R-1^2 R-2 R-2^2": ["motion+sq+lag2"],
    "censoring": [],
    "ICA-AROMA": [],
}
_TISSUE = {
    "GM": ["gm"],
    "WM": ["wm"],
    "WMCSF": ["wm", "csf"],
    "WMCSF+dt": ["wm+d", "csf+d"],
    "WMCSF+dt+sq": ["wm+d+sq", "csf+d+sq"],
}
_GLOBAL = {"GS": "global", "GS+dt": "global+d", "GS+dt+sq": "global+d+sq"}
_SCRUBBING = (
    "DVARS",
    "RMS",
    *(fd + dvars for fd in ("FD", "FDclean", "FDmultiband") for dvars in ("", "+DVARS", "-DVARS")),
)
_MULTIBAND = {"filter": "butterworth_stop", "band_bpm": [12, 30], "filter_order": 10, "filter_regressors": False}
_OWN_ORDER = "Give it an order of its own, or list it after the other."
_BY_HAND = "For a pipeline like that, change what --show-recipe prints for the rest of the list."


class Pipeline:
    """With ``from_table``, signals, FD and DVARS are fMRIPrep's columns, which no filter of the images reaches."""

    def __init__(self, listed: list[Any], *, from_table: bool) -> None:
        self.from_table = from_table
        self.steps: list[dict[str, Any]] = []
        self.censor: dict[str, Any] = {}
        self.motion: dict[str, Any] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        #: The kinds of regressor that are fitted: ``motion``, ``ica``, ``columns``, ``means``, ``voxels`` and others.
        self.fitted: dict[str, Operation] = {}
        self._latest_filter: dict[str, Any] | None = None
        self._filter_of: dict[str, dict[str, Any]] = {}
        #: Of the present order: its regressors, and the first operation that measured some on the images.
        self._regressors: list[str] = []
        self._measured: Operation | None = None
        self._aroma: Operation | None = None
        self._after_aroma = False
        self._detrends_means: Operation | None = None

        every = list(map(read_operation, listed))
        self.notes += [f"{shown(each.name)} has order 0, and is left out." for each in every if not each.order]
        operations = sorted((each for each in every if each.order), key=lambda each: each.order)
        scrubbings = [each for each in operations if each.name == "Scrubbing"]
        if len(scrubbings) > 1:
            scrubbings[1].refuse("is a second Scrubbing", "Give one, with a flavour such as FD-DVARS for two limits.")
        if scrubbings and scrubbings[0].order != 1:  # at order 1 it keeps its place
            operations.sort(key=lambda each: each.name != "Scrubbing")
        self._awaits_scrubbing = bool(scrubbings)
        for _, group in groupby(operations, key=lambda each: each.order):
            for operation in group:
                if operation.name not in OPERATIONS:
                    remedy = f"{did_you_mean(operation.name, OPERATIONS)} A hook of your own can be a plug-in."
                    operation.refuse("is an operation that boldwash does not know", remedy)
                OPERATIONS[operation.name](self, operation)
            self._regress()
        if self._filter_of.get("confounds") and "columns" in self.fitted:
            self.fitted["ica"].refuse("cannot be filtered while columns of the confounds are not", _BY_HAND)
        if self.from_table:
            self._keep_from_columns()

    def _at_once(self, operation: Operation, *steps: dict[str, Any]) -> None:
        if self._measured and steps[0].get("method") != "demean":
            self._measured.refuse(f"would be measured before {operation.name}, and fitted after it", _OWN_ORDER)
        self.steps += steps

    def _collect(self, operation: Operation, kind: str, regressors: list[str]) -> None:
        if kind == "columns" and self._after_aroma:
            operation.refuse("cannot follow the order that has ICA-AROMA", "Give both the same order.")
        if kind == "voxels" or (kind == "means" and not self.from_table):
            self._measured = self._measured or operation
        self.fitted.setdefault(kind, operation)
        self._regressors += regressors

    def _regress(self) -> None:
        """What an order has collected is fitted at once."""
        regressors = sorted(dict.fromkeys(self._regressors), key="spikes".__eq__)
        trend = re.fullmatch(r"(?:poly|legendre)\((\d+)\)", regressors[0]) if len(regressors) == 1 else None
        # Components that the other regressors have been taken out of give the residuals of a joint fit.
        to = ["data", "confounds"] if self._aroma else ["data"]
        if trend:
            self.steps.append({"do": "detrend", "degree": int(trend[1]), "to": to})
        elif regressors:
            fitted = [text for text in regressors if text not in ("poly(0)", "legendre(0)")]
            self.steps.append({"do": "regress", "regressors": fitted, "fit": "all", "to": to})
        if self._aroma:
            self.steps.append({"do": "ica", "aggressive": True, "to": ["data"]})
            self._after_aroma = True
        self._regressors, self._measured, self._aroma = [], None, None

    def _keep_from_columns(self) -> None:
        """A step with ``where = ["tissues"]`` reaches the voxels that signals are measured on, and no column."""
        steps = []
        for step in self.steps:
            if step.get("to") == ["data", "tissue"]:
                steps.append(step | {"to": ["data"]})
                steps += [step | {"to": ["tissue"], "where": ["tissues"]}] * ("voxels" in self.fitted)
            elif step.get("to") != ["tissue"] or "means" in self.fitted:
                steps.append(step)
        self.steps = steps
        if self._detrends_means and {"means", "voxels"} <= self.fitted.keys():
            self._detrends_means.refuse("cannot reach the table's signals and spare those of voxels", _BY_HAND)

    def normalise(self, operation: Operation) -> None:
        method = _SCALINGS[operation.word(0, _SCALINGS)]
        operation.ends(1)
        self._at_once(operation, {"do": "scale", "method": method, "to": ["data", "tissue"]})

    def detrend(self, operation: Operation) -> None:
        basis, degree = operation.word(0, ("poly", "legendre")), operation.number(1, "the degree", 0, 49, whole=True)
        target, step = operation.word(2, ("wholebrain", "GM", "WMCSF")), {"do": "detrend", "degree": degree}
        operation.ends(3)
        if target == "wholebrain":
            self._regressors.append(f"{basis}({degree})")
        elif target == "GM":
            self._at_once(operation, step | {"where": ["gm"], "to": ["data"]})
        else:
            if self.from_table and {"wm", "csf"} & {text.partition("+")[0] for text in self._regressors}:
                operation.refuse("follows a TissueRegression of its own order", "List it first.")
            self._detrends_means = operation
            to = ["tissue"] if self.from_table else ["data", "tissue"]
            self._at_once(operation, step | {"where": ["wm", "csf"], "to": to})

    def filter(self, operation: Operation) -> None:
        kind = operation.word(0, ("Butter", "Gaussian", "DCT"))
        operation.ends(2 if kind == "Gaussian" else 3)
        if kind == "Gaussian":
            step = {"do": "gaussian", "sigma_frames": operation.number(1, "the SD in frames", 0.001, 10_000)}
        else:
            n_edges = 2 if kind == "Butter" else len(operation.flavour) - 1
            is_open = [kind == "Butter" and operation.flavour[at : at + 1] in ([None], [0]) for at in (1, 2)]
            band = [
                0 if is_open[at] else operation.number(at + 1, "a cutoff in Hz", 1e-4, 999) for at in range(n_edges)
            ]
            if n_edges == 2 and (band[0] >= band[1] > 0 or not any(band)):
                operation.refuse("has no band", "Give the lower cutoff and then the higher.")
            if kind == "DCT" and band:
                self._regressors.append(f"dct({', '.join(f'{edge:.12f}'.rstrip('0').rstrip('.') for edge in band)})")
                return
            if kind == "DCT":
                return self._collect(operation, "columns", ["cosine"])
            step = {"do": "butterworth", "band": band, "order": 5}
        self._latest_filter, to = step, {"to": ["data", "tissue"]}
        filling = [] if self._awaits_scrubbing else [{"do": "interpolate"} | to]
        self._at_once(operation, *filling, step | to | ({"extend": "reflect"} if kind == "Butter" else {}))

    def regress_motion(self, operation: Operation) -> None:
        kind = operation.word(0, _MOTION)
        if kind == "ICA-AROMA":
            if len(operation.flavour) > 1:
                operation.word(1, ("aggr",))
            if self._after_aroma:
                operation.refuse("is a second ICA-AROMA", "Give one.")
            self._aroma = self.fitted["ica"] = operation
            self.warnings.append(
                "ICA-AROMA takes the run's listed noise components (FIX's, on HCP data), or finds its own."
            )
        operation.ends(2 if kind == "ICA-AROMA" else 1)
        if kind != "censoring":
            # The latest filter alone acts on these columns, without interpolation and without the further padding.
            group = "confounds" if kind == "ICA-AROMA" else "motion"
            earlier, latest = self._filter_of.get(group), self._latest_filter
            if latest and earlier is not latest:
                if earlier or any(text.startswith(group) for text in self._regressors):
                    operation.refuse("would need motion that is filtered otherwise than for an earlier fit", _BY_HAND)
                self._filter_of[group] = latest
                self.steps.append(latest | {"name": f"{group}_filter", "to": [group]})
        spikes = [] if self._awaits_scrubbing else ["spikes"]
        self._collect(operation, "motion" if _MOTION[kind] else "spikes", [*_MOTION[kind], *spikes])

    def regress_tissue(self, operation: Operation) -> None:
        flavour = operation.word(0, (*_TISSUE, "CompCor"))
        if flavour != "CompCor":
            regressors, kind, last = _TISSUE[flavour], "voxels" if flavour == "GM" else "means", 1
            if flavour == "GM" and self.from_table:
                self.warnings.append(
                    "GM is the volume's grey matter. Beside a surface, rsDenoise takes the surface's mean."
                )
        else:
            least = int(operation.flavour[2:3] != ["fmriprep"])
            count = operation.number(1, "the number of components", least, 999, whole=True)
            masks, last = operation.word(2, ("WMCSF", "WM+CSF", "fmriprep")), 3
            apart = ("white", "ventricles") if self.from_table else ("wm", "csf")
            kind, regressors = (
                "voxels",
                [f"compcor({mask}, {count})" for mask in (apart if "+" in masks else ["wmcsf"])],
            )
            if masks == "fmriprep":
                kind, regressors = "columns", [f"a_comp_cor_{k:02d}" for k in range(count)] or ["a_comp_cor_*"]
        target = operation.word(last, ("wholebrain", "GM"))
        operation.ends(last + 1)
        if target == "wholebrain":
            return self._collect(operation, kind, regressors)
        self._at_once(operation, {"do": "regress", "regressors": regressors, "where": ["gm"], "fit": "all"})
        self._collect(operation, kind, [])
        self._measured = None

    def regress_global(self, operation: Operation) -> None:
        regressors = [_GLOBAL[operation.word(0, _GLOBAL)]]
        operation.ends(1)
        self._collect(operation, "global" if self.from_table else "voxels", regressors)

    def regress_task(self, operation: Operation) -> None:
        operation.ends(0)
        self._regressors.append("events(boxcar)")
        self.warnings.append("TaskRegression fits all of a run's conditions, and rsDenoise some. Choose with --events.")

    def scrub(self, operation: Operation) -> None:
        flavour, limit = operation.word(0, _SCRUBBING), operation.number(1, "the limit", 1e-6, 1e6)
        measure, sign, _ = re.split(r"([+-]|$)", flavour, maxsplit=1)
        self.censor["fd" if measure.startswith("FD") else measure.lower()] = limit
        if sign == "+":
            self.censor["dvars_ratio"] = (100 + operation.number(2, "DVARS in percent over its median", 0, 1e6)) / 100
        elif sign:
            self.censor["dvars"] = operation.number(2, "the limit on DVARS", 1e-6, 1e6)
        if "DVARS" in flavour:
            self.censor["dvars_kind"] = "confounds" if self.from_table else "percent"
            if self.steps and not self.from_table:
                operation.refuse("would measure DVARS on data that order 1 has changed", "List it first.")
        last = 2 + bool(sign)
        if len(operation.flavour) > last:
            self.censor |= dict.fromkeys(("before", "after"), operation.number(last, "frames", 0, 10_000, whole=True))
        operation.ends(last + 1)
        if measure == "FDmultiband":
            self.motion = _MULTIBAND | {"fd_lag_s": 2}
        elif measure == "FDclean" or (sign and not self.from_table):
            self.motion = {"fd_lowpass_hz": 0.3}
        self._awaits_scrubbing = False


OPERATIONS = {
    "VoxelNormalization": Pipeline.normalise,
    "Detrending": Pipeline.detrend,
    "TemporalFiltering": Pipeline.filter,
    "MotionRegression": Pipeline.regress_motion,
    "TissueRegression": Pipeline.regress_tissue,
    "GlobalSignalRegression": Pipeline.regress_global,
    "TaskRegression": Pipeline.regress_task,
    "Scrubbing": Pipeline.scrub,
}
