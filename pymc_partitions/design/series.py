"""One column of any library as a pandas Series."""

from typing import Any

import numpy as np
import pandas as pd

from .labels import quote


def is_polars(value: Any) -> bool:
    """Recognise a Polars object without importing Polars."""
    return any(cls.__module__.partition(".")[0] == "polars" for cls in type(value).__mro__)


def as_series(values: Any, subject: str) -> pd.Series:
    """Wrap one-dimensional `values`, keeping missing values and the order of categories."""
    is_sequence = isinstance(values, list | tuple | range)
    if not (is_sequence or hasattr(values, "__array__")) or np.isscalar(values):
        raise TypeError(
            f"{subject} must be a Series, array or list with one value per row, "
            f"not {type(values).__name__}."
        )
    shape = getattr(values, "shape", None)
    if is_sequence and len(values) and isinstance(values[0], list | np.ndarray):
        shape = (len(values), *np.shape(values[0]))
    if shape is not None and len(shape) != 1:
        raise ValueError(
            f"{subject} has shape {tuple(shape)}, but must have one value per row. "
            "Pass a single column, such as data['y'] rather than data[['y']]."
        )
    if is_polars(values):
        return _from_polars(values)
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if "string_view" in str(arrow_type):  # which pandas can hardly compute with
        return _from_views(pd.array(values).__arrow_array__())
    if hasattr(arrow_type, "ordered"):  # Arrow's categorical
        return pd.array(values).__arrow_array__().to_pandas()
    if isinstance(values, pd.Series):
        return values
    if is_sequence or isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    if hasattr(values, "to_pandas"):  # Arrow and xarray
        return values.to_pandas()
    return _from_numpy(np.asanyarray(values))


def labels_of(values: Any) -> pd.Index | None:
    """Return the index of a Series, or the coordinate of a DataArray with one dim."""
    if isinstance(values, pd.Series):
        return values.index
    is_vector = hasattr(values, "indexes") and getattr(values, "ndim", 0) == 1
    return values.indexes.get(values.dims[0]) if is_vector else None


def misalignment(values: Any, index: pd.Index | None) -> str:
    """Name the first label of `values` that is not that of its row in `index`; "" if none."""
    if index is None or (labels := labels_of(values)) is None or labels.equals(index):
        return ""
    # A coordinate may name the rows in its own way, but must not reorder the table's.
    if not isinstance(values, pd.Series) and set(labels) != set(index):
        return ""
    # `equals` alone tells a nullable integer index from a plain one.
    if labels.astype(object).equals(index.astype(object)):
        return ""
    pairs = ((quote(one), quote(other)) for one, other in zip(labels, index, strict=False))
    strays = (f"it has {one} where the table has {other}" for one, other in pairs if one != other)
    return next(strays, f"it has {len(labels):,} labels")


def _from_views(column: Any) -> pd.Series:
    series = pd.Series(column.to_pylist(), dtype=object)
    if not getattr(column.type, "ordered", False):
        return series
    levels = dict.fromkeys(x for chunk in column.chunks for x in chunk.dictionary.to_pylist())
    return series.astype(pd.CategoricalDtype(list(levels), ordered=True))


def _from_numpy(array: np.ndarray) -> pd.Series:
    if not array.dtype.isnative:  # as read from SAS or FITS files; pandas cannot hash these
        array = array.astype(array.dtype.newbyteorder("="))
    if isinstance(array, np.ma.MaskedArray):
        return _from_numpy(array.data).mask(np.ma.getmaskarray(array))
    if array.dtype.kind in "OST":
        return pd.Series(array.astype(object, copy=False), dtype=object)
    return pd.Series(array, copy=False)


def _from_polars(column: Any) -> pd.Series:
    """Convert by way of NumPy, since `to_pandas` needs pyarrow."""
    kind = column.dtype.base_type().__name__
    if kind in ("String", "Categorical", "Enum", "Date"):
        # Polars does the coding, which saves making a Python object for each row.
        if kind == "Enum":
            categories, codes = column.dtype.categories, column.to_physical()
        else:
            column = column.cast(str) if kind == "Categorical" else column
            categories = column.drop_nulls().unique().sort()
            codes = column.replace_strict(
                categories, np.arange(len(categories)), default=None, return_dtype=int
            )
        index = pd.Index(categories.to_list(), dtype=object)
        codes = codes.cast(int).fill_null(-1).to_numpy()
        series = pd.Series(pd.Categorical.from_codes(codes, index, ordered=kind == "Enum"))
        # As categories, dates would pass for labels that the user chose.
        return series.astype(object) if kind == "Date" else series
    if kind in ("Int128", "UInt128"):  # NumPy has no such type
        column = column.cast(int)
    series = _from_numpy(column.to_numpy())
    if kind == "Datetime" and column.dtype.time_zone:
        return series.dt.tz_localize("UTC").dt.tz_convert(column.dtype.time_zone)
    return series
