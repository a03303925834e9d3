"""The main pool: a mean for each cell, under the step prior or the paper's."""

import logging
import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Design, Layout, layout_of, rows_of
from pymc_partitions.families.base import SIGMA, Family
from pymc_partitions.linear.basis import PoolBasis, StepBasis
from pymc_partitions.linear.columns import Pooled
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.rows import Indexed
from pymc_partitions.linear.scales import INTERACTION_RATIO, STEP_SCALE, Sd
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.linear.step_prior import StepPrior
from pymc_partitions.partitions.terms import LINK
from pymc_partitions.storage.linear_record import LinearRecord, StepMap, StepNames

from .base import Graph, Term, unchanged

_log = logging.getLogger("pymc.partitions")

PARTITION, MEANS = "partition", "cell_mean"
_STEP_NAMES, _DIMS = StepNames(STEP_SCALE, INTERACTION_RATIO, "step_z"), (f"{PARTITION}_cell",)


@dataclass(frozen=True, eq=False)
class Pool(Term):
    """A value for each cell of a `design`, equal within a pool. `codes` has each row's cell."""

    codes: NDArray
    design: Design

    @property
    def layout(self) -> Layout:
        return layout_of(self.design)

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        return coefficients[..., constant(self.codes[rows])]

    def pooled(self, regression: Regression) -> Pooled:
        [own] = regression.columns[self]
        assert isinstance(own, Pooled)
        return own

    def _groupings(self, regression: Regression, draws: Draws) -> NDArray:
        levels = regression.predictor.levels[regression.pools.index(self.pooled(regression))]
        return draws.groupings[:, levels] - levels.start

    def _cuts_and_numbers(
        self, regression: Regression, draws: Draws, rng: np.random.Generator
    ) -> tuple[NDArray, NDArray]:
        """Return the partitions, and the standard Normal numbers that give their steps."""
        basis, groupings = self.pooled(regression).basis, self._groupings(regression, draws)
        own, places = regression.take(self, draws.coefficients), regression.places[self]
        sds = regression.scales.sds(draws.scales)[0][:, regression.predictor.term[places]]
        numbers = (own - basis.inherited(groupings, own)) / sds
        # The number of a column that is not in use follows its prior.
        is_idle = ~basis.leads(groupings)
        numbers[is_idle] = rng.standard_normal(np.count_nonzero(is_idle))
        return basis.groupings.to_cuts(groupings), numbers


class Cells(Pool):
    """What both priors share. Its coefficients are the cell means on the link scale."""

    @abstractmethod
    def links(self, regression: Regression, values: Mapping[str, NDArray]) -> NDArray:
        """Return the (draw, cell) coefficients that go with draws of the free variables."""

    def named(self, regression: Regression, coefficients: NDArray) -> dict[str, NDArray]:
        return {}

    def record(self, regression: Regression) -> LinearRecord:
        observed, layout, own = regression.observed, self.layout, self.pooled(regression)
        scaling = regression.center, regression.unit
        return LinearRecord(
            PARTITION,
            layout,
            MEANS,
            layout.n,
            observed.raw_means(layout),
            order=getattr(own.basis, "order", None),
            scales=tuple(regression.scales.names),
            link=StepMap(observed.family.name, *scaling, _STEP_NAMES, own.prior),
            amounts=observed.amounts(layout),
            priors=regression.priors,
            columns=tuple(regression.column_names),
        )

    def are_stored(self, regression: Regression) -> bool:
        """Whether the means depend on more than the pools, so that no record can rebuild them."""
        return regression.family.has_own_mean or any(x.shifts_cells for x in regression.terms)

    def _add_means(self, graph: Graph, pooled: Any) -> Any:
        family, links = graph.regression.family, pooled
        for term in (term for term in graph.regression.terms if term.shifts_cells):
            links = links + term.shift(graph.coefficients(term), graph.pt.constant)
        if family.has_own_mean and LINK not in graph.model.named_vars:
            graph.pm.Deterministic(LINK, links, dims=_DIMS)
        given = {name: graph.scale(name) for name in family.unknowns if family.has_own_mean}
        means = family.mean(links, given, graph.pt)
        named = graph.pm.Deterministic(MEANS, means, dims=_DIMS)
        return named if means is pooled else pooled

    def _stored_means(self, regression: Regression, draws: Draws) -> dict[str, NDArray]:
        """Return the means if they `are_stored`, and their links unless the means tell those."""
        if not self.are_stored(regression):
            return {}
        family, links = regression.family, regression.basis.means(draws.coefficients)
        links += regression.center
        for term in (term for term in regression.terms if term.shifts_cells):
            own = term.named(regression, regression.take(term, draws.coefficients))
            links += term.shift(own[term.variable])
        means = family.mean(links, family.gather(regression.scales.named(draws.scales)))
        return {MEANS: means} | ({LINK: links} if family.has_own_mean else {})


