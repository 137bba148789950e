"""Small task datasets with known contents, and reading what a model wrote."""

import json
import shutil

import nibabel as nib
import numpy as np
from scipy.stats import gamma

from tests.subject import CASES, DLABEL
from tests.written import only, table

QUNEX = CASES / "expected" / "qunex-glm"
GAMBLING = ("--task-id", "gambling", "--atlas", DLABEL, "--nprocs", 1)
TR, N_FRAMES, SHAPE = 1.0, 200, (4, 4, 2)
SPACE = "space-MNI152NLin2009cAsym"
AFFINE = np.diag([3.0, 3, 3, 1])
EVENTS = [(10 + 23 * block, 10, ("go", "stop")[block % 2]) for block in range(8)]
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]


def statmap(out, stat, task="*"):
    """The table of a whole task."""
    paths = [p for p in out.rglob(f"*task-{task}_space-*stat-{stat}_*statmap.tsv") if not is_of_run(p)]
    assert len(paths) == 1, paths
    return table(paths[0], index_col="regressor")


def is_of_run(path):
    return "_run-" in path.name or "_dir-" in path.name


def dense(out, pattern):
    """Maps by name, each along the image's locations."""
    path = only(out, pattern)
    values = nib.load(path).get_fdata()
    names = json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())["MapNames"]
    stack = values if path.name.endswith("dscalar.nii") else np.moveaxis(values.reshape(*values.shape[:3], -1), 3, 0)
    return dict(zip(names, stack, strict=True))


def expected_response(kind, events=EVENTS, at_s=TR / 2, n_frames=N_FRAMES):
    """A block's double-gamma response in closed form, ``at_s`` into each frame. A long block levels off at 1."""
    times_s = np.arange(n_frames) * TR + at_s

    def step(start_s):
        return (gamma.cdf(times_s - start_s, 6) - gamma.cdf(times_s - start_s, 16) / 6) * 6 / 5

    return sum(step(onset) - step(onset + duration) for onset, duration, name in events if name == kind)


def write_events(path, events=EVENTS):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("onset\tduration\ttrial_type\n" + "".join("\t".join(map(str, row)) + "\n" for row in events))


def add_run(root, run=1, task="sst", *, events=EVENTS, seed=0, sidecar=None, n_dummy=0, mask=None, added=0, noise=1):
    """A volume whose first slice answers ``go`` by 20, and whose second answers ``stop`` by -10.

    It moves in frames 50 and 51, and the data follow trans_x. Returns the voxels (x y z t) and the motion.
    """
    rng, func = np.random.default_rng([seed, run or 0]), root / "sub-01" / "func"
    stem = f"sub-01_task-{task}" + (f"_run-{run}" if run else "")
    write_events(func / f"{stem}_events.tsv", events)
    motion = rng.normal(0, 0.01, (N_FRAMES, 6)).cumsum(axis=0) / [1, 1, 1, 50, 50, 50]
    motion[50, 1] += 2
    at_s = (sidecar or {}).get("StartTime", TR / 2)
    data = 1000 + noise * rng.standard_normal((*SHAPE, N_FRAMES)) + 30 * motion[:, 0] + added
    data[:, :, 0] += 20 * expected_response("go", events, at_s)
    data[:, :, 1] -= 10 * expected_response("stop", events, at_s)
    data[..., :n_dummy] += 500
    nib.Nifti1Image(data.astype(np.float32), AFFINE).to_filename(func / f"{stem}_{SPACE}_desc-preproc_bold.nii.gz")
    inside = np.ones(SHAPE, np.uint8) if mask is None else mask.astype(np.uint8)
    nib.Nifti1Image(inside, AFFINE).to_filename(func / f"{stem}_{SPACE}_desc-brain_mask.nii.gz")
    (func / f"{stem}_{SPACE}_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR, **(sidecar or {})}))
    names = [*MOTION, *(f"non_steady_state_outlier{frame:02d}" for frame in range(n_dummy))]
    columns = np.c_[motion, np.eye(N_FRAMES, n_dummy)]
    path = func / f"{stem}_desc-confounds_timeseries.tsv"
    np.savetxt(path, columns, delimiter="\t", header="\t".join(names), comments="")
    return data.astype(np.float32).astype(np.float64), motion


class Study:
    """``study(*flags)`` runs the participant level, on an atlas of the two slices, and returns what it printed."""

    def __init__(self, folder, boldwash):
        self.folder, self.root, self.out, self._boldwash = folder, folder / "in", folder / "out", boldwash
        self.func = self.root / "sub-01" / "func"
        labels = np.broadcast_to(np.array([1, 2], np.int16), SHAPE)
        nib.Nifti1Image(np.array(labels), AFFINE).to_filename(folder / "slices_dseg.nii.gz")
        (folder / "slices_dseg.tsv").write_text("index\tname\n1\tlower\n2\tupper\n")

    def file(self, name, text):
        (self.folder / name).write_text(text)
        return self.folder / name

    def __call__(self, *flags, status=0, fresh=False):
        if fresh:
            shutil.rmtree(self.out)
        atlas = ("--atlas", self.folder / "slices_dseg.nii.gz", "--nprocs", 1)
        found, printed = self._boldwash(self.root, self.out, "participant", *atlas, *flags)
        assert found == status, printed
        return " ".join(printed.split())
