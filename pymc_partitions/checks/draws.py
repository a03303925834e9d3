"""The checks of the linear engine, on the residuals of its posterior draws."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.findings import Findings
from pymc_partitions.checks.leftover import check_residuals
from pymc_partitions.checks.regression import PooledRows
from pymc_partitions.families.base import Given
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.partitions.terms import NOISE_PRECISION

CHECKED_DRAWS, _FEWEST_DRAWS, _ROWS_IN_ALL = 40, 3, 2_000_000
_MOST_PRODUCTS = 10**9


def check_draws(regression: Regression, draws: Draws) -> Findings:
    """Check the variances, and what the prior may have moved: slopes, or main effects."""
    if not regression.observed.is_plain:
        return Findings()
    some = slice(None, None, max(1, len(draws.scales) // CHECKED_DRAWS))
    found = _variances(regression, Draws(*(part[some] for part in vars(draws).values())))
    if regression.basis.has_steps:
        return found._replace(**_shrunken_baselines(regression, draws))
    p, factor, *_ = _main_effects(regression, draws)
    return found._replace(main_effect_p=p, main_effect_factor=factor)


def _given(regression: Regression, scales: NDArray, strata: NDArray) -> Given:
    named = {name: x[0] for name, x in regression.scales.named(scales[None]).items()}
    return regression.observed.given(regression.family.gather(named) | {NOISE_PRECISION: strata})


def _shrunken_baselines(regression: Regression, draws: Draws) -> dict[str, float]:
    """Hausman's test of each indicator's slope against that with a free mean for every cell."""
    (kept, y, n, _), x = regression.observed.events, regression.rows.covariates
    tested = [
        k
        for k, (name, own) in enumerate(zip(regression.column_names, x, strict=True))
        if ":" not in name and ((own == own.min()) | (own == own.max())).all()
    ]
    if not tested or x.size * len(x) > _MOST_PRODUCTS:
        return {}
    eta = regression.predict(draws.coefficients.mean(axis=0)[None])[0, kept]
    given = _given(regression, draws.scales.mean(axis=0), draws.strata.mean(axis=0))
    (slope, weight), cell = regression.family.slopes(y, n, eta, given), regression.rows.cell[kept]
    weight = np.maximum(weight, 1e-12 * weight.max())
    net = np.array(
        [
            own - np.bincount(cell, own * weight)[cell] / np.bincount(cell, weight)[cell]
            for own in x[:, kept]
        ]
    )
    covariance = np.linalg.pinv((net * weight) @ net.T, hermitian=True)
    variance = draws.coefficients[:, regression.predictor.covariates].var(axis=0)
    # However clear a gap is, it matters only from a posterior sd on.
    spread = np.maximum(covariance.diagonal() - variance, variance / 9 + 1e-300)
    z = np.abs(covariance @ (net @ slope) / np.sqrt(spread))[tested]
    return {"baseline_z": float(z.max()), "baseline_column": tested[z.argmax()]}


def _main_effects(regression: Regression, draws: Draws) -> Findings:
    """Test the commonest partition, with the groups at their average effects."""
    basis, family = regression.basis, regression.family
    groupings, counts = np.unique(draws.groupings, axis=0, return_counts=True)
    pools = basis.select(groupings[None, np.argmax(counts)], np.arange(basis.n_columns)[None])[0]
    kept, y, size, offset = regression.observed.events
    rows, average = regression.rows.take(kept), draws.coefficients.mean(axis=0)
    for places, part in zip(regression.predictor.groups, rows.groups, strict=True):
        offset = offset + part.times(average[places][part.codes])
    observed = PooledRows(family.link.name, rows.cell, y, size, offset, rows.covariates.T)
    with np.errstate(all="ignore"):
        return check_residuals(basis.layout, observed, pools, not family.is_normal)


def _variances(regression: Regression, draws: Draws) -> Findings:
    """Compare squared residuals with the model's. A draw, unlike a best fit, uses up no freedom."""
    observed, family = regression.observed, regression.family
    is_fixed = (family.has_exposure and not family.parameters) or (
        observed.trials is not None and observed.trials.max() > 1
    )
    if not is_fixed and regression.basis.is_complete:
        return Findings()
    layout = regression.basis.layout
    kept, y, n, _ = regression.observed.events
    rows, found = regression.rows.take(kept), []
    count = max(_ROWS_IN_ALL // (len(y) + layout.n_cells), _FEWEST_DRAWS)
    for k in range(min(count, len(draws.scales))):
        eta = regression.predict(draws.coefficients[k, None])[0, kept]
        given = _given(regression, draws.scales[k], draws.strata[k])
        residual, variance = family.slopes(y, n, eta, given)
        variance = np.maximum(variance, 1e-12)
        kurtosis = family.kurtosis(n, variance)
        total, spread, fourth = (
            np.bincount(rows.cell, values, layout.n_cells)
            for values in (residual, variance, kurtosis * variance**2)
        )
        seen = spread > 0
        by_cell = _excess(total[seen], spread[seen], fourth[seen] / spread[seen] ** 2)
        found.append((*_excess(residual, variance, kurtosis), *by_cell))
    medians = np.median(found, axis=0).tolist()
    dispersion, z = medians[:2] if is_fixed else (None, None)
    leftover = (None, None) if regression.basis.is_complete else medians[2:]
    return Findings(None, None, dispersion, None, z, *leftover)


def _excess(residual: NDArray, variance: NDArray, kurtosis: NDArray) -> tuple[float, float]:
    """Return the mean squared Pearson residual and its z, weighing down the noisy ones."""
    weight = 1 / np.maximum(2 + kurtosis, 1.0)
    ratio = float(weight @ (np.square(residual) / variance) / weight.sum())
    # Wilson and Hilferty's cube root makes a chi-square nearly Normal.
    return ratio, 3 * (np.cbrt(ratio) - 1) * np.sqrt(weight.sum())
