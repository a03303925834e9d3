"""The adaptive prior over partitions: each split is present with one unknown chance.

An unordered factor draws its number of groups that way, and then any grouping with so many.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor import TensorVariable

from pymc_partitions.design import Layout
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.model.symbolic import running_sum, take_last
from pymc_partitions.partitions.groupings import Groupings, log_stirlings


def _padded(cuts: TensorVariable) -> TensorVariable:
    """Append a 0 and a 1, for tables of cuts to point at where they have no cut to name."""
    ends = pt.broadcast_to(np.array([0, 1]), (*tuple(cuts.shape)[:-1], 2))
    return pt.concatenate([pt.neq(cuts, 0).astype("int64"), ends], axis=-1)


def first_mates(space: Groupings, cuts: TensorVariable) -> TensorVariable:
    """Return the first level that each is pooled with; if ordered, the one before or itself."""
    low, high = space.sides()
    is_paired = ~space.is_ordered & ~space.names_mates
    earliest = np.where(is_paired, space.coarsest, np.maximum(space.position - 1, space.coarsest))
    own = space.position - earliest
    partners = np.full((space.n_levels, own.max(initial=0) + 1), space.n_cuts + 1)
    partners[space.position, own] = space.n_cuts
    partners[high, low - earliest[high]] = np.arange(space.n_cuts)
    # Floats, since the gradient of an integer `argmin` cannot even be built.
    first = earliest + pt.argmin(take_last(_padded(cuts), partners).astype("float32"), axis=-1)
    if not space.names_mates.any():
        return first
    entry = np.zeros(space.n_levels, dtype=np.int64)
    entry[high] = np.arange(space.n_cuts)
    # Clipped, so that a value that is no partition still points at levels.
    named = pt.clip(space.coarsest + take_last(cuts, entry), space.coarsest, space.position)
    return pt.switch(space.names_mates, named.astype("int64"), first)


def count_pooled(space: Groupings, cuts: TensorVariable) -> TensorVariable:
    """Return the number of splits that are absent."""
    if not space.axes:
        return pt.constant(0.0, dtype="float64")
    return pt.neq(first_mates(space, cuts), space.position).astype("float64").sum(axis=-1)


def log_density(layout: Layout, cuts: TensorVariable, pooling: Any) -> TensorVariable:
    space = Groupings(layout)
    if not space.axes:
        return pt.zeros(tuple(cuts.shape)[:-1])
    axes, first = PartitionPrior(layout, space, pooling=0.5).axes, first_mates(space, cuts)
    counted = running_sum(pt.eq(first, space.position).astype("int64"))
    splits = take_last(counted, axes.bounds[1:]) - take_last(counted, axes.bounds[:-1]) - 1
    odds, total = pooling / (1 - pooling), splits.sum(axis=-1).astype("float64")
    logp = pt.special.betaln(total + 1, space.n_splits - total + odds) + pt.log(odds)
    allowed = pt.eq(cuts, 0) | pt.eq(cuts, 1)
    if not space.is_ordered.all():
        logp += pt.as_tensor(axes.by_groups)[axes.bounds[:-1] + splits].sum(axis=-1)
        low, high = space.sides()
        mate = take_last(first, high)
        if layout.has_pairs:
            agrees = pt.eq(pt.neq(take_last(first, low), mate), cuts)
        else:
            leads = pt.eq(pt.take_along_axis(first, mate, axis=-1), mate)
            agrees = leads & pt.eq(mate - space.coarsest[high], cuts)
        allowed = pt.switch(space.is_ordered[low], allowed, agrees)
    return pt.switch(allowed.all(axis=-1), logp, -np.inf)


def draw(layout: Layout, rng: Any, size: Any, pooling: Any) -> tuple[Any, TensorVariable]:
    """Return the next generator and a draw."""
    space, batch = Groupings(layout), () if rv_size_is_none(size) else tuple(size)
    n = space.n_levels
    next_rng, uniform = pm.Uniform.dist(size=(*batch, 1 + 3 * n), rng=rng).owner.outputs
    chance = 1 - (1 - uniform[..., :1]) ** (1 / pooling - 1)
    starts = pt.lt(uniform[..., 1 : 1 + n], chance).astype("int64")
    labels, place = pt.cumsum(starts, axis=-1), np.arange(n)
    if unordered := [axis for axis in space.axes if not axis.is_ordered]:
        sizes = np.array([axis.size for axis in unordered])
        rank = np.arange(sizes.max())
        levels = np.minimum([axis.levels.start + rank for axis in unordered], n - 1)
        is_real = rank < sizes[:, None]
        n_groups = 1 + (take_last(starts, levels) * (is_real & (rank > 0))).sum(axis=-1)
        numbers = (take_last(uniform, 1 + k * n + levels) for k in (1, 2))
        groups, is_first = _draw_groups(n_groups, is_real, *numbers)
        if not layout.has_pairs:
            firsts = pt.sort(pt.switch(is_first, rank, n), axis=-1)
            groups = pt.take_along_axis(firsts, groups, axis=-1)
        labels = pt.concatenate([labels, groups.reshape((*batch, levels.size))], axis=-1)
        place[levels[is_real]] = n + np.flatnonzero(is_real)
    low, high = space.sides()
    cuts = pt.neq(take_last(labels, place[low]), take_last(labels, place[high])).astype("int64")
    if not layout.has_pairs:
        cuts = pt.switch(space.names_mates[high], take_last(labels, place[high]), cuts)
    return next_rng, pt.specify_shape(cuts, (*[None] * len(batch), layout.n_cuts))


def _draw_groups(
    n_groups: TensorVariable, is_real: NDArray, to_start: TensorVariable, to_join: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Label (..., factor, level) so that all groupings with `n_groups` are equally probable.

    Groups are numbered in order of appearance. The second array flags their first levels.
    """
    table = log_stirlings(is_real.shape[1])
    with np.errstate(invalid="ignore"):
        # The share of groupings of i + 1 levels into k + 1 groups in which the last is alone.
        alone = np.nan_to_num(np.exp(table[:-1, :-1] - table[1:, 1:]), posinf=0.0)

    def step(chance: Any, real: Any, number: Any, left: Any) -> Any:
        return left - (pt.lt(number, chance[left - 1]) & real)

    inputs = [pt.as_tensor(alone[::-1].copy()), pt.as_tensor(is_real.T[::-1].copy())]
    inputs.append(pt.moveaxis(to_start, -1, 0))
    left = pytensor.scan(step, inputs, n_groups, return_updates=False)
    before = pt.moveaxis(left[::-1], 0, -1)
    after = pt.concatenate([before[..., 1:], n_groups[..., None]], axis=-1)
    is_first = after > before
    return pt.switch(is_first, before, pt.floor(to_join * before).astype("int64")), is_first
