"""The parts of a result that come from the model itself, as `pm.sample` would write them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations


def label_arrays(
    model: pm.Model, arrays: Mapping[str, NDArray], sample_dims: tuple[str, ...] = ()
) -> xr.Dataset:
    """Give the values of a model's variables their dims and coords."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        values = np.asarray(values)
        given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - len(sample_dims))
        dims = [*sample_dims, *(dim or f"{name}_dim_{i}" for i, dim in enumerate(given))]
        variables[name] = dims, values
        for dim, length in zip(dims, values.shape, strict=True):
            if dim not in coords:
                labels = np.array(model.coords.get(dim), dtype=None if length else str)
                coords[dim] = labels if labels.shape == (length,) else pd.RangeIndex(length)
    return xr.Dataset(variables, coords)


def data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {group: label_arrays(model, arrays) for group, arrays in found.items() if arrays}


def add_deterministics(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Add the model's deterministics, if the posterior has all that they may need."""
    if not model.deterministics or any(rv.name not in posterior for rv in model.free_RVs):
        return posterior
    computed = pm.compute_deterministics(posterior, model=model, progressbar=False)
    return posterior.assign(computed.data_vars)
