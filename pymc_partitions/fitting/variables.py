"""A regression as ordinary PyMC variables, in the current model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_partitions.families.base import SIGMA, Measured
from pymc_partitions.families.distributions import LogLogistic
from pymc_partitions.fitting.effects import effect_record
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.regression import COVARIATE_SD, Regression
from pymc_partitions.linear.step_prior import StepPrior
from pymc_partitions.model.arguments import scalar
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV, Ties
from pymc_partitions.model.linear.naming import (
    MEANS,
    PARTITION,
    STEP_NAMES,
    EffectNames,
    pools_name,
)
from pymc_partitions.model.linear.steps import add_steps
from pymc_partitions.model.partition import PartitionVariable
from pymc_partitions.model.records import add_record
from pymc_partitions.partitions.terms import NOISE_FREEDOM, NOISE_PRECISION, NOISE_SD, Term
from pymc_partitions.storage.linear_record import StepNames

# Stands in for the logarithm of zero exposure, since a negative binomial needs a positive mean.
_LEAST_OFFSET = -500.0


def add_variables(regression: Regression, partition: TensorVariable, response: str) -> None:
    """Add the cell means, the terms, the scales and the observed rows."""
    observed, family = regression.observed, regression.family
    # PyTensor would search a bare array for booleans, one row at a time.
    eta = _add_cells(regression, partition)[pt.constant(observed.cell)]
    for term in observed.terms:
        add = _add_effect if term.design else _add_coefficients
        eta += term.part(add(regression, term), constant=pt.constant)
    if (offset := observed.offset) is not None:
        eta += np.maximum(offset, _LEAST_OFFSET) if family.has_exposure else offset
    unknowns = {name: _add_scale(regression, name) for name in family.unknowns}
    for name, value in family.derived(unknowns).items():
        pm.Deterministic(name, value)
    if (strata := observed.precision.strata) is not None:
        half, dims = _add_scale(regression, NOISE_FREEDOM) / 2, _add_dim(NOISE_PRECISION, strata)
        unknowns[NOISE_PRECISION] = pm.Gamma(NOISE_PRECISION, half, half, dims=dims)
        pm.Deterministic(NOISE_SD, unknowns[SIGMA] / pt.sqrt(unknowns[NOISE_PRECISION]), dims=dims)
    given = observed.given(unknowns, pt.constant)
    family.observe(pm, response, eta, given, Measured(observed.y, observed.trials))
    if (variances := observed.precision.variances) is not None:
        rows = np.flatnonzero(observed.sizes > 1)
        half, single = (
            (observed.sizes[rows] - 1) / 2,
            given[SIGMA][rows] ** 2 * observed.sizes[rows],
        )
        # A variance of zero has no density, but tells of sigma as the smallest positive one does.
        positive = np.maximum(variances[rows], 1e-30 * regression.unit**2)
        pm.Gamma(f"{response}_variance", half, half / single, observed=positive)


def _add_dim(name: str, term: Term) -> str:
    pm.modelcontext(None).add_coord(f"{name}_dim", term.labels)
    return f"{name}_dim"


def _add_scale(regression: Regression, name: str) -> TensorVariable:
    model, prior = pm.modelcontext(None), regression.scales.priors[name]
    assert not isinstance(prior, LogLogistic)
    return model[name] if name in model.named_vars else prior.add(pm, name)


def _add_coefficients(regression: Regression, term: Term) -> TensorVariable:
    fixed = COVARIATE_SD * regression.unit / term.spread
    sd = _add_scale(regression, term.scale) if term.scale else fixed
    if term.labels is None:
        return pm.Normal(term.name, 0, np.ravel(sd)[0])[None]
    return pm.Normal(term.name, 0, sd, dims=_add_dim(term.name, term))


def _add_units(regression: Regression, prior: StepPrior) -> list[TensorVariable]:
    scales = {name: _add_scale(regression, name) for sd in prior.units for name, _ in sd.weights}
    return [sd.value(scales) for sd in prior.units]


def _add_effect(regression: Regression, term: Term) -> TensorVariable:
    names, prior, switched = (
        EffectNames.of(term),
        regression.effect_prior(term),
        regression.effects[term],
    )
    layout, record = switched.layout, effect_record(regression, term)
    assert term.design is not None
    partition = PartitionVariable(names.partition, term.design, "adaptive", pooling=record.pooling)
    add_record(pm.modelcontext(None), record)
    units = [unit / term.spread for unit in _add_units(regression, prior)]
    basis, own = (
        StepBasis(layout, switched.order),
        StepNames._make([*prior.law.priors, names.numbers]),
    )
    effect = add_steps(basis, prior, partition, scalar(0, "mu"), units, term.variable, own)
    effect *= pm.Bernoulli(names.switch, 1 - record.no_effect)
    return pm.Deterministic(term.variable, effect, dims=f"{names.partition}_cell")


def _add_cells(regression: Regression, partition: TensorVariable) -> TensorVariable:
    """Add the cell means, and return them on the link scale."""
    basis, family, dims = regression.basis, regression.family, (f"{PARTITION}_cell",)
    center, register = scalar(regression.center, "mu"), pm.modelcontext(None).register_rv
    if isinstance(basis, StepBasis) and (prior := regression.step_prior):
        units = _add_units(regression, prior)
        link = add_steps(basis, prior, partition, center, units, MEANS, STEP_NAMES)
    elif family.is_normal:
        ties, g = Ties(PARTITION, basis.layout, weights=basis.weight), basis.weight.sum()
        pools = GPriorRV.build(
            ties, partition, center, _add_scale(regression, SIGMA), scalar(g, "g")
        )
        return register(pools, MEANS, dims=dims)
    else:
        ties, unit = Ties(PARTITION, basis.layout), scalar(regression.unit, "sigma")
        link = register(
            TiedNormalRV.build(ties, partition, center, unit), pools_name(regression), dims=dims
        )
    if family.link.inverse is None:
        return pm.Deterministic(MEANS, link, dims=dims)
    pm.Deterministic(MEANS, getattr(pt, family.link.inverse)(link), dims=dims)
    return link
