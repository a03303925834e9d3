"""A pooled effect: a treatment's slope in each cell of a design, under a step prior of its own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.design.profiles import determines, distinct_rows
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
    """Its prior is per `spread` of the treatment's `values`. One more split switches it on.

    If some of the main pool's cells are treated more than others, it would take up whatever the
    prior shrinks out of their baselines. So its columns are then the values less their mean in each
    row's `main` cell, the `shares`, which makes them orthogonal to every baseline.
    """

    values: NDArray
    spread: float
    main: NDArray
    amount: NDArray
    shares: NDArray | None = None

    @property
    def shifts_cells(self) -> bool:
        return self.shares is not None

    @cached_property
    def _net(self) -> NDArray:
        return self.values if self.shares is None else self.values - self.shares[self.main]

    def shift(self, coefficients: Any, constant: Any = unchanged) -> Any:
        """Move each main cell from its own share of the treatment to the common one."""
        assert self.shares is not None
        pair, first = distinct_rows([self.main, self.codes])
        main, size = self.main[first], np.bincount(pair, self.amount)
        # A main cell that holds several of the effect's has them in layers.
        layer = pd.Series(main).groupby(main).cumcount().to_numpy()
        weights = np.zeros((layer.max() + 1, len(self.shares)))
        cells = np.zeros(weights.shape, dtype=np.int64)
        cells[layer, main], weights[layer, main] = self.codes[first], size
        weights *= -self.shares / np.maximum(weights.sum(axis=0), 1e-300)
        return (coefficients[..., constant(cells)] * constant(weights)).sum(axis=-2)

    @property
    def variable(self) -> str:
        return f"{self.name}_effect"

    @property
    def _names(self) -> list[str]:
        """Of its partition, its switch and its standard Normal numbers."""
        return [f"{self.name}_{word}" for word in ("partition", "on", "z")]

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        return super().part(coefficients, rows, constant) * constant(self._net[rows])

    def columns(self, regression: Regression) -> list[Pooled]:
        priors, values = regression.priors, self.values
        assert priors is not None
        basis = StepBasis(self.layout, regression.order, switched=True)
        own = [s for s, units in regression.strata if units is None or determines(units, values)]
        unit = typical_step((), own) if priors.step is None else Sd(priors.step**2)
        prior = StepPrior(
            EffectSteps(self.name, priors.interaction), (unit,), (0,) * len(basis.kinds)
        )
        return [Pooled(basis, Indexed(self.codes, self._net / self.spread), prior.terms, prior)]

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
        is_tried = pool.effect.has_tried(cell, request.cell, values)
        for name, (low, _) in pool.effect.rivals.items():
            # A row of another arm is that arm's to judge, but no fitted row was in both.
            is_other = request.covariates[name][:, 0] - request.formula.covariates[name][
                0
            ] > low + 1e-9 * abs(low)
            is_tried[is_other] = np.isclose(values, pool.effect.least, atol=0)[is_other]
        request.is_untried[~is_tried] = True
        return GroupSlopes(saved["name"], None, cell, values), pool.posterior.drawn_means
