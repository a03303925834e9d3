"""The checks of fit on a model: read its rows, find its best pools, and test what is left."""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymc_partitions.checks.findings import Findings
from pymc_partitions.checks.leftover import check_residuals
from pymc_partitions.checks.pooling import PoolPriors, best_pools, profiled_pools
from pymc_partitions.checks.regression import LinkName, PooledRows
from pymc_partitions.conjugate.families.normal import NormalPrior
from pymc_partitions.conjugate.rounding import check_rounding
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.observations import (
    RandomEvaluations,
    join_terms,
    observations_of,
    read_offset,
)
from pymc_partitions.model.conjugate.terms import RowTerm, match_link
from pymc_partitions.model.conjugate.tied import TiedNormalRV
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.storage.conjugate_record import ConjugateRecord


def checked_record(graph: PooledGraph) -> ConjugateRecord:
    """Describe the current data, and how well the model fits them."""
    record = graph.record()
    return replace(record, findings=_check_fit(graph, record))


def _check_fit(graph: PooledGraph, record: ConjugateRecord) -> Findings:
    """Check a model's current data. Refuse them if rounding would decide the partition."""
    layout, op = graph.layout, graph.means.owner.op
    if record.family is not None:
        check_rounding(graph.name, layout, record.family)
    if graph.partition is None or not (graph.terms or graph.others):
        return Findings()
    with np.errstate(all="ignore"):
        if record.family is not None:
            inputs = graph.inputs()
            rows = observations_of(op.link, join_terms(inputs.terms))
            rows = _with_groups(rows, graph, op.row_sd(inputs.parameters))
            return check_residuals(layout, rows, best_pools(layout, record.targets)[0], True)
        try:
            found = _read_unknowns(graph)
        except (ValueError, AssertionError, NotImplementedError):
            # An operation that takes no arbitrary values, such as a Cholesky factor.
            found = None
        if found is None:
            return Findings()
        rows, priors = found
        pools, family = profiled_pools(layout, rows, priors)
        if rows.link == "identity":
            check_rounding(graph.name, layout, family)
        return check_residuals(layout, rows, pools, priors.knows_noise)


def _with_groups(rows: PooledRows, graph: PooledGraph, sigma: float) -> PooledRows:
    if (groups := graph.means.owner.op.facts.groups) is None:
        return rows
    squares = groups.sum_of_squares / float(sigma) ** 2
    return replace(rows, spare_freedom=groups.degrees_of_freedom, spare_squares=squares)


def _only_term(graph: PooledGraph) -> tuple[LinkName, RowTerm] | None:
    """Return the likelihood, if it is one term whose link is known."""
    if len(graph.terms) + len(graph.others) != 1:
        return None
    if graph.others:
        return match_link(graph.model.named_vars[graph.others[0]], graph.means, graph.model)
    link, (term,) = graph.means.owner.op.link, graph.terms.values()
    return link, term


def _read_unknowns(graph: PooledGraph) -> tuple[PooledRows, PoolPriors] | None:
    model, op = graph.model, graph.means.owner.op
    if (found := _only_term(graph)) is None:
        return None
    link, term = found[0], RowTerm(*map(pt.as_tensor, found[1]))
    params = dict(zip(op.parameters, graph.means.owner.inputs[3:], strict=True))
    knows_noise = link != "identity" or is_data(term.scale)
    if not is_data(term.cell) or (link == "logit" and not is_data(term.scale)):
        return None
    if not RandomEvaluations.can_read([term.offset, term.scale, *params.values()], model):
        return None
    evaluations = iter(RandomEvaluations([term.scale, *params.values()], model))
    (scale, *values), (other_scale, *_) = next(evaluations), next(evaluations)
    at = dict(zip(params, map(float, values), strict=True))
    if not knows_noise and np.ptp(np.log(scale / other_scale)) > 1e-9:
        return None
    offset = term.offset
    if link == "log" and not is_data(term.scale):
        offset, scale = offset + pt.log(term.scale), scale > 0
    cell, y = evaluate(term.cell) % graph.layout.n_cells, evaluate(term.y)
    rows = observations_of(
        link, RowTerm(cell, y, evaluate(offset) if is_data(offset) else 0.0, scale)
    )
    if not is_data(offset):
        if (parts := read_offset(offset, len(rows.y), model)) is None:
            return None
        rows = replace(rows, offset=parts[0], covariates=parts[1])
    rows = _with_groups(rows, graph, op.row_sd(at)).take(rows.size > 0)
    if not len(rows.y) or not all(np.isfinite(x).all() for x in (rows.y, rows.size, rows.offset)):
        return None
    if isinstance(op, TiedNormalRV):
        prior = op.normal_prior(at)
        knows = is_data(params["mu"]), is_data(params.get("g", params["sigma"]))
    else:
        prior, knows = NormalPrior(0.0, np.zeros(graph.layout.n_cells), 1.0), (False, False)
    # An unknown penalty may be as low as zero, which leaves the least over.
    penalty = graph.inputs().penalty
    return rows, PoolPriors(prior, 0.0 if penalty is None else float(penalty), *knows, knows_noise)
