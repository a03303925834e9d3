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
# Scouts run again, within this effort, while so much of a scale's variance lies between them.
_PATIENCE, _MOST_RUNS, _APART = EFFORT_PER_SECOND, 8, 0.4
_CHEAP = 1e-4 * EFFORT_PER_SECOND
# A scout this far behind in both likelihood and posterior is lost in a worthless mode.
_LOST = 12.0
_LOOSER = 1.0
_EFFORT_PER_ROW, _TURN_RATE = 130.0, 0.25
_EASY, _MOST_REFITS, _MOST_TRIES = 0.6, 3, 6
# The sd of the stand-in's error, in log likelihood, from which it is fitted again.
_POOR_FIT = 1.5
_STRIDE_EFFORT, _MOST_STRIDES = 2e6, 10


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
    fineness = np.minimum(np.linspace(0, 1.4, n), 1)[:, None]
    groupings = space.from_starts(rng.random((n, space.n_levels)) < fineness)
    # The finest begin with loose priors, lest the noise swallow a pattern before they see it.
    loosened = np.cumsum(fineness == 1)[:, None] % 3 * _LOOSER * ~target.scales.sets_noise

    mover = Mover(replace(target, correction=None))
    states = mover.states(groupings, target.scales.typical + loosened, rng)
    for _ in range(2):
        _suit_noise(mover, states, rng)
    states = _drop_lost(target, team.run(_settle, mover, states, _SETTLING)[0])[-1]
    if target.correction is not None:
        mover, states = _fit_approximation(*_with_true_likelihood(target, states, rng), team)

    history = _drop_lost(mover.target, team.run(_walk, mover, states, _WALKING)[0])
    # Scales that were still drifting leave the stand-in fitted at the wrong place.
    for _ in range(int(min(_PATIENCE / (2 * n * guess * _WALKING), _MOST_REFITS))):
        if history["error"][-_WALKING // 2 :].std() < _POOR_FIT:
            break
        mover, states = _fit_approximation(mover, history[-1], team)
        history = _drop_lost(mover.target, team.run(_walk, mover, states, _WALKING)[0])
    nudges = 1 if guess > _CHEAP else min(len(target.scales.names), 3)
    mover = replace(mover, pace=replace(mover.pace, n_nudges=nudges))
    shares, kept = Shares(uniform=0.01, broad=0.99), history[2:]
    for _ in range(int(np.clip(_PATIENCE / (n * guess * _RUNNING), 1, _MOST_RUNS))):
        states, parts = kept[-1].copy(), Scouting(mover.target, mover.pace, kept, 0.0).parts()
        mover = replace(
            mover, start=Start(space, shares, states["grouping"][:1], np.zeros(1), *parts)
        )
        later, sweep_effort = team.run(_run, mover, mover.scored(states), _RUNNING)
        kept = _drop_lost(mover.target, np.concatenate([kept[-_RUNNING // 2 :], later]))
        if _have_mixed(kept):
            break
    active = target.predictor.basis.leads(later[-1]["grouping"]).mean()
    fit_effort = target.effort * (
        1 if target.predictor.large is not None else 0.03 + 0.97 * active**2.5
    )
    evaluations = mover.pace.n_pieces + mover.pace.n_turns + mover.pace.n_strides + nudges + 4
    effort = sweep_effort + (4 + nudges) * fit_effort + evaluations * _likelihood_effort(target)
    return Scouting(mover.target, mover.pace, kept, effort)


def _have_mixed(history: NDArray) -> bool:
    """Tell whether the scales have stopped drifting, and each scout has seen their range."""
    scales = history["scales"]
    early, late = (part.mean(axis=(0, 1)) for part in np.array_split(scales, 2))
    spread = scales.var(axis=(0, 1))
    apart = scales.mean(axis=0).var(axis=0) + np.square(early - late)
    return bool(np.all(apart <= _APART * spread))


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


def _suit_noise(mover: Mover, states: NDArray, rng: np.random.Generator) -> None:
    """Propose the sigma that the residuals suggest, however far off the present one is.

    Steps are measured in sigma, so it is also proposed with their sizes held as they are.
    """
    scales = mover.target.scales
    if not scales.sets_noise.any():
        return
    for held in range(1 + scales.sets_steps.sum()):
        shift = states["log_sigma"] - states["scales"][:, scales.sets_noise.argmax()]
        direction = 1.0 * scales.sets_noise - (np.arange(len(scales.names)) < held)
        shift = np.where(np.isfinite(shift), shift, 0)[:, None]
        mover.rescale(states, states["scales"] + shift * direction, 1, rng)


def _settle(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    _suit_noise(mover, states, rng)
    return _walk(mover, states, rng)


def _walk(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    """Sweep, then step along each scale. A step that passes is lengthened, and others shortened."""
    target = mover.target
    _, effort = mover.sweep(states, 1, rng)
    for k in range(len(target.scales.names)):
        scales = states["scales"].copy()
        scales[:, k] += states["lengths"][:, k] * rng.standard_normal(len(states))
        passes = mover.rescale(states, scales, 1, rng)
        states["lengths"][:, k] = np.minimum(
            states["lengths"][:, k] * np.where(passes, 1.7, 0.65), 3
        )
    if target.correction is not None:
        mover.stride(states, 1, rng)
        mover.turn(states, 1, rng, 1)
    return effort


def _run(mover: Mover, states: NDArray, rng: np.random.Generator) -> float:
    effort = mover.sweep(states, 1, rng)[1]
    mover.move_scales(states, 1, rng)
    if mover.target.correction is not None:
        mover.stride(states, 1, rng)
        mover.turn(states, 1, rng, 1)
    return effort


def _drop_lost(target: Target, history: NDArray) -> NDArray:
    """Put copies of the other scouts' histories in place of the lost ones'."""
    late = history[-3:]
    # Far out, the stand-in's error is huge, and only the noise's own density offsets it.
    size = late["noise"].shape[-1]
    excess = np.square(late["noise"]).sum(axis=-1) - size - 2 * np.sqrt(2 * size)
    posterior = late["score"] + late["error"] - np.maximum(excess, 0) / 2
    prior = target.partition_prior.log_density(late.ravel()["grouping"]).reshape(late.shape)
    both = np.array([posterior.mean(axis=0), (posterior - prior).mean(axis=0)])
    lost = (both < both[:, np.argmax(both[0]), None] - _LOST).all(axis=0)
    history[:, lost] = history[:, np.resize(np.flatnonzero(~lost), lost.sum())]
    return history


def _with_true_likelihood(
    target: Target, settled: NDArray, rng: np.random.Generator
) -> tuple[Mover, NDArray]:
    """Hand over scouts that have settled under the stand-in alone."""
    correction, pace, scales = target.correction, Pace(n_turns=1), settled["scales"].copy()
    assert isinstance(correction, Approximation)
    # Some scales are known to the true likelihood alone.
    scales[:, ~target.scales.sets_sd] = target.scales.typical[~target.scales.sets_sd]
    if len(correction.truth.walls):
        affordable = _STRIDE_EFFORT / (_likelihood_effort(target) + 4 * target.effort)
        pace = Pace(n_pieces=3, n_strides=int(min(affordable, _MOST_STRIDES)))
    mover = Mover(target, pace=pace)
    return mover, mover.states(settled["grouping"], scales, rng)


def _fit_approximation(mover: Mover, states: NDArray, team: _Team) -> tuple[Mover, NDArray]:
    """Walk under the true likelihood and refit its stand-in there, again if it fits poorly."""
    target, rng = mover.target, team.rng
    approximation, row_effort = target.correction, _likelihood_effort(target)
    assert isinstance(approximation, Approximation)
    n = int(np.clip(5e-5 * EFFORT_PER_SECOND / row_effort, 2, 10))
    for _ in range(_MOST_REFITS):
        draws, visited = [], []
        for _ in range(2):
            states = _drop_lost(mover.target, team.run(_walk, mover, states, 2)[0])[-1]
            draws.append(mover.turn(states, 1, rng, n)[0].reshape(n * len(states), -1))
            visited.append(states["scales"].copy())
        approximation = approximation.refitted(np.concatenate(draws), np.concatenate(visited))
        refitted = replace(target, products=approximation.products(), correction=approximation)
        mover = replace(mover, target=refitted)
        # The old noise means something else now, but the middle is always safe.
        states["noise"][:, : target.predictor.n_dense] = 0.0
        mover, renewed = _set_pace(mover, mover.scored(states), rng)
        if renewed > _EASY:
            break
    return mover, states


def _set_pace(mover: Mover, states: NDArray, rng: np.random.Generator) -> tuple[Mover, float]:
    """Find how far the noise can turn. Also return the share of it that one turn renews."""
    angle = np.pi
    for _ in range(_MOST_TRIES):
        trial = replace(mover, pace=replace(mover.pace, angle=angle, n_turns=2))
        if (rate := trial.turn(states, 1, rng, 1)[1]) > _TURN_RATE:
            break
        angle = min(angle, 2.0) * 0.6
    renewed = max(rate, 0.1) * (1 - np.cos(min(trial.pace.angle, np.pi / 2)))
    n_turns = int(np.clip(np.ceil(0.75 / renewed**1.5), 1, 12))
    pace = replace(trial.pace, n_turns=n_turns, n_pieces=1 if renewed > _EASY else 3)
    return replace(mover, pace=pace), renewed
