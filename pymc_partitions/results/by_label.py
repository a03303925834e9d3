"""Arguments that have a value for each cell or row. Those with labels are matched by them."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.design.labels import level_label, listing
from pymc_partitions.design.values import locate, plain

_MAX_UNNAMED = 6  # columns, whose orders are all tried


def labelled(values: Any) -> pd.Series | None:
    """Return a Series, a dict or a DataArray with coordinates as a Series; else None."""
    if isinstance(values, xr.DataArray):
        has_labels = values.ndim and all(dim in values.indexes for dim in values.dims)
        return values.to_series() if has_labels else None
    if isinstance(values, Mapping):
        return pd.Series(list(values.values()), pd.Index(list(values)))
    return values if isinstance(values, pd.Series) else None


def for_rows(values: Any, table: Any, argument: str) -> NDArray:
    """Return the values in the order of a table's rows."""
    if (series := labelled(values)) is None:
        return np.asarray(values)
    is_bare = isinstance(series.index, pd.RangeIndex) and series.index.equals(
        pd.RangeIndex(len(series))
    )
    index = table.index if isinstance(table, pd.DataFrame) else None
    if index is None or series.index.equals(index):
        return _numbers(series)
    if series.index.is_unique and (at := series.index.get_indexer(index)).min() >= 0:
        return _numbers(series)[at]
    if is_bare:
        return _numbers(series)
    lacking = list(index.difference(series.index, sort=False))
    cause = f"lacks the rows {listing(lacking)}" if lacking else "repeats some labels"
    raise ValueError(
        f"`{argument}` is matched with the rows by its labels, but {cause}. Give it the table's "
        "index, or pass an array in the order of the rows."
    )


def for_cells(
    values: Any, layout: Layout, cells: NDArray, argument: str, *, may_share: bool
) -> NDArray:
    """Return the values in the order of some `cells`.

    The labels are levels, cells' names, or the row numbers of a table of cells. If cells
    `may_share` a value, the levels of only some columns will do.
    """
    if (series := labelled(values)) is None:
        return np.asarray(values)
    index, is_given = series.index, series.notna().to_numpy()

    def refuse(cause: str) -> ValueError:
        return ValueError(
            f"`{argument}` is matched with the cells by its labels, but {cause}. Index it by the "
            f"levels of {listing(list(layout.columns))}, under those names, or pass an array in "
            "the order of the cells."
        )

    if not index.is_unique:
        raise refuse(f"repeats {listing(list(index[index.duplicated()].unique()))}")
    named, readings = [name for name in index.names if name is not None], []
    if index.nlevels == 1 and index.isin(layout.cell_labels).all():
        readings.append(index.get_indexer(pd.Index(layout.cell_labels)[cells]))
    elif set(named) <= {*layout.columns}:
        choices = _orders(index, layout)
        found = [_by_levels(index, is_given, own, layout, cells, may_share) for own in choices]
        readings = [own for own in found if not isinstance(own, str)]
        causes = [own for own in found if isinstance(own, str)]
        if not readings and len(causes) == 1 and (named or index.dtype.kind not in "iu"):
            raise refuse(causes[0])
    elif named != ["index"] and not str(named[0]).endswith("_cell"):
        raise refuse(f"it is indexed by {listing(named)}")
    if index.dtype.kind in "iu" and not (
        isinstance(values, Mapping) or {*named} & {*layout.columns}
    ):
        numbered = _by_numbers(index, layout, cells)
        # An index that nobody chose holds no levels.
        readings = numbered + readings * (not numbered or not isinstance(index, pd.RangeIndex))
    complete = [at for at in readings if (at >= 0).all() and is_given[at].all()]
    if not readings:
        raise refuse(f"{listing(list(index))} are not those of the cells")
    if not complete:
        lacking = cells[(readings[0] < 0) | ~is_given[readings[0]]]
        raise refuse(f"has no value for {listing([layout.cell_labels[k] for k in lacking])}")
    if any((at != complete[0]).any() for at in complete):
        raise refuse("they have no name, and can be read in several ways")
    return _numbers(series.iloc[complete[0]])


def _numbers(series: pd.Series) -> NDArray:
    return np.array(series.tolist())


def _orders(index: pd.Index, layout: Layout) -> list[Sequence[str]]:
    """List the ways to give each part of an index a column."""
    free = [name for name in layout.columns if name not in index.names]
    if (n := list(index.names).count(None)) > 1 and len(free) > _MAX_UNNAMED:
        return []
    picks = map(iter, permutations(free, n))
    return [[next(own) if name is None else str(name) for name in index.names] for own in picks]


def _by_numbers(index: pd.Index, layout: Layout, cells: NDArray) -> list[NDArray]:
    """Read an index as the rows of the answer, or else those of `design.cells`."""
    if set(index) == set(range(len(cells))):
        return [index.get_indexer(pd.RangeIndex(len(cells)))]
    return [index.get_indexer(pd.Index(cells))] * bool(index.isin(range(layout.n_cells)).all())


def _by_levels(
    index: pd.Index,
    is_given: NDArray,
    columns: Sequence[str],
    layout: Layout,
    cells: NDArray,
    may_share: bool,
) -> NDArray | str:
    """Return each cell's place in an index, or -1; or else why it does not hold these columns."""
    codes = []
    for k, column in enumerate(columns):
        given, levels = [*map(plain, index.get_level_values(k))], layout.columns[column]
        by_text = locate(given, [*map(level_label, levels)])
        own = np.where(np.less(at := locate(given, levels), 0), by_text, at)
        if unknown := [given[row] for row in np.flatnonzero((own < 0) & is_given)]:
            return f"{column!r} has no level {listing(list(dict.fromkeys(unknown)))}"
        codes.append(own[is_given])
    keys = pd.MultiIndex.from_arrays(codes)
    wanted = pd.MultiIndex.from_arrays([layout.codes[column][cells] for column in columns])
    if not keys.is_unique:
        return "names a level in two ways"
    if not (may_share or wanted.is_unique):
        return f"{listing(columns)} alone cannot tell the cells apart"
    if not may_share and len(extra := index[is_given][~keys.isin(wanted)]):
        return f"the design has no cell {listing(list(extra))}"
    return np.append(np.flatnonzero(is_given), -1)[keys.get_indexer(wanted)]
