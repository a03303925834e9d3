"""The statistic in which ArviZ 0.x (PyMC 5) and ArviZ 1.x (PyMC 6) differ."""

import arviz as az
import numpy as np
from numpy.typing import NDArray

from pymc_partitions.storage.containers import USES_TREES


def pareto_k(log_weight: NDArray) -> float:
    """Return the tail index of the weights, or NaN where ties leave it undefined."""
    tail = np.sort(log_weight)[-int(min(len(log_weight) / 5, 3 * np.sqrt(len(log_weight)))) - 1 :]
    if len(tail) < 10 or np.mean(np.diff(tail) < 1e-9) > 0.25:
        return np.nan
    log_weight = log_weight - log_weight.max()
    with np.errstate(all="ignore"):
        if not USES_TREES:
            return float(az.psislw(log_weight)[1])
        from arviz_stats.base import array_stats

        try:
            k = float(array_stats.psislw(-log_weight)[1])
        except ValueError:
            k = np.nan
    # The fit fails where the tail's weights underflow, all but one.
    return np.inf if np.isnan(k) else k
