"""Code a categorical covariate, grouping or outcome by its levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.labels import listing
from pymc_partitions.design.levels import point_to_lookalike, warn_of_slip
from pymc_partitions.design.misreads import refuse_lookalikes
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.values import locate, plain
from pymc_partitions.storage.syntax import Node

from .evaluation import Scope, describe

_MAX_INSPECTED = 1000  # more levels than this are identifiers, which nobody typed


def unwrap(node: Node) -> Node:
    """Return the x of ``C(x)``, or any other node itself."""
    if not node.is_call("C"):
        return node
    if len(node.args) != 1 or node.keywords:
        raise ValueError(
            f"{node} has options, but C takes only a column. To choose the reference level, list "
            "it first in levels={column: [...]}."
        )
    return node.args[0]


def factorize(node: Node, column: pd.Series, scope: Scope) -> tuple[np.ndarray, list[Any]]:
    """Return each row's position among the distinct values, and those values."""
    codes, distinct = column.array.factorize()
    scope.refuse(node, codes < 0, "missing value")
    return codes, [plain(value) for value in distinct.tolist()]


def learn_levels(
    node: Node, column: pd.Series, scope: Scope, listed: Mapping[str, Sequence[Any]]
) -> tuple[np.ndarray, list[Any]]:
    """Return each row's position among the levels that occur, and those levels in order."""
    codes, values = factorize(node, column, scope)
    name = node.label
    if name in listed:
        ranks = locate(values, listed[name])
        if unknown := [value for value, rank in zip(values, ranks, strict=True) if rank < 0]:
            raise ValueError(
                f"{describe(node)} has {listing(display_order(unknown))}, outside its levels "
                f"({list_levels(listed[name])}).{point_to_lookalike(unknown[0], listed[name])} "
                f"Add to levels[{name!r}], or correct or drop those rows."
            )
        _, first, positions = np.unique(ranks, return_index=True, return_inverse=True)
        return positions[codes], [values[i] for i in first]
    if len(values) <= _MAX_INSPECTED and column.dtype.kind not in "biu":
        refuse_lookalikes(name, values)
        warn_of_slip(name, values, np.bincount(codes))
    levels = display_order(values, column.dtype)
    return np.array(locate(values, levels), dtype=np.int64)[codes], levels
