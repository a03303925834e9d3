"""A run, in independent blocks: anneal, resample, and follow each trajectory on the last rung.

Annealing weighs the modes and estimates the evidence. The draws come from the short chains that
follow it, so none is a copy of another, and a draw costs one step rather than a whole ladder.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.driver import Particles, Rungs
from pymc_partitions.annealing.ladder import LadderRule
from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.smc.bridge import Mover
from pymc_partitions.linear.smc.following import Follower
from pymc_partitions.linear.smc.moves import Sweep
from pymc_partitions.linear.smc.pilot import Pilots, fit_parts
from pymc_partitions.linear.smc.start import Start


@dataclass(frozen=True)
class Draws:
    """Equal-weight draws, as (draw, ...) arrays. `scales` are logarithms.

    `strata` has the precision of each stratum of the noise, if there are any.
    """

    groupings: NDArray
    scales: NDArray
    coefficients: NDArray
    strata: NDArray

    @classmethod
    def join(cls, parts: list["Draws"]) -> "Draws":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Plan:
    """All that is fixed before the run, and the `pilots` and `rule` that it was made from.

    A step on the last rung yields `draws_per_step`, but the chains are `stretch` times as long.
    """

    follower: Follower
    ladder: NDArray
    trajectories_per_draw: float
    draws_per_step: int
    effort: float  # of a step on an earlier rung
    pilots: Pilots
    rule: LadderRule
    stretch: float = 1.0

    @property
    def mover(self) -> Mover:
        return self.follower.mover

    def refitted(self, draws: Draws, states: NDArray, rng: np.random.Generator) -> "Plan":
        """Plan again, with a run's `draws` and its last `states` in place of the pilots'."""
        assert self.mover.start is not None
        some = slice(None, None, math.ceil(len(draws.scales) / tuning.REFITTED_DRAWS))
        parts = fit_parts(self.mover.target, draws.groupings[some], draws.scales[some])
        pilots = replace(self.pilots, states=rng.permutation(states)[None])
        start = self.mover.start.with_parts(*parts)
        return Plan.of(pilots, start, self.rule, self.mover.n_rounds, rng)

    def trajectories(self, n_draws: int) -> int:
        wanted = math.ceil(n_draws * self.trajectories_per_draw)
        return min(max(wanted, tuning.FEWEST_TRAJECTORIES), n_draws)

    def followed(self, n_draws: int) -> int:
        """Return how many states follow them. A few cheap ones would mostly wait for the GIL."""
        full = tuning.FULL_STEP * (1 + len(self.mover.target.views))
        wanted = min(full / self.follower.effort, n_draws / tuning.DRAWS_PER_FOLLOWER)
        return max(self.trajectories(n_draws), int(wanted))

    @classmethod
    def of(
        cls, pilots: Pilots, start: Start, rule: LadderRule, sweeps: int, rng: np.random.Generator
    ) -> "Plan":
        target, mover = pilots.target, replace(pilots.mover, start=start, n_rounds=sweeps)
        jump_effort = target.jump_effort(pilots.states[-1]["grouping"])
        n = int(np.clip(tuning.PROBE_EFFORT / jump_effort, *tuning.PROBES))
        visited = mover.revisited(pilots.states.ravel()[-n:], rng)
        fresh, settled = mover.log_ratio(mover.draw(n, rng)), mover.log_ratio(visited)
        # The divergence of start and posterior, both ways. Each rung's variance is its share of it.
        divergence = np.median(settled) - np.quantile(fresh, 0.35)
        divergence = float(np.clip(np.nan_to_num(divergence, nan=np.inf), 0, 100))
        ladder = rule.fixed
        needed = int(np.clip(math.ceil(tuning.RUNGS_PER_NAT * divergence), 2, tuning.MOST_RUNGS))
        if ladder is None:
            ladder = np.linspace(0, 1, (rule.n_rungs or needed) + 1) ** tuning.LADDER_POWER
        # Beside a long factor the divergence is that factor's, whose moves are not in pieces.
        most = 1 if target.predictor.long_factors else tuning.MOST_PIECES
        pieces = max(pilots.sweep.n_pieces, min(math.ceil(divergence / 2), most))
        follower = Follower.of(mover, pilots.effort * sweeps, visited[-2:], rng)
        passing, tuned = _passing(fresh, settled), replace(pilots, sweep=Sweep(pieces))
        (n_jumps, jumping), share = follower.jumps(passing, visited["grouping"]), 1.0
        if n_jumps * passing >= tuning.ENOUGH_JUMPS:
            share = tuning.LOCAL_SHARE
            tuned = replace(tuned, n_fresh=min(pilots.n_fresh, tuning.RESCALINGS_BESIDE_JUMPS))
        mover = replace(tuned.moving(start, n_jumps), n_rounds=sweeps, local_share=share)
        follower = replace(follower, mover=mover, effort=share * follower.effort + jumping)
        early = share * (pilots.effort - (1 - tuning.EARLY_SHARE) * target.level_effort)
        jumps = min(n_jumps, tuning.EARLY_JUMPS) * jump_effort
        trajectory = (early * (1 + pieces) / 2 + jumps) * (len(ladder) - 1)
        # A long ladder takes as many calls as longer chains would.
        per_trajectory = max(tuning.DRAWS_PER_TRAJECTORY, tuning.DRAWS_PER_RUNG * needed)
        limits = tuning.SHARING if share == 1 else tuning.JUMP_SHARING
        draws_per_step = 1 + sum(follower.effort / sweeps > limit for limit in limits)
        return cls(
            follower,
            ladder,
            min(1 / per_trajectory, tuning.ANNEALING_EFFORT * needed / trajectory),
            draws_per_step,
            (early + jumps) * sweeps,
            pilots,
            rule,
        )


def _passing(fresh: NDArray, settled: NDArray) -> float:
    """Return the share of jumps that would pass, from the log weights of some draws and states.

    The start was fitted to the `settled` states, and the `fresh` draws may miss a mode. Each
    estimate is too hopeful, so the lower one counts.
    """
    with np.errstate(invalid="ignore"):
        weights = np.exp(fresh - fresh.max())
        among = (np.minimum(weights, weights[:, None]).sum() / weights.sum() - 1) / (len(fresh) - 1)
        return float(np.minimum(among, np.exp(np.minimum(fresh - settled[:, None], 0)).mean()))


@dataclass(frozen=True)
class Block:
    """Annealed `particles` with their `rungs`, and the `states` that have followed them.

    Each state has taken `n_steps`, and made its share of `chains` times `n_draws`. Those are `made`
    as (state, draw, ...) arrays.
    """

    particles: Particles
    rungs: Rungs
    states: NDArray
    made: Draws
    n_steps: int
    chains: int
    n_draws: int

    @property
    def draws(self) -> Draws:
        """Chain after chain, with copies side by side, so that autocorrelation shows their ties."""
        size = math.prod(self.made.scales.shape[:2])
        wanted = np.arange(size) % (size // self.chains) < self.n_draws
        return Draws(*(x.reshape(size, x.shape[-1])[wanted] for x in vars(self.made).values()))


def run_block(
    plan: Plan, n_draws: int, smc: bool, rng: np.random.Generator, chains: int = 1
) -> Block:
    """Anneal some trajectories, resample them, and follow each for its share of the draws.

    Several `chains` of `n_draws` may share the calls. Each resamples its own trajectories.
    """
    mover, each, n = plan.mover, plan.draws_per_step, plan.trajectories(n_draws)
    with one_blas_thread():
        particles, rungs = driver.run(mover, plan.ladder, n * chains, rng, smc=smc)
        particles = replace(particles, states=mover.copied(particles.states))
        n_steps = math.ceil(n_draws / (plan.followed(n_draws) * each))
        n_followed = math.ceil(n_draws / (n_steps * each))
        weights = normalize(particles.log_weight.reshape(chains, n))
        chosen = [k * n + resample(own, n_followed, rng) for k, own in enumerate(weights)]
        states = plan.follower.begin(particles.states[np.concatenate(chosen)], rng)
        # Uneven weights leave many copies, which must part before they are draws.
        waste = len(states) / np.sum(1 / np.square(weights).sum(axis=1))
        for _ in range(min(int(waste) - 1, tuning.MOST_PARTING)):
            plan.follower.step(states, rng)
        states["diverged"] = states["trajectories"] = 0
        length = math.ceil(n_steps * plan.stretch)
        made = _follow(plan, states, length, n_steps * each, rng)
    return Block(particles, rungs, states, made, length, chains, n_draws)


def extend_block(plan: Plan, block: Block, growth: float, rng: np.random.Generator) -> Block:
    """Lengthen a block's chains by a factor, and spread as many draws over all of their steps."""
    states, size = block.states.copy(), block.made.scales.shape[1]
    n_steps = math.ceil(growth * block.n_steps)
    # The most growth is asked for when the chains may not even have settled.
    n_kept = size * block.n_steps // n_steps * (growth < tuning.MOST_GROWTH)
    kept = np.arange(n_kept) * size // max(n_kept, 1)
    with one_blas_thread():
        new = _follow(plan, states, n_steps - block.n_steps, size - n_kept, rng)
    both = zip(vars(block.made).values(), vars(new).values(), strict=True)
    made = Draws(*(np.concatenate([old[:, kept], later], axis=1) for old, later in both))
    return replace(block, states=states, made=made, n_steps=n_steps)


def _follow(
    plan: Plan, states: NDArray, n_steps: int, n_draws: int, rng: np.random.Generator
) -> Draws:
    """Move the states in place, and return the (state, draw, ...) draws, spread over the steps."""
    n, fields = len(states), ("grouping", "scales", "strata")
    kept = [np.empty((n, n_draws, *states[k].shape[1:]), states[k].dtype) for k in fields]
    coefficients = np.empty((n, n_draws, plan.mover.target.size))
    for first, stop in pairwise((np.arange(n_steps + 1) * n_draws // n_steps).tolist()):
        if (drawn := plan.follower.step(states, rng, stop - first)) is not None:
            coefficients[:, first:stop] = drawn
        for history, field in zip(kept, fields, strict=True):
            history[:, first:stop] = states[field][:, None]
    return Draws(kept[0], kept[1], coefficients, kept[2])
