"""A dense prewhitened fit of 91,282 x 400, against nilearn's AR(1) fit of the same design.

Each is a fresh process that reads the image, fits, and writes one contrast's z map. Ours are REML, and FILM with
its autocorrelation smoothed over the surface and the subcortex. The whole command is timed as well.
"""

import os
import sys
from pathlib import Path

import numpy as np

N_FRAMES, TR_S = 400, 0.8
CONDITIONS = ("a", "b", "c", "d")
STEM = "sub-01_task-blocks_run-1"
IMAGE = f"sub-01/func/{STEM}_space-fsLR_den-91k_bold.dtseries.nii"
MODULE = (sys.executable, "-m", "tests.benchmarks.glm")


def write_dataset(root):
    """AR(1) noise whose coefficient runs from 0 to 0.6 over the brain, and blocks of four conditions."""
    from scipy.signal import lfilter

    from bidsapp.images.series import Budget, Series
    from bidsapp.images.writing import write_series
    from tests.benchmarks.data import confounds, grayordinates

    class Noise(Series):
        locations, n_frames = grayordinates(), N_FRAMES

        def read(self, columns):
            white = np.random.default_rng(columns.start).standard_normal((columns.stop - columns.start, N_FRAMES))
            return 10_000 + 100 * lfilter([1], [1, -0.6 * columns.start / len(self.locations)], white).T

    image = root / IMAGE
    image.parent.mkdir(parents=True)
    with image.open("wb") as file:
        write_series(file, Noise(), TR_S, Budget())
    table = confounds(N_FRAMES, TR_S)
    table.to_csv(image.with_name(f"{STEM}_desc-confounds_timeseries.tsv"), sep="\t", index=False, na_rep="n/a")
    rows = [f"{10 + 19 * block}\t12\t{CONDITIONS[block % 4]}\n" for block in range(16)]
    image.with_name(f"{STEM}_events.tsv").write_text("".join(["onset\tduration\ttrial_type\n", *rows]))


def fit_ours(root, noise):
    from bidsapp.cores import repeatable
    from bidsapp.denoise.numerics.regression import Design
    from bidsapp.images.reading import open_series
    from bidsapp.images.series import Budget
    from bidsapp.images.writing import write_maps
    from bidsapp.tasks.dense import Common, fit_dense
    from bidsapp.tasks.design.matrix import RunColumns
    from bidsapp.tasks.fit.glm import BoundModel
    from bidsapp.tasks.models.schema import Model

    names, values = read_design(root)
    first = names.index("a")
    nuisance, events = Design(names[:first], values[:, :first]), Design(names[first:], values[:, first:])
    columns = RunColumns(np.ones(N_FRAMES, bool), 0, 0, nuisance, events, Design.join([], N_FRAMES))
    with repeatable(len(os.sched_getaffinity(0))):
        analysis = BoundModel(Model(noise=noise, trend=False, contrasts={"ab": "a - b"}), [], [columns], [STEM])
        series = open_series((root / IMAGE,), "cifti", Budget())
        mean = np.concatenate([block.mean(axis=0) for _, block in series.blocks()])
        (estimates,) = fit_dense(analysis, Common([series], [np.isfinite(mean)], root), [mean], {}, [])
        with (root / "ours.dscalar.nii").open("wb") as file:
            write_maps(file, estimates.statistic(estimates.rows[-1], "z"), ["z"], series.locations)


def fit_nilearn(root):
    import nibabel as nib
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    names, values = read_design(root)
    image = nib.load(root / IMAGE)
    labels, results = run_glm(image.get_fdata(dtype=np.float32), np.c_[values, np.ones(N_FRAMES)], "ar1")
    weights = np.array([{"a": 1.0, "b": -1.0}.get(name, 0.0) for name in (*names, "constant")])
    z = compute_contrast(labels, results, weights).z_score().astype(np.float32)
    axes = nib.cifti2.ScalarAxis(["z"]), image.header.get_axis(1)
    nib.Cifti2Image(z[None], axes).to_filename(root / "nilearn.dscalar.nii")


def read_design(root):
    (path,) = (root.parent / "out").rglob("*_stat-glm_*design.tsv")
    return tuple(path.read_text().partition("\n")[0].split("\t")), np.loadtxt(path, skiprows=1)


def measure(folder):
    from tests.benchmarks.timing import BOLDWASH, cost, typical

    root = Path(folder) / "task"
    write_dataset(root)
    flags = ["--glm", "abcdtask", "--contrast", "ab=a-b", "--dense"]
    command = cost(BOLDWASH, root, root.parent / "out", "participant", *flags)
    reml, film, theirs = (typical([cost(*MODULE, who, root) for _ in range(3)]) for who in ("reml", "film", "nilearn"))
    baseline = {"baseline": "nilearn's AR(1) fit", "baseline_seconds": theirs.seconds}
    jobs = {
        f"Dense REML fit, 91k x {N_FRAMES}, {len(read_design(root)[0])} columns": reml,
        "The same by FILM": film,
        "FILM within `--glm abcdtask --dense`: cleaned image, all maps, parcels, report": command,
    }
    return [{"job": job, "seconds": one.seconds, **baseline, "peak_mb": one.peak_mb} for job, one in jobs.items()]


if __name__ == "__main__":
    who, root = sys.argv[1], Path(sys.argv[2])
    fit_nilearn(root) if who == "nilearn" else fit_ours(root, who)
