"""One row per cell or cut."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.design.labels import level_label
from pymc_partitions.plots import canvas
from pymc_partitions.results.selection import Where, column_names, group_numbers, select_cells
from pymc_partitions.results.summary import summarize
from pymc_partitions.storage.reading import Result


def _rows_axes(ax: Axes | None, n: int) -> Axes:
    [ax] = canvas.get_axes(ax, (1, 1), (7.5, min(1.6 + canvas.ROW_INCHES * n, 11)))
    ax.set_ylim(n - 0.5, -0.5)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _shade(ax: Axes, group: NDArray) -> NDArray:
    """Shade every other run of rows, and return where the runs begin and end."""
    bounds = np.flatnonzero(np.diff(group, prepend=-1, append=-1))
    if len(bounds) <= 200:
        for first, stop in zip(bounds[1::2], bounds[2::2], strict=False):
            ax.axhspan(first - 0.5, stop - 0.5, color="0.94", linewidth=0, zorder=0)
    return bounds


def plot_means(
    idata: Any,
    *,
    where: Where = None,
    prob: float = 0.95,
    ax: Axes | None = None,
    var_name: str | None = None,
) -> Axes:
    """Plot the cells' posterior means and intervals over their raw means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. If there are too many to label, the
        labels name blocks of them.
    prob : float, default 0.95
        The mass of the central interval.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    cells = select_cells(result.layout, where)
    table, raw = summarize(result, prob, cells), result.record.raw_mean[cells]
    ax, rows = _rows_axes(ax, len(cells)), np.arange(len(cells))
    size = float(np.clip(5 * canvas.room_for_labels(ax, "y") / len(cells), 1.5, 4.5))
    if not np.isnan(raw).all():
        ax.plot(raw, rows, "x", color=canvas.GREY, markersize=size, mew=0.7, label="raw mean")
    colour, label = canvas.PALETTE[0], f"posterior mean, {100 * prob:g}% interval"
    ax.hlines(rows, table["lower"], table["upper"], color=colour, linewidth=size / 3)
    ax.plot(table["mean"].to_numpy(), rows, "o", color=colour, markersize=size, label=label)
    ax.set_xlabel(canvas.as_text(result.record.means))
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize=canvas.LABEL_SIZE
    )
    fixed = _label_cells(ax, result.layout, cells)
    canvas.set_title(ax, result, fixed)
    # The title goes above the legend.
    ax.set_title(ax.get_title("left"), fontsize=10, loc="left", pad=22)
    return ax


def _label_cells(ax: Axes, layout: Layout, cells: NDArray) -> str:
    """Label the rows by as many columns as fit, and return the levels that all rows share."""

    def level(column: str, cell: int) -> str:
        return level_label(layout.columns[column][layout.codes[column][cell]])

    varying = [column for column in layout.columns if np.ptp(layout.codes[column][cells])]
    named = list(varying)

    def runs(columns: list[str]) -> NDArray:
        return np.cumsum(np.diff(group_numbers(layout, columns, cells), prepend=-1) != 0)

    while len(named) > 1 and runs(named)[-1] > canvas.room_for_labels(ax, "y"):
        named.pop()
    _shade(ax, runs(named[:-1] if named == varying else named))
    bounds = np.flatnonzero(np.diff(runs(named), prepend=-1, append=-1))
    labels = [", ".join(level(column, cell) for column in named) for cell in cells[bounds[:-1]]]
    canvas.label_ticks(ax, "y", (bounds[:-1] + bounds[1:] - 1) / 2, labels)
    inner = ", ".join(varying[len(named) :])
    ax.set_ylabel(canvas.as_text(", ".join(named) + (f" (within each: {inner})" if inner else "")))
    return ", ".join(f"{c}={level(c, cells[0])}" for c in layout.columns if c not in varying)


def plot_cuts(
    idata: Any,
    factors: str | Iterable[str] | None = None,
    *,
    where: Where = None,
    ax: Axes | None = None,
    var_name: str | None = None,
) -> Axes:
    """Plot the probability of each cut.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    factors : str or list of str, optional
        By default, all.
    where : dict, optional
        ``{column: level or list of levels}``: the cuts that run between such cells.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = Result(idata, var_name)
    layout = result.layout
    names = column_names(layout, layout.factors if factors is None else factors, "factors")
    chosen = np.isin(np.arange(layout.n_cells), select_cells(layout, where))
    shown: list[NDArray] = []
    group = []
    for profile in layout.profiles:
        inside = chosen[profile.cells].reshape(profile.shape)
        for axis, factor in enumerate(layout.factors):
            used = np.moveaxis(inside, axis, 0).reshape(profile.shape[axis], -1).max(axis=1)
            shown.append(used[:-1] & used[1:] & (factor in names))
            group += [len(shown)] * (len(used) - 1)
    cuts = np.flatnonzero(np.concatenate(shown))
    if not len(cuts):
        raise ValueError("No cut runs between the selected cells. Check `factors` and `where`.")
    ax, rows = _rows_axes(ax, len(cuts)), np.arange(len(cuts))
    _shade(ax, np.array(group)[cuts])
    ax.barh(rows, result.posterior.cut_mass()[cuts], height=0.7, color=canvas.PALETTE[0])
    ax.set(xlim=(0, 1), xlabel="probability that the levels differ")
    canvas.label_ticks(ax, "y", rows, [layout.cut_labels[cut] for cut in cuts])
    canvas.set_title(ax, result)
    return ax
