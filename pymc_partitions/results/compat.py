"""Everything in which ArviZ 0.x (PyMC 5) and ArviZ 1.x (PyMC 6) differ."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from numpy.typing import NDArray

_USES_TREES = int(az.__version__.split(".")[0]) >= 1


def assemble(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the container that the installed PyMC returns."""
    return xr.DataTree.from_dict(groups) if _USES_TREES else az.InferenceData(**groups)


def read_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Return a result's groups as datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not _USES_TREES and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"`idata` must be the whole result of `pm.sample` or `pmp.sample`, got "
        f"{type(idata).__name__}. Load a saved one with `az.from_netcdf`."
    )


def pareto_k(log_weight: NDArray) -> float:
    """Return the tail index of the weights, or NaN where ties leave it undefined."""
    tail = np.sort(log_weight)[-int(min(len(log_weight) / 5, 3 * np.sqrt(len(log_weight)))) - 1 :]
    if len(tail) < 10 or np.mean(np.diff(tail) < 1e-9) > 0.25:
        return np.nan
    log_weight = log_weight - log_weight.max()
    with np.errstate(all="ignore"):
        if not _USES_TREES:
            return float(az.psislw(log_weight)[1])
        from arviz_stats.base import array_stats

        try:
            k = float(array_stats.psislw(-log_weight)[1])
        except ValueError:
            k = np.nan
    # The fit fails where the tail's weights underflow, all but one.
    return np.inf if np.isnan(k) else k


def chain_checks(draws: NDArray) -> tuple[float, float]:
    """Return the bulk ESS and the R-hat of (chain, draw) values; NaN where undefined."""
    if draws.shape[1] < 8 or np.ptp(draws) == 0:
        return np.nan, np.nan
    with np.errstate(all="ignore"):
        return float(az.ess(draws)), float(az.rhat(draws)) if len(draws) > 1 else np.nan
