"""A second copy of the record's numbers in a result of `pm.sample`.

When PyMC 6 extends a result, it replaces `constant_data` by the model's, which may have been
refitted or rebuilt. Only the draws and `sample_stats` stay. So the step reports a statistic of
length one, and the copy is the label of its dim, which is stored once and not for each draw.
"""

import json
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

# What ends the statistic's name, and what ArviZ adds to that to name its dim.
STATISTIC, DIM = "_record", "_dim_0"


def write_copy(arrays: Mapping[str, tuple[Mapping[str, Sequence[str]], NDArray]]) -> str:
    """Encode arrays that are given by name, each with the labels of its dims."""
    copy = {name: [labels, values.ravel().tolist()] for name, (labels, values) in arrays.items()}
    return json.dumps(copy, separators=(",", ":"))


def read_copy(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.DataArray]:
    """Return the copied arrays, except those in which joined runs differ."""
    coords = groups.get("sample_stats", xr.Dataset()).coords
    found = [label for dim, label in coords.items() if str(dim).endswith(STATISTIC + DIM)]
    texts = {text for label in found for text in np.ravel(label).tolist() if isinstance(text, str)}
    versions: dict[str, list[xr.DataArray]] = {}
    for text in texts:
        for name, (labels, values) in json.loads(text).items():
            values = np.reshape(values, [len(own) for own in labels.values()])
            versions.setdefault(name, []).append(xr.DataArray(values, labels, list(labels)))
    return {name: one for name, (one, *others) in versions.items() if all(map(one.equals, others))}


def fitted_data(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the dataset that holds a result's records."""
    if "record" in groups:
        return groups["record"]
    data = groups.get("constant_data", xr.Dataset())
    for name, copy in read_copy(groups).items():
        if name not in data or set(data[name].dims) != set(copy.dims):
            continue
        # The result's labels stand, so that one that was cut down is still seen to be.
        labels = {dim: data[dim].values for dim in copy.dims}
        if all(set(own.tolist()) <= set(copy[dim].values.tolist()) for dim, own in labels.items()):
            data = data.assign({name: (copy.dims, copy.reindex(labels).values)})
    return data
