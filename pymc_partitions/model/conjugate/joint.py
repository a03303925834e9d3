"""Choosing the updates of independent pool means.

Given a slope or a sigma, the partition can be held in a mode that suits only that value; and an
approximation in each cell is blind to terms that tie cells. The linear engine's update sees both.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_partitions.linear.basis import MAX_COLUMNS, PoolBasis
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV
from pymc_partitions.model.conjugate.updaters import ConjugateUpdater, GeneralUpdater, PriorUpdater
from pymc_partitions.model.interface import Updater
from pymc_partitions.model.linear.companions import CHEAP_EFFORT, Cells, Companions, effort
from pymc_partitions.model.linear.updaters import JointUpdater
from pymc_partitions.partitions.settings import StepSettings

# Scales alone mix well under NUTS, and need the joint update only to change modes.
_SCALES_EVERY = 4


def _cells(graph: PooledGraph) -> Cells | None:
    """Return the means as the linear engine sees them, if it can."""
    means = graph.means
    is_normal = means is not None and isinstance(means.owner.op, TiedNormalRV)
    if not is_normal or graph.layout.n_cells > MAX_COLUMNS:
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
        return PriorUpdater(graph)
    own = (GeneralUpdater if graph.others else ConjugateUpdater)(graph, settings)
    if not (graph.others or graph.values.unknowns) or (cells := _cells(graph)) is None:
        return own
    model, companions = graph.model, _companions(graph, cells)
    is_affordable = effort(cells.basis, 0, []) < np.inf
    is_blind = is_affordable and isinstance(own, GeneralUpdater) and own.ties_cells()
    if companions is None and not is_blind:
        return own
    companions = companions or Companions.find(model, cells)
    joint = JointUpdater(model, cells, companions, settings, graph.compile_kwargs)
    if is_blind:
        return joint
    own.alternate_with(joint, 1 if companions.slopes else _SCALES_EVERY)
    return own
