"""A move for separated cells: those without events, or without failures.

Such a cell's likelihood is flat on one side, where only the prior holds the cell. Any
Gaussian approximation is too narrow there, so this move steps along the cell's own direction.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.target import Target


def move_separated(
    target: Target, states: NDArray, n: int, beta: float, rng: np.random.Generator
) -> None:
    """Make `n` Metropolis steps of the states' noise, in place."""
    correction, predictor = target.correction, target.predictor
    assert correction is not None
    cells, dense, scales = correction.truth.separated, predictor.n_dense, states["scales"]
    noise = np.tile(np.eye(dense + 2, predictor.size, -2), (len(states), 1, 1))
    noise[:, 1] = states["noise"]
    found = target.fit(states["grouping"], scales, noise).coefficients
    coefficients, per_noise = found[:, 1], found[:, 2:] - found[:, :1]
    outwards = per_noise[..., : cells.shape[1]] @ cells.T
    own = states["noise"][:, :dense]
    for _ in range(n):
        # One cell, or many at once, as when a whole level has no events.
        turn = rng.random((len(states), len(cells)))
        cutoff = np.maximum(turn.min(axis=1), rng.uniform(-0.5, 1.5, len(states)))
        step = np.einsum("sdw,sw->sd", outwards, turn <= cutoff[:, None])
        shortest, longest = tuning.SEPARATED_LENGTHS
        length = shortest * (longest / shortest) ** rng.random(len(states))
        length *= rng.choice((-1, 1), len(states)) / (np.linalg.norm(step, axis=1) + 1e-300)
        step *= length[:, None]
        new = coefficients + np.einsum("sd,sdc->sc", step, per_noise)
        error = correction.errors(new, scales).sum(axis=1)
        with np.errstate(invalid="ignore"):
            gain = beta * (error - states["error"]) - np.sum(step * (own + step / 2), axis=1)
        passes = gain > -rng.standard_exponential(len(states))
        own[passes] += step[passes]
        coefficients[passes], states["error"][passes] = new[passes], error[passes]
