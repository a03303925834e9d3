"""The pilots' first stages: a random walk that needs no start, and the fit of an approximation.

A Gaussian approximation is best where the posterior lies, which only chains under the true
likelihood can tell. So the pilots walk, the Gaussian is fitted to their draws, the move of the
noise is tuned to it, and that repeats until its error is small or stops falling.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.likelihood import Anchored, Points
from pymc_partitions.linear.smc.bridge import Mover
from pymc_partitions.linear.smc.hamiltonian import Frame, Hamiltonian, moved_noise
from pymc_partitions.linear.smc.moves import StepAlong, Sweep, propose_scales
from pymc_partitions.linear.smc.pcn import CrankNicolson
from pymc_partitions.linear.target import Target

_Step = Callable[[NDArray, np.random.Generator], Any]


@dataclass(frozen=True)
class Team:
    """Shares the pilots among `n_tasks`."""

    rng: np.random.Generator
    workers: Workers
    n_tasks: int

    def run(self, step: _Step, states: NDArray, n: int) -> tuple[NDArray, list]:
        """Return the (step, pilot) states after each of `n` steps, and what the steps returned."""

        def follow(own: NDArray, rng: np.random.Generator) -> list[tuple[Any, NDArray]]:
            return [(step(own, rng), own.copy()) for _ in range(n)]

        parts = zip(np.array_split(states, self.n_tasks), self.rng.spawn(self.n_tasks), strict=True)
        done = self.workers.map([partial(follow, *part) for part in parts], local=True)
        history = np.concatenate([[own for _, own in steps] for steps in done], axis=1)
        return history, [returned for steps in done for returned, _ in steps]


def spread_out(target: Target, n: int, rng: np.random.Generator) -> tuple[Mover, NDArray]:
    """Return states from the coarsest partition to the finest, with a sigma that suits each."""
    mover, space, scales = Mover(target), target.groupings, target.scales
    fineness = np.minimum(np.linspace(0, 1.4, n), 1)[:, None]
    groupings = space.from_starts(rng.random((n, space.n_levels)) < fineness)
    loosened = np.cumsum(fineness == 1)[:, None] % 3 * tuning.LOOSER * ~scales.sets_noise
    states = mover.states(groupings, scales.typical + loosened, rng)
    for _ in range(2):
        _suit_noise(mover, states, rng)
    mover.renew(states, 1, rng)
    return mover, states


def _suit_noise(mover: Mover, states: NDArray, rng: np.random.Generator) -> None:
    """Propose the sigma that the residuals suggest, however far off the present one is.

    Steps are measured in sigma, so it is also proposed with their sizes held as they are.
    """
    scales = mover.target.scales
    if not scales.sets_noise.any():
        return
    for held in range(1 + scales.sets_steps[:2].sum()):
        shift = states["log_sigma"] - states["scales"][:, scales.sets_noise.argmax()]
        if np.abs(shift).max() < tuning.SUITED * mover.target.scale_widths[scales.sets_noise][0]:
            return
        direction = 1.0 * scales.sets_noise - (np.arange(len(scales.names)) < held)
        shift = np.where(np.isfinite(shift), shift, 0)[:, None]
        propose_scales(mover, states, states["scales"] + shift * direction, 1, rng)


def walk(
    mover: Mover, sweep: Sweep, states: NDArray, rng: np.random.Generator, settles: bool = False
) -> float:
    """Sweep, then step along each scale, further after a step that passed; return the effort."""
    target, mover, lengths = mover.target, mover.given(states, 1, rng), states["lengths"]
    if settles:
        _suit_noise(mover, states, rng)
    _, effort = sweep.run(mover, states, 1, rng)
    for k in np.union1d(target.free_scales, np.flatnonzero(target.scales.sets_noise)):
        passes = StepAlong(k, lengths[:, k]).run(mover, states, 1, rng)
        lengths[:, k] = np.minimum(lengths[:, k] * np.where(passes, 1.7, 0.65), 3)
    if mover.noise_moves or target.mixture:
        mover.renew(states, 1, rng)
    return effort


def drop_lost(target: Target, history: NDArray) -> NDArray:
    """Put copies of the other pilots' histories in place of the lost ones'."""
    return history[:, _kept_pilots(target, history)]


def _kept_pilots(target: Target, history: NDArray) -> NDArray:
    late = history[-3:]
    # Far out, the approximation's error is huge, and only the noise's own density offsets it.
    size = late["noise"].shape[-1]
    excess = np.square(late["noise"]).sum(axis=-1) - size - 2 * np.sqrt(2 * size)
    posterior = late["score"] + late["error"] - np.maximum(excess, 0) / 2
    prior = target.partition_prior.log_density(late.ravel()["grouping"]).reshape(late.shape)
    both = np.array([posterior.mean(axis=0), (posterior - prior).mean(axis=0)])
    lost = (both < both[:, np.argmax(both[0]), None] - tuning.LOST).all(axis=0)
    kept = np.arange(len(lost))
    kept[lost] = np.resize(kept[~lost], lost.sum())
    return kept


def warm_up(
    target: Target, settled: NDArray, team: Team, patience: float
) -> tuple[Mover, Sweep, NDArray, float]:
    """Take pilots that have settled under the Gaussian alone, and walk under the true likelihood.

    Return the tuned moves, the (step, pilot) states, and the effort of a sweep.
    """
    mover, sweep, states, n = Mover(target), Sweep(), settled, tuning.WALKING
    if target.correction is not None:
        # Some scales are known to the true likelihood alone.
        scales, unseen, n = settled["scales"].copy(), ~target.scales.sets_sd, 2 * n
        scales[:, unseen] = target.scales.typical[unseen]
        mover = replace(mover, noise_moves=[CrankNicolson()])
        states = mover.states(settled["grouping"], scales, team.rng)
        if target.correction.needs_gradient:
            mover, states = _fit_by_gradient(mover, states, team.rng)
            sweep = Sweep(1 if states["error"].std() < tuning.POOR_FIT else tuning.PIECES)
        else:
            mover, sweep, states = _fit_by_draws(mover, sweep, states, team)
    for left in range(max(int(min(patience / (2 * n), tuning.MOST_REFITS)), 0), -1, -1):
        history, efforts = team.run(partial(walk, mover, sweep), states, n)
        history, correction = drop_lost(mover.target, history), mover.target.correction
        # Scales that were still drifting leave an approximation fitted at the wrong place.
        is_poor = correction and history["error"][n // 2 :].std() > tuning.POOR_FIT
        if not (left and correction and is_poor and not correction.needs_gradient):
            break
        mover, sweep, states = _fit_by_draws(mover, sweep, history[-1], team)
    return mover, sweep, history, float(np.mean(efforts))


def _fit_by_draws(
    mover: Mover, sweep: Sweep, states: NDArray, team: Team
) -> tuple[Mover, Sweep, NDArray]:
    """Refit a likelihood that is nearly Gaussian, whose noise needs no gradient."""
    n, rng = int(np.clip(tuning.REFIT_EFFORT / mover.target.row_effort, 2, 10)), team.rng
    for _ in range(tuning.MOST_REFITS):
        target, seen = mover.target, []
        for _ in range(2):
            states = drop_lost(target, team.run(partial(walk, mover, sweep), states, 2)[0])[-1]
            seen.append(_points(states, mover.coefficients(states, 1, rng, n)))
        mover = replace(mover, target=_refitted(target, seen))
        # The old noise means something else now, but the middle is always safe.
        states["noise"][:, : target.predictor.n_dense] = 0.0
        move, renewed = CrankNicolson.tuned(mover.target, mover.scored(states), rng)
        mover = replace(mover, noise_moves=[move])
        sweep = Sweep(1 if renewed > tuning.EASY else tuning.PIECES)
        if renewed > tuning.EASY:
            break
    return mover, sweep, states


def _fit_by_gradient(
    mover: Mover, states: NDArray, rng: np.random.Generator
) -> tuple[Mover, NDArray]:
    """Refit in windows of growing length, while tuning the Hamiltonian move, as Stan does."""
    move, before = Hamiltonian(0.3), np.inf
    # The blocks of a large grouping are tested one by one.
    others = [CrankNicolson()] * bool(mover.target.predictor.n_blocks)
    if isinstance(likelihood := mover.target.correction, Anchored):
        # Far from where it was fitted, a Gaussian may lead the pilots anywhere.
        groupings, scales, coefficients = likelihood.anchors()
        anchored = mover.states(groupings, scales, rng)
        place(mover, anchored, coefficients)
        both = np.concatenate([states, anchored])
        states = both[_kept_pilots(mover.target, both[None])[: len(states)]]
    for count, n in enumerate(tuning.WINDOWS):
        target, seen, history = mover.target, [], []
        walker = replace(mover, noise_moves=others)
        for _ in range(n):
            walk(walker, Sweep(tuning.PIECES), states, rng)
            drawn, chance = move.draw(target, states, 1, rng, 1)
            move = move.adapted(chance)
            seen.append(_points(states, drawn))
            history.append(states.copy())
        kept = _kept_pilots(target, np.array(history))
        seen = [Points(*(x[kept] for x in own)) for own in seen[n // 3 :]]
        states, later = states[kept], np.array(history[n // 3 :])[:, kept]
        noise, spread = later["noise"][..., moved_noise(target)], float(later["error"].std())
        move = move.reaching(noise)
        # Pilots that are still on their way have left the last Gaussian behind.
        has_arrived = np.square(noise).mean() < 2 and not 1 < spread < 0.8 * before
        if count + 1 == len(tuning.WINDOWS) or (count > 1 and has_arrived):
            break
        mover, before = replace(mover, target=_refitted(target, seen)), spread
        assert target.correction is not None
        assert mover.target.correction is not None
        carried = target.correction.carried(seen[-1], mover.target.correction)
        place(mover, states, carried)
    return replace(mover, noise_moves=[*others, move]), states


def place(mover: Mover, states: NDArray, coefficients: NDArray) -> None:
    """Give the states the noise that makes these coefficients, but for any blocks'."""
    places, idle = moved_noise(mover.target), states["noise"][:, : mover.target.predictor.n_dense]
    states["noise"][:, places] = Frame.of(mover.target, states).noise(coefficients, idle)
    mover.scored(states)


def _points(states: NDArray, drawn: NDArray) -> Points:
    """Pair each state's (state, draw, coefficient) draws with its partition and scales."""
    groupings, scales = (states[k].repeat(drawn.shape[1], axis=0) for k in ("grouping", "scales"))
    return Points(groupings, scales, np.concatenate(drawn))


def _refitted(target: Target, seen: list[Points]) -> Target:
    assert target.correction is not None
    points = Points(*map(np.concatenate, zip(*seen, strict=True)))
    return Target.approximating(target.correction.refitted(points), target.partition_prior)
