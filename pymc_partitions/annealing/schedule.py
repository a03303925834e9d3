"""Many bridges and chains, cut into blocks whose draws do not depend on who runs them."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.driver import Bridge, Particles, Rungs
from pymc_partitions.annealing.workers import Workers

_log = logging.getLogger("pymc.partitions")
_BLOCK, _LARGE_BLOCK = 2000, 8000


def run_chains(
    bridges: Sequence[tuple[Bridge, NDArray]],
    *,
    draws: int,
    chains: int,
    smc: bool,
    rng: np.random.Generator,
    workers: Workers,
    cheap_moves: bool = False,
) -> tuple[list[tuple[Particles, Rungs]], int]:
    """Anneal every bridge along its ladder. Return each one's chains end to end, and their number.

    Blocks run in rounds, one for each chain and bridge. After an interrupt, the finished rounds or
    else the finished chains are a smaller sample of the same kind, and are returned.
    """
    # Each block holds the GIL for a fixed time, which shows when its moves are cheap.
    block = min(max(draws // 8, _BLOCK), _LARGE_BLOCK) if cheap_moves else _BLOCK
    n_rounds = -(-draws // block)
    sizes = np.diff(np.arange(n_rounds + 1) * draws // n_rounds).tolist()
    n = len(bridges)
    streams = iter(rng.spawn(n_rounds * chains * n))
    tasks = [
        partial(driver.run, bridge, ladder, size, next(streams), smc=smc)
        for size in sizes
        for _ in range(chains)
        for bridge, ladder in bridges
    ]
    done: list[tuple[Particles, Rungs]] = []
    try:
        workers.extend(done, tasks, "Annealing")
    except KeyboardInterrupt:
        if len(done) < n:
            raise
        chains = min(chains, len(done) // n)
        del done[len(done) - len(done) % (chains * n) :]
        _log.warning("Interrupted: returning the draws that were finished.")
    runs = [[b for c in range(chains) for b in done[c * n + i :: chains * n]] for i in range(n)]
    return [driver.join(blocks) for blocks in runs], chains
