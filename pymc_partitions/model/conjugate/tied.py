"""Per-cell values that are equal within a pool and independent across pools.

Their density lives where the values are tied, so a sampler that moves cells one by one can never
accept a step and would return its starting points as the posterior. The logp raises instead.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_partitions.checks.regression import LinkName
from pymc_partitions.conjugate.families import binomial, normal, poisson
from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.families.normal import Normal, NormalPrior
from pymc_partitions.design import Layout
from pymc_partitions.model.arguments import check_exposure, check_range, check_trials, check_whole
from pymc_partitions.model.conjugate import terms
from pymc_partitions.model.conjugate.terms import Match, RowTerm
from pymc_partitions.model.guards import refuse_optimisation
from pymc_partitions.model.symbolic import DesignRV

_UNTIED = (
    "Cell means differ within a pool. They can only move together with their partition, so "
    "pm.sample_smc, variational inference, find_MAP and other step methods cannot fit them. Use "
    "plain pm.sample(), or pmp.sample(method='smc') for SMC."
)
_assert_tied = CheckAndRaise(ValueError, _UNTIED)


@dataclass(frozen=True, eq=False)
class Aggregates:
    """Aggregated data, and what their rows' log likelihood has beyond that of the groups."""

    observed: str
    cell: NDArray
    y: NDArray
    constant: float = 0.0
    degrees_of_freedom: float = 0.0
    sum_of_squares: float = 0.0

    def log_within(self, sigma: Any, log: Any = np.log) -> Any:
        spread = self.degrees_of_freedom * log(sigma) + 0.5 * self.sum_of_squares / sigma**2
        return self.constant - spread


@dataclass(frozen=True, eq=False)
class Ties:
    """The facts of tied means. `weights` are the g-prior's, fixed by the training rows."""

    partition: str
    layout: Layout
    is_aggregated: bool = False
    groups: Aggregates | None = None
    weights: NDArray | None = None


