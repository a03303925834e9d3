"""The confidence measure: how an effect's posterior splits by sign and size."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.results.pairs import Pairs, middle_level
from pymc_partitions.results.selection import Where, beside, column_names, sum_groups
from pymc_partitions.results.support import default_weights
from pymc_partitions.storage.reading import Result

REGIONS = ("large_negative", "small_negative", "zero", "small_positive", "large_positive")


def confidence(
    idata: Any,
    factors: str | Iterable[str] | None = None,
    *,
    baseline: Mapping[str, Any] | None = None,
    edges: float | tuple[float, float] | None = None,
    where: Where = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Split the posterior of each effect into five regions: zero, and small or large either side.

    This is the confidence measure c(t, I) of Fan, Pan and McCormick. The probabilities are
    averaged over the other factors, in proportion to their rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    factors : str or list of str, optional
        By default, all.
    baseline : dict, optional
        ``{factor: level}`` to compare with. By default the factor's control, or else the level
        below; for an unordered factor, every earlier level, or the middle one of over 100.
    edges : float or (float, float), optional
        Where small effects become large. By default, two sds of all the effects on either side.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        The `by` columns, `factor`, `level` and `versus`, then `large_negative`, `small_negative`,
        `zero`, `small_positive` and `large_positive`, which sum to one. ``attrs["edges"]`` holds
        the edges.
    """
    result = Result(idata, var_name, group=None)
    layout, means = result.layout, result.posterior.drawn_means
    if baseline is not None and not isinstance(baseline, Mapping):
        raise TypeError("`baseline` must be a dict such as {'factor': level}.")
    column_names(layout, baseline or {}, "baseline")
    baselines = {**layout.control, **(baseline or {})}
    names = column_names(layout, layout.factors if factors is None else factors, "factors")
    baselines = {name: middle_level(result, name, where) for name in names} | baselines
    found = [
        Pairs.of(layout, name, baselines.get(name), where, default_weights(result))
        for name in names
    ]
    found = [pairs for pairs in found if len(pairs.cell)]
    if not found:
        raise ValueError(
            "No selected cell has a level to compare with. Check `factors` and `where`."
        )
    low, high = _default_edges(found, means) if edges is None else _read_edges(edges)

    tables, cells = [], layout.cells
    for pairs in found:
        draws = means[:, pairs.cell] - means[:, pairs.versus]
        below = [
            (draws < low).mean(0),
            (draws < 0).mean(0),
            (draws <= 0).mean(0),
            (draws <= high).mean(0),
        ]
        by = [name for name in layout.by if name != pairs.factor]
        group, share, first = pairs.groups(layout, [*by, pairs.factor])
        mass = sum_groups(np.diff(below, axis=0, prepend=0, append=1) * share, group)
        levels = cells[pairs.factor].to_numpy(dtype=object)
        answers = {
            "factor": pairs.factor,
            "level": pd.Series(levels[pairs.cell[first]], dtype=object),
            "versus": pd.Series(levels[pairs.versus[first]], dtype=object),
            **dict(zip(REGIONS, mass, strict=True)),
        }
        tables.append(
            beside(cells[list(layout.by)].iloc[pairs.cell[first]].reset_index(drop=True), answers)
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["edges"] = low, high
    return table


def _default_edges(found: list[Pairs], means: NDArray) -> tuple[float, float]:
    moments = []
    for pairs in found:
        draws = means[:, pairs.cell] - means[:, pairs.versus]
        moments.append([draws.mean(axis=0), draws.var(axis=0), pairs.weight + 1e-9])
    mean, variance, weight = np.concatenate(moments, axis=1)
    spread = np.square(mean - np.average(mean, weights=weight)) + variance
    edge = 2 * float(np.sqrt(np.average(spread, weights=weight)))
    return -edge, edge


def _read_edges(edges: Any) -> tuple[float, float]:
    values = np.asarray(edges)
    if values.dtype.kind in "iuf" and values.ndim == 0:
        values = np.array([-values, values])
    if values.dtype.kind not in "iuf" or values.shape != (2,) or not values[0] <= 0 <= values[1]:
        raise ValueError(
            f"`edges` must be a positive number, or a negative and a positive one, got {edges!r}."
        )
    return float(values[0]), float(values[1])
