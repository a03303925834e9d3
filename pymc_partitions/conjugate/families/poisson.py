"""Poisson rows with Gamma pool rates. The conditional posterior is Gamma(shape=a, rate=b)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_partitions.conjugate.families.base import Constants, KernelForm, PoolFamily
from pymc_partitions.partitions.compiling import kernel

POISSON = 3


@dataclass(frozen=True, eq=False)
class GammaPoisson(PoolFamily):
    """Each pool's rate is Gamma(shape=alpha, rate=beta)."""

    alpha: float
    beta: float

    name = "poisson"
    statistic_names = ("events", "exposure")
    size = "exposure", ("exposure",)
    too_sharp = (
        "there are too many events, or the cells' `exposure` or rates span too many orders of "
        "magnitude. Pass the log rates to `pmp.GPriorNormal`, with the events as `weights` and "
        "`sigma=1`"
    )

    def kernel_form(self) -> KernelForm:
        log_norm = math.lgamma(self.alpha) - self.alpha * math.log(self.beta)
        constants = Constants(alpha=self.alpha, beta=self.beta, log_normalizer=log_norm)
        return KernelForm(POISSON, constants, self.statistics, self.log_constant)

    def magnitude(self, cells: slice) -> float:
        events, exposure = self.statistics[:, cells]
        a, b = self.alpha + events.sum(), self.beta + exposure.sum()
        # The summed exposure is rounded too, which tells most on the highest rate.
        rate = np.max((self.alpha + events) / (self.beta + exposure))
        return float(max(math.lgamma(a), a * abs(math.log(b)), rate * exposure.sum()))

    @staticmethod
    def cdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        return special.gammainc(a, b * np.maximum(x, 0))

    @staticmethod
    def pdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        scaled = b * np.clip(x, 0, 1e200)
        density = b * np.exp(special.xlogy(a - 1, scaled) - scaled - special.gammaln(a))
        return np.where(x >= 0, density, 0.0)

    @staticmethod
    def quantile(q: float, a: NDArray, b: NDArray) -> NDArray:
        return special.gammaincinv(a, q) / b


@kernel
def posterior(constants: Constants, events: float, exposure: float) -> tuple[float, float]:
    return constants.alpha + events, constants.beta + max(exposure, 0.0)


@kernel
def score(constants: Constants, events: float, exposure: float) -> float:
    a, b = posterior(constants, events, exposure)
    return math.lgamma(a) - a * math.log(b) - constants.log_normalizer


def from_rows(
    cell: NDArray, y: NDArray, exposure: NDArray, n_cells: int, alpha: float, beta: float
) -> GammaPoisson:
    """Reduce rows to cells."""
    exposure = np.broadcast_to(exposure, y.shape)
    log_constant = special.xlogy(y, exposure) - special.gammaln(y + 1)
    sums = [np.bincount(cell, values, n_cells) for values in (y, exposure, log_constant)]
    return GammaPoisson(np.stack(sums[:2]), sums[2], alpha, beta)
