"""Pilots: a few Markov chains, begun from the coarsest partition to the finest.

They find good scales, tune the approximation and the moves, and give the start its shape. Nothing
that they draw enters the result, so they are free to adapt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.start import Shares
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.smc import precisions
from pymc_partitions.linear.smc.broad import Broad
from pymc_partitions.linear.smc.following import Follower
from pymc_partitions.linear.smc.moves import Mover, Pace
from pymc_partitions.linear.smc.start import ScaleStart, Start
from pymc_partitions.linear.target import Target


@dataclass(frozen=True)
class Pilots:
    """The tuned `target` and `pace`, the pilots' (step, pilot) states, and a step's `effort`."""

    target: Target
    pace: Pace
    states: NDArray
    effort: float

    def parts(self) -> tuple[Broad, ScaleStart]:
        flat = self.states.ravel()
        return fit_parts(self.target, flat["grouping"], flat["scales"])


def fit_parts(target: Target, groupings: NDArray, scales: NDArray) -> tuple[Broad, ScaleStart]:
    """Return the start's broad part, and its density of the scales."""
    return Broad(target, groupings, scales), ScaleStart(target.groupings, groupings, scales)


def run_pilots(
    target: Target, rng: np.random.Generator, workers: Workers, *, most: int = tuning.PILOTS[1]
) -> Pilots:
    """Settle under the Normal likelihood, walk with the true one, then run with a fitted start."""
    guess = target.effort * (6 + len(target.scales.names)) + 6 * target.row_effort
    n = int(np.clip(tuning.PILOT_EFFORT / guess, tuning.PILOTS[0], most))
    guess += target.level_effort
    team = _Team(rng, workers, 2 if n * guess > tuning.THREADED_EFFORT else 1)
    patience = tuning.PATIENCE / (n * guess)

    mover, states = _spread_out(replace(target, correction=None), n, rng)
    states = _drop_lost(
        target, team.run(partial(_walk, mover, settles=True), states, tuning.SETTLING)[0]
    )[-1]
    if target.correction is not None:
        mover, states = _fit_approximation(*_with_true_likelihood(target, states, rng), team)
    mover, history, sweep_effort = _walk_on(mover, states, team, patience)

    affordable = tuning.RESCALING_EFFORT / (target.effort + target.row_effort)
    fresh = int(
        np.clip(affordable, 1, min(2 * len(target.free_scales) + 1, tuning.MOST_RESCALINGS))
    )
    lengths = tuple(np.median(history[-1]["lengths"], axis=0).tolist())
    mover = replace(mover, pace=replace(mover.pace, n_rescalings=fresh, lengths=lengths))
    effort = sweep_effort + _other_effort(mover, history[-1])
    follower = Follower.of(mover, effort, history[-1, :2], rng)
    follower = follower.jumping(1.0, history[-1]["grouping"])
    if target.views:
        # Steps are far cheaper in views, so copies join the pilots.
        n = int(np.clip(tuning.PILOT_EFFORT * 2 / follower.effort, n, most))
        history = history[:, np.arange(n) % history.shape[1]]
    # Whether jumps pass is not yet known, so they replace no other move.
    pace = replace(mover.pace, n_jumps=follower.mover.pace.n_jumps)
    follower = replace(follower, mover=replace(mover, pace=pace))
    kept = _run_until_mixed(follower, history[2:], team, tuning.PATIENCE / (n * follower.effort))
    target = precisions.fitted(target, kept.ravel(), rng) if target.mixture else mover.target
    effort = sweep_effort + _other_effort(replace(mover, target=target), kept[-1])
    return Pilots(target, mover.pace, kept, effort)


def _other_effort(mover: Mover, states: NDArray) -> float:
    """Return that of a step, apart from its sweep."""
    target, pace = mover.target, mover.pace
    n_fits = 4 + pace.n_rescalings
    evaluations = 2 if target.mixture else pace.n_pieces + pace.n_pcn + pace.n_separated + n_fits
    return n_fits * target.usual_effort(states["grouping"]) + evaluations * target.row_effort


def _spread_out(target: Target, n: int, rng: np.random.Generator) -> tuple[Mover, NDArray]:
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


