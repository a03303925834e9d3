"""A pooled effect: a treatment's slope in each cell of a design, under a step prior of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.design.profiles import determines
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.columns import Pooled
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.rows import Indexed
from pymc_partitions.linear.scales import Sd
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.linear.step_prior import EffectSteps, StepPrior, typical_step
from pymc_partitions.storage.linear_record import StepNames

from .base import FreeEffects, Graph, Request, Term, unchanged
from .cells import Pool
from .covariate import centre_anew
from .effect_rows import effect_record
from .grouping import GroupSlopes


@dataclass(frozen=True, eq=False)
class PooledEffect(Pool):
    """Its prior is per `spread` of the treatment's `values`. One more split switches it on."""

    values: NDArray
    spread: float

    @property
    def variable(self) -> str:
        return f"{self.name}_effect"

    @property
    def _names(self) -> list[str]:
        """Of its partition, its switch and its standard Normal numbers."""
        return [f"{self.name}_{word}" for word in ("partition", "on", "z")]

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        return super().part(coefficients, rows, constant) * constant(self.values[rows])

    def columns(self, regression: Regression) -> list[Pooled]:
        priors, values = regression.priors, self.values / self.spread
        assert priors is not None
        basis = StepBasis(self.layout, regression.order, switched=True)
        own = [s for s, units in regression.strata if units is None or determines(units, values)]
        unit = typical_step((), own) if priors.step is None else Sd(priors.step**2)
        prior = StepPrior(
            EffectSteps(self.name, priors.interaction), (unit,), (0,) * len(basis.kinds)
        )
        return [Pooled(basis, Indexed(self.codes, values), prior.terms, prior)]

    def add(self, graph: Graph) -> Any:
        own, (name, switch, numbers) = self.pooled(graph.regression), self._names
        assert own.prior is not None
        record = effect_record(graph.regression, self, name, self.values, self.spread)
        partition = graph.partition(name, self.design, record.pooling)
        graph.record(record)
        units = [graph.sd(unit) / self.spread for unit in own.prior.units]
        basis = StepBasis(self.layout, record.order)
        names = StepNames._make([*own.prior.law.priors, numbers])
        effect = graph.steps(basis, own.prior, partition, 0, units, self.variable, names)
        effect *= graph.pm.Bernoulli(switch, 1 - record.no_effect)
        return graph.pm.Deterministic(self.variable, effect, dims=f"{name}_cell")

    def named(self, regression: Regression, coefficients: NDArray) -> dict[str, NDArray]:
        return {self.variable: self.pooled(regression).basis.means(coefficients) / self.spread}

    def latents(
        self, regression: Regression, draws: Draws, rng: np.random.Generator
    ) -> dict[str, NDArray]:
        cuts, numbers = self._cuts_and_numbers(regression, draws, rng)
        cuts = cuts.astype(np.int64)
        # The cuts of an effect that is off say nothing, and would mislead a plain summary.
        found = cuts[:, :-1] * cuts[:, -1:], cuts[:, -1], numbers
        return dict(zip(self._names, found, strict=True))

    def free(self, effects: FreeEffects) -> None:
        effects.columns.append(self.values)
        effects.slopes.append(Groups(self.codes, self.layout.n_cells, self.values))

    @classmethod
    def anew(cls, saved: Mapping[str, Any], columns: Any, request: Request) -> tuple[Term, NDArray]:
        pool = request.result.effect_of(saved["name"], "new_rows")
        assert pool.effect is not None
        cell = pool.layout.cell_index(request.table)
        values = centre_anew(saved, columns.values, request)[:, 0]
        request.is_untried[(pool.size[cell] == 0) | ~pool.effect.has_tried(cell, values)] = True
        return GroupSlopes(saved["name"], None, cell, values), pool.posterior.drawn_means
