"""From a model, through a method, to a result."""

import logging
import time
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from pymc_partitions._version import __version__
from pymc_partitions.annealing.arguments import generator, tolerance
from pymc_partitions.annealing.health import SamplingWarning
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.model.data import add_deterministics, data_groups, label_arrays
from pymc_partitions.model.fixed import read_model, read_partition
from pymc_partitions.partitions.methods import Job, joint_set, run_method
from pymc_partitions.partitions.options import choose_method, read_settings, read_size
from pymc_partitions.partitions.rashomon import RashomonSet
from pymc_partitions.partitions.record import FORMAT_VERSION, Record
from pymc_partitions.partitions.runs import TRUNCATED, equal_weight, sample_means, widen
from pymc_partitions.partitions.seeding import Seeding
from pymc_partitions.results.compat import assemble
from pymc_partitions.results.diagnostics import diagnose
from pymc_partitions.results.reading import Result
from pymc_partitions.results.writing import write_run

_log = logging.getLogger("pymc.partitions")

MAX_RESULT_BYTES = 2**33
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
    """Average over partitions, in a model whose only unknowns are partitions and their means.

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
        The one partition to sample. By default, all.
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
    records = read_model(model, var_name)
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
    settings = read_settings(
        records, draws=draws, chains=chains, epsilon=epsilon, max_size=max_size, **options
    )
    draws, chains = settings.draws, settings.chains
    _check_result_size(records, draws * chains, keep_means)
    method = choose_method(method, [t for record in records for t in record.targets], options)

    rng, parts, posterior = generator(random_seed), [], {}
    with Workers(cores, executor, bool(progressbar)) as workers:
        for record in records:
            layout, targets = record.layout, record.targets
            run = run_method(method, Job(layout, targets, settings, rng, workers))
            states = equal_weight(run, layout, chains, draws, rng, workers)
            interrupted = states.shape[:2] != (chains, draws)
            if interrupted and len(records) > 1:
                raise KeyboardInterrupt  # Part of one partition's run is no sample of them all.
            posterior[record.name] = widen(states, workers)
            if keep_means:
                posterior |= _means(
                    record, states, rng, workers, interrupted, record is records[-1]
                )
            parts.append(write_run(record, run, f"{record.name}_" if len(records) > 1 else ""))
    idata = _assemble(model, method, posterior, parts, began)
    if method != "exact":
        _report(idata, records, cores)
    return idata


def rashomon_set(
    epsilon: float | None = None,
    *,
    max_size: int | None = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> RashomonSet:
    """List the partitions whose log posterior is within `epsilon` of the best.

    A bounded search proves the set complete, across profiles too. Past `max_size`, or past its
    budget of work, it returns the best partitions that it found, with ``certified=False``.

    Parameters
    ----------
    epsilon : float, optional
        The distance from the best, 0 or more. By default, one that gives at most 500 partitions.
    max_size : int, optional
        The most partitions to return; a million by default.
    model : pm.Model, optional
        By default, the model of the enclosing ``with`` block.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    RashomonSet
        The partitions and their log posteriors, best first.
    """
    record = read_partition(pm.modelcontext(model), var_name)
    seeding = Seeding(tolerance(epsilon), read_size(max_size, record.layout.n_cuts))
    with Workers() as workers:
        found = joint_set(record.layout, record.targets, seeding, workers)
    return RashomonSet(found.members.states, found.members.scores, found.certified, found.epsilon)


def _means(
    record: Record,
    states: NDArray,
    rng: np.random.Generator,
    workers: Workers,
    interrupted: bool,
    is_last: bool,
) -> dict[str, NDArray]:
    """Draw the cell means. Ctrl-C gives them up, but not the finished partitions."""
    layout, n = record.layout, states.shape[0] * states.shape[1]
    if not interrupted or n * layout.n_cells <= _PROMPT_MEANS:
        try:
            means = sample_means(
                layout, record.targets, states.reshape(n, layout.n_cuts), rng, workers
            )
            return {record.means: means.reshape(*states.shape[:2], -1)}
        except KeyboardInterrupt:
            if not is_last:
                raise
    _log.warning(f"Interrupted: {record.means!r} was not drawn. `pmp.summary` does not need it.")
    return {}


def _check_result_size(records: Sequence[Record], n: int, keep_means: bool) -> None:
    layouts = [record.layout for record in records]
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


def _assemble(
    model: pm.Model,
    method: str,
    draws: Mapping[str, NDArray],
    parts: Sequence[Mapping[str, xr.Dataset]],
    began: float,
) -> Any:
    groups = {"posterior": add_deterministics(model, label_arrays(model, draws, ("chain", "draw")))}
    for name, first in parts[0].items():
        groups[name] = first
        for part in parts[1:]:
            groups[name] = groups[name].merge(part[name], join="exact", compat="no_conflicts")
    groups |= data_groups(model)
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_partitions",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "method": method,
        "truncated": int(method in TRUNCATED),
        "sampling_time": time.perf_counter() - began,
    }
    return assemble({name: group.assign_attrs(attrs) for name, group in groups.items()})


def _report(idata: Any, records: Sequence[Record], cores: int | None) -> None:
    for record in records:
        found = diagnose(Result(idata, record.name), cores)
        if not found.warnings:
            continue
        message = "\n".join(found.warnings)
        if len(records) > 1:
            message = f"For {record.name!r}: {message}"
        if found.truncated:
            # Truncation is what was asked for, so it is a notice.
            _log.warning(message)
        else:
            warnings.warn(message, SamplingWarning, stacklevel=3)
