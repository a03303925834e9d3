"""Preconditioned Crank-Nicolson steps of the noise, where a Gaussian approximation is corrected.

The coefficients are linear in the noise, so one factorisation serves every step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.target import Target


def pcn(
    target: Target,
    states: NDArray,
    beta: float,
    rng: np.random.Generator,
    n: int,
    length: float,
    n_steps: int,
) -> tuple[NDArray, float]:
    """Take `n_steps` of about this `length` for each of `n` draws; return those, and a rate."""
    scales = states["scales"]
    assert target.correction is not None
    dense, size = target.predictor.n_dense, target.predictor.size
    noise = rng.standard_normal((len(states), 2 + n * n_steps, size))
    noise[:, 0], noise[:, 1] = 0.0, states["noise"]
    # The blocks' noise is renewed apart, since they can be tested one by one.
    noise[:, 1:, dense:] = 0.0
    found = target.fit(states["grouping"], scales, noise).coefficients
    center, offsets = found[:, 0], found[:, 1:] - found[:, :1]
    own, offset = states["noise"], offsets[:, 0]
    scatter = _scatter(target, scales)
    spread = scatter(own)
    errors = target.correction.errors(Points(states["grouping"], scales, center + offset + spread))
    draws, passed = np.empty((len(states), n, size)), 0.0
    for k in range(n * n_steps):
        angle = np.minimum(length * rng.uniform(0.5, 1.5, (len(states), 1)), np.pi / 2)
        cos, sin = np.cos(angle), np.sin(angle)
        turned = cos * offset + sin * offsets[:, k + 1]
        new = target.correction.errors(Points(states["grouping"], scales, center + turned + spread))
        with np.errstate(invalid="ignore"):
            passes = metropolis(beta * (new - errors).sum(axis=1), rng)
        offset[passes], errors[passes] = turned[passes], new[passes]
        own[passes, :dense] = (cos * own + sin * noise[:, k + 2])[passes, :dense]
        passed += passes.mean()
        if (k + 1) % n_steps:
            continue
        if dense < size:
            fresh = rng.standard_normal(own.shape)
            moved = scatter(fresh)
            new = target.correction.errors(
                Points(states["grouping"], scales, center + offset + moved)
            )
            with np.errstate(invalid="ignore"):
                passes = metropolis(beta * (new - errors), rng)
            errors[passes], slots = new[passes], passes.repeat(len(target.products.terms), 1)
            np.copyto(own[:, dense:], fresh[:, dense:], where=slots)
            np.copyto(spread[:, dense:], moved[:, dense:], where=slots)
        draws[:, k // n_steps] = center + offset + spread
    states["error"] = errors.sum(axis=1)
    return draws, passed / (n * n_steps)


def _scatter(target: Target, scales: NDArray) -> Callable[[NDArray], NDArray]:
    """Return the map from noise to the blocks' distances from their means."""
    dense, (ridges, sigma) = target.predictor.n_dense, target.ridges(scales)
    roots = target.products.factor(ridges)[0] if target.predictor.n_blocks else None

    def scatter(noise: NDArray) -> NDArray:
        out = np.zeros(noise.shape)
        if roots is not None:
            out[:, dense:] = (
                sigma[:, None] * target.products.solve(roots, noise[:, None, dense:])[:, 0]
            )
        return out

    return scatter


def metropolis(gain: NDArray, rng: np.random.Generator) -> NDArray:
    """Tell which proposals pass."""
    return gain > -rng.standard_exponential(gain.shape)
