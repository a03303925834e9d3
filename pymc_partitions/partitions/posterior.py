"""What results ask of an engine, answered from the stored draws alone.

An engine that knows more subclasses `Posterior`. Throughout, `i` numbers a profile, and `own`
lists sorted cells by their places in it.
"""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import gaussian_kde

from pymc_partitions.annealing.weights import log_mean
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.partitions.keys import merge_equal
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import batches
from pymc_partitions.partitions.sample import Sample
from pymc_partitions.partitions.settings import Seeding

# A variance between chains this many times that between their batches is no accident.
_STUCK = 5.0
_CHUNK = 2**22


class Posterior:
    """Questions on partitions use the weighted particles; those on means, equal-weight draws."""

    # Whether the answers are computed from the record, and so are wrong if it is stale.
    uses_record: ClassVar[bool] = False
    # Whether `sample` holds the draws of chains that follow the result's annealed particles.
    follows_annealing: ClassVar[bool] = False
    # The unknown scales that were sampled with the partition, whose mixing matters too.
    scale_names: tuple[str, ...] = ()

    def __init__(self, sample: Sample) -> None:
        self.sample, self.layout = sample, sample.layout
        # Which cells have data. Rows without trials or exposure are none.
        self.filled = self.layout.n > 0

    def _distinct(self, i: int) -> tuple[NDArray, NDArray]:
        """Return a profile's distinct partitions and their probabilities."""
        states, weight = self.sample.weighted(i)
        heads, mass = merge_equal(states, weight)
        return states[heads], mass

    def cut_mass(self) -> NDArray:
        """Return the probability of each cut, as listed by the layout's `pairs`."""
        found = []
        for i, profile in enumerate(self.layout.profiles):
            states, mass = self._distinct(i)
            if profile.has_pairs:
                found.append(mass @ states)
            else:
                found.append(Grouped.of(profile, states).apart(mass, profile.unordered))
        return np.concatenate(found).round(12)

    def same_pool(self, one: NDArray, other: NDArray) -> NDArray:
        """Return the probability that each pair of the design's cells shares a pool."""
        shared = np.zeros(len(one))
        for i, profile in enumerate(self.layout.profiles):
            first, stop = profile.cells.start, profile.cells.stop
            inside = (np.minimum(one, other) >= first) & (np.maximum(one, other) < stop)
            if inside.any():
                shared[inside] = self._together(i, one[inside] - first, other[inside] - first)
        # Summed weights miss 1 by rounding, which would show as a tiny chance of a difference.
        return shared.round(12)

    def _together(self, i: int, one: NDArray, other: NDArray) -> NDArray:
        states, mass = self._distinct(i)
        return Grouped.of(self.layout.profiles[i], states).together(mass, one, other)

    def p_empty(self, i: int, own: NDArray) -> NDArray:
        """Return the probability that each cell's pool has no data."""
        filled = self.filled[self.layout.profiles[i].cells]
        return np.zeros(len(own)) if filled[own].all() else self._p_empty(i, own, filled)

    def _p_empty(self, i: int, own: NDArray, filled: NDArray) -> NDArray:
        (states, mass), total = self._distinct(i), np.zeros(len(filled))
        step = max(1, _CHUNK // len(filled))
        for at in range(0, len(mass), step):
            grouped = Grouped.of(self.layout.profiles[i], states[at : at + step])
            total += np.einsum("i,ij->j", mass[at : at + step], ~grouped.have_rows(filled))
        return total[own].round(12)

    def most_probable(self, i: int, n: int) -> tuple[NDArray, NDArray]:
        """Return up to `n` partitions of a profile, best first, and their probabilities."""
        states, mass = self._distinct(i)
        order = np.argsort(-mass, kind="stable")[:n]
        return states[order], mass[order]

    def describe_cells(self, i: int, own: NDArray, levels: NDArray) -> "CellFigures":
        """Summarise the cells' means, with their quantiles at `levels`."""
        means, first = self._stored_means(), self.layout.profiles[i].cells.start
        found = []
        for chunk in np.array_split(own, 1 + len(own) * means[..., 0].size // _CHUNK):
            draws = means[..., first + chunk]
            moments = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
            # NumPy sorts faster than it selects.
            rows = np.sort(np.array(draws.reshape(-1, len(chunk)).T, order="C"), axis=1)
            quantiles = np.quantile(rows, levels, axis=1, overwrite_input=True)
            found.append((*moments, quantiles, self.draw_errors(draws)))
        return CellFigures(*(np.concatenate(each, axis=-1) for each in zip(*found, strict=True)))

    def distribution(self, i: int, own: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the (cell, point) distribution function and density of the cells' means."""
        cdf, pdf = np.empty((2, len(own), len(points)))
        for row, cell in enumerate(self.layout.profiles[i].cells.start + own):
            draws = np.sort(self._stored_means()[..., cell].ravel())
            cdf[row] = np.searchsorted(draws, points, side="right") / len(draws)
            pdf[row] = gaussian_kde(draws)(points)
        return cdf, pdf

    def draw_errors(self, draws: NDArray) -> NDArray:
        """Return the Monte Carlo error of the means of stored (chain, draw, cell) values."""
        # Resampling leaves copies, and a group's members, side by side: batches hold them.
        group = self.sample.group if self.sample.is_markov else batches(*draws.shape[:2]).ravel()
        flat = draws.reshape(-1, draws.shape[2])
        flat = flat - flat.mean(axis=0)
        errors = []
        for firsts in (
            np.flatnonzero(np.diff(group, prepend=-1)),
            np.arange(0, len(flat), draws.shape[1]),
        ):
            squares = np.square(np.add.reduceat(flat, firsts) / len(flat)).sum(axis=0)
            errors.append(np.sqrt(squares * len(firsts) / (len(firsts) - 1 or np.nan)))
        return admit_stuck_chains(*errors)

    @cached_property
    def drawn_states(self) -> NDArray:
        """Equal-weight (draw, cut) partitions; the same at every call."""
        sample = self.sample
        states = sample.states if sample.is_markov else self._needed(sample.name)
        n = states.shape[0] * states.shape[1]
        return states.astype(self.layout.state_type, copy=False).reshape(n, self.layout.n_cuts)

    @cached_property
    def drawn_means(self) -> NDArray:
        """The (draw, cell) means that go with `drawn_states`."""
        return self._stored_means().reshape(-1, self.layout.n_cells)

    def chain_spread(self, k: int) -> float:
        """Return the chains' largest disagreement on a cell mean of part `k`, in posterior sds."""
        if self.sample.means is None or len(self.sample.means) < 2:
            return np.nan
        means = self.sample.means[..., self.sample.parts[k].cells]
        return spread_of_chains(means.mean(axis=1), means.std(axis=1))

    def exact_log_evidence(self) -> float:
        """Return log p(y) after the exact method, which gives it to its draws as their weight."""
        parts = range(len(self.sample.parts))
        return sum(log_mean(self.sample.part_log_weight(k).ravel()) for k in parts)

    def log_posteriors(self, states: NDArray) -> NDArray | None:
        """Return log p(y, partition) for each row of `states`, if the result determines it."""
        return None

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> Seeds | None:
        """Search for the design's Rashomon set, if the result determines it."""
        return None

    def _stored_means(self) -> NDArray:
        means = self.sample.means
        return self._needed(self.sample.means_name) if means is None else means

    def _needed(self, name: str) -> NDArray:
        if (draws := self.sample.read_draws(name, 3)) is None:
            raise ValueError(
                f"The result has no draws of {name!r}, and they cannot be recomputed "
                "since they depend on other unknowns. Keep them in the `var_names` of `pm.sample`."
            )
        return draws


class CellFigures(NamedTuple):
    """The posterior of some cells' means. `quantiles` is (level, cell)."""

    mean: NDArray
    sd: NDArray
    quantiles: NDArray
    mcse: NDArray


def spread_of_chains(mean: NDArray, sd: NDArray) -> float:
    """Return the largest sd of (chain, cell) means over the chains, in posterior sds."""
    return float(np.max(mean.std(axis=0, ddof=1) / np.sqrt(np.square(sd).mean(axis=0))))


def admit_stuck_chains(by_batch: NDArray, by_chain: NDArray) -> NDArray:
    return np.where(by_chain > np.sqrt(_STUCK) * by_batch, by_chain, by_batch)
