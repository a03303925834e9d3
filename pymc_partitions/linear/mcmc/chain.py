"""One chain's updates of a partition, its cells and their companions.

A Gaussian approximation proposes with all coefficients integrated out, and its noise carries them
along. So a Metropolis-Hastings test needs only the approximation's error, before and after.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import effective_size, log_mean
from pymc_partitions.linear import tuning
from pymc_partitions.linear.mcmc.approximation import ModelApproximation, State, make_predictor
from pymc_partitions.linear.mcmc.problem import Density, Position, Problem, Reading
from pymc_partitions.linear.mcmc.proposals import Proposals
from pymc_partitions.linear.mcmc.shape import Shape
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.elliptical import elliptical_slice
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import StepSettings

_Move = Callable[[Target, State, np.random.Generator], State]


class Visit(NamedTuple):
    """A state, and what the model says of it."""

    state: State
    position: Position
    reading: Reading
    error: float


class Chain:
    """Adapts on its first call and during tuning, and never after."""

    _gaussian: ModelApproximation
    _proposals: Proposals
    is_held = False  # whether the partition must stay as it is for now

    def __init__(self, problem: Problem, settings: StepSettings) -> None:
        self._problem, self._settings = problem, settings
        self._iteration, self._is_bold, self._n_pieces = 0, problem.is_gaussian, 1
        self._window: list[tuple[NDArray, NDArray]] = []
        self._passes: list[bool] = []

    def update(
        self,
        density: Density,
        prior: PartitionPrior,
        position: Position,
        tune: bool,
        rng: np.random.Generator,
    ) -> tuple[Visit, StepStats]:
        self._density, self._rng = density, rng
        is_new = self._adapt(prior, position, tune)
        if self._problem.has_others and not is_new:
            parts = self._problem, self._shape, self._predictor, density, prior
            self._gaussian = ModelApproximation(*parts, self._gaussian)
        self._now = self._visit(self._gaussian.state(position), position)
        # Far in the tails the model is flatter than its approximation, and would trap a chain.
        if is_new and tune and self._iteration <= tuning.REFITS[0]:
            self._restart()
        self._move()
        if tune and self._iteration < tuning.REFITS[-1]:
            self._window.append((self._gaussian.point(self._now.position), self._now.position.logs))
        else:
            self._passes.clear()
        self._iteration += 1
        del self._density
        weights = self._proposals.log_weights
        return self._now, StepStats(log_mean(weights), effective_size(weights), np.nan)

    def _adapt(self, prior: PartitionPrior, position: Position, tune: bool) -> bool:
        problem, density = self._problem, self._density
        if not self._iteration:
            self._shape = Shape.first(problem, density, position)
        elif tune and self._iteration in tuning.REFITS:
            points, logs = map(np.array, zip(*self._window[-tuning.REFIT_DRAWS :], strict=True))
            rate = np.mean(self._passes) if self._passes else 1.0
            self._window, self._passes = [], []
            if self._is_bold and rate > tuning.SETTLED and not problem.has_others:
                return False
            if self._iteration > tuning.REFITS[0]:
                self._n_pieces = tuning.PIECES if rate < tuning.TIMID and not self._is_bold else 1
                self._is_bold = bool(rate > (tuning.STILL_BOLD if self._is_bold else tuning.BOLD))
            self._shape = self._shape.moved_to(problem, density, points, logs)
        else:
            return False
        self._predictor = make_predictor(problem, self._shape)
        self._gaussian = ModelApproximation(problem, self._shape, self._predictor, density, prior)
        self._proposals = Proposals(self._gaussian.target, self._settings, self._rng)
        return True

    def _restart(self) -> None:
        pilot, state = self._proposals.pilot_state, self._now.state
        grouping = pilot["grouping"] if self._problem.moves_partition else state.grouping
        fresh = State(grouping.copy(), pilot["scales"].copy(), self._fresh_noise())
        # An approximation that promises far too much there has misled the pilot chains.
        self._try(fresh, min(self._now.error, self._error_at_anchor()) - tuning.MISLED)

    def _error_at_anchor(self) -> float:
        anchor, n, problem = self._shape.anchor, self._problem.n_columns, self._problem
        state = State(
            problem.basis.groupings.position, self._gaussian.target.scales.typical, 0 * anchor.width
        )
        position = self._gaussian.position(state, anchor.center)._replace(slopes=anchor.center[n:])
        return self._visit(state, position).error

    def _move(self) -> None:
        rng, proposals, target = self._rng, self._proposals, self._gaussian.target
        moves: list[_Move] = [proposals.rescale]
        if self._problem.moves_partition and not self.is_held:
            pieces = np.array_split(target.visits(rng), self._n_pieces) * self._settings.moves.n
            moves += [proposals.jump, *(partial(proposals.sweep, visits=own) for own in pieces)]
        if self._is_bold:
            state = self._now.state._replace(noise=self._fresh_noise())
            # Either order is as likely, which makes the whole reversible.
            for move in moves[:: 1 if rng.random() < 0.5 else -1]:
                state = move(target, state, rng)
            self._passes.append(self._try(state, self._now.error - rng.exponential()))
            if rng.random() < tuning.SKIPPED_SLICES:
                return
        else:
            for move in moves:
                if (state := move(target, self._now.state, rng)) is not self._now.state:
                    self._passes.append(self._try(state, self._now.error - rng.exponential()))
        for _ in range(1 if self._is_bold else 1 + self._n_pieces):
            self._slice()

    def _fresh_noise(self) -> NDArray:
        return self._rng.standard_normal(self._problem.size)

    def _visit(self, state: State, position: Position) -> Visit:
        reading = self._density(position)
        error = reading.likelihood + reading.prior - self._gaussian.log_density(position)
        return Visit(state, position, reading, error if np.isfinite(error) else -np.inf)

    def _try(self, state: State, threshold: float, coefficients: NDArray | None = None) -> bool:
        """Move there if the error is above `threshold`."""
        if coefficients is None:
            if (found := self._gaussian.coefficients(state, state.noise[None])) is None:
                return False
            coefficients = found[0]
        visit = self._visit(state, self._gaussian.position(state, coefficients))
        if visit.error > threshold:
            self._now = visit
        return visit.error > threshold

    def _slice(self) -> None:
        state = self._now.state
        noises = np.array([0 * state.noise, state.noise, self._fresh_noise()])
        if (found := self._gaussian.coefficients(state, noises)) is None:
            return

        def try_move(cos: float, sin: float, threshold: float) -> bool:
            blend = np.array([1 - cos - sin, cos, sin])
            return self._try(state._replace(noise=blend @ noises), threshold, blend @ found)

        elliptical_slice(try_move, self._now.error, self._rng)
