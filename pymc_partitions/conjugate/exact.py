"""The exact posterior of a profile: list the cuts of all factors but the longest, sum that out.

A setting of the listed cuts is a number whose lowest bits belong to the last listed factor.
Consecutive settings then mostly agree in the first factors, and share their partial sums.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from pymc_partitions.annealing.weights import log_sum
from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.boxes import MAX_BOXES, BoxAxes, score_boxes, segment_bounds
from pymc_partitions.conjugate.segments import add_marginals, sum_paths
from pymc_partitions.conjugate.smc.moves import redraw_factor
from pymc_partitions.conjugate.smc.start import PoolStart
from pymc_partitions.conjugate.target import PoolTarget, count_cuts
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.pools import Pools

MAX_LISTED_CUTS = 24
# Work is counted in table entries, each about a nanosecond.
MAX_WORK = 5e10
# Settings and pools less probable than this cannot reach a summary's last digits.
_NEGLIGIBLE = 1e-18
# `auto` is exact up to this much work, which takes a fraction of a second.
_CHEAP_WORK = 3e8
# An exact summary visits each pair of a cell and a box that holds it.
_CHEAP_PAIRS = 2e7
# Past that many possible pairs, it leaves out the pools less probable than this.
_FAINT = 1e-12


def exact_work(shape: NDArray) -> float:
    """Return the work that the exact posterior takes; infinite if it cannot be held in memory."""
    axes = BoxAxes.of(shape)
    if axes.size > MAX_BOXES or (axes.levels[:-1] - 1).sum() > MAX_LISTED_CUTS:
        return np.inf
    settings = np.cumprod(2.0 ** (axes.levels[:-1] - 1))
    sums = (settings * (axes.levels[:-1] + 1) / 2 * axes.sizes[1:-1]).sum()
    return float(10 * axes.size + sums + settings.max(initial=1) * (6 * axes.sizes[-2] + 50))


def exact_costs(targets: Sequence[PoolTarget]) -> dict[str, float]:
    """Return the shares of `auto`'s budgets that the exact posterior would take."""
    work = sum(exact_work(target.shape) for target in targets) / _CHEAP_WORK
    pairs = sum(_possible_pairs(target.shape) for target in targets)
    # Among many factors, where annealing can miss a mode, the data rule out nearly all boxes.
    if work <= 1 and pairs > _CHEAP_PAIRS and any(len(target.shape) > 2 for target in targets):
        pairs = sum(map(_probable_pairs, targets))
    return {"work": work, "pairs": pairs / _CHEAP_PAIRS}


def _possible_pairs(shape: NDArray) -> float:
    return float(np.prod(comb(shape + 2, 3)))


def _probable_pairs(target: PoolTarget) -> float:
    low, high = ExactSum(target).pools().bounds()
    return float((high - low + 1).prod(axis=1).sum())


def check_exact(targets: Sequence[PoolTarget]) -> None:
    """Refuse an exact posterior that would take too long or too much memory."""
    works = [exact_work(target.shape) for target in targets]
    if sum(works) > MAX_WORK:
        shape = " × ".join(map(str, targets[int(np.argmax(works))].shape))
        raise ValueError(
            f"`method='exact'` is past its limit of work and memory on a lattice of {shape} "
            "cells: it lists the cuts of all factors but the longest. Use `method='ais'`, or fewer "
            "levels."
        )


