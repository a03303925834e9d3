"""The draws of the cell means, with a dim for each factor.

The posterior itself cannot carry the levels: netCDF refuses a MultiIndex, `az.summary` of ArviZ 1
fails on any further coordinate along the cells, and `pm.sample` passes on none.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.design.labels import level_label, make_unique
from pymc_partitions.results.selection import Where, select_cells
from pymc_partitions.storage.labelled import SAMPLE_DIMS
from pymc_partitions.storage.reading import Result

# Past this many values, a grid must be mostly cells.
_MAX_SPARSE = 2**28


def cell_draws(idata: Any, *, where: Where = None, var_name: str | None = None) -> xr.DataArray:
    """Give the draws of the cell means with a dim for each factor, to select by level in xarray.

    They have equal weights, and are on the scale of :func:`summary`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataArray
        Its dims are `chain`, `draw`, the `by` columns and the factors. A combination that is no
        cell of the design is NaN. Levels other than numbers, booleans and times without a zone
        become text, and a column called "chain" or "draw" gets a trailing underscore.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 2, 5] * 4, "y": [1, 2, 9, 2, 1, 8, 1, 1, 9, 2, 2, 8]}
    >>> idata = pmp.fit("y ~ pool(dose)", data, progressbar=False)
    >>> round(float(pmp.cell_draws(idata).sel(dose=5).quantile(0.95)))
    9
    """
    result = Result(idata, var_name, group=None)
    layout, cells = result.layout, select_cells(result.layout, where)
    if (means := result.posterior.sample.means) is None:
        means = result.posterior.drawn_means[None]
    coords: dict[str, Any] = {}
    for dim, size in zip(SAMPLE_DIMS, means.shape, strict=False):
        labels = result.groups["posterior"].indexes.get(dim, pd.Index([]))
        is_stored = result.posterior.sample.means is not None and len(labels) == size
        coords[dim] = np.sort(labels) if is_stored and labels.is_unique else np.arange(size)
    places = []
    for column, levels in layout.columns.items():
        codes, place = np.unique(layout.codes[column][cells], return_inverse=True)
        coords[column + "_" * (column in coords)] = _plain(levels)[codes]
        places.append(place)
    shape = [len(labels) for labels in coords.values()]
    if math.prod(shape) > max(_MAX_SPARSE, 4 * means.size):
        raise ValueError(
            f"The levels have {math.prod(shape[2:]):,} combinations, of which only {len(cells):,} "
            "are cells, so the array would be too large. Select some with `where`."
        )
    values = np.full(shape, np.nan)
    np.moveaxis(values, (0, 1), (-2, -1))[tuple(places)] = np.moveaxis(means[..., cells], -1, 0)
    return xr.DataArray(values, coords, list(coords), name=result.record.means)


def _plain(levels: Sequence[Any]) -> NDArray:
    """Return levels in a form that netCDF can store."""
    index = pd.Index(levels, tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return index.to_numpy()
    return np.array(make_unique(map(level_label, levels)), dtype=str)
