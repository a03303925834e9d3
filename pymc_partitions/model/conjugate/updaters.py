"""Between PyMC's points and the updates on arrays: one updater for each partition."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.random import Generator
from numpy.typing import NDArray
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import ancestors

from pymc_partitions.conjugate.mcmc.adaptive_update import AdaptiveTransitions
from pymc_partitions.conjugate.mcmc.approximation import CellAnchors, Likelihood
from pymc_partitions.conjugate.mcmc.conjugate_update import WINDOWS, Transitions
from pymc_partitions.conjugate.mcmc.corrected_update import CorrectedUpdate
from pymc_partitions.conjugate.target import PoolTarget, make_targets
from pymc_partitions.model.conjugate.graph import Inputs, PooledGraph
from pymc_partitions.model.graphs import Compiled, differentiate
from pymc_partitions.model.partition import PartitionVariable
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import StepSettings

# Each batch of draws from the prior builds a function.
_BATCH = 1000


class ConjugateUpdater:
    """Anneals the partition with the means summed out, then draws the means."""

    def __init__(self, graph: PooledGraph, settings: StepSettings) -> None:
        self._graph, self.variables = graph, graph.variables
        self._settings = None if graph.partition is None else settings
        self._partition, self._means = (
            None if rv is None else graph.model.rvs_to_values[rv].name
            for rv in (graph.partition, graph.means)
        )
        self._kind: Callable[..., Transitions] = Transitions
        if graph.is_adaptive:
            self._kind = partial(AdaptiveTransitions, float(graph.inputs().penalty))
        self.is_held = False
        has_unknowns = graph.others and len(graph.model.free_RVs) > len(graph.variables)
        self.may_hide = graph.means is not None and bool(graph.values.unknowns or has_unknowns)
        graph.values.compile()
        self.begin_chain()

    def begin_chain(self) -> None:
        self._graph.read_data()
        self._iteration = 0
        self._targets: list[PoolTarget] = []

    def __call__(self, point: dict[str, Any], tune: bool, rng: Generator) -> StepStats:
        """Update `point` in place."""
        graph, inputs = self._graph, self._graph.inputs(point)
        if self._partition is None:
            state = inputs.state.astype(np.int8)
        else:
            state = np.array(point[self._partition], dtype=np.int8)
        means, stats = self._update(point, inputs, state, tune, rng)
        self._iteration += 1
        if self._partition is not None:
            point[self._partition] = state.astype(np.int64)
        if self._means is not None:
            point[self._means] = means.astype(graph.means.dtype, copy=False)
        return stats

    def _update(
        self, point: dict[str, Any], inputs: Inputs, state: NDArray, tune: bool, rng: Generator
    ) -> tuple[NDArray, StepStats]:
        """Update `state` in place, and return the means."""
        graph = self._graph
        if not (self._targets and graph.is_fixed):
            self._targets = make_targets(graph.layout, graph.family(inputs), graph.penalty(inputs))
        return self._moves(self._targets, tune, rng).update(self._targets, state, rng)

    def _adapts(self, tune: bool) -> bool:
        is_due = tune and not self._graph.is_fixed and self._iteration in WINDOWS
        return is_due or not self._iteration

    def _moves(self, targets: list[PoolTarget], tune: bool, rng: Generator) -> Transitions:
        if self._adapts(tune):
            self._transitions = self._kind(self._graph.layout, targets, self._settings, rng)
        if self.is_held:
            return Transitions(self._graph.layout, targets, None, rng)
        return self._transitions


def _likelihood_of(graph: PooledGraph) -> Any:
    model = graph.model
    ours = {model.rvs_to_values[rv] for rv in graph.variables}
    rest = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in graph.variables]
    return pt.add(
        0.0, *(t.sum() for t in model.logp(rest, sum=False) if ours & set(ancestors([t])))
    )


def _compile_gradient(graph: PooledGraph, options: Mapping[str, Any] | None) -> Compiled:
    logp, means = rewrite_pregrad(_likelihood_of(graph)), graph.means
    return Compiled(
        [logp, differentiate(logp, graph.model.rvs_to_values[means], means.name)], options
    )


def ties_cells(graph: PooledGraph) -> bool:
    """Tell whether one cell's slope depends on another's mean, as a difference makes it."""
    point, n = graph.model.initial_point(random_seed=0), graph.layout.n_cells
    function, rng = _compile_gradient(graph, {"mode": "FAST_COMPILE"}), np.random.default_rng(0)
    prior = graph.normal_prior(graph.inputs(point))
    spread = (prior.precision.max() or prior.empty_precision) ** -0.5
    one, other = prior.mu + spread * rng.normal(size=(2, n))
    with np.errstate(all="ignore"):
        slope = function(point | {graph.means.name: one})[1]
        # Any two cells differ in some bit of their numbers.
        for bit in range(n.bit_length()):
            kept = (np.arange(n) >> bit) % 2 == 0
            moved = function(point | {graph.means.name: np.where(kept, one, other)})[1]
            if not np.allclose(moved[kept], slope[kept], rtol=1e-4, atol=0, equal_nan=True):
                return True
    return False


class CellwiseUpdater(ConjugateUpdater):
    """For large designs: anneals on a Gaussian in each cell, and corrects with the model's logp."""

    def __init__(self, graph: PooledGraph, settings: StepSettings) -> None:
        super().__init__(graph, settings)
        self._log_density = Compiled([_likelihood_of(graph)], graph.compile_kwargs)
        self._gradient = _compile_gradient(graph, graph.compile_kwargs)

    def begin_chain(self) -> None:
        super().begin_chain()
        self._window: list[NDArray] = []

    def _likelihood(self, point: dict[str, Any]) -> Likelihood:
        # The approximation must not depend on the current partition.
        finest = np.ones(self._graph.layout.n_cuts, dtype=np.int64)

        def at(state: NDArray, means: NDArray) -> dict[Any, Any]:
            return {**point, self._partition: state, self._means: means}

        def log_density(state: NDArray, means: NDArray) -> float:
            return float(self._log_density(at(state, means))[0])

        def gradient(means: NDArray) -> tuple[float, NDArray]:
            value, slope = self._gradient(at(finest, means))
            return float(value), slope

        return Likelihood(log_density, gradient)

    def _update(
        self, point: dict[str, Any], inputs: Inputs, state: NDArray, tune: bool, rng: Generator
    ) -> tuple[NDArray, StepStats]:
        graph, likelihood = self._graph, self._likelihood(point)
        prior = graph.normal_prior(inputs)
        with np.errstate(all="ignore"):
            if not self._iteration:
                self._anchor = CellAnchors.first(likelihood, prior)
            elif self._adapts(tune):
                self._anchor = self._anchor.moved_to(np.array(self._window), likelihood, prior)
                self._window = []
            gaussian = self._anchor.fit(likelihood, prior)
            targets = make_targets(graph.layout, gaussian.family(prior), graph.penalty(inputs))
            moves, means = self._moves(targets, tune, rng), point[str(self._means)]
            update = CorrectedUpdate(graph.layout, targets, gaussian, likelihood, state, means, rng)
            # Far in the tails the true logp is flatter than the approximation and traps a chain.
            restart = tune and self._iteration in WINDOWS[:2]
            flip = self._partition is not None and not self.is_held
            stats = update.run(moves, flip=flip, restart=restart)
        if tune and self._iteration < WINDOWS[-1]:
            self._window.append(update.means)
        state[:] = update.state
        return update.means, stats


class PriorUpdater:
    """Draws an adaptive partition that nothing uses from its prior."""

    def __init__(self, graph: PooledGraph) -> None:
        self.variables = graph.variables
        self._name = graph.model.rvs_to_values[graph.partition].name
        design, pooling = graph.partition.owner.op.facts, float(graph.inputs().penalty)
        self._batch = PartitionVariable.dist(design, "adaptive", pooling=pooling, size=_BATCH)
        self.begin_chain()

    def begin_chain(self) -> None:
        self._left: list[NDArray] = []

    def __call__(self, point: dict[str, Any], tune: bool, rng: Generator) -> StepStats:
        self._left = self._left or list(pm.draw(self._batch, random_seed=rng, mode="FAST_COMPILE"))
        point[self._name] = self._left.pop()
        return StepStats(0.0, 1.0, np.nan)
