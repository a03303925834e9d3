"""Between PyMC's points and the updates on arrays: one updater for each partition."""

from collections.abc import Callable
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
from pymc_partitions.model.linear.updaters import JointUpdater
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
        self.is_held, self._every = False, 1
        self._joint: JointUpdater | None = None
        has_unknowns = graph.others and len(graph.model.free_RVs) > len(graph.variables)
        self.may_hide = graph.means is not None and bool(graph.values.unknowns or has_unknowns)
        graph.values.compile()
        self.begin_chain()

    def alternate_with(self, joint: JointUpdater, every: int) -> None:
        """Run `joint` first, at every so many draws."""
        self._joint, self._every, self.may_hide = joint, every, joint.may_hide
        self.variables = joint.variables if every == 1 else self.variables

    def begin_chain(self) -> None:
        self._graph.read_data()
        if self._joint is not None:
            self._joint.begin_chain()
        self._iteration = 0
        self._targets: list[PoolTarget] = []

    def __call__(self, point: dict[str, Any], tune: bool, rng: Generator) -> StepStats:
        """Update `point` in place."""
        if self._joint is not None and self._iteration % self._every == 0:
            self._joint.is_held = self.is_held
            self._joint(point, tune, rng)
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


class GeneralUpdater(ConjugateUpdater):
    """Anneals on a Gaussian approximation, and corrects with the model's logp."""

    def __init__(self, graph: PooledGraph, settings: StepSettings) -> None:
        super().__init__(graph, settings)
        model, compile_kwargs = graph.model, graph.compile_kwargs
        ours = {model.rvs_to_values[rv] for rv in graph.variables}
        rest = [rv for rv in (*model.basic_RVs, *model.potentials) if rv not in graph.variables]
        terms = [t.sum() for t in model.logp(rest, sum=False) if ours & set(ancestors([t]))]
        logp = pt.add(0.0, *terms)
        self._log_density = Compiled([logp], compile_kwargs)
        logp = rewrite_pregrad(logp)
        gradient = differentiate(logp, model.rvs_to_values[graph.means], graph.means.name)
        self._gradient = Compiled([logp, gradient], compile_kwargs)

    def begin_chain(self) -> None:
        super().begin_chain()
        self._window: list[NDArray] = []

    def ties_cells(self) -> bool:
        """Tell whether one cell's slope depends on another's mean, as a difference makes it."""
        point = self._graph.model.initial_point(random_seed=0)
        prior, rng = self._graph.normal_prior(self._graph.inputs(point)), np.random.default_rng(0)
        gradient, n = self._likelihood(point).gradient, self._graph.layout.n_cells
        spread = (prior.precision.max() or prior.empty_precision) ** -0.5
        one, other = prior.mu + spread * rng.normal(size=(2, n))
        with np.errstate(all="ignore"):
            slope = gradient(one)[1]
            # Any two cells differ in some bit of their numbers.
            for bit in range(n.bit_length()):
                kept = (np.arange(n) >> bit) % 2 == 0
                moved = gradient(np.where(kept, one, other))[1]
                if not np.allclose(moved[kept], slope[kept], rtol=1e-4, atol=0, equal_nan=True):
                    return True
        return False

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
