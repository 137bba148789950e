"""Whole participant commands beside their baselines. Each part yields its rows."""

import functools
import shutil
import sys

from tests.benchmarks import baselines, data
from tests.benchmarks.timing import BOLDWASH, Cost, cost, typical

TEN_RECIPES = ("none", "gsr", "24P", "27P", "36P", "simple", "simplegsr", "scrub", "scrubgsr", "micapipegsr")
SCHAEFER = ("Schaefer100N17", "Schaefer200N17", "Schaefer400N17")
NILEARN_MB = 12_000
#: The recipes that need each location, or a smoothing kernel.
SLOW_RECIPES = ("finn", "mindy0", "qunex", "dcan", "36P --despike", "micapipe")


def row(job, ours, baseline, baseline_seconds):
    return {"job": job, **ours._asdict(), "baseline": baseline, "baseline_seconds": baseline_seconds}


def boldwash(source, *flags, times=3):
    output, costs = source.with_name("output"), []
    for _ in range(times):
        shutil.rmtree(output, ignore_errors=True)
        costs.append(cost(BOLDWASH, source, output, "participant", *flags))
    shutil.rmtree(output)
    return typical(costs)


def in_turns(*calls):
    """For costs that are compared closely: a shared machine drifts by a tenth within a minute."""
    turns = [[boldwash(*call, times=1) for call in calls] for _ in range(5)]
    return [typical(costs) for costs in zip(*turns, strict=True)]


def baseline(name, *arguments, times=3):
    return typical([cost(sys.executable, baselines.__file__, name, *arguments) for _ in range(times)])


@functools.cache
def _cifti_run(folder):
    """The dataset, its image, the flags of the plain job, and that job's cost."""
    root = folder / "cifti"
    data.cifti(root)
    flags = ("--recipe", "36P", "--atlas", root / "slabs.dlabel.nii")
    return root, next(root.rglob("*.dtseries.nii")), flags, boldwash(root, *flags, times=5)


def cifti(folder):
    root, bold, flags, one = _cifti_run(folder)
    if shutil.which("wb_command"):
        route = baseline("workbench", bold, flags[-1], folder / "parcels.ptseries.nii")
        yield row("CIFTI to parcels, 36P", one, "wb_command, then nilearn", route.seconds)
    data.more_runs(root, folder / "eleven", 11)
    eleven = boldwash(folder / "eleven", *flags)
    further = Cost((eleven.seconds - one.seconds) / 10, eleven.peak_mb)
    yield row("each further run of 11", further, "reading alone", baseline("read", bold).seconds)
    one_of_each, many = in_turns(
        (root, "--recipe", "36P", "--atlas", SCHAEFER[1]),
        (root, "--recipe", *TEN_RECIPES, "--smoothing", "0", "--atlas", *SCHAEFER),
    )
    yield row("10 recipes x 3 atlases", many, "one of each", one_of_each.seconds)


@functools.cache
def _nilearn_cifti(folder):
    """The name and seconds of the baseline that every recipe is held against."""
    from bidsapp.execution.machine import usable_memory_mb

    _, bold, flags, _ = _cifti_run(folder)
    if usable_memory_mb() <= NILEARN_MB:
        return f"nilearn, left out: it needs {NILEARN_MB:,} MB", None
    seconds, peak_mb = baseline("nilearn_cifti", bold, flags[-1], times=1)
    return f"nilearn's 36P ({peak_mb:,.0f} MB)", seconds


def nilearn(folder):
    root, _, flags, one = _cifti_run(folder)
    yield row("CIFTI to parcels, 36P", one, *_nilearn_cifti(folder))
    yield row("the same with --dense", boldwash(root, *flags, "--dense"), *_nilearn_cifti(folder))


def recipes(folder):
    """Against nilearn if that part has run, which takes two minutes; else against our own 36P."""
    root, _, flags, one = _cifti_run(folder)
    against = _nilearn_cifti(folder) if _nilearn_cifti.cache_info().currsize else ("36P", one.seconds)
    for recipe in SLOW_RECIPES:
        yield row(f"CIFTI to parcels, {recipe}", boldwash(root, "--recipe", *recipe.split(), *flags[2:]), *against)


def maps(folder):
    root, _, flags, one = _cifti_run(folder)
    for more in ("--maps alff reho", "--dense --smoothing 6"):
        yield row(f"36P {more}", boldwash(root, *flags, *more.split()), "36P alone", one.seconds)


def scaling(folder):
    root, _, flags, one = _cifti_run(folder)
    for n_runs in (2, 20):
        data.more_runs(root, folder / f"runs{n_runs}", n_runs)
    two, twenty = (boldwash(folder / name, *flags, "--mem-mb", "1000", times=1) for name in ("runs2", "runs20"))
    yield row("20 runs, --mem-mb 1000", twenty, f"2 runs ({two.peak_mb:.0f} MB)", two.seconds)
    data.cifti(folder / "long", 12_000)
    yield row("12,000 frames, --mem-mb 600", boldwash(folder / "long", *flags, "--mem-mb", "600"), "1,200", one.seconds)
    shutil.rmtree(folder / "long")
    data.more_runs(root, folder / "crowd", 1, n_other_folders=9_999)
    crowd, alone = in_turns(*((each, *flags, "--participant-label", "01") for each in (folder / "crowd", root)))
    yield row("one subject out of 10,000 folders", crowd, "that subject alone", alone.seconds)


def nifti(folder):
    root = folder / "nifti"
    data.nifti(root)
    bold, atlas = next(root.rglob("*_bold.nii.gz")), root / "cubes_dseg.nii.gz"
    ours = boldwash(root, "--recipe", "36P", "--atlas", atlas)
    yield row("NIfTI to parcels, 36P", ours, "reading alone", baseline("read", bold).seconds)
    theirs = baseline("nilearn_nifti", bold, atlas, times=1)
    yield row("NIfTI to parcels, 36P", ours, f"nilearn ({theirs.peak_mb:,.0f} MB)", theirs.seconds)
    shutil.rmtree(root)


def hcp(folder):
    root = folder / "hcp"
    data.hcp(root)
    reading = baseline("read", *root.rglob("?fMRI*.nii*"), times=1)
    ours = boldwash(root, "--recipe", "mindy", "--atlas", *(f"{name}v2018" for name in SCHAEFER), times=1)
    yield row("whole HCP subject, mindy, 3 atlases", ours, "reading alone", reading.seconds)
    shutil.rmtree(root)
