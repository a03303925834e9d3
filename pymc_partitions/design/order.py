"""The order of levels: the known one, or else one that is fit for display."""

import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import pandas as pd

from .labels import level_label, listing
from .misreads import spelling
from .text_order import text_order
from .values import natural_order, plain


def known_order(values: Sequence[Any]) -> list[Any] | None:
    """Sort values from lowest to highest; return None if they have no clear order."""
    levels = natural_order(values)
    return text_order(values) if levels is None else levels


def alphabetical_order(values: Sequence[Any]) -> list[Any]:
    """Sort values that have no order, so that the order of the rows does not show."""

    def key(value: Any) -> tuple[Any, ...]:
        meant = spelling(value)
        return (0, meant) if isinstance(meant, Decimal) else (1, level_label(value))

    return sorted(values, key=key)


def display_order(values: Sequence[Any], dtype: Any = None) -> list[Any]:
    """Sort values as a reader expects, with "A2" before "A10", or as a categorical `dtype` does."""
    if isinstance(dtype, pd.CategoricalDtype):
        seen = set(values)
        stated = [level for level in map(plain, dtype.categories) if level in seen]
        # Alphabetical categories are the library's default, not the user's choice.
        if dtype.ordered or stated != sorted(stated, key=str):
            return stated

    def key(value: Any) -> tuple[list[Any], str]:
        label = level_label(value)
        parts = re.split(r"(\d{1,30})", label)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], label

    return known_order(values) or sorted(values, key=key)


def list_levels(levels: Sequence[Any], limit: int = 6) -> str:
    """Quote levels for a message, so that an alphabetical order is not taken for their own."""
    levels = list(levels)
    if len(levels) < 2 or natural_order(levels) or levels != sorted(levels, key=str):
        return listing(levels, limit)
    if known := known_order(levels):
        return listing(known, limit)
    return f"{listing(display_order(levels), limit)}, listed alphabetically"
