"""Normal rows with Normal pool means. The conditional posterior is Normal(a, sd=b).

`precision` sums the rows' inverse variances, and `total` their precision-weighted distances from
`center`. Centring keeps the scores small when the outcome lies far from zero.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_partitions.conjugate.families.base import Constants, KernelForm, PoolFamily
from pymc_partitions.partitions.compiling import kernel

G_PRIOR, NORMAL = 0, 1


def _empty_below(values: NDArray) -> float:
    # Differences of cumulative sums leave rounding noise where a pool has nothing.
    return 0.5 * float(values[values > 0].min(initial=np.inf))


@dataclass(frozen=True, eq=False)
class Normal(PoolFamily):
    """A pool's prior precision sums its cells', or is `empty_precision` if that sum is zero."""

    center: float
    mu: float
    empty_precision: float

    name = "normal"
    statistic_names = ("precision", "total", "prior_precision")
    too_sharp = (
        "some cell means lie too many `sigma` apart. Check `sigma` and the outcome's units; else "
        "move the large steps into `offset`, or fit their two sides apart"
    )

    def kernel_form(self) -> KernelForm:
        precision, total, prior = self.statistics
        shift = self.mu - self.center
        constants = Constants(empty_precision=self.empty_precision, center=self.center, shift=shift)
        g = float(precision.sum() / prior.sum()) if prior.any() else 0.0
        proportional = g > 0 and np.all(np.abs(precision - g * prior) <= 1e-9 * precision)
        if not proportional or total[precision == 0].any():
            constants = constants._replace(floor=_empty_below(prior))
            return KernelForm(NORMAL, constants, self.statistics, self.log_constant)
        # Under a g-prior a score needs no logarithm, and its terms in `mu` sum to a constant.
        log_constant = self.log_constant + 0.5 * shift * (2 * total - shift * precision) / (1 + g)
        constants = constants._replace(floor=_empty_below(precision), g=g)
        return KernelForm(G_PRIOR, constants, self.statistics[:2], log_constant)

    def magnitude(self, cells: slice) -> float:
        precision, total, _ = self.statistics[:, cells]
        distance = total[precision > 0] / precision[precision > 0]
        # The summed precision is rounded too, which tells most on the farthest cell.
        return 0.5 * float(np.square(distance).max(initial=0.0) * precision.sum())

    @staticmethod
    def cdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        return special.ndtr((x - a) / b)

    @staticmethod
    def pdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        return np.exp(-0.5 * np.square((x - a) / b)) / (b * math.sqrt(2 * math.pi))

    @staticmethod
    def quantile(q: float, a: NDArray, b: NDArray) -> NDArray:
        return a + b * special.ndtri(q)


@kernel
def normal_score(constants: Constants, precision: float, total: float, prior: float) -> float:
    shift = constants.shift
    prior = prior if prior > constants.floor else constants.empty_precision
    precision = max(precision, 0.0)
    fit = total * total + prior * shift * (2 * total - precision * shift)
    return 0.5 * (fit / (prior + precision) - math.log1p(precision / prior))


@kernel
def normal_posterior(
    constants: Constants, precision: float, total: float, prior: float
) -> tuple[float, float]:
    center, shift = constants.center, constants.shift
    prior = prior if prior > constants.floor else constants.empty_precision
    both = prior + max(precision, 0.0)
    return center + (total + prior * shift) / both, 1 / math.sqrt(both)


@kernel
def g_prior_score(constants: Constants, precision: float, total: float) -> float:
    g = constants.g
    score = 0.5 * g / (1 + g) * total * total / precision - 0.5 * math.log(1 + g)
    return score if precision > constants.floor else 0.0


@kernel
def g_prior_posterior(constants: Constants, precision: float, total: float) -> tuple[float, float]:
    g, center, shift = constants.g, constants.center, constants.shift
    if precision <= constants.floor:
        return center + shift, 1 / math.sqrt(constants.empty_precision)
    return center + (g * total / precision + shift) / (1 + g), math.sqrt(g / (1 + g) / precision)


@dataclass(frozen=True)
class NormalPrior:
    """Pool means are Normal around `mu`, with the precision that `Normal` describes."""

    mu: float
    precision: NDArray
    empty_precision: float


def from_rows(cell: NDArray, y: NDArray, sd: NDArray, prior: NormalPrior) -> Normal:
    """Reduce rows to cells."""
    n_cells = len(prior.precision)
    weight = np.broadcast_to(sd**-2.0, y.shape)
    center = float((weight * y).sum() / weight.sum()) if len(y) else prior.mu
    distance = y - center
    total = weight * distance
    log_density = -0.5 * total * distance - np.log(sd * math.sqrt(2 * math.pi))
    sums = [np.bincount(cell, values, n_cells) for values in (weight, total, log_density)]
    # Running sums of many rows drift; the pairwise sum keeps the evidence's last digits.
    sums[2] = sums[2] + (log_density.sum() - sums[2].sum()) / n_cells
    statistics = np.stack([*sums[:2], prior.precision])
    return Normal(statistics, sums[2], center, prior.mu, prior.empty_precision)
