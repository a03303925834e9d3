"""How much data lies behind an answer."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.results.selection import beside
from pymc_partitions.storage.reading import Result

# An average is marked once this share of its weight falls on cells without data.
_MARKED_SHARE = 0.25


def cell_weights(result: Result, weights: str | None) -> NDArray | None:
    """Return what each cell counts for in an average, or None if all count equally."""
    if weights is None:
        return default_weights(result)
    one_of(weights, "weights", ("rows", "size", "equal"))
    if weights == "equal":
        return None
    return result.layout.n if weights == "rows" else result.size


def default_weights(result: Result) -> NDArray:
    """Return the sizes. A result from before format version 4 keeps to its rows, as it did."""
    return result.size if result.version > 3 else result.layout.n


def size_columns(result: Result) -> dict[str, NDArray]:
    """Return each cell's `n`, then its `trials` or `exposure`."""
    columns = {"n": result.layout.n}
    # Version 1 results keep the tables that they were saved with.
    for name, size in result.sizes.items() if result.version > 1 else ():
        columns[name] = size.round().astype(np.int64) if name == "trials" else size
    return columns


def cell_table(result: Result) -> pd.DataFrame:
    """Return `design.cells`, with the trials or exposure."""
    layout = result.layout
    return beside(layout.cells[list(layout.columns)], size_columns(result))


def at_untried_level(result: Result) -> NDArray:
    """Tell which cells have a level that has no data anywhere."""
    codes = result.layout.codes.values()
    return np.any([np.bincount(own, result.support)[own] == 0 for own in codes], axis=0)


def prior_shares(result: Result) -> NDArray:
    """Return the probability that the prior alone speaks for each cell."""
    if result.effect is not None:
        # Every cell shares the average effect, whatever its levels.
        return np.zeros(result.layout.n_cells)
    if result.has_steps or result.size.all():
        # Steps reach an empty pool from its levels' other cells.
        return at_untried_level(result).astype(float)
    empty = [
        result.posterior.p_empty(i, np.arange(p.cells.stop - p.cells.start))
        for i, p in enumerate(result.layout.profiles)
    ]
    return np.maximum(np.concatenate(empty), at_untried_level(result))


def rests_on(empty_share: NDArray, prior_share: NDArray, group: str = "posterior") -> NDArray:
    """Name what answers rest on, from the shares of their weight on empty and unreached cells."""
    if group == "prior":
        return np.full(len(empty_share), "prior")
    marked = np.where(prior_share > empty_share / 2, "prior", "extrapolation")
    return np.where(empty_share < _MARKED_SHARE, "data", marked)
