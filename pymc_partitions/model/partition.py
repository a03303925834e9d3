"""The prior over partitions, as a PyMC distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Design, Layout, layout_of
from pymc_partitions.model import adaptive
from pymc_partitions.model.arguments import scalar
from pymc_partitions.model.records import header_of
from pymc_partitions.model.symbolic import DesignRV, running_sum, take_last
from pymc_partitions.partitions.prior import cut_counts, pool_counts
from pymc_partitions.storage.linear_record import ENGINE


class PartitionRV(DesignRV[Design]):
    """A partition of the cells of a design. Its input is the penalty."""

    name = "partition"
    extended_signature = "[rng],[size],()->[rng],(c)"
    _print_name = ("PartitionVariable", "\\operatorname{PartitionVariable}")

    @classmethod
    def draw(cls, facts: Design, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """Draw how many cuts each factor has, then where they lie."""
        layout, (penalty,) = layout_of(facts), params
        batch = () if rv_size_is_none(size) else tuple(size)
        shapes = np.array([profile.shape for profile in layout.profiles])
        n_profiles = len(shapes)
        next_rng, uniform = pm.Uniform.dist(
            size=(*batch, n_profiles + layout.n_cuts), rng=rng
        ).owner.outputs

        # The ways to count cuts line up with the cells. Invert each profile's CDF.
        tables = [cut_counts(profile.shape) for profile in layout.profiles]
        pools, log_ways = (np.concatenate(part) for part in zip(*tables, strict=True))
        sizes = shapes.prod(axis=1)
        owner = np.repeat(np.arange(n_profiles), sizes)
        mass = pt.exp(log_ways - penalty * pools - _log_normalizers(layout, penalty)[owner])
        passed = running_sum(pt.lt(pt.cumsum(mass) - owner, take_last(uniform, owner)).astype(int))
        ends = np.cumsum(sizes)
        way = pt.minimum(take_last(passed, ends) - take_last(passed, ends - sizes), sizes - 1)

        n_cuts = (shapes - 1).ravel()
        factor = np.repeat(np.arange(shapes.size), n_cuts)
        strides = (sizes[:, None] // shapes.cumprod(axis=1)).ravel()
        count = take_last(way, factor // shapes.shape[1]) // strides[factor] % (n_cuts + 1)[factor]
        # Sorting shuffles the cuts within each factor.
        order = pt.argsort(uniform[..., n_profiles:] + factor, axis=-1)
        cuts = pt.lt(order - (np.cumsum(n_cuts) - n_cuts)[factor], count).astype("int64")
        return next_rng, pt.specify_shape(cuts, (*[None] * len(batch), layout.n_cuts))


class AdaptivePartitionRV(PartitionRV):
    """A partition under the adaptive prior, whose input is the chance of pooling."""

    @classmethod
    def draw(cls, facts: Design, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        return adaptive.draw(layout_of(facts), rng, size, *params)


def _build(design: Design, kind: type[PartitionRV], value: Any, **kwargs: Any) -> TensorVariable:
    return kind.build(design, value, **kwargs)


def _log_normalizers(layout: Layout, penalty: TensorVariable) -> TensorVariable:
    """Return each profile's log normalising constant."""
    shapes = [tuple(sorted(profile.shape)) for profile in layout.profiles]
    distinct = {shape: i for i, shape in enumerate(dict.fromkeys(shapes))}
    tables = [pool_counts(shape) for shape in distinct]
    width = max(len(pools) for pools, _ in tables)
    pools, log_ways = np.zeros((len(tables), width)), np.full((len(tables), width), -np.inf)
    for i, table in enumerate(tables):
        pools[i, : len(table[0])], log_ways[i, : len(table[0])] = table
    terms = log_ways - penalty * pools
    top = pt.max(terms, axis=1)
    totals = top + pt.log(pt.exp(terms - top[:, None]).sum(axis=1))
    return totals[np.array([distinct[shape] for shape in shapes])]


@_logprob.register(PartitionRV)
def _partition_logp(
    op: PartitionRV, values: Any, rng: Any, size: Any, *params: TensorVariable, **kwargs: Any
) -> TensorVariable:
    layout, (value,) = layout_of(op.facts), values
    if value.ndim == 0 or value.type.shape[-1] not in (None, layout.n_cuts):
        raise ValueError(
            f"A partition of this design has {layout.n_cuts} cuts, but the value has shape "
            f"{value.type.shape}. Give one entry for each row of `design.cuts`."
        )
    if isinstance(op, AdaptivePartitionRV):
        return adaptive.log_density(layout, value, *params)
    (penalty,) = params
    n_cuts = np.array([profile.shape for profile in layout.profiles]) - 1
    ends = n_cuts.cumsum().reshape(n_cuts.shape)
    sums = running_sum(pt.eq(value, 1).astype("int64"))
    pools = (1 + take_last(sums, ends) - take_last(sums, ends - n_cuts)).prod(axis=-1).sum(axis=-1)
    logp = -penalty * pools - _log_normalizers(layout, penalty).sum()
    logp = pt.switch((pt.eq(value, 0) | pt.eq(value, 1)).all(axis=-1), logp, -np.inf)
    return check_parameters(logp, penalty >= 0, msg="penalty >= 0")


