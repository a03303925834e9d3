"""Partitions ranked by score, and the best combinations of several profiles' partitions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.partitions.keys import link_equal, row_keys


@dataclass(frozen=True)
class Ranked:
    """Distinct partitions and their scores, best first."""

    states: NDArray
    scores: NDArray

    def __len__(self) -> int:
        return len(self.scores)

    def head(self, n: int) -> "Ranked":
        return Ranked(self.states[:n], self.scores[:n])


def slack(score: float) -> float:
    """Return the difference below which two scores are tied but for rounding."""
    return 1e-9 + 1e-13 * abs(score)


def best_first(scores: NDArray, epsilon: float, size: int) -> NDArray:
    """Return the positions of up to `size` best scores within `epsilon` of the best."""
    best = scores.max(initial=-np.inf)
    order = np.argsort(-scores)[:size]
    return order[: np.count_nonzero(scores >= best - epsilon - slack(best))]


def rank(states: NDArray, scores: NDArray, epsilon: float = np.inf, size: int = 2**62) -> Ranked:
    """Keep up to `size` best of distinct partitions, within `epsilon` of the best."""
    order = best_first(scores, epsilon, size)
    return Ranked(states.take(order, axis=0), scores[order])


def union(one: Ranked, other: Ranked, epsilon: float = np.inf, size: int = 2**62) -> Ranked:
    """Rank the partitions of two lists together, each once."""
    states = np.concatenate([one.states, other.states])
    heads = link_equal(row_keys(states))[0]
    return rank(states[heads], np.append(one.scores, other.scores)[heads], epsilon, size)


def combine(profiles: Sequence[Ranked], epsilon: float, size: int) -> Ranked:
    """Return up to `size` best choices of one partition per profile, within `epsilon` in all."""
    if len(profiles) == 1:
        return profiles[0].head(size)
    scores, steps = np.zeros(1), []
    for profile in profiles:
        checkpoint()
        # The pair of ranks (i, j) has (i + 1)(j + 1) - 1 pairs at least as good ahead of it.
        room = epsilon + slack(scores[0] + profile.scores[0]) - (scores[0] - scores)
        counts = np.searchsorted(profile.scores[0] - profile.scores, room, side="right")
        counts = np.minimum(counts, size // np.arange(1, len(scores) + 1))
        earlier = np.repeat(np.arange(len(scores), dtype=np.int32), counts)
        own = (np.arange(len(earlier)) - (np.cumsum(counts) - counts)[earlier]).astype(np.int32)
        sums = scores[earlier] + profile.scores[own]
        order = best_first(sums, epsilon, size)
        scores = sums[order]
        steps.append((earlier[order], own[order]))
    columns, chosen = [], np.arange(len(scores))
    for profile, (earlier, own) in zip(profiles[::-1], steps[::-1], strict=True):
        columns.append(profile.states.take(own[chosen], axis=0))
        chosen = earlier[chosen]
    return Ranked(np.concatenate(columns[::-1], axis=1), scores)
