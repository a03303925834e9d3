"""The posterior of a partition and its scales, with the coefficients integrated out.

Under that posterior, standard Normal *noise* maps to a draw of the coefficients. Where the rows are
not Normal the noise is part of the state, and the approximation's error at those coefficients
turns the posterior into the true one. Where they are Normal given unknown precisions, each state
has its own precisions, and so its own products.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.atoms import Atoms
from pymc_partitions.linear.algebra.bordered import Bordered
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.algebra.level_sums import LevelWork
from pymc_partitions.linear.algebra.levels import move_levels
from pymc_partitions.linear.algebra.marginal import integrate
from pymc_partitions.linear.algebra.sweeps import new_stream, sweep
from pymc_partitions.linear.algebra.tables import Columns, LongFactor, Work
from pymc_partitions.linear.likelihood import Likelihood
from pymc_partitions.linear.mixture import Mixture
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.scales import Scales
from pymc_partitions.partitions.groupings import Groupings


@dataclass(frozen=True)
class Fit:
    """For each state: its log posterior, a sigma that suits it, and (draw, column) coefficients."""

    score: NDArray
    log_sigma: NDArray
    coefficients: NDArray


class _Batch(NamedTuple):
    """Some states, with their Gram matrices net of the blocks, or one for them all."""

    at: slice
    products: Products
    grams: NDArray
    responses: NDArray
    roots: NDArray | None
    log_det: NDArray | float


@dataclass(frozen=True, eq=False)
class Target:
    """Rows enter through `products`, their number `n_rows`, their `squares` and a `constant`.

    If each state has its own products, `which` tells a method where they are. A target that is one
    of another's `views` must hold some scales, and maybe the partition.
    """

    predictor: Predictor
    partition_prior: PartitionPrior
    scales: Scales
    products: Products
    n_rows: float = 0.0
    squares: float = 0.0
    constant: float = 0.0
    correction: Likelihood | None = None
    mixture: Mixture | None = None
    views: tuple["View", ...] = ()
    held_scales: tuple[int, ...] = ()
    holds_partition: bool = False

    @property
    def groupings(self) -> Groupings:
        return self.predictor.groupings

    @property
    def size(self) -> int:
        """The number of coefficients, with the likelihood's own unknowns."""
        return self.predictor.size + (self.correction.n_unknowns if self.correction else 0)

    @property
    def gaussian(self) -> "Target":
        """The posterior under the approximation alone."""
        return replace(self, correction=None)

    @property
    def delays(self) -> bool:
        """Whether proposals can share a test of the error, since the Gaussian knows all scales."""
        return self.correction is not None and not self.n_rows and bool(self.scales.sets_sd.all())

    @property
    def effort(self) -> float:
        return self.predictor.effort + self.products.effort

    @property
    def row_effort(self) -> float:
        """Of one look at the rows, where their products do not say all."""
        if not self.mixture:
            return self.correction.effort if self.correction else 0.0
        n_cells, n = self.predictor.basis.layout.n_cells, self.predictor.n_dense
        # Each state forms its own products, which eliminating a long factor does not shorten.
        products = n_cells * n * n / 2 if self.predictor.bordered else 0.0
        return tuning.ROW_EFFORT * len(self.mixture.weight) + products

    @property
    def level_effort(self) -> float:
        """Of a step's moves of the long factors."""
        return sum(_level_moves(factor, 1.0)[2] for factor in self.predictor.long_factors)

    def usual_effort(self, groupings: NDArray) -> float:
        """Of scoring partitions like these, whose pooled columns cost nothing."""
        active = self.predictor.basis.leads(groupings[:, self.predictor.levels[0]]).mean()
        return self.products.effort + self.predictor.effort * (0.03 + 0.97 * active**2.5)

    def jump_effort(self, groupings: NDArray) -> float:
        """Of drawing such a partition from the start, and scoring it."""
        sizes = [axis.size for axis in self.groupings.axes if not axis.is_ordered]
        urns = sum(size * (tuning.URN_EFFORT + tuning.URN_PAIR_EFFORT * size) for size in sizes)
        return (
            tuning.JUMP_EFFORT
            + self.usual_effort(groupings)
            + urns
            + (not self.delays) * self.row_effort
        )

    @property
    def scale_widths(self) -> NDArray:
        """A first guess of how far each log scale can step: sigma's shrinks with the rows."""
        return np.where(self.scales.sets_noise, 2 / math.sqrt(self.n_rows + 4), 0.7)

    @cached_property
    def free_scales(self) -> NDArray:
        """The places of the scales that neither unknown precisions nor a view hold in place."""
        is_held = self.scales.sets_noise & bool(self.mixture and self.mixture.layers[-1].strata)
        is_held[self.mixture.freedoms if self.mixture else list(self.held_scales)] = True
        return np.flatnonzero(~is_held)

    @classmethod
    def approximating(cls, rows: Likelihood, prior: PartitionPrior) -> "Target":
        """Return the posterior under a Gaussian approximation, with its correction."""
        parts = rows.predictor, prior, rows.scales, rows.products()
        return cls(*parts, rows.n_rows, rows.squares, correction=rows)

    def ridges(self, scales: NDArray) -> tuple[NDArray, NDArray]:
        """Return each (state, term)'s prior precision relative to the noise's, and sigma."""
        sds, sigma = self.scales.sds(scales)
        return np.square(np.minimum(np.maximum(sigma[:, None] / sds, 1e-100), 1e100)), sigma

    def scale_prior(self, groupings: NDArray, scales: NDArray) -> NDArray:
        return scale_prior(self.predictor, self.scales, groupings, scales)

    def _batches(self, ridges: NDArray, effort: float, which: NDArray | None) -> Iterator[_Batch]:
        step, has_blocks = tuning.KERNEL_EFFORT / effort, self.predictor.n_blocks
        if has_blocks or not self.products.is_shared:
            entries = self.products.gram[0].size + self.products.own[0].size
            step = min(step, tuning.CHUNK / entries)
        for first in range(0, len(ridges), step := max(int(step), 1)):
            checkpoint()
            at = slice(first, first + step)
            products = self.products.take(at if which is None else which[at])
            roots, log_det = products.factor(ridges[at]) if has_blocks else (None, 0.0)
            grams = products.gram if roots is None else products.reduced(roots)
            yield _Batch(at, products, grams, products.responses(grams, roots), roots, log_det)

    def _columns(self) -> tuple[Columns, Bordered | None]:
        bordered = self.predictor.bordered
        return self.predictor.columns, Bordered.for_(*bordered) if bordered else None

    def fit(
        self,
        groupings: NDArray,
        scales: NDArray,
        noise: NDArray | None = None,
        which: NDArray | None = None,
    ) -> Fit:
        """Score each state, and turn its (draw, column) `noise` into coefficients."""
        n, dense = len(groupings), self.predictor.n_dense
        groupings = np.ascontiguousarray(groupings)
        ridges, sigma = self.ridges(scales)
        noise = np.empty((n, 0, self.predictor.size)) if noise is None else noise
        noise = sigma[:, None, None] * noise
        coefficients, work = np.zeros(noise.shape), Work.for_(dense)
        # A likelihood's own unknowns are their noise.
        coefficients[..., self.predictor.size :] = noise[..., self.predictor.size :]
        (log_det, residual), columns = np.empty((2, n)), self._columns()
        with np.errstate(all="ignore"):
            for at, products, *net, roots, eliminated in self._batches(ridges, self.effort, which):
                inputs = groupings[at], ridges[at], noise[at], work
                outputs = log_det[at], residual[at], coefficients[at]
                integrate(*columns, *net, *inputs, *outputs)
                log_det[at] += eliminated
                if roots is not None and noise.size:
                    pull = products.pull(coefficients[at, :, :dense])
                    coefficients[at, :, dense:] = products.solve(roots, noise[at, :, dense:], pull)
            residual += self.squares
            score = self.constant - 0.5 * (log_det + residual / sigma**2)
            score -= self.n_rows * np.log(sigma * math.sqrt(2 * math.pi))
            score += self.partition_prior.log_density(groupings)
            score += self.scale_prior(groupings, scales)
            # Rounding can ruin a factorisation at absurd scales, which the prior rules out anyway.
            is_sound = np.isfinite(score) & ((residual > 0) | (self.n_rows == 0))
            log_sigma = 0.5 * np.log(residual / self.n_rows)
        coefficients[~is_sound] = 0.0
        return Fit(np.where(is_sound, score, -np.inf), log_sigma, coefficients)

    def _by_splits(self, scales: NDArray) -> NDArray:
        axes = self.partition_prior.axes
        table = axes.by_splits[None].repeat(len(scales), axis=0)
        for k, basis in self.scales.reads.items():
            if n := self.predictor.bases[basis].groupings.n_splits:
                first = axes.firsts[axes.tally[axes.of_level[self.predictor.levels[basis].start]]]
                prior = self.scales.priors[self.scales.names[k]]
                table[:, first : first + n + 1] += prior.log_density(
                    scales[:, k, None], np.arange(n, -1, -1)
                )
        return table

    def move_levels(
        self,
        groupings: NDArray,
        scales: NDArray,
        moves: tuple[LongFactor, float],
        rng: np.random.Generator,
        which: NDArray | None = None,
    ) -> tuple[NDArray, float]:
        """Return the partitions after a share of a long factor's moves, and its effort."""
        groupings, (ridges, sigma) = np.array(groupings, order="C"), self.ridges(scales)
        noise = rng.standard_normal((len(scales), 1, self.predictor.size))
        held = self.fit(groupings, scales, noise, which).coefficients[:, 0]
        (factor, share), by_splits = moves, self._by_splits(scales)
        (n, d), (n_moves, n_births, effort) = factor.own.shape, _level_moves(factor, share)
        atoms = Atoms.for_(n, d, tuning.MOST_ATOMS * n if n_births else 1)
        buffers = n_births, atoms, LevelWork.for_(factor), np.empty(n), new_stream(rng)
        for first in range(0, len(scales), step := max(int(tuning.KERNEL_EFFORT / effort), 1)):
            checkpoint()
            at = slice(first, first + step)
            products = self.products.take(at if which is None else which[at])
            fixed = self.predictor.columns, products.gram, self.partition_prior.axes, factor
            inputs = groupings[at], ridges[at], sigma[at], by_splits[at], held[at]
            move_levels(*fixed, *inputs, products.gradient(held[at]), n_moves, *buffers)
        return groupings, len(scales) * (effort + self.effort)

    def sweep(
        self,
        groupings: NDArray,
        scales: NDArray,
        visits: NDArray,
        rng: np.random.Generator,
        which: NDArray | None = None,
    ) -> tuple[NDArray, float]:
        """Return the partitions after a reversible sweep over `visits`, and its effort."""
        groupings, (ridges, sigma) = np.array(groupings, order="C"), self.ridges(scales)
        axes, n_levels = self.partition_prior.axes, groupings.shape[1]
        buffers = (
            Work.for_(self.predictor.n_dense),
            np.empty(n_levels, dtype=np.int32),
            np.empty(n_levels, dtype=bool),
            np.empty(len(axes.firsts), dtype=np.int64),
            new_stream(rng),
        )
        by_splits = self._by_splits(scales)
        effort, most = len(scales) * self.products.effort, self.effort * (1 + min(len(visits), 10))
        for at, _, grams, responses, *_ in self._batches(ridges, most, which):
            inputs = groupings[at], ridges[at], sigma[at], by_splits[at], visits
            effort += sweep(*self._columns(), grams, responses, axes, *inputs, *buffers)
        return groupings, effort

    def visits(self, rng: np.random.Generator) -> NDArray:
        """Return the levels that a sweep visits, profile by profile, in random order.

        Long factors have their own moves.
        """
        axes, levels = self.partition_prior.axes, self._visited
        for factor in self.predictor.long_factors:
            levels = levels[axes.of_level[levels] != factor.axis]
        return levels[np.argsort(axes.profile[axes.of_level[levels]] + rng.random(len(levels)))]

    @cached_property
    def _visited(self) -> NDArray:
        groupings, axes = self.groupings, self.partition_prior.axes
        levels = np.flatnonzero((groupings.position != groupings.coarsest) | ~groupings.is_ordered)
        # The number of a long factor's groups drifts slowly, and its moves are the cheapest.
        again = np.diff(axes.bounds)[axes.of_level[levels]] // tuning.LONG_FACTOR
        return levels.repeat(np.clip(again, 1, 2 + groupings.is_ordered[levels]))


