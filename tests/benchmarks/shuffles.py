"""A test of 79,800 edges in 1,000 subjects: 5,000 shuffles of "~ diagnosis + age + site + mean_fd", with three sites.

Each contender is a process with a thread for each core. It makes the same random float32 edges, which is not timed.
The bare products are those that Freedman and Lane's statistic needs: the five shuffled regressors times the edges.
The baselines run fewer shuffles and are scaled. Of permuted_ols, only the time that grows with the shuffles is.
"""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bidsapp import cores
from bidsapp.execution.machine import usable_cores
from bidsapp.group.statistics.linear_model import Model, centre_in_place, extend_basis, fit
from bidsapp.group.statistics.permutation import shuffle
from bidsapp.group.statistics.shuffles import shuffles
from tests.benchmarks.timing import cost


def study(n_subjects, n_parcels):
    rng = np.random.default_rng(0)
    edges = rng.standard_normal((n_subjects, n_parcels * (n_parcels - 1) // 2), dtype=np.float32)
    others = np.column_stack([rng.normal(size=(n_subjects, 2)), np.eye(3)[np.arange(n_subjects) % 3, 1:]])
    return edges, rng.integers(0, 2, (n_subjects, 1)).astype(float), others


def ours(edges, tested, others, n_parcels, n_shuffles):
    groups = np.zeros(len(edges), int)
    basis = extend_basis(np.empty((len(edges), 0)), others, groups)[0]
    model = Model(extend_basis(basis, tested, groups)[0], basis, groups)
    with cores.repeatable(usable_cores()):
        centre_in_place(edges, groups)
        found = shuffle(model, edges, fit(model, edges), shuffles(range(len(edges)), 0), n_shuffles, n_parcels)
    assert np.isfinite(found.pfwe).all() and found.components


def products(edges, tested, others, n_parcels, n_shuffles):
    rows = np.random.default_rng(0).standard_normal((100 * (1 + others.shape[1]), len(edges)), dtype=np.float32)
    result = np.empty((len(rows), edges.shape[1]), np.float32)
    for _ in range(n_shuffles // 100):
        np.matmul(rows, edges, out=result)


def nilearn(edges, tested, others, n_parcels, n_shuffles):
    from nilearn.mass_univariate import permuted_ols

    permuted_ols(tested, edges, others, n_perm=n_shuffles, random_state=0, n_jobs=1, verbose=0)


def measure(folder, n_subjects=1000, n_parcels=400, n_shuffles=5000):
    def timed(contender, n):
        result = Path(folder) / "seconds.txt"
        peak_mb = cost(sys.executable, "-m", __name__, contender, n_subjects, n_parcels, n, result).peak_mb
        return float(result.read_text()), peak_mb

    seconds, peak_mb = timed("ours", n_shuffles)
    job = f"{n_shuffles:,} shuffles of {n_subjects:,} subjects x {n_parcels * (n_parcels - 1) // 2:,} edges"
    few, more = timed("nilearn", 10)[0], timed("nilearn", 110)[0]
    baselines = {
        "the bare matrix products, scaled from 500 shuffles": timed("products", 500)[0] * n_shuffles / 500,
        "nilearn's permuted_ols, scaled from 10 and 110 shuffles": few + (more - few) * (n_shuffles - 10) / 100,
    }
    return [
        {"job": job, "seconds": seconds, "peak_mb": peak_mb, "baseline": name, "baseline_seconds": theirs}
        for name, theirs in baselines.items()
    ]


if __name__ == "__main__":
    n_subjects, n_parcels, n_shuffles = map(int, sys.argv[2:5])
    data, start = study(n_subjects, n_parcels), time.perf_counter()
    with threadpool_limits(usable_cores()):
        {"ours": ours, "products": products, "nilearn": nilearn}[sys.argv[1]](*data, n_parcels, n_shuffles)
    Path(sys.argv[5]).write_text(str(time.perf_counter() - start))
