"""The lattice of a profile's cells, and the pools into which a partition cuts it."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Profile
from pymc_partitions.partitions.compiling import kernel


def lattice(profile: Profile) -> tuple[int, ...]:
    """Return a profile's shape without the factors that have no cuts."""
    return tuple(levels for levels in profile.shape if levels > 1) or (1,)


def cumulate(values: NDArray, shape: tuple[int, ...]) -> NDArray:
    """Sum (statistic, cell) values along every factor."""
    sums = np.asarray(values, dtype=float).reshape(-1, *shape)
    for axis in range(1, sums.ndim):
        sums = sums.cumsum(axis=axis)
    return sums.reshape(len(values), -1)


@kernel
def label_cells(shape: NDArray, state: NDArray, pool: NDArray) -> None:
    """Write each cell's pool, numbered in C order, to `pool`."""
    n, n_pools, cut = 1, 1, len(state)
    pool[0] = 0
    for f in range(len(shape) - 1, -1, -1):
        cut -= shape[f] - 1
        shift = 0
        for level in range(1, shape[f]):
            shift += n_pools * state[cut + level - 1]
            to = np.uint64(level * n)
            for i in range(np.uint64(n)):
                pool[to + i] = pool[i] + shift
        n *= shape[f]
        n_pools += shift
