"""A regression as ordinary PyMC variables, in the current model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_partitions.design import Design
from pymc_partitions.families.base import SIGMA, Measured
from pymc_partitions.families.distributions import LogLogistic
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.scales import Sd
from pymc_partitions.model.arguments import scalar
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV, Ties
from pymc_partitions.model.linear.steps import add_steps
from pymc_partitions.model.partition import PartitionVariable
from pymc_partitions.model.records import add_record
from pymc_partitions.partitions.terms import NOISE_FREEDOM, NOISE_PRECISION, NOISE_SD
from pymc_partitions.storage.record import Record
from pymc_partitions.terms.base import Term

# Stands in for the logarithm of zero exposure, since a negative binomial needs a positive mean.
_LEAST_OFFSET = -500.0


class ModelGraph:
    """The `Graph` by which terms, which do not import PyMC, add their variables."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self.model, self.pm, self.pt = regression, pm.modelcontext(None), pm, pt
        self._added: dict[Term, TensorVariable] = {}

    def coefficients(self, term: Term) -> TensorVariable:
        """Return a term's coefficients, which are added when they are first asked for."""
        if term not in self._added:
            self._added[term] = term.add(self)
        return self._added[term]

    def scale(self, name: str) -> TensorVariable:
        """Return a scale, which is added when it is first asked for."""
        if name in self.model.named_vars:
            return self.model[name]
        own = self.regression.family.parameters.get(name)
        prior = own.prior if own else self.regression.scales.priors[name]
        assert not isinstance(prior, LogLogistic)
        return prior.add(pm, name, self.dim(name, own.labels) if own and own.labels else None)

    def sd(self, sd: Sd) -> Any:
        return sd.value({name: self.scale(name) for name, _ in sd.weights})

    def dim(self, name: str, labels: Sequence[str] | None) -> str:
        self.model.add_coord(f"{name}_dim", labels)
        return f"{name}_dim"

    def partition(self, name: str, design: Design, pooling: float) -> TensorVariable:
        return PartitionVariable(name, design, "adaptive", pooling=pooling)

    def record(self, record: Record) -> None:
        add_record(self.model, record)

    def steps(self, basis: Any, prior: Any, partition: Any, mu: float, *rest: Any) -> Any:
        return add_steps(basis, prior, partition, scalar(mu, "mu"), *rest)

    def pools(self, name: str, partition: TensorVariable, weight: NDArray | None) -> Any:
        """Add independent pools' values. With the cells' `weight`, they have the g-prior."""
        regression, center = self.regression, scalar(self.regression.center, "mu")
        ties = Ties(partition.name, regression.layout, weights=weight)
        if weight is None:
            rv = TiedNormalRV.build(ties, partition, center, scalar(regression.unit, "sigma"))
        else:
            g = scalar(weight.sum(), "g")
            rv = GPriorRV.build(ties, partition, center, self.scale(SIGMA), g)
        return self.model.register_rv(rv, name, dims=(f"{partition.name}_cell",))


def add_variables(regression: Regression, response: str) -> None:
    """Add the terms, the scales and the observed rows."""
    observed, family, graph = regression.observed, regression.family, ModelGraph(regression)
    # PyTensor would search a bare array for booleans, one row at a time.
    eta, *others = (x.part(graph.coefficients(x), constant=pt.constant) for x in regression.terms)
    eta = sum(others, eta)
    if (offset := observed.offset) is not None:
        eta += np.maximum(offset, _LEAST_OFFSET) if family.has_exposure else offset
    unknowns = {name: graph.scale(name) for name in family.unknowns}
    for name, value in family.derived(unknowns).items():
        pm.Deterministic(name, value)
    if (strata := observed.noise.strata) is not None:
        half, dims = graph.scale(NOISE_FREEDOM) / 2, graph.dim(NOISE_PRECISION, strata.labels)
        unknowns[NOISE_PRECISION] = pm.Gamma(NOISE_PRECISION, half, half, dims=dims)
        pm.Deterministic(NOISE_SD, unknowns[SIGMA] / pt.sqrt(unknowns[NOISE_PRECISION]), dims=dims)
    unknowns |= {name: graph.scale(name) for name in observed.noise.scales}
    eta, given = observed.in_turn(eta, observed.given(unknowns, pt.constant), unknowns, pt)
    family.observe(pm, response, eta, given, Measured(observed.y, observed.trials))
    if (variances := observed.noise.variances) is not None:
        rows = np.flatnonzero(observed.sizes > 1)
        half, single = (
            (observed.sizes[rows] - 1) / 2,
            given[SIGMA][rows] ** 2 * observed.sizes[rows],
        )
        # A variance of zero has no density, but tells of sigma as the smallest positive one does.
        positive = np.maximum(variances[rows], 1e-30 * regression.unit**2)
        pm.Gamma(f"{response}_variance", half, half / single, observed=positive)
