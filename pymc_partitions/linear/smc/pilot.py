"""Pilots: a few Markov chains, begun from the coarsest partition to the finest.

They find good scales, tune the approximation and the moves, and give the start its shape. Nothing
that they draw enters the result, so they are free to adapt.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.start import Shares
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc import precisions
from pymc_partitions.linear.smc.bridge import Mover
from pymc_partitions.linear.smc.broad import Broad
from pymc_partitions.linear.smc.following import Follower
from pymc_partitions.linear.smc.moves import Sweep, listed_moves
from pymc_partitions.linear.smc.start import ScaleStart, Start
from pymc_partitions.linear.smc.warmup import Team, drop_lost, spread_out, walk, warm_up
from pymc_partitions.linear.target import Target


@dataclass(frozen=True)
class Pilots:
    """The pilots' (step, pilot) `states`, what they have tuned, and a local step's `effort`."""

    mover: Mover
    sweep: Sweep
    n_fresh: int  # draws of the scales in a step
    lengths: NDArray  # of steps along each scale that pass about half the time
    states: NDArray
    effort: float

    @property
    def target(self) -> Target:
        return self.mover.target

    def parts(self) -> tuple[Broad, ScaleStart]:
        flat = self.states.ravel()
        return fit_parts(self.target, flat["grouping"], flat["scales"])

    def moving(self, start: Start, n_jumps: int) -> Mover:
        """Return the bridge from a start, with all of its moves."""
        mover = replace(self.mover, start=start)
        return replace(
            mover, moves=listed_moves(mover, self.sweep, self.n_fresh, self.lengths, n_jumps)
        )


def fit_parts(target: Target, groupings: NDArray, scales: NDArray) -> tuple[Broad, ScaleStart]:
    """Return the start's broad part, and its density of the scales."""
    return Broad(target, groupings, scales), ScaleStart(target.groupings, groupings, scales)


def run_pilots(target: Target, rng: np.random.Generator, workers: Workers) -> Pilots:
    """Settle under the Normal likelihood, walk with the true one, then run with a fitted start."""
    guess = target.effort * (6 + len(target.scales.names)) + 6 * target.row_effort
    n = int(np.clip(tuning.PILOT_EFFORT / guess, *tuning.PILOTS))
    guess += target.level_effort
    team = Team(rng, workers, 2 if n * guess > tuning.THREADED_EFFORT else 1)

    mover, states = spread_out(target.gaussian, n, rng)
    history = team.run(partial(walk, mover, Sweep(), settles=True), states, tuning.SETTLING)[0]
    states, patience = drop_lost(target, history)[-1], tuning.PATIENCE / (n * guess)
    mover, sweep, history, sweep_effort = warm_up(target, states, team, patience)

    target = mover.target
    affordable = tuning.RESCALING_EFFORT / (target.effort + target.row_effort * (not target.delays))
    fresh = int(
        np.clip(affordable, 1, min(2 * len(target.free_scales) + 1, tuning.MOST_RESCALINGS))
    )
    pilots = Pilots(mover, sweep, fresh, np.median(history[-1]["lengths"], axis=0), history[2:], 0)
    follower = Follower.of(mover, sweep_effort + _other_effort(pilots), history[-1, :2], rng)
    n_jumps, jumping = follower.jumps(1.0, history[-1]["grouping"])
    effort = jumping + follower.effort * (tuning.LOCAL_SHARE if n_jumps else 1)
    if target.views:
        # Steps are far cheaper in views, so copies join the pilots.
        n = int(np.clip(tuning.PILOT_EFFORT * 2 / effort, n, tuning.PILOTS[1]))
        pilots = replace(pilots, states=pilots.states[:, np.arange(n) % history.shape[1]])
    kept = _run_until_mixed(pilots, follower, n_jumps, team, tuning.PATIENCE / (n * effort))
    if target.mixture:
        mover = replace(mover, target=precisions.fitted(target, kept.ravel(), rng))
    pilots = replace(pilots, mover=mover, states=kept)
    return replace(pilots, effort=sweep_effort + _other_effort(pilots))


def _other_effort(pilots: Pilots) -> float:
    """Return that of a local step, apart from its sweep."""
    target, n_fits = pilots.target, 4 + pilots.n_fresh
    looks = 2 if target.mixture else pilots.sweep.n_pieces + (3 if target.delays else n_fits)
    own = n_fits * target.usual_effort(pilots.states[-1]["grouping"]) + looks * target.row_effort
    return own + sum(move.effort(target) for move in pilots.mover.noise_moves)


def _run_until_mixed(
    pilots: Pilots, follower: Follower, n_jumps: int, team: Team, patience: float
) -> NDArray:
    """Run with a start fitted to the latest states, again and again; return those."""
    target, kept, shares = pilots.target, pilots.states, Shares(uniform=0.01, broad=0.99)
    for run in range(int(np.clip(patience / tuning.RUNNING, 2, tuning.MOST_RUNS))):
        states, parts = follower.begin(kept[-1], team.rng), replace(pilots, states=kept).parts()
        start = Start(target.groupings, shares, states["grouping"][:1], np.zeros(1), *parts)
        # Whether jumps pass is not yet known, so they replace no other move.
        own = replace(follower, mover=pilots.moving(start, n_jumps))
        later = team.run(own.step, states, tuning.RUNNING)[0]
        kept = np.concatenate([kept[-2 * tuning.RUNNING :], later]) if run else later
        # A view's scores depend on what it holds, so they cannot tell which pilots are lost.
        kept = kept if target.views else drop_lost(target, kept)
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
