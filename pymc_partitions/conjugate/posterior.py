"""The answers in closed form: given its partition, a pool's mean has a known law."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.conjugate.conditional import cell_moments, sample_means, standard_errors
from pymc_partitions.conjugate.exact import ExactSum
from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.mixtures import Mixtures
from pymc_partitions.conjugate.search.rashomon import FULL_BUDGET, joint_set, search_profile
from pymc_partitions.conjugate.target import PoolTarget, score_states
from pymc_partitions.partitions.lattice import lattice
from pymc_partitions.partitions.pools import Pools
from pymc_partitions.partitions.posterior import (
    CellFigures,
    Posterior,
    admit_stuck_chains,
    spread_of_chains,
)
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Part, weighted_parts
from pymc_partitions.partitions.sample import Sample
from pymc_partitions.partitions.settings import Seeding

# Fresh draws, for the answers that need several cells at once: this many, if memory allows.
_FRESH_DRAWS, _FRESH_VALUES = 20_000, 2**25


class ConjugatePosterior(Posterior):
    """Weighted partitions, each with its means' conditional posterior. No stored mean is used."""

    uses_record = True

    def __init__(self, sample: Sample, family: PoolFamily, targets: Sequence[PoolTarget]) -> None:
        super().__init__(sample)
        self._family, self._targets = family, targets
        self._last_pools: tuple[int, Pools] | None = None

    def pools(self, i: int) -> Pools:
        """Return the boxes that can be pools, with their probabilities."""
        # One at a time: they can be many.
        if self._last_pools is None or self._last_pools[0] != i:
            self._last_pools = i, self._find_pools(i)
        return self._last_pools[1]

    def _find_pools(self, i: int) -> Pools:
        return Pools.of(lattice(self.layout.profiles[i]), *self.sample.weighted(i))

    def _mixtures(self, i: int, own: NDArray) -> Iterator[Mixtures]:
        return Mixtures.chunks(self._family, self.layout.profiles[i].cells, self.pools(i), own)

    def describe_cells(self, i: int, own: NDArray, levels: NDArray) -> CellFigures:
        span = self.layout.profiles[i].cells
        mean, sd = np.zeros((2, span.stop - span.start))
        quantiles = np.zeros((len(levels), len(mean)))
        for mixtures in self._mixtures(i, own):
            mean[mixtures.cells], sd[mixtures.cells] = mixtures.moments()
            quantiles[:, mixtures.cells] = mixtures.quantiles(levels)
        return CellFigures(mean[own], sd[own], quantiles[:, own], self._errors(i, mean)[own])

    def _errors(self, i: int, mean: NDArray) -> NDArray:
        sample, target = self.sample, self._targets[i]
        if sample.truncated:
            return np.zeros(len(mean))
        states, weight = sample.weighted(i)
        error = standard_errors(target, states, weight, sample.group, mean)
        if not sample.is_markov:
            return error
        chain = np.repeat(np.arange(len(sample.states)), sample.states.shape[1])
        return admit_stuck_chains(error, standard_errors(target, states, weight, chain, mean))

    def distribution(self, i: int, own: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        cdf, pdf = np.empty((2, len(own), len(points)))
        for mixtures in self._mixtures(i, own):
            rows = np.searchsorted(own, mixtures.cells)
            for k, point in enumerate(points):
                cdf[rows, k] = mixtures.average(self._family.cdf(point, mixtures.a, mixtures.b))
                pdf[rows, k] = mixtures.average(self._family.pdf(point, mixtures.a, mixtures.b))
        return cdf, pdf

    @cached_property
    def drawn_states(self) -> NDArray:
        n = int(np.clip(_FRESH_VALUES // self.layout.n_cells, 500, _FRESH_DRAWS))
        states, rng = np.empty((n, self.layout.n_cuts), dtype=np.int8), np.random.default_rng(0)
        # A Markov chain's profiles are independent too, so shuffling them apart gains draws.
        together = self.sample.joint and not self.sample.is_markov
        for k, part in enumerate(weighted_parts(self.layout, together)):
            states[:, part.cuts] = self._draw(k, part, n, rng)
        return states

    def _draw(self, k: int, part: Part, n: int, rng: np.random.Generator) -> NDArray:
        weight = self.sample.weighted(k)[1]
        return self.sample.rows(part.cuts)[rng.permutation(resample(weight, n, rng))]

    @cached_property
    def drawn_means(self) -> NDArray:
        with Workers() as workers:
            rng = np.random.default_rng(1)
            return sample_means(self.layout, self._targets, self.drawn_states, rng, workers)

    def chain_spread(self, k: int) -> float:
        weight = normalize(self.sample.part_log_weight(k))
        if len(weight) < 2:
            return np.nan
        states = np.split(self.sample.rows(self.sample.parts[k].cuts), len(weight))
        moments = [cell_moments(self._targets[k], *c) for c in zip(states, weight, strict=True)]
        return spread_of_chains(*np.stack(moments, axis=1))

    def log_posteriors(self, states: NDArray) -> NDArray:
        total = np.zeros(len(states))
        for profile, target in zip(self.layout.profiles, self._targets, strict=True):
            own = np.array(states[:, profile.cuts], order="C")
            total += target.log_constant + score_states(target, own)
        return total

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> Seeds:
        return joint_set(self.layout, self._targets, seeding, workers)


class ExactPosterior(ConjugatePosterior):
    """Sums over all partitions again, since they are too many to store."""

    _last: tuple[int, ExactSum] | None = None

    def _sum(self, i: int) -> ExactSum:
        # One at a time: the tables can be large.
        if self._last is None or self._last[0] != i:
            self._last = i, ExactSum(self._targets[i])
        return self._last[1]

    def _find_pools(self, i: int) -> Pools:
        return self._sum(i).pools()

    def cut_mass(self) -> NDArray:
        mass = []
        for i in range(len(self.layout.profiles)):
            pools = self.pools(i)
            low, _ = pools.bounds()
            for f, levels in enumerate(pools.shape):
                # Each partition has one pool that starts at a cut, in the others' first levels.
                on_edge = low.sum(axis=1) == low[:, f]
                mass.append(np.bincount(low[on_edge, f], pools.weight[on_edge], levels)[1:])
        return np.minimum(np.concatenate(mass), 1.0)

    def _together(self, i: int, one: NDArray, other: NDArray) -> NDArray:
        return self.pools(i).together(one, other)

    def _p_empty(self, i: int, own: NDArray, filled: NDArray) -> NDArray:
        pools = self.pools(i)
        return pools.only(pools.totals(filled[None])[0] == 0).together(own, own)

    def _errors(self, i: int, mean: NDArray) -> NDArray:
        return np.zeros(len(mean))

    def _draw(self, k: int, part: Part, n: int, rng: np.random.Generator) -> NDArray:
        return self._sum(k).draw(n, rng)

    def most_probable(self, i: int, n: int) -> tuple[NDArray, NDArray]:
        best = search_profile(self._targets[i], np.inf, n, FULL_BUDGET).members
        return best.states, np.exp(best.scores - self._sum(i).log_total)

    def exact_log_evidence(self) -> float:
        return sum(t.log_constant + self._sum(i).log_total for i, t in enumerate(self._targets))
