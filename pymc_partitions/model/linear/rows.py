"""Counts and raw means of the rows that a model holds now, for the linear engine's record."""

import json

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic

from pymc_partitions.design import Layout
from pymc_partitions.families import family_named
from pymc_partitions.model.conjugate.terms import EVERY_CELL, cells_of, split
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.model.records import publish
from pymc_partitions.storage.linear_record import ENGINE, LinearRecord

# Where the symmetric distributions have their centre among their parameters.
_CENTERS = {
    basic.NormalRV: 0,
    basic.LaplaceRV: 0,
    basic.LogisticRV: 0,
    basic.CauchyRV: 0,
    basic.StudentTRV: 1,
    pm.StudentT.rv_type: 1,
}


def publish_rows(model: pm.Model, partition: str, means: Variable, layout: Layout) -> None:
    """Keep the model's copy of a record up to date, if it is this engine's."""
    header = json.loads(model.coords[f"{partition}_json"][0])
    if header.get("engine") != ENGINE:
        return
    labels, n_cells = model.coords[f"{partition}_statistic"], layout.n_cells
    stored = model.named_vars.get(f"{partition}_statistics")
    unknown = np.full((len(labels), n_cells), np.nan)
    # A formula's trials or exposure follow `n` and `raw_mean`, and cannot change.
    amounts = dict(
        zip(labels[2:], (unknown if stored is None else evaluate(stored))[2:], strict=True)
    )
    has_link = header["link"] is not None and family_named(header["link"]["family"]).link.inverse

    def refresh() -> None:
        n, raw_mean = layout.n, unknown[0]
        terms = [rows for rv in model.observed_RVs if (rows := _read(rv, means, model, n_cells))]
        # A formula's own outcome comes first.
        if terms := terms[:1] if has_link else terms:
            cell, y, offset = map(np.concatenate, zip(*terms, strict=True))
            n = np.bincount(cell, minlength=n_cells)
            with np.errstate(all="ignore"):
                total = np.bincount(cell, y if has_link else y - offset, n_cells)
                raw_mean = total / next(iter(amounts.values()), n)
        record = LinearRecord(partition, layout, header["means"], n, raw_mean, amounts=amounts)
        publish(model, record, refresh)

    refresh()


def _read(rv: Variable, means: Variable, model: pm.Model, n_cells: int) -> list[NDArray] | None:
    """Return each row's cell, value and offset. The offset is NaN if the value shows no mean."""
    graph = ancestors(rv.owner.inputs, blockers=[*model.basic_RVs, means])
    found = {cell for x in graph if x.owner and (cell := cells_of(x, means)) is not None}
    # The means themselves count as an index only if nothing else indexes them.
    cells = [cell for cell in found if cell.name != EVERY_CELL] or list(found)[:1]
    if len(cells) != 1 or not is_data(cells[0]) or not is_data(model.rvs_to_values[rv]):
        return None
    cell, y, offset = evaluate(cells[0]), evaluate(model.rvs_to_values[rv]), np.array(np.nan)
    if cell.shape != y.shape:
        return None
    if (place := _CENTERS.get(type(rv.owner.op))) is not None:
        own, others = split(rv.owner.op.dist_params(rv.owner)[place], ps.Add, means)
        if own is not None:
            offset = sum((evaluate(other) for other in others if is_data(other)), np.zeros(()))
    return list(np.broadcast_arrays(cell % n_cells, y, offset))
