"""A Gaussian approximation of any likelihood, in each cell's mean apart.

It is read off the gradient at two points per cell. Those points are tuned and then fixed, so the
approximation follows the model's other variables but not the means that it helps to move.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_partitions.conjugate.families.normal import Normal, NormalPrior


@dataclass(frozen=True)
class Likelihood:
    """The true log likelihood of (partition, means), and a gradient in the means with its value."""

    log_density: Callable[[NDArray, NDArray], float]
    gradient: Callable[[NDArray], tuple[float, NDArray]]


@dataclass(frozen=True)
class CellApproximation:
    """The sum over cells of slope * d - curvature * d^2 / 2, where d is the mean less `center`."""

    center: NDArray
    slope: NDArray
    curvature: NDArray

    def log_density(self, means: NDArray) -> float:
        distance = means - self.center
        return float(np.sum(distance * (self.slope - 0.5 * self.curvature * distance)))

    def family(self, prior: NormalPrior) -> Normal:
        origin = float(self.center.mean())
        total = self.slope + self.curvature * (self.center - origin)
        statistics = np.stack([self.curvature, total, prior.precision])
        return Normal(statistics, np.zeros(len(total)), origin, prior.mu, prior.empty_precision)


@dataclass(frozen=True)
class CellAnchors:
    """Where each cell's mean tends to lie, give or take `width`, and its `mode` if unpooled."""

    center: NDArray
    width: NDArray
    mode: NDArray

    @classmethod
    def first(cls, likelihood: Likelihood, prior: NormalPrior) -> "CellAnchors":
        """Anchor every cell at its own mode."""
        precision = _cell_precision(prior)
        mode, width = np.full(len(precision), prior.mu), precision**-0.5
        for shrink in (1e-3, 1.0):
            mode = _find_mode(likelihood, prior, mode, width)
            curvature = _secant(likelihood, mode, shrink * width)[1]
            width = (curvature + precision) ** -0.5
        return cls(mode, width, mode)

    def moved_to(self, draws: NDArray, likelihood: Likelihood, prior: NormalPrior) -> "CellAnchors":
        """Anchor the cells where a window of tuning draws has them."""
        scale = (self.fit(likelihood, prior).curvature + _cell_precision(prior)) ** -0.5
        # A chain that was stuck says little about the width.
        width = np.maximum(draws.std(axis=0), 0.3 * self.width)
        return CellAnchors(
            draws.mean(axis=0), width, _find_mode(likelihood, prior, self.mode, scale)
        )

    def fit(self, likelihood: Likelihood, prior: NormalPrior) -> CellApproximation:
        slope, curvature = _secant(likelihood, self.center, self.width)
        # A sparse or heavy-tailed cell is nearly flat here, and would promise a huge gain from a
        # pool of its own. Curve it enough that its peak is not far beyond its true mode.
        precision = _cell_precision(prior)
        pull = np.abs(slope + precision * (prior.mu - self.center))
        reach = np.abs(self.mode - self.center) + 3 * self.width
        return CellApproximation(
            self.center, slope, np.maximum(curvature, pull / reach - precision)
        )


def _cell_precision(prior: NormalPrior) -> NDArray:
    return np.where(prior.precision > 0, prior.precision, prior.empty_precision)


def _secant(likelihood: Likelihood, center: NDArray, width: NDArray) -> tuple[NDArray, NDArray]:
    below, above = (likelihood.gradient(center + side * width)[1] for side in (-1, 1))
    finite = np.isfinite(below) & np.isfinite(above)
    below, above = np.where(finite, below, 0.0), np.where(finite, above, 0.0)
    return (below + above) / 2, np.maximum(below - above, 0.0) / (2 * width)


def _find_mode(
    likelihood: Likelihood, prior: NormalPrior, start: NDArray, scale: NDArray
) -> NDArray:
    precision = _cell_precision(prior)

    def loss(steps: NDArray) -> tuple[float, NDArray]:
        means = start + scale * steps
        value, gradient = likelihood.gradient(means)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e100, np.zeros(len(steps))
        pull = precision * (means - prior.mu)
        return 0.5 * np.sum(pull * (means - prior.mu)) - value, scale * (pull - gradient)

    found = minimize(
        loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options={"maxfun": 100}
    )
    return start + scale * found.x
