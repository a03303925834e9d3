"""The two kinds of means in a model, and how each becomes the engine's columns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from scipy.special import digamma, polygamma

from pymc_partitions.design import Design, layout_of
from pymc_partitions.families.links import IDENTITY, LOG, LOGIT
from pymc_partitions.linear.basis import Basis, PoolBasis, StepBasis
from pymc_partitions.linear.general.density import Means
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedBetaRV, TiedNormalRV
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.model.linear.steps import StepInputs, StepRV, find_step_means


class Columns(NamedTuple):
    """A set of means' inputs to the function, or their (draw, ...) values.

    `numbers` are the coefficients over their prior sds, and `leads` flags those that count.
    """

    cells: Any
    leads: Any
    numbers: Any


class ModelMeans(ABC):
    """Its cell means are `center` plus a sum of columns, whose prior sds multiply its `units`."""

    name: str
    basis: Basis
    partition: Variable
    variables: list[Variable]  # the free ones, but for the partition
    center: Variable
    units: Variable

    @abstractmethod
    def describe(self, partition: int) -> Means: ...

    def fixed_scales(self) -> dict[str, float]:
        return {}

    @abstractmethod
    def substitute(self, outputs: list[Variable], means: Variable) -> list[Variable]:
        """Put `means`, an expression in the values of variables, in the place of these."""

    def log_ratio(self, given: Columns, ratios: Variable) -> Variable | float:
        """Return the true log prior less the engine's, if the units are `ratios` of its own."""
        if is_data(self.units):
            return 0.0
        own = ratios[np.take(self.describe(0).unit_of_kind, self.basis.kind)]
        return pt.sum(given.numbers**2 * (1 - own**-2) / 2 - given.leads * pt.log(pt.abs(own)))

    @abstractmethod
    def values(self, drawn: Columns) -> dict[Variable, NDArray]:
        """Return the draws of the variable that holds the coefficients."""

    @abstractmethod
    def departures(self, value: NDArray, center: float, sds: NDArray) -> NDArray:
        """Invert `values` for one draw, given the columns' true prior `sds`."""


class SteppedMeans(ModelMeans):
    """`StepMeans`, and a formula's cell means and pooled effects."""

    def __init__(self, model: pm.Model, node: Variable) -> None:
        self._facts, self._inputs = node.owner.op.facts, StepInputs(*node.owner.inputs)
        self._model, self.node, own = model, node, self._inputs
        self.name, self.basis, self.partition = self._facts.means, self._facts.basis, own.partition
        self.variables = [rv for rv in (own.scale, own.ratio, own.numbers) if rv in model.free_RVs]
        self.center, self.units, self.partition_name = own.mu, own.units, self._facts.partition

    @classmethod
    def find(cls, model: pm.Model) -> list["SteppedMeans"]:
        """Return them in the order in which they were made."""
        if not any(isinstance(rv.owner.op, StepRV) for rv in model.free_RVs):
            return []
        outputs = [*model.basic_RVs, *model.potentials, *model.deterministics]
        found = {x.owner.op.facts.means: x for x in find_step_means(outputs)}
        order = {rv.name: k for k, rv in enumerate(model.free_RVs)}
        nodes = sorted(found.values(), key=lambda x: order.get(x.owner.op.facts.names.numbers, 0))
        return [cls(model, node) for node in nodes]

    def check(self) -> None:
        """Refuse what `pm.do` or `set_data` may have made of it."""
        own, space = self._inputs, self.basis.groupings
        if own.numbers not in self.variables:
            raise ValueError(
                f"{self._facts.names.numbers!r} is fixed, but its meaning changes with the "
                "partition. Leave it free, or fix the means and drop it with `prune_vars=True`."
            )
        for name, value in (("mu", own.mu), ("sigma", own.units)):
            if is_data(value):
                check_range(evaluate(value), name, "finite" if name == "mu" else "positive")
        self.fixed_scales()
        if is_data(fixed := self._model.rvs_to_values.get(own.partition, own.partition)):
            cuts = evaluate(fixed)
            if cuts.shape != (space.n_cuts,) or not space.are_permissible(cuts):
                raise ValueError(
                    f"Fix the partition of {self.name!r} at a 0 or 1 for each row of "
                    "`design.cuts`. Two unordered levels pooled with a third must be pooled "
                    "together."
                )

    def describe(self, partition: int) -> Means:
        facts = self._facts
        return Means(self.basis, partition, facts.unit_of_kind, facts.law, facts.names[:2])

    def fixed_scales(self) -> dict[str, float]:
        found, scales = {}, (self._inputs.scale, self._inputs.ratio)
        for name, scale in zip(self._facts.names, scales, strict=False):
            if scale not in self.variables:
                if not is_data(value := self._model.rvs_to_values.get(scale, scale)):
                    raise ValueError(
                        f"{name!r} was replaced by a random expression. Fix it at a number, or "
                        "give `sigma` a prior."
                    )
                check_range(evaluate(value), name, "positive")
                found[name] = float(evaluate(value))
        return found

    def substitute(self, outputs: list[Variable], means: Variable) -> list[Variable]:
        nodes = find_step_means(outputs, self.name)
        return clone_replace(
            outputs, {x: x.type.filter_variable(means.astype(x.dtype)) for x in nodes}
        )

    def values(self, drawn: Columns) -> dict[Variable, NDArray]:
        return {self._inputs.numbers: drawn.numbers}

    def departures(self, value: NDArray, center: float, sds: NDArray) -> NDArray:
        return value * sds


