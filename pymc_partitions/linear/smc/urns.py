"""A density over an unordered factor's groupings: its levels fall one by one into some urns.

A level prefers the urns of the levels that it resembles. In a long factor the rows say which those
are, at each state's own scales, so a draw is nearly one from the posterior given the scales: the
sequential imputation of MacEachern, Clyde and Liu. Otherwise the pilots say so.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.sweeps import new_stream, uniform
from pymc_partitions.linear.smc.likeness import Traits, liking
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.compiling import inlined, inner, kernel
from pymc_partitions.partitions.exponential import exponential

# So many levels' chances are multiplied before a logarithm, which bounded masses allow.
_RUN, _LEAST_MASS, _MOST_MASS = 16, 1e-15, 1e6


class _Levels(NamedTuple):
    """The levels in the `order` of their falling, with their `liking` or else their traits."""

    first: int
    order: NDArray
    liking: NDArray
    values: NDArray
    errors: NDArray


class _Filling(NamedTuple):
    """Buffers."""

    mass: NDArray  # per urn: the chance of the falling level, beside that of an empty urn
    ratio: NDArray  # per urn
    members: NDArray  # per urn
    means: NDArray  # (trait, urn)
    variances: NDArray  # (trait, urn)
    own: NDArray  # (2, trait): the falling level's values and their errors' variances
    chance: NDArray  # per number of urns
    urn: NDArray  # per fallen level
    lead: NDArray  # per urn: its first level
    place: NDArray  # per first level: its urn

    @classmethod
    def for_(cls, size: int, n_traits: int, n_counts: int) -> "_Filling":
        by_urn, by_trait = np.empty((3, size)), np.empty((2, n_traits, size))
        rest = np.empty((2, n_traits)), np.empty(n_counts), *np.empty((3, size), dtype=np.int64)
        return cls._make([*by_urn, *by_trait, *rest])


@inlined
def _by_liking(own: NDArray, n_used: int, work: _Filling) -> None:
    for k in range(n_used):
        work.mass[k] = 0.0
    for earlier in range(len(own)):
        work.mass[work.urn[earlier]] += own[earlier] / work.members[work.urn[earlier]]


@inlined
def _by_traits(n: int, work: _Filling) -> None:
    """Write the level's likelihood in each of `n` urns, relative to that in an empty one."""
    mass, ratio, alone = work.mass, work.ratio, 0.0
    for k in range(n):
        mass[k], ratio[k] = 0.0, 1.0
    for trait in range(len(work.means)):
        value, error = work.own[0, trait], work.own[1, trait]
        means, variances = work.means[trait], work.variances[trait]
        alone += value * value / (1 + error)
        for k in range(n):
            precision = 1 / (error + variances[k])
            mass[k] += (value - means[k]) * (value - means[k]) * precision
            ratio[k] *= precision * (1 + error)
    for k in range(n):
        found = exponential(0.5 * (alone - mass[k])) * math.sqrt(ratio[k])
        found = found if found > _LEAST_MASS else _LEAST_MASS
        mass[k] = found if found < _MOST_MASS else _MOST_MASS


@inlined
def _join(k: int, work: _Filling) -> None:
    work.members[k] += 1
    for trait in range(len(work.means)):
        share = work.variances[trait, k] / (work.variances[trait, k] + work.own[1, trait])
        work.means[trait, k] += share * (work.own[0, trait] - work.means[trait, k])
        work.variances[trait, k] = share * work.own[1, trait]


@inner
def _fall(
    grouping: NDArray,
    levels: _Levels,
    units: NDArray,
    counts: NDArray,
    count: float,
    work: _Filling,
    stream: NDArray,
    out: NDArray,
) -> None:
    size, n_used, mass, chance = len(levels.order), 0, work.mass, work.chance
    spare = tuning.SPARE_URNS / size
    for at in range(size):
        work.place[at] = -1
    for at in range(size):
        level, total, k = levels.order[at], 0.0, 0
        for trait in range(len(work.means)):
            work.own[0, trait] = units[0, trait] * levels.values[level, trait]
            work.own[1, trait] = units[1, trait] * levels.errors[level, trait]
        if len(work.means):
            _by_traits(n_used, work)
        else:
            _by_liking(levels.liking[at, :at], n_used, work)
        for each in range(n_used):
            total += mass[each]
        if count:
            left = uniform(stream) * (total + max(count - n_used, spare))
            k = 0 if left < total else n_used
            while k < n_used and left >= mass[k]:
                left, k = left - mass[k], k + 1
        else:
            label = grouping[level] - levels.first
            k = work.place[label] = n_used if work.place[label] < 0 else work.place[label]
        is_new, own, kept = k == n_used, mass[k], at % _RUN != 0
        for j in range(len(counts)):
            empty = counts[j] - n_used
            empty = empty if empty > spare else spare
            chance[j] = (chance[j] if kept else 1.0) * (empty if is_new else own) / (empty + total)
        for j in range(len(counts) if (at + 1) % _RUN == 0 or at + 1 == size else 0):
            out[j] += math.log(chance[j] + 1e-300)
        if is_new:
            n_used, work.members[k], work.lead[k] = n_used + 1, 0.0, level
            for trait in range(len(work.means)):
                work.means[trait, k], work.variances[trait, k] = 0.0, 1.0
        work.urn[at], work.lead[k] = k, min(work.lead[k], level)
        _join(k, work)
    for at in range(size if count else 0):
        grouping[levels.order[at]] = levels.first + work.lead[work.urn[at]]


