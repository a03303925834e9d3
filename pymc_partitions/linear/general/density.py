"""A model as the engine sees it: sets of cell means, other *unknowns*, and one function of both.

The engine holds the priors of the partitions, the scales and the coefficients. The function has the
rest of the log density. Where a prior depends on an unknown, as steps do on the noise, the engine
holds it at a *reference* value, and the function adds the log ratio of the true prior to that one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.families.distributions import ScalePrior
from pymc_partitions.linear import tuning
from pymc_partitions.linear.basis import Basis
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.scales import Powers, Scales, Sd, StepLaw


@dataclass(frozen=True, eq=False)
class Means:
    """A set of means on the `partition` of this number. Each kind of column has one of its units.

    Its `law` has scales of these `names`. Independent pools have none.
    """

    basis: Basis
    partition: int
    unit_of_kind: Sequence[int] = (0,)
    law: StepLaw | None = None
    names: Sequence[str] = ()

    @property
    def priors(self) -> dict[str, ScalePrior]:
        return dict(zip(self.names, self.law.priors.values(), strict=True)) if self.law else {}

    def powers(self, order: NDArray) -> Powers:
        return self.law.powers(order) if self.law else Powers(1.0 + order, order, order, order)


class Reads(NamedTuple):
    """What the function takes after the cells and the unknowns. It has no gradient in these."""

    numbers: bool  # which columns lead, and then their coefficients over their reference sds
    scales: bool
    cuts: bool


class Reading(NamedTuple):
    """(State, ...) values. The `gradient` is in the coefficients and then the unknowns."""

    log_density: NDArray
    gradient: NDArray
    units: NDArray
    centers: NDArray  # of each set of means


@dataclass(frozen=True, eq=False)
class Density:
    """`function` maps rows of inputs, and the `units` followed by the `held` values, to a reading.

    The unknowns are the entries of variables of these `sizes`, smallest first. The function has
    the whole prior of any partition that `is_reweighed`.
    """

    means: Sequence[Means]
    priors: Sequence[PartitionPrior]
    is_reweighed: Sequence[bool]
    fixed: Mapping[str, float]
    sizes: Sequence[int]
    may_scale: NDArray  # which unknowns may set the spread of others
    function: Callable[[NDArray, NDArray], NDArray]
    reads: Reads
    effort: float
    units: NDArray
    held: NDArray
    _shared: dict[str, Any] = field(default_factory=dict)

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        """Keep what does not depend on the reference, for all copies."""
        return self._shared[name] if name in self._shared else self._shared.setdefault(name, make())

    @property
    def predictor(self) -> Predictor:
        bases, own = [m.basis for m in self.means], [m.partition for m in self.means]
        return self._once("predictor", lambda: Predictor.tied(bases, own))

    @property
    def prior(self) -> PartitionPrior:
        return self._once("prior", lambda: PartitionPrior.joined(self.priors))

    @property
    def _to_cells(self) -> Any:
        """The (column, cell) values."""

        def make() -> Any:
            found = sparse.block_diag([own.basis.matrix() for own in self.means], format="csr")
            return (
                found.toarray() if np.prod(found.shape) < 4 * found.nnz + tuning.CACHED else found
            )

        return self._once("cells", make)

    @cached_property
    def _unit_of_kind(self) -> list[NDArray]:
        firsts = np.cumsum([0, *(max(own.unit_of_kind) + 1 for own in self.means)])
        return [
            first + np.array(m.unit_of_kind) for first, m in zip(firsts, self.means, strict=False)
        ]

    @cached_property
    def unit_of_column(self) -> NDArray:
        return np.concatenate(self._unit_of_kind)[self.predictor.term]

    @cached_property
    def scales(self) -> Scales:
        terms = [Sd(float(self.units[at]) ** 2) for at in np.concatenate(self._unit_of_kind)]
        laws = [(own, np.array([len(kind) for kind in own.basis.kinds])) for own in self.means]
        return Scales({}, terms, Sd(1.0), *laws[0], self.fixed, laws[1:])

    def referred(self, units: NDArray) -> "Density":
        """Return the same density, with the reference at the middle of these (state, unit) ones."""
        return replace(self, units=np.exp(np.nanmedian(np.log(np.abs(units)), axis=0)))

    def by_means(self, groupings: NDArray) -> list[tuple[Basis, NDArray, slice]]:
        """Return each set's basis, its part of the groupings, and its columns."""
        parts = zip(self.predictor.bases, self.predictor.levels, self.predictor.spans, strict=True)
        return [(basis, groupings[:, own] - own.start, span) for basis, own, span in parts]

    def leads(self, groupings: NDArray) -> NDArray:
        return np.hstack([basis.leads(own) for basis, own, _ in self.by_means(groupings)])

    def sds(self, groupings: NDArray, scales: NDArray) -> NDArray:
        """Return the (state, column) prior sds at the reference."""
        sds = self.scales.sds(scales)[0][:, self.predictor.term]
        for basis, own, span in self.by_means(groupings):
            sds[:, span] *= basis.stretch(own)
        return sds

    def departures(self, groupings: NDArray, coefficients: NDArray) -> NDArray:
        """Return the coefficients less their prior means."""
        found = coefficients[:, : self.predictor.size].copy()
        for basis, own, span in self.by_means(groupings):
            found[:, span] -= basis.inherited(own, coefficients[:, span])
        return found

    def coefficients(self, groupings: NDArray, departures: NDArray) -> NDArray:
        """Invert `departures`, of which only the leads' count."""
        parts = [(basis, own, departures[:, span]) for basis, own, span in self.by_means(groupings)]
        return np.hstack(
            [basis.select(own, x) + basis.inherited(own, x) for basis, own, x in parts]
        )

    def bound(
        self, groupings: NDArray, scales: NDArray, anchor: NDArray | None = None
    ) -> Callable[[NDArray], Reading]:
        """Return the function of these states' coefficients, followed by their unknowns.

        With an `anchor`, the priors' ratio stays at those coefficients. Its curvature is that of
        one state's prior, and would mislead a Gaussian that must serve all scales.
        """
        d, n_cells = self._to_cells.shape
        n_inputs, given, constant = n_cells + sum(self.sizes), [scales] * self.reads.scales, 0.0
        if self.reads.numbers:
            leads = self.leads(groupings)
            per_sd = leads / self.sds(groupings, scales)
        if self.reads.cuts:
            given.append(self.predictor.groupings.to_cuts(groupings))
        parts = dict(
            zip((own.partition for own in self.means), self.by_means(groupings), strict=True)
        )
        for k in np.flatnonzero(self.is_reweighed).tolist():
            constant -= self.priors[k].log_density(parts[k][1])
        held = np.append(self.units, self.held)

        def read(values: NDArray) -> Reading:
            inputs = [values[:, :d] @ self._to_cells, values[:, d:]]
            if self.reads.numbers:
                numbers = self.departures(groupings, values if anchor is None else anchor) * per_sd
                inputs += [leads, numbers]
            out = self.function(np.concatenate([*inputs, *given], axis=1), held)
            gradient, rest = np.empty(values.shape), out[:, 1 + n_inputs :]
            gradient[:, :d] = out[:, 1 : 1 + n_cells] @ self._to_cells.T
            gradient[:, d:] = out[:, 1 + n_cells : 1 + n_inputs]
            units, value = rest[:, : len(self.units)], out[:, 0] + constant
            if self.reads.numbers and anchor is None:
                # This leaves out the pull on parents. A move needs no exact gradient.
                gain = np.square(self.units / units) - 1
                gradient[:, :d] -= gain[:, self.unit_of_column] * numbers * per_sd
            value[~np.isfinite(value)] = -np.inf
            return Reading(value, gradient, units, rest[:, len(self.units) :])

        return read
