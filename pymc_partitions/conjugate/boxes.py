"""The table of every box's score, on which the exact posterior and the Rashomon search rest.

It has one axis of segments per factor, the longest factor last. It is quick for a few long factors
and explodes for many short ones, so callers look at `size` before they build it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.families.switch import pool_scores
from pymc_partitions.conjugate.target import PoolTarget

MAX_BOXES = 2**26
_SLAB = 2**18


def segment_bounds(levels: int) -> tuple[NDArray, NDArray]:
    """Return the first and the last level of each segment, in table order."""
    last, first = np.tril_indices(levels)
    return first, last


@dataclass(frozen=True)
class BoxAxes:
    """The axes of a profile's table: its factors, shortest first."""

    order: NDArray
    levels: NDArray
    cuts: NDArray  # where each axis's cuts start in a state
    sizes: tuple[int, ...]  # entries of a table over the axes from here on; the last is 1

    @classmethod
    def of(cls, shape: NDArray) -> "BoxAxes":
        order = np.argsort(shape, kind="stable")
        segments = [levels * (levels + 1) // 2 for levels in shape[order].tolist()]
        sizes = tuple(math.prod(segments[d:]) for d in range(len(shape) + 1))
        return cls(order, shape[order], (np.cumsum(shape - 1) - (shape - 1))[order], sizes)

    @property
    def size(self) -> int:
        return self.sizes[0]


def score_boxes(target: PoolTarget, axes: BoxAxes, out: NDArray) -> None:
    """Fill the flat table `out` with each box's score as a pool, penalty included."""
    sums = target.cumulative.reshape(-1, *target.shape).transpose(0, *(axes.order + 1))
    _fill(target, sums, out)
    out -= target.penalty


def _fill(target: PoolTarget, sums: NDArray, out: NDArray) -> None:
    checkpoint()
    if len(out) > _SLAB and sums.ndim > 2:
        # One slab at a time, so that only the scores are ever held whole.
        slabs = _differences(sums, 1)
        for segment, part in enumerate(out.reshape(slabs.shape[1], -1)):
            _fill(target, slabs[:, segment], part)
        return
    for axis in range(sums.ndim - 1, 0, -1):
        sums = _differences(sums, axis)
    totals = np.ascontiguousarray(sums).reshape(len(sums), -1)
    pool_scores(target.kind, target.constants, totals, out)


def _differences(sums: NDArray, axis: int) -> NDArray:
    """Turn one axis from cumulative sums over levels into sums over segments."""
    levels = sums.shape[axis]
    out = np.empty((*sums.shape[:axis], levels * (levels + 1) // 2, *sums.shape[axis + 1 :]))
    source, segments = np.moveaxis(sums, axis, 0), np.moveaxis(out, axis, 0)
    for j in range(levels):
        at = j * (j + 1) // 2
        segments[at] = source[j]
        np.subtract(source[j], source[:j], out=segments[at + 1 : at + j + 1])
    return out
