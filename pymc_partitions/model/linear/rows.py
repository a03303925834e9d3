"""Counts and raw means of the rows that a model holds now, for the linear engine's record."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random import basic

from pymc_partitions.design import Layout
from pymc_partitions.families import family_named
from pymc_partitions.families.links import IDENTITY, Link
from pymc_partitions.model.conjugate.terms import EVERY_CELL, cells_of, split
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.model.linear.steps import find_step_means
from pymc_partitions.model.records import header_of, publish
from pymc_partitions.storage.linear_record import ENGINE, LinearRecord
from pymc_partitions.storage.record import LINKS, UNSTATED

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
    """Keep the model's copies of a partition's records up to date, if they are this engine's."""
    if header_of(model, partition).get("engine") != ENGINE:
        return
    found = {partition: means}
    for each in find_step_means([*model.basic_RVs, *model.potentials, *model.deterministics]):
        if (facts := each.owner.op.facts).partition == partition:
            found[facts.means if header_of(model, facts.means) else partition] = each
    for key, each in found.items():
        _publish(model, partition, key, each, layout)


def _publish(model: pm.Model, partition: str, key: str, means: Variable, layout: Layout) -> None:
    header, labels, n_cells = (
        header_of(model, key),
        model.coords[f"{key}_statistic"],
        layout.n_cells,
    )
    stored = model.named_vars.get(f"{key}_statistics")
    unknown = np.full((len(labels), n_cells), np.nan)
    # A formula's trials or exposure follow `n` and `raw_mean`, and cannot change.
    fixed = dict(
        zip(labels[2:], (unknown if stored is None else evaluate(stored))[2:], strict=True)
    )
    has_link = header["link"] is not None and family_named(header["link"]["family"]).link.inverse
    link = LINKS.get(header.get("means_link", UNSTATED), IDENTITY)

    def refresh() -> None:
        n, raw_mean, amounts = layout.n, unknown[0], fixed
        terms = [rows for rv in model.observed_RVs if (rows := _read(rv, means, model, link))]
        # A formula's own outcome comes first.
        if terms := terms[:1] if has_link else terms:
            cell, y, offset, size = map(np.concatenate, zip(*terms, strict=True))
            n = np.bincount(cell, minlength=n_cells)
            with np.errstate(all="ignore"):
                total = np.bincount(cell, y if has_link else y - offset, n_cells)
                raw_mean = total / (next(iter(fixed.values()), n) if link is IDENTITY else n)
                if link is not IDENTITY:
                    sizes = np.bincount(cell, size, n_cells)
                    amounts = dict.fromkeys(fixed, unknown[0] if np.allclose(size, 1) else sizes)
                    if np.isfinite(size).all():
                        raw_mean = link.predictor(np.bincount(cell, y, n_cells) / sizes)
        own = partition, layout, header["means"], n, raw_mean
        publish(model, LinearRecord(*own, amounts=amounts, is_further=key != partition), refresh)

    refresh()


def _read(rv: Variable, means: Variable, model: pm.Model, link: Link) -> list[NDArray] | None:
    """Return each row's cell, value, offset and size.

    The offset is NaN unless the value is centred on its cell's, and the size unless its expected
    value is a multiple of that, with the link undone.
    """
    graph = [x for x in ancestors(rv.owner.inputs, blockers=[*model.basic_RVs, means]) if x.owner]
    # Both `exp(means[cell])` and `exp(means)[cell]` are common.
    wholes = [means, *(x for x in graph if _is_function_of(x, means))]
    found = {cell for x in graph for whole in wholes if (cell := cells_of(x, whole)) is not None}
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
    size = np.nan if link is IDENTITY else _size(rv, means, model, link, cell)
    return list(np.broadcast_arrays(cell % means.type.shape[0], y, offset, size))


def _is_function_of(x: Variable, means: Variable) -> bool:
    if not isinstance(x.owner.op, Elemwise) or len(x.owner.inputs) > 1:
        return False
    return getattr(cells_of(x.owner.inputs[0], means), "name", None) == EVERY_CELL


def _size(rv: Variable, means: Variable, model: pm.Model, link: Link, cell: NDArray) -> Any:
    """Return each row's trials or exposure: its expected value over its cell's mean.

    That must be the same at two points, where slopes are zero and bounded unknowns differ.
    """
    sizes = []
    for level in (0.3, 0.6):
        values = np.linspace(level, 2 * level, means.type.shape[0], dtype=means.dtype)
        bounded = {x: model.rvs_to_transforms.get(x) is not None for x in model.basic_RVs}
        given = {x: pt.full_like(x, level * own, x.dtype) for x, own in bounded.items()}
        try:
            expected = clone_replace(mean(rv), given | {means: pt.constant(values)})
            with np.errstate(all="ignore"):
                sizes.append(evaluate(expected) / link.mean(values[cell]))
        except (NotImplementedError, UndefinedMomentException, ValueError):
            return np.nan
    is_multiple = np.allclose(*sizes) and ("int" in rv.dtype or np.allclose(sizes[0], 1))
    return sizes[0] if is_multiple else np.nan
