"""A grouping: an intercept or a slope for each group, which are Normal with an unknown sd."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.design.labels import level_label, make_unique
from pymc_partitions.design.profiles import determines, distinct_rows
from pymc_partitions.families.distributions import HalfNormal, ScalePrior
from pymc_partitions.linear.columns import Grouped
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.rows import Indexed
from pymc_partitions.linear.scales import Sd
from pymc_partitions.storage.levels import decode_levels

from .base import FreeEffects, Graph, Request, Term, unchanged


@dataclass(frozen=True, eq=False)
class Grouping(Term):
    """An intercept for each group. `codes` has each row's."""

    codes: NDArray

    @property
    def scale(self) -> str:
        return f"{self.name}_sigma"

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        return coefficients[..., constant(self.codes[rows])]

    def columns(self, regression: Regression) -> list[Grouped]:
        return [Grouped(self.size, Indexed(self.codes), Sd.of(self.scale))]

    def add(self, graph: Graph) -> Any:
        sd = graph.scale(self.scale)
        return graph.pm.Normal(self.name, 0, sd, dims=graph.dim(self.name, self.labels))

    def scales(self, unit: float) -> dict[str, ScalePrior]:
        return {self.scale: HalfNormal(unit)}

    def strata(self, observed: Observations) -> Iterator[tuple[Sd, NDArray]]:
        yield Sd.of(self.scale), self.codes

    def free(self, effects: FreeEffects) -> None:
        effects.intercepts[self.name.removeprefix("1|")] = Groups(self.codes, self.size)

    @classmethod
    def anew(
        cls, saved: Mapping[str, Any], columns: Any, request: Request
    ) -> tuple[Term, NDArray] | None:
        """`columns` has the codes, and then any slope's values. Those that are absent are None."""
        (codes, *values), name, labels = columns, saved["name"], saved_labels(saved)
        if codes is None and not request.is_noisy:
            return None
        if any(own is None for own in values):
            raise ValueError(
                f"A new group's slope, ({name}), needs {saved['slope']['name']}, which `new_rows` "
                "lacks. Add it."
            )
        codes = np.full(len(request.cell), -1) if codes is None else codes
        sd = request.result.draws(request.formula.groupings[name])
        # New groups have the code -1. Rows are summarised one by one, so they can share a draw.
        effects = request.result.draws(name, labels), sd * request.rng.normal(size=len(sd))
        return cls(name, labels, codes, *values), np.column_stack(effects)


@dataclass(frozen=True, eq=False)
class GroupSlopes(Grouping):
    """A slope on `values` for each group. The prior of their sd is per `spread` of those."""

    values: NDArray
    spread: float = 1.0

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        return super().part(coefficients, rows, constant) * constant(self.values[rows])

    def columns(self, regression: Regression) -> list[Grouped]:
        return [Grouped(self.size, Indexed(self.codes, self.values), Sd.of(self.scale))]

    def scales(self, unit: float) -> dict[str, ScalePrior]:
        return super().scales(unit / self.spread)

    def strata(self, observed: Observations) -> Iterator[tuple[Sd, NDArray]]:
        average = np.average(self.values, weights=observed.amount)
        yield Sd.of(self.scale, float(average)), self.codes
        # A slope along a factor is as a grouping of each group's levels.
        if determines(observed.cell, self.values):
            levels = distinct_rows([self.codes, self.values])[0]
            yield Sd.of(self.scale, math.sqrt(2) * self.spread), levels

    def free(self, effects: FreeEffects) -> None:
        effects.slopes.append(Groups(self.codes, self.size, self.values))


def group_labels(levels: Iterable[Sequence[Any]], positions: Iterable[Any]) -> tuple[str, ...]:
    """Label the groups, given each column's levels and each group's position among them."""
    words = [
        np.array([level_label(level) for level in own], dtype=object)[at]
        for own, at in zip(levels, positions, strict=True)
    ]
    return tuple(make_unique(map(":".join, zip(*words, strict=True))))


def saved_labels(recipe: Mapping[str, Any]) -> tuple[str, ...]:
    return group_labels(map(decode_levels, recipe["levels"]), recipe["groups"])
