"""Good partitions without a proof: climbing by whole factors, and growing a set by single flips."""

import heapq
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.design import Layout
from pymc_partitions.partitions.bridge import PartitionBridge
from pymc_partitions.partitions.keys import CUT_WORDS, distinct, link_equal, row_keys
from pymc_partitions.partitions.prior import count_pools
from pymc_partitions.partitions.ranking import Ranked, best_first, rank
from pymc_partitions.partitions.start import Start
from pymc_partitions.partitions.target import Target, count_cuts, score_states


def climb(target: Target, n_starts: int) -> Ranked:
    """Return local optima reached from the coarsest, the finest and some random partitions."""
    # A fixed stream: the same model always gives the same set.
    rng = np.random.default_rng(0)
    density = np.linspace(0, 1, n_starts)[:, None]
    states = (rng.random((n_starts, count_cuts(target))) < density).astype(np.int8)
    bridge = PartitionBridge(target, Start.uniform(target))
    # Far beyond beta = 1, a whole-factor move picks the factor's best cuts.
    for beta in (1.0, 1.0, 1e6, 1e6):
        bridge.move(states, beta, rng)
    states = distinct(states)
    return rank(states, score_states(target, states))


def spread(target: Target, known: Ranked, epsilon: float, size: int, budget: float) -> Ranked:
    """Add neighbours of the best `size` partitions within `epsilon`, while `budget` lasts."""
    shape, n_cuts = tuple(target.shape.tolist()), count_cuts(target)
    states, scores = known.states, known.scores
    seen, fresh = row_keys(states), np.ones(len(states), dtype=bool)
    while fresh.any() and budget > 0:
        checkpoint()
        cost = n_cuts * (n_cuts + 100 + 4 * len(shape) * count_pools(shape, states[fresh]))
        wave = np.flatnonzero(fresh)[: 1 + np.searchsorted(np.cumsum(cost), min(budget / 8, 1e8))]
        budget -= cost[: len(wave)].sum() + 20 * len(seen)
        fresh[wave] = False
        keys = np.append(seen, row_keys(states[wave])[:, None] ^ CUT_WORDS[:n_cuts])
        heads = link_equal(keys)[0]
        parent, cut = np.divmod(heads[len(seen) :] - len(seen), max(n_cuts, 1))
        seen, new = keys[heads], states[wave[parent]]
        new[np.arange(len(new)), cut] ^= 1
        scores = np.append(scores, score_states(target, new))
        keep = best_first(scores, epsilon, size)
        states, scores = np.concatenate([states, new])[keep], scores[keep]
        fresh = np.append(fresh, np.ones(len(new), dtype=bool))[keep]
    return rank(states, scores, epsilon, size)


def grow(layout: Layout, targets: Sequence[Target], members: Ranked, n: int) -> Ranked:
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
