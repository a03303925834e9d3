"""The prior exp(-penalty * pools), which depends only on the number of cuts in each factor."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pymc_partitions.annealing.weights import log_sum


@lru_cache(64)
def cut_counts(shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return the pools, and the log number of partitions, for each way to count cuts per factor.

    A factor of R levels has 0 to R - 1 cuts, so the ways line up with the cells of the lattice.
    """
    pools, log_ways = np.ones(1), np.zeros(1)
    for levels in shape:
        k = np.arange(levels)
        log_choose = gammaln(levels) - gammaln(k + 1) - gammaln(levels - k)
        pools = np.multiply.outer(pools, k + 1).ravel()
        log_ways = np.add.outer(log_ways, log_choose).ravel()
    return pools, log_ways


@lru_cache(64)
def pool_counts(shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
    """Return each possible number of pools, and the log number of partitions that have it."""
    pools, log_ways = cut_counts(shape)
    order = np.argsort(pools)
    distinct, first = np.unique(pools[order], return_index=True)
    return distinct, np.logaddexp.reduceat(log_ways[order], first)


@lru_cache(64)
def log_normalizer(shape: tuple[int, ...], penalty: float) -> float:
    """Return the log of the sum of exp(-penalty * pools) over a profile's partitions."""
    pools, log_ways = pool_counts(shape)
    return log_sum(log_ways - penalty * pools)


def count_pools(shape: tuple[int, ...], states: NDArray) -> NDArray:
    """Return the number of pools of each partition, the cuts being the last axis."""
    pools = np.ones(states.shape[:-1], dtype=np.int64)
    for cuts in np.split(states, np.cumsum(np.array(shape) - 1)[:-1], axis=-1):
        pools *= 1 + cuts.sum(axis=-1, dtype=np.int64)
    return pools
