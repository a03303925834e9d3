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
from pymc_partitions.linear.smc.moves import Mover
from pymc_partitions.linear.smc.pilot import Pilots
from pymc_partitions.linear.smc.start import Start


@dataclass(frozen=True)
class Draws:
    """Equal-weight draws, as (draw, ...) arrays. `scales` are logarithms."""

    groupings: NDArray
    scales: NDArray
    coefficients: NDArray

    @classmethod
    def join(cls, parts: list["Draws"]) -> "Draws":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Plan:
    """All that is fixed before the run. Each step yields `draws_per_step` draws."""

    mover: Mover
    ladder: NDArray
    trajectories_per_draw: float
    draws_per_step: int

    @classmethod
    def of(
        cls,
        pilots: Pilots,
        start: Start,
        rule: LadderRule,
        sweeps: int,
        rng: np.random.Generator,
    ) -> "Plan":
        mover = Mover(pilots.target, start, pilots.pace)
        visited = pilots.states[-max(1, tuning.PROBES // pilots.states.shape[1]) :].ravel().copy()
        visited["start"] = start.log_density(visited["grouping"], visited["scales"])
        fresh = mover.log_ratio(mover.draw(tuning.PROBES, rng))
        # The divergence of start and posterior, both ways. Each rung's variance is its share of it.
        divergence = np.median(mover.log_ratio(visited)) - np.quantile(fresh, 0.35)
        divergence = float(np.clip(np.nan_to_num(divergence, nan=np.inf), 0, 100))
        ladder = rule.fixed
        if ladder is None:
            n_rungs = rule.n_rungs or int(
                np.clip(math.ceil(tuning.RUNGS_PER_NAT * divergence), 2, tuning.MOST_RUNGS)
            )
            ladder = np.linspace(0, 1, n_rungs + 1) ** tuning.LADDER_POWER
        pieces = max(pilots.pace.n_pieces, min(math.ceil(divergence / 2), 4))
        if divergence > tuning.POOR_START and pilots.effort < tuning.SHARING[0]:
            sweeps *= 2
        pace = replace(
            pilots.pace, n_sweeps=sweeps, jumps=divergence < tuning.POOR_START, n_pieces=pieces
        )
        trajectory = pilots.effort * (len(ladder) - 1) * (1 + pieces) / 2
        return cls(
            replace(mover, pace=pace),
            ladder,
            min(1 / tuning.DRAWS_PER_TRAJECTORY, tuning.ANNEALING_EFFORT / trajectory),
            1 + sum(pilots.effort > limit for limit in tuning.SHARING),
        )


def run_block(
    plan: Plan, n_draws: int, smc: bool, rng: np.random.Generator
) -> tuple[Particles, Rungs, Draws]:
    """Return a block's annealed particles, its rungs' statistics, and its draws."""
    mover, each = plan.mover, plan.draws_per_step
    n = min(
        max(math.ceil(n_draws * plan.trajectories_per_draw), tuning.FEWEST_TRAJECTORIES), n_draws
    )
    with one_blas_thread():
        particles, rungs = driver.run(mover, plan.ladder, n, rng, smc=smc)
        n_steps = math.ceil(n_draws / (n * each))
        n_chains = math.ceil(n_draws / (n_steps * each))
        states = particles.states[resample(normalize(particles.log_weight), n_chains, rng)]
        history, coefficients = [], []
        for _ in range(n_steps):
            for _ in range(mover.pace.n_sweeps):
                mover.advance(states, 1.0, rng)
            coefficients.append(mover.coefficients(states, each, rng))
            history.append(states.copy())
    # Chain after chain, with copies side by side, so that autocorrelation shows what they share.
    states = np.stack(history, axis=1).ravel().repeat(each)[:n_draws]
    drawn = np.concatenate(coefficients, axis=1).reshape(-1, mover.target.predictor.size)
    return (
        particles,
        rungs,
        Draws(states["grouping"].copy(), states["scales"].copy(), drawn[:n_draws]),
    )
