"""The move that uses the gradient: Hamiltonian Monte Carlo in the noise.

Under the Gaussian approximation the noise is standard Normal, and a Hamiltonian trajectory is an
exact rotation of the noise and its momentum. So the integrator rotates, and between rotations it
kicks the momentum by the gradient of the approximation's error (Shahbaba, Lan, Johnson and Neal,
"Split Hamiltonian Monte Carlo"). With a small error, two long steps give an independent draw. With
a large one the steps are shorter and more, as in any Hamiltonian sampler with a dense metric.

All states take the same number of steps, so that one call gives all their gradients.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.linear import tuning
from pymc_partitions.linear.target import Target

_ACCEPTANCE = 0.9  # of the mean state; the worst, in a narrow place, have far less
_LONGEST, _MOST_STEPS = 0.9, 64
_JITTER = 0.5, 1.25  # of the step, lest a trajectory be periodic, or always too coarse somewhere
_DIVERGENT = 1000.0  # an error in the energy, as in PyMC


class Frame(NamedTuple):
    """Each state's coefficients, as a linear function of the dense columns' noise."""

    origin: NDArray
    per_noise: NDArray  # (state, noise, coefficient)

    @classmethod
    def of(cls, target: Target, states: NDArray) -> "Frame":
        dense, size = target.predictor.n_dense, target.predictor.size
        noise = np.tile(np.eye(dense + 1, size, -1), (len(states), 1, 1))
        noise[:, :, dense:] = states["noise"][:, None, dense:size]
        found = target.fit(states["grouping"], states["scales"], noise).coefficients
        return cls(found[:, 0], found[:, 1:] - found[:, :1])

    def coefficients(self, noise: NDArray) -> NDArray:
        """Take that noise, followed by the likelihood's own unknowns."""
        dense = self.per_noise.shape[1]
        own = self.origin + (noise[:, None, :dense] @ self.per_noise)[:, 0]
        return np.concatenate([own, noise[:, dense:]], axis=1)

    def pulled_back(self, gradient: NDArray) -> NDArray:
        size = self.origin.shape[1]
        own = (self.per_noise @ gradient[:, :size, None])[..., 0]
        return np.concatenate([own, gradient[:, size:]], axis=1)

    def noise(self, coefficients: NDArray, idle: NDArray) -> NDArray:
        """Invert `coefficients`. Columns that are not in use keep their `idle` noise."""
        dense, size = self.per_noise.shape[1:]
        is_used = self.per_noise.diagonal(axis1=1, axis2=2) != 0
        square = np.where(is_used[:, None], self.per_noise[..., :dense], np.eye(dense))
        rise = np.where(is_used, (coefficients[:, :size] - self.origin)[:, :dense], idle)
        own = np.linalg.solve(square.swapaxes(1, 2), rise[..., None])[..., 0]
        return np.concatenate([own, coefficients[:, size:]], axis=1)


def moved_noise(target: Target) -> NDArray:
    """Return the places of the noise that a `Frame` takes. The blocks' has a move of its own."""
    return np.r_[: target.predictor.n_dense, target.predictor.size : target.size]


@dataclass(frozen=True)
class Hamiltonian:
    """Trajectories in steps of about this `length`, for about so much `time`."""

    length: float = 0.5
    time: float = math.pi / 2

    @property
    def n_steps(self) -> int:
        return min(math.ceil(self.time / self.length), _MOST_STEPS)

    def effort(self, target: Target) -> float:
        lifting = target.predictor.n_dense**2 * target.predictor.size
        return target.effort + lifting + (1 + self.n_steps) * target.row_effort

    def adapted(self, acceptance: float) -> "Hamiltonian":
        """Return the move with steps that are nearer to the right length."""
        length = self.length * math.exp(1.5 * (acceptance - _ACCEPTANCE))
        return replace(self, length=min(length, _LONGEST))

    def reaching(self, noise: NDArray) -> "Hamiltonian":
        """Return the move whose trajectories can cross the widest of some draws' `noise`."""
        return replace(self, time=math.pi / 2 * max(1.0, 0.8 * noise.std(axis=(0, 1)).max()))

    def draw(
        self, target: Target, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> tuple[NDArray, float]:
        """Return the coefficients after each of `n` trajectories, and the chance of passing."""
        draws, chance = np.empty((len(states), n, target.size)), 0.0
        step = max(1, tuning.CHUNK // (target.predictor.n_dense * target.size))
        with np.errstate(all="ignore"):
            for at in (slice(first, first + step) for first in range(0, len(states), step)):
                chance += self._follow(target, states[at], beta, rng, draws[at])
        return draws, chance / (n * len(states))

    def _follow(
        self, target: Target, states: NDArray, beta: float, rng: np.random.Generator, out: NDArray
    ) -> float:
        assert target.correction is not None
        frame, places, total = Frame.of(target, states), moved_noise(target), 0.0
        gradient = target.correction.gradient(states["grouping"], states["scales"])

        def read(noise: NDArray) -> tuple[NDArray, NDArray]:
            error, slope = gradient(frame.coefficients(noise))
            force = beta * frame.pulled_back(slope)
            # A trajectory may cross a place without a density, but not end there.
            force[~np.isfinite(force).all(axis=1)] = 0.0
            return error, force

        noise = states["noise"][:, places]
        error, force = read(noise)
        for k in range(out.shape[1]):
            angle = self.length * rng.uniform(*_JITTER, (len(states), 1))
            cos, sin, momentum = np.cos(angle), np.sin(angle), rng.standard_normal(noise.shape)
            before = beta * error - 0.5 * (noise**2 + momentum**2).sum(axis=1)
            new, push, kick = noise, force, angle / 2
            for _ in range(self.n_steps):
                checkpoint()
                momentum = momentum + kick * push
                new, momentum = cos * new + sin * momentum, cos * momentum - sin * new
                (found, push), kick = read(new), angle
            momentum += angle / 2 * push
            gain = beta * found - 0.5 * (new**2 + momentum**2).sum(axis=1) - before
            passes = gain > -rng.standard_exponential(len(gain))
            noise[passes], error[passes], force[passes] = new[passes], found[passes], push[passes]
            out[:, k] = frame.coefficients(noise)
            total += np.nansum(np.exp(np.minimum(gain, 0)))
            # An end without a density is a bound of the model, and no sign of a narrow place.
            states["diverged"] += (gain < -_DIVERGENT) & (found > -np.inf)
            states["trajectories"] += 1
        states["noise"][:, places], states["error"] = noise, error
        return total
