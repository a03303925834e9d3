"""The scales, which are not integrated out, and the sds of the coefficients that they set."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.families.distributions import ScalePrior, add_log_densities, tabulated
from pymc_partitions.partitions.compiling import brief

STEP_SCALE, INTERACTION_RATIO = "step_scale", "interaction_ratio"
_FARTHEST = 150.0
# Interactions follow the steps up to this scale, since a huge step need not have huge ones.
_FOLLOWED = 2.0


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


class Powers(NamedTuple):
    """Each term's factor: a `constant`, times powers of the two scales and of a `damping`."""

    constant: NDArray
    scale: NDArray
    ratio: NDArray
    damping: NDArray

    def value(self, scale: Any = 1.0, ratio: Any = 1.0) -> Any:
        """Evaluate them on arrays or on PyTensor's variables."""
        found, bases = self.constant, (scale, ratio, (1 + (scale / _FOLLOWED) ** 2) ** -0.5)
        for base, powers in zip(bases, self[1:], strict=True):
            # An input that a rewrite could drop would break a graph's gradient, so it stays out.
            found = found * base ** (1.0 * powers) if powers.any() else found
        return found


class StepLaw(Protocol):
    """The priors of the steps' two scales, and how those multiply a product of `order` steps."""

    @property
    def priors(self) -> dict[str, ScalePrior]: ...

    def powers(self, order: NDArray) -> Powers: ...


class Scales:
    """Named scales with their priors, and the sds of the terms and of the noise that they set.

    Under a `law`, the first terms have these `orders`. Its scales come first, unless `fixed`.
    The next terms follow the laws of the `effects`, whose scales come last. The prior of a scale
    in `reads` depends on the partition of that law.
    """

    def __init__(
        self,
        priors: Mapping[str, ScalePrior],
        terms: Sequence[Sd],
        noise: Sd,
        law: StepLaw | None = None,
        orders: Sequence[int] | NDArray = (),
        fixed: Mapping[str, float] | None = None,
        effects: Sequence[tuple[StepLaw, NDArray]] = (),
    ) -> None:
        fixed = fixed or {}
        own = {k: v for k, v in (law.priors if law else {}).items() if k not in fixed}
        last = {k: v for each, _ in effects for k, v in each.priors.items() if k not in fixed}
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
        self._table = tabulated(list(self.priors.values()))
        self._powers, self._dampings = np.zeros((2, len(self.names), len(sds)))
        self._logs, self.reads, first = np.zeros(len(sds)), dict[int, int](), 0
        for basis, (each, order) in enumerate([(law, np.array(orders)), *effects] if law else []):
            at, powers = slice(first, first := first + len(order)), each.powers(order)
            for m, name in enumerate(each.priors):
                if name not in fixed:
                    k = self.names.index(name)
                    self._powers[k, at], self._dampings[k, at] = (
                        powers[1 + m],
                        powers.damping * (not m),
                    )
                    self.reads |= {k: basis} if getattr(self.priors[name], "share", 0) else {}
            known = powers._replace(damping=powers.damping - self._dampings[:, at].sum(axis=0))
            self._logs[at] = np.log(known.value(*(fixed.get(k, 1.0) for k in each.priors)))

    def named(self, logs: NDArray) -> dict[str, NDArray]:
        """Return each scale's (state, 1) values."""
        values = np.exp(np.minimum(np.maximum(logs, -_FARTHEST), _FARTHEST))
        return dict(zip(self.names, values.T[..., None], strict=True))

    def log_density(self, logs: NDArray, pooled: NDArray) -> NDArray:
        """Return the prior of (state, scale) logarithms, given the splits that each one lacks."""
        total, counts = np.zeros(len(logs)), np.zeros(logs.shape)
        counts += np.transpose(np.atleast_2d(np.transpose(pooled)))
        add_log_densities(self._table, np.array(logs, dtype=float, order="C"), counts, total)
        return total

    def setting(self, terms: NDArray) -> tuple[int, ...]:
        """Return the places of the scales on which any of these terms' sds depends."""
        sds = self.sds(self.typical + np.eye(len(self.names) + 1, len(self.names), -1))[0][:, terms]
        return tuple(np.flatnonzero(np.abs(sds[1:] / sds[0] - 1).max(axis=1) > 1e-12).tolist())

    def sds(self, logs: NDArray) -> tuple[NDArray, NDArray]:
        """Return the (state, term) prior sds, and the noise's sd."""
        sds, sigma = np.empty((len(logs), len(self._variances))), np.empty(len(logs))
        fixed = self._variances, self._weights, self._powers, self._dampings, self._logs
        _fill_sds(*fixed, np.array(logs, dtype=float, order="C"), sds, sigma)
        return sds[:, :-1], sigma


@brief
def _fill_sds(
    variances: NDArray,
    weights: NDArray,
    powers: NDArray,
    dampings: NDArray,
    constants: NDArray,
    logs: NDArray,
    sds: NDArray,
    sigma: NDArray,
) -> None:
    n_scales, n_sds = weights.shape
    for i in range(len(logs)):
        own, out, total = logs[i], sds[i], constants.copy()
        for term in range(n_sds):
            out[term] = variances[term]
        for k in range(n_scales):
            log = math.copysign(_FARTHEST, own[k]) if abs(own[k]) > _FARTHEST else own[k]
            square = math.exp(2 * log)
            damping = -0.5 * math.log1p(square / _FOLLOWED**2)
            for term in range(n_sds):
                out[term] += square * weights[k, term]
                total[term] += log * powers[k, term] + damping * dampings[k, term]
        for term in range(n_sds):
            out[term] = math.sqrt(out[term]) * math.exp(total[term])
        sigma[i] = out[n_sds - 1]
