"""Each cell mean's posterior: a mixture, over the pools that may hold it, of conjugate laws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize.elementwise import find_root

from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.families.switch import pool_posteriors
from pymc_partitions.partitions.pools import Pools


@dataclass(frozen=True)
class Mixtures:
    """The mixtures of some `cells` of a profile. Their components lie end to end."""

    family: PoolFamily
    cells: NDArray
    sizes: NDArray
    weight: NDArray
    a: NDArray
    b: NDArray
    mean: NDArray
    variance: NDArray

    @classmethod
    def chunks(
        cls, family: PoolFamily, span: slice, pools: Pools, cells: NDArray
    ) -> Iterator["Mixtures"]:
        """Yield the mixtures of `cells`, a few at a time. `span` is their profile's cells."""
        kind, constants, statistics, _ = family.kernel_form()
        totals = pools.totals(statistics[:, span])
        laws = pool_posteriors(kind, constants, totals, totals.shape[1]).T.copy()
        for rows, sizes, boxes in pools.members(cells):
            weight = pools.weight[boxes]
            weight /= np.repeat(np.add.reduceat(weight, np.cumsum(sizes) - sizes), sizes)
            yield cls(family, cells[rows], sizes, weight, *laws.take(boxes, axis=1))

    @property
    def _firsts(self) -> NDArray:
        return np.cumsum(self.sizes) - self.sizes

    def average(self, values: NDArray) -> NDArray:
        return np.add.reduceat(self.weight * values, self._firsts)

    def moments(self) -> tuple[NDArray, NDArray]:
        """Return the means and the sds."""
        origin = self.mean[self._firsts]
        mean = origin + self.average(self.mean - np.repeat(origin, self.sizes))
        distance = self.mean - np.repeat(mean, self.sizes)
        return mean, np.sqrt(self.average(self.variance + np.square(distance)))

    def at(self, law: Callable[..., NDArray], x: NDArray, which: NDArray) -> NDArray:
        """Evaluate a cdf or pdf at each `x`, for the mixture at that place in `which`."""
        sizes = self.sizes[which]
        firsts = np.cumsum(sizes) - sizes
        parts = np.repeat(self._firsts[which] - firsts, sizes) + np.arange(sizes.sum())
        values = law(np.repeat(x, sizes), self.a[parts], self.b[parts])
        return np.add.reduceat(self.weight[parts] * values, firsts)

    def quantiles(self, levels: NDArray) -> NDArray:
        """Return (level, cell) quantiles. Each lies between its components' least and greatest."""
        mean, sd = self.moments()
        ends = np.array([self.family.quantile(level, self.a, self.b) for level in levels])
        low = np.minimum.reduceat(ends, self._firsts, axis=1)
        high = np.maximum.reduceat(ends, self._firsts, axis=1)
        # Cantelli's inequality brackets it too, and ignores far components of little weight.
        odds = np.sqrt(levels / (1 - levels))[:, None]
        low, high = np.maximum(low, mean - sd / odds), np.minimum(high, mean + sd * odds)

        def excess(z: NDArray, which: NDArray, level: NDArray) -> NDArray:
            which = which.astype(np.int64)
            x = mean[which] + sd[which] * z
            return self.at(self.family.cdf, x.ravel(), which.ravel()).reshape(z.shape) - level

        margin = 1e-6 + 4 * np.spacing(np.abs(mean)) / sd
        found = find_root(
            excess,
            ((low - mean) / sd - margin, (high - mean) / sd + margin),
            args=(np.arange(len(mean)), levels[:, None]),
            tolerances={"xatol": 1e-11, "fatol": 1e-15},
        )
        return np.clip(mean + sd * np.nan_to_num(found.x), low, high)
