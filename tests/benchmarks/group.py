"""The group level with no option, on 100 and on 1,000 subjects of 400 parcels under 4 recipes.

The baseline of the larger cohort is ten times the smaller one's time: what linear growth would cost. Connectomes are
hard links to a pool of simulated ones, each parsed anew. The results take about 7 GB of disk, and are removed.
"""

import shutil
from pathlib import Path

import numpy as np

from bidsapp.store.tables import read_rows, write_rows
from tests.benchmarks.timing import BOLDWASH, cost
from tests.group.outputs import connectome, names_of, record, write_atlas_table, write_relmat, write_run

N_PARCELS = 400
POOL = 50
#: How much of the artefact each recipe leaves.
RECIPES = {"none": 4, "weak": 2, "fair": 1, "clean": 0}


def write_cohort(folder, n_subjects, pool):
    rng = np.random.default_rng(0)
    fd = rng.uniform(0.05, 0.5, POOL)
    write_atlas_table(folder / "output", N_PARCELS)
    for index in range(n_subjects):
        for recipe, left in RECIPES.items():
            names, key = names_of(folder / "output", f"{index:04d}", recipe), (index % POOL, recipe)
            write_run(names, None, mean_fd=fd[key[0]], n_frames=600, n_kept=600, dof_regressors=36)
            if key in pool:
                path = names.path("relmat", atlas="Toy", stat="pearsoncorrelation")
                record(names, path, "parcels", atlas="Toy").hardlink_to(pool[key])
            else:
                pool[key] = write_relmat(names, connectome(rng, N_PARCELS, left * fd[key[0]], 600, 7))
    people = [
        {"participant_id": f"sub-{index:04d}", "age": rng.uniform(8, 80), "sex": rng.choice(["F", "M"])}
        for index in range(n_subjects)
    ]
    write_rows(folder / "input" / "participants.tsv", people)


def measure(folder, sizes=(100, 1000)):
    folder, pool, rows = Path(folder) / "group", {}, []
    try:
        for n_subjects in sizes:
            cohort = folder / str(n_subjects)
            write_cohort(cohort, n_subjects, pool)
            seconds, peak_mb = cost(BOLDWASH, cohort / "input", cohort / "output", "group")
            results = read_rows(cohort / "output" / "group" / "task-rest_benchmark.tsv")
            assert [row["n"] for row in results] == [str(n_subjects)] * len(RECIPES)
            rows.append(
                {
                    "job": f"group level, {n_subjects:,} subjects x {N_PARCELS} parcels x {len(RECIPES)} recipes",
                    "seconds": seconds,
                    "baseline": f"linear growth from {sizes[0]} subjects" if rows else None,
                    "baseline_seconds": rows[0]["seconds"] * n_subjects / sizes[0] if rows else None,
                    "peak_mb": peak_mb,
                }
            )
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    return rows
