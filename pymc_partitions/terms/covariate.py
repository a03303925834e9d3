"""A covariate: a slope for each of some columns of numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.linear.columns import Dense
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.scales import Sd

from .base import FreeEffects, Graph, Request, Term, unchanged

_SLOPE_SD = 2.5  # units of the outcome


@dataclass(frozen=True, eq=False)
class Covariate(Term):
    """Its (column, row) `values` are zero where the cell means are taken."""

    values: NDArray
    spread: NDArray | float = 1.0

    def sd(self, unit: float) -> Sd:
        """Return the prior sd of a slope, for one `spread` of its column."""
        return Sd((_SLOPE_SD * unit) ** 2)

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        # In this order, a row's draws lie side by side.
        return constant(self.values[:, rows].T).dot(coefficients.T).T

    def columns(self, regression: Regression) -> list[Dense]:
        sd = self.sd(regression.unit)
        return [Dense(x, sd) for x in self.values / np.reshape(self.spread, (-1, 1))]

    def add(self, graph: Graph) -> Any:
        sd = graph.sd(self.sd(graph.regression.unit))
        if self.labels is None:
            return graph.pm.Normal(self.name, 0, sd / np.ravel(self.spread)[0])[None]
        dim = graph.dim(self.name, self.labels)
        return graph.pm.Normal(self.name, 0, sd / self.spread, dims=dim)

    def named(self, regression: Regression, coefficients: NDArray) -> dict[str, NDArray]:
        slopes = coefficients / self.spread
        return {self.name: slopes if self.labels else slopes[:, 0]}

    def free(self, effects: FreeEffects) -> None:
        effects.columns.extend(self.values)

    @classmethod
    def anew(cls, saved: Mapping[str, Any], columns: Any, request: Request) -> tuple[Term, NDArray]:
        slopes = request.result.draws(columns.name, columns.labels)
        term = cls(columns.name, columns.labels, centre_anew(saved, columns.values, request).T)
        return term, slopes.reshape(len(slopes), -1)


def centre(
    values: NDArray, origin: Any, recipe: Mapping[str, Any], layout: Layout, cell: NDArray
) -> NDArray:
    """Subtract from a term's (row, column) values their `origin` in each row's cell."""
    origin = np.reshape(origin, (-1, values.shape[1]))
    if len(origin) == 1:
        return values - origin
    return values - origin[layout.combinations(recipe["factors"])[cell]]


def centre_anew(saved: Mapping[str, Any], values: NDArray, request: Request) -> NDArray:
    origin = request.formula.covariates[saved["name"]]
    return centre(values, origin, saved, request.result.layout, request.cell)
