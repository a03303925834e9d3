"""Choosing the updates of independent pool means.

Given a slope or a sigma, the partition can be held in a mode that suits only that value; and a
quadratic in each cell is blind to terms that tie cells. The linear engine's update sees both.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_partitions.linear.basis import MAX_COLUMNS, PoolBasis
from pymc_partitions.model.adaptive import PriorUpdater
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV
from pymc_partitions.model.conjugate.updaters import ConjugateUpdater, GeneralUpdater
from pymc_partitions.model.interface import Updater
from pymc_partitions.model.linear.companions import CHEAP_EFFORT, Cells, Companions, effort
from pymc_partitions.model.linear.updaters import JointUpdater
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import StepSettings

# Scales alone mix well under NUTS, and need the joint update only to change modes.
_SCALES_EVERY = 4


def _cells(graph: PooledGraph) -> Cells | None:
    """Return the means as the linear engine sees them, if it can."""
    means = graph.means
    if means is None or not isinstance(means.owner.op, TiedNormalRV):
        return None
    if graph.layout.n_cells > MAX_COLUMNS:
        return None
    partition, mu, unit, *g = means.owner.inputs[2:]
    if isinstance(means.owner.op, GPriorRV):
        unit = unit * pt.sqrt(g[0])
    basis = PoolBasis(graph.layout, means.owner.op.facts.weights)
    return Cells(means.name, basis, means, mu, unit, partition, graph.variables)


def _companions(graph: PooledGraph, cells: Cells | None) -> Companions | None:
    """Return the companions, if there are any and moving them is cheap."""
    if cells is None or effort(cells.basis, 0, []) > CHEAP_EFFORT:
        return None
    found = Companions.find(graph.model, cells)
    return found if found.slopes or found.scales else None


def find_claimed(graph: PooledGraph) -> list[Variable]:
    companions = _companions(graph, _cells(graph))
    return companions.claimed if companions and companions.slopes else []


def with_companions(graph: PooledGraph, settings: StepSettings) -> Updater:
    """Return the updater of a partition and its means, and of whatever must move with them."""
    if graph.is_adaptive and graph.means is None:
        return PriorUpdater(graph.model, graph.partition)
    own = (GeneralUpdater if graph.others else ConjugateUpdater)(graph, settings)
    if not graph.others and not graph.values.unknowns:
        return own
    model, cells = graph.model, _cells(graph)
    companions = _companions(graph, cells)
    if cells is None or not (companions or graph.others):
        return own
    start = model.initial_point(random_seed=0)
    is_blind = isinstance(own, GeneralUpdater) and own.ties_cells(start)
    if is_blind and effort(cells.basis, 0, []) < np.inf:
        companions = companions or Companions.find(model, cells)
        return JointUpdater(model, cells, companions, settings, start, graph.compile_kwargs)
    if companions is None:
        return own
    joint = JointUpdater(model, cells, companions, settings, start, graph.compile_kwargs)
    return _Both(joint, own, 1 if companions.slopes else _SCALES_EVERY)


class _Both:
    """The joint update at every so many draws, and the annealed one at each."""

    def __init__(self, joint: JointUpdater, own: ConjugateUpdater, every: int) -> None:
        self._joint, self._own, self._every, self._iteration = joint, own, every, 0
        self.variables = joint.variables if every == 1 else own.variables
        self.may_hide, self.is_held = joint.may_hide, False

    def begin_chain(self) -> None:
        self._own.begin_chain()
        self._joint.begin_chain()
        self._iteration = 0

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> StepStats:
        self._joint.is_held = self._own.is_held = self.is_held
        if self._iteration % self._every == 0:
            self._joint(point, tune, rng)
        self._iteration += 1
        return self._own(point, tune, rng)
