"""The posterior of a partition and its scales, with the coefficients integrated out.

Under that posterior, standard Normal *noise* maps to a draw of the coefficients. Where the rows are
not Normal the noise is part of the state, and the approximation's error at those coefficients
turns the posterior into the true one.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.marginal import integrate
from pymc_partitions.linear.algebra.sweeps import sweep
from pymc_partitions.linear.algebra.tables import Products, Work
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.products import Predictor
from pymc_partitions.linear.scales import Scales
from pymc_partitions.partitions.groupings import Groupings


class Correction(Protocol):
    def errors(self, coefficients: NDArray, scales: NDArray) -> NDArray:
        """Return the true log likelihood less the Normal one, by group of the large grouping."""


@dataclass(frozen=True)
class Fit:
    """For each state: its log posterior, a sigma that suits it, and (draw, column) coefficients."""

    score: NDArray
    log_sigma: NDArray
    coefficients: NDArray


@dataclass(frozen=True, eq=False)
class Target:
    """Rows enter through `products`, their number `n_rows` and their sum of `squares`."""

    predictor: Predictor
    partition_prior: PartitionPrior
    scales: Scales
    products: Products
    n_rows: float = 0.0
    squares: float = 0.0
    correction: Correction | None = None

    @property
    def groupings(self) -> Groupings:
        return self.predictor.basis.groupings

    @property
    def effort(self) -> float:
        return self.predictor.effort

    @property
    def scale_widths(self) -> NDArray:
        """A first guess of how far each log scale can step: sigma's shrinks with the rows."""
        return np.where(self.scales.sets_noise, 2 / math.sqrt(self.n_rows + 4), 0.7)

    def _ridges(self, scales: NDArray) -> tuple[NDArray, NDArray]:
        sds, sigma = self.scales.sds(scales)
        return np.square(np.clip(sigma[:, None] / sds, 1e-100, 1e100)), sigma

    def _calls(self, n: int, effort: float) -> list[slice]:
        step = max(1, int(tuning.KERNEL_EFFORT / effort))
        return [slice(first, first + step) for first in range(0, n, step)]

    def fit(self, groupings: NDArray, scales: NDArray, noise: NDArray | None = None) -> Fit:
        """Score each state, and turn its (draw, column) `noise` into coefficients."""
        n, dense, products = len(groupings), self.predictor.n_dense, self.products
        groupings = np.ascontiguousarray(groupings)
        ridges, sigma = self._ridges(scales)
        noise = np.empty((n, 0, self.predictor.size)) if noise is None else noise
        noise = sigma[:, None, None] * noise
        coefficients, work = np.zeros(noise.shape), Work.for_(products)
        log_det, residual = np.empty((2, n))
        for at in self._calls(n, self.effort):
            checkpoint()
            inputs = groupings[at], ridges[at], noise[at], work
            outputs = log_det[at], residual[at], coefficients[at]
            integrate(self.predictor.columns, products, *inputs, *outputs)
        with np.errstate(all="ignore"):
            if len(products.group_weight) and noise.size:
                spread = (self.group_spread(scales) / sigma[:, None])[:, None]
                pull = products.by_group[-1] - coefficients[..., :dense] @ products.by_group[:-1]
                coefficients[..., dense:] = spread * (spread * pull + noise[..., dense:])
            residual += self.squares
            score = -0.5 * (log_det + residual / sigma**2)
            score -= self.n_rows * np.log(sigma * math.sqrt(2 * math.pi))
            score += self.partition_prior.log_density(groupings)
            score += self.scales.log_density(scales, self.groupings.count_pooled(groupings))
            # Rounding can ruin a factorisation at absurd scales, which the prior rules out anyway.
            is_sound = np.isfinite(score) & ((residual > 0) | (self.squares == 0))
            log_sigma = 0.5 * np.log(residual / self.n_rows)
        coefficients[~is_sound] = 0.0
        return Fit(np.where(is_sound, score, -np.inf), log_sigma, coefficients)

    def group_spread(self, scales: NDArray) -> NDArray:
        """Return the (state, group) sds of the large grouping, given the other coefficients."""
        ridges, sigma = self._ridges(scales)
        precision = self.products.group_weight + ridges[:, self.products.group_term, None]
        return sigma[:, None] / np.sqrt(precision)

    def sweep(
        self, groupings: NDArray, scales: NDArray, visits: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, float]:
        """Return the partitions after a reversible sweep over `visits`, and its effort."""
        groupings, (ridges, sigma) = np.array(groupings, order="C"), self._ridges(scales)
        columns, n_levels = self.predictor.columns, groupings.shape[1]
        buffers = (
            Work.for_(self.products),
            np.empty(n_levels, dtype=np.int32),
            np.empty(n_levels, dtype=bool),
            rng.integers(2**64, size=1, dtype=np.uint64),
        )
        axes, effort = self.partition_prior.axes, 0.0
        by_splits = axes.by_splits + self.scales.by_splits(scales, self.groupings.n_splits)
        for at in self._calls(len(groupings), self.effort * (1 + min(len(visits), 10))):
            checkpoint()
            inputs = groupings[at], ridges[at], sigma[at], by_splits[at], visits
            effort += sweep(columns, self.products, axes, *inputs, *buffers)
        return groupings, effort

    def visits(self, rng: np.random.Generator) -> NDArray:
        """Return the levels that a sweep visits, profile by profile, in random order."""
        groupings, axes = self.groupings, self.partition_prior.axes
        levels = np.flatnonzero((groupings.position != groupings.coarsest) | ~groupings.is_ordered)
        # The number of a long factor's groups drifts slowly, and its moves are the cheapest.
        sizes = np.diff(axes.bounds)[axes.of_level[levels]]
        levels = levels.repeat(
            np.clip(sizes // tuning.LONG_FACTOR, 1, 2 + groupings.is_ordered[levels])
        )
        return levels[np.argsort(axes.profile[axes.of_level[levels]] + rng.random(len(levels)))]
