"""The step prior on cell means.

The free variables are two scales and a standard Normal number for every column that any partition
can use. The means are a function of those and the partition, so the model is an ordinary one.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.distributions.transforms import log
from pymc.logprob.abstract import _logprob
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_partitions.design import layout_of
from pymc_partitions.families.distributions import LogLogistic, LogNormal
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.scales import Sd, StepLaw
from pymc_partitions.linear.step_prior import PlainSteps, StepPrior, row_stratum
from pymc_partitions.model.adaptive import count_pooled, first_mates
from pymc_partitions.model.arguments import scalar
from pymc_partitions.model.guards import refuse_smc
from pymc_partitions.model.partition import check_partition
from pymc_partitions.model.records import add_record, header_of
from pymc_partitions.model.symbolic import DesignRV
from pymc_partitions.storage.linear_record import SIZE_NAMES, LinearRecord, StepNames
from pymc_partitions.storage.record import read_link


@dataclass(frozen=True, eq=False)
class Steps:
    """The facts of one step prior: its basis and law, and its variables' full names."""

    basis: StepBasis
    law: StepLaw
    unit_of_kind: Sequence[int]
    partition: str
    means: str
    names: StepNames


class StepRV(DesignRV[Any]):
    """A free variable of the step prior, which the step moves together with the partition."""


