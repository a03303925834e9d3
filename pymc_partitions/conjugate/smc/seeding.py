"""From a target to a seeded bridge: scout, search for seeds, fit the start.

The scout is a short SMC run from the uniform start that knows nothing of the seeds. It shapes the
broad part, and afterwards serves as a second opinion on the modes.
"""

import numpy as np

from pymc_partitions.annealing.ladder import Pilot
from pymc_partitions.annealing.start import fitted_shares
from pymc_partitions.annealing.weights import log_sum, normalize, resample
from pymc_partitions.conjugate.search.local import climb
from pymc_partitions.conjugate.search.rashomon import find_seeds
from pymc_partitions.conjugate.smc.bridge import PartitionBridge
from pymc_partitions.conjugate.smc.scout import SCOUT_SIZE, run_scout
from pymc_partitions.conjugate.smc.start import Start, fit_broad
from pymc_partitions.conjugate.target import Target
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.settings import Moves, Seeding


def seeded_bridge(
    target: Target, seeding: Seeding, moves: Moves, rng: np.random.Generator, draws: int = 0
) -> tuple[PartitionBridge, Seeds, Pilot]:
    """Return the bridge, its seeds, and the scout's run. More `draws` buy a longer search."""
    scout = run_scout(target, rng)
    hints = np.concatenate([scout.states, climb(target, 4).states])
    seeds = find_seeds(target, seeding, hints, draws)
    members = seeds.members
    seed_mass = float(np.exp(min(log_sum(members.scores) - scout.log_evidence, 0.0)))
    shares = seeding.shares or fitted_shares(seed_mass)
    broad = None
    if shares.broad:
        # The seeds count for more where they hold mass that the scout may have missed.
        seeded = members.states[resample(normalize(members.scores), SCOUT_SIZE, rng)]
        pilot = np.concatenate([scout.states, seeded])
        PartitionBridge(target, Start.uniform(target)).move(pilot, 1.0, rng)
        lean = np.clip(seed_mass / 2, 0.05, 0.5)
        broad = fit_broad(target, pilot, np.repeat([1 - lean, lean], SCOUT_SIZE))
    start = Start(target.shape, shares, members.states, members.scores, broad)
    return PartitionBridge(target, start, moves), seeds, scout
