"""A recipe in words, for a paper's methods section."""

from bidsapp.denoise.recipe import Recipe
from bidsapp.denoise.schema.options import CensorOptions, MotionOptions, Smoothing
from bidsapp.denoise.signals.censoring import fd_limit
from bidsapp.denoise.steps import Interpolate, Step
from bidsapp.denoise.wording import TISSUE_ADJECTIVES, listed

_DVARS = {
    "raw": "DVARS",
    "percent": "DVARS of percent signal change",
    "intensity": "DVARS in percent of mean intensity",
    "relative": "relative DVARS",
    "confounds": "the confounds' DVARS",
}
_CENSORED_ROWS = {
    "nan": "are n/a in the time series",
    "drop": "were removed from the time series",
    "interpolate": "hold interpolated values in the time series",
    "computed": "remain in the time series",
}


def describe_recipe(recipe: Recipe, *, is_rest: bool = True, file_format: str = "cifti") -> list[str]:
    """The sentences that hold for every run of a kind."""
    censoring = _censoring(recipe.censor, is_rest=is_rest)
    acting = [step for step in recipe.steps if censoring or not isinstance(step, Interpolate)]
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
    if options.radius_mm == "auto":
        sentences.append("The head's radius was taken as that of a ball with the volume of the subject's brain mask.")
    elif options.radius_mm != 50:
        sentences.append(f"The head's radius was taken as {options.radius_mm:g} mm.")
    return sentences


def _censoring(options: CensorOptions, *, is_rest: bool) -> list[str]:
    over = "of at least" if options.inclusive else "over"
    fd_mm = fd_limit(options, is_rest=is_rest)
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
        (options.keep_pattern, "the frames that a list for each run marks"),
    ]
    rules, more = ([words for applies, words in pairs if applies] for pairs in (tests, further))
    sentences = []
    if rules:
        sentences.append(f"Frames with {listed(rules, 'or' if options.combine == 'any' else 'and')} were censored.")
    if options.keep and not options.keep_pattern:
        sentences.append("Where a run had a stored list of good frames, that list alone flagged frames.")
    if more:
        sentences.append(f"Censoring {'also ' if rules else ''}took {listed(more)}.")
    return sentences


def _step(step: Step) -> str:
    groups = [group for group in step.to if group != "data"]
    whom = ["the data"] * ("data" in step.to)
    if groups:
        whom.append(
            "the regressors" if set(groups) >= {"motion", "tissue", "confounds"} else f"the {listed(groups)} regressors"
        )
    places = listed([TISSUE_ADJECTIVES.get(name, name) for name in step.where])
    sentence = step.sentence(listed(whom) + (f" (in {places} locations)" if places else ""))
    return sentence[0].upper() + sentence[1:]


def _smoothing(options: Smoothing, file_format: str) -> str:
    widths = []
    if options.surface_fwhm_mm and file_format != "nifti":
        widths.append(f"{options.surface_fwhm_mm:g} mm along the surface")
    if options.nifti_fwhm_voxels and file_format == "nifti":
        widths.append(f"{options.nifti_fwhm_voxels:g} voxels")
    elif options.volume_fwhm_mm and file_format != "gifti":
        widths.append(f"{options.volume_fwhm_mm:g} mm in the volume")
    what = (
        "The data were"
        if options.parcels
        else "Copies of the cleaned image and of any ALFF map, and nothing else, were"
    )
    return f"{what} smoothed with a Gaussian kernel (FWHM {listed(widths)})." if widths else ""
