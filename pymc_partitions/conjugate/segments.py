"""One factor's cuts as a change-point model, given the cuts of the others.

A segment runs from level i up to, not including, level j, and sits at `j * (j - 1) // 2 + i` in a
table. A factor's cuts are a path of segments from 0 to its number of levels, scored by their sum.
One pass over the levels sums all paths out, after which they can be drawn backwards.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.families.normal import G_PRIOR, g_prior_score
from pymc_partitions.conjugate.families.switch import pool_score
from pymc_partitions.conjugate.target import PoolTarget, pool_totals
from pymc_partitions.partitions.compiling import kernel


@kernel
def count_segments(levels: int) -> int:
    return levels * (levels + 1) // 2


@kernel
def factor_offsets(shape: NDArray, factor: int) -> tuple[int, int]:
    """Return where a factor's cuts start in a state, and its segments in a table of all."""
    cut, segment = 0, 0
    for f in range(factor):
        cut += shape[f] - 1
        segment += count_segments(shape[f])
    return cut, segment


@kernel
def score_segments(
    target: PoolTarget, state: NDArray, factor: int, totals: NDArray, index: NDArray, table: NDArray
) -> None:
    """Fill `table` with the summed scores of the pools that each segment would make."""
    levels, last = target.shape[factor], len(totals) - 1
    kind, constants = target.kind, target.constants
    size = pool_totals(target, state, factor, totals, index)
    table[:] = -target.penalty * (size // levels)
    # Unsigned positions spare the test for negative indices, so the inner loop vectorises.
    one = np.uint64(1)
    for first in range(0, size, levels):
        low, at = np.uint64(first), np.uint64(0)
        for j in range(levels):
            x, y, z = totals[0, first + j], totals[1, first + j], totals[last, first + j]
            if kind == G_PRIOR:
                table[at] += g_prior_score(constants, x, y)
                for i in range(np.uint64(j)):
                    table[at + one + i] += g_prior_score(
                        constants, x - totals[0, low + i], y - totals[1, low + i]
                    )
            else:
                table[at] += pool_score(kind, constants, x, y, z)
                for i in range(np.uint64(j)):
                    dx, dy = x - totals[0, low + i], y - totals[1, low + i]
                    dz = z - totals[last, low + i]
                    table[at + one + i] += pool_score(kind, constants, dx, dy, dz)
            at += np.uint64(j + 1)


@kernel
def sum_paths(table: NDArray, levels: int, reach: NDArray) -> float:
    """Return the log sum over paths. `table` becomes P(segment starts at i | it ends at j)."""
    reach[0] = 0.0
    at = 0
    for j in range(1, levels + 1):
        top = -np.inf
        for i in range(j):
            table[at + i] += reach[i]
            top = max(top, table[at + i])
        total = 0.0
        for i in range(j):
            gap = table[at + i] - top
            table[at + i] = math.exp(gap) if gap > -45 else 0.0
            total += table[at + i]
        scale = 1 / total
        for i in range(j):
            table[at + i] *= scale
        reach[j] = top + math.log(total)
        at += j
    return reach[levels]


@kernel
def draw_path(
    table: NDArray, levels: int, state: NDArray, cut: int, rng: np.random.Generator
) -> None:
    """Draw a factor's cuts, which start at `cut` in `state`, from what `sum_paths` left."""
    j = levels
    while j > 1:
        at, point = j * (j - 1) // 2, rng.random()
        j -= 1
        point -= table[at + j]
        while j > 0 and point >= 0:
            state[cut + j - 1] = 0
            j -= 1
            point -= table[at + j]
        if j > 0:
            state[cut + j - 1] = 1


@kernel
def add_marginals(table: NDArray, levels: int, weight: float, reach: NDArray, out: NDArray) -> None:
    """Add `weight` times each segment's probability to `out`, from what `sum_paths` left."""
    reach[:levels] = 0.0
    reach[levels] = weight
    for j in range(levels, 0, -1):
        at = j * (j - 1) // 2
        for i in range(j):
            flow = reach[j] * table[at + i]
            out[at + i] += flow
            reach[i] += flow


@kernel
def path_total(table: NDArray, shape: NDArray, state: NDArray) -> float:
    """Sum a table of all factors' segments over the segments of a partition."""
    total, cut, at = 0.0, 0, 0
    for levels in shape:
        i = 0
        for j in range(1, levels + 1):
            if j == levels or state[cut + j - 1]:
                total += table[at + j * (j - 1) // 2 + i]
                i = j
        cut += levels - 1
        at += count_segments(levels)
    return total