class TiedRV(DesignRV[Ties]):
    """Its inputs are a partition, then the scalar `parameters` of the pools' prior.

    A subclass holds all that the model must know of a conjugate family.
    """

    extended_signature = "[rng],[size],(c),(),()->[rng],(n)"
    family: ClassVar[type[PoolFamily]]
    parameters: ClassVar[tuple[str, ...]]
    distribution: ClassVar[Any]
    link: ClassVar[LinkName]  # on which main effects add up

    @staticmethod
    @abstractmethod
    def match(rv: Variable, means: Variable) -> Match | None:
        """Read an observed variable, if its distribution is conjugate to this prior."""

    @abstractmethod
    def reduce(self, rows: RowTerm, params: Mapping[str, float]) -> PoolFamily:
        """Reduce rows to cells."""

    @abstractmethod
    def raw_parts(self, rows: RowTerm) -> tuple[NDArray, NDArray]:
        """Return each row's share of the numerator and the denominator of its cell's raw mean."""

    @abstractmethod
    def prior_mean(self, params: Mapping[str, Any]) -> Any:
        """Return the mean of a pool's prior."""

    @abstractmethod
    def check_rows(self, y: NDArray, scale: NDArray | None) -> None:
        """Refuse values that the likelihood cannot have. `scale` is None if it is unknown."""

    def size_sums(self, total: NDArray, weight: NDArray) -> dict[str, NDArray]:
        """Return the statistics behind the family's `size`, from the cells' sums of `raw_parts`."""
        return {}

    def row_sd(self, params: Mapping[str, float]) -> float:
        """Return the `sigma` for `Aggregates.log_within`, which only the g-prior's rows have."""
        return 1.0

    @classmethod
    def pool_prior(cls, ties: Ties, lead: TensorVariable, *params: Any, **kwargs: Any) -> Any:
        """Return a distribution per cell; a pool takes the value of its lead cell."""
        return cls.distribution.dist(*params, size=ties.layout.n_cells, **kwargs)

    @classmethod
    def draw(cls, facts: Ties, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        if not rv_size_is_none(size):
            raise NotImplementedError("Pool means cannot be resized. Use `pm.draw(draws=...)`.")
        lead = _lead_cells(facts.layout, params[0])
        next_rng, values = cls.pool_prior(facts, lead, *params[1:], rng=rng).owner.outputs
        return next_rng, pt.specify_shape(values[lead], facts.layout.n_cells)


class TiedNormalRV(TiedRV):
    name = "pool_means"
    _print_name = ("PoolMeans", "\\operatorname{PoolMeans}")
    family, parameters, distribution = Normal, ("mu", "sigma"), pm.Normal
    link, match = "identity", staticmethod(terms.match_normal)

    def normal_prior(self, params: Mapping[str, float]) -> NormalPrior:
        return NormalPrior(params["mu"], np.zeros(self.facts.layout.n_cells), params["sigma"] ** -2)

    def reduce(self, rows: RowTerm, params: Mapping[str, float]) -> PoolFamily:
        return normal.from_rows(
            rows.cell, rows.y - rows.offset, rows.scale, self.normal_prior(params)
        )

    def raw_parts(self, rows: RowTerm) -> tuple[NDArray, NDArray]:
        weight = rows.scale**-2.0
        return weight * (rows.y - rows.offset), weight

    def prior_mean(self, params: Mapping[str, Any]) -> Any:
        return params["mu"]

    def check_rows(self, y: NDArray, scale: NDArray | None) -> None:
        check_range(y, "observed", "finite")
        if scale is not None and not np.all(np.isfinite(scale) & (scale > 0)):
            raise ValueError("`sigma` and `weights` must be finite and positive. Correct them.")


class GPriorRV(TiedNormalRV):
    name = "g_prior"
    extended_signature = "[rng],[size],(c),(),(),()->[rng],(n)"
    _print_name = ("GPrior", "\\operatorname{GPrior}")
    parameters = ("mu", "sigma", "g")  # type: ignore[assignment]

    @classmethod
    def pool_prior(cls, ties: Ties, lead: TensorVariable, *params: Any, **kwargs: Any) -> Any:
        mu, sigma, g = params
        weight = pt.zeros(ties.layout.n_cells, dtype="float64")[lead].inc(ties.weights)
        weight = pt.switch(weight > 0, weight, weight.sum())
        return super().pool_prior(ties, lead, mu, sigma * pt.sqrt(g / weight), **kwargs)

    def normal_prior(self, params: Mapping[str, float]) -> NormalPrior:
        assert self.facts.weights is not None
        precision = self.facts.weights / (params["g"] * params["sigma"] ** 2)
        return NormalPrior(params["mu"], precision, float(precision.sum()))

    def row_sd(self, params: Mapping[str, float]) -> float:
        return params["sigma"]


class TiedCountsRV(TiedRV):
    """The pools of counts, whose rows have trials or an exposure as their scale."""

    parameters = "alpha", "beta"
    from_rows: ClassVar[Callable[..., PoolFamily]]

    def reduce(self, rows: RowTerm, params: Mapping[str, float]) -> PoolFamily:
        n_cells = self.facts.layout.n_cells
        return type(self).from_rows(rows.cell, rows.y, rows.scale, n_cells, **params)

    def raw_parts(self, rows: RowTerm) -> tuple[NDArray, NDArray]:
        return rows.y, rows.scale


class TiedBetaRV(TiedCountsRV):
    name = "pooled_beta"
    _print_name = ("PooledBeta", "\\operatorname{PooledBeta}")
    family, from_rows, distribution = binomial.BetaBinomial, binomial.from_rows, pm.Beta
    link, match = "logit", staticmethod(terms.match_binomial)

    def prior_mean(self, params: Mapping[str, Any]) -> Any:
        return params["alpha"] / (params["alpha"] + params["beta"])

    def check_rows(self, y: NDArray, scale: NDArray | None) -> None:
        check_whole(y, "observed")
        if scale is not None:
            check_whole(scale, "n")
            check_trials(y, scale)

    def size_sums(self, total: NDArray, weight: NDArray) -> dict[str, NDArray]:
        return {"successes": total, "failures": weight - total}


class TiedGammaRV(TiedCountsRV):
    name = "pooled_gamma"
    _print_name = ("PooledGamma", "\\operatorname{PooledGamma}")
    family, from_rows, distribution = poisson.GammaPoisson, poisson.from_rows, pm.Gamma
    link, match = "log", staticmethod(terms.match_poisson)

    def prior_mean(self, params: Mapping[str, Any]) -> Any:
        return params["alpha"] / params["beta"]

    def check_rows(self, y: NDArray, scale: NDArray | None) -> None:
        check_whole(y, "observed")
        if scale is not None:
            check_range(scale, "exposure", "0 or more")
            check_exposure(y, scale)

    def size_sums(self, total: NDArray, weight: NDArray) -> dict[str, NDArray]:
        return {"exposure": weight}


def _lead_cells(layout: Layout, partition: TensorVariable) -> TensorVariable:
    """Return the first cell of each cell's pool."""
    # Lay the levels of all factors of all profiles end to end.
    shapes = np.array([profile.shape for profile in layout.profiles])
    levels = shapes.ravel()
    firsts = np.cumsum(levels) - levels
    position = np.arange(levels.sum())
    is_first = np.isin(position, firsts)
    strides = np.repeat(shapes.prod(axis=1)[:, None] // shapes.cumprod(axis=1), levels)
    cut_below = np.where(is_first, 0, np.cumsum(~is_first))
    begins = pt.concatenate([np.ones(1, dtype=np.int64), pt.neq(partition, 0)])[cut_below]
    segment = pt.cumsum(begins) - 1
    lowest = pt.zeros(len(position), dtype="int64")[segment].inc(begins * position)[segment]
    slots = np.concatenate(
        [
            np.indices(shape).reshape(len(shape), -1) + first[:, None]
            for shape, first in zip(shapes, firsts.reshape(shapes.shape), strict=True)
        ],
        axis=1,
    )
    back = ((position - lowest) * strides)[slots.ravel()].reshape(slots.shape).sum(axis=0)
    return np.arange(layout.n_cells) - back


@_logprob.register(TiedRV)
def _tied_logp(
    op: TiedRV, values: Any, rng: Any, size: Any, partition: Any, *params: Any, **kwargs: Any
) -> TensorVariable:
    (value,) = values
    refuse_optimisation(value, partition, op.facts.partition, _UNTIED)
    lead = _lead_cells(op.facts.layout, partition)
    each = pm.logp(op.pool_prior(op.facts, lead, *params), value)
    logp = pt.switch(pt.eq(lead, np.arange(op.facts.layout.n_cells)), each, 0.0).sum()
    tied = pt.eq(value, value[lead]).all()
    # Some backends drop assertions.
    return _assert_tied(pt.switch(tied, logp, -np.inf), tied)


@_support_point.register(TiedRV)
def _tied_support_point(op: TiedRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    mean = op.prior_mean(dict(zip(op.parameters, inputs[3:], strict=True)))
    return pt.full(op.facts.layout.n_cells, mean)
