"""A recipe in words, for a paper's methods section."""

from collections.abc import Sequence

from bidsapp.recipes import steps
from bidsapp.recipes.schema import CensorOptions, MotionOptions, Recipe, Smoothing
from bidsapp.recipes.terms import parse_term

_TISSUES = {"wm": "white-matter", "csf": "CSF", "gm": "grey-matter", "combined": "white-matter and CSF"}
_SOURCES = {
    "motion": "the six motion parameters",
    "global": "the global signal",
    "cosine": "discrete cosines (128 s high-pass)",
    "spikes": "one column for each censored frame",
    "trend": "a linear trend",
    "events": "the task's events",
    **{name: f"the mean {words} signal" for name, words in _TISSUES.items()},
}
_EXPANSIONS = {"d": "backward differences", "sq": "squares", "lag": "one-frame lags", "lag2": "one- and two-frame lags"}
_DVARS = {
    "raw": "DVARS",
    "percent": "DVARS of percent signal change",
    "intensity": "DVARS in percent of mean intensity",
    "relative": "relative DVARS",
}
_CENSORED_ROWS = {
    "nan": "are n/a in the time series",
    "drop": "were removed from the time series",
    "interpolate": "hold interpolated values in the time series",
    "computed": "remain in the time series",
}


def listed(items: Sequence[str], word: str = "and") -> str:
    separator = "; " if any("," in item or " and " in item for item in items) and len(items) > 2 else ", "
    if len(items) < 3:
        return f" {word} ".join(items)
    return f"{separator.join(items[:-1])}{separator}{word} {items[-1]}"


def describe_recipe(recipe: Recipe, *, is_rest: bool = True, file_format: str = "cifti") -> list[str]:
    """The sentences that hold for every run of a kind."""
    censoring = _censoring(recipe.censor, is_rest=is_rest)
    acting = [step for step in recipe.steps if censoring or not isinstance(step, steps.Interpolate)]
    sentences = [_dummies(recipe.censor), *_motion(recipe.motion), *censoring, *map(_step, acting)]
    sentences.append(_smoothing(recipe.smoothing, file_format))
    if censoring:
        used = "all frames" if recipe.output.connectome_frames == "all" else "kept frames only"
        sentences.append(f"Censored frames {_CENSORED_ROWS[recipe.output.censored_frames]}; connectomes use {used}.")
    if not recipe.steps:
        sentences.append("No denoising was applied.")
    return [sentence for sentence in sentences if sentence]


def _dummies(options: CensorOptions) -> str:
    if options.dummy_frames == "auto":
        return "Any frames marked as non-steady-state were dropped."
    return f"The first {options.dummy_frames} frames were dropped." if options.dummy_frames else ""


def _motion(options: MotionOptions) -> list[str]:
    sentences = ["Motion parameters were linearly detrended."] if options.detrend else []
    if options.zero_axes:
        sentences.append(f"{listed(options.zero_axes)} was set to zero.")
    if options.filter != "none":
        lowpass = options.filter.endswith("lowpass")
        band = f"{options.band_bpm[0]:g}" + ("" if lowpass else f"-{options.band_bpm[1]:g}")
        kind = "low-pass" if lowpass else "notch" if options.filter == "notch" else "band-stop"
        times = f", applied {options.filter_passes} times" if options.filter_passes > 1 else ""
        which = f" ({listed(options.filter_axes)})" if options.filter_axes else ""
        sentences.append(
            f"Motion parameters{which} were {kind} filtered against breathing ({band} breaths/min{times})."
        )
    if options.fd_lag_s:
        sentences.append(f"Framewise displacement was measured over {options.fd_lag_s:g} s.")
    if options.fd_lowpass_hz:
        sentences.append(f"Framewise displacement was low-passed at {options.fd_lowpass_hz:g} Hz.")
    if options.radius_mm != 50:
        sentences.append(f"The head's radius was taken as {options.radius_mm:g} mm.")
    return sentences


def _censoring(options: CensorOptions, *, is_rest: bool) -> list[str]:
    over = "of at least" if options.inclusive else "over"
    fd_mm = options.fd if is_rest else options.fd_task or options.fd
    tests = [
        (fd_mm, f"framewise displacement {over} {fd_mm:g} mm"),
        (options.fd_boxplot, "framewise displacement 1.5 interquartile ranges or more above its upper quartile"),
        (options.rms, f"RMS motion {over} {options.rms:g} mm"),
        (options.std_dvars, f"standardised DVARS {over} {options.std_dvars:g}"),
        (options.dvars, f"{_DVARS[options.dvars_kind]} {over} {options.dvars:g}"),
        (options.dvars_ratio, f"{_DVARS[options.dvars_kind]} {over} {options.dvars_ratio:g} times its median"),
    ]
    first = max(options.first_frames, options.omit)
    further = [
        (options.before or options.after, f"{options.before} frames before and {options.after} after each of them"),
        (first, "the first frame" if first == 1 else f"the first {first} frames"),
        (options.first_s, f"the first {options.first_s:g} s"),
        (options.shortest_segment > 1, f"kept stretches shorter than {options.shortest_segment} frames"),
    ]
    rules, more = ([words for applies, words in pairs if applies] for pairs in (tests, further))
    sentences = []
    if rules:
        sentences.append(f"Frames with {listed(rules, 'or' if options.combine == 'any' else 'and')} were censored.")
    if more:
        sentences.append(f"Censoring {'also ' if rules else ''}took {listed(more)}.")
    return sentences


