"""The conjugate engine behind the interface of `sample` and the step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.ladder import read_ladder
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.conjugate.conditional import sample_means
from pymc_partitions.conjugate.exact import check_exact, exact_costs
from pymc_partitions.conjugate.families import poisson
from pymc_partitions.conjugate.mcmc.conjugate_update import Transitions
from pymc_partitions.conjugate.methods import Job, run_method
from pymc_partitions.conjugate.search.rashomon import joint_set
from pymc_partitions.conjugate.target import make_targets
from pymc_partitions.design import Design, layout_of
from pymc_partitions.model.conjugate.fit_check import checked_record
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.reporting import Reporter
from pymc_partitions.model.conjugate.tied import TiedNormalRV
from pymc_partitions.model.conjugate.updaters import (
    CellwiseUpdater,
    ConjugateUpdater,
    PriorUpdater,
    ties_cells,
)
from pymc_partitions.model.interface import Updater
from pymc_partitions.model.linear.rows import publish_rows
from pymc_partitions.model.records import publish
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Run, equal_weight
from pymc_partitions.partitions.settings import Moves, Seeding, Settings, StepSettings
from pymc_partitions.storage.conjugate_record import ConjugateRecord

# The cells of a design in which the general sampler is quick, and in which it is possible.
_FEW_CELLS, _MOST_JOINT_CELLS = 220, 1700


class ConjugateBlock:
    """A partition and its independent pool means."""

    def __init__(self, graph: PooledGraph) -> None:
        self._graph = graph
        self.name, self.variables = graph.name, graph.variables
        self.has_outcome = graph.means is not None

    @property
    def needs_gradient(self) -> bool:
        """Whether the partition has no posterior of its own in closed form."""
        return self._graph.partition is not None and not self._graph.is_fixed

    def moves_with_others(self) -> bool:
        """Tell whether the step should leave it to the general sampler.

        A slope or a sigma can suit one partition so well that neither can move alone. But that
        sampler factors a matrix of all cells, so large designs take turns with NUTS, unless the
        likelihood ties their cells.
        """
        graph, n_cells = self._graph, self._graph.layout.n_cells
        if not (self.has_outcome and self.needs_gradient) or n_cells > _MOST_JOINT_CELLS:
            return False
        if not isinstance(graph.means.owner.op, TiedNormalRV):
            return bool(graph.others)
        if n_cells > _FEW_CELLS:
            return bool(graph.others) and ties_cells(graph)
        return bool(graph.others or graph.values.unknowns)

    def check_joint(self) -> None:
        """Refuse what the general sampler cannot take."""
        n_cells = self._graph.layout.n_cells
        if self._graph.partition is None:
            self.sampler()
        if n_cells > _MOST_JOINT_CELLS:
            raise ValueError(
                f"{self.name!r} has {n_cells:,} cells with independent pool means. Beside other "
                f"unknowns, `pmp.sample` takes at most {_MOST_JOINT_CELLS:,}. Use `pm.sample()`."
            )

    def publish(self, warns: bool = True) -> None:
        """Bring the model's copy of the record up to date."""
        graph = self._graph
        if warns:
            Reporter(graph)()
        else:
            publish(graph.model, checked_record(graph))
        publish_rows(graph.model, self.name, graph.means, graph.layout)

    def sampler(self) -> "ConjugateSampler":
        graph, problem = self._graph, None
        if graph.partition is None:
            problem = "is fixed"
        elif graph.is_adaptive:
            problem = "has `penalty='adaptive'` and independent pool means"
        elif graph.others:
            listed = ", ".join(map(repr, graph.others))
            problem = f"has a likelihood that is not conjugate ({listed})"
        elif graph.values.unknowns:
            problem = f"depends on the unknown {', '.join(map(repr, graph.values.unknowns))}"
        if problem:
            raise ValueError(
                f"The partition {self.name!r} {problem}, so it has no posterior of its own to "
                "search. Use `pm.sample()`, which handles such models."
            )
        record = checked_record(graph)
        publish(graph.model, record)
        return ConjugateSampler(record)

    def updater(self, settings: StepSettings) -> Updater:
        graph = self._graph
        if graph.is_adaptive and not self.has_outcome:
            return PriorUpdater(graph)
        if graph.others and not isinstance(graph.means.owner.op, TiedNormalRV):
            raise ValueError(graph.explain_others())
        updater = (CellwiseUpdater if graph.others else ConjugateUpdater)(graph, settings)
        if self.has_outcome:
            self.publish()
        _load_kernels()
        return updater


@dataclass(frozen=True)
class ConjugateSampler:
    """Samples a partition whose record determines its posterior."""

    record: ConjugateRecord

    def check_method(self, method: str) -> None:
        if method == "exact":
            check_exact(self.record.targets)

    def exact_costs(self) -> Mapping[str, float]:
        return exact_costs(self.record.targets)

    def run(
        self, method: str, settings: Settings, rng: np.random.Generator, workers: Workers
    ) -> tuple[Run, dict[str, NDArray]]:
        record = self.record
        run = run_method(method, Job(record.layout, record.targets, settings, rng, workers))
        states = equal_weight(run, record.layout, settings.chains, settings.draws, rng, workers)
        return run, {record.name: states}

    def draw_means(
        self, draws: Mapping[str, NDArray], rng: np.random.Generator, workers: Workers
    ) -> dict[str, NDArray]:
        record, states = self.record, draws[self.record.name]
        chains, n, n_cuts = states.shape
        rows = states.reshape(chains * n, n_cuts)
        means = sample_means(record.layout, record.targets, rows, rng, workers)
        return {record.means: means.reshape(chains, n, -1)}

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> Seeds:
        return joint_set(self.record.layout, self.record.targets, seeding, workers)


@cache
def _load_kernels() -> None:
    """Take one step on a toy, so that forked chains inherit the kernels instead of loading them."""
    layout, rng = layout_of(Design({"x": [0, 1]}, "x")), np.random.default_rng(0)
    family = poisson.GammaPoisson(np.ones((2, 2)), np.zeros(2), 1.0, 1.0)
    targets = make_targets(layout, family, 1.0)
    settings = StepSettings(Seeding(), Moves(), read_ladder(None, None), 1)
    Transitions(layout, targets, settings, rng).update(targets, np.zeros(1, dtype=np.int8), rng)
