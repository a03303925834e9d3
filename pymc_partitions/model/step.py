"""The step method that `pm.sample` uses for partitions and their means."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_partitions.annealing.arguments import tolerance, whole_number
from pymc_partitions.annealing.ladder import read_ladder
from pymc_partitions.annealing.start import read_shares
from pymc_partitions.model.compat import ChainStep
from pymc_partitions.model.engines import find_blocks, find_claims, is_ours
from pymc_partitions.model.mode_check import ModeCheck
from pymc_partitions.model.records import FittedData, model_of
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import Seeding, StepSettings, read_moves

_MARK = np.zeros(1, dtype=np.int8)


class RashomonAIS(ChainStep):
    """Rashomon-seeded annealing as a Markov step, for partitions and their means.

    ``pm.sample()`` picks it by itself. With conjugate means, each draw anneals the current
    partition backwards and a few fresh ones forwards, picks one by weight, and draws the means.
    Otherwise it runs the sampler of :func:`sample`, which also moves the model's other continuous
    unknowns. Either way it leaves the posterior invariant, also beside other steps.

    Parameters
    ----------
    vars : list of variables, optional
        The partitions to sample; all by default. Their means always come with them.
    epsilon : float, optional
        The seeds are the partitions within this distance of the best log posterior. By default a
        useful set is chosen.
    n_trajectories : int, default 3
        The fresh trajectories per draw and profile, for conjugate means.
    start, move, n_moves, ladder, n_rungs : optional
        As in :func:`sample`.
    model : pm.Model, optional
        By default, the model of the enclosing ``with`` block.
    rng : int or numpy.random.Generator, optional
        For calling `step` yourself; ``pm.sample`` seeds each chain.
    initial_point, compile_kwargs, blocked : optional
        As in PyMC's own steps.

    Notes
    -----
    ``sample_stats`` gets ``ais_log_weight``, the log mean weight of the trajectories;
    ``ais_ess``, their effective number in the worst profile; and ``ais_log_posterior``,
    log p(y, partition | other variables) where the likelihood is conjugate. The draws need no
    reweighting. A further statistic, such as ``partition_record``, is labelled with a copy of the
    sums of the data.
    """

    name = "rashomon_ais"
    stats_dtypes_shapes: Any = {f"ais_{k}": (float, []) for k in StepStats._fields}  # noqa: RUF012

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        # A partition and its means are never split, whatever `blocked` says.
        vars = _value_vars(vars, pm.modelcontext(kwargs.get("model")))
        return super().__new__(cls, vars, **{**kwargs, "blocked": True})

    def __reduce__(self) -> tuple[Any, ...]:
        return object.__new__, (type(self),), self.__dict__

    def __init__(
        self,
        vars: Any = None,
        *,
        epsilon: float | None = None,
        n_trajectories: int = 3,
        start: str | Mapping[str, float] | None = None,
        move: str | None = None,
        n_moves: int | None = None,
        ladder: str | Sequence[float] | None = None,
        n_rungs: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        settings = StepSettings(
            Seeding(tolerance(epsilon), shares=read_shares(start)),
            read_moves(move, n_moves),
            read_ladder(ladder, n_rungs),
            whole_number(n_trajectories, "n_trajectories"),
        )
        wanted = [model.values_to_rvs[value] for value in _value_vars(vars, model)]
        blocks = find_blocks(model, wanted, compile_kwargs, settings.moves.flip)
        self._updaters = [block.updater(settings) for block in blocks]
        self._mode_check = ModeCheck.of(model, self._updaters)
        self.vars = [model.rvs_to_values[rv] for each in self._updaters for rv in each.variables]
        self.rng, self.tune = np.random.default_rng(rng), True
        self._fitted = FittedData(model, self.vars[0].name)
        self._add_statistic(self._fitted.statistic, _MARK)

    def _begin_chain(self) -> None:
        self.tune = True
        for updater in self._updaters:
            updater.begin_chain()
        if self._mode_check is not None:
            self._mode_check.begin_chain()

    def step(self, point: Mapping[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """Return the next point and the step's statistics."""
        point = dict(point)
        if self._mode_check is not None:
            self._mode_check(point, self.tune, self.rng)
        stats = StepStats.join([update(point, self.tune, self.rng) for update in self._updaters])
        return point, [dict(zip(self.stats_dtypes_shapes, (*stats, _MARK), strict=True))]

    @staticmethod
    def competence(var: Any, has_grad: bool = False) -> Competence:
        """Claim partitions, their means, and the continuous unknowns that move with them.

        PyMC does not pass the model. If it is not found, NUTS keeps those, and the step moves them
        too.
        """
        model = model_of(var)
        if is_ours(var, model) or (has_grad and model is not None and var in find_claims(model)):
            return Competence.IDEAL
        return Competence.INCOMPATIBLE

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list[TextColumn], dict[str, Any]]:
        # PyMC's one call to a step in the process that builds the result, with or without a bar.
        self._fitted.refresh()
        column = TextColumn("{task.fields[ais_ess]:.1f}", table_column=Column("AIS ESS", ratio=1))
        return [column], {"ais_ess": [0.0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Any], dict[str, float]]]:
        return (lambda stats: {"ais_ess": stats["ais_ess"]},)


def _value_vars(vars: Any, model: pm.Model) -> list[Any]:
    if vars is None:
        vars = [rv for rv in model.free_RVs if is_ours(rv, model)]
        if not vars:
            raise ValueError("The model has no partition to sample. Add a `pmp.PartitionVariable`.")
    values = get_value_vars_from_user_vars(vars, model)
    rvs = [model.values_to_rvs[value] for value in values]
    claims = {} if all(is_ours(rv, model) for rv in rvs) else find_claims(model)
    for rv in rvs:
        if not is_ours(rv, model) and rv not in claims:
            raise ValueError(
                f"RashomonAIS samples partitions and their means, not {rv.name!r}. Leave it out of "
                "`vars`, and PyMC will give it a step."
            )
    return [model.rvs_to_values[rv] for rv in dict.fromkeys(claims.get(rv, rv) for rv in rvs)]
