"""The paper's check of fit, for independent pools that the linear engine has sampled."""

import numpy as np

from pymc_partitions.conjugate.checks.regression import Observations
from pymc_partitions.conjugate.checks.residuals import check_residuals
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.smc.blocks import Draws


def main_effect_p(regression: Regression, draws: Draws) -> float | None:
    """Test the commonest partition for a main effect, with the groups at their average effects."""
    basis, family = regression.basis, regression.family
    groupings, counts = np.unique(draws.groupings, axis=0, return_counts=True)
    pools = basis.select(groupings[None, np.argmax(counts)], np.arange(basis.n_columns)[None])[0]
    kept, y, size, offset = regression.events
    rows, average = regression.rows.take(kept), draws.coefficients.mean(axis=0)
    for span, codes in zip(regression.predictor.groups, rows.groups, strict=True):
        offset = offset + average[span][codes]
    observed = Observations(family.link.name, rows.cell, y, size, offset, rows.covariates.T)
    with np.errstate(all="ignore"):
        return check_residuals(basis.layout, observed, pools, not family.is_normal).main_effect_p
