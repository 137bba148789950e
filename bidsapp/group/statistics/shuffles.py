"""Random orders of subjects that keep related ones together (Winkler et al. 2015)."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

#: With fewer distinct orders than this, p values are coarse.
FEW_ORDERS = 1000


def shuffles(blocks: Sequence[Hashable], seed: int) -> Iterator[np.ndarray]:
    """Orders of the rows, without end. Each swaps whole blocks of one size, and reorders the members of every block."""
    members, by_size = defaultdict(list), defaultdict(list)
    for row, block in enumerate(blocks):
        members[block].append(row)
    for rows in members.values():
        by_size[len(rows)].append(rows)
    tables, rng = [np.array(rows) for rows in by_size.values()], np.random.default_rng(seed)
    while True:
        order = np.empty(len(blocks), np.intp)
        for table in tables:
            swapped = table[rng.permutation(len(table))]
            order[table] = rng.permuted(swapped, axis=1) if table.shape[1] > 1 else swapped
        yield order


def count_orders(blocks: Sequence[Hashable]) -> int:
    sizes = Counter(Counter(blocks).values())
    return math.prod(math.factorial(count) * math.factorial(size) ** count for size, count in sizes.items())
