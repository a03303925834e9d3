"""The search for a Rashomon set: of one profile, for seeds, or of a whole design."""

from collections.abc import Sequence
from functools import partial

from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.conjugate.boxes import MAX_BOXES, BoxAxes
from pymc_partitions.conjugate.search.bounded import bounded_search
from pymc_partitions.conjugate.search.local import climb, spread
from pymc_partitions.conjugate.target import Target, count_cuts, score_and_rank
from pymc_partitions.design import Layout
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
# Seeds times cuts, which bounds the size of the ring.
_MAX_RING = 2**20


def search_profile(
    target: Target, epsilon: float, size: int, budget: float, hints: NDArray | None = None
) -> tuple[Ranked, bool]:
    """Return up to `size` best partitions within `epsilon`, and whether they are proved best."""
    boxes = BoxAxes.of(target.shape).size
    if hints is None:
        known = climb(target, 2 if boxes < 2**18 else 16)
    else:
        known = score_and_rank(target, hints)
    if boxes <= min(MAX_BOXES, budget / 20):
        found, finished = bounded_search(target, epsilon, size, known, budget)
        if finished:
            return found, True
        known = union(known, found)
    return spread(target, known, epsilon, size, budget / 2), False


def find_seeds(target: Target, seeding: Seeding, hints: NDArray | None = None) -> Seeds:
    """Return the user's seeds or those of a quick search, scored without the target's constant."""
    if seeding.seeds is not None:
        return Seeds(score_and_rank(target, seeding.seeds), False, None)
    max_size = seeding.max_size or _MAX_RING // max(count_cuts(target), 1)
    found = search_profile(target, *search_limits(seeding.epsilon, max_size), SEED_BUDGET, hints)
    return Seeds(*close_set([found], seeding.epsilon, max_size))


def joint_set(
    layout: Layout, targets: Sequence[Target], seeding: Seeding, workers: Workers
) -> Seeds:
    """Return the whole design's Rashomon set, scored by log p(y, partition)."""
    max_size = seeding.max_size or min(DEFAULT_MAX_SIZE, largest_set(layout.n_cuts))
    limits = search_limits(seeding.epsilon, max_size)
    tasks = [partial(search_profile, t, *limits, FULL_BUDGET) for t in targets]
    found = workers.map(tasks, "Searching")
    members, certified, epsilon = close_set(found, seeding.epsilon, max_size)
    constant = sum(target.log_constant for target in targets)
    return Seeds(members, certified, epsilon).shifted(constant)
