"""From a formula and a table to a PyMC model."""

import logging
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.design import layout_of, rows_of
from pymc_partitions.design.labels import listing
from pymc_partitions.families.base import SIGMA, Measured
from pymc_partitions.families.distributions import HalfNormal, LogNormal
from pymc_partitions.fitting.assumptions import check_assumptions
from pymc_partitions.formula.specification import Specification, specify
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.regression import COVARIATE_SD, Observations, Regression
from pymc_partitions.linear.scales import INTERACTION_RATIO, STEP_SCALE
from pymc_partitions.model.arguments import scalar
from pymc_partitions.model.conjugate.counts import PooledBinomial, PooledPoisson
from pymc_partitions.model.conjugate.gaussian import GPriorNormal
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV, Ties
from pymc_partitions.model.linear.built import BuiltBlock, FormulaModel, Naming
from pymc_partitions.model.linear.steps import add_steps
from pymc_partitions.model.partition import PartitionVariable
from pymc_partitions.model.records import add_record
from pymc_partitions.partitions.terms import Term
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.linear_record import LinearRecord, StepMap, StepNames

_log = logging.getLogger("pymc.partitions")

_PARTITION, _MEANS, _LINK = "partition", "cell_mean", "cell_link"
_STEP_NAMES = StepNames(STEP_SCALE, INTERACTION_RATIO, "step_z")
# Stands in for the logarithm of zero exposure, since a negative binomial needs a positive mean.
_LEAST_OFFSET = -500.0


def build_model(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    prior: str = "steps",
    priors: Mapping[str, float] | None = None,
    levels: Mapping[str, Iterable[Any]] | None = None,
    control: Mapping[str, Any] | None = None,
    order: int | None = None,
    dropna: bool = False,
) -> pm.Model:
    """Return the PyMC model that :func:`fit` samples.

    ``pm.sample``, :func:`sample`, predictive checks and ``pm.compute_log_likelihood`` work on it.
    If you add a variable or a likelihood to it, use ``pm.sample``.

    Parameters
    ----------
    formula, data, family, prior, priors, levels, control, order, dropna
        As in :func:`fit`.

    Returns
    -------
    pm.Model
        With `partition`, `cell_mean`, the coefficients and scales, and the observed variable,
        which has the name of the formula's left side.

    Examples
    --------
    >>> data = {"dose": [1, 1, 2, 2, 5, 5], "y": [0.1, 0.3, 0.2, 0.2, 1.9, 2.1]}
    >>> build_model("y ~ pool(dose)", data).free_RVs
    [partition, sigma, step_scale, interaction_ratio, step_z]
    """
    steps = one_of(prior, "prior", ("steps", "paper")) == "steps"
    chosen = Priors.read(priors) if steps else None
    found = specify(
        formula,
        data,
        family=family,
        levels=levels,
        control=control,
        dropna=dropna,
        namespace=_callers_names(),
    )
    if not steps:
        _check_paper(found, order=order, priors=priors or None)
    groupings = {term.name: term.scale for term in found.groupings if term.scale}
    with FormulaModel(model=None) as model:
        rule: dict[str, Any] = {"penalty": "adaptive", "pooling": chosen.pooling} if chosen else {}
        partition = PartitionVariable(_PARTITION, found.design, **rule)
        if steps or not _add_conjugate(found, partition):
            _add_regression(found, partition, chosen, order)
    origins = {c.name: c.origin.ravel().tolist() for c in found.covariates}
    add_record(
        model,
        FormulaRecord(
            formula,
            found.response,
            family,
            found.event,
            prior,
            origins,
            groupings,
            found.recipe,
            found.dropped,
            check_assumptions(found)._asdict(),
        ),
    )
    return model


