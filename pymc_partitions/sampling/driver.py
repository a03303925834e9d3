"""`sample`: run a method on each partition, and turn the runs into draws."""

import logging
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import generator
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design import Layout
from pymc_partitions.model.engines import read_samplers
from pymc_partitions.model.interface import Sampler
from pymc_partitions.partitions.rashomon import RashomonSet
from pymc_partitions.partitions.settings import given_options, read_settings
from pymc_partitions.sampling.assembly import assemble_result, widen
from pymc_partitions.sampling.concerns import warn_of_concerns
from pymc_partitions.storage.record import MAX_RESULT_BYTES
from pymc_partitions.storage.writing import write_run

_log = logging.getLogger("pymc.partitions")

# After Ctrl-C, more draws of means than this would keep the user waiting.
_PROMPT_MEANS = 2**25


def sample(
    draws: int = 1000,
    *,
    chains: int = 4,
    method: str = "auto",
    epsilon: float | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    progressbar: bool = True,
    model: pm.Model | None = None,
    var_name: str | None = None,
    keep_means: bool = True,
    executor: Executor | None = None,
    max_size: int | None = None,
    seeds: ArrayLike | RashomonSet | None = None,
    start: str | Mapping[str, float] | None = None,
    move: str | None = None,
    n_moves: int | None = None,
    ladder: str | Sequence[float] | None = None,
    n_rungs: int | None = None,
    tune: int | None = None,
    n_grown: int | None = None,
) -> Any:
    """Average over partitions, with importance weights and the log evidence.

    The model's other unknowns must be continuous and have a gradient. For any other model, use
    ``pm.sample()``.

    Parameters
    ----------
    draws, chains : int, default 1000 and 4
        The draws per chain, and the independent chains.
    method : {"auto", "ais", "smc", "exact", "rashomon", "pac_bayes", "mcmc"}, default "auto"
        "ais" and "smc" anneal from the Rashomon set. "auto" is "exact" where that is cheap and no
        annealing option is given, and "ais" elsewhere. "rashomon" and "pac_bayes" truncate the
        posterior, and "mcmc" flips single cuts; these three are for comparison.
    epsilon : float, optional
        The Rashomon set holds the partitions within this distance of the best log posterior. By
        default a useful set is chosen. It changes the result only for the truncating methods.
    random_seed : int or numpy.random.Generator, optional
        Gives the same draws on any number of cores and on any executor.
    cores : int, optional
        The number of threads. By default, all cores.
    progressbar : bool, default True
        Whether to show progress.
    model : pm.Model, optional
        By default, the model of the enclosing ``with`` block.
    var_name : str, optional
        The one partition to sample, or its means, if it is independent of the rest. By default,
        all.
    keep_means : bool, default True
        False leaves the draws of the cell means, and any deterministics, out of `posterior`. The
        package's summaries and plots do not need them.
    executor : concurrent.futures.Executor, optional
        Runs the work elsewhere, such as ``client.get_executor()`` of Dask.
    max_size : int, optional
        The most partitions that a Rashomon set may hold.
    seeds : array of shape (seeds, cuts) or RashomonSet, optional
        Partitions to start from, in place of a search.
    start : "paper" or dict, optional
        The shares of the start's ``"seeds"``, ``"ring"``, ``"uniform"`` and ``"broad"`` parts.
        "paper" has no broad part. By default they are fitted.
    move : {"factor", "flip"}, optional
        Redraw all cuts of a factor at once, which is the default, or flip single cuts.
    n_moves : int, optional
        The sweeps over the factors, or the flips, on each rung; 1 by default. For "mcmc", the flips
        per draw and profile; by default as many as it has cuts.
    ladder : {"adaptive", "log"} or array, optional
        The inverse temperatures: fitted to a pilot run, which is the default; log-spaced; or your
        own, rising from 0 to 1.
    n_rungs : int, optional
        The number of rungs of an adaptive or log-spaced ladder.
    tune : int, optional
        The draws that "mcmc" discards; 1000 by default.
    n_grown : int, optional
        The partitions that "pac_bayes" adds to the Rashomon set; 300 by default.

    Returns
    -------
    InferenceData or DataTree
        What the installed PyMC returns. `posterior` holds equal-weight draws, `particles` the
        partitions with their weights, and `annealing` the seeds, ladder and rung statistics.

    Warns
    -----
    SamplingWarning
        If :func:`diagnostics` finds a reason to distrust the result.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 1, 2, 2, 5, 5], "y": [0.1, 0.3, 0.2, 0.2, 1.9, 2.1]}
    >>> with pm.Model():
    ...     partition = pmp.PartitionVariable("partition", pmp.Design(data, "dose"))
    ...     y = pmp.GPriorNormal("y", partition, observed=data["y"])
    ...     idata = pmp.sample(progressbar=False)
    >>> pmp.top_partitions(idata, 1)["partition"][0]
    'dose: 1, 2 | 5'
    """
    began, model = time.perf_counter(), pm.modelcontext(model)
    samplers = read_samplers(model, var_name)
    records = [sampler.record for sampler in samplers]
    options = {
        "seeds": seeds,
        "start": start,
        "move": move,
        "n_moves": n_moves,
        "ladder": ladder,
        "n_rungs": n_rungs,
        "tune": tune,
        "n_grown": n_grown,
    }
    layouts = [record.layout for record in records]
    settings = read_settings(
        layouts, draws=draws, chains=chains, epsilon=epsilon, max_size=max_size, **options
    )
    draws, chains = settings.draws, settings.chains
    _check_result_size(layouts, draws * chains, keep_means)
    method = _choose_method(method, samplers, options)

    rng, parts, truncated = generator(random_seed), [], False
    posterior: dict[str, NDArray] = {}
    with Workers(cores, executor, bool(progressbar)) as workers:
        for sampler, record in zip(samplers, records, strict=True):
            run, drawn = sampler.run(method, settings, rng, workers)
            interrupted = drawn[record.name].shape[:2] != (chains, draws)
            if interrupted and len(records) > 1:
                raise KeyboardInterrupt  # Part of one partition's run is no sample of them all.
            posterior |= drawn | {record.name: widen(drawn[record.name], workers)}
            if keep_means:
                is_last = sampler is samplers[-1]
                posterior |= _means(sampler, drawn, rng, workers, interrupted, is_last)
            prefix = f"{record.name}_" if len(records) > 1 else ""
            parts.append(write_run(sampler.record, run, prefix))
            truncated |= run.truncated
    idata = assemble_result(model, method, truncated, posterior, parts, began, keep_means)
    warn_of_concerns(idata, [sampler.record for sampler in samplers], method, cores)
    return idata


