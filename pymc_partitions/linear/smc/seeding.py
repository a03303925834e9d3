"""The seeds: the Rashomon set at the pilots' average scales, and the start that rests on it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.start import Shares, fitted_shares
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.pilot import Pilots
from pymc_partitions.linear.smc.start import Start, distinct, keys, neighbours
from pymc_partitions.partitions.rashomon import AUTO_EPSILON, AUTO_SIZE


@dataclass(frozen=True)
class Seeded:
    """Groupings, best first, and their log posteriors; `certified` if all others were scored."""

    groupings: NDArray
    scores: NDArray
    certified: bool
    epsilon: float | None

    def share_of(self, groupings: NDArray) -> float:
        return float(np.isin(keys(groupings), keys(self.groupings)).mean())


def find_seeds(
    pilots: Pilots, epsilon: float | None, max_size: int | None, given: NDArray | None
) -> Seeded:
    """Score the `given` groupings; or all, if they are few; or the pilots' and their neighbours."""
    target, visited = pilots.target, pilots.states.ravel()
    space, scales = target.groupings, visited["scales"].mean(axis=0)

    def ranked(groupings: NDArray, scores: NDArray) -> tuple[NDArray, NDArray]:
        groupings = groupings[distinct(groupings)]
        new = groupings[len(scores) :]
        scores = np.append(scores, target.fit(new, np.tile(scales, (len(new), 1))).score)
        order = np.argsort(-scores, kind="stable")
        return groupings[order], scores[order]

    if given is not None:
        return Seeded(*ranked(given, np.empty(0)), False, None)
    allowed = max(int(tuning.SEARCH_EFFORT / target.effort), 24)
    is_complete = space.log_size() <= math.log(allowed)
    if is_complete:
        groupings, scores = ranked(space.listed(), np.empty(0))
    else:
        # Among many unordered levels, only the two extremes have much mass of their own.
        first = [space.coarsest, space.position, *visited["grouping"][::-1][: allowed // 2]]
        groupings, scores = ranked(np.array(first, dtype=np.int32), np.empty(0))
        for _ in range(tuning.WAVES):
            room = allowed // (2 * tuning.WAVES)
            near = neighbours(space, groupings[: 1 + room // space.n_levels])[:room]
            groupings, scores = ranked(np.concatenate([groupings, near]), scores)
    size = max_size or int(np.clip(tuning.MOST_RING // max(space.n_levels, 1) ** 2, 1, AUTO_SIZE))
    distance = AUTO_EPSILON if epsilon is None else epsilon
    inside = int((scores >= scores[0] - distance).sum())
    if inside > size and epsilon is None and max_size is None:
        inside, distance = size, float(scores[0] - scores[size - 1 : size + 1].mean())
    n = min(inside, size)
    return Seeded(groupings[:n], scores[:n], bool(is_complete and inside <= size), distance)


def seeded_start(pilots: Pilots, seeds: Seeded, shares: Shares | None) -> Start:
    """Return the start. Unless `shares` are given, it leans on the seeds as the pilots did."""
    if shares is None:
        visits = keys(pilots.states.ravel()["grouping"]).reshape(pilots.states.shape)
        # A seed that just one pilot saw may be a seed only for that reason.
        seen, by = np.unique(np.concatenate(list(map(np.unique, visits.T))), return_counts=True)
        shared = np.intersect1d(seen[by > 1], keys(seeds.groupings))
        shares = fitted_shares(float(np.isin(visits, shared).mean()))
    space = pilots.target.groupings
    return Start(space, shares, seeds.groupings, seeds.scores, *pilots.parts())
