"""Does the model fit? Squared residuals at posterior draws should be as large as it expects."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.regression import Regression

# A misfit is reported if it is this many standard errors off, and this large.
_CLEAR, _LARGE, _UNLIKELY = 3.0, 1.2, 0.01
_ROWS_IN_ALL, _FEWEST_DRAWS = 2_000_000, 3


class Checks(NamedTuple):
    """Ratios of observed to expected variance, and their distances from 1 in standard errors.

    `dispersion` is that of the rows; `leftover` that of the cells, if interactions were left out.
    `main_effect_p` tests for a main effect that independent pools have left in the residuals.
    """

    dispersion: float | None = None
    dispersion_z: float | None = None
    leftover: float | None = None
    leftover_z: float | None = None
    main_effect_p: float | None = None

    def concerns(self, family: str | None, order: int | None) -> list[str]:
        found = []
        if (self.dispersion or 0) > _LARGE and (self.dispersion_z or 0) > _CLEAR:
            cure = "Add an intercept for each row, `(1|row)`, with a column that numbers the rows."
            found.append(
                f"The counts are overdispersed: they vary {self.dispersion:.1f} times as much as "
                f"`family={family!r}` allows, so intervals are too narrow and cuts too certain. "
                + ("Use `family='negativebinomial'`." if family == "poisson" else cure)
            )
        if (self.leftover or 0) > _LARGE and (self.leftover_z or 0) > _CLEAR:
            found.append(
                f"Interactions above order {order} are left out, but the cells differ from the fit "
                f"{self.leftover:.1f} times as much as noise explains, so their intervals are too "
                "narrow. Raise `order`, or pool fewer factors or levels."
            )
        if self.main_effect_p is not None and self.main_effect_p < _UNLIKELY:
            found.append(
                "A main effect is left over in the residuals: the paper's prior has pooled levels "
                f"that differ (p = {max(self.main_effect_p, 1e-300):.1g}), so its zeros and "
                "intervals are too certain. Use `pmp.fit` with its default, `prior='steps'`."
            )
        return found


def check_fit(regression: Regression, coefficients: NDArray, scales: NDArray) -> Checks:
    """Check some posterior draws. A draw, unlike a best fit, uses up no degrees of freedom."""
    observed, family = regression.observed, regression.family
    is_fixed = (family.has_exposure and not family.parameters) or (
        observed.trials is not None and observed.trials.max() > 1
    )
    if not is_fixed and regression.basis.is_complete:
        return Checks()
    layout = regression.basis.layout
    kept, y, n, offset = regression.events
    rows, found = regression.rows.take(kept), []
    count = max(_ROWS_IN_ALL // (len(y) + layout.n_cells), _FEWEST_DRAWS)
    for draw, scale in zip(coefficients[:count, None], scales[:count, None], strict=True):
        eta = regression.predictor.predict(rows, draw)[0] + regression.center + offset
        given = {name: x[0] for name, x in regression.scales.named(scale).items()}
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
    return Checks(
        *(medians[:2] if is_fixed else (None, None)),
        *((None, None) if regression.basis.is_complete else medians[2:]),
    )


def _excess(residual: NDArray, variance: NDArray, kurtosis: NDArray) -> tuple[float, float]:
    """Return the mean squared Pearson residual and its z, weighing down the noisy ones."""
    weight = 1 / np.maximum(2 + kurtosis, 1.0)
    ratio = float(weight @ (np.square(residual) / variance) / weight.sum())
    # Wilson and Hilferty's cube root makes a chi-square nearly Normal.
    return ratio, 3 * (np.cbrt(ratio) - 1) * np.sqrt(weight.sum())
