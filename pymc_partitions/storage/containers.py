"""A result's container: `InferenceData` with ArviZ 0.x, `DataTree` with ArviZ 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

USES_TREES = int(az.__version__.split(".")[0]) >= 1


def allow_constant_cuts() -> None:
    """Silence NumPy's 0 / 0 in ArviZ's R-hat, and nowhere else.

    A cut that never changes is a finding, not a fault. `pm.sample` computes its R-hat after the
    step's last turn, and `az.summary` later still, so no context manager could cover them.
    """
    modules = r"(arviz\.stats|arviz_stats\.base)\.diagnostics$"
    warnings.filterwarnings(
        "ignore", "invalid value encountered in (scalar )?divide", RuntimeWarning, modules
    )


def assemble(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the container that the installed PyMC returns."""
    if USES_TREES:
        return xr.DataTree.from_dict(groups)
    posterior = groups["posterior"]
    joinable = {k: _joinable(groups[k], posterior) for k in ("annealing", "record") if k in groups}
    return az.InferenceData(**{**groups, **joinable})


def _joinable(group: xr.Dataset, posterior: xr.Dataset) -> xr.Dataset:
    """Suit `az.concat`, which takes only data variables with a chain and a draw, and needs one."""
    # netCDF cannot mark a name with a space as a coordinate.
    if not set(group.data_vars) - {"drawn"} or any(" " in str(name) for name in group.data_vars):
        return group
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    drawn = xr.DataArray(np.ones([len(at) for at in coords.values()], dtype=np.int8), coords)
    return group.set_coords(list(group.data_vars)).assign(drawn=drawn)


def read_groups(idata: Any) -> dict[str, xr.Dataset]:
    """Return a result's groups as datasets."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if not USES_TREES and isinstance(idata, az.InferenceData):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"`idata` must be the whole result of `pm.sample` or `pmp.sample`, got "
        f"{type(idata).__name__}. Load a saved one with `az.from_netcdf`."
    )
