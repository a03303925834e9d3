"""A move for cells without events, or without failures.

Such a cell's likelihood is a wall: flat on one side, where only the prior holds the cell. Any
Normal stand-in is too narrow there, so this move strides along the cell's own direction.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.correction import Approximation
from pymc_partitions.linear.target import Target

# In the stand-in's sds.
_SHORTEST, _LONGEST = 0.7, 8.0


def stride(target: Target, states: NDArray, n: int, beta: float, rng: np.random.Generator) -> None:
    """Make `n` Metropolis steps of the states' noise, in place."""
    correction, predictor = target.correction, target.predictor
    assert isinstance(correction, Approximation)
    walls, dense, scales = correction.truth.walls, predictor.n_dense, states["scales"]
    noise = np.tile(np.eye(dense + 2, predictor.size, -2), (len(states), 1, 1))
    noise[:, 1] = states["noise"]
    found = target.fit(states["grouping"], scales, noise).coefficients
    coefficients, per_noise = found[:, 1], found[:, 2:] - found[:, :1]
    outwards = per_noise[..., : walls.shape[1]] @ walls.T
    own = states["noise"][:, :dense]
    for _ in range(n):
        # One wall, or many at once, as when a whole level has no events.
        turn = rng.random((len(states), len(walls)))
        cutoff = np.maximum(turn.min(axis=1), rng.uniform(-0.5, 1.5, len(states)))
        step = np.einsum("sdw,sw->sd", outwards, turn <= cutoff[:, None])
        length = _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random(len(states))
        length *= rng.choice((-1, 1), len(states)) / (np.linalg.norm(step, axis=1) + 1e-300)
        step *= length[:, None]
        new = coefficients + np.einsum("sd,sdc->sc", step, per_noise)
        error = correction.errors(new, scales).sum(axis=1)
        with np.errstate(invalid="ignore"):
            gain = beta * (error - states["error"]) - np.sum(step * (own + step / 2), axis=1)
        passes = gain > -rng.standard_exponential(len(states))
        own[passes] += step[passes]
        coefficients[passes], states["error"][passes] = new[passes], error[passes]