def _term(text: str) -> str:
    term = parse_term(text)
    words = _SOURCES.get(term.source.lower(), text.split("+")[0].strip() if not term.wrappers else term.source)
    if term.arguments and term.source in ("compcor", "acompcor"):
        mask, count = term.arguments
        amount = (
            f"the components explaining {count} of"
            if "%" in count
            else f"{count.replace('upto', 'up to ')} CompCor components of"
        )
        words = f"{amount} the {_TISSUES.get(mask, mask)} mask"
    elif term.arguments and term.source in ("poly", "legendre"):
        words = f"polynomials up to degree {term.arguments[0]}"
    elif term.arguments and term.source == "dct":
        words = f"discrete cosines below {' Hz and above '.join(term.arguments)} Hz"
    for wrapper in term.wrappers:
        words = f"the {_EXPANSIONS[wrapper]} of {words}"
    added = [_EXPANSIONS[each] + (" of all these" if i else "") for i, each in enumerate(term.expansions)]
    return f"{words} (with {' and '.join(added)})" if added else words


def _step(step: steps.Step) -> str:
    groups = [group for group in step.to if group != "data"]
    whom = ["the data"] * ("data" in step.to)
    if groups:
        whom.append(
            "the regressors" if set(groups) >= {"motion", "tissue", "confounds"} else f"the {listed(groups)} regressors"
        )
    subject = listed(whom) + (
        f" (in {listed([_TISSUES.get(name, name) for name in step.where])} locations)" if step.where else ""
    )
    before = (
        f"after {step.censored} interpolation of censored frames "
        if isinstance(step, steps.Filter) and step.censored != "keep"
        else ""
    )
    sentence = f"{before}{subject} were {_done(step)}."
    return sentence[0].upper() + sentence[1:]


def _done(step: steps.Step) -> str:
    match step:
        case steps.Scale():
            how = {"demean": "centred", "zscore": "z-scored", "percent": "converted to percent signal change"}
            rest = ", by the mean and SD of the matching rest run" if step.reference == "rest" else ""
            return f"{how[step.method]} at each location{rest}"
        case steps.Detrend():
            return f"detrended (degree {step.degree}, fitted on {step.fit} frames)"
        case steps.Interpolate():
            return f"interpolated across censored frames ({'cubic spline' if step.method == 'spline' else 'linear'})"
        case steps.Butterworth():
            low, high = step.band
            band = (
                f"band-pass filtered at {low:g}-{high:g}"
                if low and high
                else f"{'high' if low else 'low'}-pass filtered at {low or high:g}"
            )
            return f"{band} Hz (zero-phase Butterworth, order {step.order})"
        case steps.Gaussian():
            width = f"SD {step.sigma_frames:g} frames" if step.sigma_frames else f"nominal cutoff {step.cutoff_hz:g} Hz"
            return f"low-pass filtered with a Gaussian kernel ({width})"
        case steps.RunningLine():
            cutoff = f"{step.cutoff_s:g} s" if step.cutoff_s else f"{step.cutoff_hz:g} Hz"
            return f"high-pass filtered by subtracting a Gaussian-weighted running line (nominal cutoff {cutoff})"
        case steps.Fourier():
            return f"high-pass filtered at {step.cutoff_hz:g} Hz by projection (polynomial degree {step.degree})"
        case steps.Regress():
            terms = [_term(text) for text in step.regressors] or ["a constant"]
            frames = "all" if any(text.lower() == "spikes" for text in step.regressors) else step.fit
            return f"regressed, in one fit to {frames} frames, on {listed(terms)}"
        case steps.Despike():
            return (
                f"despiked (values over {step.threshold:g} robust SDs from a {step.window_frames}-frame running median)"
            )
        case steps.Ica():
            return f"cleared of ICA noise components ({'aggressively' if step.aggressive else 'non-aggressively'})"
        case steps.Plugin():
            return f"passed through the custom function {step.function}"


def _smoothing(options: Smoothing, file_format: str) -> str:
    widths = []
    if options.surface_fwhm_mm and file_format != "nifti":
        widths.append(f"{options.surface_fwhm_mm:g} mm along the surface")
    if options.nifti_fwhm_voxels and file_format == "nifti":
        widths.append(f"{options.nifti_fwhm_voxels:g} voxels")
    elif options.volume_fwhm_mm and file_format != "gifti":
        widths.append(f"{options.volume_fwhm_mm:g} mm in the volume")
    return f"The data were smoothed with a Gaussian kernel (FWHM {listed(widths)})." if widths else ""
