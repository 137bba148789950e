"""The error rates and power of docs/group-tests.md: python -m tests.group.calibration FOLDER [STUDIES].

FOLDER holds connectomes.npy (subjects x r below the diagonal) and participants.tsv (age, mean_fd) of ds000228.
"""

import sys
from pathlib import Path

import numpy as np

from bidsapp.group.statistics.combat import Harmonized
from bidsapp.group.statistics.edges import edge_ends
from bidsapp.group.statistics.linear_model import Model, centre_in_place, extend_basis, fit
from bidsapp.group.statistics.permutation import shuffle
from bidsapp.group.statistics.qcfc import q_values
from bidsapp.group.statistics.shuffles import shuffles
from tests.written import table

N_PARCELS = 64


def passing(rng, z, term, others, blocks=None, spared=1):
    """3 x edges: which pass by pfwe, q and pnbs, after 99 shuffles."""
    groups, z = np.zeros(len(z), int), z.astype(np.float32)
    basis = extend_basis(np.empty((len(z), 0)), others, groups)[0]
    model = Model(extend_basis(basis, term[:, None], groups)[0], basis, groups)
    centre_in_place(z, groups)
    orders = shuffles(range(len(z)) if blocks is None else blocks, rng.integers(2**32))
    shuffled = shuffle(model, z, found := fit(model, z).weakened(model, spared), orders, 99, N_PARCELS)
    return (
        np.array([shuffled.pfwe, q_values(found.stats["p"] if blocks is None else shuffled.p), shuffled.pnbs]) <= 0.05
    )


def one_study(rng, z, covariates):
    rows, group = rng.choice(len(z), 60, replace=False), np.arange(40) % 2.0
    own, others = z[rows[:40]], covariates[rows[:40]]
    yield "two random groups", passing(rng, own, group, others)
    yield (
        "a trait that goes with motion",
        passing(rng, own, others[:, 1] / others[:, 1].std() + rng.normal(size=40), others),
    )

    for n_sites in (3, 8):
        site = np.arange(40) % n_sites
        uneven = (rng.random(40) < np.linspace(0.2, 0.8, n_sites)[site]).astype(float)
        gain, shift = rng.uniform(0.7, 1.4, (n_sites, 1)), z.std(axis=0) * rng.normal(0, 0.5, (n_sites, z.shape[1]))
        combat = Harmonized(own * gain[site] + shift[site], site, np.c_[uneven, others])
        with_sites = np.c_[others, np.eye(n_sites)[site]]
        yield f"ComBat over {n_sites} sites", passing(rng, combat[:, :], uneven, with_sites, spared=combat.spared)
    yield "the same, not allowing for its shrinkage", passing(rng, combat[:, :], uneven, with_sites)

    pair = np.arange(40) // 2
    related, trait = own + z[rows[40:]][pair], rng.normal(size=40) + rng.normal(size=20)[pair]
    yield "pairs of relatives, with blocks", passing(rng, related, trait, others, pair)
    yield "pairs of relatives, without blocks", passing(rng, related, trait, others)

    planted = np.isin(edge_ends(N_PARCELS), rng.choice(N_PARCELS, 8, replace=False)).all(axis=0)
    for size in (0.8, 1.2):
        found = passing(rng, own + size * np.outer(group, planted * z.std(axis=0)), group, others)
        yield f"28 edges differ by {size} SD", found[:, planted]


if __name__ == "__main__":
    folder, rng, found = Path(sys.argv[1]), np.random.default_rng(0), {}
    z, covariates = (
        np.arctanh(np.load(folder / "connectomes.npy")),
        table(folder / "participants.tsv")[["age", "mean_fd"]],
    )
    z = z[:, np.lexsort(np.tril_indices(N_PARCELS, -1))]
    for _ in range(int(sys.argv[2]) if sys.argv[2:] else 1000):
        for name, passed in one_study(rng, z, covariates.to_numpy()):
            found.setdefault(name, []).append([passed.any(axis=1), passed.mean(axis=1)])
    print("Percent of studies with a finding, and of edges found, by pfwe, q and pnbs")
    for name, rates in found.items():
        print(name, *(100 * np.mean(rates, axis=0)).round(1))
