"""Whether a run's chains need more steps, and how many."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.chains import bulk_ess
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.blocks import Draws, Plan
from pymc_partitions.linear.target import Target


def least_ess(target: Target, draws: Draws, chains: int) -> float:
    """Return the worst bulk ESS of the scales, numbers of pools and cells, if any may be short."""
    predictor = target.predictor
    pools = target.groupings.count_pools(draws.groupings)
    n_main = len(predictor.basis.groupings.by_profile)
    series = [draws.scales, pools[:, :n_main].sum(axis=1), pools[:, n_main:], np.log(draws.strata)]
    for basis, span in zip(predictor.bases, predictor.spans, strict=True):
        own = draws.coefficients[:, span]
        series.append(basis.means(own) if basis.layout.n_cells <= tuning.SCREENED_CELLS else own)
    found = np.column_stack(series)
    suspects = found.T[_suspects(found)].reshape(-1, chains, len(found) // chains)
    return float(np.fmin.reduce(bulk_ess(suspects), initial=np.inf))


def _suspects(series: NDArray) -> NDArray:
    """Return the few columns whose batches of draws differ most, since ranking them all is slow."""
    size = max(len(series) // tuning.BATCHES, 1)
    series = series - series.mean(axis=0)
    batches = np.add.reduceat(series, np.arange(0, len(series), size))
    squares = np.einsum("ij,ij->j", series, series)
    ratio = np.square(batches).sum(axis=0) / np.maximum(squares, 1e-300)
    # Cells that are always pooled have the same draws.
    worst = np.unique(ratio, return_index=True)[1][-tuning.SUSPECTS :]
    may_be_short = len(series) < ratio[worst] * tuning.CLEAR * tuning.ENOUGH
    return worst[may_be_short]


def next_growth(plan: Plan, draws: Draws, chains: int, stretch: float) -> float | None:
    """Return by what factor the chains should grow, unless they suffice or the work is too much.

    They are now `stretch` times as long as was planned.
    """
    n = len(draws.scales)
    if n // chains < tuning.FEWEST_JUDGED:
        return None
    ess, enough = least_ess(plan.mover.target, draws, chains), min(tuning.ENOUGH, n / 6)
    if not ess < enough:
        return None
    affordable = tuning.MOST_EXTENSION * plan.draws_per_step / (n * plan.follower.effort)
    room = min(affordable, tuning.MOST_STRETCH) / stretch
    growth = min(tuning.MARGIN * (enough / ess) ** tuning.GROWTH_POWER, tuning.MOST_GROWTH, room)
    return growth if growth >= tuning.LEAST_GROWTH else None
