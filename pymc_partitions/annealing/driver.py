"""Annealed importance sampling (AIS) and sequential Monte Carlo (SMC).

Both carry particles from a normalised start q to an unnormalised posterior p through
q^(1 - beta) p^beta. On each rung they weigh by (p / q)^(step in beta), then move. SMC also
resamples, inside small independent groups, whose spread then measures the error. Either way the
mean weight is an unbiased estimate of p's total mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import log_sum, normalize
from pymc_partitions.annealing.workers import checkpoint


class Bridge(Protocol):
    """All that the driver knows of a space. States are the rows of an array."""

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        """Return `n` independent draws from the start."""

    def log_ratio(self, states: NDArray) -> NDArray:
        """Return log p - log q."""

    def move(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        """Move the states in place, keeping rung `beta` invariant; return the acceptance rate."""


@dataclass(frozen=True)
class Particles:
    """Weighted states. Particles with different `group` numbers are independent."""

    states: NDArray
    log_weight: NDArray
    group: NDArray


@dataclass(frozen=True)
class Rungs:
    """Per rung: the log sums of the weights and of their squares, and the acceptance rate."""

    log_total: NDArray
    log_square_total: NDArray
    acceptance: NDArray
    n: int

    @property
    def ess_ratio(self) -> NDArray:
        return np.exp(2 * self.log_total - self.log_square_total) / self.n


def run(
    bridge: Bridge, ladder: NDArray, n: int, rng: np.random.Generator, *, smc: bool = False
) -> tuple[Particles, Rungs]:
    """Anneal `n` particles along `ladder`."""
    group = _smc_groups(n) if smc else np.arange(n)
    states = bridge.draw(n, rng)
    log_weight = np.zeros(n)
    record = [(np.log(n), np.log(n), np.nan)]
    for step, beta in zip(np.diff(ladder), ladder[1:], strict=True):
        checkpoint()
        log_weight += step * bridge.log_ratio(states)
        totals = log_sum(log_weight), log_sum(2 * log_weight)
        if smc:
            states = _resample_groups(states, log_weight, group, rng)
        record.append((*totals, bridge.move(states, beta, rng)))
    log_total, log_square_total, acceptance = np.array(record).T
    return Particles(states, log_weight, group), Rungs(log_total, log_square_total, acceptance, n)


def join(runs: Sequence[tuple[Particles, Rungs]]) -> tuple[Particles, Rungs]:
    """Put independent runs along one ladder end to end."""
    particles, rungs = zip(*runs, strict=True)
    first_group = np.cumsum([0] + [part.group[-1] + 1 for part in particles[:-1]])
    sizes = [part.n for part in rungs]
    return (
        Particles(
            np.concatenate([part.states for part in particles]),
            np.concatenate([part.log_weight for part in particles]),
            np.concatenate([p.group + at for p, at in zip(particles, first_group, strict=True)]),
        ),
        Rungs(
            np.logaddexp.reduce([part.log_total for part in rungs]),
            np.logaddexp.reduce([part.log_square_total for part in rungs]),
            np.average([part.acceptance for part in rungs], axis=0, weights=sizes),
            sum(sizes),
        ),
    )


def _smc_groups(n: int) -> NDArray:
    # Groups of about 50 resample well, and leave enough of them to measure the error.
    n_groups = max(n // 50, min(8, max(n // 2, 1)))
    return np.arange(n) * n_groups // n


def _resample_groups(
    states: NDArray, log_weight: NDArray, group: NDArray, rng: np.random.Generator
) -> NDArray:
    """Resample each group systematically, and give its members its mean weight, in place."""
    size = np.bincount(group)
    first = np.cumsum(size) - size
    rank = np.arange(len(group)) - first[group]
    padded = np.full((len(size), size.max()), -np.inf)
    padded[group, rank] = log_weight
    log_weight[:] = (np.logaddexp.reduce(padded, axis=1) - np.log(size))[group]
    total = np.cumsum(normalize(padded)[group, rank])
    before = np.concatenate([[0.0], total])[first]
    width = total[first + size - 1] - before
    points = before[group] + (rank + rng.random(len(size))[group]) * (width / size)[group]
    chosen = np.searchsorted(total, points, side="right")
    return states[np.minimum(chosen, (first + size - 1)[group])]
