"""Normal rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .base import SIGMA, Calibration, Family, Given, Measured, Reader
from .links import IDENTITY


class Gaussian(Family):
    name, title, link = "gaussian", "Gaussian", IDENTITY
    synonyms: tuple[str, ...] = ("normal", "linear")
    is_normal = has_noise = True
    conjugate: str | None = "normal"

    def read(self, response: Reader) -> Measured:
        return response.numbers()

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        center = np.average(net := y - offset, weights=n)
        variance = np.average(np.square(net - center), weights=n)
        return Calibration(float(center), math.sqrt(variance), float(len(y)))

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        sigma = given[SIGMA]
        return -0.5 * np.square((y - eta) / sigma) - np.log(sigma * math.sqrt(2 * math.pi))

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        precision = np.broadcast_to(given[SIGMA] ** -2.0, eta.shape)
        return (y - eta) * precision, precision

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        pm.Normal(name, eta, given[SIGMA], observed=rows.y)

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return rng.normal(eta, given[SIGMA])
