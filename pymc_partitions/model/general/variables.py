"""Which of a model's variables the engine moves, and their values as its positions and back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.linear.general.density import Density, Means
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.predictor import end_to_end
from pymc_partitions.model.general.function import evaluate_draws
from pymc_partitions.model.general.means import Columns, ModelMeans, SteppedMeans, placeholder
from pymc_partitions.model.graphs import Point, is_data


@dataclass(frozen=True, eq=False)
class Moved:
    """These sets of `means` with their partitions, and the `others`. `start` is a point.

    A likelihood may use the step prior's numbers `directly`. Those of idle columns are then
    unknowns too, and each such variable maps to the place of its means.
    """

    model: pm.Model
    means: Sequence[ModelMeans]
    others: Sequence[Variable]
    start: Point
    directly: Mapping[Variable, int] = field(default_factory=dict)

    @property
    def partitions(self) -> list[Variable]:
        return list(dict.fromkeys(own.partition for own in self.means))

    @property
    def described(self) -> list[Means]:
        found = [own.describe(self.partitions.index(own.partition)) for own in self.means]
        return found or [placeholder()]

    @property
    def fixed_scales(self) -> dict[str, float]:
        return {name: x for own in self.means for name, x in own.fixed_scales().items()}

    @property
    def scales(self) -> list[Variable]:
        names, fixed = (name for own in self.described for name in own.names), self.fixed_scales
        return [self.model[name] for name in names if name not in fixed]

    @property
    def unknowns(self) -> list[Variable]:
        return [*self.others, *self.directly]

    def value(self, rv: Variable) -> Variable:
        return self.model.rvs_to_values[rv]

    def at_start(self, rv: Variable) -> NDArray:
        return np.asarray(self.start[self.value(rv).name])

    def _parameters(self, density: Density, at: Points) -> tuple[NDArray, NDArray]:
        """Return each state's true prior sds, by column, and its centres."""
        is_fixed = all(is_data(own.units) and is_data(own.center) for own in self.means)
        groupings, scales, positions = (x[: 1 if is_fixed else None] for x in at)
        with np.errstate(all="ignore"):
            found = density.bound(groupings, scales)(positions)
        ratios = (found.units / density.units)[:, density.unit_of_column]
        return density.sds(at.groupings, at.scales) * ratios, found.centers

    def values(self, density: Density, at: Points, rng: np.random.Generator) -> dict[str, NDArray]:
        """Return the draws of the moved value variables, and of each set's means, by name."""
        (sds, centers), places = self._parameters(density, at), end_to_end(density.sizes)
        coefficients, unknowns = np.hsplit(at.coefficients, [density.predictor.size])
        found = {rv: unknowns[:, own] for rv, own in zip(self.unknowns, places, strict=True)}
        found |= dict(zip(self.scales, at.scales.T, strict=True))
        numbers = density.departures(at.groupings, coefficients) / sds
        leads, named = density.leads(at.groupings), {}
        parts = zip(self.means, centers.T, density.by_means(at.groupings), strict=False)
        for part, center, (basis, groupings, span) in parts:
            # The number of a column that is not in use follows its prior.
            idle = found.get(part.variables[-1], rng.standard_normal(leads[:, span].shape))
            own = np.where(leads[:, span], numbers[:, span], idle)
            cells = center[:, None] + basis.means(coefficients[:, span])
            named[f"{part.name} cells"] = cells
            found[part.partition] = basis.groupings.to_cuts(groupings)
            found |= part.values(Columns(cells, None, own))
        for rv, x in found.items():
            named[self.value(rv).name] = x.reshape(len(at.scales), *self.at_start(rv).shape)
        return named

    def position(self, density: Density, point: Point, rng: np.random.Generator) -> Points:
        """Invert `values` for one point."""
        given = {rv: np.ravel(point[self.value(rv).name]) for rv in self.model.free_RVs}
        cuts = np.concatenate([np.empty(0, int), *(given[rv] for rv in self.partitions)])
        grouping, d = density.predictor.groupings.from_cuts(cuts[None]), density.predictor.size
        leads, columns = density.leads(grouping)[0], density.predictor.spans
        unknowns = [given[rv] for rv in self.others]
        for rv, k in self.directly.items():
            fresh = rng.standard_normal(len(given[rv]))
            unknowns.append(np.where(leads[columns[k]], fresh, given[rv]))
        scales = np.array([[given[rv].item() for rv in self.scales]], dtype=float)
        at = Points(grouping, scales, np.concatenate([rng.standard_normal(d), *unknowns])[None])
        # Each round settles the next set of means, whose prior may depend on the earlier ones.
        for _ in self.means:
            sds, centers = self._parameters(density, at)
            own = [
                part.departures(given[part.variables[-1]], center, sds[0, span])
                for part, center, span in zip(self.means, centers[0], columns, strict=True)
            ]
            at.coefficients[:, :d] = density.coefficients(grouping, np.concatenate(own)[None])
        return at

    def variables(self, values: Point, wanted: Sequence[Variable]) -> dict[str, NDArray]:
        """Return the draws of some free variables or deterministics, on their own scales."""
        outputs = self.model.replace_rvs_by_values(wanted)
        for part in reversed(self.means):
            if isinstance(part, SteppedMeans):
                outputs = part.substitute(outputs, part.node.type(name=f"{part.name} cells"))
        with np.errstate(all="ignore"):
            found = evaluate_draws(outputs, values)
        return {x.name: own for x, own in zip(wanted, found, strict=True)}
