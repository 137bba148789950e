"""A study of tiny runs that is called in this process, and whose output is compared with a fresh folder's."""

import contextlib
import io
import json
import os
import shutil
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import nibabel as nib
import numpy as np
from scipy.io import loadmat

from bidsapp.cli import main
from bidsapp.store.ledger import Ledger
from bidsapp.store.stamps import content_hash
from tests.subject import CASES, DLABEL
from tests.written import only, table

FRAMES = 48
MODEL = ("--event-string", "win:boynton|loss:boynton")
QUICK_GROUP = ("--bootstraps", 0, "--modularity-repeats", 0, "--no-tangent")
#: Few regressors, as the runs are short. The mindy export needs this kind of DVARS.
RECIPE = 'censor.dvars_kind = "relative"\n[[step]]\ndo = "regress"\nregressors = ["global_signal"]\n'
PLUGIN_STEP = '[[step]]\ndo = "plugin"\nfunction = "tidy"\n'


@dataclass
class Call:
    status: int
    printed: str
    warnings: str


@cache
def _template():
    confounds = table(only(CASES / "fmriprep", "*confounds*.tsv"))
    columns = confounds.filter(regex="^((trans|rot)_.|global_signal|csf|white_matter|framewise_displacement)$")
    return nib.load(only(CASES / "fmriprep", "*.dtseries.nii")).header.get_axis(1), columns


class Study:
    def __init__(self, folder):
        self.folder = folder
        self.data.mkdir(parents=True)
        shutil.copyfile(CASES / "fmriprep/dataset_description.json", self.data / "dataset_description.json")
        self.clock_s = 10**9
        self.write("lab.toml", RECIPE)
        self.write("other.toml", RECIPE.replace("global_signal", "csf"))
        self.draw_atlas("first", 0)
        self.draw_atlas("second", 30)
        self.write_events()

    data = property(lambda self: self.folder / "in")
    out = property(lambda self: self.folder / "out")

    def touch(self, path):
        """Each change gets a time of its own, however coarse the file system's clock."""
        self.clock_s += 1
        os.utime(path, (self.clock_s, self.clock_s))
        return path

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)
        return self.touch(self.folder / name)

    def scan(self, stem, seed, frames=FRAMES):
        """Write a run such as ``sub-01_task-cards_run-1``, or replace it as preprocessing it again would."""
        func = Path("in", *(part for part in stem.split("_") if part.startswith(("sub-", "ses-"))), "func")
        locations, confounds = _template()
        self.write(func / f"{stem}_space-fsLR_den-91k_bold.json", json.dumps({"RepetitionTime": 2.0}))
        text = confounds[:frames].to_csv(sep="\t", index=False, na_rep="n/a")
        self.write(func / f"{stem}_desc-confounds_timeseries.tsv", text)
        random = np.random.default_rng(seed)
        shared = random.normal(size=(frames, 4)) @ random.normal(size=(4, len(locations)))
        values = (1000 + 5 * shared + 10 * random.normal(size=shared.shape)).astype("f4")
        path = self.folder / func / f"{stem}_space-fsLR_den-91k_bold.dtseries.nii"
        nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 2.0, frames), locations)).to_filename(path)
        return self.touch(path)

    def files_of(self, stem):
        return sorted(self.data.rglob(f"{stem}_*"))

    def delete(self, stem):
        for path in self.files_of(stem):
            path.unlink()

    def rename(self, old, new):
        """Put ``new`` for ``old``, such as ``run-2`` or ``sub-03``, in all names of the input."""
        for path in sorted(self.data.rglob(f"*{old}*"), reverse=True):
            path.rename(path.with_name(path.name.replace(old, new)))

    def copy_input(self):
        """As ``cp -r`` and back: the same bytes with new times."""
        for path in self.data.rglob("*.*"):
            self.touch(path)

    def move(self):
        self.folder = self.folder.rename(self.folder.with_name(self.folder.name + "2"))

    def write_events(self, start_s=4, kinds=("win", "loss")):
        rows = (f"{start_s + 22 * at}\t10\t{kind}\n" for at, kind in enumerate(kinds * 2))
        return self.write("in/task-cards_events.tsv", "onset\tduration\ttrial_type\n" + "".join(rows))

    def write_plugin(self, power):
        return self.write("steps.py", f"def tidy(data, context):\n    return data * abs(data) ** {power}\n")

    def draw_atlas(self, name, shift):
        """The toy atlas with its borders moved: the same parcel names, for other locations."""
        image, path = nib.load(DLABEL), self.folder / f"{name}.dlabel.nii"
        nib.Cifti2Image(np.roll(image.get_fdata(), shift, 1), image.header, image.nifti_header).to_filename(path)
        return self.touch(path)

    def run(self, level, *flags, out="out", status=0):
        """Paths are taken from the study's folder. With ``status`` None, any is accepted."""
        content_hash.cache_clear()  # as in a new process
        printed, warnings = io.StringIO(), io.StringIO()
        with contextlib.chdir(self.folder), contextlib.redirect_stdout(printed), contextlib.redirect_stderr(warnings):
            found = main(["in", out, level, *map(str, flags)])
        call = Call(found, printed.getvalue() + warnings.getvalue(), warnings.getvalue())
        assert status in (None, found), [line for line in call.printed.splitlines() if line.startswith("Error")]
        assert "Unexpected failure" not in call.printed, call.printed
        return call

    def participant(self, *flags, recipes=("lab",), atlases=("first",), **options):
        files = ["--recipe", *(f"{name}.toml" for name in recipes)]
        files += ["--atlas", *(f"{name}.dlabel.nii" for name in atlases)] if atlases else []
        return self.run("participant", "--nprocs", 1, *files, *flags, **options)

    def group(self, *flags, **options):
        return self.run("group", *QUICK_GROUP, *flags, **options)

    def fresh(self, *flags, **options):
        """The results of a call into a new folder."""
        shutil.rmtree(self.folder / "fresh", ignore_errors=True)
        self.participant(*flags, out="fresh", **options)
        return results(self.folder / "fresh")

    @contextlib.contextmanager
    def killed_at(self, is_fatal):
        """A call in the block dies at the first rename for whose target ``is_fatal`` holds, and cleans up nothing."""
        rename, left = Path.replace, self.folder / "as it was left"

        def watched(path, target):
            if not left.exists() and is_fatal(target):
                shutil.copytree(self.out, left)
                raise KeyboardInterrupt
            return rename(path, target)

        with mock.patch.object(Path, "replace", watched):
            yield
        if left.exists():
            shutil.rmtree(self.out)
            left.rename(self.out)

    def current(self):
        """The records that the ledger offers."""
        ledger = Ledger(self.out, self.data)
        return [record for subject in ledger.subjects() for record in ledger.current(f"sub-{subject}")]

    def times(self):
        return {name: (self.out / name).stat().st_mtime_ns for name in result_files(self.out)}

    def assert_current(self, call, fresh):
        """Each result equals the fresh folder's, or the call's warnings name it."""
        found = results(self.out)
        stale = [name for name in found if not same(found[name], fresh.get(name))]
        assert [name for name in stale if Path(name).name not in call.warnings] == [], call.warnings
        assert len(stale) < len(found)


