"""Turn covariate terms into columns of numbers, for the training rows and for new ones."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.labels import level_label, listing, make_unique
from pymc_partitions.design.levels import point_to_lookalike
from pymc_partitions.design.misreads import explain_numbers_as_text
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.values import locate
from pymc_partitions.storage.levels import decode_levels, encode_levels
from pymc_partitions.storage.syntax import Node

from .categories import factorize, learn_levels, unwrap
from .evaluation import Scope, describe
from .names import output_name
from .terms import Term

MAX_COLUMNS = 1_000
"""Columns of all covariates together."""
MAX_ENTRIES = 500_000_000
"""Rows times those columns: 4 GB."""

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True, eq=False)
class Covariate:
    """One term's columns.

    Attributes
    ----------
    name : str
        The term's text, safe as the name of a netCDF variable.
    values : ndarray of float64
        Shape (rows, columns), uncentred. A categorical has an indicator for each level but the
        first.
    labels : tuple of str or None
        A unique label for each column; None for a single numeric column.
    origin : ndarray of float64
        The columns on the reference grid, for each combination of the factors that they depend on.
    centred : ndarray of float64
        `values` less the `origin` of each row's cell.
    spread : ndarray of float64
        The unit of each column, for its slope's prior. New rows have none of these three.
    """

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))
    centred: np.ndarray = field(default_factory=lambda: np.empty(0))
    spread: np.ndarray = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True, eq=False)
class _Part:
    """One side of an interaction: a matrix of numbers, or each row's position in `levels`."""

    values: np.ndarray
    levels: Sequence[Any] | None = None

    def columns(self, skip: int) -> range:
        return range(skip, self.values.shape[1] if self.levels is None else len(self.levels))

    def column(self, at: int) -> np.ndarray:
        return self.values[:, at] if self.levels is None else self.values == at

    def label(self, at: int) -> str | None:
        if self.levels is not None:
            return level_label(self.levels[at])
        return str(at + 1) if self.values.shape[1] > 1 else None


def learn_covariates(
    terms: Sequence[Term], pooled: Collection[str], scope: Scope, listed: Mapping[str, Any]
) -> tuple[tuple[Covariate, ...], list[dict[str, Any]]]:
    """Evaluate the terms on the training rows; also return the recipe of each."""
    present = {frozenset(map(unwrap, term)) for term in terms}
    covariates, recipes, n_columns = [], [], 0
    for term in terms:
        name = output_name(*term)
        parts = [_learn_part(node, scope, listed) for node in term]
        # As in R, a factor loses its first level if the rest of the term is in the model.
        skips = []
        for node, part in zip(term, parts, strict=True):
            rest = frozenset(unwrap(other) for other in term if other != node)
            in_pool = all(
                unwrap(other).label in pooled and beside.levels is not None
                for other, beside in zip(term, parts, strict=True)
                if other != node
            )
            skips.append(int(part.levels is not None and (rest in present or in_pool)))
        spans_intercept = not any(skips) and all(part.levels is not None for part in parts)
        n_columns += math.prod(len(p.columns(s)) for p, s in zip(parts, skips, strict=True))
        _check_size(name, n_columns, scope.table.n_rows)
        recipe = {
            "name": name,
            "parts": [unwrap(node).to_json() for node in term],
            "levels": [None if p.levels is None else encode_levels(p.levels) for p in parts],
            "skips": skips,
            "skip_first_column": spans_intercept,
        }
        covariates.append(_multiply(recipe, parts, scope))
        recipes.append(recipe)
    return tuple(covariates), recipes


def rebuild_covariate(recipe: Mapping[str, Any], scope: Scope) -> Covariate:
    """Evaluate one term's recipe on new rows."""
    parts = []
    for saved, levels in zip(recipe["parts"], recipe["levels"], strict=True):
        node = Node.from_json(saved)
        if levels is None:
            parts.append(_numeric_part(node, scope.rows(node), scope))
        else:
            parts.append(_match_part(node, decode_levels(levels), scope))
    return _multiply(recipe, parts, scope)


def _learn_part(node: Node, scope: Scope, listed: Mapping[str, Any]) -> _Part:
    inner = unwrap(node)
    values = scope.vector(inner) if node.is_call("C") else scope.rows(inner)
    is_declared = node.is_call("C") or isinstance(values.dtype, pd.CategoricalDtype)
    if not is_declared and holds_numbers(values):
        return _numeric_part(node, values, scope)
    if not is_declared and pd.api.types.infer_dtype(values).startswith(("date", "time", "period")):
        raise ValueError(
            f"{describe(node)} holds dates or times, which have no unit as a covariate. Convert "
            f"it to a number, such as days since the start, or write C({node})."
        )
    codes, levels = learn_levels(inner, values, scope, listed)
    is_vouched = node.is_call("C") or inner.label in listed
    if not is_vouched and len(levels) > 2 and (cause := explain_numbers_as_text(levels)):
        raise ValueError(f"{describe(node)} {cause} If they are labels, write C({node}).")
    if len(levels) < 2:
        raise ValueError(
            f"The covariate {node} is constant: every row has {listing(levels)}. Remove it from "
            "the formula."
        )
    return _Part(codes, levels)


def holds_numbers(values: Any) -> bool:
    """Tell whether a column or a matrix holds numbers or booleans, not labels."""
    return values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in _NUMBERS


def _numeric_part(node: Node, values: Any, scope: Scope) -> _Part:
    numbers = scope.numbers(node, values)
    scope.check_finite(node, numbers)
    return _Part(numbers if numbers.ndim == 2 else numbers[:, None])


def _match_part(node: Node, levels: Sequence[Any], scope: Scope) -> _Part:
    codes, values = factorize(node, scope.vector(node), scope)
    positions = locate(values, levels)
    if unknown := [value for value, at in zip(values, positions, strict=True) if at < 0]:
        raise ValueError(
            f"{describe(node)} has {listing(display_order(unknown))}, which the fitted rows did "
            f"not, so there is no coefficient for it.{point_to_lookalike(unknown[0], levels)} "
            f"Choose from {list_levels(levels)}, or drop those rows."
        )
    return _Part(np.array(positions, dtype=np.int64)[codes], levels)


def _check_size(name: str, n_columns: int, n_rows: int) -> None:
    limit = min(MAX_COLUMNS, MAX_ENTRIES // n_rows)
    if n_columns > limit:
        raise ValueError(
            f"With {name}, the covariates have {n_columns:,} columns, over the limit of {limit:,} "
            f"for {n_rows:,} rows. Give a column with many levels group intercepts instead, as in "
            "(1|column), or use fewer covariates."
        )


def _multiply(recipe: Mapping[str, Any], parts: Sequence[_Part], scope: Scope) -> Covariate:
    """Form every product of one column from each part."""
    ranges = [part.columns(skip) for part, skip in zip(parts, recipe["skips"], strict=True)]
    choices = list(islice(product(*ranges), int(recipe["skip_first_column"]), None))
    values = np.empty((scope.table.n_rows, len(choices)), order="F")
    labels = []
    for column, choice in zip(values.T, choices, strict=True):
        column[:] = parts[0].column(choice[0])
        for part, at in zip(parts[1:], choice[1:], strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                column *= part.column(at)
            scope.check_finite(recipe["name"], column)
        words = [part.label(at) for part, at in zip(parts, choice, strict=True)]
        labels.append(", ".join(word for word in words if word is not None))
    is_lone = len(labels) == 1 and all(part.levels is None for part in parts)
    return Covariate(recipe["name"], values, None if is_lone else tuple(make_unique(labels)))
