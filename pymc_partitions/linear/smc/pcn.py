"""Preconditioned Crank-Nicolson steps of the noise, where a Gaussian approximation is corrected.

A step rotates the noise towards a fresh draw, which leaves the standard Normal invariant, so only
the error is tested (Cotter, Roberts, Stuart and White, "MCMC methods for functions"). It needs no
gradient, and the coefficients are linear in the noise, so one factorisation serves every step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.target import Target


@dataclass(frozen=True)
class CrankNicolson:
    """Take `n_steps` for each draw, by about this `angle`. A right angle renews the noise."""

    angle: float = np.pi / 2
    n_steps: int = 1

    @classmethod
    def tuned(
        cls, target: Target, states: NDArray, rng: np.random.Generator
    ) -> tuple["CrankNicolson", float]:
        """Find how long a step can be. Also return the share of the noise that one renews."""
        angle = np.pi
        for _ in range(tuning.PCN_TRIES):
            trial = cls(angle, 2)
            if (rate := trial.draw(target, states, 1, rng, 1)[1]) > tuning.PCN_RATE:
                break
            angle = min(angle, 2.0) * 0.6
        renewed = max(rate, 0.1) * (1 - np.cos(min(trial.angle, np.pi / 2)))
        return cls(trial.angle, int(np.clip(np.ceil(0.75 / renewed**1.5), 1, 12))), renewed

    def effort(self, target: Target) -> float:
        return self.n_steps * target.row_effort

    def draw(
        self, target: Target, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> tuple[NDArray, float]:
        """Return `n` draws of each state's coefficients, and the share of steps that pass."""
        scales, n_steps, correction = states["scales"], self.n_steps, target.correction
        assert correction is not None

        def errors_at(coefficients: NDArray) -> NDArray:
            return correction.errors(Points(states["grouping"], scales, coefficients))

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
        errors = errors_at(center + offset + spread)
        draws, passed = np.empty((len(states), n, size)), 0.0
        for k in range(n * n_steps):
            angle = np.minimum(self.angle * rng.uniform(0.5, 1.5, (len(states), 1)), np.pi / 2)
            cos, sin = np.cos(angle), np.sin(angle)
            turned = cos * offset + sin * offsets[:, k + 1]
            new = errors_at(center + turned + spread)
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
                new = errors_at(center + offset + moved)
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
