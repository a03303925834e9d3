"""One profile's posterior over partitions, and the kernels that price a partition.

A pool is a box, so its statistics are differences of cumulative sums. Pricing a partition costs
in proportion to its pools, whatever the number of cells or rows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.families.base import Constants, PoolFamily
from pymc_partitions.conjugate.families.switch import check_family, pool_score
from pymc_partitions.design import Layout
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.keys import distinct, link_equal, row_keys
from pymc_partitions.partitions.lattice import cumulate, lattice
from pymc_partitions.partitions.prior import log_normalizer
from pymc_partitions.partitions.ranking import Ranked, rank

NO_FACTOR = np.int64(-1)


class PoolTarget(NamedTuple):
    """What kernels need to know of a profile. A state is an int8 row of its cuts."""

    kind: int
    constants: Constants
    penalty: float
    shape: NDArray  # without factors of one level
    cumulative: NDArray  # (statistic, cell), summed along every factor
    log_constant: float  # turns a score into log p(y, partition)


def count_cuts(target: PoolTarget) -> int:
    return int(target.shape.sum()) - len(target.shape)


def make_targets(layout: Layout, family: PoolFamily, penalty: float) -> list[PoolTarget]:
    """Return the target of each profile."""
    kind, constants, statistics, log_constant = family.kernel_form()
    check_family(type(family), kind)
    targets = []
    for profile in layout.profiles:
        shape = lattice(profile)
        targets.append(
            PoolTarget(
                kind,
                constants,
                float(penalty),
                np.array(shape, dtype=np.int64),
                cumulate(statistics[:, profile.cells], shape),
                float(log_constant[profile.cells].sum() - log_normalizer(shape, penalty)),
            )
        )
    return targets


@kernel
def workspace(target: PoolTarget) -> tuple[NDArray, NDArray]:
    """Return the buffers that `pool_totals` needs."""
    n_statistics, n_cells = target.cumulative.shape
    index = np.empty(n_cells + len(target.shape), dtype=np.int64)
    return np.empty((n_statistics, n_cells)), index


@kernel
def pool_totals(
    target: PoolTarget, state: NDArray, free: int, totals: NDArray, index: NDArray
) -> int:
    """Write each pool's statistics to `totals`, in C order, and return how many were written.

    A factor `free` (or NO_FACTOR) ignores its cuts: it comes last, with a running sum per level.
    """
    shape, cumulative = target.shape, target.cumulative
    n_cells = cumulative.shape[1]
    # Expand the pools' upper corners factor by factor. The end of `index` keeps the counts.
    n, cut, stride, free_stride = 1, 0, n_cells, 0
    index[0] = 0
    for f in range(len(shape)):
        levels = shape[f]
        stride //= levels
        m = 1
        if f == free:
            free_stride = stride
        else:
            for c in range(cut, cut + levels - 1):
                m += state[c]
            for i in range(n - 1, -1, -1):
                base, at = index[i], (i + 1) * m - 1
                index[at] = base + (levels - 1) * stride
                for level in range(levels - 2, -1, -1):
                    if state[cut + level]:
                        at -= 1
                        index[at] = base + level * stride
            n *= m
        index[n_cells + f] = m
        cut += levels - 1
    run = shape[free] if free != NO_FACTOR else 1
    size = n * run
    for s in range(len(totals)):
        for i in range(n):
            for level in range(run):
                totals[s, i * run + level] = cumulative[s, index[i] + level * free_stride]
        outer = size
        for f in range(len(shape)):
            inner = outer // index[n_cells + f]
            if inner < outer:
                for first in range(0, size, outer):
                    for i in range(first + outer - 1, first + inner - 1, -1):
                        totals[s, i] -= totals[s, i - inner]
            outer = inner
    return size


@kernel
def score_state(target: PoolTarget, state: NDArray, totals: NDArray, index: NDArray) -> float:
    """Return one partition's log posterior, up to the target's constant."""
    n = pool_totals(target, state, NO_FACTOR, totals, index)
    score, last = -target.penalty * n, len(totals) - 1
    for h in range(n):
        score += pool_score(
            target.kind, target.constants, totals[0, h], totals[1, h], totals[last, h]
        )
    return score


@kernel
def score_states(target: PoolTarget, states: NDArray) -> NDArray:
    """Return each partition's log posterior, up to the target's constant."""
    totals, index = workspace(target)
    heads, following = link_equal(row_keys(states))
    scores = np.empty(len(states))
    for i in heads:
        score = score_state(target, states[i], totals, index)
        while i >= 0:
            scores[i] = score
            i = following[i]
    return scores


def score_and_rank(target: PoolTarget, states: NDArray) -> Ranked:
    """Rank any partitions of a profile, each once."""
    states = distinct(states)
    return rank(states, score_states(target, states))
