"""Scouts: a few Markov chains, begun from the coarsest partition to the finest.

They find good scales, tune the approximation and the moves, and give the start its shape. Nothing
that they draw enters the result, so they are free to adapt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.start import Shares
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear.correction import Approximation
from pymc_partitions.linear.smc.moves import Mover, Pace
from pymc_partitions.linear.smc.start import Broad, ScaleStart, Start
from pymc_partitions.linear.target import EFFORT_PER_SECOND, Target

_SETTLING, _WALKING, _RUNNING = 8, 10, 10
_FEWEST, _MOST = 6, 24
# A scout this far behind in both likelihood and posterior is lost in a worthless mode.
_LOST = 12.0
_EFFORT_PER_ROW, _TURN_RATE = 130.0, 0.4


@dataclass(frozen=True)
class Scouting:
    """The tuned `target` and `pace`, the scouts' (step, scout) states, and a step's `effort`."""

    target: Target
    pace: Pace
    states: NDArray
    effort: float

    def parts(self) -> tuple[Broad, ScaleStart]:
        flat, space = self.states.ravel(), self.target.groupings
        return Broad(space, flat["grouping"]), ScaleStart(space, flat["grouping"], flat["scales"])


def scout(
    target: Target, rng: np.random.Generator, workers: Workers, *, most: int = _MOST
) -> Scouting:
    """Settle under the Normal likelihood, walk with the true one, then run with a fitted start."""
    space = target.groupings
    guess = target.effort * (6 + len(target.scales.names)) + 6 * _likelihood_effort(target)
    n = int(np.clip(0.02 * EFFORT_PER_SECOND / guess, _FEWEST, most))
    # Sharing cheap scouts between threads would only make them wait for the GIL.
    team = _Team(rng, workers, 2 if n * guess > 0.002 * EFFORT_PER_SECOND else 1)
    groupings = space.from_starts(rng.random((n, space.n_levels)) < np.linspace(0, 1, n)[:, None])

    mover = Mover(replace(target, correction=None))
    states = mover.states(groupings, np.tile(target.scales.typical, (n, 1)), rng)
    states = _drop_lost(target, team.run(_settle, mover, states, _SETTLING)[0])[-1]
    if target.correction is not None:
        # Some scales are known to the true likelihood alone.
        unseen = ~target.scales.sets_sd
        states["scales"][:, unseen] = target.scales.typical[unseen]
    mover = Mover(target, pace=Pace(n_pieces=1 + (target.correction is not None)))
    mover, states = _tune(mover, mover.states(states["grouping"], states["scales"], rng), rng)

    history = _drop_lost(mover.target, team.run(_walk, mover, states, _WALKING)[0])
    mover, states = _tune(mover, history[-1].copy(), rng)
    parts = Scouting(mover.target, mover.pace, history[2:], 0.0).parts()
    shares = Shares(uniform=0.01, broad=0.99)
    mover = replace(mover, start=Start(space, shares, states["grouping"][:1], np.zeros(1), *parts))

    later, sweep_effort = team.run(_run, mover, mover.scored(states), _RUNNING)
    kept = _drop_lost(mover.target, np.concatenate([history[_WALKING // 2 :], later]))
    active = target.predictor.basis.leads(later[-1]["grouping"]).mean()
    fit_effort = target.effort * (
        1 if target.predictor.large is not None else 0.2 + 0.8 * active**2
    )
    evaluations = mover.pace.n_pieces + mover.pace.n_turns + 4
    effort = sweep_effort + 4 * fit_effort + evaluations * _likelihood_effort(target)
    return Scouting(mover.target, mover.pace, kept, effort)


def _likelihood_effort(target: Target) -> float:
    correction = target.correction
    return _EFFORT_PER_ROW * len(correction.weight) if isinstance(correction, Approximation) else 0


_Step = Callable[[Mover, NDArray, np.random.Generator], float]


@dataclass(frozen=True)
class _Team:
    rng: np.random.Generator
    workers: Workers
    n_tasks: int

    def run(self, step: _Step, mover: Mover, states: NDArray, n: int) -> tuple[NDArray, float]:
        """Return the (step, scout) states after each of `n` steps, and a sweep's mean effort."""

        def follow(own: NDArray, rng: np.random.Generator) -> list[tuple[float, NDArray]]:
            return [(step(mover, own, rng), own.copy()) for _ in range(n)]

        parts = zip(np.array_split(states, self.n_tasks), self.rng.spawn(self.n_tasks), strict=True)
        done = self.workers.map([partial(follow, *part) for part in parts], local=True)
        history = np.concatenate([[own for _, own in steps] for steps in done], axis=1)
        return history, float(np.mean([effort for steps in done for effort, _ in steps]))


