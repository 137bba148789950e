"""How often each noise model, and nilearn's AR(1), calls made-up events significant; and how often it finds real ones.

The real resting noise comes from BOLDWASH_TEST_DATA. Without that, the simulated rows are all that is printed.
"""

import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from bidsapp.cores import repeatable
from bidsapp.denoise.numerics.regression import Design, drift_cosines
from bidsapp.tasks.binding import stop_band
from bidsapp.tasks.design.matrix import RunColumns
from bidsapp.tasks.fit.estimates import estimate
from bidsapp.tasks.fit.glm import BoundModel
from bidsapp.tasks.models.schema import Model
from tests.tasks.simulation import ar1

N_SERIES = 752
CONTRASTS = {"a": "a", "b": "b", "ab": "a - b", "either": ("a", "b")}
BAND_HZ = (0.01, 0.08)
#: The planted response to a, in SDs of its least-squares estimate.
PLANTED = 2.5


def real(*parts):
    return Path(os.environ["BOLDWASH_TEST_DATA"], "real", *parts)


def drifts(rng, n_frames, censored=0.05):
    """Six random walks with their differences and squares, as for motion; and the frames that are kept."""
    walks = rng.standard_normal((n_frames, 6)).cumsum(axis=0)
    both = np.c_[walks, np.diff(walks, axis=0, prepend=walks[:1])]
    return np.c_[both, both**2], rng.random(n_frames) >= censored


def hcp_parcels(rng, n_frames, _, censored=0.05):
    """Each series is cut at a place of its own, so that their tests are nearly independent."""
    rest = np.load(real("rest-null", "rest.npy")).astype(float)
    frames = np.arange(n_frames)[:, None] + rng.integers(0, len(rest) - n_frames + 1, N_SERIES)
    return rest[frames, np.arange(N_SERIES) % rest.shape[1]], *drifts(rng, n_frames, censored)


@cache
def _surface_run():
    import nibabel as nib
    import pandas as pd

    folder = real("fmriprep", "gifti-mpi")
    series = np.array([frame.data for frame in nib.load(next(folder.rglob("*hemi-L*.gii"))).darrays])
    table = pd.read_csv(next(folder.rglob("*confounds*.tsv")), sep="\t").fillna(0)
    motion = table.filter(regex="^(trans|rot)_.$").to_numpy()
    both = np.c_[motion, np.diff(motion, axis=0, prepend=motion[:1])]
    return series[:, series.std(axis=0) > 0], np.c_[both, both**2], table["framewise_displacement"].to_numpy() < 0.5


def haxby_voxels(rng, n_frames, number):
    """A task run in float32. Its own motion and its true events are the nuisance columns."""
    import nibabel as nib

    stem, inside = f"run-{number % 12 + 1:02}", nib.load(real("haxby", "mask_1slice.nii.gz")).get_fdata() > 0
    series = nib.load(real("haxby", f"{stem}_bold_1slice.nii.gz")).get_fdata(dtype=np.float32)[inside].T
    onsets_s, durations_s = np.loadtxt(real("haxby", f"{stem}_events.tsv"), skiprows=1, usecols=(0, 1)).T
    task = responses((np.arange(n_frames) + 0.5) * 2.5, onsets_s, durations_s[0])
    return series, np.c_[np.loadtxt(real("haxby", f"{stem}_motion.txt")), task], np.ones(n_frames, bool)


def filtered_vertices(rng, n_frames, _):
    """A resting run that came band-passed, with its own motion and censoring."""
    series, nuisance, kept = _surface_run()
    frames = np.arange(n_frames) + rng.integers(5, len(series) - n_frames)
    return series[:, rng.choice(series.shape[1], N_SERIES, replace=False)][frames], nuisance[frames], kept[frames]


def simulated(coefficient, white, rng, n_frames, _):
    slow, fast = (ar1(each, n_frames, N_SERIES, rng.integers(2**32)) for each in (coefficient, 0))
    return slow + white * fast, *drifts(rng, n_frames)


