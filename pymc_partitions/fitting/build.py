"""From a formula and a table to a PyMC model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor import TensorVariable

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.design import layout_of, rows_of
from pymc_partitions.design.labels import listing
from pymc_partitions.fitting.assumptions import check_assumptions
from pymc_partitions.fitting.variables import add_variables
from pymc_partitions.formula.names import callers_names
from pymc_partitions.formula.precision import NoiseColumns, check_strata
from pymc_partitions.formula.specification import Specification, specify
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.regression import Regression
from pymc_partitions.model.conjugate.counts import PooledBinomial, PooledPoisson
from pymc_partitions.model.conjugate.gaussian import GPriorNormal
from pymc_partitions.model.linear.built import BuiltBlock, FormulaModel
from pymc_partitions.model.partition import PartitionVariable
from pymc_partitions.model.records import add_record
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.terms.cells import MEANS, PARTITION, main_pool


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
    weights: str | None = None,
    counts: str | None = None,
    variance: str | None = None,
    noise: str | Sequence[str] | None = None,
    dropna: bool = False,
) -> pm.Model:
    """Return the PyMC model that :func:`fit` samples.

    ``pm.sample``, :func:`sample`, predictive checks and ``pm.compute_log_likelihood`` work on it.
    If you add a variable or a likelihood to it, use ``pm.sample``.

    Parameters
    ----------
    formula, data, family, prior, priors, levels, control, order, dropna
        As in :func:`fit`.
    weights, counts, variance, noise
        Likewise. With `variance`, the variances are a second observed variable.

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
        columns=(columns := NoiseColumns.read(weights, counts, variance, noise)),
        namespace=callers_names(),
    )
    if not steps:
        _check_paper(found, columns, order=order, priors=priors or None)
    cell = rows_of(found.design).cell
    check_strata(found.noise, found.y, cell, chosen is not None and chosen.step is None)
    groupings = {term.name: term.scale for term in found.groupings}
    # Noting where each node was made takes a fifth of the time, and would only point in here.
    with pytensor.config.change_flags(traceback__limit=0), FormulaModel(model=None) as model:
        rule: dict[str, Any] = {"penalty": "adaptive", "pooling": chosen.pooling} if chosen else {}
        partition = PartitionVariable(PARTITION, found.design, **rule)
        if steps or not _add_conjugate(found, partition):
            _add_regression(found, chosen, order)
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


def _check_paper(found: Specification, columns: NoiseColumns, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"`{name}` has no effect with `prior='paper'`. Leave it out.")
    if found.effects or columns.given():
        name = "A pooled effect" if found.effects else f"`{next(iter(columns.given()))}`"
        raise ValueError(
            f"{name} needs the default prior, not `prior='paper'`. The paper's model takes weights "
            "and aggregated rows through `pmp.GPriorNormal`."
        )
    if np.sum(found.family.separation(found.y.sum(keepdims=True), found.observed.events[2].sum())):
        raise ValueError(
            "`prior='paper'` is centred on the outcome's mean, which is at its bound, so the "
            "intervals would be too narrow. Leave `prior` out."
        )
    if found.noise.correlation:
        raise ValueError("Correlated noise needs the default prior. Leave `prior='paper'` out.")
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
    if found.terms or not found.observed.is_plain:
        return False
    if kind == "normal" and layout_of(found.design).n.max() > 1:
        GPriorNormal(name, partition, y, offset=0 if offset is None else offset, means=MEANS)
    elif kind == "poisson":
        exposure = 1 if offset is None else np.exp(offset)
        PooledPoisson(name, partition, y, exposure=exposure, means=MEANS)
    elif kind == "binomial" and offset is None:
        PooledBinomial(name, partition, y, n=1 if trials is None else trials, means=MEANS)
    else:
        return False
    return True


def _add_regression(found: Specification, priors: Priors | None, order: int | None) -> None:
    cells, model = main_pool(found.design, found.family, bool(priors)), pm.modelcontext(None)
    regression = Regression(cells, found.observed, priors=priors, order=order)
    add_record(model, record := cells.record(regression))
    add_variables(regression, found.response)
    model.block = BuiltBlock(model, regression, record)
