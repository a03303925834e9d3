"""A run, in independent blocks: anneal, resample, and follow each trajectory on the last rung.

Annealing weighs the modes and estimates the evidence. The draws come from the short chains that
follow it, so none is a copy of another, and a draw costs one step rather than a whole ladder.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.driver import Particles, Rungs
from pymc_partitions.annealing.ladder import LadderRule
from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.smc.following import Follower
from pymc_partitions.linear.smc.moves import Mover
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
    """All that is fixed before the run. A step on the last rung yields `draws_per_step`."""

    follower: Follower
    ladder: NDArray
    trajectories_per_draw: float
    draws_per_step: int
    effort: float  # of a step on an earlier rung

    @property
    def mover(self) -> Mover:
        return self.follower.mover

    def refitted(self, draws: Draws) -> "Plan":
        """Return the plan whose proposals are fitted to some of the `draws`."""
        assert self.mover.start is not None
        some = slice(None, None, math.ceil(len(draws.scales) / tuning.REFITTED_DRAWS))
        parts = fit_parts(self.mover.target, draws.groupings[some], draws.scales[some])
        mover = replace(self.mover, start=self.mover.start.with_parts(*parts))
        return replace(self, follower=replace(self.follower, mover=mover))

    def trajectories(self, n_draws: int) -> int:
        wanted = math.ceil(n_draws * self.trajectories_per_draw)
        return min(max(wanted, tuning.FEWEST_TRAJECTORIES), n_draws)

    @classmethod
    def of(
        cls, pilots: Pilots, start: Start, rule: LadderRule, sweeps: int, rng: np.random.Generator
    ) -> "Plan":
        mover = Mover(pilots.target, start, pilots.pace)
        n = int(np.clip(tuning.PROBE_EFFORT / pilots.effort, *tuning.PROBES))
        visited = mover.revisited(pilots.states.ravel()[-n:], rng)
        fresh = mover.log_ratio(mover.draw(n, rng))
        # The divergence of start and posterior, both ways. Each rung's variance is its share of it.
        divergence = np.median(mover.log_ratio(visited)) - np.quantile(fresh, 0.35)
        divergence = float(np.clip(np.nan_to_num(divergence, nan=np.inf), 0, 100))
        ladder = rule.fixed
        needed = int(np.clip(math.ceil(tuning.RUNGS_PER_NAT * divergence), 2, tuning.MOST_RUNGS))
        if ladder is None:
            ladder = np.linspace(0, 1, (rule.n_rungs or needed) + 1) ** tuning.LADDER_POWER
        pieces = max(pilots.pace.n_pieces, min(math.ceil(divergence / 2), 4))
        jumps = divergence < tuning.POOR_START and pilots.target.mixture is None
        pace = replace(pilots.pace, n_sweeps=sweeps, jumps=jumps, n_pieces=pieces)
        trajectory = pilots.effort * (len(ladder) - 1) * (1 + pieces) / 2
        # A long ladder takes as many calls as longer chains would.
        per_trajectory = max(tuning.DRAWS_PER_TRAJECTORY, tuning.DRAWS_PER_RUNG * needed)
        follower = Follower.of(replace(mover, pace=pace), pilots.effort * sweeps, visited[-2:], rng)
        return cls(
            follower,
            ladder,
            min(1 / per_trajectory, tuning.ANNEALING_EFFORT / trajectory),
            1 + sum(follower.effort / sweeps > limit for limit in tuning.SHARING),
            pilots.effort * sweeps,
        )


@dataclass(frozen=True)
class Block:
    """Annealed `particles` with their `rungs`, the `draws`, and where their chains have got to."""

    particles: Particles
    rungs: Rungs
    draws: Draws
    states: NDArray
    chains: int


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
        most = max(n, tuning.VIEWED_CHAINS) if mover.target.views else n
        n_followed = math.ceil(n_draws / (math.ceil(n_draws / (most * each)) * each))
        weights = normalize(particles.log_weight.reshape(chains, n))
        chosen = [k * n + resample(own, n_followed, rng) for k, own in enumerate(weights)]
        states = plan.follower.begin(particles.states[np.concatenate(chosen)], rng)
        # Uneven weights leave many copies, which must part before they are draws.
        waste = len(states) / np.sum(1 / np.square(weights).sum(axis=1))
        for _ in range(min(int(waste) - 1, tuning.MOST_PARTING)):
            plan.follower.step(states, rng)
    return Block(particles, rungs, _follow(plan, states, n_draws, chains, 1, rng), states, chains)


def extend_block(plan: Plan, block: Block, thinning: int, rng: np.random.Generator) -> Block:
    """Go on with a block's chains, and replace its draws by ones that lie further apart."""
    states = block.states.copy()
    draws = _follow(
        plan, states, len(block.draws.scales) // block.chains, block.chains, thinning, rng
    )
    return replace(block, draws=draws, states=states)


def _follow(
    plan: Plan, states: NDArray, n_draws: int, chains: int, thinning: int, rng: np.random.Generator
) -> Draws:
    mover, each, n = plan.mover, plan.draws_per_step, len(states)
    n_steps, fields = math.ceil(n_draws * chains / (n * each)), ("grouping", "scales", "strata")
    # Chain after chain, with copies side by side, so that autocorrelation shows what they share.
    kept = [np.empty((n, n_steps, each, *states[k].shape[1:]), states[k].dtype) for k in fields]
    coefficients = np.empty((n, n_steps, each, mover.target.predictor.size))
    with one_blas_thread():
        for step in range(n_steps):
            for _ in range(thinning - 1):
                plan.follower.step(states, rng)
            coefficients[:, step] = plan.follower.step(states, rng, each)
            for history, field in zip(kept, fields, strict=True):
                history[:, step] = states[field][:, None]
    size = n * n_steps * each
    wanted = np.arange(size) % (size // chains) < n_draws
    groupings, scales, strata, drawn = (
        x.reshape(size, x.shape[-1])[wanted] for x in (*kept, coefficients)
    )
    return Draws(groupings, scales, drawn, strata)
