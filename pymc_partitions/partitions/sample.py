"""The partitions that a result holds, with their weights, whichever route produced them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import normalize
from pymc_partitions.design import Layout
from pymc_partitions.partitions.runs import Part, weighted_parts

PM_SAMPLE = "pm.sample"


@dataclass(frozen=True, eq=False)
class Sample:
    """The particles of the partition called `name`; for a Markov chain, its draws."""

    name: str
    means_name: str
    layout: Layout
    method: str
    states: NDArray  # (chain, draw, cut)
    log_weight: NDArray  # (chain, draw, part)
    group: NDArray  # flat, numbered from 0
    joint: bool
    truncated: bool
    # Given a name and its number of axes, that variable's equal-weight draws, if they are stored.
    read_draws: Callable[[str, int], NDArray | None]
    # Given its name, one of the run's `tables`.
    read_table: Callable[[str], NDArray]

    @property
    def is_markov(self) -> bool:
        return self.method in (PM_SAMPLE, "mcmc")

    @cached_property
    def parts(self) -> list[Part]:
        return weighted_parts(self.layout, self.joint)

    @cached_property
    def means(self) -> NDArray | None:
        """The stored (chain, draw, cell) means, which need no weights."""
        return self.read_draws(self.means_name, 3)

    def part_log_weight(self, k: int) -> NDArray:
        """Return the (chain, draw) log weights of part `k`."""
        return np.ascontiguousarray(self.log_weight[..., k])

    def rows(self, cuts: slice) -> NDArray:
        """Return some cuts of every particle, as rows that kernels can take."""
        states = self.states[..., cuts].reshape(len(self.group), cuts.stop - cuts.start)
        return np.array(states, order="C")

    def weighted(self, i: int) -> tuple[NDArray, NDArray]:
        """Return the partitions of profile `i` as rows, and their normalised weights."""
        log_weight = self.part_log_weight(0 if self.joint else i)
        return self.rows(self.layout.profiles[i].cuts), normalize(log_weight.ravel())