class StepNumbersRV(StepRV):
    name = "step_numbers"
    extended_signature = "[rng],[size]->[rng],(p)"
    _print_name = ("Normal", "\\operatorname{Normal}")

    @classmethod
    def draw(cls, facts: Steps, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        return tuple(pm.Normal.dist(size=facts.basis.n_columns, rng=rng).owner.outputs)


class StepScaleRV(StepRV):
    """Its facts are its prior, and its input is the number of splits that the partition lacks."""

    name = "step_scale"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("StepScale", "\\operatorname{StepScale}")

    @classmethod
    def draw(
        cls, facts: LogNormal | LogLogistic, rng: Any, size: Any, *params: Any
    ) -> tuple[Any, TensorVariable]:
        next_rng, uniform = pm.Uniform.dist(size=2, rng=rng).owner.outputs
        return next_rng, pt.exp(facts.draw(uniform, params[0], pt))


@_logprob.register(StepNumbersRV)
def _numbers_logp(op: StepNumbersRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    refuse_smc()
    return pm.logp(pm.Normal.dist(), values[0]).sum(axis=-1)


@_logprob.register(StepScaleRV)
def _scale_logp(
    op: StepScaleRV, values: Any, rng: Any, size: Any, *params: Any, **kwargs: Any
) -> Any:
    x = pt.log(values[0])
    return pt.switch(values[0] > 0, op.facts.log_density(x, params[0], pt) - x, -np.inf)


@_support_point.register(StepNumbersRV)
def _numbers_support_point(op: StepNumbersRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.zeros(op.facts.basis.n_columns, dtype=rv.dtype)


@_support_point.register(StepScaleRV)
def _scale_support_point(op: StepScaleRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.constant(math.exp(op.facts.typical), dtype=rv.dtype)


class StepInputs(NamedTuple):
    """The inputs of a `StepMeansOp`."""

    partition: Any
    numbers: Any
    scale: Any
    ratio: Any
    mu: Any
    units: Any


class StepMeansOp(OpFromGraph):
    """The means as one node, by which the step finds them in any graph."""

    facts: Steps


def find_step_means(outputs: Sequence[Any], name: str | None = None) -> list[TensorVariable]:
    """Return the means that the outputs use: those called `name`, or all."""
    found = [x for x in ancestors(outputs) if x.owner and isinstance(x.owner.op, StepMeansOp)]
    return [x for x in found if name in (None, x.owner.op.facts.means)]


def _coefficients(facts: Steps, inputs: StepInputs) -> TensorVariable:
    basis, space = facts.basis, facts.basis.groupings
    factors = facts.law.powers(basis.kind_orders).value(inputs.scale, inputs.ratio)
    sd = (inputs.units[list(facts.unit_of_kind)] * factors)[basis.kind]
    if not space.axes:
        return sd * inputs.numbers
    back = (space.position - first_mates(space, inputs.partition))[basis.level.ravel()]
    back = back.reshape(basis.level.shape)
    is_on = pt.eq((back * (basis.stride == 0)).sum(axis=1), 0)
    values, lead = sd * inputs.numbers, np.arange(basis.n_columns)
    if basis.stride.any():
        lead = lead - (back * basis.stride).sum(axis=1)
    if (is_child := basis.parent >= 0).any():
        inherited, zeros = values[basis.parent] * is_child, pt.zeros(basis.n_columns)
        values += zeros[lead].inc(inherited) / pt.maximum(zeros[lead].inc(1), 1)
    return (values[lead] if basis.stride.any() else values) * is_on


def _means(facts: Steps, inputs: StepInputs) -> TensorVariable:
    """Mirror `StepBasis.means`, for all profiles of one shape at once."""
    basis, values = facts.basis, pt.concatenate([_coefficients(facts, inputs), np.zeros(1)])
    alike = defaultdict(list)
    for i, axes in enumerate(basis.groupings.by_profile):
        alike[tuple((axis.size, axis.is_ordered) for axis in axes)].append(i)
    parts, cells = [], []
    for axes_of_all, profiles in alike.items():
        shape = list(basis.table_shape(profiles[0]))
        column = np.full((len(profiles), math.prod(shape)), basis.n_columns)
        for row, i in zip(column, profiles, strict=True):
            row[basis.places[i]] = np.arange(basis.bounds[i], basis.bounds[i + 1])
            cells.append(np.arange(basis.layout.n_cells)[basis.layout.profiles[i].cells])
        table = values[column.ravel()]
        for m, (size, is_ordered) in enumerate(axes_of_all):
            outer, run = len(profiles) * math.prod(shape[:m]), math.prod(shape[m + 1 :])
            table = table.reshape((outer, shape[m], run))
            if is_ordered:
                levels = pt.cumsum(table * (np.arange(size) > 0)[:, None], axis=1)
            else:
                levels = math.sqrt(0.5) * table[:, 1:]
            table, shape[m] = levels + (table[:, :1] - levels.mean(axis=1, keepdims=True)), size
        parts.append(table.ravel())
    means = parts[0] if len(parts) == 1 else pt.concatenate(parts)[np.argsort(np.hstack(cells))]
    return pt.specify_shape(inputs.mu + means, basis.layout.n_cells)


def add_steps(
    basis: StepBasis,
    prior: StepPrior,
    partition: TensorVariable,
    mu: Any,
    units: Sequence[Any],
    means: str,
    names: StepNames,
) -> TensorVariable:
    """Add the free variables to the current model, and return the expression of the means.

    `units` has an expression for each of the prior's.
    """
    model = pm.modelcontext(None)
    full = StepNames(*map(model.name_for, names))
    facts = Steps(basis, prior.law, prior.unit_of_kind, partition.name, model.name_for(means), full)
    scales = []
    for name, own in zip(names, prior.law.priors.values(), strict=False):
        reads_partition = isinstance(own, LogLogistic) and own.share
        pooled = count_pooled(basis.groupings, partition) if reads_partition else scalar(0, name)
        scales.append(
            model.register_rv(StepScaleRV.build(own, pooled), name, default_transform=log)
        )
    numbers = model.register_rv(StepNumbersRV.build(facts), names.numbers)
    inputs = partition, numbers, *scales, mu, pt.stack([scalar(unit, "sigma") for unit in units])
    inner = StepInputs(*(each.type() for each in inputs))
    op = StepMeansOp(list(inner), [_means(facts, inner)], inline=True, on_unused_input="ignore")
    op.facts = facts
    return op(*inputs)


def _choose_prior(
    basis: StepBasis, sigma: Any, noise: Any, step: Any
) -> tuple[StepPrior, list[Any]]:
    """Return the prior of `StepMeans`, and the expressions of its units."""
    unit = scalar(sigma, "sigma", "positive")
    if noise is None and step is None:
        return StepPrior(PlainSteps(), (Sd(1.0),), (0,) * len(basis.kinds)), [unit]
    if noise is not None and step is not None:
        raise ValueError("`noise` and `step` both set the size of a typical step. Give only one.")
    rows = row_stratum(basis.layout, Sd(1.0), float(basis.layout.n.sum()))
    prior = StepPrior.of(basis, 1.0, [rows], Priors(None if step is None else 1.0))
    size = scalar(noise, "noise", "positive") if step is None else scalar(step, "step", "positive")
    return prior, [unit, *(size * sd.value({}) for sd in prior.units[1:])]


def StepMeans(
    name: str,
    partition: TensorVariable,
    mu: Any = 0,
    sigma: Any = 1,
    *,
    order: int | None = None,
    noise: Any = None,
    step: Any = None,
    link: str | None = None,
) -> TensorVariable:
    """Add per-cell values that are equal within a pool, under the step prior.

    Each cut adds one step to the cells beyond it, and shrunken interactions with the other cuts.
    Index the values with ``design.cell_index(data)``, use them in any differentiable likelihood,
    and call :func:`sample` or ``pm.sample()``. They take the place of an intercept.

    With `noise` or `step`, and ``pooling=0.2`` in the partition, the prior is that of :func:`fit`.
    Without either, steps are expected to be a quarter of `sigma`, which suits only large surveys.

    The model also gets ``f"{name}_scale"``, which multiplies the steps' sd; ``f"{name}_ratio"``,
    which shrinks the interactions; and the standardised steps ``f"{name}_z"``.

    Parameters
    ----------
    name : str
        The name of the values. They follow ``design.cells``.
    partition : PartitionVariable
        The partition of the cells, as a rule with ``penalty="adaptive"``. Several `StepMeans`
        may share it, and then change at the same cuts; `var_name` picks one in the answers.
    mu : float or tensor, default 0
        The prior mean of each profile's average. Its sd is two units.
    sigma : float or tensor, default 1
        The unit: about the outcome's sd, 2 on the logit scale, or 1 on the log scale.
    order : int, optional
        The most factors in an interaction. By default all, or as many as a large design affords.
    noise : float or tensor, optional
        The sd of one row, which may be unknown; 2 on the logit scale. A typical step is then sized
        to it and to the design's number of rows.
    step : float or tensor, optional
        The size of a typical step, in place of `noise`.
    link : {"identity", "log", "logit"}, optional
        What the values are: means, their logarithms, or log odds. The model and its draws keep that
        scale, and the package's answers undo it, as for :func:`fit`. Without it, answers describe
        the values as they are, and a ratio or ``type="response"`` warns.

    Returns
    -------
    TensorVariable
        One value per cell.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 1, 2, 2], "y": [0.1, 0.3, 1.2, 0.9]}
    >>> design = pmp.Design(data, "dose")
    >>> with pm.Model():
    ...     partition = pmp.PartitionVariable("partition", design, "adaptive", pooling=0.2)
    ...     noise = pm.HalfNormal("noise")
    ...     means = pmp.StepMeans("means", partition, noise=noise)[design.cell_index(data)]
    ...     y = pm.StudentT("y", 4, mu=means, sigma=noise, observed=data["y"])
    """
    model = pm.modelcontext(None)
    if not isinstance(name, str):
        raise TypeError("The first argument must be the variable's name, then its partition.")
    layout = layout_of(check_partition(partition, model.root, has_steps=True))
    link = read_link(link)
    names = StepNames(f"{name}_scale", f"{name}_ratio", f"{name}_z")
    for taken in (name, *names):
        if model.name_for(taken) in model.named_vars:
            raise ValueError(f"The model already has a variable {taken!r}. Rename one of them.")
    basis = StepBasis(layout, order, alike=noise is not None or step is not None)
    prior, units = _choose_prior(basis, sigma, noise, step)
    means = add_steps(basis, prior, partition, scalar(mu, "mu"), units, name, names)
    blank, scales = np.full(layout.n_cells, np.nan), tuple(map(model.name_for, names[:2]))
    record = LinearRecord(
        *(partition.name, layout, model.name_for(name), layout.n, blank, basis.order, scales),
        amounts={SIZE_NAMES[link]: blank} if link in SIZE_NAMES else {},
        means_link=link,
        is_further=bool(header_of(model, partition.name)),
    )
    add_record(model.root, record)
    return pm.Deterministic(name, means, dims=f"{partition.name}_cell")
