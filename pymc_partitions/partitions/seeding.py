"""From a target to a seeded bridge: scout, search for seeds, fit the start.

The scout is a short SMC run from the uniform start that knows nothing of the seeds. It shapes the
broad part, and afterwards serves as a second opinion on the modes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.ladder import Pilot, run_pilot
from pymc_partitions.annealing.start import Shares, fitted_shares
from pymc_partitions.annealing.weights import log_sum, normalize, resample
from pymc_partitions.partitions.bridge import Moves, PartitionBridge
from pymc_partitions.partitions.local_search import climb
from pymc_partitions.partitions.ranking import Ranked, score_and_rank
from pymc_partitions.partitions.rashomon import (
    SEED_BUDGET,
    close_set,
    search_limits,
    search_profile,
)
from pymc_partitions.partitions.start import Start, fit_broad
from pymc_partitions.partitions.target import Target, count_cuts

_SCOUTS = 64
# Seeds times cuts, which bounds the size of the ring.
_MAX_RING = 2**20


@dataclass(frozen=True)
class Seeding:
    """The user's choices for the start. `seeds` replaces the search."""

    epsilon: float | None = None
    max_size: int | None = None
    shares: Shares | None = None
    seeds: NDArray | None = None


@dataclass(frozen=True)
class Seeds:
    """A profile's seeds; `certified` if they are its whole Rashomon set for `epsilon`."""

    members: Ranked
    certified: bool
    epsilon: float


def find_seeds(target: Target, seeding: Seeding, hints: NDArray | None = None) -> Seeds:
    """Return the user's seeds, or the best that a quick search finds."""
    if seeding.seeds is not None:
        return Seeds(score_and_rank(target, seeding.seeds), False, np.nan)
    max_size = seeding.max_size or _MAX_RING // max(count_cuts(target), 1)
    found = search_profile(target, *search_limits(seeding.epsilon, max_size), SEED_BUDGET, hints)
    return Seeds(*close_set([found], seeding.epsilon, max_size))


def run_scout(target: Target, rng: np.random.Generator) -> Pilot:
    unseeded = PartitionBridge(target, Start.uniform(target))
    return run_pilot(unseeded, _SCOUTS, rng, ess_ratio=0.4, max_step=0.5)


def seeded_bridge(
    target: Target, seeding: Seeding, moves: Moves, rng: np.random.Generator
) -> tuple[PartitionBridge, Seeds, Pilot]:
    """Return the bridge, its seeds, and the scout's run."""
    scout = run_scout(target, rng)
    seeds = find_seeds(target, seeding, np.concatenate([scout.states, climb(target, 4).states]))
    members = seeds.members
    seed_mass = float(np.exp(min(log_sum(members.scores) - scout.log_evidence, 0.0)))
    shares = seeding.shares or fitted_shares(seed_mass)
    broad = None
    if shares.broad:
        # The seeds count for more where they hold mass that the scout may have missed.
        seeded = members.states[resample(normalize(members.scores), _SCOUTS, rng)]
        pilot = np.concatenate([scout.states, seeded])
        PartitionBridge(target, Start.uniform(target)).move(pilot, 1.0, rng)
        lean = np.clip(seed_mass / 2, 0.05, 0.5)
        broad = fit_broad(target, pilot, np.repeat([1 - lean, lean], _SCOUTS))
    start = Start(target.shape, shares, members.states, members.scores, broad)
    return PartitionBridge(target, start, moves), seeds, scout
