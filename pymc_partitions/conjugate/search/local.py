"""Good partitions without a proof: climbing by whole factors, and growing a set by neighbours."""

import heapq
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.smc.bridge import PartitionBridge
from pymc_partitions.conjugate.smc.start import PoolStart
from pymc_partitions.conjugate.target import PoolTarget, count_cuts, score_and_rank, score_states
from pymc_partitions.design import Layout
from pymc_partitions.partitions.keys import link_equal, row_keys
from pymc_partitions.partitions.prior import count_pools
from pymc_partitions.partitions.ranking import Ranked, best_first, rank

# However costly a partition is to score, the search may look around this many; up to a limit.
_MIN_VISITS, _MAX_BUDGET = 40, 1e10
_MAX_SWAPS = 1000


def climb(target: PoolTarget, n_starts: int) -> Ranked:
    """Return local optima reached from the coarsest, the finest and some random partitions."""
    # A fixed stream: the same model always gives the same set.
    rng = np.random.default_rng(0)
    density = np.linspace(0, 1, n_starts)[:, None]
    states = (rng.random((n_starts, count_cuts(target))) < density).astype(np.int8)
    return ascend(target, states, (1.0, 1.0, 1e6, 1e6), rng)


def ascend(
    target: PoolTarget, states: NDArray, betas: Sequence[float], rng: np.random.Generator
) -> Ranked:
    """Sweep the factors at each beta. Far beyond 1, a move picks the factor's best cuts."""
    bridge = PartitionBridge(target, PoolStart.uniform(target))
    for beta in betas:
        bridge.move(states, beta, rng)
    return score_and_rank(target, states)


def spread(target: PoolTarget, known: Ranked, epsilon: float, size: int, budget: float) -> Ranked:
    """Add neighbours of the best `size` partitions within `epsilon`, while `budget` lasts."""
    shape, n_cuts = tuple(target.shape.tolist()), count_cuts(target)

    def costs(states: NDArray) -> NDArray:
        cuts = states.sum(axis=1)
        neighbours = n_cuts + np.minimum(cuts * (n_cuts - cuts), _MAX_SWAPS)
        return neighbours * (n_cuts + 100 + 4 * len(shape) * count_pools(shape, states))

    states, scores = known.states, known.scores
    budget = max(budget, min(_MIN_VISITS * costs(states[:1])[0], _MAX_BUDGET))
    seen, fresh = row_keys(states), np.ones(len(states), dtype=bool)
    while fresh.any() and budget > 0:
        cost = costs(states[fresh])
        wave = np.flatnonzero(fresh)[: 1 + np.searchsorted(np.cumsum(cost), min(budget / 16, 1e8))]
        budget -= cost[: len(wave)].sum() + 20 * len(seen)
        fresh[wave] = False
        new = _neighbours(states[wave])
        keys = np.append(seen, row_keys(new))
        heads = link_equal(keys)[0]
        new, seen = new[heads[len(seen) :] - len(seen)], keys[heads]
        for part in np.array_split(new, 1 + int(cost[0] // 1e8)):
            checkpoint()
            scores = np.append(scores, score_states(target, part))
        keep = best_first(scores, epsilon, size)
        states, scores = np.concatenate([states, new])[keep], scores[keep]
        fresh = np.append(fresh, np.ones(len(new), dtype=bool))[keep]
    return rank(states, scores, epsilon, size)


def _neighbours(states: NDArray) -> NDArray:
    """Flip one cut, or move one elsewhere.

    Pools multiply across factors, so the data often afford a fixed number of cuts. Partitions that
    spend them on different factors are then separated by deep valleys of single flips.
    """
    n_cuts, cuts = states.shape[1], states.sum(axis=1)
    flips = (states[:, None] ^ np.eye(n_cuts, dtype=np.int8)).reshape(len(states) * n_cuts, n_cuts)
    few = states[cuts * (n_cuts - cuts) <= _MAX_SWAPS]
    row, source = np.nonzero(few)
    pair, place = np.nonzero(few[row] == 0)
    swaps, each = few[row[pair]], np.arange(len(pair))
    swaps[each, source[pair]], swaps[each, place] = 0, 1
    return np.concatenate([flips, swaps])


def grow(layout: Layout, targets: Sequence[PoolTarget], members: Ranked, n: int) -> Ranked:
    """Add to a joint set, `n` times, the best partition that is one flip from any member."""
    seen = {state.tobytes() for state in members.states}
    frontier: list[tuple[float, bytes]] = []

    def offer(states: NDArray, scores: NDArray) -> None:
        for profile, target in zip(layout.profiles, targets, strict=True):
            checkpoint()
            own = np.ascontiguousarray(states[:, profile.cuts])
            flips = np.eye(own.shape[1], dtype=np.int8)
            flipped = (own[:, None] ^ flips).reshape(len(own) * len(flips), len(flips))
            reached = np.repeat(scores - score_states(target, own), len(flips))
            reached += score_states(target, flipped)
            taken = 0
            for position in np.argsort(-reached):
                state = states[position // len(flips)].copy()
                state[profile.cuts] = flipped[position]
                if state.tobytes() not in seen:
                    seen.add(state.tobytes())
                    heapq.heappush(frontier, (-reached[position], state.tobytes()))
                    taken += 1
                    if taken >= n:
                        break

    step = max(1, 2**24 // max(layout.n_cuts, 1) ** 2)
    for first in range(0, len(members), step):
        offer(members.states[first : first + step], members.scores[first : first + step])
    states, scores = [members.states], [members.scores]
    while frontier and len(states) <= n:
        loss, raw = heapq.heappop(frontier)
        states.append(np.frombuffer(raw, dtype=np.int8)[None].copy())
        scores.append(np.array([-loss]))
        offer(states[-1], scores[-1])
    return rank(np.concatenate(states), np.concatenate(scores))