def _choose_method(method: str, samplers: Sequence[Sampler], options: Mapping[str, Any]) -> str:
    """Return the method to run. Refuse any of `options` that it would ignore."""
    given = given_options(method, options)
    if method == "auto":
        costs: Counter[str] = Counter()
        for sampler in samplers:
            costs.update(sampler.exact_costs())
        cheap = not given and all(share <= 1 for share in costs.values())
        _log.info(
            "Using method='exact': this design is small enough."
            if cheap
            else "Using method='ais': annealing from the Rashomon set."
        )
        method = "exact" if cheap else "ais"
    for sampler in samplers:
        sampler.check_method(method)
    return method


def _means(
    sampler: Sampler,
    drawn: Mapping[str, NDArray],
    rng: np.random.Generator,
    workers: Workers,
    interrupted: bool,
    is_last: bool,
) -> dict[str, NDArray]:
    """Draw the cell means. Ctrl-C gives them up, but not the finished partitions."""
    record = sampler.record
    chains, draws, _ = drawn[record.name].shape
    if not interrupted or chains * draws * record.layout.n_cells <= _PROMPT_MEANS:
        try:
            return sampler.draw_means(drawn, rng, workers)
        except KeyboardInterrupt:
            if not is_last:
                raise
    _log.warning(f"Interrupted: {record.means!r} was not drawn. `pmp.summary` does not need it.")
    return {}


def _check_result_size(layouts: Sequence[Layout], n: int, keep_means: bool) -> None:
    per_draw = sum(
        8 * (keep_means * layout.n_cells + len(layout.profiles) + 1) + 9 * layout.n_cuts
        for layout in layouts
    )
    if n * per_draw > MAX_RESULT_BYTES:
        cure = (
            "Pass `keep_means=False`, which `summary` allows, or lower" if keep_means else "Lower"
        )
        raise ValueError(
            f"The result would take {n * per_draw / 2**30:,.1f} GiB, past the limit of "
            f"{MAX_RESULT_BYTES >> 30} GiB. {cure} `draws`."
        )