def _settle(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    # However far off sigma is, the residuals say where to go.
    suits = mover.target.scales.sets_noise & np.isfinite(states["log_sigma"][:, None])
    if suits.any():
        mover.rescale(
            states, np.where(suits, states["log_sigma"][:, None], states["scales"]), 1, rng
        )
    return _walk(mover, states, rng)


def _walk(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    """Sweep, then step along each scale, by a random length since its spread is unknown."""
    target = mover.target
    _, effort = mover.sweep(states, 1, rng)
    fine = min(0.3, (target.n_rows or 100) ** -0.5)
    for k in range(len(target.scales.names)):
        # The scales of the rows' spread are known best, and the others may be.
        shortest = 0.3 if target.scales.sets_sd[k] and not target.scales.sets_noise[k] else fine
        lengths = shortest ** (rng.random(len(states)) ** 0.3)
        scales = states["scales"].copy()
        scales[:, k] += 1.5 * lengths * rng.standard_normal(len(states))
        mover.rescale(states, scales, 1, rng)
    if target.correction is not None:
        mover.turn(states, 1, rng, 1)
    return effort


def _run(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    effort = mover.sweep(states, 1, rng)[1]
    for _ in range(2):
        mover.move_scales(states, 1, rng)
    if mover.target.correction is not None:
        mover.turn(states, 1, rng, 1)
    return effort


def _drop_lost(target: Target, history: NDArray) -> NDArray:
    """Put copies of the other scouts' histories in place of the lost ones'."""
    late = history[-3:]
    posterior = late["score"] + late["error"]
    prior = target.partition_prior.log_density(late.ravel()["grouping"]).reshape(late.shape)
    both = np.array([posterior.mean(axis=0), (posterior - prior).mean(axis=0)])
    lost = (both < both[:, np.argmax(both[0]), None] - _LOST).all(axis=0)
    history[:, lost] = history[:, np.resize(np.flatnonzero(~lost), lost.sum())]
    return history


def _tune(mover: Mover, states: NDArray, rng: np.random.Generator) -> tuple[Mover, NDArray]:
    """Refit the approximation where the scouts are, and find how far their noise can turn."""
    approximation = mover.target.correction
    if not isinstance(approximation, Approximation):
        return mover, states
    n = int(np.clip(5e-5 * EFFORT_PER_SECOND / _likelihood_effort(mover.target), 2, 20))
    draws = mover.turn(states, 1, rng, n)[0]
    scales = states["scales"].repeat(n, axis=0)
    approximation = approximation.truth.approximate(draws.reshape(len(scales), -1), scales)
    target = replace(mover.target, products=approximation.products(), correction=approximation)
    mover = replace(mover, target=target)
    mover.scored(states)
    angle = mover.pace.angle
    for _ in range(3):
        rate = mover.turn(states, 1, rng, 1)[1]
        used, angle = angle, min(angle * np.exp(1.5 * (rate - _TURN_RATE)), np.pi)
        mover = replace(mover, pace=replace(mover.pace, angle=angle))
    renewed = max(rate, 0.1) * (1 - np.cos(min(used, np.pi / 2)))
    n_turns = int(np.clip(np.ceil(0.75 / renewed**1.5), 1, 12))
    pace = replace(mover.pace, n_turns=n_turns, n_pieces=1 if renewed > 0.6 else 3)
    return replace(mover, pace=pace), states
