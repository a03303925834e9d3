"""A short SMC pilot run that knows nothing of the seeds, and its second opinion on a sample.

Weights cannot reveal a mode that no trajectory visited. An unseeded run with whole-factor moves
can. The pilot that helped to fit the start is asked first, which is free; only if it disagrees
does a larger run, with an error bar, decide.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver, weights
from pymc_partitions.annealing.ladder import Pilot, run_pilot
from pymc_partitions.conjugate.conditional import cell_moments, standard_errors
from pymc_partitions.conjugate.smc.bridge import PartitionBridge
from pymc_partitions.conjugate.smc.start import PoolStart
from pymc_partitions.conjugate.target import PoolTarget
from pymc_partitions.partitions.keys import is_among
from pymc_partitions.partitions.ranking import Ranked
from pymc_partitions.partitions.runs import Opinion

PILOT_SIZE = 64
_CONFIRMING_SIZE = 500
# About how many of a large sample's draws the comparison needs.
_COMPARED = 1000


def run_unseeded(target: PoolTarget, rng: np.random.Generator) -> Pilot:
    unseeded = PartitionBridge(target, PoolStart.uniform(target))
    return run_pilot(unseeded, PILOT_SIZE, rng, ess_ratio=0.4, max_step=0.5)


def second_opinion(
    target: PoolTarget,
    pilot: Pilot,
    states: NDArray,
    log_weight: NDArray | None,
    rng: np.random.Generator,
) -> Opinion:
    """Compare a sample with unseeded runs. A Markov chain has no `log_weight`."""
    weight = np.ones(len(states)) if log_weight is None else weights.normalize(log_weight)
    chosen = states[weights.resample(weight, min(len(states), _COMPARED), rng)]
    mean, sd = cell_moments(target, chosen, np.full(len(chosen), 1 / len(chosen)))
    log_evidence = np.inf if log_weight is None else weights.log_mean(log_weight)

    own, own_sd = cell_moments(target, pilot.states, np.full(PILOT_SIZE, 1 / PILOT_SIZE))
    gap = np.max(np.abs(own - mean) / np.maximum(sd, own_sd))
    if gap < 0.3 and pilot.log_evidence < log_evidence + 1.5:
        return Opinion(target.log_constant + pilot.log_evidence, 0.0)

    bridge = PartitionBridge(target, PoolStart.uniform(target))
    ladder = pilot.spaced(2 * (len(pilot.ladder) - 1))
    particles, _ = driver.run(bridge, ladder, _CONFIRMING_SIZE, rng, smc=True)
    weight = weights.normalize(particles.log_weight)
    own, own_sd = cell_moments(target, particles.states, weight)
    noise = standard_errors(target, particles.states, weight, particles.group, own)
    gap = np.max((np.abs(own - mean) - 3 * noise) / np.maximum(sd, own_sd), initial=0.0)
    return Opinion(target.log_constant + weights.log_mean(particles.log_weight), float(gap))


def with_search(target: PoolTarget, opinion: Opinion, found: Ranked, states: NDArray) -> Opinion:
    """Let a search speak where it `found` far more mass than the pilot, and a chain shuns it."""
    excess = target.log_constant + weights.log_sum(found.scores) - opinion.log_evidence
    if excess < 1.5 or is_among(states, found.states).mean() > 0.5:
        return opinion
    mean, sd = cell_moments(target, states, np.full(len(states), 1 / len(states)))
    own, own_sd = cell_moments(target, found.states, weights.normalize(found.scores))
    gap = float(np.max(np.abs(own - mean) / np.maximum(sd, own_sd)))
    return opinion._replace(gap=max(opinion.gap, gap))
