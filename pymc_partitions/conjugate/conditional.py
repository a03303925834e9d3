"""Cell means given a partition: their draws and their moments."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers, checkpoint
from pymc_partitions.conjugate.families.switch import pool_draw, pool_posteriors
from pymc_partitions.conjugate.target import NO_FACTOR, PoolTarget, pool_totals, workspace
from pymc_partitions.design import Layout
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.keys import link_equal, merge_equal, row_keys
from pymc_partitions.partitions.lattice import label_cells

_VALUES_PER_TASK = 2**20


@kernel
def _condition(target: PoolTarget, state: NDArray, totals: NDArray, index: NDArray) -> NDArray:
    """Return the pools' posteriors (a, b, mean, variance), leaving cells' pools in `index`."""
    n = pool_totals(target, state, NO_FACTOR, totals, index)
    label_cells(target.shape, state, index)
    return pool_posteriors(target.kind, target.constants, totals, n)


@kernel
def condition(target: PoolTarget, state: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's pool, and each pool's posterior as a row of a, b, mean and variance."""
    totals, index = workspace(target)
    posterior = _condition(target, state, totals, index)
    return index[: totals.shape[1]], posterior


@kernel
def draw_means(
    target: PoolTarget, states: NDArray, out: NDArray, first: int, rng: np.random.Generator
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
def sum_moments(target: PoolTarget, states: NDArray, weight: NDArray, center: NDArray) -> NDArray:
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


def cell_moments(target: PoolTarget, states: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's posterior mean and sd, given weights that sum to one."""
    pool, posterior = condition(target, states[np.argmax(weight)])
    center = posterior[pool, 2]
    shift, square, variance = sum_moments(target, states, weight, center)
    return center + shift, np.sqrt(np.maximum(square - shift**2, 0.0) + variance)


def standard_errors(
    target: PoolTarget, states: NDArray, weight: NDArray, group: NDArray, mean: NDArray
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


def sample_means(
    layout: Layout,
    targets: Sequence[PoolTarget],
    states: NDArray,
    rng: np.random.Generator,
    workers: Workers,
) -> NDArray:
    """Draw the cell means for each row of `states`."""
    means = np.empty((len(states), layout.n_cells))

    def fill(rows: slice, stream: np.random.Generator) -> None:
        for profile, target in zip(layout.profiles, targets, strict=True):
            checkpoint()
            own = np.ascontiguousarray(states[rows, profile.cuts])
            draw_means(target, own, means[rows], profile.cells.start, stream)

    step = max(1, min(_VALUES_PER_TASK * len(targets) // layout.n_cells, 2000))
    blocks = [slice(first, first + step) for first in range(0, len(states), step)]
    tasks = [partial(fill, *task) for task in zip(blocks, rng.spawn(len(blocks)), strict=True)]
    workers.map(tasks, local=True)
    return means
