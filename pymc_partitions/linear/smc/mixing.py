"""Whether a run must be begun again, or its chains need more steps, and how many."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.chains import chain_checks
from pymc_partitions.annealing.health import are_too_uneven
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.blocks import Block, Draws, Plan


class Goal(NamedTuple):
    """Enough: this `ess`, or this `share` of the draws, and at most this `excess` of R-hat over 1.

    `more` gives any further (draw, series) to judge.
    """

    ess: float
    share: float
    excess: float
    more: Callable[[Plan, Draws], NDArray] | None = None


# An ESS that is above 400 beyond its own error, and an R-hat just below where `diagnostics` warns.
FIT_GOAL = Goal(440, 1 / 6, 0.018)


def least_ess(plan: Plan, draws: Draws, chains: int, goal: Goal) -> float:
    """Return the worst bulk ESS of the scales, numbers of pools and cells, if any may be short."""
    target = plan.mover.target
    predictor = target.predictor
    pools = target.groupings.count_pools(draws.groupings)
    n_main = len(predictor.basis.groupings.by_profile)
    series = [draws.scales, pools[:, :n_main].sum(axis=1), pools[:, n_main:], np.log(draws.strata)]
    for basis, span in zip(predictor.bases, predictor.spans, strict=True):
        own = draws.coefficients[:, span]
        series.append(basis.means(own) if basis.layout.n_cells <= tuning.SCREENED_CELLS else own)
    found = np.column_stack([*series, goal.more(plan, draws)] if goal.more else series)
    suspects = found.T[_suspects(found, goal.ess)].reshape(-1, chains, len(found) // chains)
    ess, r_hat = chain_checks(suspects)
    # R-hat's excess falls as the ESS grows, so it too says how much is missing.
    implied = goal.ess * goal.excess / np.maximum(r_hat - 1, 1e-9)
    return float(np.fmin.reduce([*ess, *implied], initial=np.inf))


def _suspects(series: NDArray, enough: float) -> NDArray:
    """Return the few columns whose batches of draws differ most, since ranking them all is slow."""
    size = max(len(series) // tuning.BATCHES, 1)
    series = series - series.mean(axis=0)
    batches = np.add.reduceat(series, np.arange(0, len(series), size))
    squares = np.einsum("ij,ij->j", series, series)
    ratio = np.square(batches).sum(axis=0) / np.maximum(squares, 1e-300)
    # Cells that are always pooled have the same draws.
    worst = np.unique(ratio, return_index=True)[1][-tuning.SUSPECTS :]
    may_be_short = len(series) < ratio[worst] * tuning.CLEAR * enough
    return worst[may_be_short]


def _room(plan: Plan, n: int, chains: int) -> float:
    """Return how many times the planned work may be done, for `n` draws in all."""
    affordable = tuning.MOST_EXTENSION * plan.draws_per_step / (n * plan.follower.effort)
    return min(affordable, tuning.MOST_STRETCH) * (n // chains >= tuning.FEWEST_JUDGED)


def next_growth(plan: Plan, draws: Draws, chains: int, goal: Goal) -> float:
    """Return by what factor the chains should grow; 1 if they suffice or the work is too much."""
    n = len(draws.scales)
    if (room := _room(plan, n, chains) / plan.stretch) < tuning.LEAST_GROWTH:
        return 1.0
    ess, enough = least_ess(plan, draws, chains, goal), min(goal.ess, goal.share * n)
    if not ess < enough:
        return 1.0
    return min(tuning.MARGIN * (enough / ess) ** tuning.GROWTH_POWER, tuning.MOST_GROWTH, room)


def began_badly(plan: Plan, blocks: list[Block], n: int, chains: int, growth: float) -> bool:
    """Tell whether the weights, or the `growth` that is due, call for a run from a better start."""
    particles = driver.join([(block.particles, block.rungs) for block in blocks])[0]
    is_rough = are_too_uneven(particles.log_weight, particles.group)
    return (_room(plan, n, chains) if is_rough else growth) > tuning.RETRIED_GROWTH
