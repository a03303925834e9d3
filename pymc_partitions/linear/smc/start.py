"""The start for a partition and its scales: seeds, ring, uniform and broad parts, fitted to pilots.

In each band of partitions, the scales' logarithms follow a warped Student t.
"""

import math
from copy import copy
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pymc_partitions.annealing.start import Shares, draw_listed, draw_parts
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.broad import Bands, Broad
from pymc_partitions.partitions.groupings import Groupings


@cache
def _words(n: int) -> NDArray:
    return np.random.PCG64(0).random_raw(n) | np.uint64(1)


def keys(groupings: NDArray) -> NDArray:
    """Return a 64-bit key for each row. Collisions are too rare to matter."""
    return groupings.astype(np.uint64) @ _words(groupings.shape[1])


def distinct(groupings: NDArray) -> NDArray:
    """Return the places of the distinct rows, in order of first appearance."""
    return np.sort(np.unique(keys(groupings), return_index=True)[1])


def neighbours(space: Groupings, groupings: NDArray) -> NDArray:
    """Return the groupings that differ from the given ones in one cut of an ordered factor."""
    cuts = np.flatnonzero(space.is_ordered & (space.position != space.coarsest))
    flips = space.position == cuts[:, None]
    flipped = space.from_starts((groupings == space.position)[:, None] ^ flips)
    kept = np.where(space.is_ordered, flipped, groupings[:, None])
    return kept.reshape(len(groupings) * len(cuts), space.n_levels)


class _Warp:
    """Makes the scales about Normal, each by the sinh-arcsinh transform that fits it best.

    Before that, the narrowest loses its bend against the others: sigma falls as another source of
    variance grows, but levels off as that vanishes.
    """

    def __init__(self, scales: NDArray) -> None:
        self._center, self._width = scales.mean(axis=0), scales.std(axis=0) + 1e-6
        self._is_narrowest = np.argsort(np.argsort(self._width)) == 0
        straight = np.column_stack([np.ones(len(scales)), scales[:, ~self._is_narrowest]])
        curves = self._curves(scales)
        curves -= straight @ np.linalg.lstsq(straight, curves, rcond=None)[0]
        products = curves.T @ curves
        products += np.diag(products.diagonal() * tuning.BEND_DOUBT / len(scales) + 1e-9)
        self._bend = np.linalg.solve(products, curves.T @ (scales * self._is_narrowest))
        scales = scales - self._curves(scales) @ self._bend
        self._mean, self._sd = scales.mean(axis=0), scales.std(axis=0) + 1e-6
        powers, skews = (x.ravel() for x in np.meshgrid(tuning.TAIL_POWERS, tuning.SKEWS))
        inner = np.arcsinh((scales - self._mean) / self._sd) * powers[:, None, None]
        inner += skews[:, None, None]
        gain = np.log(np.cosh(inner)).mean(axis=1) + np.log(powers)[:, None]
        best = np.argmax(gain - np.log(np.sinh(inner).std(axis=1) + 1e-12), axis=0)
        self._power, self._skew = powers[best], skews[best]
        self._constant = np.log(self._power / self._sd).sum()

    def _curves(self, scales: NDArray) -> NDArray:
        return np.hypot(1.0, (scales - self._center) / self._width) * ~self._is_narrowest

    def forward(self, scales: NDArray) -> tuple[NDArray, NDArray]:
        """Return the warped values, and the log Jacobian."""
        standard = (scales - self._curves(scales) @ self._bend - self._mean) / self._sd
        warped = np.sinh(self._power * np.arcsinh(standard) + self._skew)
        ratio = (1 + warped * warped) / (1 + standard * standard)
        return warped, self._constant + 0.5 * np.log(ratio).sum(axis=1)

    def back(self, warped: NDArray) -> NDArray:
        scales = self._mean + self._sd * np.sinh((np.arcsinh(warped) - self._skew) / self._power)
        return scales + self._curves(scales) @ self._bend