@kernel
def _fill_urns(
    groupings: NDArray,
    levels: _Levels,
    units: NDArray,
    counts: NDArray,
    chosen: NDArray,
    work: _Filling,
    stream: NDArray,
    out: NDArray,
) -> None:
    """Draw the states that have a `chosen` number of urns; add each (state, count)'s log chance.

    `units` multiply each state's values and errors, so that every trait's prior is standard.
    """
    for i in range(len(groupings)):
        own = groupings[i, levels.first :]
        _fall(own, levels, units[i], counts, chosen[i], work, stream, out[i])


@cache
def _counts(size: int) -> tuple[NDArray, NDArray]:
    """Return numbers of urns, up to so many that no two levels share one, and a smoothing matrix.

    A few urns all get filled, so those numbers must lie close. A fraction stands for both sides.
    """
    counts = [1.0]
    while (last := counts[-1]) < 100 * size**2:
        spread = math.sqrt(last * math.exp(-size / last)) * (1 + last / size)
        counts.append(last + min(max(1.7 * spread, 1.5 if last < 6 else 2.0), last))
    logs = np.log(counts)
    smoothing = np.exp(-0.5 * np.square((logs - logs[:, None]) / tuning.URN_BLUR))
    smoothing *= np.gradient(logs)
    return np.array(counts), smoothing / smoothing.sum(axis=1, keepdims=True)


class Urns:
    """One unordered axis: how its levels resemble each other, and each band's number of urns."""

    def __init__(
        self, target: Target, at: int, groupings: NDArray, scales: NDArray, members: NDArray
    ) -> None:
        axis, nothing = target.groupings.axes[at], np.empty((0, 0))
        long = [factor for factor in target.predictor.many_levels if factor.axis == at]
        self._traits = traits = Traits(target, long[0], groupings, scales) if long else None
        if traits:
            own = traits.order, nothing, traits.values, traits.errors
        else:
            none = np.empty((axis.size, 0))
            own = np.arange(axis.size), liking(groupings[:, axis.levels]), none, none
        self._levels = _Levels(axis.levels.start, *own)
        self._counts, smoothing = _counts(axis.size)
        logs = self._log_chances(np.array(groupings), scales, np.zeros(len(scales)), None)
        fits = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
        self._shares = (members @ fits + 2 * fits.mean(axis=0) + 1 / len(self._counts)) @ smoothing
        self._shares /= self._shares.sum(axis=1, keepdims=True)

    def _log_chances(
        self, groupings: NDArray, scales: NDArray, chosen: NDArray, rng: np.random.Generator | None
    ) -> NDArray:
        out, levels = np.zeros((len(groupings), len(self._counts))), self._levels
        units = self._traits.units(scales) if self._traits else np.empty((len(scales), 2, 0))
        work = _Filling.for_(len(levels.order), levels.values.shape[1], len(self._counts))
        stream = new_stream(rng) if rng else np.zeros(1, dtype=np.uint64)
        _fill_urns(groupings, levels, units, self._counts, chosen, work, stream, out)
        return out

    def fill(
        self, groupings: NDArray, scales: NDArray, band: NDArray, rng: np.random.Generator | None
    ) -> NDArray:
        """As `Broad.fill`, for this axis."""
        chosen = np.zeros(len(band))
        if rng:
            below = self._shares.cumsum(axis=1)[band, :-1] < rng.random((len(band), 1))
            chosen = self._counts[below.sum(axis=1)] * (band >= 0)
        logs = self._log_chances(groupings, scales, chosen, rng)
        top = logs.max(axis=1, keepdims=True)
        return top + np.log(np.exp(logs - top) @ self._shares.T)
