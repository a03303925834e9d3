"""Levels as plain scalars that are the same whichever library held them."""

import datetime as dt
from bisect import bisect
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_FLOAT32_MAX = float(np.finfo(np.float32).max)
_ORDERED_TYPES = (Real, Decimal, pd.Interval, pd.Period, dt.date, dt.time, dt.timedelta)


def plain(value: Any) -> Any:
    """Turn a NumPy or standard-library scalar into the one type that levels of its kind have."""
    if value is pd.NaT:
        return None
    if isinstance(value, str):
        return str.__str__(value)  # str() would give the name of an enum's member
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, dt.timedelta | np.timedelta64):  # NumPy's counts as an integer
        return pd.Timedelta(value)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, float | np.floating):
        return float(value) + 0.0  # -0.0 becomes 0.0
    if isinstance(value, dt.datetime | np.datetime64):
        stamp = pd.Timestamp(value)
        return stamp if stamp.tzinfo is None else stamp.tz_convert(zone_name(stamp.tzinfo))
    if isinstance(value, pd.Interval):
        return pd.Interval(plain(value.left), plain(value.right), value.closed)
    return value


def zone_name(zone: dt.tzinfo) -> str:
    """Name a time zone so that pandas can rebuild it; one without a name becomes UTC."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return str(dt.timezone(offset))
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or "UTC"


def is_single_precision(value: float) -> bool:
    """Tell whether `value` has the long tail of digits that single precision leaves."""
    return abs(value) < _FLOAT32_MAX and len(repr(value)) > 14 and float(np.float32(value)) == value


def without_float32_noise(value: float) -> float:
    """Recover 0.1 from 0.10000000149011612, which is what single precision makes of it."""
    return float(str(np.float32(value))) if is_single_precision(value) else value


def natural_order(values: Sequence[Any]) -> list[Any] | None:
    """Sort numbers, times and intervals; return None for values with no order of their own."""
    if not all(isinstance(value, _ORDERED_TYPES) for value in values):
        return None
    try:
        return sorted(values)
    except TypeError:
        return None


def locate(values: Iterable[Any], levels: Sequence[Any]) -> list[int]:
    """Find the position of each value among `levels`, or -1. Rounding error is overlooked."""
    values = list(values)
    exact = {level: position for position, level in enumerate(levels)}
    found = [exact.get(value, -1) for value in values]
    if -1 not in found:
        return found
    loose = {_loosely(level): position for position, level in enumerate(levels)}
    numbers = sorted(level for level in levels if type(level) in (int, float))
    for i, value in enumerate(values):
        if found[i] < 0:
            found[i] = loose.get(_loosely(value), -1)
        if found[i] < 0 and type(value) in (int, float):
            found[i] = exact.get(_round_to(value, numbers), -1)
    return found


def _round_to(value: float, numbers: Sequence[float]) -> float:
    """Return the one of the sorted `numbers` that is `value` but for rounding, or else `value`."""
    at = bisect(numbers, value)
    nearby = sorted(numbers[max(at - 2, 0) : at + 2], key=lambda number: abs(number - value))
    if not nearby or (value % 1 == 0 and nearby[0] % 1 == 0):
        return value
    nearest, error = nearby[0], abs(nearby[0] - value)
    spacing = abs(nearby[1] - value) if len(nearby) > 1 else None
    is_single = is_single_precision(float(value)) or is_single_precision(float(nearest))
    size = abs(nearest) if nearest and value else spacing or 0  # zero has no size of its own
    is_close = error <= size * (2e-6 if is_single else 1e-12)
    return nearest if is_close and (spacing is None or 1000 * error < spacing) else value


def _loosely(value: Any) -> Any:
    """Equate values that differ only in how they are stored."""
    if isinstance(value, float):
        return without_float32_noise(value)
    if isinstance(value, Decimal):
        return float(value) if Decimal(repr(float(value))) == value else value
    if type(value) is dt.date:
        return pd.Timestamp(value)
    return value


def as_column(levels: Sequence[Any], codes: np.ndarray, *, ordered: bool) -> Any:
    """Spell out `codes` as a column that merges with the one the levels came from.

    The dtype depends on the levels alone, so a reloaded layout gives the same column.
    """
    index = pd.Index(list(levels), tupleize_cols=False)
    is_named = any(isinstance(level, str | pd.Interval) for level in levels)
    if ordered and is_named:
        return pd.Categorical.from_codes(codes, categories=index, ordered=True)
    return pd.Series(index.take(codes), dtype=index.dtype)
