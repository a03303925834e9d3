"""Between PyMC's points and the joint update of a partition, its means and their companions."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_partitions.design import Design, layout_of
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.mcmc.chain import Chain, Visit
from pymc_partitions.linear.mcmc.problem import Position, Problem, Reading
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.products import CrossProducts
from pymc_partitions.linear.rows import Indexed, SparseRows
from pymc_partitions.linear.scales import Scales, Sd
from pymc_partitions.linear.target import Target
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.graphs import Point, Values
from pymc_partitions.model.linear.companions import Cells, Companions
from pymc_partitions.model.linear.density import ModelDensity
from pymc_partitions.model.partition import AdaptivePartitionRV
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import StepSettings


class JointUpdater:
    """Moves independent pool means. It also moves companions that other steps own."""

    def __init__(
        self,
        model: pm.Model,
        cells: Cells,
        companions: Companions,
        settings: StepSettings,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        self.variables = [*cells.variables, *companions.claimed]
        self._cells, self._settings, self.is_held = cells, settings, False
        self.may_hide = companions.may_hide
        self._names = [model.rvs_to_values[rv].name for rv in cells.variables]
        self._density = ModelDensity(model, cells, companions, compile_kwargs)
        self._is_free = cells.partition in cells.variables
        node = cells.partition.owner
        self._is_adaptive = self._is_free and isinstance(node.op, AdaptivePartitionRV)
        given = node.inputs[2] if self._is_free else cells.partition
        # The penalty or pooling of a free partition, or the value of a fixed one.
        self._given = Values([given], model, compile_kwargs)
        self._given.compile()
        self._companions = companions.is_gaussian, bool(companions.others)
        _load_kernels()
        self.begin_chain()

    def begin_chain(self) -> None:
        basis, space = self._cells.basis, self._cells.basis.groupings
        self._given.read_data()
        (given,) = self._given.fixed
        if self._is_free and given is not None:
            check_range(given, "penalty", "0 or more")
        elif given is not None and not (
            given.shape == (space.n_cuts,) and space.are_permissible(given)
        ):
            raise ValueError(
                f"Fix the partition of {self._cells.name!r} at a 0 or 1 for each row of "
                "`design.cuts`. Two unordered levels pooled with a third must be pooled together."
            )
        pooling = float(given) if self._is_adaptive and given is not None else None
        self._prior = PartitionPrior(basis.layout, space, pooling=pooling)
        moves = self._is_free and space.n_cuts > 0
        parts = self._cell_scales(), self._cells.unit_of_kind, self._density.sizes
        self._problem = Problem(basis, *parts, *self._companions, moves)
        self._chain: Chain | None = None

    def _cell_scales(self) -> Scales:
        return Scales({}, [Sd(1.0)], Sd(1.0))

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> StepStats:
        (given,) = self._given.at(point)
        if self._is_free and not self._is_adaptive:
            self._prior.axes = self._prior.axes._replace(penalty=float(given))
        grouping = self._cells.basis.groupings.from_cuts(
            np.asarray(point[self._names[0]] if self._is_free else given)
        )
        # Most likelihoods see the means alone.
        is_direct = any(name in self._density.function.inputs for name in self._names)

        def density(position: Position) -> Reading:
            at = point | self._values(position) if is_direct else point
            return self._density(at, position.cells, position.slopes, position.logs)

        if self._chain is None:
            self._chain = Chain(self._problem, self._settings)
        self._chain.is_held = self.is_held
        with np.errstate(all="ignore"), one_blas_thread():
            position = self._read(point, grouping, rng)
            visit, stats = self._chain.update(density, self._prior, position, tune, rng)
        if visit.position is not position:
            self._write(point, visit)
        return stats

    def _read(self, point: Point, grouping: NDArray, rng: np.random.Generator) -> Position:
        slopes, logs = self._density.read(point)
        means = np.asarray(point[self._names[-1]])
        origin = self._density(point, np.zeros((1, len(means))), slopes, logs)
        # Only the first cell of a pool has a number that counts. The others are drawn for the step.
        numbers, cells = rng.standard_normal(len(means)), (means - origin.means) / origin.units
        return Position(grouping, np.empty(0), numbers, cells, cells[None], slopes, logs)

    def _values(self, position: Position) -> dict[str, NDArray]:
        """Return the values of the block's own variables, as far as the position shows them."""
        if not self._is_free:
            return {}
        return {self._names[0]: self._cells.basis.groupings.to_cuts(position.grouping)}

    def _write(self, point: dict[str, Any], visit: Visit) -> None:
        position = visit.position
        found = self._values(position)
        if not self._cells.basis.has_steps:
            # Ties must be exact, however the sums were rounded.
            tied = self._cells.basis.select(position.grouping[None], visit.reading.means[None])
            found[self._names[-1]] = tied[0]
        for name, value in found.items():
            point[name] = np.array(value, dtype=np.asarray(point[name]).dtype)
        self._density.write(point, position.slopes, position.logs)


@cache
def _load_kernels() -> None:
    """Use the engine on a toy, so that forked chains inherit its loaded kernels."""
    basis = StepBasis(layout_of(Design({"x": [0, 1]}, "x")))
    predictor, space = Predictor(basis), basis.groupings
    rows, ones = SparseRows((Indexed(np.arange(2)),), np.empty((0, 2))), np.ones((1, 2))
    products = CrossProducts(predictor, rows)(ones, ones)
    scales = Scales({}, [Sd(1.0)] * 2, Sd(1.0))
    target = Target(predictor, PartitionPrior(basis.layout, space), scales, products)
    rng, state = np.random.default_rng(0), (space.position[None], np.empty((1, 0)))
    basis.means(target.fit(*state, np.zeros((1, 1, 2))).coefficients[0])
    target.sweep(*state, target.visits(rng), rng)
