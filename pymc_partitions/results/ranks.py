"""How levels stand among one another, draw by draw. Pooled levels tie."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel


def rank_figures(draws: NDArray, prob: float) -> dict[str, NDArray]:
    """Return the `rank`, `rank_lower` and `rank_upper` of (level, draw) values; 1 is the highest.

    Tied levels could take any of their places, so the interval covers all of those.
    """
    values = np.array(-draws.T, order="C")
    order = np.argsort(values, axis=1)
    values, places = np.take_along_axis(values, order, 1), np.arange(1, len(draws) + 1)
    is_new = np.diff(values, axis=1, prepend=-np.inf, append=np.inf) != 0
    first, last = np.empty((2, *values.shape), dtype=np.int16)
    np.put_along_axis(first, order, np.maximum.accumulate(is_new[:, :-1] * places, axis=1), 1)
    ends = np.where(is_new[:, 1:], places, len(places))[:, ::-1]
    np.put_along_axis(last, order, np.minimum.accumulate(ends, axis=1)[:, ::-1], 1)
    tail = int((1 - prob) / 2 * len(values))
    return {
        "rank": rank_of(-draws.mean(axis=1)),
        "rank_lower": np.sort(first.T, axis=1, kind="stable")[:, tail].astype(np.int64),
        "rank_upper": np.sort(last.T, axis=1, kind="stable")[:, -1 - tail].astype(np.int64),
    }


def rank_of(values: NDArray) -> NDArray:
    """Return each value's place from the lowest, which is 1. Equal values share their first."""
    return 1 + np.searchsorted(np.sort(values), values)


@kernel
def count_above(draws: NDArray) -> NDArray:
    """Count the draws in which each row of (level, draw) values is above each other."""
    counts = np.zeros((len(draws), len(draws)), dtype=np.int64)
    for i in range(len(draws)):
        for j in range(i):
            one, other, above, below = draws[i], draws[j], 0, 0
            for k in range(len(one)):
                above += one[k] > other[k]
                below += one[k] < other[k]
            counts[i, j], counts[j, i] = above, below
    return counts
