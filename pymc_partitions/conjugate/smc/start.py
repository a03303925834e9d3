"""The start for partitions: seeds, ring, uniform and broad parts.

In the broad part the factors are independent, and each one's cuts form a Markov chain of segments.
Unlike independent cuts, it can say "exactly one cut, somewhere around here".
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.start import Shares, draw_listed, draw_parts
from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.segments import (
    add_marginals,
    count_segments,
    draw_path,
    path_total,
    score_segments,
    sum_paths,
)
from pymc_partitions.conjugate.target import PoolTarget, count_cuts, workspace
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.keys import (
    CUT_WORDS,
    find_slot,
    index_keys,
    link_equal,
    merge_equal,
    row_keys,
)

# The probability, spread over the segments that end at a level, of ones that the pilot ruled out.
_FLOOR = 1e-3


class StartDensity(NamedTuple):
    """What kernels need to evaluate the start."""

    keys: NDArray  # of the seeds and the ring
    table: NDArray  # their hash table
    log_mass: NDArray  # their mass from the seed, ring and uniform parts
    log_uniform: float  # any other partition's mass from the uniform part
    log_broad_share: float
    broad: NDArray  # log probability of each factor's segments; zeros without a broad part


@kernel
def log_start(
    start: StartDensity, shape: NDArray, state: NDArray, key: np.uint64
) -> tuple[float, float]:
    """Return the log densities of the start and of its broad part."""
    at = start.table[find_slot(start.table, start.keys, key)]
    rest = start.log_mass[at] if at >= 0 else start.log_uniform
    broad = path_total(start.broad, shape, state)
    shared = start.log_broad_share + broad
    gap = abs(rest - shared)
    return max(rest, shared) + (math.log(1 + math.exp(-gap)) if gap < 37 else 0.0), broad


class PoolStart:
    """A mixture that can be drawn from and evaluated. `broad` comes from `fit_broad`."""

    def __init__(
        self,
        shape: NDArray,
        shares: Shares,
        seeds: NDArray,
        seed_scores: NDArray,
        broad: NDArray | None = None,
    ) -> None:
        self._shape, self._seeds = shape, seeds
        n_seeds, n_cuts = seeds.shape
        # The ring is kept as positions in a (seed, flipped cut) grid, not as partitions.
        seed_keys = row_keys(seeds)
        keys = np.append(seed_keys, seed_keys[:, None] ^ CUT_WORDS[:n_cuts])
        listed = link_equal(keys)[0]
        self._ring = listed[n_seeds:] - n_seeds
        self._shares = shares.given(len(self._ring))
        log_mass = self._shares.listed_log_mass(seed_scores, len(self._ring))
        self._cumulative_mass = np.cumsum(np.exp(log_mass))
        logs = self._shares.logs()
        log_uniform = logs.uniform - n_cuts * math.log(2)
        self._broad = broad
        self.density = StartDensity(
            keys[listed],
            index_keys(keys[listed]),
            np.logaddexp(log_mass, log_uniform),
            log_uniform,
            logs.broad,
            np.zeros((shape * (shape + 1) // 2).sum()) if broad is None else np.log(broad),
        )

    @classmethod
    def uniform(cls, target: PoolTarget) -> "PoolStart":
        """Return the start that knows nothing of the data."""
        seeds = np.empty((0, count_cuts(target)), dtype=np.int8)
        return cls(target.shape, Shares(uniform=1.0), seeds, np.empty(0))

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        listed, uniform, broad = draw_parts(self._shares, n, rng)
        n_seeds, n_cuts = self._seeds.shape
        states = np.empty((n, n_cuts), dtype=np.int8)
        states[uniform] = rng.integers(2, size=(uniform.sum(), n_cuts), dtype=np.int8)
        if broad.any():
            _draw_broad(self._broad, self._shape, states, broad, rng)
        if listed.any():
            rows = np.flatnonzero(listed)
            chosen = draw_listed(self._cumulative_mass, len(rows), rng)
            in_ring = chosen >= n_seeds
            parent, flipped = np.divmod(self._ring[chosen[in_ring] - n_seeds], max(n_cuts, 1))
            chosen[in_ring] = parent
            states[rows] = self._seeds[chosen]
            states[rows[in_ring], flipped] ^= 1
        return states


@kernel
def _draw_broad(
    broad: NDArray, shape: NDArray, states: NDArray, wanted: NDArray, rng: np.random.Generator
) -> None:
    cut, segment = 0, 0
    for levels in shape:
        table = broad[segment:]
        for i in range(len(states)):
            if wanted[i]:
                draw_path(table, levels, states[i], cut, rng)
        cut += levels - 1
        segment += count_segments(levels)


def fit_broad(target: PoolTarget, states: NDArray, weight: NDArray) -> NDArray:
    """Return P(segment starts at i | it ends at j) for every factor, fitted to a pilot sample.

    It averages exact conditional probabilities, not counts, so a small pilot covers the tails.
    """
    tables, cut = [], 0
    for factor, levels in enumerate(target.shape.tolist()):
        checkpoint()
        others = states.copy()
        others[:, cut : cut + levels - 1] = 0
        heads, merged = merge_equal(others, weight / weight.sum())
        flow = _segment_marginals(target, others[heads], merged, factor)
        sizes = np.arange(1, levels + 1)
        flow += np.repeat(_FLOOR / (sizes * levels), sizes)
        tables.append(flow / np.repeat(np.add.reduceat(flow, np.cumsum(sizes) - sizes), sizes))
        cut += levels - 1
    return np.concatenate(tables)


@kernel
def _segment_marginals(
    target: PoolTarget, states: NDArray, weight: NDArray, factor: int
) -> NDArray:
    levels = target.shape[factor]
    totals, index = workspace(target)
    table, reach = np.empty(count_segments(levels)), np.empty(levels + 1)
    flow = np.zeros(len(table))
    for i in range(len(states)):
        score_segments(target, states[i], factor, totals, index, table)
        sum_paths(table, levels, reach)
        add_marginals(table, levels, weight[i], reach, flow)
    return flow
