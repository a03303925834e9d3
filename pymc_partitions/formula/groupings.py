"""Code the rows by the groups of each ``(1|group)`` term."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import level_label, listing, quote
from pymc_partitions.design.levels import point_to_lookalike
from pymc_partitions.design.misreads import spelling
from pymc_partitions.design.profiles import determines, group_rows
from pymc_partitions.design.values import locate
from pymc_partitions.storage.levels import decode_levels, encode_levels
from pymc_partitions.storage.syntax import Node
from pymc_partitions.terms.grouping import Grouping, group_labels

from .categories import factorize, learn_levels, unwrap
from .covariates import Coded
from .evaluation import Scope, describe
from .names import output_name

_MAX_STORED_PAIRS = 5_000


def learn_grouping(
    term: Sequence[Node], scope: Scope, listed: Mapping[str, Any], cell: np.ndarray
) -> tuple[Grouping, dict[str, Any]]:
    """Find the groups of the training rows; also return their recipe."""
    nodes = [unwrap(node) for node in term]
    parts = [learn_levels(node, scope.vector(node), scope, listed) for node in nodes]
    if len(parts) == 1:
        codes, keys = parts[0][0], np.arange(len(parts[0][1]))[:, None]
    else:
        columns = {str(i): part[0] for i, part in enumerate(parts)}
        codes, keys = group_rows(columns, list(columns), {})
    name = f"1|{output_name(*nodes)}"
    recipe = {
        "name": name,
        "parts": [node.to_json() for node in nodes],
        "levels": [encode_levels(levels) for _, levels in parts],
        "groups": keys.T.tolist(),
        "cells": _cell_sets(codes, cell),
    }
    labels = group_labels([levels for _, levels in parts], keys.T)
    return Grouping(name, labels, codes.astype(np.int64, copy=False)), recipe


def _cell_sets(codes: np.ndarray, cell: np.ndarray) -> list[list[int]] | None:
    """List the distinct sets of cells that the groups hold, unless they are too many to store."""
    n_cells = int(cell.max()) + 1
    pairs = pd.unique(codes.astype(np.int64) * n_cells + cell)
    if len(pairs) > _MAX_STORED_PAIRS:
        return None
    group, own = np.divmod(np.sort(pairs), n_cells)
    sets = {tuple(part.tolist()) for part in np.split(own, np.flatnonzero(np.diff(group)) + 1)}
    return sorted(map(list, sets))


def match_groups(recipe: Mapping[str, Any], scope: Scope) -> np.ndarray:
    """Find the group of each new row, or -1 if the training rows had no such group."""
    positions = []
    for saved, encoded in zip(recipe["parts"], recipe["levels"], strict=True):
        node, levels = Node.from_json(saved), decode_levels(encoded)
        codes, values = factorize(node, scope.vector(node), scope)
        found = locate(values, levels)
        _refuse_respelt(node, [v for v, at in zip(values, found, strict=True) if at < 0], levels)
        positions.append(np.array(found, dtype=np.int64)[codes])
    known = pd.MultiIndex.from_arrays(recipe["groups"])
    return known.get_indexer(pd.MultiIndex.from_arrays(positions)).astype(np.int64)


def _refuse_respelt(node: Node, new: Sequence[Any], levels: Sequence[Any]) -> None:
    """Keep "7" for 7 from being taken as a new group."""
    known = {spelling(level_label(level)) for level in levels} if new else set()
    for value in new:
        if spelling(level_label(value)) in known:
            raise ValueError(
                f"{describe(node)} has {quote(value)}, which would be a new group."
                f"{point_to_lookalike(value, levels)} Write it as the fitted rows did."
            )


def check_groupings(
    groupings: Sequence[Grouping],
    covariates: Sequence[Coded],
    has_noise: bool,
    layout: Layout,
    cell: np.ndarray,
) -> None:
    """Refuse groupings whose spread the data cannot tell from something else.

    With `has_noise`, a row has an sd of its own that nothing else tells of.
    """
    for grouping in groupings:
        name, size = grouping.name, grouping.size
        if size == 1:
            raise ValueError(
                f"({name}) has one level, {listing(grouping.labels or ())}, so its intercept is "
                "the overall one. Remove the term."
            )
        if has_noise and size == len(cell):
            raise ValueError(
                f"({name}) has one row per group, so its intercepts cannot be told from the "
                "residual noise. Remove the term, or group by a coarser column."
            )
        column = name.removeprefix("1|")
        if any(c.labels and c.name in (column, f"C({column})") for c in covariates):
            raise ValueError(
                f"{column} is both a categorical covariate and the grouping ({name}), so the two "
                "would compete for one effect. Keep one of them."
            )
        for factor in layout.columns:
            is_as_many = np.count_nonzero(layout.level_counts(factor)) == size
            if is_as_many and determines(grouping.codes, layout.codes[factor][cell]):
                raise ValueError(
                    f"({name}) has the same groups as {factor!r} in pool(...), so the two would "
                    "compete for one effect. Keep it in pool(...) to compare its levels, or as a "
                    "grouping to adjust for them."
                )
        _warn_if_cells_fix(grouping, layout, cell)
    for one, other in combinations(groupings, 2):
        if one.size == other.size and determines(one.codes, other.codes):
            raise ValueError(
                f"({one.name}) and ({other.name}) have the same groups. Remove one of them."
            )


def _warn_if_cells_fix(grouping: Grouping, layout: Layout, cell: np.ndarray) -> None:
    """Warn of groups that are made of whole cells, and so take a share of their differences."""
    if not (factors := layout.factors_fixing(grouping.codes, cell)):
        return
    is_same = len(np.unique(layout.combinations(factors)[cell])) == grouping.size
    # Without replicates any block is made of whole cells, by design.
    if is_same or len(factors) == 1 or layout.n.max() > 1:
        cause = f"has one group for each combination of {listing(factors)} in pool(...)"
        if not is_same:
            cause = (
                f"is a function of {listing(factors)} in pool(...), whose levels are nested in it"
            )
        warn(
            f"({grouping.name}) {cause}. So its intercepts take a share of the differences "
            "between the cells, and the effects come out too small. Remove the term, or group by "
            "the units that were replicated within a cell."
        )
