"""The untreated and the treated outcome in the cells of a pooled effect."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.design.values import locate
from pymc_partitions.results.selection import group_shares, sum_groups
from pymc_partitions.storage.reading import Result

_CHUNK = 2**21


def compare_arms(
    result: Result, cells: NDArray, read: Callable[[NDArray, NDArray], NDArray]
) -> NDArray:
    """Return the (draw, cell) differences between the arms' means, after `read(means, cells)`.

    Off the link scale, an effect depends on its baseline. So it is found in each cell of the main
    pool, and those are averaged as the effect's cell holds them.
    """
    record, main = result.effect, result.main
    assert record is not None
    distinct, place = np.unique(cells, return_inverse=True)
    at, base, share = _baselines(result, distinct)
    effects = result.posterior.drawn_means
    found, step = np.zeros((len(effects), len(distinct))), max(1, _CHUNK // len(effects))
    for some in (slice(first, first + step) for first in range(0, len(at), step)):
        own = distinct[at[some]]
        eta, effect = (
            main.links(base[some]) + _without_rivals(result, own, base[some]),
            effects[:, own],
        )
        low, high = (read(main.mean(eta + x * effect), own) for x in (record.low, record.high))
        found[:, np.unique(at[some])] += sum_groups((high - low) * share[some], at[some])
    return found[:, place] / (record.high - record.low)


def _without_rivals(result: Result, cells: NDArray, bases: NDArray) -> NDArray | float:
    """Return what takes baselines from the other arms' average shares to none of them."""
    record, main, total = result.effect, result.main, 0.0
    assert record is not None
    for name, (low, labels) in record.rivals.items():
        if name not in main.treatments:
            total += low * main.draws(name, labels).reshape(-1, 1)
            continue
        # Its cells that agree with these in every factor that either has, on average.
        rival = main.effects[name]
        layout, key, wanted = rival.layout, 0 * rival.layout.n, 0 * cells
        for column, levels in layout.columns.items():
            known, at = (
                (result.layout, cells) if column in result.layout.columns else (main.layout, bases)
            )
            if column in known.columns:
                codes = np.array(locate(known.columns[column], levels))[known.codes[column][at]]
                key, wanted = key * len(levels) + layout.codes[column], wanted * len(levels) + codes
        averages = sum_groups(rival.posterior.drawn_means * group_shares(rival.size, key), key)
        total += low * averages[:, wanted]
    return total


def _baselines(result: Result, cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Return places in `cells`, the main pool's cells that lie there, and their shares."""
    record, main = result.effect, result.main
    assert record is not None
    if record.overlap is None:
        return np.arange(len(cells)), cells, np.ones(len(cells))
    pairs = pd.DataFrame(dict(zip(("cell", "base", "size"), record.overlap, strict=True)))
    pairs = pairs[pairs["cell"].isin(cells)]
    if len(empty := np.setdiff1d(cells, pairs["cell"])):
        # A cell without rows borrows the baselines that agree with it in the factors of both.
        shared = [name for name in result.layout.columns if name in main.layout.columns]

        def keyed(one: Result, own: NDArray) -> pd.DataFrame:
            levels = one.layout.cells[shared].iloc[own].astype(object).to_numpy()
            return pd.DataFrame({"key": list(map(tuple, levels.tolist()))})

        everything = np.arange(main.layout.n_cells)
        bases = keyed(main, everything).assign(base=everything, size=main.size)
        borrowed = keyed(result, empty).assign(cell=empty).merge(bases, "left", "key")
        # The main pool may lack that profile, and then all its cells stand in.
        is_lost = borrowed["base"].isna()
        lost = borrowed.loc[is_lost, ["cell"]].merge(bases, "cross")
        pairs = pd.concat([own for own in (pairs, borrowed[~is_lost], lost) if len(own)])
    at = np.searchsorted(cells, pairs["cell"].to_numpy())
    return at, pairs["base"].to_numpy(np.int64), group_shares(pairs["size"].to_numpy(float), at)
