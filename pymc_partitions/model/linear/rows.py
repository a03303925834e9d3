"""Counts and raw means of the rows that a model holds now, for the linear engine's record."""

import json

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic

from pymc_partitions.model.conjugate.terms import EVERY_CELL, cells_of, split
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.storage.linear_record import ENGINE

# Where the symmetric distributions have their centre among their parameters.
_CENTERS = {
    basic.NormalRV: 0,
    basic.LaplaceRV: 0,
    basic.LogisticRV: 0,
    basic.CauchyRV: 0,
    basic.StudentTRV: 1,
    pm.StudentT.rv_type: 1,
}


def publish_rows(model: pm.Model, partition: str, means: Variable) -> None:
    """Bring the model's copy of a record up to date, if it is this engine's."""
    header = json.loads(model.coords[f"{partition}_json"][0])
    stored = [model.named_vars.get(f"{partition}_{part}") for part in ("statistics", "parameters")]
    if header.get("engine") != ENGINE or not all(hasattr(x, "set_value") for x in stored):
        return
    statistics, checks = (np.array(x.get_value()) for x in stored)
    n_cells, link = statistics.shape[1], header["link"]
    has_link = link is not None and link["family"] != "gaussian"
    terms = [rows for rv in model.observed_RVs if (rows := _read(rv, means, model, n_cells))]
    statistics[1] = np.nan
    # A formula's own outcome comes first, and its trials or exposure follow `n` and `raw_mean`.
    if terms := terms[:1] if has_link else terms:
        cell, y, offset = map(np.concatenate, zip(*terms, strict=True))
        statistics[0] = np.bincount(cell, minlength=n_cells)
        with np.errstate(all="ignore"):
            total = np.bincount(cell, y if has_link else y - offset, n_cells)
            statistics[1] = total / statistics[2 if len(statistics) > 2 else 0]
    stored[0].set_value(statistics)
    # The checks of fit were those of the formula's model.
    stored[1].set_value(np.full_like(checks, np.nan))


def _read(rv: Variable, means: Variable, model: pm.Model, n_cells: int) -> list[NDArray] | None:
    """Return each row's cell, value and offset. The offset is NaN if the value shows no mean."""
    graph = ancestors(rv.owner.inputs, blockers=[*model.basic_RVs, means])
    found = {cell for x in graph if x.owner and (cell := cells_of(x, means, n_cells)) is not None}
    # The means themselves count as an index only if nothing else indexes them.
    cells = [cell for cell in found if cell.name != EVERY_CELL] or list(found)[:1]
    if len(cells) != 1 or not is_data(cells[0]) or not is_data(model.rvs_to_values[rv]):
        return None
    cell, y, offset = evaluate(cells[0]), evaluate(model.rvs_to_values[rv]), np.nan
    if cell.shape != y.shape:
        return None
    if (place := _CENTERS.get(type(rv.owner.op))) is not None:
        own, others = split(rv.owner.op.dist_params(rv.owner)[place], ps.Add, means, n_cells)
        if own is not None:
            offset = sum(evaluate(other) for other in others if is_data(other))
    return np.broadcast_arrays(cell % n_cells, y, offset)
