"""Which effects the design cannot tell from one another, or from its blocks.

A term's contrasts, at the cells with data, span a space. Two terms are aliased as far as their
spaces overlap: the sum of the squared canonical correlations, over the first's degrees of freedom.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import helmert, orth

from pymc_partitions.results.selection import sum_groups
from pymc_partitions.storage.reading import Result

Term = tuple[str, ...]

# A design is sparse if this share of the combinations has no data.
SPARSE = 0.25
# Shares of a term that lie in another. A lost run takes a little off the first; the second is just
# under that of a Plackett-Burman design of 20 runs.
_WHOLE, _PART, _EXACT = 0.9, 0.035, 1 - 1e-6
_MAX_ORDER, _MAX_ENTRIES, _MAX_CONTRASTS = 6, 4_000_000, 2500


@dataclass(frozen=True)
class Aliases:
    """For main effects and interactions of two columns, the terms that hold all or part of them.

    A *fraction* has few of the combinations, chosen so that the main effects are orthogonal. In any
    other design, only main effects that determine one another are found.
    """

    is_fraction: bool = False
    whole: dict[Term, list[Term]] = field(default_factory=dict)
    partial: dict[Term, list[Term]] = field(default_factory=dict)


class _Contrasts:
    """Orthonormal bases of the terms, at some cells that may repeat."""

    def __init__(self, result: Result, cells: NDArray, weight: NDArray | None = None) -> None:
        layout = result.layout
        codes = {
            column: np.unique(layout.codes[column][cells], return_inverse=True)[1]
            for column in (*layout.factors, *layout.by)
        }
        self.codes = {column: own for column, own in codes.items() if own.any()}
        self.sizes = {column: int(own.max()) + 1 for column, own in self.codes.items()}
        self._weight = np.ones(len(cells)) if weight is None else weight

    def by_order(self) -> Iterator[dict[Term, NDArray]]:
        """Yield the main effects, then the interactions of two and so on, while they are few."""
        used, most = 0, min(_MAX_CONTRASTS, _MAX_ENTRIES / len(self._weight))
        for order in range(1, min(len(self.codes), _MAX_ORDER) + 1):
            terms = list(combinations(self.codes, order))
            used += sum(math.prod(self.sizes[column] - 1 for column in term) for term in terms)
            if used > most:
                return
            yield {term: basis for term in terms if (basis := self._basis(term)).size}

    def _basis(self, term: Term) -> NDArray:
        def cross(one: NDArray, other: NDArray) -> NDArray:
            return (one[:, :, None] * other[:, None]).reshape(len(one), -1)

        x = reduce(cross, (helmert(self.sizes[c]).T[self.codes[c]] for c in term))
        x = (x - np.average(x, 0, self._weight)).round(12)
        return orth(x * np.sqrt(self._weight)[:, None], 1e-8)

    def is_crossed(self) -> bool:
        """Tell whether any two columns occur at all pairs of their levels, but for a lost run."""
        return all(
            len(np.unique(self.codes[a] * self.sizes[b] + self.codes[b]))
            >= 0.85 * self.sizes[a] * self.sizes[b]
            for a, b in combinations(self.codes, 2)
        )


def find_aliases(result: Result) -> Aliases:
    cells = np.flatnonzero(result.size > 0)
    every = _Contrasts(result, cells)
    if not _is_sparse(every, cells):
        return Aliases()
    # A centre point, or a shared control, has levels that no other cell has.
    lone = sum(np.bincount(own)[own] == 1 for own in every.codes.values())
    if len(core := cells[lone < 2]) > 2:
        # Runs that repeat may be part of the plan, or an accident.
        plans = [_Contrasts(result, core, weight) for weight in (None, result.layout.n[core])]
        if _is_sparse(plans[0], core) and plans[0].is_crossed():
            plan = min(plans, key=_entanglement)
            if _entanglement(plan) < 0.25 and len(orders := list(plan.by_order())) > 1:
                return _of_fraction(orders)
    mains = next(every.by_order(), {})
    shares = {term: _shares(term, basis, mains) for term, basis in mains.items()}
    whole = {term: [t for t in own if own[t] > _EXACT] for term, own in shares.items()}
    return Aliases(whole={term: own for term, own in whole.items() if own})


def _is_sparse(contrasts: _Contrasts, cells: NDArray) -> bool:
    return len(cells) <= (1 - SPARSE) * math.prod(contrasts.sizes.values())


def _entanglement(contrasts: _Contrasts) -> float:
    """Return the main effects' overlap, relative to that of as many cells drawn at random."""
    pairs = list(combinations(next(contrasts.by_order(), {}).values(), 2))
    by_chance = sum(a.shape[1] * b.shape[1] / (len(a) - 1) for a, b in pairs)
    return sum(np.square(a.T @ b).sum() for a, b in pairs) / by_chance if pairs else math.inf


def _shares(term: Term, basis: NDArray, others: Mapping[Term, NDArray]) -> dict[Term, float]:
    """Return the share of a term that lies in each other, but for its own margins and products."""
    return {
        other: float(np.square(basis.T @ own).sum()) / basis.shape[1]
        for other, own in others.items()
        if not (set(term) <= set(other) or set(other) <= set(term))
    }


def _of_fraction(orders: list[dict[Term, NDArray]]) -> Aliases:
    low, found = orders[0] | orders[1], Aliases(True)
    for term, basis in low.items():
        shares = _shares(term, basis, low)
        if partial := [other for other, share in shares.items() if _PART < share <= _WHOLE]:
            found.partial[term] = partial
        # Higher interactions matter only if no lower term is much in the way.
        for higher in orders[2:]:
            if max(shares.values(), default=0) < 0.1:
                shares = _shares(term, basis, higher)
        if whole := [other for other, share in shares.items() if share > _WHOLE]:
            found.whole[term] = whole
    return found


def find_confounded(result: Result) -> dict[str, dict[Term, bool]]:
    """For each grouping, find the terms that change only between its groups: wholly, or in part."""
    found = {}
    for grouping in result.formula.recipe["groupings"] if result.formula else ():
        # The groups' cells are not stored for large groupings, or in older results.
        if not (sets := grouping.get("cells")):
            continue
        sizes = np.array([len(cells) for cells in sets])
        # Groups that each lie in one cell are plain replicates.
        if len(sets) == 1 or sizes.max() == 1:
            continue
        group, own = np.repeat(np.arange(len(sets)), sizes), {}
        for terms in _Contrasts(result, np.concatenate(sets)).by_order():
            for term, basis in terms.items():
                between = sum_groups(basis.T, group) / np.sqrt(sizes)
                if count := int((np.linalg.svd(between, compute_uv=False) > _EXACT).sum()):
                    own[term] = count == basis.shape[1]
        if own:
            found[grouping["name"]] = own
    return found
