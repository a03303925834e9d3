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

    def value(self, scale: Any, ratio: Any) -> Any:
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
        fixed = fixed or {}
        own = {k: v for k, v in (law.priors if law else {}).items() if k not in fixed}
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
        self._table = tabulated(list(self.priors.values()))
        # The rows are the scales' powers, and then the damping's and the constant's logarithm.
        self._powers, first = np.zeros((len(self.names) + 2, len(sds))), 0
        for each, order in [(law, np.array(orders)), *effects] if law else []:
            at, powers = slice(first, first := first + len(order)), each.powers(order)
            for name, row in zip(each.priors, powers[1:], strict=False):
                if name in self.priors:
                    self._powers[self.names.index(name), at] = row
            is_free = next(iter(each.priors)) in self.priors
            self._powers[-2, at] = damping = powers.damping * is_free
            known = powers._replace(damping=powers.damping - damping * 1.0)
            self._powers[-1, at] = np.log(known.value(*(fixed.get(k, 1.0) for k in each.priors)))

    def named(self, logs: NDArray) -> dict[str, NDArray]:
        """Return each scale's (state, 1) values."""
        values = np.exp(np.minimum(np.maximum(logs, -_FARTHEST), _FARTHEST))
        return dict(zip(self.names, values.T[..., None], strict=True))

    def log_density(self, logs: NDArray, pooled: NDArray) -> NDArray:
        """Return the prior of (state, scale) logarithms, given how many splits each state lacks."""
        total, counts = np.zeros((2, len(logs)))
        counts += pooled
        add_log_densities(self._table, np.array(logs, dtype=float, order="C"), counts, total)
        return total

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
        sds, sigma = np.empty((len(logs), len(self._variances))), np.empty(len(logs))
        fixed = self._variances, self._weights, self._powers
        _fill_sds(*fixed, np.array(logs, dtype=float, order="C"), sds, sigma)
        return sds[:, :-1], sigma


@brief
def _fill_sds(
    variances: NDArray,
    weights: NDArray,
    powers: NDArray,
    logs: NDArray,
    sds: NDArray,
    sigma: NDArray,
) -> None:
    """Only the first scale can be damped."""
    n_scales, n_sds = weights.shape
    for i in range(len(logs)):
        own, out, damping = logs[i], sds[i], 0.0
        for term in range(n_sds):
            out[term] = variances[term]
        for k in range(n_scales):
            if abs(own[k]) > _FARTHEST:
                own[k] = math.copysign(_FARTHEST, own[k])
            square = math.exp(2 * own[k])
            damping = damping if k else -0.5 * math.log1p(square / _FOLLOWED**2)
            for term in range(n_sds):
                out[term] += square * weights[k, term]
        for term in range(n_sds):
            total = powers[n_scales + 1, term] + damping * powers[n_scales, term]
            for k in range(n_scales):
                total += own[k] * powers[k, term]
            out[term] = math.sqrt(out[term]) * math.exp(total)
        sigma[i] = out[n_sds - 1]
