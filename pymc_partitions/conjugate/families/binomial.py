"""Binomial rows with Beta pool probabilities. The conditional posterior is Beta(a, b)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_partitions.conjugate.families.base import Constants, KernelForm, PoolFamily
from pymc_partitions.partitions.compiling import kernel

BINOMIAL = 2


@dataclass(frozen=True, eq=False)
class BetaBinomial(PoolFamily):
    """Each pool's probability is Beta(alpha, beta)."""

    alpha: float
    beta: float

    name = "binomial"
    statistic_names = ("successes", "failures")
    size = "trials", ("successes", "failures")
    too_sharp = (
        "there are too many trials. With so many, the rates are Normal: pass them to "
        "`pmp.GPriorNormal`, with their inverse variances as `weights` and `sigma=1`"
    )

    def kernel_form(self) -> KernelForm:
        log_norm = float(special.betaln(self.alpha, self.beta))
        constants = Constants(alpha=self.alpha, beta=self.beta, log_normalizer=log_norm)
        return KernelForm(BINOMIAL, constants, self.statistics, self.log_constant)

    def magnitude(self, cells: slice) -> float:
        return math.lgamma(self.alpha + self.beta + self.statistics[:, cells].sum())

    @staticmethod
    def cdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        return special.betainc(a, b, np.clip(x, 0, 1))

    @staticmethod
    def pdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        inside = np.clip(x, 0, 1)
        log_pdf = special.xlogy(a - 1, inside) + special.xlog1py(b - 1, -inside)
        return np.where(x == inside, np.exp(log_pdf - special.betaln(a, b)), 0.0)

    @staticmethod
    def quantile(q: float, a: NDArray, b: NDArray) -> NDArray:
        return special.betaincinv(a, b, q)


@kernel
def posterior(constants: Constants, successes: float, failures: float) -> tuple[float, float]:
    return constants.alpha + successes, constants.beta + failures


@kernel
def score(constants: Constants, successes: float, failures: float) -> float:
    a, b = posterior(constants, successes, failures)
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b) - constants.log_normalizer


def from_rows(
    cell: NDArray, y: NDArray, n: NDArray, n_cells: int, alpha: float, beta: float
) -> BetaBinomial:
    """Reduce rows to cells."""
    log_ways = special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)
    sums = [np.bincount(cell, values, n_cells) for values in (y, n - y, log_ways)]
    return BetaBinomial(np.stack(sums[:2]), sums[2], alpha, beta)
