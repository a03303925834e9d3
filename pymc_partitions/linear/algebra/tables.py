"""What the kernels know of a problem, as tuples of arrays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Columns(NamedTuple):
    """Every column that any partition can use: each profile's in turn, then the shared ones.

    A column is a product over a few levels. Pooling a level with an earlier one switches a step's
    column off (its `stride` is 0), or adds any other column to the earlier level's.
    """

    level: NDArray  # (column, slot); spare slots name the first level, which is never pooled back
    stride: NDArray  # (column, slot): the distance to the column of the level before
    parent: NDArray  # the column whose coefficient is its prior mean; -1 if that is zero
    term: NDArray  # columns of one term have the same prior scale
    weight: NDArray  # the prior precisions of added columns sum, in this proportion
    lone_weight: NDArray  # stands in where that sum is zero
    bounds: NDArray  # where each profile's columns begin; the last entry begins the shared ones
    block: NDArray  # columns of different blocks meet only through the border
    n_blocked: int  # the border begins here
    is_core: NDArray  # whether every move in its profile integrates the column out
    is_small: NDArray  # per profile: whether all its columns are core
    is_whole: bool  # whether every move integrates out every column
    has_steps: bool  # whether an ordered level has the step up to it as its column


class Products(NamedTuple):
    """Weighted cross products of the columns, the response last, and of the largest grouping."""

    gram: NDArray  # (column + 1, column + 1)
    by_group: NDArray  # (column + 1, group)
    group_weight: NDArray
    group_term: int


class Axes(NamedTuple):
    """The levels that can be pooled, and the log prior of a partition up to a constant."""

    of_level: NDArray
    bounds: NDArray  # where each axis's levels begin
    is_ordered: NDArray
    profile: NDArray
    profile_bounds: NDArray  # where each profile's axes begin
    by_groups: NDArray  # per level: the log prior of its axis having so many groups
    by_splits: NDArray  # the log prior of so many splits in all
    penalty: float  # per pool


class Work(NamedTuple):
    """Buffers. A factorisation leaves its Cholesky factor and its columns' slots here."""

    factor: NDArray  # flat; a row per slot, then the solved response
    row_start: NDArray  # per slot: its row is zero before this
    lead: NDArray  # per slot: its first column
    ridge: NDArray  # per slot
    used: NDArray  # the active columns
    slot: NDArray  # per active column
    slot_of: NDArray  # per lead column
    window: NDArray
    response: NDArray
    vector: NDArray
    held: NDArray  # per column: a draw of its coefficient, which counts outside the window
    reduced: NDArray
    scaled: NDArray

    @classmethod
    def for_(cls, products: Products) -> "Work":
        n, n_groups = products.by_group.shape
        row_start, lead, used, slot, slot_of, window = np.empty((6, n), dtype=np.int64)
        ridge, response, vector, held = np.zeros((4, n))
        return cls(
            np.empty(n * n),
            row_start,
            lead,
            ridge,
            used,
            slot,
            slot_of,
            window,
            response,
            vector,
            held[:-1],
            np.empty((n, n) if n_groups else (0, 0)),
            np.empty((n, n_groups)),
        )
