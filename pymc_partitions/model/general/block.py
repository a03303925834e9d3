"""All of a model's means that need its gradient, and its other unknowns, as one block."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import methods
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.general.methods import anneal_density, draws_of
from pymc_partitions.model.conjugate.block import ConjugateBlock
from pymc_partitions.model.general.density import ModelDensity
from pymc_partitions.model.general.means import ModelMeans, SteppedMeans, TiedMeans
from pymc_partitions.model.general.updaters import GeneralUpdater
from pymc_partitions.model.graphs import evaluate
from pymc_partitions.model.linear.rows import publish_rows
from pymc_partitions.model.symbolic import DesignRV
from pymc_partitions.partitions.runs import Run
from pymc_partitions.partitions.settings import Seeding, Settings, StepSettings
from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.engines import read_record
from pymc_partitions.storage.record import Record


class GeneralBlock:
    """Its `variables` are partitions and their means. It also moves the model's `others`."""

    def __init__(
        self,
        model: pm.Model,
        steps: Sequence[SteppedMeans],
        pools: Sequence[ConjugateBlock],
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self._steps, self._pools, self._options = model, steps, pools, compile_kwargs
        own = [rv for part in steps for rv in (part.partition, *part.variables)]
        own += [rv for block in pools for rv in block.variables]
        self.variables = [rv for rv in model.free_RVs if rv in own]
        # Under a fixed partition, the step prior's variables are unknowns like any other.
        self._fixed = [part for part in steps if part.partition not in model.free_RVs]
        is_other = [rv for rv in model.free_RVs if not isinstance(rv.owner.op, DesignRV)]
        self.others = [rv for rv in is_other if "float" in rv.dtype]

    @property
    def claimed(self) -> list[Variable]:
        """The others that NUTS need not sample. It keeps one, or its options would be refused."""
        if len(self.variables) + len(self.others) < len(self.model.free_RVs):
            return []
        # Alone, a logarithm gets steps so long that NUTS overflows while it tunes.
        costs = {rv: (rv.ndim, bool(self.model.rvs_to_transforms[rv])) for rv in self.others}
        kept = min(reversed(costs), key=costs.__getitem__, default=None)
        return [rv for rv in self.others if rv is not kept]

    def read(self, warns: bool = True) -> ModelDensity:
        """Check the model's current data, bring its records up to date, and compile it."""
        model, order = self.model, self.model.free_RVs.index
        for part in self._steps:
            part.check()
        # A partition's record is that of its first means.
        for part in {part.partition_name: part for part in reversed(self._steps)}.values():
            publish_rows(model, part.partition_name, part.node, part.basis.layout)
        for block in self._pools:
            block.publish(warns)
        means: list[ModelMeans] = [part for part in self._steps if part not in self._fixed]
        means += [TiedMeans.of(model, block.variables[-1]) for block in self._pools]
        others = [*self.others, *(rv for part in self._fixed for rv in part.variables)]
        means.sort(key=lambda part: order(part.variables[-1]))
        return ModelDensity(model, means, others, self._options)

    def updater(self, settings: StepSettings) -> GeneralUpdater:
        return GeneralUpdater(self.read, [*self.variables, *self.claimed], self.model, settings)

    def samplers(self) -> list["GeneralSampler"]:
        """Return one for each partition. They share a run."""
        if self._fixed:
            _refuse(f"The partition {self._fixed[0].partition_name!r} is fixed")
        density = self.read(warns=False)
        if held := ", ".join(repr(self.model.values_to_rvs[x].name) for x in density.held):
            _refuse(f"The model has no gradient in {held}")
        joint = _JointRun(self.model, density)
        return [GeneralSampler(joint, k) for k in range(len(density.moved.partitions))]


def _refuse(problem: str) -> NoReturn:
    raise ValueError(
        f"{problem}, and `pmp.sample` anneals free partitions, with other unknowns that are "
        "continuous and have a gradient. Use `pm.sample()`, which handles such models."
    )


@dataclass
class _JointRun:
    model: pm.Model
    density: ModelDensity
    runs: Sequence[Run] = ()

    def run(
        self, method: str, settings: Settings, rng: np.random.Generator, workers: Workers
    ) -> dict[str, NDArray]:
        """Return the free variables and the means."""
        density, first, moved = self.density.density, self.density.first, self.density.moved
        with one_blas_thread():
            drawn = anneal_density(density, first, method, settings, rng, workers)
            self._values = moved.values(*draws_of(drawn.plan, drawn.draws), rng)
        self.runs, named = drawn.runs, self.model.named_vars
        means = [named[own.name] for own in moved.means if own.name in named]
        return self.variables([*dict.fromkeys([*self.model.free_RVs, *means])])

    def variables(self, wanted: Sequence[Variable]) -> dict[str, NDArray]:
        found, shape = self.density.moved.variables(self._values, wanted), self.runs[0].group.shape
        return {name: x.reshape(*shape, *x.shape[1:]) for name, x in found.items()}


@dataclass(frozen=True)
class GeneralSampler:
    """The partition of this `number`. The first one makes the run, and returns all variables."""

    joint: _JointRun
    number: int

    @cached_property
    def record(self) -> Record:
        model, name = self.joint.model, self.joint.density.moved.partitions[self.number].name
        arrays = [f"{name}_{part}" for part in ("design", "statistics", "parameters")]
        data = {key: (model.named_vars_to_dims[key], evaluate(model[key])) for key in arrays}
        coords = {dim: list(model.coords[dim]) for dims, _ in data.values() for dim in dims}
        found = read_record(xr.Dataset(data, coords), name)
        if isinstance(found, ConjugateRecord) and found.family is not None:
            # Its closed forms would answer from the few weighted particles, and not the draws.
            sums = {key: x for key, x in found.statistics().items() if x is not None}
            return replace(found, family=None, penalty=None, sums=sums)
        return found

    def check_method(self, method: str) -> None:
        if method not in ("ais", "smc"):
            raise ValueError(
                f"`method={method!r}` needs the partition's posterior in closed form, and this "
                "model has other unknowns or a likelihood that is not conjugate. Use 'ais' or "
                "'smc'."
            )

    def exact_costs(self) -> Mapping[str, float]:
        return {"effort": np.inf}

    def run(
        self, method: str, settings: Settings, rng: np.random.Generator, workers: Workers
    ) -> tuple[Run, dict[str, NDArray]]:
        joint, partition = self.joint, self.joint.density.moved.partitions[self.number]
        found = (
            joint.variables([partition])
            if self.number
            else joint.run(method, settings, rng, workers)
        )
        return joint.runs[self.number], found

    def draw_means(
        self, draws: Mapping[str, NDArray], rng: np.random.Generator, workers: Workers
    ) -> dict[str, NDArray]:
        wanted = [x for x in self.joint.model.deterministics if x.name not in draws]
        return self.joint.variables(wanted) if wanted and not self.number else {}

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> NoReturn:
        methods.refuse_listing()