def _walk_on(
    mover: Mover, states: NDArray, team: "_Team", patience: float
) -> tuple[Mover, NDArray, float]:
    """Walk. Scales that were still drifting leave an approximation fitted at the wrong place."""
    n = tuning.WALKING * (1 + (mover.target.correction is not None))
    refits = int(min(patience / (2 * n), tuning.MOST_REFITS))
    while True:
        history, efforts = team.run(partial(_walk, mover), states, n)
        history = _drop_lost(mover.target, history)
        is_good = not mover.target.correction or history["error"][n // 2 :].std() < tuning.POOR_FIT
        if is_good or (refits := refits - 1) < 0:
            return mover, history, float(np.mean(efforts))
        mover, states = _fit_approximation(mover, history[-1], team)


def _run_until_mixed(follower: Follower, kept: NDArray, team: "_Team", patience: float) -> NDArray:
    """Run with a start fitted to the latest states, again and again; return those."""
    target, shares = follower.mover.target, Shares(uniform=0.01, broad=0.99)
    for run in range(int(np.clip(patience / tuning.RUNNING, 2, tuning.MOST_RUNS))):
        states, flat = follower.begin(kept[-1], team.rng), kept.ravel()
        parts = fit_parts(target, flat["grouping"], flat["scales"])
        start = Start(target.groupings, shares, states["grouping"][:1], np.zeros(1), *parts)
        own = replace(follower, mover=replace(follower.mover, start=start))
        later = team.run(own.step, states, tuning.RUNNING)[0]
        kept = np.concatenate([kept[-2 * tuning.RUNNING :], later]) if run else later
        # A view's scores depend on what it holds, so they cannot tell which pilots are lost.
        kept = kept if target.views else _drop_lost(target, kept)
        if run and _have_mixed(kept):
            break
    return kept


def _have_mixed(history: NDArray) -> bool:
    """Tell whether the scales have stopped drifting, and each pilot has seen their range."""
    scales = history["scales"]
    early, late = (part.mean(axis=(0, 1)) for part in np.array_split(scales, 2))
    spread = scales.var(axis=(0, 1))
    apart = scales.mean(axis=0).var(axis=0) + np.square(early - late)
    return bool(np.all(apart <= tuning.APART * spread))


_Step = Callable[[NDArray, np.random.Generator], Any]


@dataclass(frozen=True)
class _Team:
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
        mover.rescale(states, states["scales"] + shift * direction, 1, rng)


def _walk(mover: Mover, states: NDArray, rng: np.random.Generator, settles: bool = False) -> float:
    """Sweep, then step along each scale, further after a step that passed; return the effort."""
    target, mover = mover.target, mover.given(states, 1, rng)
    if settles:
        _suit_noise(mover, states, rng)
    _, effort = mover.sweep(states, 1, rng)
    for k in np.union1d(target.free_scales, np.flatnonzero(target.scales.sets_noise)):
        passes = mover.step_along(states, k, states["lengths"][:, k], 1, rng)
        states["lengths"][:, k] = np.minimum(
            states["lengths"][:, k] * np.where(passes, 1.7, 0.65), 3
        )
    mover.move_separated(states, 1, rng)
    mover.renew(states, 1, rng)
    return effort


def _drop_lost(target: Target, history: NDArray) -> NDArray:
    """Put copies of the other pilots' histories in place of the lost ones'."""
    late = history[-3:]
    # Far out, the approximation's error is huge, and only the noise's own density offsets it.
    size = late["noise"].shape[-1]
    excess = np.square(late["noise"]).sum(axis=-1) - size - 2 * np.sqrt(2 * size)
    posterior = late["score"] + late["error"] - np.maximum(excess, 0) / 2
    prior = target.partition_prior.log_density(late.ravel()["grouping"]).reshape(late.shape)
    both = np.array([posterior.mean(axis=0), (posterior - prior).mean(axis=0)])
    lost = (both < both[:, np.argmax(both[0]), None] - tuning.LOST).all(axis=0)
    history[:, lost] = history[:, np.resize(np.flatnonzero(~lost), lost.sum())]
    return history


def _with_true_likelihood(
    target: Target, settled: NDArray, rng: np.random.Generator
) -> tuple[Mover, NDArray]:
    """Hand over pilots that have settled under the approximation alone."""
    correction, pace, scales = target.correction, Pace(n_pcn=1), settled["scales"].copy()
    assert correction is not None
    # Some scales are known to the true likelihood alone.
    scales[:, ~target.scales.sets_sd] = target.scales.typical[~target.scales.sets_sd]
    if correction.needs_gradient:
        affordable = tuning.SEPARATED_EFFORT / (target.row_effort + 4 * target.effort)
        pace = Pace(n_pieces=3, n_separated=int(min(affordable, tuning.SEPARATED_MOVES)))
    mover = Mover(target, pace=pace)
    return mover, mover.states(settled["grouping"], scales, rng)


def _fit_approximation(mover: Mover, states: NDArray, team: _Team) -> tuple[Mover, NDArray]:
    """Walk under the true likelihood and refit its approximation there, again if it fits poorly."""
    target, rng = mover.target, team.rng
    approximation, row_effort = target.correction, target.row_effort
    assert approximation is not None
    n = int(np.clip(tuning.REFIT_EFFORT / row_effort, 2, 10))
    for _ in range(tuning.MOST_REFITS):
        draws, visited = [], []
        for _ in range(2):
            states = _drop_lost(mover.target, team.run(partial(_walk, mover), states, 2)[0])[-1]
            draws.append(mover.pcn(states, 1, rng, n)[0].reshape(n * len(states), -1))
            visited.append(states["scales"].copy())
        approximation = approximation.refitted(
            Points(states["grouping"], np.concatenate(visited), np.concatenate(draws))
        )
        refitted = Target.approximating(approximation, target.partition_prior)
        mover = replace(mover, target=refitted)
        # The old noise means something else now, but the middle is always safe.
        states["noise"][:, : target.predictor.n_dense] = 0.0
        mover, renewed = _set_pace(mover, mover.scored(states), rng)
        if renewed > tuning.EASY:
            break
    return mover, states


def _set_pace(mover: Mover, states: NDArray, rng: np.random.Generator) -> tuple[Mover, float]:
    """Find how long a pCN step can be. Also return the share of it that one step renews."""
    angle = np.pi
    for _ in range(tuning.PCN_TRIES):
        trial = replace(mover, pace=replace(mover.pace, angle=angle, n_pcn=2))
        if (rate := trial.pcn(states, 1, rng, 1)[1]) > tuning.PCN_RATE:
            break
        angle = min(angle, 2.0) * 0.6
    renewed = max(rate, 0.1) * (1 - np.cos(min(trial.pace.angle, np.pi / 2)))
    n_pcn = int(np.clip(np.ceil(0.75 / renewed**1.5), 1, 12))
    pace = replace(trial.pace, n_pcn=n_pcn, n_pieces=1 if renewed > tuning.EASY else 3)
    return replace(mover, pace=pace), renewed
