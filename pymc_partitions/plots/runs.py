"""How the computation went: the Rashomon set, and the annealing run."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import tolerance
from pymc_partitions.annealing.weights import log_mean, normalize
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.partitions.keys import merge_equal
from pymc_partitions.partitions.rashomon import largest_set
from pymc_partitions.partitions.sample import PM_SAMPLE
from pymc_partitions.partitions.settings import Seeding
from pymc_partitions.plots import canvas
from pymc_partitions.storage.reading import Result

_MAX_LISTED = 100_000
# A partition drawn less often than this has no usable estimate of its probability.
_MIN_DRAWS = 5
_STYLES = ("-", "--", ":", "-.")


class _Curves(NamedTuple):
    """Where the size and the mass rise, and how far each is known."""

    gaps: NDArray
    end: float
    complete: bool
    distances: NDArray
    shares: NDArray
    limit: float


def plot_rashomon(
    idata: Any, epsilon: float | None = None, *, ax: Any = None, var_name: str | None = None
) -> Any:
    """Plot the Rashomon set's size and its posterior mass against epsilon.

    With a conjugate likelihood and fixed hyperparameters, the size is listed up to 100,000
    partitions and the mass is estimated from the result. Otherwise both come from the result's
    shares of each partition, as far as those drawn five times.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    epsilon : float, optional
        The largest distance to show. By default, one that holds nearly all the mass.
    ax : two matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    array of two matplotlib.axes.Axes
    """
    epsilon, result = tolerance(epsilon), Result(idata, var_name)
    if result.effect is not None:
        raise ValueError(
            f"`var_name={var_name!r}` names a treatment, but only the main pool has a Rashomon "
            "set. Leave it out, or use `pmp.top_partitions` for the effect."
        )
    curves = _searched(result, epsilon) or _counted(result, epsilon)
    size, mass = axes = canvas.get_axes(ax, (1, 2), (8, 3.2))
    style: dict[str, Any] = {"where": "post", "color": canvas.PALETTE[0]}
    n = len(curves.gaps)
    size.step([*curves.gaps, curves.end], [*range(1, n + 1), n], **style)
    size.set(yscale="log", ylabel="partitions" if curves.complete else "partitions found")
    mass.step([0, *curves.distances, curves.limit], [0, *curves.shares, curves.shares[-1]], **style)
    mass.set(ylim=(0, 1.02), ylabel="posterior mass")
    for panel in axes:
        panel.set(xlim=(0, curves.limit), xlabel="epsilon (log posterior below the best)")
    canvas.set_title(mass, result)
    return canvas.one_or_all(axes)


def _searched(result: Result, epsilon: float | None) -> _Curves | None:
    """Search for the set, if the result can score any partition."""
    posterior = result.posterior
    if (scores := posterior.log_posteriors(posterior.drawn_states)) is None:
        return None
    drawn = np.sort(scores)[::-1]
    if epsilon is None:
        epsilon = max(1.1 * (drawn[0] - np.quantile(drawn, 0.005)), 5.0)
    seeding = Seeding(epsilon, min(_MAX_LISTED, largest_set(result.layout.n_cuts)))
    with Workers() as workers:
        found = posterior.rashomon_set(seeding, workers)
    if found is None:
        return None
    best = max(found.members.scores[0], drawn[0])
    gaps, shares = best - found.members.scores, np.arange(1, len(drawn) + 1) / len(drawn)
    end, limit = epsilon if found.certified else gaps[-1], max(epsilon, 1e-3) + best - drawn[0]
    return _Curves(gaps, end, found.certified, best - drawn, shares, limit)


def _counted(result: Result, epsilon: float | None) -> _Curves:
    """Take each partition's probability from its share of the weight."""
    sample = result.posterior.sample
    weight = normalize(sample.log_weight.sum(axis=-1).ravel())
    mass = np.sort(merge_equal(sample.rows(slice(0, result.layout.n_cuts)), weight)[1])[::-1]
    is_listed = result.method in ("exact", "rashomon")
    floor = mass[mass > 0][-1] if is_listed else (_MIN_DRAWS - 0.5) / len(weight)
    if mass[0] < floor:
        raise ValueError(
            f"No partition was drawn {_MIN_DRAWS} times, so their probabilities are unknown. Raise "
            "`draws`, or use `plot_cuts`, which suits a posterior that is spread so widely."
        )
    gaps, known = np.log(mass[0] / mass[mass >= floor]), float(np.log(mass[0] / floor))
    if epsilon is None:
        epsilon = max(1.1 * np.interp(0.995, mass[: len(gaps)].cumsum(), gaps), 5.0)
    end, gaps = min(known, epsilon), gaps[gaps <= epsilon]
    shares = mass[: len(gaps)].cumsum()
    return _Curves(gaps, end, result.method == "exact", gaps, shares, max(end, 1e-3))


