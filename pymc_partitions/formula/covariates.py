"""Turn covariate terms into columns of numbers, for the training rows and for new ones."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, make_unique
from pymc_partitions.design.levels import point_to_lookalike
from pymc_partitions.design.misreads import explain_numbers_as_text
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.profiles import determines
from pymc_partitions.design.text_order import look_like_dates
from pymc_partitions.design.values import locate
from pymc_partitions.storage.levels import decode_levels, encode_levels
from pymc_partitions.storage.syntax import Node

from .categories import factorize, learn_levels, unwrap
from .coding import Choice, Coder, Operand, combinations_of, older_choices
from .evaluation import Scope, describe
from .names import output_name
from .terms import Term

_log = logging.getLogger("pymc.partitions")

_FEW_DATES = 12
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")


@dataclass(frozen=True, eq=False)
class Coded:
    """One term's uncentred (row, column) `values`. A single numeric column has no `labels`.

    `name` is safe as that of a netCDF variable. `origin` has the columns on the reference grid, for
    each combination of the factors that they depend on, and `centred` is `values` less that of each
    row's cell. `spread` is each column's unit, for its slope's prior. New rows lack these three.
    """

    name: str
    values: np.ndarray
    labels: tuple[str, ...] | None
    origin: np.ndarray = field(default_factory=lambda: np.empty(0))
    centred: np.ndarray = field(default_factory=lambda: np.empty(0))
    spread: np.ndarray = field(default_factory=lambda: np.empty(0))


class UnseenCombinationError(ValueError):
    """Rows cross levels that no fitted row crossed."""


def learn_covariates(
    terms: Sequence[Term],
    scope: Scope,
    listed: Mapping[str, Any],
    cell: np.ndarray,
    has_intercept: bool = True,
) -> tuple[tuple[Coded, ...], list[dict[str, Any]]]:
    """Evaluate the terms on the training rows; also return the recipe of each."""
    learn = cache(lambda node: _learn_part(node, scope, listed))
    is_fixed = cache(lambda part: determines(cell, part.values))
    coded, recipes, coder = [], [], Coder(len(cell), has_intercept)
    coder.check_size("every term counted", len(terms))
    for term in terms:
        name, parts = output_name(*term), [learn(node) for node in term]
        if len({(part.node, part.levels is None) for part in parts}) < len(parts):
            raise ValueError(f"The covariate {name} crosses a column with itself. Name it once.")
        fixed = [part for part in parts if is_fixed(part)]
        if len(fixed) == len(parts) and any(set(term) < set(other) for other in terms):
            _log.info("The cell means hold the term %s, so it has no coefficient.", name)
            continue
        choices, seen = coder.code(name, parts, fixed)
        recipe = {
            "name": name,
            "parts": [part.node.to_json() for part in parts],
            "levels": [None if p.levels is None else encode_levels(p.levels) for p in parts],
            "columns": list(map(list, choices)),
            "seen": None if seen is None else seen.tolist(),
        }
        coded.append((name, parts, choices))
        recipes.append(recipe)
    # Only now, so that nothing large is allocated for a formula that is refused.
    return tuple(_multiply(*term, scope) for term in coded), recipes


def rebuild_covariate(recipe: Mapping[str, Any], scope: Scope) -> Coded:
    """Evaluate one term's recipe on new rows."""
    parts = []
    for saved, levels in zip(recipe["parts"], recipe["levels"], strict=True):
        node = Node.from_json(saved)
        if levels is None:
            parts.append(_numeric_part(node, scope.rows(node), scope))
        else:
            parts.append(_match_part(node, decode_levels(levels), scope))
    if recipe.get("seen") and scope.table.n_rows:
        unseen = {*map(tuple, combinations_of(parts).tolist())} - {*map(tuple, recipe["seen"])}
        if unseen:
            labelled = zip((p for p in parts if p.levels is not None), min(unseen), strict=True)
            raise UnseenCombinationError(
                f"No fitted row has {' with '.join(f'{p.node}={p.label(i)}' for p, i in labelled)}"
                f", so {recipe['name']} has no coefficient for it. Correct or drop those rows."
            )
    choices = recipe.get("columns") or older_choices(
        parts, recipe["skips"], recipe["skip_first_column"]
    )
    return _multiply(recipe["name"], parts, choices, scope)


def _learn_part(node: Node, scope: Scope, listed: Mapping[str, Any]) -> Operand:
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
    if not is_vouched and len(levels) > _FEW_DATES and look_like_dates(levels):
        warn(
            f"{describe(node)} holds dates as text, so each of its {len(levels):,} days gets a "
            f"coefficient. For a trend, convert it to a number of days; else write C({node})."
        )
    if len(levels) < 2:
        raise ValueError(
            f"The covariate {node} is constant: every row has {listing(levels)}. Remove it from "
            "the formula."
        )
    return Operand(inner, codes, levels)


def holds_numbers(values: Any) -> bool:
    """Tell whether a column or a matrix holds numbers or booleans, not labels."""
    return values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in _NUMBERS


def _numeric_part(node: Node, values: Any, scope: Scope) -> Operand:
    numbers = scope.numbers(node, values)
    scope.check_finite(node, numbers)
    return Operand(node, numbers if numbers.ndim == 2 else numbers[:, None])


def _match_part(node: Node, levels: Sequence[Any], scope: Scope) -> Operand:
    codes, values = factorize(node, scope.vector(node), scope)
    positions = locate(values, levels)
    if unknown := [value for value, at in zip(values, positions, strict=True) if at < 0]:
        raise ValueError(
            f"{describe(node)} has {listing(display_order(unknown))}, which the fitted rows did "
            f"not, so there is no coefficient for it.{point_to_lookalike(unknown[0], levels)} "
            f"Choose from {list_levels(levels)}, or drop those rows."
        )
    return Operand(node, np.array(positions, dtype=np.int64)[codes], levels)


def _multiply(
    name: str, parts: Sequence[Operand], choices: Sequence[Choice], scope: Scope
) -> Coded:
    """Form each chosen product of the parts' columns."""
    values = np.ones((scope.table.n_rows, len(choices)), order="F")
    labels = []
    for column, choice in zip(values.T, choices, strict=True):
        chosen = [(part, at) for part, at in zip(parts, choice, strict=True) if at is not None]
        with np.errstate(over="ignore", invalid="ignore"):
            for part, at in chosen:
                column *= part.column(at)
        scope.check_finite(name, column)
        words = [part.label(at) for part, at in chosen]
        labels.append(", ".join(word for word in words if word is not None))
    is_lone = len(labels) == 1 and all(part.levels is None for part in parts)
    return Coded(name, values, None if is_lone else tuple(make_unique(labels)))
