"""`StepMeans` in a model that is read from its graph."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.linear.mcmc.problem import Position
from pymc_partitions.linear.scales import INTERACTION_RATIO, STEP_SCALE, Scales, Sd
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.graphs import Point, evaluate, is_data
from pymc_partitions.model.linear.companions import Cells, Companions
from pymc_partitions.model.linear.rows import publish_rows
from pymc_partitions.model.linear.steps import StepInputs, StepRV, find_step_means
from pymc_partitions.model.linear.updaters import JointUpdater
from pymc_partitions.partitions.settings import StepSettings


class StepBlock:
    """A partition, and the step prior's numbers and scales."""

    has_outcome = True

    def __init__(self, model: pm.Model, means: Variable, compile_kwargs: Mapping[str, Any] | None):
        self._model, self._compile_kwargs = model, compile_kwargs
        self._facts, inputs = means.owner.op.facts, StepInputs(*means.owner.inputs)
        self.name = self._facts.partition
        own = inputs.partition, inputs.scale, inputs.ratio, inputs.numbers
        self.variables = [rv for rv in own if rv in model.free_RVs]
        facts, parts = self._facts, (means, inputs.mu, inputs.units, inputs.partition)
        self._cells = Cells(facts.means, facts.basis, *parts, self.variables, facts.unit_of_kind)

    @classmethod
    def find(cls, model: pm.Model, compile_kwargs: Mapping[str, Any] | None) -> list["StepBlock"]:
        if not any(isinstance(rv.owner.op, StepRV) for rv in model.free_RVs):
            return []
        outputs = [*model.basic_RVs, *model.potentials, *model.deterministics]
        found = {x.owner.op.facts.means: x for x in find_step_means(outputs)}
        return [cls(model, found[name], compile_kwargs) for name in sorted(found)]

    @cached_property
    def _companions(self) -> Companions:
        return Companions.find(self._model, self._cells)

    @property
    def claimed(self) -> list[Variable]:
        return self._companions.claimed

    def sampler(self) -> NoReturn:
        raise ValueError(
            f"{self._facts.means!r} has the step prior, in a model that was written or changed by "
            "hand. Use `pm.sample()`, which handles such models, or `pmp.fit`."
        )

    def updater(self, settings: StepSettings) -> "StepUpdater":
        model, inputs = self._model, StepInputs(*self._cells.means.owner.inputs)
        if settings.moves.flip or settings.ladder.fixed is not None or settings.ladder.n_rungs:
            raise ValueError(
                f"`move`, `ladder` and `n_rungs` have no effect on {self._facts.means!r}, whose "
                "step jumps to the seeded start without a ladder. Leave them out."
            )
        if inputs.numbers not in self.variables:
            raise ValueError(
                f"{self._facts.names.numbers!r} is fixed, but its meaning changes with the "
                "partition. Leave it free, or fix the means and drop it with `prune_vars=True`."
            )
        for name, value in (("mu", inputs.mu), ("sigma", inputs.units)):
            if is_data(value):
                check_range(evaluate(value), name, "finite" if name == "mu" else "positive")
        publish_rows(model, self.name, self._cells.means, self._facts.basis.layout)
        return StepUpdater(model, self._cells, self._companions, settings, self._compile_kwargs)


class StepUpdater(JointUpdater):
    """Moves the step prior's variables."""

    def __init__(self, model: pm.Model, cells: Cells, *args: Any) -> None:
        inputs = StepInputs(*cells.means.owner.inputs)
        self._scales = {STEP_SCALE: inputs.scale, INTERACTION_RATIO: inputs.ratio}
        self._fixed = {k: x for k, x in self._scales.items() if x not in cells.variables}
        self._fixed = {k: model.rvs_to_values.get(x, x) for k, x in self._fixed.items()}
        if unknown := [k for k, x in self._fixed.items() if not is_data(x)]:
            raise ValueError(
                f"The {_suffix(unknown[0])} of {cells.name!r} was replaced by a random expression. "
                "Fix it at a number, or give `sigma` a prior."
            )
        super().__init__(model, cells, *args)
        self._scale_names = self._names[self._is_free : -1]

    def _cell_scales(self) -> Scales:
        fixed = {name: float(evaluate(pt.as_tensor(x))) for name, x in self._fixed.items()}
        for name, value in fixed.items():
            check_range(np.asarray(value), f"{self._cells.name}_{_suffix(name)}", "positive")
        law, orders = self._cells.means.owner.op.facts.law, list(map(len, self._cells.basis.kinds))
        return Scales({}, [Sd(1.0)] * len(orders), Sd(1.0), law, orders, fixed)

    def _read(self, point: Point, grouping: NDArray, rng: np.random.Generator) -> Position:
        problem, numbers = self._problem, np.asarray(point[self._names[-1]], dtype=float)
        own = np.array([point[name] for name in self._scale_names], dtype=float)
        columns = problem.basis.select(grouping[None], (numbers * problem.sds(own))[None])[0]
        cells = problem.cells(grouping, columns)
        return Position(grouping, own, numbers, columns, cells, *self._density.read(point))

    def _values(self, position: Position) -> dict[str, NDArray]:
        scales = dict(zip(self._scale_names, position.own, strict=True))
        return super()._values(position) | scales | {self._names[-1]: position.numbers}


def _suffix(scale: str) -> str:
    """Return how the name of a scale of `StepMeans` ends."""
    return scale.rpartition("_")[2]
