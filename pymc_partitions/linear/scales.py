"""The scales, which are not integrated out, and the sds of the coefficients that they set."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.families.distributions import ScalePrior

STEP_SCALE, INTERACTION_RATIO = "step_scale", "interaction_ratio"
_FARTHEST = 150.0


@dataclass(frozen=True)
class Sd:
    """A standard deviation: the root of a `fixed` variance plus `weights` of scales' squares."""

    fixed: float = 0.0
    weights: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, name: str, factor: float = 1.0) -> "Sd":
        """Return a multiple of one scale."""
        return cls(0.0, ((name, factor**2),))

    def value(self, scales: Mapping[str, Any]) -> Any:
        """Evaluate it on arrays or on PyTensor's variables."""
        return sum((weight * scales[name] ** 2 for name, weight in self.weights), self.fixed) ** 0.5


class StepLaw(Protocol):
    """The priors of the steps' two scales, and how those multiply a product of `order` steps."""

    @property
    def priors(self) -> dict[str, ScalePrior]: ...

    def factors(self, scale: Any, ratio: Any, order: NDArray) -> Any: ...


class Scales:
    """Named scales with their priors, and the sds of the terms and of the noise that they set.

    Under a `law`, the first terms have these `orders`. Its scales come first, unless `fixed`.
    The next terms follow the laws of the `effects`, whose scales come last.
    """

    def __init__(
        self,
        priors: Mapping[str, ScalePrior],
        terms: Sequence[Sd],
        noise: Sd,
        law: StepLaw | None = None,
        orders: Sequence[int] = (),
        fixed: Mapping[str, float] | None = None,
        effects: Sequence[tuple[StepLaw, NDArray]] = (),
    ) -> None:
        self._fixed = dict(fixed or {})
        laws = [(law, np.array(orders)), *effects] if law else []
        self._laws = [(each, list(each.priors), own) for each, own in laws]
        own = {k: v for k, v in (law.priors if law else {}).items() if k not in self._fixed}
        last = {k: v for each, _ in effects for k, v in each.priors.items()}
        self.priors = own | dict(priors) | last
        self.names = list(self.priors)
        self.typical = np.array([prior.typical for prior in self.priors.values()])
        sds = [*terms, noise]
        self._variances = np.array([sd.fixed for sd in sds])
        weights = [[dict(sd.weights).get(name, 0.0) for sd in sds] for name in self.names]
        self._weights = np.reshape(weights, (len(self.names), len(sds)))
        self.sets_steps = np.array([name in own | last for name in self.names], dtype=bool)
        self.sets_sd = self._weights.any(axis=1) | self.sets_steps
        self.sets_noise = self._weights[:, -1] != 0

    def named(self, logs: NDArray) -> dict[str, NDArray]:
        """Return each scale's (state, 1) values."""
        values = np.exp(np.minimum(np.maximum(logs, -_FARTHEST), _FARTHEST))
        return dict(zip(self.names, values.T[..., None], strict=True))

    def log_density(self, logs: NDArray, pooled: NDArray) -> NDArray:
        """Return the prior of (state, scale) logarithms, given how many splits each state lacks."""
        both = zip(self.priors.values(), logs.T, strict=True)
        return sum((prior.log_density(x, pooled) for prior, x in both), np.zeros(len(logs)))

    def by_splits(self, logs: NDArray, n_splits: int) -> NDArray:
        """Return that prior for each (state, number of splits), up to a constant for each state."""
        table = np.zeros((len(logs), n_splits + 1))
        if STEP_SCALE in self.priors:
            table += self.priors[STEP_SCALE].log_density(logs[:, :1], np.arange(n_splits, -1, -1))
        return table

    def setting(self, terms: NDArray) -> tuple[int, ...]:
        """Return the places of the scales on which any of these terms' sds depends."""
        sds = self.sds(self.typical + np.eye(len(self.names) + 1, len(self.names), -1))[0][:, terms]
        return tuple(np.flatnonzero(np.abs(sds[1:] / sds[0] - 1).max(axis=1) > 1e-12).tolist())

    def sds(self, logs: NDArray) -> tuple[NDArray, NDArray]:
        """Return the (state, term) prior sds, and the noise's sd."""
        values = np.exp(np.minimum(np.maximum(logs, -_FARTHEST), _FARTHEST))
        sds = np.sqrt(self._variances + np.square(values) @ self._weights)
        named, first = dict(zip(self.names, values.T[..., None], strict=True)) | self._fixed, 0
        for law, (scale, ratio), orders in self._laws:
            own = slice(first, first := first + len(orders))
            sds[:, own] *= law.factors(named[scale], named[ratio], orders)
        return sds[:, :-1], np.ascontiguousarray(sds[:, -1])
