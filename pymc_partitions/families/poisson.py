"""Counts whose variance is their mean, with the log link."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from .base import LEAST_SIZE, Calibration, Family, Given, Measured, Reader
from .links import LOG, exp


def rate(pm: Any, eta: Any) -> Any:
    """Return the mean in a graph. The prior reaches rates at which NumPy cannot draw counts."""
    return pm.math.exp(pm.math.minimum(eta, 33.0))


def counts(rng: np.random.Generator, mean: NDArray) -> NDArray:
    # NumPy refuses rates that overflow an integer, which a vague prior can reach.
    return rng.poisson(np.minimum(mean, 1e18))


class Poisson(Family):
    name, title, link = "poisson", "Poisson", LOG
    synonyms: tuple[str, ...] = ("count",)
    is_discrete = has_exposure = merges = True
    conjugate: str | None = "poisson"

    def read(self, response: Reader) -> Measured:
        return response.counts()

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        # A prior centred on no events would narrow their bound. The rule of three sets it then.
        top, events = offset.max(), y.sum() + 0.5 if y.any() else 3.0
        center = np.log(events / np.sum(n * np.exp(offset - top))) - top
        return Calibration(float(center), 1.0, float(y.sum()) + LEAST_SIZE)

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        return y * eta - n * exp(eta)

    def remainder(self, y: NDArray, n: NDArray, given: Given) -> NDArray:
        return -gammaln(y + 1)

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        mean = n * exp(eta)
        return y - mean, mean

    def kurtosis(self, n: NDArray, variance: NDArray) -> NDArray:
        return 1 / variance

    def separation(self, y: NDArray, n: NDArray) -> NDArray:
        return -1.0 * (y == 0)

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        pm.Poisson(name, rate(pm, eta), observed=rows.y.astype(np.int64))

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return counts(rng, exp(eta))
