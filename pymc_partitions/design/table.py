"""Named columns from a pandas or Polars DataFrame or a dict of arrays."""

import difflib
import logging
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .labels import listing, plural
from .misreads import fold, is_blank
from .series import as_series, is_polars, labels_of, misalignment
from .values import locate, plain

_log = logging.getLogger("pymc.partitions")


class Table:
    """The columns `names` of `data`, checked to be there and to line up."""

    def __init__(self, data: Any, names: Sequence[str]) -> None:
        self._data = data
        self._header = column_names(data)
        for name in names:
            self._check_present(name)
        originals = {name: data[name] for name in names}
        self.columns = {
            name: as_series(values, f"Column {name!r}") for name, values in originals.items()
        }
        self.n_rows = len(self.columns[names[0]])
        for name, column in self.columns.items():
            if len(column) != self.n_rows:
                raise ValueError(
                    f"Column {name!r} has {plural(len(column), 'value')}, but {names[0]!r} has "
                    f"{self.n_rows:,}. Give every column one value per row."
                )
        self.index = _common_index(originals)
        self.n_dropped = 0
        self._dropped: dict[str, pd.Series] = {}

    def complete(self, others: Mapping[str, Any], spared: Collection[str] = ()) -> "Table":
        """Return these columns and `others`, without the rows that lack one not `spared`."""
        columns = {**self.columns, **others}
        missing = {k: find_missing(k, x) for k, x in columns.items() if k not in spared}
        kept = ~np.logical_or.reduce(list(missing.values()))
        if kept.all():
            return self
        if not kept.any():
            worst = max(missing, key=lambda name: missing[name].sum())
            raise ValueError(
                f"`dropna=True` leaves no rows: every row lacks some value, most often that of "
                f"{worst!r}. Fill that column in or leave it out."
            )
        index = (pd.RangeIndex(self.n_rows) if self.index is None else self.index)[kept]
        table = Table({k: x.iloc[kept].set_axis(index) for k, x in columns.items()}, list(columns))
        table.n_dropped = self.n_rows - table.n_rows
        table._dropped = {name: column.iloc[~kept] for name, column in self.columns.items()}
        counts = [f"{name}: {rows.sum():,}" for name, rows in missing.items() if rows.any()]
        _log.info(
            f"Left out {table.n_dropped:,} of {plural(self.n_rows, 'row')} for missing values "
            f"({', '.join(counts)})."
        )
        return table

    def lost_levels(self, name: str, kept: Sequence[Any]) -> list[Any]:
        """Return a column's values, other than those `kept`, in the rows that were left out."""
        if (column := self._dropped.get(name)) is None:
            return []
        values = [plain(value) for value in column[~find_missing(name, column)].unique()]
        return [value for value, at in zip(values, locate(values, kept), strict=True) if at < 0]

    def refuse_missing(self, name: str, missing: np.ndarray) -> None:
        """Raise if any row is flagged as `missing` in the column `name`."""
        if not missing.any():
            return
        message = f"Column {name!r} has {describe_rows(missing, 'missing value', self.index)}."
        n_blank = self._count_blank_rows(missing)
        if n_blank:
            raise ValueError(
                f"{message} The table has {plural(n_blank, 'blank row')}: drop blank rows first, "
                "for example with data.dropna(how='all')."
            )
        if missing.all():
            raise ValueError(f"{message} That is every row: fill the column in or leave it out.")
        how = "drop_nulls" if is_polars(self._data) else "dropna"
        how = f" with data.{how}(subset=[{name!r}])"
        # Neither method drops blank text, and Polars keeps NaN.
        is_nan = is_polars(self._data) and self._data[name].null_count() < missing.sum()
        if is_nan or isinstance(self._data, Mapping) or self.columns[name][missing].notna().any():
            how = ""
        message += f" Fill them in, or drop those rows{how}; pmp.fit does so with dropna=True."
        if not pd.api.types.is_numeric_dtype(self.columns[name]):
            message += (
                " If a level is called 'None' or 'NA', read the file with keep_default_na=False."
            )
        raise ValueError(message)

    def _count_blank_rows(self, candidates: np.ndarray) -> int:
        rows = np.flatnonzero(candidates)
        for name in self._header:
            try:
                codes, values = pd.factorize(as_series(self._data[name], name).iloc[rows])
            except (TypeError, ValueError, IndexError, NotImplementedError):
                continue  # a column that the design does not use may hold anything
            rows = rows[np.array([*map(is_blank, values), True])[codes]]
        return len(rows) if len(self._header) > 1 else 0

    def _check_present(self, name: str) -> None:
        copies = self._header.count(name)
        if copies > 1:
            raise ValueError(
                f"The table has {copies} columns called {name!r}. Rename or drop all but one."
            )
        if not copies:
            raise ValueError(
                f"The table has no column {name!r}; its columns are "
                f"{listing(self._header, 12) or 'none'}. {self._advise_on_absent(name)}"
            )

    def _advise_on_absent(self, name: str) -> str:
        header = [str(column) for column in self._header]
        if isinstance(self._data, pd.DataFrame) and name in self._data.index.names:
            return "It is in the index: pass data.reset_index()."
        for column in header:
            if fold(column) == fold(name):
                return f"{column!r} differs only in case, spaces or type: use or rename that one."
            for separator in ";\t|,":
                if fold(name) in (fold(part.strip('"')) for part in column.split(separator)):
                    return f"The header was not split: read the file with sep={separator!r}."
        if close := difflib.get_close_matches(name, header, n=1):
            return f"Did you mean {close[0]!r}?"
        if len(header) == 1 or any(column.startswith("Unnamed: ") for column in header):
            return "If the file has lines above its header, read it with skiprows=."
        return "Use one of these names, or check that the file's header and encoding were read."


