"""From a target to a bridge whose start lies around the best partitions."""

import numpy as np

from pymc_partitions.annealing.ladder import Pilot
from pymc_partitions.annealing.start import fitted_shares
from pymc_partitions.annealing.weights import log_sum, normalize, resample
from pymc_partitions.conjugate.search.local import climb
from pymc_partitions.conjugate.search.rashomon import find_seeds
from pymc_partitions.conjugate.smc.bridge import PartitionBridge
from pymc_partitions.conjugate.smc.start import PoolStart, fit_broad
from pymc_partitions.conjugate.smc.unseeded import PILOT_SIZE, run_unseeded
from pymc_partitions.conjugate.target import PoolTarget
from pymc_partitions.partitions.ranking import Ranked
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.settings import Moves, Seeding


def seeded_bridge(
    target: PoolTarget, seeding: Seeding, moves: Moves, rng: np.random.Generator, draws: int = 0
) -> tuple[PartitionBridge, Seeds, Pilot]:
    """Return the bridge, its seeds, and the unseeded pilot. More `draws` buy a longer search."""
    pilot = run_unseeded(target, rng)
    hints = np.concatenate([pilot.states, climb(target, 4).states])
    seeds = find_seeds(target, seeding, hints, draws)
    start = _fit_start(target, seeds.members, pilot, seeding, rng)
    return PartitionBridge(target, start, moves), seeds, pilot


def _fit_start(
    target: PoolTarget, seeds: Ranked, pilot: Pilot, seeding: Seeding, rng: np.random.Generator
) -> PoolStart:
    seed_mass = float(np.exp(min(log_sum(seeds.scores) - pilot.log_evidence, 0.0)))
    shares, broad = seeding.shares or fitted_shares(seed_mass), None
    if shares.broad:
        # The seeds count for more where they hold mass that the pilot may have missed.
        seeded = seeds.states[resample(normalize(seeds.scores), PILOT_SIZE, rng)]
        states = np.concatenate([pilot.states, seeded])
        PartitionBridge(target, PoolStart.uniform(target)).move(states, 1.0, rng)
        lean = np.clip(seed_mass / 2, 0.05, 0.5)
        broad = fit_broad(target, states, np.repeat([1 - lean, lean], PILOT_SIZE))
    return PoolStart(target.shape, shares, seeds.states, seeds.scores, broad)
