"""One profile as the annealing driver sees it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.smc.moves import flip_cuts, log_ratios, redraw_factors
from pymc_partitions.conjugate.smc.start import PoolStart
from pymc_partitions.conjugate.target import PoolTarget
from pymc_partitions.partitions.settings import Moves

_FLIPS_PER_CALL, _CELLS_PER_CALL = 32, 1000


@dataclass(frozen=True)
class PartitionBridge:
    """The bridge from a start to a target. Weights leave out the target's constant."""

    target: PoolTarget
    start: PoolStart
    moves: Moves = field(default_factory=Moves)

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        return self.start.draw(n, rng)

    def log_ratio(self, states: NDArray) -> NDArray:
        return log_ratios(self.target, self.start.density, states)

    def move(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        target, start, beta = self.target, self.start.density, float(beta)
        total = 0.0
        if self.moves.flip:
            for done in range(0, self.moves.n, _FLIPS_PER_CALL):
                checkpoint()
                n = min(self.moves.n - done, _FLIPS_PER_CALL)
                total += n * flip_cuts(target, start, states, n, beta, rng)
            return total / self.moves.n
        factors = np.tile(np.arange(len(target.shape)), self.moves.n)
        # Entering a kernel holds the GIL, and only leaving it lets Ctrl-C in.
        step = max(1, _CELLS_PER_CALL // target.cumulative.shape[1])
        for first in range(0, len(factors), step):
            checkpoint()
            total += redraw_factors(target, start, states, factors[first : first + step], beta, rng)
        return total / len(factors)
