"""A second opinion on a sample, from a start that knows nothing of its seeds.

Weights cannot reveal a mode that no trajectory visited. An unseeded run with whole-factor moves
can. The scout that helped to fit the start is asked first, which is free; only if it disagrees
does a larger run, with an error bar, decide.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver, weights
from pymc_partitions.annealing.ladder import Pilot
from pymc_partitions.partitions.bridge import PartitionBridge
from pymc_partitions.partitions.conditional import cell_moments, standard_errors
from pymc_partitions.partitions.start import Start
from pymc_partitions.partitions.target import Target

_CONFIRMING_SIZE = 500
# About how many of a large sample's draws the comparison needs.
_COMPARED = 1000


class Opinion(NamedTuple):
    """The unseeded run's log evidence, and its largest proven gap in a cell mean, in sds."""

    log_evidence: float
    gap: float


def second_opinion(
    target: Target,
    scout: Pilot,
    states: NDArray,
    log_weight: NDArray | None,
    rng: np.random.Generator,
) -> Opinion:
    """Compare a sample with unseeded runs. A Markov chain has no `log_weight`."""
    weight = np.ones(len(states)) if log_weight is None else weights.normalize(log_weight)
    chosen = states[weights.resample(weight, min(len(states), _COMPARED), rng)]
    mean, sd = cell_moments(target, chosen, np.full(len(chosen), 1 / len(chosen)))
    log_evidence = np.inf if log_weight is None else weights.log_mean(log_weight)

    own, own_sd = cell_moments(
        target, scout.states, np.full(len(scout.states), 1 / len(scout.states))
    )
    gap = np.max(np.abs(own - mean) / np.maximum(sd, own_sd))
    if gap < 0.3 and scout.log_evidence < log_evidence + 1.5:
        return Opinion(target.log_constant + scout.log_evidence, 0.0)

    bridge = PartitionBridge(target, Start.uniform(target))
    ladder = scout.spaced(2 * (len(scout.ladder) - 1))
    particles, _ = driver.run(bridge, ladder, _CONFIRMING_SIZE, rng, smc=True)
    weight = weights.normalize(particles.log_weight)
    own, own_sd = cell_moments(target, particles.states, weight)
    noise = standard_errors(target, particles.states, weight, particles.group, own)
    gap = np.max((np.abs(own - mean) - 3 * noise) / np.maximum(sd, own_sd), initial=0.0)
    return Opinion(target.log_constant + weights.log_mean(particles.log_weight), float(gap))
