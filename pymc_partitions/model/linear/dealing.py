"""Annealed draws as a step of `pm.sample`, for an updater that moves all that they depend on."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.smc.blocks import Draws, Plan, run_block
from pymc_partitions.partitions.runs import StepStats

_BLOCK = 1000


class Dealer:
    """Hands out the draws of one annealed block after another, whatever the point.

    `name` turns draws into those of the value variables. Nothing adapts, so tuning needs no draws
    of its own, and gets the first block's.
    """

    def __init__(
        self, plan: Plan, name: Callable[[Draws, np.random.Generator], dict[str, NDArray]]
    ) -> None:
        self._plan, self._name = plan, name
        self.begin_chain()

    def begin_chain(self) -> None:
        self._next, self._tuned = _BLOCK, 0

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> StepStats:
        if self._next == _BLOCK:
            block = run_block(self._plan, _BLOCK, False, rng)
            with one_blas_thread():
                self._values, self._next = self._name(block.draws, rng), 0
            self._stats = StepStats.of(block.particles.log_weight)
        write_draw(point, self._values, self._tuned % _BLOCK if tune else self._next)
        self._next, self._tuned = self._next + (not tune), self._tuned + tune
        return self._stats


def write_draw(point: dict[str, Any], values: Mapping[str, NDArray], draw: int) -> None:
    for name in point.keys() & values.keys():
        point[name] = np.array(values[name][draw], np.asarray(point[name]).dtype)