@_support_point.register(PartitionRV)
def _partition_support_point(op: PartitionRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    size = () if rv_size_is_none(inputs[1]) else tuple(inputs[1])
    return pt.zeros((*size, layout_of(op.facts).n_cuts), dtype="int64")


class PartitionVariable(pm.distributions.Discrete):
    """A partition of a design's cells into pools, by default with prior exp(-number of pools).

    Its value holds a 0 or a 1 for each row of ``design.cuts``; 1 means that the levels on either
    side are cut apart. Among very many unordered levels, an entry names a level's pool instead;
    see :attr:`Design.cuts`. Its dimension is called ``f"{name}_cut"``.

    Parameters
    ----------
    name : str
        The name of the variable.
    design : Design
        The cells and cuts.
    penalty : float, tensor or "adaptive", default 1.0
        The log prior that each pool costs. Zero makes all partitions equally probable. With
        "adaptive", each cut is present with one unknown chance. That suits :class:`StepMeans`, and
        unordered factors need it.
    pooling : float, optional
        With "adaptive", the prior probability that two neighbouring levels are pooled. The default
        of 0.5 makes the chance uniform; :func:`fit` has 0.2.
    **kwargs
        What any PyMC distribution takes, such as `initval`.

    Examples
    --------
    >>> design = Design({"dose": [1, 2, 5]}, "dose")
    >>> prior = PartitionVariable.dist(design, penalty=0.0)
    >>> round(float(pt.exp(pm.logp(prior, [1, 0])).eval()), 6)
    0.25
    """

    rv_type = PartitionRV
    rv_op = staticmethod(_build)

    def __new__(
        cls,
        name: str,
        design: Design,
        penalty: Any = 1.0,
        *,
        pooling: float | None = None,
        **kwargs: Any,
    ) -> Any:
        if not isinstance(name, str):
            raise TypeError("The first argument must be the variable's name, then its design.")
        if not {"dims", "shape", "size"} & kwargs.keys():
            labels = layout_of(_check_design(design)).cut_labels
            _read_prior(penalty, pooling, design)
            model = pm.modelcontext(None)
            dim = f"{model.name_for(name)}_cut"
            if name not in model:
                model.add_coord(dim, labels)
            kwargs |= {"dims": dim, "shape": len(labels)}
        return super().__new__(cls, name, design, penalty, pooling=pooling, **kwargs)

    @classmethod
    def dist(
        cls, design: Design, penalty: Any = 1.0, *, pooling: float | None = None, **kwargs: Any
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        params = [_check_design(design), *_read_prior(penalty, pooling, design)]
        return super().dist(params, **kwargs)


def _check_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise TypeError(
            f"`design` must be a `pmp.Design`, got {type(design).__name__}. Build one with "
            "`pmp.Design(data, factors)`."
        )
    return design


def _read_prior(penalty: Any, pooling: Any, design: Design) -> tuple[type[PartitionRV], Any]:
    """Return the kind of distribution, and its input."""
    if isinstance(penalty, str):
        if penalty != "adaptive":
            raise TypeError(
                f"`penalty` must be a number or a PyMC expression, or 'adaptive', got {penalty!r}."
            )
        chance = probability(0.5 if pooling is None else pooling, "pooling", example=0.2)
        return AdaptivePartitionRV, scalar(chance, "pooling")
    if pooling is not None:
        raise ValueError("`pooling` has no effect with a numeric `penalty`. Pass 'adaptive' there.")
    layout = layout_of(design)
    if unordered := [name for name in layout.unordered if len(layout.levels[name]) > 2]:
        raise ValueError(
            f"The factor {unordered[0]!r} is unordered, which a numeric `penalty` and the paper's "
            "outcomes do not allow. Use `pmp.fit`, or `penalty='adaptive'` with `pmp.StepMeans`."
        )
    return PartitionRV, scalar(penalty, "penalty", "0 or more")


def check_partition(partition: Any, model: pm.Model, *, has_steps: bool = False) -> Design:
    """Return the design of a partition to which means can be added. Only steps can share one."""
    is_partition = isinstance(getattr(getattr(partition, "owner", 0), "op", 0), PartitionRV)
    if not is_partition or partition not in model.basic_RVs or partition.ndim != 1:
        raise TypeError(
            "`partition` must be a single `pmp.PartitionVariable` of this model. Make one with "
            "`pmp.PartitionVariable('partition', design)`."
        )
    first = header_of(model, partition.name)
    if first and not (has_steps and first.get("engine") == ENGINE and first["order"] is not None):
        raise ValueError(
            f"The partition {partition.name!r} already has pool means, and only `pmp.StepMeans` "
            "can share one with one another. Make another `pmp.PartitionVariable` for this "
            "outcome, or use the existing means in a further likelihood."
        )
    return partition.owner.op.facts
