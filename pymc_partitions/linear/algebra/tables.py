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
    spans: NDArray  # (profile, 2): where its columns begin and end
    n_pooled: int  # the shared columns begin here
    block: NDArray  # columns of different blocks meet only through the border
    n_blocked: int  # the border begins here
    is_core: NDArray  # whether every move in its profile integrates the column out
    is_small: NDArray  # per profile: whether all its columns are core
    is_whole: bool  # whether every move integrates out every column
    has_steps: bool  # whether an ordered level has the step up to it as its column

    def as_whole(self) -> "Columns":
        """Return the same columns, all of which every move integrates out."""
        return self._replace(
            spans=np.zeros_like(self.spans),
            n_pooled=0,
            is_core=np.ones_like(self.is_core),
            is_small=np.ones_like(self.is_small),
            is_whole=True,
        )


class Axes(NamedTuple):
    """The levels that can be pooled, and the log prior of a partition up to a constant."""

    of_level: NDArray
    bounds: NDArray  # where each axis's levels begin
    is_ordered: NDArray
    profile: NDArray
    profile_bounds: NDArray  # where each profile's axes begin
    by_groups: NDArray  # per level: the log prior of its axis having so many groups
    tally: NDArray  # per axis: the axes of one tally count their splits together
    firsts: NDArray  # where each tally begins in `by_splits`
    by_splits: NDArray  # the log prior of so many splits
    penalty: NDArray  # per profile: what a pool costs


class LongFactor(NamedTuple):
    """An unordered axis with many levels, which begin at `first`.

    It has (level, product) columns of its `own`, and each product's column without it.
    """

    axis: int
    first: int
    own: NDArray
    partners: NDArray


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

    @classmethod
    def for_(cls, n_columns: int) -> "Work":
        n = n_columns + 1
        row_start, lead, used, slot, slot_of, window = np.empty((6, n), dtype=np.int64)
        ridge, response, vector, held = np.zeros((4, n))
        slots = row_start, lead, ridge, used, slot, slot_of
        return cls(np.empty(n * n), *slots, window, response, vector, held[:-1])