class ExactSum:
    """A profile's evidence, pool probabilities and independent draws."""

    def __init__(self, target: PoolTarget) -> None:
        self._target = target
        self._axes = axes = BoxAxes.of(target.shape)
        self._offsets = np.cumsum([0, *axes.sizes[:-1]])
        self._bits = axes.levels[:-1] - 1
        self._shifts = self._bits.sum() - np.cumsum(self._bits)
        self._tables = np.empty(self._offsets[-1])
        score_boxes(target, axes, self._tables[: axes.size])
        settings = np.arange(2 ** self._bits.sum())
        log_mass = np.concatenate(
            [self._walk(part, np.empty(0), np.empty(0)) for part in self._slices(settings)]
        )
        self.log_total = log_sum(log_mass)
        mass = np.exp(log_mass - log_mass.max())
        self._settings = np.flatnonzero(mass > _NEGLIGIBLE / len(mass))
        self._probability = mass[self._settings] / mass.sum()

    def _slices(self, values: NDArray) -> Iterator[NDArray]:
        n_settings = 2 ** self._bits.sum()
        step = max(1, int(2e8 * n_settings / exact_work(self._target.shape)))
        for first in range(0, len(values), step):
            checkpoint()
            yield values[first : first + step]

    def _walk(self, settings: NDArray, probability: NDArray, flows: NDArray) -> NDArray:
        return _walk(
            self._tables,
            self._offsets,
            self._axes.levels,
            self._shifts,
            settings,
            probability,
            flows,
        )

    def pools(self) -> Pools:
        """Return the probability that each box is a pool."""
        axes, shape = self._axes, self._target.shape
        flows = np.zeros(len(self._tables))
        for part in zip(self._slices(self._settings), self._slices(self._probability), strict=True):
            self._walk(*part, flows)
        least = _NEGLIGIBLE if _possible_pairs(shape) <= _CHEAP_PAIRS else _FAINT
        boxes = np.flatnonzero(flows[: axes.size] > least)
        strides = shape.prod() // np.cumprod(shape)
        first, last = np.zeros((2, len(boxes)), dtype=np.int64)
        for d, factor in enumerate(axes.order):
            segment = boxes % axes.sizes[d] // axes.sizes[d + 1]
            low, high = segment_bounds(shape[factor])
            first += strides[factor] * low[segment]
            last += strides[factor] * high[segment]
        return Pools(tuple(shape.tolist()), first, last, flows[boxes])

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        """Return `n` independent partitions."""
        settings = rng.choice(self._settings, size=n, p=self._probability)
        states = np.zeros((n, count_cuts(self._target)), dtype=np.int8)
        for cut, bits, shift in zip(self._axes.cuts, self._bits, self._shifts, strict=False):
            states[:, cut : cut + bits] = (settings[:, None] >> (shift + np.arange(bits))) & 1
        flat = PoolStart.uniform(self._target).density
        redraw_factor(self._target, flat, states, int(self._axes.order[-1]), 1.0, rng)
        return states


@kernel
def _walk(
    tables: NDArray,
    offsets: NDArray,
    levels: NDArray,
    shifts: NDArray,
    settings: NDArray,
    probability: NDArray,
    flows: NDArray,
) -> NDArray:
    """Return each setting's log mass. Given their probabilities, add the boxes' to `flows`.

    `tables` holds the box scores and then, axis by axis, their sums over the chosen segments.
    `flows` has the same layout, and is summed in the opposite direction.
    """
    last = len(levels) - 1
    table, reach = np.empty(offsets[last + 1] - offsets[last]), np.empty(levels[last] + 1)
    log_mass = np.empty(len(settings))
    for k in range(len(settings)):
        setting = settings[k]
        for d in range(last):
            if k == 0 or (setting ^ settings[k - 1]) >> shifts[d]:
                tables[offsets[d + 1] : offsets[d + 2]] = 0.0
                _pass_on(tables, offsets, d, levels[d], setting >> shifts[d], np.int64(0))
        for s in range(len(table)):
            table[s] = tables[offsets[last] + s]
        log_mass[k] = sum_paths(table, levels[last], reach)
        if len(probability):
            add_marginals(table, levels[last], probability[k], reach, flows[offsets[last] :])
            for d in range(last - 1, -1, -1):
                if k == len(settings) - 1 or (setting ^ settings[k + 1]) >> shifts[d]:
                    _pass_on(flows, offsets, d, levels[d], setting >> shifts[d], np.int64(1))
                    flows[offsets[d + 1] : offsets[d + 2]] = 0.0
    return log_mass


@kernel
def _pass_on(tables: NDArray, offsets: NDArray, d: int, levels: int, cuts: int, up: int) -> None:
    """Add the rows of table d that `cuts` selects to table d + 1, or the reverse if `up`."""
    size = offsets[d + 2] - offsets[d + 1]
    i = 0
    for j in range(1, levels + 1):
        if j == levels or (cuts >> (j - 1)) & 1:
            row, child = offsets[d] + (j * (j - 1) // 2 + i) * size, offsets[d + 1]
            to, source = np.uint64(row if up else child), np.uint64(child if up else row)
            for s in range(np.uint64(size)):
                tables[to + s] += tables[source + s]
            i = j