class Case(NamedTuple):
    title: str
    #: From a generator, a length and the run's number, to its series, nuisance columns and kept frames.
    noise: Callable
    design: str = "blocks"
    n_frames: int = 400
    tr_s: float = 0.72
    n_runs: int = 1
    band_pass: bool = False
    n_designs: int = 8


REAL = (
    Case("Parcels", hcp_parcels),
    Case("Parcels, brief events", hcp_parcels, "events"),
    Case("Parcels, 150 frames", hcp_parcels, n_frames=150),
    Case("Parcels, 30% censored", partial(hcp_parcels, censored=0.3)),
    Case("Parcels, 1,000 frames, band-pass", hcp_parcels, n_frames=1000, band_pass=True),
    Case("Parcels, 2 runs of 284 frames", hcp_parcels, n_frames=284, n_runs=2),
    Case("Parcels, 6 runs of 200 frames", hcp_parcels, n_frames=200, n_runs=6, n_designs=6),
    Case("Voxels, 121 frames", haxby_voxels, "blocks", 121, 2.5, n_designs=36),
    Case("Voxels, 121 frames, brief events", haxby_voxels, "events", 121, 2.5, n_designs=36),
    Case("Voxels, 12 such runs, brief events", haxby_voxels, "events", 121, 2.5, n_runs=12, n_designs=6),
    Case("Vertices that came band-passed", filtered_vertices, n_frames=600, tr_s=1.4, n_designs=4),
    Case("The same, with a band-pass in the recipe", filtered_vertices, n_frames=600, tr_s=1.4, band_pass=True),
)
SIMULATED = (
    Case("White noise", partial(simulated, 0, 0)),
    Case("AR(1) of 0.4, brief events", partial(simulated, 0.4, 0), "events"),
    Case("AR(1) of 0.9 plus white", partial(simulated, 0.9, 1)),
    Case("AR(1) of 0.7 plus white, TR 2 s, band-pass", partial(simulated, 0.7, 1), tr_s=2, band_pass=True),
)


def made_up_events(rng, case):
    """The responses to a and b: alternating blocks of 12 to 25 s, or events of 1 s in a random order."""
    times_s = (np.arange(case.n_frames) + 0.5) * case.tr_s
    if case.design == "blocks":
        duration_s = rng.uniform(12, 25)
        onsets_s = np.arange(rng.uniform(5, 15), times_s[-1] - duration_s, duration_s + rng.uniform(10, 16))
    else:
        duration_s, onsets_s = 1, rng.uniform(3, 9, case.n_frames).cumsum()
        onsets_s = rng.permutation(onsets_s[onsets_s < times_s[-1] - 10])
    each = responses(times_s, onsets_s, duration_s)
    return np.column_stack([each[:, start::2].sum(axis=1) for start in (0, 1)])


def responses(times_s, onsets_s, duration_s):
    """Frames x events, by a double gamma."""
    since_s = times_s[:, None] - onsets_s - np.array([0, duration_s])[:, None, None]
    rise, fall = stats.gamma.cdf(since_s, 6) - stats.gamma.cdf(since_s, 16) / 6
    return rise - fall


class Run(NamedTuple):
    y: np.ndarray
    nuisance: np.ndarray
    events: np.ndarray
    kept: np.ndarray

    def filtered(self, case):
        if not case.band_pass:
            return self
        sections = signal.butter(2, BAND_HZ, "bandpass", fs=1 / case.tr_s, output="sos")
        return Run(*(signal.sosfiltfilt(sections, values, axis=0) for values in self[:3]), self.kept)


def draw_runs(case, seed):
    rng, runs = np.random.default_rng(seed), []
    for number in range(seed, seed + case.n_runs):
        y, nuisance, kept = case.noise(rng, case.n_frames, number)
        if not case.band_pass:
            nuisance = np.c_[nuisance, drift_cosines(case.n_frames, case.tr_s).values]
        runs.append(Run(stats.zscore(y), stats.zscore(nuisance), made_up_events(rng, case), kept))
    return runs


