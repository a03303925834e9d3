"""Draws from the exact sum, with their scales moved off its grid.

A grid gives a smooth density's moments, but not its quantiles. Metropolis steps as long as the
grid's spacing keep the first and fill in the second.
"""

import numpy as np

from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.linear.target import Target

_STEPS = 3  # most pass, so that about one draw in a hundred stays on the grid


def leave_grid(target: Target, draws: Draws, rng: np.random.Generator) -> Draws:
    groupings, scales = draws.groupings, draws.scales.copy()
    gaps = [np.diff(np.unique(own)) for own in scales.T]
    spacing = np.array([own.min() if len(own) else 0.0 for own in gaps])
    score = target.fit(groupings, scales).score
    for _ in range(_STEPS):
        tried = scales + spacing * rng.uniform(-0.5, 0.5, scales.shape)
        found = target.fit(groupings, tried).score
        passes = found > score - rng.exponential(size=len(score))
        scales[passes], score[passes] = tried[passes], found[passes]
    noise = rng.standard_normal((len(scales), 1, target.predictor.size))
    coefficients = target.fit(groupings, scales, noise).coefficients[:, 0]
    return Draws(groupings, scales, coefficients, draws.strata)