class TiedMeans(ModelMeans):
    """Independent Normal pools: `PoolMeans`, and the g-prior."""

    link = IDENTITY

    def __init__(self, model: pm.Model, means: Variable) -> None:
        self.name, self.variables, self._value = means.name, [means], model.rvs_to_values[means]
        self.partition, self.center, unit, *g = means.owner.inputs[2:]
        self.basis = PoolBasis(means.owner.op.facts.layout, means.owner.op.facts.weights)
        self.units = (unit * pt.sqrt(g[0]) if isinstance(means.owner.op, GPriorRV) else unit)[None]

    @staticmethod
    def of(model: pm.Model, means: Variable) -> "TiedMeans":
        return (TiedMeans if isinstance(means.owner.op, TiedNormalRV) else LinkedMeans)(
            model, means
        )

    def describe(self, partition: int) -> Means:
        return Means(self.basis, partition)

    def substitute(self, outputs: list[Variable], means: Variable) -> list[Variable]:
        means = getattr(pt, self.link.inverse)(means) if self.link.inverse else means
        value = self._value
        return clone_replace(
            outputs, {value: value.type.filter_variable(means.astype(value.dtype))}
        )

    def values(self, drawn: Columns) -> dict[Variable, NDArray]:
        return {self.variables[0]: self.link.mean(drawn.cells)}

    def departures(self, value: NDArray, center: float, sds: NDArray) -> NDArray:
        return self.link.predictor(value) - center


class LinkedMeans(TiedMeans):
    """Beta or Gamma pools. The engine has the Normal whose moments match theirs on a link scale."""

    def __init__(self, model: pm.Model, means: Variable) -> None:
        super().__init__(model, means)
        self._parameters: Sequence[Variable] = model.replace_rvs_by_values(means.owner.inputs[3:])
        self.link, point = (
            LOGIT if isinstance(means.owner.op, TiedBetaRV) else LOG,
            model.initial_point(0),
        )
        a, b = (
            x.eval(point, on_unused_input="ignore", mode="FAST_COMPILE") for x in self._parameters
        )
        center, variance = digamma(a) - np.log(b), polygamma(1, a)
        if self.link is LOGIT:
            center, variance = digamma(a) - digamma(b), variance + polygamma(1, b)
        self.center, self.units = (
            pt.constant(np.float64(center)),
            pt.constant([np.sqrt(variance)], dtype="float64"),
        )

    def log_ratio(self, given: Columns, ratios: Variable) -> Variable:
        (a, b), x, sd = self._parameters, self.center + given.cells, self.units[0]
        if self.link is LOGIT:
            true = a * x - (a + b) * pt.softplus(x) - pt.special.betaln(a, b)
        else:
            true = a * (x + pt.log(b)) - b * pt.exp(x) - pt.gammaln(a)
        own = -((given.cells / sd) ** 2) / 2 - pt.log(sd * math.sqrt(2 * math.pi))
        return pt.sum(given.leads * (true - own))


def placeholder() -> Means:
    """Return a mean that nothing uses. The engine needs one, also if every partition is fixed."""
    return Means(StepBasis(layout_of(Design({"x": [0]}, "x"))), 0)
