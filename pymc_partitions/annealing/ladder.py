"""Ladders of inverse temperatures: adapted to a pilot run, log-spaced, or the user's own.

A ladder is fixed before the run that uses it, which keeps the evidence unbiased.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import whole_number
from pymc_partitions.annealing.driver import Bridge
from pymc_partitions.annealing.weights import effective_size, log_mean, normalize, resample
from pymc_partitions.annealing.workers import checkpoint

MAX_RUNGS = 400
_PILOT_SIZE = 200
# The variance of the final weights, relative to their squared mean, that a ladder aims at.
_WEIGHT_VARIANCE = 0.4


@dataclass(frozen=True)
class Pilot:
    """An adaptive SMC run. `variance` sums the relative variance of each rung's weights."""

    ladder: NDArray
    states: NDArray
    log_evidence: float
    variance: float

    def spaced(self, n_rungs: int) -> NDArray:
        """Return a ladder of `n_rungs` that is dense where this one is."""
        found = len(self.ladder) - 1
        return np.interp(np.linspace(0, found, n_rungs + 1), np.arange(found + 1), self.ladder)


def run_pilot(
    bridge: Bridge, n: int, rng: np.random.Generator, *, ess_ratio: float, max_step: float
) -> Pilot:
    """Temper `n` particles, each step as long as `ess_ratio` allows."""
    states = bridge.draw(n, rng)
    ladder, log_evidence, variance = [0.0], 0.0, 0.0
    while ladder[-1] < 1:
        checkpoint()
        log_ratio = bridge.log_ratio(states)
        possible = log_ratio[log_ratio > -np.inf]
        step = 1 - ladder[-1]
        if len(possible) and len(ladder) < MAX_RUNGS:
            step = _longest_step(possible, min(step, max_step), ess_ratio)
            variance += len(possible) / effective_size(step * possible) - 1
        ladder.append(1.0 if ladder[-1] + step > 1 - 1e-9 else ladder[-1] + step)
        log_evidence += log_mean(step * log_ratio)
        states = states[resample(normalize(step * log_ratio), n, rng)]
        bridge.move(states, ladder[-1], rng)
    return Pilot(np.unique(ladder), states, log_evidence, variance)


def _longest_step(log_ratio: NDArray, limit: float, ess_ratio: float) -> float:
    needed = ess_ratio * len(log_ratio)
    if effective_size(limit * log_ratio) >= needed:
        return limit
    # No two weights differ by more than 5% at the short end, so it always passes.
    short, long = 0.05 / np.ptp(log_ratio), limit
    while long > 1.1 * short:
        middle = np.sqrt(short * long)
        if effective_size(middle * log_ratio) >= needed:
            short = middle
        else:
            long = middle
    return short


@dataclass(frozen=True)
class LadderRule:
    """The checked `ladder` and `n_rungs` arguments."""

    fixed: NDArray | None = None
    n_rungs: int | None = None

    def build(self, bridge: Bridge, rng: np.random.Generator) -> NDArray:
        """Space the rungs by a pilot run, and add rungs until the final weights should be even."""
        if self.fixed is not None:
            return self.fixed
        pilot = run_pilot(bridge, _PILOT_SIZE, rng, ess_ratio=0.8, max_step=0.25)
        # Splitting every rung in m divides the summed variance by m.
        needed = round((len(pilot.ladder) - 1) * max(1, pilot.variance / _WEIGHT_VARIANCE))
        return pilot.spaced(self.n_rungs or min(needed, MAX_RUNGS))


def read_ladder(ladder: object, n_rungs: int | None) -> LadderRule:
    """Check the `ladder` and `n_rungs` arguments."""
    if n_rungs is not None:
        n_rungs = whole_number(n_rungs, "n_rungs")
    if ladder is None or (isinstance(ladder, str) and ladder == "adaptive"):
        return LadderRule(n_rungs=n_rungs)
    if isinstance(ladder, str) and ladder == "log":
        return LadderRule(np.append(0.0, np.geomspace(1, 1e-3, n_rungs or 20)[::-1]))
    try:
        rungs = np.asarray(ladder, dtype=float)
    except (TypeError, ValueError):
        rungs = np.empty(0)
    rising = rungs.ndim == 1 and len(rungs) > 1 and bool(np.all(np.diff(rungs) > 0))
    if not (rising and rungs[0] == 0 and rungs[-1] == 1):
        raise ValueError(
            "`ladder` must be 'adaptive', 'log', or numbers that rise strictly from 0 to 1, "
            f"got {ladder!r}."
        )
    if n_rungs is not None:
        raise ValueError("A `ladder` of numbers fixes the rungs: leave `n_rungs` out.")
    return LadderRule(rungs)