def result_files(out):
    paths = (path for top in (*out.glob("sub-*/"), out / "sourcedata") for path in top.rglob("[!.]*"))
    return sorted(
        path.relative_to(out).as_posix() for path in paths if path.is_file() and path.suffix not in (".json", ".png")
    )


def results(out):
    """The contents of the subjects' results and exports, by their paths."""
    return {name: (out / name).read_bytes() for name in result_files(out) if not name.endswith(".npz")}


def same(first, second):
    """To the byte, or else as numbers: a sum may be taken in another order where other products are made with it."""
    if first == second or first is None or second is None:
        return first == second
    first, second = _numbers(first), _numbers(second)
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-4, atol=1e-4, equal_nan=True)


def _numbers(content):
    if content.startswith(b"MATLAB"):
        return np.array(list(_leaves(loadmat(io.BytesIO(content), simplify_cells=True))))
    if content[4:7] == b"n+2":
        return nib.Cifti2Image.from_bytes(content).get_fdata()
    return np.array(list(_leaves(content.replace(b",", b" ").split())))


def _leaves(value):
    if isinstance(value, dict):
        value = [item for key, item in value.items() if not key.startswith("__")]
    if isinstance(value, list | np.ndarray):
        for item in np.ravel(value) if isinstance(value, np.ndarray) else value:
            yield from _leaves(item)
    else:
        with contextlib.suppress(ValueError, TypeError):
            yield float(value)
