"""Cell means given a partition: their draws and their moments."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.families import pool_draw, pool_posteriors
from pymc_partitions.partitions.keys import link_equal, merge_equal, row_keys
from pymc_partitions.partitions.target import Target, pool_totals, workspace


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


@kernel
def _condition(target: Target, state: NDArray, totals: NDArray, index: NDArray) -> NDArray:
    """Return the pools' posteriors (a, b, mean, variance), leaving cells' pools in `index`."""
    n = pool_totals(target, state, np.int64(-1), totals, index)
    label_cells(target.shape, state, index)
    return pool_posteriors(target.kind, target.constants, totals, n)


@kernel
def condition(target: Target, state: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's pool, and each pool's posterior as a row of a, b, mean and variance."""
    totals, index = workspace(target)
    posterior = _condition(target, state, totals, index)
    return index[: totals.shape[1]], posterior


@kernel
def draw_means(
    target: Target, states: NDArray, out: NDArray, first: int, rng: np.random.Generator
) -> None:
    """Draw the cell means for each partition into a row of `out`, from column `first`."""
    totals, index = workspace(target)
    heads, following = link_equal(row_keys(states))
    for i in heads:
        posterior = _condition(target, states[i], totals, index)
        while i >= 0:
            for h in range(len(posterior)):
                totals[0, h] = pool_draw(target.kind, posterior[h, 0], posterior[h, 1], rng)
            for cell in range(np.uint64(totals.shape[1])):
                out[i, np.uint64(first) + cell] = totals[0, np.uint64(index[cell])]
            i = following[i]


@kernel
def sum_moments(target: Target, states: NDArray, weight: NDArray, center: NDArray) -> NDArray:
    """Sum by weight each cell's conditional mean less `center`, its square and the variance."""
    totals, index = workspace(target)
    heads, merged = merge_equal(states, weight)
    sums = np.zeros((3, len(center)))
    for u in range(len(heads)):
        posterior = _condition(target, states[heads[u]], totals, index)
        w = merged[u]
        for cell in range(len(center)):
            pool = np.uint64(index[cell])
            distance = posterior[pool, 2] - center[cell]
            sums[0, cell] += w * distance
            sums[1, cell] += w * distance * distance
            sums[2, cell] += w * posterior[pool, 3]
    return sums


def cell_moments(target: Target, states: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's posterior mean and sd, given weights that sum to one."""
    pool, posterior = condition(target, states[np.argmax(weight)])
    center = posterior[pool, 2]
    shift, square, variance = sum_moments(target, states, weight, center)
    return center + shift, np.sqrt(np.maximum(square - shift**2, 0.0) + variance)


def standard_errors(
    target: Target, states: NDArray, weight: NDArray, group: NDArray, mean: NDArray
) -> NDArray:
    """Return the Monte Carlo error of each cell's `mean`, from the spread of sorted groups."""
    firsts = 1 + np.flatnonzero(np.diff(group))
    if not len(firsts):
        return np.full(len(mean), np.nan)
    if len(firsts) + 1 == len(group):
        squares = sum_moments(target, states, np.square(weight), mean)[1]
    else:
        parts = zip(np.split(states, firsts), np.split(weight, firsts), strict=True)
        squares = sum(np.square(sum_moments(target, *part, mean)[0]) for part in parts)
    return np.sqrt(squares * (len(firsts) + 1) / len(firsts))


@kernel
def have_rows(shape: NDArray, states: NDArray, n: NDArray) -> NDArray:
    """Tell, for each partition and cell, whether the cell's pool has rows."""
    out = np.empty((len(states), len(n)), dtype=np.bool_)
    pool, filled = np.empty(len(n), dtype=np.int64), np.empty(len(n), dtype=np.bool_)
    for i in range(len(states)):
        label_cells(shape, states[i], pool)
        filled[:] = False
        for cell in range(len(n)):
            filled[pool[cell]] |= n[cell] > 0
        for cell in range(len(n)):
            out[i, cell] = filled[pool[cell]]
    return out
