"""Choose the columns of each covariate term, so that together they have full rank."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
from formulae.contrasts import ExpandedTerm

from pymc_partitions.design.labels import level_label
from pymc_partitions.design.profiles import group_rows
from pymc_partitions.storage.syntax import Node

MAX_COLUMNS = 1_000
"""Columns of all covariates together."""
MAX_ENTRIES = 500_000_000
"""Rows times those columns: 4 GB."""
MAX_CROSSED = 9
"""Categorical parts of one term."""

Choice = tuple[int | None, ...]
"""One column of a term: a column or level of each part, or None for a part that it leaves out."""


@dataclass(frozen=True, eq=False)
class Operand:
    """One side of an interaction: a matrix of numbers, or each row's position in `levels`."""

    node: Node
    values: np.ndarray
    levels: Sequence[Any] | None = None

    @property
    def size(self) -> int:
        return self.values.shape[1] if self.levels is None else len(self.levels)

    def column(self, at: int) -> np.ndarray:
        return self.values[:, at] if self.levels is None else self.values == at

    def label(self, at: int) -> str | None:
        if self.levels is not None:
            return level_label(self.levels[at])
        return str(at + 1) if self.size > 1 else None


def combinations_of(parts: Sequence[Operand]) -> np.ndarray:
    """Return the combinations of the categorical parts' levels that occur, one to a row."""
    codes = {str(i): part.values for i, part in enumerate(parts) if part.levels is not None}
    return group_rows(codes, list(codes), {})[1] if codes else np.zeros((1, 0), dtype=np.int64)


class Coder:
    """Codes one term after another, lower orders first, as `formulae` does."""

    def __init__(self, n_rows: int, has_intercept: bool = True) -> None:
        self._n_rows, self._n_columns, self._has_intercept = n_rows, 0, has_intercept
        # For each product of numbers, the sets of categories that it has been crossed with.
        self._spanned: dict[frozenset[Node], list[set[Node]]] = {}

    def code(
        self, name: str, parts: Sequence[Operand], fixed: Sequence[Operand]
    ) -> tuple[list[Choice], np.ndarray | None]:
        """Return a term's columns and, if some are lacking, the combinations that have rows.

        The `fixed` parts never vary within a cell, so the cell means span their products.
        """
        labelled = [part for part in parts if part.levels is not None]
        numbers = [part for part in parts if part.levels is None]
        nodes = [part.node for part in labelled]
        if len(labelled) > MAX_CROSSED:
            raise ValueError(
                f"The covariate {name} crosses more than the limit of {MAX_CROSSED} categorical "
                "columns. Give their combinations group intercepts instead, as in (1|a:b:c)."
            )
        earlier = self._spanned.setdefault(frozenset(part.node for part in numbers), [])
        margins = {frozenset(other.intersection(nodes)) for other in earlier}
        if self._has_intercept and not numbers:
            margins.add(frozenset())
        if self._has_intercept and len(fixed) < len(parts) and all(x in fixed for x in numbers):
            margins.add(frozenset(part.node for part in labelled if part in fixed))
        earlier.append(set(nodes))
        margins = {one for one in margins if not any(one < other for other in margins)}
        used: set[Any] = set()
        for margin in margins:
            ExpandedTerm(name, list(margin)).pick_contrast(used)
        codings = ExpandedTerm(name, nodes).pick_contrast(used)
        if not codings:
            raise ValueError(f"The covariate {name} repeats an earlier term. Remove one of them.")

        seen = combinations_of(labelled)
        is_complete = len(seen) == math.prod(part.size for part in labelled)
        if is_complete and not numbers and margins == {frozenset()}:
            picks: list[Choice] = list(map(tuple, seen[1:].tolist()))  # one for each combination
        else:
            picks = [pick for coding in codings for pick in _picks(coding, nodes, seen)]
        width = math.prod(part.size for part in numbers)
        if not is_complete:
            self.check_size(name, len(picks) // 2 * width)
            picks = _independent(picks, [[n in margin for n in nodes] for margin in margins], seen)
        if not picks:
            raise ValueError(
                f"The covariate {name} adds nothing to the other terms and the cells of pool(...), "
                "given the combinations of its levels that have rows. Remove it."
            )
        self.check_size(name, len(picks) * width)
        self._n_columns += len(picks) * width
        choices = []
        for pick, columns in product(picks, product(*(range(part.size) for part in numbers))):
            chosen = dict(zip([*labelled, *numbers], [*pick, *columns], strict=True))
            choices.append(tuple(chosen[part] for part in parts))
        choices.sort(key=lambda choice: [-1 if at is None else at for at in choice])
        return choices, None if is_complete else seen

    def check_size(self, name: str, n_more: int) -> None:
        """Refuse `n_more` columns if they would pass the limit."""
        limit = min(MAX_COLUMNS, MAX_ENTRIES // self._n_rows)
        if self._n_columns + n_more > limit:
            raise ValueError(
                f"With {name}, the covariates have more columns than the limit of {limit:,} for "
                f"{self._n_rows:,} rows. Give a column with many levels group intercepts instead, "
                "as in (1|column), or use fewer covariates."
            )


def older_choices(parts: Sequence[Operand], skips: Sequence[int], skip_first: bool) -> list[Choice]:
    """Return the columns of a term in a recipe of format 1."""
    ranges = [range(skip, part.size) for part, skip in zip(parts, skips, strict=True)]
    return list(islice(product(*ranges), int(skip_first), None))


def _picks(coding: dict[Node, bool], nodes: Sequence[Node], seen: np.ndarray) -> Iterator[Choice]:
    """Yield the indicators that have rows. `coding` tells which parts keep their first level."""
    own = np.where([node in coding for node in nodes], seen, -1)
    for levels in sorted(set(map(tuple, own.tolist()))):
        if all(at or coding[node] for node, at in zip(nodes, levels, strict=True)):
            yield tuple(None if at < 0 else at for at in levels)


def _independent(picks: list[Choice], margins: list[list[bool]], seen: np.ndarray) -> list[Choice]:
    """Keep the indicators that add to the margins. Each nest thus loses its first level."""
    spanned = [
        tuple(at if is_in else None for at, is_in in zip(levels, margin, strict=True))
        for margin in margins
        for levels in seen.tolist()
    ]
    spanned = list(dict.fromkeys(spanned))
    basis, rank, kept = np.empty((min(len(seen), len(spanned) + len(picks)), len(seen))), 0, []
    for position, pick in enumerate([*spanned, *reversed(picks)]):
        own = [i for i, at in enumerate(pick) if at is not None]
        left = (seen[:, own] == [pick[i] for i in own]).all(axis=1).astype(float)
        left -= basis[:rank] @ left @ basis[:rank]
        if (length := np.linalg.norm(left)) > 1e-6:
            basis[rank], rank = left / length, rank + 1
            kept += [pick] * (position >= len(spanned))
    return kept
