"""Participant output folders made directly from connectomes, for the group level to read."""

import numpy as np

from bidsapp.store.ledger import Ledger
from bidsapp.store.names import Names, atlas_file
from bidsapp.store.records import Product
from bidsapp.store.tables import read_rows, write_matrix, write_rows
from tests.written import table

SPACE = {"space": "MNI152NLin6Asym", "res": "2"}
STEM = "task-rest_space-MNI152NLin6Asym_atlas-Toy_res-2"


def parcel_names(n):
    return [f"P{index}" for index in range(n)]


def network_of(n_parcels, n_networks=3):
    return np.arange(n_parcels) * n_networks // n_parcels


def connectome(rng, n_parcels=12, artefact=0.0, n_frames=150, n_networks=3, first_network=1.0):
    """Correlations of planted networks, with a signal of size ``artefact`` that all parcels share."""
    networks = rng.standard_normal((n_frames, n_networks))
    networks[:, 0] *= first_network
    series = networks[:, network_of(n_parcels, n_networks)] + 1.5 * rng.standard_normal((n_frames, n_parcels))
    return np.corrcoef((series + artefact * rng.standard_normal((n_frames, 1))).T)


def upper(matrices):
    """Subjects x edges."""
    return np.array([matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices])


def partial_r(x, y, covariates):
    design = np.column_stack([np.ones(len(x)), covariates])
    return np.corrcoef([values - design @ np.linalg.lstsq(design, values)[0] for values in (x, y)])[0, 1]


def names_of(root, subject, recipe, space=SPACE, ses=None, task="rest", **entities):
    return Names(root, {"sub": subject, **({"ses": ses} if ses else {}), "task": task, **entities}, space, recipe)


def record(names, path, kind="run", **labels):
    """Enter a file in the ledger, as a product of no input."""
    run = Product("run", names, runs=[names.run_name])
    entry = (run if kind == "run" else run.child(kind, **labels)).record()
    entry.parents = {} if kind == "run" else {run.id: ""}
    entry.files = {path.relative_to(names.root).as_posix(): None}
    Ledger(names.root, names.root).write(entry)
    return path


def forget(path):
    """Remove a connectome and its record, as if it had never been made."""
    root, owner = path.parents[2], path.parents[1].name
    ledger = Ledger(root, root)
    ledger.delete(next(each.id for each in ledger.records(owner) if path.relative_to(root).as_posix() in each.files))
    path.unlink()


def write_relmat(names, matrix, atlas="Toy", stat="pearsoncorrelation", **more):
    path = names.path("relmat", atlas=atlas, stat=stat, **more)
    write_matrix(path, parcel_names(len(matrix)), matrix.astype(np.float32), parcel_names(len(matrix)))
    if stat == "pearsoncorrelation" and not more:
        return record(names, path, "parcels", atlas=atlas)
    return record(names, path, "connectome", atlas=atlas, stat=stat)


def write_run(names, matrix, **quality):
    write_rows(names.path("qc"), [quality])
    record(names, names.path("qc"))
    return None if matrix is None else write_relmat(names, matrix)


def write_atlas_table(root, n_parcels, space=SPACE):
    """Returns the centres. The rows are out of order, as only their names may be relied on."""
    centres = np.random.default_rng(0).uniform(-60, 60, (n_parcels, 3)).round(2)
    rows = [
        {"index": index + 1, "name": name, "network": "ABC"[network], **dict(zip("xyz", centres[index], strict=True))}
        for index, (name, network) in enumerate(zip(parcel_names(n_parcels), network_of(n_parcels), strict=True))
    ]
    write_rows(atlas_file(root, space, "Toy", ".tsv"), rows[::-1])
    return centres


class Study:
    """An input and an output folder. Recipe ``none`` keeps an artefact that grows with motion; ``clean`` has none."""

    def __init__(self, folder, n=14, recipes=("none", "clean"), seed=0, **entities):
        self.input, self.output = folder / "input", folder / "output"
        self.input.mkdir(exist_ok=True)
        self.rng = np.random.default_rng(seed)
        self.subjects = [f"{index + 1:02d}" for index in range(n)]
        self.fd = self.rng.permutation(np.linspace(0.05, 0.6, n)).round(4)
        self.trait = self.rng.permutation(np.linspace(0.3, 2, n))
        self.centres = write_atlas_table(self.output, 12)
        self.matrices, self.paths = {recipe: [] for recipe in recipes}, {}
        for subject, fd, trait in zip(self.subjects, self.fd, self.trait, strict=True):
            (self.input / f"sub-{subject}").mkdir(exist_ok=True)
            for recipe in recipes:
                matrix = connectome(self.rng, artefact=4 * fd * (recipe == "none"), first_network=trait)
                self.matrices[recipe].append(matrix)
                self.paths[subject, recipe] = write_run(self.names(subject, recipe, **entities), matrix, mean_fd=fd)

    def names(self, subject, recipe, **more):
        return names_of(self.output, subject, recipe, **more)

    def edges(self, recipe):
        return upper(self.matrices[recipe])

    def run(self, boldwash, *flags, status=0):
        found, printed = boldwash(self.input, self.output, "group", "--bootstraps", "200", *flags)
        assert found == status, printed
        assert "Traceback" not in printed
        return printed

    def rows(self, name):
        return read_rows(self.output / "group" / f"{name}.tsv")

    def relmat(self, stat, recipe):
        return upper([table(self.output / f"group/{STEM}_stat-{stat}_desc-{recipe}_relmat.tsv", index_col=0).values])[0]

    def edge_table(self, recipe, stat="pearsoncorrelation"):
        return table(self.output / f"group/{STEM}_stat-{stat}_desc-{recipe}_edges.tsv", index_col=0)

    def phenotype(self, **columns):
        """Writes a table of the trait and of ``columns``, with its rows in reverse."""
        columns = {"Subject": self.subjects, "trait": self.trait, **columns}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        write_rows(self.input / "scores.tsv", rows[::-1])
        return self.input / "scores.tsv"

    def benchmark(self, task="rest"):
        return {row["recipe"]: row for row in self.rows(f"task-{task}_benchmark")}
