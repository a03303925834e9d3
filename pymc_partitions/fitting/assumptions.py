"""From a formula's terms to the arrays whose residuals are checked."""

import numpy as np
import pandas as pd

from pymc_partitions.checks.assumptions import Assessment, assess
from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.checks.residuals import Study
from pymc_partitions.design import layout_of, rows_of
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.formula.specification import Specification
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.terms.base import FreeEffects


def check_assumptions(found: Specification) -> Assessment:
    """Check the rows for outliers, uneven noise, and effects that vary between groups."""
    family, rows, n = found.family, rows_of(found.design), len(found.y)
    if not (observed := found.observed).is_plain:
        return Assessment([], [], [])
    size, strata = observed.weight if found.trials is None else found.trials, found.noise.strata
    spare = None if found.noise.variances is None else (observed.sizes - 1, observed.within)
    numbers = {
        c.name: c.values[:, 0]
        for c in found.covariates
        if c.values.shape[1] == 1 and ":" not in c.name
    }
    free = FreeEffects()
    for term in found.terms:
        term.free(free)
    study = Study(
        layout_of(found.design),
        family.link.name if family.is_discrete else "identity",
        rows.cell,
        # A continuous outcome's noise is the same for all rows on the scale of its link.
        found.y if family.is_discrete else family.link.predictor(found.y),
        size,
        np.zeros(n) if found.offset is None else found.offset,
        np.reshape(free.columns, (len(free.columns), n)),
        pd.RangeIndex(n) if rows.index is None else rows.index,
        # An intercept for each row is noise, unless the rows bring their own variances.
        groupings={k: own for k, own in free.intercepts.items() if own.size < n or spare},
        slopes=free.slopes,
        variables=numbers,
        noise=found.recipe["noise"].get("noise", ()),
        strata=None if strata is None else Groups.of(strata.codes),
        spare=spare,
        is_relative=family.link is not IDENTITY,
    )
    with one_blas_thread():
        return assess(study, is_normal=family.is_normal, has_noise=family.has_noise)
