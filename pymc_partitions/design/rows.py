"""The rows of a design, and the reading of numbers that belong to them."""

from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .labels import plural, quote
from .misreads import explain_numbers_as_text, is_blank
from .series import as_series, misalignment
from .table import Table, describe_rows

_NUMBERS = (Real, Decimal, np.bool_)
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_MAX_EXACT = 2**53  # counts are added up as floats
_MAX_INSPECTED = 100_000  # distinct values that are searched for the cause of an error


@dataclass(frozen=True, eq=False)
class Rows:
    """The link from a table's rows to the cells of its design.

    `counts` is the size of the group that each row stands for, if the data are aggregated, and
    `index` is the table's, if it had one.

    Examples
    --------
    >>> import numpy as np
    >>> rows = Rows(cell=np.array([0, 1, 1]))
    >>> rows.read([True, False, True], "observed")
    array([1., 0., 1.])
    """

    cell: np.ndarray
    counts: np.ndarray | None = None
    index: pd.Index | None = None

    def __len__(self) -> int:
        return len(self.cell)

    def read(
        self,
        values: Any,
        name: str,
        *,
        allow_scalar: bool = False,
        allow_missing: np.ndarray | None = None,
    ) -> np.ndarray:
        """Copy an outcome, offset or the like, called `name` in errors, to a finite float per row.

        With `allow_scalar`, one number may stand for all rows, and comes back as a 0-d array. The
        rows flagged in `allow_missing` may be missing, and come back as NaN.
        """
        if isinstance(values, str):
            raise TypeError(
                f"{name} is the text {quote(values)}, but must hold numbers. To use a column, "
                f"pass the column itself: data[{quote(values)}]."
            )
        if isinstance(values, _NUMBERS) or getattr(values, "shape", None) == ():
            if not allow_scalar:
                raise ValueError(
                    f"{name} is a single value, but the design has {plural(len(self), 'row')}. "
                    "Pass one value per row."
                )
            [number] = as_floats(as_series(np.ma.atleast_1d(values), name), name)
            if not np.isfinite(number):
                raise ValueError(f"{name} is {number}. Pass a finite number.")
            return np.array(number)

        series = as_series(values, name)
        self._check_alignment(values, len(series), name)
        numbers = as_floats(series, name)
        missing = np.isnan(numbers)
        if allow_missing is not None:
            missing &= ~np.asarray(allow_missing, dtype=bool)
        for flagged, noun in ((missing, "missing value"), (np.isinf(numbers), "infinite value")):
            if flagged.any():
                raise ValueError(
                    f"{name} has {describe_rows(flagged, noun, self.index)}. Correct them, or drop "
                    "those rows from the table before building the design."
                )
        return numbers

    def _check_alignment(self, values: Any, length: int, name: str) -> None:
        if length != len(self):
            raise ValueError(
                f"{name} has {plural(length, 'value')}, but the design has "
                f"{plural(len(self), 'row')}. Take it from the table that the design was built "
                "from, and filter rows before building the design."
            )
        if stray := misalignment(values, self.index):
            raise ValueError(
                f"The index of {name} disagrees with the design's rows: {stray}. So values could "
                "go to the wrong cells. Align it with .loc[data.index], or pass .to_numpy() if it "
                "is already in the order of the rows."
            )


def read_counts(table: Table, name: str) -> np.ndarray:
    """Read the column of group sizes."""
    subject = f"The counts column {name!r}"
    if pd.api.types.is_bool_dtype(table.columns[name]):
        raise TypeError(f"{subject} holds booleans. Name the column of group sizes.")
    counts = as_floats(table.columns[name], subject)
    table.refuse_missing(name, np.isnan(counts))
    bad = (counts < 0) | np.isinf(counts) | (counts != np.floor(counts))
    if bad.any():
        raise ValueError(
            f"{subject} has {describe_rows(bad, 'bad value', table.index)}, such as "
            f"{counts[bad][0]:g}. Group sizes are whole numbers of at least 1; pass weights to "
            "the likelihood instead."
        )
    if not counts.all():
        raise ValueError(
            f"{subject} has {describe_rows(counts == 0, 'zero', table.index)}. Drop empty groups "
            f"with data[data[{name!r}] > 0], or group with observed=True; their cells stay."
        )
    if counts.sum() >= _MAX_EXACT:
        raise ValueError(f"{subject} adds up to 2**53 or more. Check that it holds group sizes.")
    return counts.astype(np.int64)


def are_whole(sizes: np.ndarray) -> bool:
    """Tell whether `sizes` count something, also after a logarithm and back."""
    return bool(np.allclose(sizes, sizes.round(), 1e-9, 1e-6) and sizes.max() > 0.5)


def as_floats(series: pd.Series, subject: str) -> np.ndarray:
    """Copy numbers into a float array, with NaN where they are missing."""
    if series.dtype.kind in "biuf" or (
        series.dtype == object and pd.api.types.infer_dtype(series) in _NUMERIC_OBJECTS
    ):
        return np.array(series.to_numpy(dtype=np.float64, na_value=np.nan))
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(f"{subject} must hold one number per row, not lists.") from error
    values = list(distinct)
    others = [value for value in values if not isinstance(value, _NUMBERS)]
    if not others:
        return np.array([*values, np.nan], dtype=np.float64)[codes]
    if not isinstance(others[0], str):
        raise TypeError(
            f"{subject} must hold real numbers, not {type(others[0]).__name__} values such as "
            f"{quote(others[0])}. Convert it to numbers first."
        )
    if cause := explain_numbers_as_text(values[:_MAX_INSPECTED]):
        raise ValueError(f"{subject} {cause}")
    example = next((value for value in others if not is_blank(value)), others[0])
    raise ValueError(
        f"{subject} holds text, such as {quote(example)}, but must hold numbers. Remove any units "
        "or symbols and convert it with pd.to_numeric, or code its labels as numbers."
    )
