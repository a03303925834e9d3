"""Guard columns that an expression compares, where an unknown level would just count as false."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, quote
from pymc_partitions.design.levels import point_to_lookalike
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.values import locate, plain
from pymc_partitions.storage.levels import decode_levels, encode_levels
from pymc_partitions.storage.syntax import Node

_MAX_LEVELS = 1000  # more than this are identifiers or measurements


def remember(column: pd.Series) -> dict[str, Any]:
    """Describe a fitted column for `conform`: the levels of text, or of ordered categories."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return {"levels": encode_levels([*map(plain, column.dtype.categories)]), "ordered": True}
    values = _distinct(column)
    is_text = any(isinstance(value, str) for value in values)
    return {"levels": encode_levels(display_order(values)) if is_text else None, "ordered": False}


def conform(name: str, column: pd.Series, fitted: Mapping[str, Any]) -> pd.Series:
    """Check new rows' levels against the fitted ones, and give them the fitted order."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if not fitted["ordered"] and is_categorical:
        column = pd.Series(np.asarray(column), column.index)
    if fitted["levels"] is None:
        return column
    levels, (codes, distinct) = decode_levels(fitted["levels"]), column.array.factorize()
    values = [plain(value) for value in distinct]
    positions = np.array(locate(values, levels), dtype=np.int64)
    if unknown := [value for value, at in zip(values, positions, strict=True) if at < 0]:
        hint = next(filter(None, (point_to_lookalike(v, levels) for v in unknown[:20])), "")
        found = (
            f"Column {name!r} has {listing(display_order(unknown))}, which the fitted rows did not"
        )
        if fitted["ordered"]:
            raise ValueError(
                f"{found}.{hint} Choose from {list_levels(levels)}, or drop those rows."
            )
        warn(
            f"{found}, so it equals none of the levels that the formula names.{hint} Choose "
            f"from {list_levels(levels)} if one of them is meant."
        )
    if not fitted["ordered"]:
        return column
    categories = pd.Index(list(levels), tupleize_cols=False)
    return pd.Series(pd.Categorical.from_codes(positions[codes], categories, True), column.index)


def warn_of_near_match(node: Node, column: pd.Series, wanted: Sequence[Any]) -> None:
    """Warn of a value that is one of those `wanted` but for its case, spaces or type."""
    values = [value for value in _distinct(column) if value not in wanted]
    for value in values:
        others = [other for other in wanted if isinstance(other, str) or isinstance(value, str)]
        is_label = isinstance(value, str | int | float)
        if is_label and (hint := point_to_lookalike(value, others[:20])):
            warn(
                f"In {node}, the rows with {quote(value)} do not match.{hint} Write them alike if "
                "they are one level."
            )
            return


def _distinct(column: pd.Series) -> list[Any]:
    """Return a column's values, or none if they are too many to be levels."""
    distinct = column.array.factorize()[1]
    return [plain(value) for value in distinct] if len(distinct) <= _MAX_LEVELS else []
