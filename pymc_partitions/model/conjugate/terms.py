"""Recognising the terms of a likelihood that are conjugate to tied means.

The samplers read the likelihood from the graph, not from the call that built it. So they see new
data, clones of the model, and any further term that the user has added.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV, NormalRV, PoissonRV

from pymc_partitions.model.graphs import is_take, random_parents

EVERY_CELL = "every cell"
_ZERO, _ONE = (pt.constant(np.array(value)) for value in (0.0, 1.0))


class RowTerm(NamedTuple):
    """Rows, as expressions or values. `scale` is their sd, their trials or their exposure."""

    cell: Any
    y: Any
    offset: Any
    scale: Any


class Match(NamedTuple):
    """What a family finds in a distribution's parameters; `cell` is None without `means[cell]`."""

    cell: Variable | None
    offset: Variable = _ZERO
    scale: Variable = _ONE


def match_term(rv: Variable, means: Variable, model: pm.Model) -> RowTerm | None:
    """Return the rows of an observed variable that is conjugate to `means`."""
    if rv not in model.observed_RVs or rv.ndim != 1:
        return None
    found = means.owner.op.match(rv, means)
    ours = {means, means.owner.inputs[2]}
    if found is None or found.cell is None or random_parents(found, model) & ours:
        return None
    return RowTerm(found.cell, model.rvs_to_values[rv], found.offset, found.scale)


def match_normal(rv: Variable, means: Variable) -> Match | None:
    if not isinstance(op := rv.owner.op, NormalRV):
        return None
    mu, sd = op.dist_params(rv.owner)
    cell, others = split(mu, ps.Add, means)
    return Match(cell, sum(others[1:], others[0]) if others else _ZERO, sd)


def match_binomial(rv: Variable, means: Variable) -> Match | None:
    if not isinstance(op := rv.owner.op, BinomialRV | BernoulliRV):
        return None
    *trials, p = op.dist_params(rv.owner)
    return Match(cells_of(p, means), scale=trials[0] if trials else _ONE)


def match_poisson(rv: Variable, means: Variable) -> Match | None:
    if not isinstance(op := rv.owner.op, PoissonRV):
        return None
    cell, others = split(op.dist_params(rv.owner)[0], ps.Mul, means)
    return Match(cell, scale=pt.mul(_ONE, *others) if others else _ONE)


def match_link(rv: Variable, means: Variable, model: pm.Model) -> tuple[Any, RowTerm] | None:
    """Return the link and the rows of counts whose log odds or log rate are `means` and more."""
    if rv not in model.observed_RVs or rv.ndim != 1:
        return None
    if isinstance(op := rv.owner.op, BinomialRV | BernoulliRV):
        link, inverse, operands = "logit", ps.Sigmoid, list(op.dist_params(rv.owner))
    elif isinstance(op, PoissonRV):
        link, inverse = "log", ps.Exp
        operands = split(op.dist_params(rv.owner)[0], ps.Mul, means)[1]
    else:
        return None
    own = [_unwrap(x) for x in operands if means in random_parents([x], model)]
    rest = [x for x in operands if means not in random_parents([x], model)]
    if len(own) != 1 or not _is_elemwise(own[0], inverse):
        return None
    cell, others = split(own[0].owner.inputs[0], ps.Add, means)
    if cell is None or random_parents([*others, *rest], model) & {means, means.owner.inputs[2]}:
        return None
    offset, scale = sum(others, _ZERO), math.prod(rest, start=_ONE)
    return link, RowTerm(cell, model.rvs_to_values[rv], offset, scale)


def _unwrap(expression: Variable) -> Variable:
    """Look through the copy that `pm.Deterministic` makes."""
    while (node := expression.owner) is not None and (
        isinstance(node.op, ViewOp) or _is_elemwise(expression, ps.Identity)
    ):
        expression = node.inputs[0]
    return expression


def _is_elemwise(expression: Variable, scalar_op: type) -> bool:
    op = expression.owner and expression.owner.op
    return isinstance(op, Elemwise) and isinstance(op.scalar_op, scalar_op)


def cells_of(expression: Variable, means: Variable) -> Variable | None:
    """Return `cell` if the expression is `means[cell]`."""
    expression = _unwrap(expression)
    if expression is means:
        return pt.constant(np.arange(means.type.shape[0]), name=EVERY_CELL)
    node = expression.owner
    if node is None or not is_take(node) or _unwrap(node.inputs[0]) is not means:
        return None
    return node.inputs[1] if node.inputs[1].ndim == 1 else None


def split(
    expression: Variable, scalar_op: type, means: Variable
) -> tuple[Variable | None, list[Variable]]:
    """Split a sum or a product into the `cell` of one `means[cell]`, and the other operands."""
    cell, others, pending = None, [], [expression]
    while pending:
        operand = _unwrap(pending.pop())
        if _is_elemwise(operand, scalar_op):
            pending.extend(operand.owner.inputs)
        elif cell is not None or (cell := cells_of(operand, means)) is None:
            others.append(operand)
    return cell, others