@dataclass(frozen=True, eq=False)
class View:
    """A `target` whose coefficients `own` are the whole's at `places`; any others have no rows.

    `crossed` has the products of the `held` coefficients with its columns, response and slots, and
    then with themselves. `response` has the response's with all those.
    """

    target: Target
    own: NDArray
    places: NDArray
    held: NDArray
    crossed: sparse.csr_array | NDArray
    response: NDArray

    def given(self, coefficients: NDArray) -> Target:
        """Return the target in which each state's held `coefficients` are taken off the rows."""
        held, n = coefficients[:, self.held], self.target.predictor.n_dense
        left = self.response - (self.crossed @ held.T).T
        left[:, n] -= np.einsum("ij,ij->i", held, left[:, -len(self.held) :])
        response = np.ascontiguousarray(left[:, : -len(self.held)])
        return replace(self.target, products=self.target.products.with_response(response))


def scale_prior(predictor: Predictor, scales: Scales, groupings: NDArray, logs: NDArray) -> NDArray:
    """Return the log prior of each state's scales, given its partitions."""
    pooled, is_pooled = np.zeros(logs.shape), groupings != predictor.groupings.position
    for k, basis in scales.reads.items():
        pooled[:, k] = is_pooled[:, predictor.levels[basis]].sum(axis=1)
    return scales.log_density(logs, pooled)


def _level_moves(factor: LongFactor, share: float) -> tuple[int, int, float]:
    """Return how many moves of levels and of atoms make a share of a step, and their effort."""
    n, d = factor.own.shape
    has_atoms = d <= tuning.MOST_ATOM_PRODUCTS
    per_square = tuning.LEVEL_MOVES_BESIDE_ATOMS if has_atoms else tuning.LEVEL_MOVES
    n_moves = 2 * math.ceil(share * min(per_square * n * n / 2 + n, tuning.MOST_LEVEL_MOVES))
    n_births = round(share * has_atoms * tuning.BIRTHS * n)
    effort = n_moves * (tuning.LEVEL_EFFORT + 4 * d**3) + n_births * n * tuning.ATOM_EFFORT
    return n_moves, n_births, effort
