"""Smoothing a whole CIFTI run, file to file, against ``wb_command -cifti-smoothing``.

The real surfaces and grayordinates come from BOLDWASH_TEST_DATA. Each program is a fresh process on the same cores.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np

from bidsapp.cores import repeatable
from bidsapp.images.cifti import read_cifti_header
from bidsapp.images.reading import open_series
from bidsapp.images.series import Budget, Series
from bidsapp.images.writing import write_series
from bidsapp.spatial.smoothing.smoother import build_smoother, smooth_series
from tests.benchmarks.timing import cost


class Noise(Series):
    def __init__(self, locations, n_frames):
        self.locations, self.n_frames = locations, n_frames

    def read(self, columns):
        shape = (columns.stop - columns.start, self.n_frames)
        return np.random.default_rng(columns.start).standard_normal(shape, np.float32).T


def real_surfaces(shared):
    folder = shared / "real" / "surfaces"
    return {
        f"CORTEX_{side}": folder / f"792564.{side[0]}.midthickness.32k_fs_LR.surf.gii" for side in ("LEFT", "RIGHT")
    }


def write_noise(path, shared, n_frames):
    locations = read_cifti_header(next((shared / "real" / "fmriprep").rglob("*den-91k_bold.dtseries.nii"))).locations
    with path.open("wb") as file:
        write_series(file, Noise(locations, n_frames), 0.72, Budget())


def workbench_command(source, result, surfaces, fwhm_mm):
    sides = ["-left-surface", surfaces["CORTEX_LEFT"], "-right-surface", surfaces["CORTEX_RIGHT"]]
    return ["wb_command", "-cifti-smoothing", source, str(fwhm_mm), str(fwhm_mm), "COLUMN", result, "-fwhm", *sides]


def smooth_file(source, result, surfaces, fwhm_mm):
    budget = Budget(scratch_dir=result.parent)
    series = open_series((source,), "cifti", budget)
    usable = np.ones(len(series.locations), bool)
    smoother = build_smoother(series.locations, usable, surfaces, surface_fwhm_mm=fwhm_mm, volume_fwhm_mm=fwhm_mm)
    smoothed = smooth_series(series, smoother, budget)
    with result.open("wb") as file:
        write_series(file, smoothed, 0.72, budget)
    smoothed.close()
    series.close()


def measure(folder, widths_mm=(2, 6, 10), n_frames=1200):
    """A row for each width, or none without Workbench or the real surfaces."""
    if not (os.environ.get("BOLDWASH_TEST_DATA") and shutil.which("wb_command")):
        return []
    shared = Path(os.environ["BOLDWASH_TEST_DATA"]).resolve()
    source, result = (Path(folder) / f"{name}.dtseries.nii" for name in ("noise", "smoothed"))
    source.parent.mkdir(parents=True, exist_ok=True)
    write_noise(source, shared, n_frames)
    rows = []
    for fwhm_mm in widths_mm:
        seconds, peak_mb = cost(sys.executable, "-m", "tests.benchmarks.smoothing", source, result, shared, fwhm_mm)
        result.unlink()
        baseline_seconds, _ = cost(*workbench_command(source, result, real_surfaces(shared), fwhm_mm))
        result.unlink()
        rows.append(
            {
                "job": f"Smooth 91k x {n_frames:,} by {fwhm_mm} mm",
                "seconds": seconds,
                "baseline": "wb_command -cifti-smoothing",
                "baseline_seconds": baseline_seconds,
                "peak_mb": peak_mb,
            }
        )
    source.unlink()
    return rows


if __name__ == "__main__":
    with repeatable(len(os.sched_getaffinity(0))):
        smooth_file(Path(sys.argv[1]), Path(sys.argv[2]), real_surfaces(Path(sys.argv[3])), float(sys.argv[4]))
