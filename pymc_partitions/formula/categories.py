"""Code a categorical covariate, grouping or outcome by its levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design import Design, layout_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing
from pymc_partitions.design.levels import point_to_lookalike, warn_of_slip
from pymc_partitions.design.misreads import refuse_lookalikes
from pymc_partitions.design.near_levels import split_labels
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.table import Table
from pymc_partitions.design.values import locate, plain
from pymc_partitions.storage.levels import decode_levels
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
    elif twins := split_labels(values):
        warn_of_slip(name, twins[0], np.bincount(codes)[[*map(values.index, twins[0])]])
    levels = display_order(values, column.dtype)
    return np.array(locate(values, levels), dtype=np.int64)[codes], levels


def name_lost_levels(
    table: Table, designs: Sequence[Design], covariates: Sequence[Mapping[str, Any]]
) -> str:
    """Warn of the levels of factors and covariates that `dropna` took with their rows."""
    if not table.n_dropped:
        return ""
    kept = {name: own for design in designs for name, own in layout_of(design).columns.items()}
    for term in covariates:
        for part, levels in zip(map(Node.from_json, term["parts"]), term["levels"], strict=True):
            if levels is not None and part.kind == "name":
                kept.setdefault(part.value, decode_levels(levels))
    lost = {name: display_order(table.lost_levels(name, own)) for name, own in kept.items()}
    if words := " and ".join(f"{name} = {listing(own)}" for name, own in lost.items() if own):
        warn(
            f"`dropna=True` leaves no row with {words}, so the answers leave that out. Check why "
            "those rows lack values. If that is as it should be, drop them before fitting."
        )
    return words