def plot_annealing(idata: Any, *, ax: Any = None, var_name: str | None = None) -> Any:
    """Plot an annealing run: its ladder, its effective sample size by rung, and its weights.

    ``pm.sample`` keeps no ladder, so its result gets two panels: the effective number of
    trajectories and the log mean weight, over the draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample``, or of :func:`sample` with "ais" or "smc".
    ax : list of matplotlib.axes.Axes, optional
        One for each panel. By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    array of matplotlib.axes.Axes
    """
    result = Result(idata, var_name).main
    if result.method == PM_SAMPLE and "ais_ess" in result.groups.get("sample_stats", ()):
        return np.array(_step_panels(result, ax))
    if result.annealing("ladder") is None:
        raise ValueError(
            f"This result, from {result.method!r}, has no annealing run. Use `method='ais'` or "
            "`method='smc'`."
        )
    return np.array(_ladder_panels(result, ax))


def _step_panels(result: Result, ax: Any) -> list[Axes]:
    axes = canvas.get_axes(ax, (1, 2), (8, 3))
    named = {
        "ais_ess": "effective trajectories",
        "ais_log_weight": "log mean weight, less its median",
    }
    for panel, (name, label) in zip(axes, named.items(), strict=True):
        values = result.groups["sample_stats"][name].values.ravel()
        values = values if name == "ais_ess" else values - np.median(values)
        panel.hist(values.round(9), bins=40, color=canvas.PALETTE[0])
        panel.set(xlabel=label, ylabel="draws")
    return axes


def _ladder_panels(result: Result, ax: Any) -> list[Axes]:
    ladder, ess, weights = axes = canvas.get_axes(ax, (1, 3), (10, 3.4))
    betas, ratios = (
        np.asarray(result.annealing("ladder")),
        np.asarray(result.annealing("ess_ratio")),
    )
    parts = result.sample.parts
    shown = [i for i, p in enumerate(parts) if p.cuts.stop > p.cuts.start] or [0]
    relative = [result.sample.part_log_weight(i).ravel() for i in shown]
    relative = [np.maximum(values - log_mean(values), -20) for values in relative]
    bins = np.histogram_bin_edges(np.concatenate(relative).round(9), bins=40).tolist()
    few = len(shown) <= len(canvas.PALETTE) - 1
    for k, (i, values) in enumerate(zip(shown, relative, strict=True)):
        style: dict[str, Any] = {"color": canvas.PALETTE[0], "alpha": 0.3}
        if few:
            style = {"color": canvas.PALETTE[k], "linestyle": _STYLES[k % len(_STYLES)]}
        ladder.plot(betas[i], marker=".", **style)
        ess.plot(ratios[i], marker=".", **style)
        weights.hist(values, bins=bins, histtype="step", log=True, **style)
    ladder.set(xlabel="rung", ylabel="inverse temperature")
    ess.set(xlabel="rung", ylabel="effective share of the particles", ylim=(0, 1.03))
    weights.set(xlabel="log(weight / mean), cut off at -20", ylabel="particles")
    for panel in (ladder, ess):
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    if few and len(parts) > 1:
        labels = [canvas.wrapped(parts[i].label, 45, 1) for i in shown]
        ess.legend(ess.lines, labels, fontsize=7, frameon=False)
    return axes
