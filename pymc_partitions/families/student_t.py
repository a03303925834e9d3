"""Rows with heavy tails, whose degrees of freedom are unknown."""

from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from .base import SIGMA, Given, Measured, Parameter
from .distributions import InverseGamma
from .gaussian import Gaussian


class StudentT(Gaussian):
    name, title, synonyms = "t", "Student-t", ("student", "studentt", "robust")
    is_normal, tails, conjugate = False, "nu", None
    # The median is 17. One gross outlier would pull a flatter prior below 2, where the other rows
    # seem far more precise than they are.
    parameters = MappingProxyType(
        {"nu": Parameter(InverseGamma(3.0, 45.0), "degrees of freedom (few mean heavy tails)")}
    )

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        nu, width = given["nu"], given[SIGMA] * np.sqrt(given["nu"])
        falls = (nu + 1) / 2 * np.log1p(np.square((y - eta) / width))
        return -falls - np.log(width) - betaln(nu / 2, 0.5)

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        nu, variance = given["nu"], given[SIGMA] ** 2
        slope = (nu + 1) * (y - eta) / (nu * variance + np.square(y - eta))
        # The expected curvature, as the observed one is negative in the tails.
        return slope, np.broadcast_to((nu + 1) / (nu + 3) / variance, eta.shape)

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        pm.StudentT(name, nu=given["nu"], mu=eta, sigma=given[SIGMA], observed=rows.y)

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return eta + given[SIGMA] * rng.standard_t(given["nu"], eta.shape)