def find_missing(name: str, column: pd.Series) -> np.ndarray:
    """Flag the rows without a value, counting blank text."""
    if column.dtype.kind == "f":  # Arrow tells NaN from null
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "biumM":
        return column.isna().to_numpy()
    try:
        codes, distinct = column.array.factorize()
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"Column {name!r} holds values such as lists. Give each row one value."
        ) from None
    return np.array([*map(is_blank, distinct), True])[codes]


def describe_rows(flagged: np.ndarray, noun: str, index: pd.Index | None) -> str:
    """Count the flagged rows and say where the first one is."""
    count, first = int(flagged.sum()), int(flagged.argmax())
    where = f"position {first}" if index is None else f"index {listing(list(index[[first]]))}"
    return f"{plural(count, noun)} ({'' if count == 1 else 'the first '}at {where})"


def column_names(data: Any) -> list[Any]:
    """List a table's columns, or refuse what is not a table."""
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, pd.DataFrame) or (is_polars(data) and hasattr(data, "get_column")):
        return list(data.columns)
    cure = " Call .collect() or .compute() on a lazy table first."
    is_lazy = hasattr(type(data), "collect") or hasattr(type(data), "compute")
    raise TypeError(
        "The table must be a pandas or Polars DataFrame or a dict of arrays, "
        f"not {type(data).__name__}.{cure if is_lazy else ''}"
    )


def _common_index(columns: Mapping[str, Any]) -> pd.Index | None:
    series = [name for name, column in columns.items() if isinstance(column, pd.Series)]
    labelled = series + [name for name, own in columns.items() if labels_of(own) is not None]
    index = labels_of(columns[labelled[0]]) if labelled else None
    for name in labelled[1:]:
        if misalignment(columns[name], index):
            raise ValueError(
                f"Columns {labelled[0]!r} and {name!r} have different indexes, so their rows may "
                "not line up. Align them with pd.DataFrame(data), or pass arrays."
            )
    return index if series else None
