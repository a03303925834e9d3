"""A result's groups put together, with those that `pm.sample` would take from the model."""

import json
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pymc.backends.arviz import find_constants, find_observations

from pymc_partitions._version import __version__
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.model.records import header_of
from pymc_partitions.storage.containers import allow_constant_cuts, assemble
from pymc_partitions.storage.engines import read_headers
from pymc_partitions.storage.record import FORMAT_VERSION


def assemble_result(
    model: pm.Model,
    method: str,
    truncated: bool,
    draws: Mapping[str, NDArray],
    parts: Sequence[Mapping[str, xr.Dataset]],
    began: float,
    keep_means: bool,
) -> Any:
    posterior = _label_arrays(model, draws, ("chain", "draw"))
    groups = {"posterior": _add_deterministics(model, posterior) if keep_means else posterior}
    for name, first in parts[0].items():
        groups[name] = first
        for part in parts[1:]:
            groups[name] = groups[name].merge(part[name], join="exact", compat="no_conflicts")
    groups["record"] = _keep_links(model, groups["record"])
    groups |= _data_groups(model)
    allow_constant_cuts()
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_partitions",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "method": method,
        "truncated": int(truncated),
        "sampling_time": time.perf_counter() - began,
    }
    return assemble({name: group.assign_attrs(attrs) for name, group in groups.items()})


def _keep_links(model: pm.Model, records: xr.Dataset) -> xr.Dataset:
    """Add to the samplers' records what only the model's say: the scale of the means."""
    for key, header in read_headers(records).items():
        if link := header_of(model, key).get("means_link"):
            text = json.dumps(header | {"means_link": link}, separators=(",", ":"))
            records = records.assign_coords({f"{key}_json": [text]})
    return records


def widen(states: NDArray, workers: Workers) -> NDArray:
    """Give draws PyMC's integer type. In a long run, touching the new memory is worth sharing."""
    wide = np.empty(states.shape, dtype=np.int64)
    workers.map([partial(np.copyto, *pair) for pair in zip(wide, states, strict=True)], local=True)
    return wide


def _label_arrays(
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


def _data_groups(model: pm.Model) -> dict[str, xr.Dataset]:
    found = {"observed_data": find_observations(model), "constant_data": find_constants(model)}
    return {group: _label_arrays(model, arrays) for group, arrays in found.items() if arrays}


def _add_deterministics(model: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Add the model's deterministics, if the posterior has all that they may need."""
    missing = [each.name for each in model.deterministics if each.name not in posterior]
    if not missing or any(rv.name not in posterior for rv in model.free_RVs):
        return posterior
    computed = pm.compute_deterministics(
        posterior, var_names=missing, model=model, progressbar=False
    )
    return posterior.assign(computed.data_vars)