def fitter(noise, case, runs):
    """A function from each run's series to the estimates. Only reml takes them unfiltered."""
    columns = []
    for _, nuisance, events, kept in runs:
        named = Design(tuple(f"x{at}" for at in range(nuisance.shape[1])), nuisance)
        columns.append(RunColumns(kept, 0, 0, named, Design(("a", "b"), events), Design.join([], len(kept))))
    bands = [stop_band(case.n_frames, case.tr_s, BAND_HZ)] * len(runs) if case.band_pass else []
    analysis = BoundModel(Model(noise=noise, mode="fixed", contrasts=CONTRASTS), [], columns, "r" * len(runs), bands)
    n_series, rows = runs[0].y.shape[1], [2, 3, 4]
    return lambda series: estimate(analysis, lambda at: [y[:, at] for y in series], n_series, rows, np.float64)[0]


def nilearn_p(runs, series):
    """Of a, b and a - b. Censored frames are deleted, as its sample masks do."""
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    contrasts = []
    for run, y in zip(runs, series, strict=True):
        x = np.c_[run.events, run.nuisance, np.linspace(-1, 1, len(y)), np.ones(len(y))]
        fit = run_glm(y[run.kept], x[run.kept], "ar1")
        contrasts.append(
            [compute_contrast(*fit, np.pad(row, (0, x.shape[1] - 2))) for row in ((1, 0), (0, 1), (1, -1))]
        )
    pooled = [sum(others, first) for first, *others in zip(*contrasts, strict=True)]
    return np.array([2 * np.minimum(each.p_value(), each.one_minus_pvalue()) for each in pooled])


def p_values(case, seed, rivals=True):
    """For one design, by name: those of true nulls, and those of the planted response."""
    runs = draw_runs(case, seed)
    filtered = [run.filtered(case) for run in runs]
    null = fitter("ols", case, filtered)([run.y for run in filtered])
    size = PLANTED * null.statistic(2, "effect").std()

    def active(runs):
        return [run.y + (size * run.events[:, :1]).astype(run.y.dtype) for run in runs]

    def t_tests(estimates):
        return np.array([estimates.statistic(row, "p") for row in estimates.rows])

    reml = fitter("reml", case, runs)
    idle, planted = reml([run.y for run in runs]), reml(active(runs))
    found = {"t": t_tests(idle), "F": idle.test_statistics(0)["p"], "ols": t_tests(null)}
    found |= {"planted t": planted.statistic(2, "p"), "planted F": planted.test_statistics(0)["p"]}
    if rivals:
        series = [run.y for run in filtered]
        found["film"] = t_tests(fitter("film", case, filtered)([y.astype(np.float32) for y in series]))
        found["nilearn"], found["planted nilearn"] = (
            nilearn_p(filtered, series),
            nilearn_p(filtered, active(filtered))[0],
        )
    return found


def pooled_p_values(case, rivals=True):
    designs = [p_values(case, seed, rivals) for seed in range(case.n_designs)]
    return {name: np.concatenate([design[name] for design in designs], axis=-1) for name in designs[0]}


def table():
    """Its lines. nilearn's power is at the threshold that passes 5% of its null tests, which no user knows."""
    yield "| Noise | `reml` t | `reml` F | `film` | `ols` | nilearn | Power of t | Of F | Of nilearn at 5% |"
    yield "| --- " * 9 + "|"
    for case in (*(REAL if os.environ.get("BOLDWASH_TEST_DATA") else ()), *SIMULATED):
        with repeatable(), warnings.catch_warnings(action="ignore"):
            p = pooled_p_values(case)
        nulls = (p[name] for name in ("t", "F", "film", "ols", "nilearn"))
        cells = [f"{100 * np.mean(each < 0.05):.1f} / {100 * np.mean(each < 0.001):.2f}" for each in nulls]
        limits = {"t": 0.05, "F": 0.05, "nilearn": np.quantile(p["nilearn"][0], 0.05)}
        cells += [f"{100 * np.mean(p[f'planted {name}'] < limit):.0f}" for name, limit in limits.items()]
        yield f"| {case.title} | {' | '.join(cells)} |"
