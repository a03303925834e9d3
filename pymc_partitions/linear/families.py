"""The likelihoods that are not Normal, as functions of the linear predictor.

A row has `y` events in `n` trials, or in `n` merged rows. `eta` is (draw, row), and `alpha`, which
only the negative binomial reads, is (draw, 1).
"""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammaln, logit

from pymc_partitions.linear.algebra import rows

# On a link scale, even the smallest study expects no step far beyond a unit.
_LEAST_SIZE = 32.0


def _softplus(x: NDArray) -> NDArray:
    # Three times as fast as `logaddexp`, and its absolute error is as small.
    out = np.exp(np.minimum(x, rows.MAX_EXPONENT))
    out += 1
    return np.maximum(np.log(out, out=out), x, out=out)


def _exp(x: NDArray) -> NDArray:
    return np.exp(np.minimum(x, rows.MAX_EXPONENT))


class Family(ABC):
    """`unit` is a large difference on the link scale."""

    kind: int  # its branch in `rows.add_errors`
    unit: float
    has_trials = has_dispersion = False

    @abstractmethod
    def center(self, y: NDArray, n: NDArray, offset: NDArray) -> float:
        """Return the link of the overall rate."""

    @abstractmethod
    def mean(self, eta: NDArray) -> NDArray:
        """Return the mean of one trial."""

    @abstractmethod
    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray) -> NDArray:
        """Return the part of the log likelihood that depends on `eta`; it adds up over rows."""

    @abstractmethod
    def remainder(self, y: NDArray, n: NDArray, alpha: NDArray) -> NDArray:
        """Return the rest of the log likelihood of rows that were not merged."""

    @abstractmethod
    def slopes(
        self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the first derivative in `eta`, and minus the second."""

    @abstractmethod
    def size(self, y: NDArray, n: NDArray) -> float:
        """Return the study's size: how many rows with a noise of one `unit` it is worth."""

    def kurtosis(self, n: NDArray, variance: NDArray) -> NDArray:
        """Return the excess kurtosis of a row's slope, given its variance."""
        return 1 / variance


class Binomial(Family):
    kind, unit, has_trials = rows.BINOMIAL, 2.0, True

    def center(self, y: NDArray, n: NDArray, offset: NDArray) -> float:
        return float(logit((y.sum() + 0.5) / (n.sum() + 1)) - np.average(offset, weights=n))

    def size(self, y: NDArray, n: NDArray) -> float:
        return float(n.sum()) + _LEAST_SIZE

    def mean(self, eta: NDArray) -> NDArray:
        return expit(eta)

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray) -> NDArray:
        return y * eta - n * _softplus(eta)

    def remainder(self, y: NDArray, n: NDArray, alpha: NDArray) -> NDArray:
        return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)

    def slopes(
        self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray
    ) -> tuple[NDArray, NDArray]:
        p = expit(eta)
        return y - n * p, n * p * (1 - p)

    def kurtosis(self, n: NDArray, variance: NDArray) -> NDArray:
        return 1 / variance - 6 / n


class _Counts(Family):
    unit = 1.0

    def center(self, y: NDArray, n: NDArray, offset: NDArray) -> float:
        top = offset.max()
        return float(np.log((y.sum() + 0.5) / np.sum(n * np.exp(offset - top))) - top)

    def mean(self, eta: NDArray) -> NDArray:
        return _exp(eta)


class Poisson(_Counts):
    kind = rows.POISSON

    def size(self, y: NDArray, n: NDArray) -> float:
        return float(y.sum()) + _LEAST_SIZE

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray) -> NDArray:
        return y * eta - n * _exp(eta)

    def remainder(self, y: NDArray, n: NDArray, alpha: NDArray) -> NDArray:
        return -gammaln(y + 1)

    def slopes(
        self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray
    ) -> tuple[NDArray, NDArray]:
        mean = n * _exp(eta)
        return y - mean, mean


class NegativeBinomial(_Counts):
    kind, has_dispersion = rows.NEGATIVE_BINOMIAL, True

    def size(self, y: NDArray, n: NDArray) -> float:
        # A row is worth at most alpha events, which is about 2 as a rule.
        return float(y.sum() / (1 + y.mean() / 2)) + _LEAST_SIZE

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray) -> NDArray:
        log_odds = eta - np.log(alpha)
        return y * log_odds - (y + n * alpha) * _softplus(log_odds)

    def remainder(self, y: NDArray, n: NDArray, alpha: NDArray) -> NDArray:
        return gammaln(y + alpha) - gammaln(alpha) - gammaln(y + 1)

    def slopes(
        self, y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray
    ) -> tuple[NDArray, NDArray]:
        p, size = expit(eta - np.log(alpha)), y + n * alpha
        return y - size * p, size * p * (1 - p)


FAMILIES: dict[str, Family] = {
    "bernoulli": Binomial(),
    "binomial": Binomial(),
    "poisson": Poisson(),
    "negativebinomial": NegativeBinomial(),
}
