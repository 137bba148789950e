"""A copy of the synthetic subject to damage, for tests of awkward but ordinary inputs through the command line."""

import json
import shutil

import nibabel as nib
import numpy as np

from tests.written import about, only, table

RUN = "sub-900001_task-rest_dir-LR"
SERIES = "*_stat-mean_*_timeseries.tsv"
NIFTI = ("--file-format", "nifti")
REGRESS = '[[step]]\ndo = "regress"\nregressors = {}\n'


class Study:
    """A copy of the synthetic fMRIPrep subject to damage, and the command to run on it."""

    def __init__(self, cases, folder, boldwash):
        self.cases, self.folder, self.boldwash, self.calls = cases, folder, boldwash, 0
        self.root = shutil.copytree(cases / "fmriprep", folder / "mes données [1]", copy_function=shutil.copyfile)
        self.func = self.root / "sub-900001" / "func"
        self.cifti, self.volume = self.file("*.dtseries.nii"), self.file("*_bold.nii.gz")
        self.confounds = self.file("*_timeseries.tsv")

    def file(self, pattern):
        return only(self.root, pattern)

    def __call__(self, *flags, recipe="24P", status=0, atlas=None):
        """Run into a new folder, ``self.out``, and return what was printed. ``recipe`` is a preset or TOML."""
        self.calls += 1
        self.out = self.folder / f"out {self.calls}"
        if "\n" in recipe:
            (self.folder / "own.toml").write_text(recipe)
            recipe = self.folder / "own.toml"
        atlas = atlas or self.cases / ("toy_dseg.nii.gz" if "nifti" in flags else "toy.dlabel.nii")
        found, printed = self.boldwash(
            self.root, self.out, "participant", "--recipe", recipe, "--atlas", atlas, "--nprocs", 1, *flags
        )
        assert found == status, printed
        assert "Traceback" not in printed
        return " ".join(printed.split())

    def refused(self, *words, flags=(), status=65, **options):
        printed = self(*flags, status=status, **options)
        assert all(word in printed for word in words), printed
        assert not list(self.out.rglob(SERIES))

    def result(self, pattern=SERIES):
        return table(only(self.out, pattern))

    @property
    def qc(self):
        return self.result("*_qc.tsv").iloc[0]

    @property
    def notes(self):
        return " ".join(about(only(self.out, SERIES))["Notes"])

    def set_confounds(self, rows=slice(None), **columns):
        changed = table(self.confounds).assign(**columns).iloc[rows]
        changed.to_csv(self.confounds, sep="\t", na_rep="n/a", index=False)

    def set_cifti(self, change):
        image = nib.load(self.cifti, mmap=False)
        values = change(image.get_fdata(dtype=np.float32))
        nib.save(
            nib.Cifti2Image(values, (image.header.get_axis(0)[: len(values)], image.header.get_axis(1))), self.cifti
        )

    def set_sidecars(self, run="", **fields):
        for path in self.func.glob(f"sub*{run}_*bold.json"):
            path.write_text(json.dumps(json.loads(path.read_text()) | fields))

    def add_run(self, name):
        for path in list(self.func.glob(f"{RUN}_[ds]*")):
            shutil.copy(path, self.func / path.name.replace(RUN, name))

    def rename(self, old, new):
        for path in list(self.func.iterdir()):
            path.rename(path.with_name(path.name.replace(old, new)))


def at(frames, value, otherwise=0.0):
    values = np.full(300, otherwise)
    values[frames] = value
    return values
