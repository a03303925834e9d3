"""A result's container: `InferenceData` with ArviZ 0.x, `DataTree` with ArviZ 1.x."""

from collections.abc import Mapping
from typing import Any

import arviz as az
import xarray as xr

USES_TREES = int(az.__version__.split(".")[0]) >= 1


def assemble(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the container that the installed PyMC returns."""
    return xr.DataTree.from_dict(groups) if USES_TREES else az.InferenceData(**groups)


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