class StepCells(Cells):
    """An intercept, the steps at the cuts, and their products."""

    def columns(self, regression: Regression) -> list[Pooled]:
        assert regression.priors is not None
        basis = StepBasis(self.layout, regression.order, alike=True)
        if not basis.is_complete:
            _log.info(
                f"Interactions above order {basis.order} are left out; `order=` changes that."
            )
        strata = [stratum for stratum, _ in regression.strata]
        prior = StepPrior.of(basis, regression.unit, strata, regression.priors)
        return [Pooled(basis, Indexed(self.codes), prior.terms, prior)]

    def add(self, graph: Graph) -> Any:
        own, center = self.pooled(graph.regression), graph.regression.center
        assert own.prior is not None
        units, partition = [*map(graph.sd, own.prior.units)], graph.model[PARTITION]
        links = graph.steps(own.basis, own.prior, partition, center, units, MEANS, _STEP_NAMES)
        return self._add_means(graph, links)

    def latents(
        self, regression: Regression, draws: Draws, rng: np.random.Generator
    ) -> dict[str, NDArray]:
        cuts, numbers = self._cuts_and_numbers(regression, draws, rng)
        return {PARTITION: cuts, _STEP_NAMES.numbers: numbers} | self._stored_means(
            regression, draws
        )

    def links(self, regression: Regression, values: Mapping[str, NDArray]) -> NDArray:
        basis = regression.basis
        groupings = basis.groupings.from_cuts(values[PARTITION])
        # A family's parameters set no sd, and a vector of them has another name.
        ones = dict.fromkeys(regression.family.scales, np.ones(len(groupings)))
        scales = np.log([(ones | dict(values))[k] for k in regression.scales.names]).T
        steps = values[_STEP_NAMES.numbers] * regression.scales.sds(scales)[0][:, basis.kind]
        steps = basis.select(groupings, steps) + basis.inherited(groupings, steps)
        return regression.center + basis.means(steps)


class PaperCells(Cells):
    """An independent value for each pool. Those of Normal rows have the g-prior."""

    def columns(self, regression: Regression) -> list[Pooled]:
        weight, sd = None, Sd(regression.unit**2)
        if regression.family.is_normal:
            weight, sd = self.layout.n, Sd.of(SIGMA, math.sqrt(len(self.codes)))
        return [Pooled(PoolBasis(self.layout, weight), Indexed(self.codes), [sd])]

    def add(self, graph: Graph) -> Any:
        partition, regression = graph.model[PARTITION], graph.regression
        if regression.family.is_normal:
            return graph.pools(self.name, partition, regression.basis.weight)
        return self._add_means(graph, graph.pools(self.name, partition, None))

    def latents(
        self, regression: Regression, draws: Draws, rng: np.random.Generator
    ) -> dict[str, NDArray]:
        cuts = regression.basis.groupings.to_cuts(self._groupings(regression, draws))
        values = regression.center + regression.take(self, draws.coefficients)
        return {PARTITION: cuts, self.name: values} | self._stored_means(regression, draws)

    def links(self, regression: Regression, values: Mapping[str, NDArray]) -> NDArray:
        return values[self.name]


def main_pool(design: Design, family: Family, has_steps: bool) -> Cells:
    """Return the term of the cell means. Its name is that of independent pools' values."""
    kind = StepCells if has_steps else PaperCells
    return kind(MEANS if family.is_normal else LINK, None, rows_of(design).cell, design)
