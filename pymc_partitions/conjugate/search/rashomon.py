"""The search for a Rashomon set: of one profile, for seeds, or of a whole design."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import log_sum
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.conjugate.boxes import MAX_BOXES, BoxAxes
from pymc_partitions.conjugate.search.bounded import Found, bounded_search
from pymc_partitions.conjugate.search.interactions import sweep_interactions
from pymc_partitions.conjugate.search.local import climb, spread
from pymc_partitions.conjugate.target import PoolTarget, count_cuts, score_and_rank
from pymc_partitions.design import Layout
from pymc_partitions.partitions.keys import is_among
from pymc_partitions.partitions.ranking import Ranked, union
from pymc_partitions.partitions.rashomon import (
    DEFAULT_MAX_SIZE,
    Seeds,
    close_set,
    largest_set,
    search_limits,
)
from pymc_partitions.partitions.settings import Seeding

# Work per profile, in table entries of about a nanosecond each.
FULL_BUDGET, SEED_BUDGET = 1e10, 1e8
_MAX_SWEEP = 1e9
# About what a run spends on each cell of each draw.
_WORK_PER_MEAN = 20
# A larger table takes over 400 MB, which only a long run is worth.
_MODEST_BOXES, _LONG_RUN = 2**24, 20_000
# A further search counts if it raises the seeds' mass by this share.
_NEGLIGIBLE_MASS = 1e-3
# Seeds times cuts, which bounds the size of the ring.
_MAX_RING = 2**20


def search_profile(
    target: PoolTarget, epsilon: float, size: int, budget: float, hints: NDArray | None = None
) -> Found:
    """Find up to `size` best partitions within `epsilon`."""
    boxes, bound = BoxAxes.of(target.shape).size, np.inf
    if hints is None:
        known = climb(target, 2 if boxes < 2**18 else 16)
    else:
        known = score_and_rank(target, hints)
    if boxes <= min(MAX_BOXES, budget / 20):
        found = bounded_search(target, epsilon, size, known, budget)
        if found.finished:
            return found
        known, bound = union(known, found.members), found.bound
    known = spread(target, known, epsilon, size, budget / 2)
    more = union(known, sweep_interactions(target, known.states[0], min(budget, _MAX_SWEEP)))
    if _adds_mass(more, known):
        known = spread(target, more, epsilon, size, budget / 2)
    return Found(known, False, bound)


def _adds_mass(more: Ranked, known: Ranked) -> bool:
    return log_sum(more.scores) > log_sum(known.scores) + _NEGLIGIBLE_MASS


def _search_deeper(
    target: PoolTarget, epsilon: float, size: int, quick: Found, draws: int
) -> Found:
    """Search again, with the work that the run will take anyway."""
    budget = min(_WORK_PER_MEAN * draws * target.cumulative.shape[1], FULL_BUDGET)
    room = MAX_BOXES if budget == FULL_BUDGET and draws > _LONG_RUN else _MODEST_BOXES
    if budget < 2 * SEED_BUDGET or BoxAxes.of(target.shape).size > min(room, budget / 20):
        return quick
    deep = bounded_search(target, epsilon, size, quick.members, budget)
    if not deep.finished:
        deep = deep._replace(members=union(quick.members, deep.members, epsilon, size))
    if _adds_mass(deep.members, quick.members):
        return deep
    # The quick search's seeds are as good, and keeping them keeps a seed's draws.
    missed = deep.members.scores[~is_among(deep.members.states, quick.members.states)]
    return Found(quick.members, deep.finished and not len(missed), missed.max(initial=deep.bound))


def find_seeds(
    target: PoolTarget, seeding: Seeding, hints: NDArray | None = None, draws: int = 0
) -> Seeds:
    """Return the user's seeds or those of a search, scored without the target's constant.

    The search is quick, unless that proves nothing and the run has many `draws` or cells.
    """
    if seeding.seeds is not None:
        return Seeds(score_and_rank(target, seeding.seeds), False, None)
    max_size = seeding.max_size or _MAX_RING // max(count_cuts(target), 1)
    limits = search_limits(seeding.epsilon, max_size)
    found = search_profile(target, *limits, SEED_BUDGET, hints)
    if not found.finished:
        found = _search_deeper(target, *limits, found, draws)
    members, certified, epsilon = close_set([found[:2]], seeding.epsilon, max_size)
    left_out = found.members.scores[len(members) :]
    return Seeds(members, certified, epsilon, float(left_out.max(initial=found.bound)))


def joint_set(
    layout: Layout, targets: Sequence[PoolTarget], seeding: Seeding, workers: Workers
) -> Seeds:
    """Return the whole design's Rashomon set, scored by log p(y, partition)."""
    max_size = seeding.max_size or min(DEFAULT_MAX_SIZE, largest_set(layout.n_cuts))
    limits = search_limits(seeding.epsilon, max_size)
    tasks = [partial(search_profile, t, *limits, FULL_BUDGET) for t in targets]
    found = [each[:2] for each in workers.map(tasks, "Searching")]
    members, certified, epsilon = close_set(found, seeding.epsilon, max_size)
    constant = sum(target.log_constant for target in targets)
    return Seeds(members, certified, epsilon).shifted(constant)
