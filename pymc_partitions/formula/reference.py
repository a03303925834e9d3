"""Where a cell's mean is taken: the reference grid, and the covariates' values on it.

Numbers are at their mean, categories in the fitted rows' mix, and whatever the cell fixes at the
cell's own value. Totals count by their size. A column less its value there is zero at every cell's
mean, so pooled cells stay exactly equal.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.profiles import determines, group_rows
from pymc_partitions.storage.syntax import Node
from pymc_partitions.terms.covariate import centre

from .covariates import Coded, UnseenCombinationError, holds_numbers, rebuild_covariate
from .evaluation import Scope, take

_ENTRIES_AT_ONCE = 2**22


class _Variable(NamedTuple):
    """`factors` are those of the pool that fix an "own" variable, or that a "mixed" one nests in.

    `held` has the mean, each row's category, or the row that has each cell's value (-1 if none).
    """

    role: Literal["mean", "mixed", "own"]
    values: Any
    held: np.ndarray
    factors: tuple[str, ...] = ()


def place_origins(
    covariates: Sequence[Coded],
    recipes: Sequence[dict[str, Any]],
    scope: Scope,
    layout: Layout,
    cell: np.ndarray,
) -> tuple[Coded, ...]:
    """Give each covariate its `origin` and `spread`, and note its factors in its recipe."""
    read: dict[Node, Any] = {}
    used: list[list[Node]] = []
    labels: set[Node] = set()
    whole: set[Node] = set()
    for recipe in recipes:
        own: dict[Node, Any] = {}
        for saved, levels in zip(recipe["parts"], recipe["levels"], strict=True):
            part = Node.from_json(saved)
            own |= (found := scope.variables(part))
            labels.update(_compared(part) if levels is None else found)
            whole.update([] if levels is None else [part])
        read |= own
        used.append(list(own))
    variables = {
        node: _classify(node, values, node in labels, node in whole, scope, layout, cell)
        for node, values in read.items()
    }
    placed = []
    for covariate, recipe, nodes in zip(covariates, recipes, used, strict=True):
        grid = _Grid({node: variables[node] for node in nodes}, layout, cell, scope.sizes)
        recipe["factors"] = grid.factors
        placed.append(replace(covariate, origin=grid.origin(covariate, recipe, scope)))
    centred = [
        centre(c.values, c.origin, recipe, layout, cell)
        for c, recipe in zip(placed, recipes, strict=True)
    ]
    free = [{node for node in nodes if variables[node].role != "own"} for nodes in used]
    has_numbers = [None in recipe["levels"] for recipe in recipes]
    spreads = _spreads(centred, free, has_numbers, scope.sizes)
    return tuple(
        replace(c, centred=values, spread=spread)
        for c, values, spread in zip(placed, centred, spreads, strict=True)
    )


def _compared(part: Node) -> Iterator[Node]:
    """Yield what is matched with single values, and so holds labels even if they are numbers."""
    for node in part.walk():
        if node.kind == "level" or node.is_operator("==", "!=") or node.is_call("np.isin", "isin"):
            yield from (arg.bare() for arg in node.args)


def _classify(
    node: Node,
    values: Any,
    is_label: bool,
    is_part: bool,
    scope: Scope,
    layout: Layout,
    cell: np.ndarray,
) -> _Variable:
    if node.kind == "name" and node.value in layout.columns:
        # A listed level may have no rows, so the values come from the layout.
        dtype = values.dtype if isinstance(values.dtype, pd.CategoricalDtype) else None
        levels = pd.Series(list(layout.columns[node.value]))
        if dtype is not None:
            levels = levels.where(levels.isin(dtype.categories)).astype(dtype)
        return _Variable("own", levels, layout.codes[node.value], (node.value,))
    is_number = values.ndim == 2 or (
        not is_label and holds_numbers(values) and pd.api.types.infer_dtype(values) != "boolean"
    )
    held = scope.numbers(node, values) if is_number else pd.factorize(values)[0]
    if (factors := layout.factors_fixing(held, cell)) is not None:
        combination = layout.combinations(factors)
        example = np.full(combination.max() + 1, -1)
        example[combination[cell]] = np.arange(len(cell))
        return _Variable("own", values, example[combination], tuple(factors))
    if is_number:
        return _Variable("mean", values, np.average(held, axis=0, weights=scope.sizes))
    nests = [name for name, at in layout.codes.items() if is_part and determines(held, at[cell])]
    return _Variable("mixed", values, held, tuple(nests))


class _Grid:
    """One term's variables: each combination of the cells' levels, with each of the categories."""

    def __init__(
        self,
        variables: Mapping[Node, _Variable],
        layout: Layout,
        cell: np.ndarray,
        counts: np.ndarray | None,
    ) -> None:
        self._variables, self._layout, self._cell = variables, layout, cell
        named = {name for variable in variables.values() for name in variable.factors}
        self.factors = [name for name in layout.columns if name in named]
        self._combination = layout.combinations(self.factors)
        self._cells = np.unique(self._combination, return_index=True)[1]
        mixed = {str(node): v.held for node, v in variables.items() if v.role == "mixed"}
        mix = group_rows(mixed, list(mixed), {})[0] if mixed else np.zeros(1, dtype=np.int64)
        self._rows = np.unique(mix, return_index=True)[1]
        self._counts = np.bincount(mix, counts if mixed else None)

    def origin(self, covariate: Coded, recipe: Mapping[str, Any], scope: Scope) -> np.ndarray:
        """Return the term's (combination, column) values; where it has none, its means."""
        origin = np.full((len(self._cells), covariate.values.shape[1]), np.nan)
        has_rows = np.bincount(self._combination, self._layout.n) > 0
        step = max(1, _ENTRIES_AT_ONCE // (len(self._rows) * origin.shape[1]))
        pending = [
            at[first : first + step]
            for at in (np.flatnonzero(has_rows), np.flatnonzero(~has_rows))
            for first in range(0, len(at), step)
        ]
        while pending:
            at = pending.pop()
            try:
                origin[at] = self._average(self._cells[at], recipe, scope)
            except ValueError as error:  # such as a level without rows, or 1 / x at a mean of 0
                if isinstance(error, UnseenCombinationError) and has_rows[at].all():
                    raise ValueError(
                        f"{str(error).partition(', so ')[0]}, so the data do not give every cell's "
                        f"mean over the mix of those levels. Merge rare levels, or remove "
                        f"{covariate.name} from the formula."
                    ) from None
                pending += np.array_split(at, 2) if len(at) > 1 else []
        is_lost = np.isnan(origin).any(axis=1)
        if (is_lost & has_rows).any():
            warn(
                f"{covariate.name} has no value at the mean of its variables, so the cell means "
                "are at the term's own mean. Add it to the table as a column to make that plain."
            )
        if is_lost.any():
            origin[is_lost] = np.average(covariate.values, axis=0, weights=scope.sizes)
        return origin

    def _average(self, cells: np.ndarray, recipe: Mapping[str, Any], scope: Scope) -> np.ndarray:
        weights = np.tile(self._counts.astype(float), (len(cells), 1))
        for variable in self._variables.values():
            if variable.role == "own":
                weights[variable.held[cells] < 0] = 0
            elif variable.role == "mixed":
                for codes in map(self._layout.codes.__getitem__, variable.factors):
                    weights *= codes[cells, None] == codes[self._cell[self._rows]]
        at, mix = np.nonzero(weights)
        if not len(at):
            raise ValueError("No row shows what these cells hold.")
        given = {}
        for node, (role, values, held, _) in self._variables.items():
            if role == "mean":
                means = np.full((len(at), *np.shape(held)), held)
                given[node] = pd.Series(means) if means.ndim == 1 else means
            else:
                given[node] = take(values, held[cells[at]] if role == "own" else self._rows[mix])
        columns = rebuild_covariate(recipe, scope.at(given, len(at))).values
        shares = weights[at, mix] / weights.sum(axis=1)[at]
        found = np.array([np.bincount(at, shares * x, len(cells)) for x in columns.T]).T
        return np.where(weights.any(axis=1, keepdims=True), found, np.nan)


def _spreads(
    columns: Sequence[np.ndarray],
    variables: Sequence[set[Node]],
    has_numbers: Sequence[bool],
    counts: np.ndarray | None,
) -> list[np.ndarray]:
    """Return each column's sd, net of the columns that share a variable with it.

    The slopes' priors scale with it. Far from zero, x:g is nearly a multiple of g, and by their
    plain sds both would be shrunk: the answers would depend on where x is counted from.
    """
    deviations = (values - np.average(values, axis=0, weights=counts) for values in columns)
    spreads = [np.sqrt(np.average(x * x, axis=0, weights=counts)) for x in deviations]
    families: list[tuple[set[Node], list[int]]] = []
    for term, own in enumerate(variables):
        joined = [family for family in families if family[0] & own]
        families = [family for family in families if not family[0] & own]
        members = [term, *(other for _, terms in joined for other in terms)]
        families.append((own.union(*(nodes for nodes, _ in joined)), members))
    for _, terms in families:
        sizes = [len(spreads[term]) for term in terms]
        if sum(sizes) > 1 and any(has_numbers[term] for term in terms):
            covariance = np.cov(
                np.hstack([columns[term] for term in terms]).T, ddof=0, aweights=counts
            )
            correlation = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
            values, vectors = np.linalg.eigh(correlation)
            inflation = np.sqrt(vectors**2 @ (1 / np.maximum(values, 1e-15)))
            for term, own_part in zip(terms, np.split(inflation, np.cumsum(sizes)), strict=False):
                spreads[term] /= own_part
    return spreads
