"""A model as a formula built it. While it stays so, the engine samples all its variables at once.

That holds for its clones too. Once a variable, a likelihood or a potential is added or changed, it
is read from its graph like any other.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.checks.draws import CHECKED_DRAWS, check_draws
from pymc_partitions.linear import methods, tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.exact import Listing, exact_effort
from pymc_partitions.linear.off_grid import leave_grid
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.smc.blocks import Draws, Plan, run_block
from pymc_partitions.model.graphs import are_alike
from pymc_partitions.model.linear.dealing import Dealer
from pymc_partitions.model.linear.naming import cell_links, name_draws, pools_name
from pymc_partitions.model.records import publish, remember
from pymc_partitions.partitions.rashomon import AUTO_EPSILON, Seeds
from pymc_partitions.partitions.runs import Run
from pymc_partitions.partitions.settings import Seeding, Settings, StepSettings
from pymc_partitions.storage.linear_record import LinearRecord
from pymc_partitions.storage.record import MAX_RESULT_BYTES


class FormulaModel(pm.Model):
    """The model of `build_model`. Its clones are plain models, and find the `block` on an Op."""

    block: "BuiltBlock | None" = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        remember(self)


def _graph_of(model: pm.Model) -> dict[str, Any]:
    """Return all that decides the posterior. A value's name tells its transform."""
    found = {model.rvs_to_values[rv].name: rv for rv in model.free_RVs}
    for rv in model.observed_RVs:
        found |= {rv.name: rv, f"{rv.name} values": model.rvs_to_values[rv]}
    return found


class BuiltBlock:
    """Every free variable of a formula's model, and their sampler."""

    has_outcome = True

    def __init__(self, model: pm.Model, regression: Regression, record: LinearRecord) -> None:
        self._model, self._regression = model, regression
        self.name, self.record, self._target = record.name, record, regression.target
        self.variables, self._graph = list(model.free_RVs), _graph_of(model)
        model[self.name].owner.op.built = self

    @staticmethod
    def of(model: pm.Model) -> "BuiltBlock | None":
        """Return the block of a model that is still as it was built."""
        marks = (getattr(rv.owner.op, "built", None) for rv in model.free_RVs)
        if (block := next(filter(None, marks), None)) is None or model.potentials:
            return None
        graph, built = _graph_of(model), block._graph
        if graph.keys() != built.keys() or not are_alike((graph[k], built[k]) for k in graph):
            return None
        if model is not block._model:
            block = copy(block)
            block._model, block.variables = model, list(model.free_RVs)
        return block

    def _check_fit(self, draws: Draws) -> None:
        self.record = replace(self.record, findings=check_draws(self._regression, draws))
        publish(self._model, self.record)

    def _check_size(self, n_draws: int) -> None:
        """Count the other terms' draws, which `sample` does not know of."""
        places = {term.name: len(own) for term, own in self._regression.places.items()}
        if (size := 8 * n_draws * sum(places.values())) > MAX_RESULT_BYTES:
            largest = max(places, key=places.__getitem__)
            raise ValueError(
                f"The result would take {size / 2**30:,.1f} GiB, past the limit of "
                f"{MAX_RESULT_BYTES >> 30} GiB, as each draw has {places[largest]:,} coefficients "
                f"of {largest!r}. Lower `draws`, to {n_draws * MAX_RESULT_BYTES // size:,} or "
                "fewer in all chains together."
            )

    def sampler(self) -> "BuiltBlock":
        return self

    def check_method(self, method: str) -> None:
        methods.check_method(method, self._target)

    def exact_costs(self) -> Mapping[str, float]:
        return {"effort": exact_effort(self._target) / tuning.CHEAP_EXACT}

    def run(
        self, method: str, settings: Settings, rng: np.random.Generator, workers: Workers
    ) -> tuple[Run, dict[str, NDArray]]:
        target, center = self._target, self._regression.center
        self._check_size(settings.chains * settings.draws)
        with one_blas_thread():
            if method == "exact":
                found = methods.sum_up(target, center, settings, rng, workers)
                found = replace(found, draws=leave_grid(target, found.draws, rng))
            else:
                found = methods.anneal(method, target, settings, rng, workers)
            self._check_fit(found.draws)
        values = name_draws(self._regression, found.draws, rng)
        shape = found.runs[0].group.shape
        return found.runs[0], {name: x.reshape(*shape, *x.shape[1:]) for name, x in values.items()}

    def log_likelihood(self, posterior: Mapping[str, Any]) -> NDArray:
        """Return the (draw, row) log likelihood of a posterior's draws, with nothing to compile."""
        regression = self._regression
        names = {rv.name for rv in self.variables} | {t.variable for t in regression.observed.terms}
        values = {name: np.concatenate(np.asarray(posterior[name])) for name in names}
        return regression.observed.log_likelihood(cell_links(regression, values), values)

    def draw_means(
        self, draws: Mapping[str, NDArray], rng: np.random.Generator, workers: Workers
    ) -> dict[str, NDArray]:
        regression, record, family = self._regression, self.record, self._regression.family
        if regression.cells.are_stored(regression):
            return {}
        if not isinstance(regression.basis, StepBasis):
            cells = draws[pools_name(regression)]
            return {record.means: family.link.mean(cells)}
        return {record.means: record.means_from(draws, regression.basis, workers)}

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> Seeds:
        if exact_effort(self._target) > tuning.MOST_EXACT:
            methods.refuse_listing()
        with one_blas_thread():
            reach = tuning.REACH + (AUTO_EPSILON if seeding.epsilon is None else seeding.epsilon)
            return methods.listed_set(Listing.of(self._target, workers, reach), seeding)

    def updater(self, settings: StepSettings) -> "BuiltUpdater":
        # A fixed stream, since the chains' own come later. It also loads the kernels before a fork.
        rng, model = np.random.default_rng(0), self._model
        with one_blas_thread(), Workers() as workers:
            plan, _ = methods.prepare(self._target, settings, rng, workers)
            self._check_fit(run_block(plan, 4 * CHECKED_DRAWS, False, rng).draws)
        return BuiltUpdater(model, self._regression, plan)


class BuiltUpdater(Dealer):
    """No other step moves the point."""

    def __init__(self, model: pm.Model, regression: Regression, plan: Plan) -> None:
        super().__init__(plan, self._named)
        self.variables, self._regression = list(model.free_RVs), regression
        self._names = {rv.name: model.rvs_to_values[rv].name for rv in self.variables}

    def _named(self, draws: Draws, rng: np.random.Generator) -> dict[str, NDArray]:
        # The only transform is the logarithm.
        found, names = name_draws(self._regression, draws, rng), self._names.items()
        return {
            value: found[name] if value == name else np.log(found[name]) for name, value in names
        }
