"""Priors of scales, as densities of their logarithms.

Each is written once for NumPy, Numba and PyTensor, whose module is passed as `xp`. `pooled` is the
number of splits that the partition lacks; only the steps' scale reads it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import brief, inner

# How sharply the tail of `LogLogistic` bends at `huge`.
_BEND = 4.0


@dataclass(frozen=True)
class LogNormal:
    """A scale whose logarithm is Normal."""

    mu: float
    sigma: float

    @property
    def typical(self) -> float:
        return self.mu

    def log_density(self, x: Any, pooled: Any = 0, xp: Any = np) -> Any:
        distance = (x - self.mu) / self.sigma
        return -0.5 * distance**2 - math.log(self.sigma * math.sqrt(2 * math.pi))

    def add(self, pm: Any, name: str, dims: str | None = None) -> Any:
        return pm.LogNormal(name, self.mu, self.sigma, dims=dims)

    def draw(self, uniform: Any, pooled: Any, xp: Any) -> Any:
        return self.mu + self.sigma * math.sqrt(2) * xp.erfinv(2 * uniform[0] - 1)


@dataclass(frozen=True)
class HalfNormal:
    """A scale that is the size of a Normal number."""

    sigma: float

    @property
    def typical(self) -> float:
        return math.log(self.sigma / 2)

    def log_density(self, x: Any, pooled: Any = 0, xp: Any = np) -> Any:
        relative = xp.minimum(x - math.log(self.sigma), 100)
        return relative - 0.5 * xp.exp(2 * relative) + 0.5 * math.log(2 / math.pi)

    def add(self, pm: Any, name: str, dims: str | None = None) -> Any:
        return pm.HalfNormal(name, np.float64(self.sigma), dims=dims)


@dataclass(frozen=True)
class InverseGamma:
    """A scale whose reciprocal is Gamma: seldom far below its `scale` over its `shape`."""

    shape: float
    scale: float

    @property
    def typical(self) -> float:
        return math.log(self.scale / self.shape)

    def log_density(self, x: Any, pooled: Any = 0, xp: Any = np) -> Any:
        relative = xp.minimum(math.log(self.scale) - x, 100)
        return self.shape * relative - xp.exp(relative) - math.lgamma(self.shape)

    def add(self, pm: Any, name: str, dims: str | None = None) -> Any:
        return pm.InverseGamma(name, self.shape, self.scale, dims=dims)


@dataclass(frozen=True)
class LogLogistic:
    """A scale whose logarithm is logistic, with a tail that thins as more levels are pooled.

    The chance of exceeding s is the logistic's, times (1 + (s / huge)^4)^(-share * pooled / 4).
    """

    median: float
    width: float
    huge: float = 1.0
    share: float = 0.0

    @property
    def typical(self) -> float:
        return math.log(self.median)

    def log_density(self, x: Any, pooled: Any = 0, xp: Any = np) -> Any:
        own = (x - self.typical) / self.width
        tail = xp.logaddexp(0.0, own)
        log_hazard = own - tail - math.log(self.width)
        if not self.share:
            return log_hazard - tail
        beyond, power = _BEND * (x - math.log(self.huge)), self.share * pooled
        thinned = xp.logaddexp(0.0, beyond)
        ratio = xp.exp(xp.minimum(beyond - thinned - log_hazard, 100))
        return log_hazard + xp.log1p(power * ratio) - tail - power / _BEND * thinned

    def draw(self, uniform: Any, pooled: Any, xp: Any) -> Any:
        """Invert both factors of the chance of exceeding; their product is the smaller one's."""
        own = self.typical + self.width * xp.log(uniform[0] / (1 - uniform[0]))
        rate = xp.minimum(-_BEND * xp.log(uniform[1]) / (self.share * pooled + 1e-9), 500)
        return xp.minimum(own, math.log(self.huge) + xp.log(xp.expm1(rate)) / _BEND)


ScalePrior = LogNormal | HalfNormal | InverseGamma | LogLogistic

_KINDS = LogNormal, HalfNormal, InverseGamma, LogLogistic
_NUMBERS = dict.fromkeys(["typical", *(field.name for kind in _KINDS for field in fields(kind))])
_normal, _half, _gamma, _logistic = (inner(kind.log_density) for kind in _KINDS)


def tabulated(priors: Sequence[ScalePrior]) -> NDArray:
    """Return a record for each prior, which stands in for it in a kernel."""
    rows = [(_KINDS.index(type(p)), *(getattr(p, k, 0.0) for k in _NUMBERS)) for p in priors]
    return np.array(rows, dtype=[(name, float) for name in ("kind", *_NUMBERS)])


@brief
def add_log_densities(table: NDArray, logs: NDArray, pooled: NDArray, total: NDArray) -> None:
    """Add those of (state, scale) logarithms to each state's `total`."""
    for i in range(len(logs)):
        for k in range(len(table)):
            prior, x = table[k], logs[i, k]
            if prior.kind == 0:
                total[i] += _normal(prior, x, pooled[i, k], np)
            elif prior.kind == 1:
                total[i] += _half(prior, x, pooled[i, k], np)
            elif prior.kind == 2:
                total[i] += _gamma(prior, x, pooled[i, k], np)
            else:
                total[i] += _logistic(prior, x, pooled[i, k], np)
