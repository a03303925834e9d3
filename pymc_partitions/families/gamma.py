"""Positive rows whose sd is `sigma` times their mean, with the log link."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from .base import SIGMA, Calibration, Family, Given, Measured, Reader
from .links import LOG, exp


class Gamma(Family):
    name, title, link = "gamma", "Gamma", LOG
    has_noise = merges = True

    def read(self, response: Reader) -> Measured:
        return response.positive()

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        logs = np.log(y) - offset
        center = np.logaddexp.reduce(logs) - np.log(len(y))
        return Calibration(float(center), float(logs.std()), float(len(y)))

    def derived(self, given: Given) -> dict[str, Any]:
        return {"alpha": given[SIGMA] ** -2.0}

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        return -(y * exp(-eta) + n * eta) / given[SIGMA] ** 2

    def remainder(self, y: NDArray, n: NDArray, given: Given) -> NDArray:
        alpha = given[SIGMA] ** -2.0
        return alpha * np.log(alpha) - gammaln(alpha) + (alpha - 1) * np.log(y)

    def distinct(self, y: NDArray, n: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        return np.exp(np.log(y).mean(keepdims=True)), np.ones(1), np.array([len(y)])

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        ratio, alpha = y * exp(-eta), given[SIGMA] ** -2.0
        return alpha * (ratio - n), alpha * ratio

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        alpha = given[SIGMA] ** -2.0
        pm.Gamma(name, alpha, alpha * pm.math.exp(-eta), observed=rows.y)

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return rng.gamma(given[SIGMA] ** -2.0, exp(eta) * given[SIGMA] ** 2)
