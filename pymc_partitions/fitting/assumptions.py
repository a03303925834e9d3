"""From a formula's terms to the arrays whose residuals are checked."""

import numpy as np
import pandas as pd

from pymc_partitions.checks.assumptions import Assessment, assess
from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.checks.residuals import Study
from pymc_partitions.design import layout_of, rows_of
from pymc_partitions.formula.specification import Specification
from pymc_partitions.linear.algebra.threads import one_blas_thread


def check_assumptions(found: Specification) -> Assessment:
    """Check the rows for outliers, uneven noise, and effects that vary between groups."""
    family, rows, n = found.family, rows_of(found.design), len(found.y)
    study = Study(
        layout_of(found.design),
        family.link.name if family.is_discrete else "identity",
        rows.cell,
        # A continuous outcome's noise is the same for all rows on the scale of its link.
        found.y if family.is_discrete else family.link.predictor(found.y),
        np.ones(n) if found.trials is None else found.trials,
        np.zeros(n) if found.offset is None else found.offset,
        np.concatenate([np.empty((0, n)), *(c.centred.T for c in found.covariates)]),
        pd.RangeIndex(n) if rows.index is None else rows.index,
        # An intercept for each row is noise, which the tests allow for.
        {
            g.name.removeprefix("1|"): Groups(g.codes, g.size)
            for g in found.groupings
            if g.codes is not None and g.size < n
        },
        variables={
            c.name: c.values[:, 0]
            for c in found.covariates
            if c.values.shape[1] == 1 and ":" not in c.name
        },
    )
    with one_blas_thread():
        return assess(study, is_normal=family.is_normal, has_noise=family.has_noise)
