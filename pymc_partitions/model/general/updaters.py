"""The sampler as a step of `pm.sample`, for a model that is read from its graph."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.annealing.health import RIVAL_MODE, MonteCarloWarning
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design.alerts import warn
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.general.methods import anneal_density, draws_of, step_from
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.model.general.density import ModelDensity
from pymc_partitions.model.linear.dealing import Dealer, write_draw
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import Settings, StepSettings

# The tuning draws before which the sampler is fitted to the held variables.
_REFITS = 0, 50, 250
# A trial run tells how long the chains must be.
_TRIAL_CHAINS, _TRIAL_DRAWS = 4, 400


class GeneralUpdater:
    """If it moves all unknowns of its density, it deals out annealed draws, as `sample` makes them.

    If other steps move some, it takes one step of the same moves from the current point.
    """

    def __init__(
        self,
        read: Callable[[], ModelDensity],
        variables: Sequence[Variable],
        model: pm.Model,
        settings: StepSettings,
    ) -> None:
        self._read, self._settings, self._density = read, settings, read()
        held = {model.values_to_rvs[x] for x in self._density.held}
        self.variables = [rv for rv in variables if rv not in held]
        self._prepare()
        self.begin_chain()

    def _prepare(self) -> None:
        if not self._density.held:
            # A fixed stream, since the chains' own come later.
            with Workers() as workers:
                plan = self._fit(_TRIAL_DRAWS, np.random.default_rng(0), workers).plan
            self._dealer = Dealer(plan, self._values)

    def _fit(self, n_draws: int, rng: np.random.Generator, workers: Workers) -> Any:
        own, density = self._settings, self._density
        settings = Settings(n_draws, _TRIAL_CHAINS, own.seeding, own.moves, own.ladder, None, 0, 0)
        with one_blas_thread():
            drawn = anneal_density(density.density, density.first, "ais", settings, rng, workers)
        self._plan = drawn.plan
        if drawn.runs[0].tables["rival_mode"][1]:
            warn(RIVAL_MODE, MonteCarloWarning)
        return drawn

    def _values(self, draws: Draws, rng: np.random.Generator) -> dict[str, NDArray]:
        return self._density.moved.values(*draws_of(self._plan, draws), rng)

    def begin_chain(self) -> None:
        if self._density.is_stale():
            self._density = self._read()
            self._prepare()
        self._iteration = 0
        if not self._density.held:
            self._dealer.begin_chain()

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> StepStats:
        if not self._density.held:
            return self._dealer(point, tune, rng)
        self._density.hold(point)
        if not self._iteration or (tune and self._iteration in _REFITS):
            with Workers(1) as workers:
                drawn = self._fit(8, rng, workers)
            draws, self._stats = drawn.draws, StepStats.of(drawn.runs[0].log_weight.ravel())
        else:
            read = partial(self._density.moved.position, point=point, rng=rng)
            with one_blas_thread():
                draws = step_from(self._plan, read, rng)
        self._iteration += 1
        write_draw(point, self._values(draws, rng), -1)
        return self._stats
