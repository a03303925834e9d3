"""Modes that no move of one factor finds: a pure interaction pays only once all its cuts are there.

Such a partition cuts few factors, so the candidates can be listed: every choice of up to six
factors, with one cut each or with all their cuts.
"""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.search.local import ascend
from pymc_partitions.conjugate.target import PoolTarget, count_cuts, score_states
from pymc_partitions.partitions.prior import count_pools
from pymc_partitions.partitions.ranking import Ranked

_MAX_ORDER, _CLIMBED = 6, 3
_CHUNK_BYTES = 2**22


def sweep_interactions(target: PoolTarget, best: NDArray, budget: float) -> Ranked:
    """Climb from the best interactions of each order, alone and on top of the `best` partition."""
    bases = [np.zeros_like(best), best] if best.any() else [best]
    starts = [best[None]]
    for base in bases:
        for order in range(2, min(len(target.shape), _MAX_ORDER) + 1):
            # Higher orders are the less likely to pay for their pools.
            share = budget / len(bases) / (4 if order <= 4 else 8)
            for options in _affordable(target, base, order, share):
                starts.append(_best_of(target, base, options, order))
    return ascend(target, np.concatenate(starts), (1e6, 1e6), np.random.default_rng(0))


def _affordable(
    target: PoolTarget, base: NDArray, order: int, budget: float
) -> Iterator[list[NDArray]]:
    """Yield, for each kind of listing that fits the budget, every factor's choices of cuts."""
    shape, n_cuts = target.shape, count_cuts(target)
    pools = float(count_pools(tuple(shape.tolist()), base[None])[0])
    own = np.split(np.arange(n_cuts), np.cumsum(shape - 1)[:-1])

    def cost(choices: list[int], segments: float) -> float:
        # The coefficients of a product of (x + choices) count the ways to choose factors.
        listed = np.poly(-np.array(choices, dtype=float))[order]
        size = min(pools * segments, math.prod(shape.tolist()))
        return listed * (200 + 6 * n_cuts + size * (8 + 3 * order))

    # A cut near the right place shows most of the effect, so long factors offer only some.
    most = int(shape.max()) - 1
    while most and cost([min(most, len(cuts)) for cuts in own], 2**order) > budget:
        most = most * 3 // 4
    if most:
        places = [cuts[_evenly(len(cuts), min(most, len(cuts)))] for cuts in own]
        yield [(chosen[:, None] == np.arange(n_cuts)).astype(np.int8) for chosen in places]
    if shape.max() > 2 and cost([1] * len(shape), np.sort(shape)[-order:].prod()) <= budget:
        yield [np.isin(np.arange(n_cuts), cuts)[None].astype(np.int8) for cuts in own]


def _evenly(n: int, chosen: int) -> NDArray:
    return np.arange(1, chosen + 1) * (n + 1) // (chosen + 1) - 1


def _best_of(target: PoolTarget, base: NDArray, options: list[NDArray], order: int) -> NDArray:
    """Return the best few partitions that add to `base` a choice for each of `order` factors."""
    counts = np.array([len(own) for own in options])
    firsts, choices = np.cumsum(counts) - counts, np.concatenate(options)
    subsets = np.array(list(combinations(range(len(options)), order)))
    sizes = counts[subsets].prod(axis=1)
    ends, step = np.cumsum(sizes), 1 + _CHUNK_BYTES // (len(base) + 8 * order)
    best = base[None][:0]
    for first in range(0, ends[-1], step):
        checkpoint()
        number = np.arange(first, min(first + step, ends[-1]))
        subset = np.searchsorted(ends, number, side="right")
        number -= (ends - sizes)[subset]
        states = np.tile(base, (len(number), 1))
        for factor in subsets[subset].T:
            number, choice = np.divmod(number, counts[factor])
            states |= choices[firsts[factor] + choice]
        states = np.concatenate([best, states])
        best = states[np.argsort(-score_states(target, states))[:_CLIMBED]]
    return best
