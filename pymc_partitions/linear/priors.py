"""The priors over what is not integrated out: the partition, and the logarithms of the scales."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from pymc_partitions.design import Layout
from pymc_partitions.linear.algebra.tables import Axes
from pymc_partitions.partitions.groupings import Groupings, log_binomials
from pymc_partitions.partitions.prior import log_normalizer

Penalty = float | Literal["adaptive"]


class PartitionPrior:
    """exp(-penalty * pools) or, if adaptive, splits that are present with one unknown chance."""

    def __init__(self, layout: Layout, groupings: Groupings, penalty: Penalty) -> None:
        self._groupings, axes, n = groupings, groupings.axes, groupings.n_splits
        by_groups, by_splits = np.zeros(groupings.n_levels), np.zeros(n + 1)
        if penalty == "adaptive":
            by_splits = betaln(np.arange(n + 1) + 1, n - np.arange(n + 1) + 1)
            for axis in axes:
                by_groups[axis.levels] = log_binomials(axis.size - 1) - axis.log_ways()
        else:
            by_splits -= sum(log_normalizer(p.shape, penalty) for p in layout.profiles)
        sizes = [axis.size for axis in axes]
        self.axes = Axes(
            of_level=np.repeat(np.arange(len(axes)), sizes).astype(np.int64),
            bounds=np.cumsum([0, *sizes]),
            is_ordered=np.array([axis.is_ordered for axis in axes], dtype=bool),
            profile=np.array([axis.profile for axis in axes], dtype=np.int64),
            profile_bounds=np.cumsum([0, *map(len, groupings.by_profile)]),
            by_groups=by_groups,
            by_splits=by_splits,
            penalty=0.0 if penalty == "adaptive" else float(penalty),
        )

    def log_density(self, groupings: NDArray) -> NDArray:
        axes, firsts = self.axes, self.axes.bounds[:-1]
        groups = np.add.reduceat(groupings == self._groupings.position, firsts, axis=1, dtype=int)
        splits = groups.sum(axis=1) - len(firsts)
        total = axes.by_splits[splits] + axes.by_groups[firsts + groups - 1].sum(axis=1)
        if axes.penalty:
            for own in np.split(groups, axes.profile_bounds[1:-1], axis=1):
                total -= axes.penalty * own.prod(axis=1)
        return total


@dataclass(frozen=True)
class LogNormal:
    """The prior of a scale whose logarithm is Normal."""

    mu: float
    sigma: float

    @property
    def typical(self) -> float:
        return self.mu

    def log_density(self, log_scale: NDArray) -> NDArray:
        distance = (log_scale - self.mu) / self.sigma
        return -0.5 * distance**2 - math.log(self.sigma * math.sqrt(2 * math.pi))


@dataclass(frozen=True)
class HalfNormal:
    """The prior of a scale that is the size of a Normal number."""

    sigma: float

    @property
    def typical(self) -> float:
        return math.log(self.sigma / 2)

    def log_density(self, log_scale: NDArray) -> NDArray:
        relative = np.minimum(log_scale - math.log(self.sigma), 100)
        return relative - 0.5 * np.exp(2 * relative) + 0.5 * math.log(2 / math.pi)


STEP_SCALE = LogNormal(-1.4, 1.2)
"""A step's sd, in units."""
INTERACTION_RATIO = LogNormal(-1.2, 1.0)
"""How much smaller each further factor makes an interaction."""
INTERCEPT_SD, COVARIATE_SD = 2.0, 2.5
"""In units; a covariate's is the effect of one of its sds."""
DISPERSION = LogNormal(1.0, 2.0)
"""The negative binomial's alpha."""


@dataclass(frozen=True)
class Sd:
    """A standard deviation: a constant times powers of named scales."""

    constant: float
    powers: tuple[tuple[str, float], ...] = ()


def step_sds(kinds: Sequence[tuple[int, ...]], unit: float, scale: str, ratio: str) -> list[Sd]:
    """Return the prior sd of each kind of term, given the names of the step prior's scales."""
    return [
        Sd(unit, ((scale, 1), (ratio, len(kind) - 1))) if kind else Sd(INTERCEPT_SD * unit)
        for kind in kinds
    ]


class Scales:
    """Named scales with their priors, and the sds of the terms and of the noise that they set."""

    def __init__(
        self, priors: dict[str, LogNormal | HalfNormal], terms: Sequence[Sd], noise: Sd
    ) -> None:
        self.priors, self.names = priors, list(priors)
        self.typical = np.array([prior.typical for prior in priors.values()])
        sds = [*terms, noise]
        self.log_constants = np.log([sd.constant for sd in sds])
        powers = [[dict(sd.powers).get(name, 0.0) for sd in sds] for name in priors]
        self.powers = np.reshape(powers, (len(priors), len(sds)))
        self.sets_sd = self.powers.any(axis=1)
        self.sets_noise = self.powers[:, -1] != 0

    def log_density(self, logs: NDArray) -> NDArray:
        parts = (
            prior.log_density(x) for prior, x in zip(self.priors.values(), logs.T, strict=True)
        )
        return sum(parts, np.zeros(len(logs)))

    def sds(self, logs: NDArray) -> tuple[NDArray, NDArray]:
        """Return the (draw, term) prior sds, and the noise's sd."""
        sds = np.exp(np.clip(self.log_constants + logs @ self.powers, -300, 300))
        return sds[:, :-1], np.ascontiguousarray(sds[:, -1])