def _callers_names() -> dict[str, Any]:
    """Return the variables that the user's code sees, for the formula's functions and constants."""
    frame, package = sys._getframe(), __name__.partition(".")[0]
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def _check_paper(found: Specification, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` has no effect with `prior='paper'`. Leave it out.")
    layout = layout_of(found.design)
    if unordered := [name for name in layout.unordered if len(layout.levels[name]) > 2]:
        raise ValueError(
            f"`prior='paper'` pools only adjacent levels, but {listing(unordered)} has no order. "
            "Give one in `levels`, move it to `pool(..., by=...)`, or use `prior='steps'`."
        )


def _add_conjugate(found: Specification, partition: TensorVariable) -> bool:
    """Add the paper's outcome with its defaults, if nothing else is unknown; tell if so."""
    name, offset, kind = found.response, found.offset, found.family.conjugate
    y, trials = found.y, found.trials
    if found.terms:
        return False
    if kind == "normal" and layout_of(found.design).n.max() > 1:
        GPriorNormal(name, partition, y, offset=0 if offset is None else offset, means=_MEANS)
    elif kind == "poisson":
        exposure = 1 if offset is None else np.exp(offset)
        PooledPoisson(name, partition, y, exposure=exposure, means=_MEANS)
    elif kind == "binomial" and offset is None:
        PooledBinomial(name, partition, y, n=1 if trials is None else trials, means=_MEANS)
    else:
        return False
    return True


def _add_regression(
    found: Specification,
    partition: TensorVariable,
    priors: Priors | None,
    order: int | None,
) -> None:
    model, layout, cell = pm.modelcontext(None), layout_of(found.design), rows_of(found.design).cell
    family = found.family
    observed = Observations(family, cell, found.y, found.trials, found.offset, found.terms)
    regression = Regression(layout, observed, priors=priors, order=order)
    basis = regression.basis
    if isinstance(basis, StepBasis) and not basis.is_complete:
        _log.info(f"Interactions above order {basis.order} are left out; `order=` changes that.")

    center, unit = regression.center, regression.unit
    record = LinearRecord(
        _PARTITION,
        layout,
        _MEANS,
        layout.n,
        regression.raw_means(),
        order=basis.order if isinstance(basis, StepBasis) else None,
        scales=tuple(regression.scales.names),
        link=StepMap(found.family.name, center, unit, _STEP_NAMES, regression.step_prior),
        amounts=regression.amounts(),
        priors=priors,
    )
    add_record(model, record)
    link, cells_name = _add_cells(regression, partition)
    # PyTensor would search a bare array for booleans, one row at a time.
    eta = link[pt.constant(cell)]
    for term in found.terms:
        eta += term.part(_add_coefficients(regression, term), constant=pt.constant)
    if found.offset is not None:
        eta += np.maximum(found.offset, _LEAST_OFFSET) if family.has_exposure else found.offset
    given = {name: _add_scale(regression, name) for name in family.unknowns}
    family.observe(pm, found.response, eta, given, Measured(found.y, found.trials))
    model.block = BuiltBlock(model, regression, Naming(_PARTITION, cells_name), record)


def _add_coefficients(regression: Regression, term: Term) -> TensorVariable:
    fixed = COVARIATE_SD * regression.unit / term.spread
    sd = _add_scale(regression, term.scale) if term.scale else fixed
    if term.labels is None:
        return pm.Normal(term.name, 0, np.ravel(sd)[0])[None]
    pm.modelcontext(None).add_coord(f"{term.name}_dim", term.labels)
    return pm.Normal(term.name, 0, sd, dims=f"{term.name}_dim")


def _add_scale(regression: Regression, name: str) -> TensorVariable:
    model, prior = pm.modelcontext(None), regression.scales.priors[name]
    if name in model.named_vars:
        return model[name]
    if isinstance(prior, HalfNormal):
        return pm.HalfNormal(name, np.float64(prior.sigma))
    assert isinstance(prior, LogNormal)
    return pm.LogNormal(name, prior.mu, prior.sigma)


def _add_cells(regression: Regression, partition: TensorVariable) -> tuple[TensorVariable, str]:
    """Add the cell means. Return them on the link scale, and the free variable that sets them."""
    basis, family, dims = regression.basis, regression.family, (f"{_PARTITION}_cell",)
    center, unit = scalar(regression.center, "mu"), scalar(regression.unit, "sigma")
    register, ties = pm.modelcontext(None).register_rv, Ties(_PARTITION, basis.layout)
    if isinstance(basis, StepBasis) and (prior := regression.step_prior):
        scales = {
            name: _add_scale(regression, name) for sd in prior.units for name, _ in sd.weights
        }
        units, name = [sd.value(scales) for sd in prior.units], _STEP_NAMES.numbers
        link = add_steps(basis, prior, partition, center, units, _MEANS, _STEP_NAMES)
    elif family.is_normal:
        ties = Ties(_PARTITION, basis.layout, weights=basis.weight)
        g = scalar(basis.weight.sum(), "g")
        pools = GPriorRV.build(ties, partition, center, _add_scale(regression, SIGMA), g)
        return register(pools, _MEANS, dims=dims), _MEANS
    else:
        link, name = (
            register(TiedNormalRV.build(ties, partition, center, unit), _LINK, dims=dims),
            _LINK,
        )
    if family.link.inverse is None:
        return pm.Deterministic(_MEANS, link, dims=dims), name
    pm.Deterministic(_MEANS, getattr(pt, family.link.inverse)(link), dims=dims)
    return link, name