def _covariances(values: NDArray, members: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return each band's centre and covariance, and the covariance within all bands."""
    sizes = members.sum(axis=1)
    centers = (members @ values + values.mean(axis=0)) / (sizes[:, None] + 1)
    residual = values - members.T @ centers
    # A short sample of correlated states shows too little of the spread.
    pooled = residual.T @ residual / len(values) * (1 + 40 / len(values))
    pooled += np.diag(0.02 * pooled.diagonal() + 1e-12)
    own = np.array([residual[rows].T @ residual[rows] for rows in members])
    return centers, (own + 60 * pooled) / (sizes[:, None, None] + 50), pooled


class ScaleStart:
    """A Student t of the warped scales for each band of partitions.

    `mean` and `root` describe the scales themselves, in all bands together.
    """

    def __init__(self, space: Groupings, groupings: NDArray, scales: NDArray) -> None:
        self.bands, self.mean, d = Bands(space, groupings), scales.mean(axis=0), scales.shape[1]
        self._warp, members, freedom = _Warp(scales), self.bands.members, tuning.FREEDOM
        self.root = np.linalg.cholesky(_covariances(scales, members)[2])
        self._centers, own, _ = _covariances(self._warp.forward(scales)[0], members)
        self._roots = np.linalg.cholesky(own)
        self._inverses = np.linalg.inv(self._roots)
        self._constants = np.log(self._inverses.diagonal(axis1=1, axis2=2)).sum(axis=1)
        self._constants += gammaln((freedom + d) / 2) - gammaln(freedom / 2)
        self._constants -= d / 2 * math.log(freedom * math.pi)
        self._sample, self._parts = (space, groupings, scales), dict[bytes, ScaleStart]()

    def part(self, places: NDArray) -> "ScaleStart":
        """Return the start of only the scales in these places."""
        if len(places) == len(self.mean):
            return self
        if places.tobytes() not in self._parts:
            space, groupings, scales = self._sample
            self._parts[places.tobytes()] = ScaleStart(space, groupings, scales[:, places])
        return self._parts[places.tobytes()]

    def draw(self, band: NDArray, rng: np.random.Generator) -> NDArray:
        numbers = rng.normal(size=(len(band), len(self.mean)))
        numbers *= np.sqrt(tuning.FREEDOM / rng.chisquare(tuning.FREEDOM, (len(band), 1)))
        return self._warp.back(
            self._centers[band] + (self._roots[band] @ numbers[..., None])[..., 0]
        )

    def by_band(self, scales: NDArray) -> NDArray:
        """Return the log density of each (state, band)."""
        warped, log_jacobian = self._warp.forward(scales)
        numbers = self._inverses @ (warped.T - self._centers[..., None])
        falls = np.log1p(np.square(numbers).sum(axis=1).T / tuning.FREEDOM)
        power = (tuning.FREEDOM + len(self.mean)) / 2
        return self._constants + log_jacobian[:, None] - power * falls


class Start:
    """A normalised density over partitions and scales that can be drawn from."""

    def __init__(
        self,
        space: Groupings,
        shares: Shares,
        seeds: NDArray,
        seed_scores: NDArray,
        broad: Broad,
        scales: ScaleStart,
    ) -> None:
        self._space, self._broad, self.scales = space, broad, scales
        listed = np.concatenate([seeds, neighbours(space, seeds)])
        self._listed = listed[distinct(listed)]
        n_ring = len(self._listed) - len(seeds)
        self._shares = shares.given(n_ring)
        self._logs = self._shares.logs()
        log_mass = self._shares.listed_log_mass(seed_scores, n_ring)
        self._cumulative_mass = np.cumsum(np.exp(log_mass))
        self._log_uniform = self._logs.uniform - space.log_size()
        order = np.argsort(own := keys(self._listed))
        self._keys, self._log_mass = own[order], np.logaddexp(log_mass, self._log_uniform)[order]

    def with_parts(self, broad: Broad, scales: ScaleStart) -> "Start":
        """Return the start of the same seeds, with other fitted parts."""
        other = copy(self)
        other._broad, other.scales = broad, scales
        return other

    def draw(self, n: int, rng: np.random.Generator) -> tuple[NDArray, NDArray, NDArray]:
        """Return partitions, their scales, and the log density of both."""
        groupings = np.zeros((n, self._space.n_levels), dtype=np.int32)
        scales = np.empty((n, len(self.scales.mean)))
        return groupings, scales, self.redraw(groupings, scales, 0, np.arange(scales.shape[1]), rng)

    def redraw(
        self,
        groupings: NDArray,
        scales: NDArray,
        first: int,
        free: NDArray,
        rng: np.random.Generator,
    ) -> NDArray:
        """Draw in place, from the `first` state on, the partition and the `free` scales.

        Return the log density of those, for the earlier states too.
        """
        new, band, part = groupings[first:], np.full(len(scales), -1), self.scales.part(free)
        listed, uniform, broad = draw_parts(self._shares, len(new), rng)
        new[listed] = self._listed[draw_listed(self._cumulative_mass, listed.sum(), rng)]
        if uniform.any():
            new[uniform] = self._space.draw_uniform(uniform.sum(), rng)
        drawn = self._broad.draw_bands(len(new), rng)
        band[first:] = np.where(broad, drawn, -1)
        scales[first:, free] = part.draw(np.where(broad, drawn, part.bands.of(new)), rng)
        by_band = self._broad.fill(groupings, scales, band, rng)
        return self._mixed(groupings, by_band, part.by_band(scales[:, free]))

    def log_density(self, groupings: NDArray, scales: NDArray) -> NDArray:
        groupings, band = np.ascontiguousarray(groupings), np.full(len(scales), -1)
        by_band = self._broad.fill(groupings, scales, band, None)
        return self._mixed(groupings, by_band, self.scales.by_band(scales))

    def _mixed(self, groupings: NDArray, broad: NDArray, of_scales: NDArray) -> NDArray:
        """Add the other parts, in which a partition has the band of its number of splits."""
        own = keys(groupings)
        at = np.minimum(np.searchsorted(self._keys, own), len(self._keys) - 1)
        rest = np.where(self._keys[at] == own, self._log_mass[at], self._log_uniform)
        rest += of_scales[np.arange(len(own)), self.scales.bands.of(groupings)]
        return np.logaddexp(rest, self._logs.broad + np.logaddexp.reduce(broad + of_scales, axis=1))
