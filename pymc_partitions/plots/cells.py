"""One row per cell or cut."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import MAX_CUTS, Layout
from pymc_partitions.plots import canvas
from pymc_partitions.plots.wording import (
    OutcomeWords,
    cell_name,
    chance,
    elide,
    interval_name,
    label,
    level_of,
)
from pymc_partitions.results.selection import Where, column_names, group_numbers, select_cells
from pymc_partitions.results.summary import summarize
from pymc_partitions.storage.reading import Result

_MAX_ROWS, _LABEL_WIDTH = 160, 75


def _rows_axes(ax: Axes | None, labels: list[str]) -> Axes:
    n, left = len(labels), 0.5 + canvas.label_inches(labels, _LABEL_WIDTH)
    row = max(canvas.ROW_INCHES, 0.4 if n <= 24 and max(map(len, labels)) > _LABEL_WIDTH else 0)
    height = max(1.5 + row * n, 2.4) if n <= _MAX_ROWS else 11
    [ax] = canvas.get_axes(ax, (1, 1), (5.5 + left, height), margins=(left, 0.3))
    ax.tick_params(axis="x", labelsize=canvas.LABEL_SIZE, top=n > 40, labeltop=n > 40)
    ax.grid(axis="x", color="0.88")
    ax.set_axisbelow(True)
    ax.set_ylim(n - 0.5, -0.5)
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

    Cells without rows are hollow.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. Beyond 160, the labels name blocks
        of them.
    prob : float, default 0.95
        The mass of the central interval.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    cells = select_cells(result.layout, where)
    table, raw = summarize(result, prob, cells), result.record.raw_mean[cells]
    layout, outcome, own = result.layout, OutcomeWords.of(result), ax is None
    varying = [column for column in layout.columns if np.ptp(layout.codes[column][cells])]
    ax, rows = _rows_axes(ax, _cell_labels(layout, varying, cells)), np.arange(len(cells))
    size = float(np.clip(5 * canvas.room_for_labels(ax, "y") / len(cells), 1.5, 4.5))
    colour, seen, mean = canvas.PALETTE[0], outcome.size[cells] > 0, table["mean"].to_numpy()
    entries = [
        (canvas.mark("o", colour, ms=4.5), "posterior mean"),
        (canvas.mark(colour=colour), interval_name(prob)),
    ]
    if not np.isnan(raw).all():
        ax.plot(raw, rows, "x", color="0.25", markersize=size, mew=0.8, zorder=4, label="raw mean")
        entries.append((canvas.mark("x", "0.25", ms=4.5), f"raw {outcome.noun}"))
    shades = np.where(seen, colour, "0.65").tolist()
    ax.hlines(rows, table["lower"], table["upper"], colors=shades, linewidth=size / 3)
    ax.plot(mean, rows, "o", color=colour, markersize=size, label="posterior mean")
    if not seen.all():
        ax.scatter(mean[~seen], rows[~seen], (size + 1) ** 2, "white", ec=canvas.GREY, zorder=3)
        entries.append((canvas.mark("o", ms=5.5, mfc="white"), outcome.empty))
    ax.set_xlabel(canvas.wrapped(outcome.title, 70))
    canvas.add_legend([ax], entries, own=own)
    _label_cells(ax, layout, varying, cells)
    fixed = [column for column in layout.columns if column not in varying]
    canvas.set_title(ax, result, cell_name(layout, fixed, cells[0]))
    return ax


def _cell_labels(layout: Layout, columns: list[str], cells: NDArray) -> list[str]:
    width = max(_LABEL_WIDTH // max(len(columns), 1) - 2, 12)
    return [", ".join(elide(level_of(layout, c, cell), width) for c in columns) for cell in cells]


def _label_cells(ax: Axes, layout: Layout, varying: list[str], cells: NDArray) -> None:
    """Label the rows by as many columns as fit, and say how the others run."""
    named = list(varying)

    def runs(columns: list[str]) -> NDArray:
        return np.cumsum(np.diff(group_numbers(layout, columns, cells), prepend=-1) != 0)

    while len(named) > 1 and runs(named)[-1] > canvas.room_for_labels(ax, "y"):
        named.pop()
    _shade(ax, runs(named[:-1] if named == varying else named))
    bounds = np.flatnonzero(np.diff(runs(named), prepend=-1, append=-1))
    labels = _cell_labels(layout, named, cells[bounds[:-1]])
    canvas.label_ticks(ax, "y", (bounds[:-1] + bounds[1:] - 1) / 2, labels, _LABEL_WIDTH)
    text = ", ".join(named)
    if inner := varying[len(named) :]:
        first, last = (cell_name(layout, inner, cell) for cell in cells[[0, -1]])
        text += f" (down each block: {first} to {last}; select with `where` to label every cell)"
    ax.set_ylabel(canvas.wrapped(text, max(16, int(1.6 * canvas.room_for_labels(ax, "y"))), 5))


def plot_cuts(
    idata: Any,
    factors: str | Iterable[str] | None = None,
    *,
    where: Where = None,
    ax: Axes | None = None,
    var_name: str | None = None,
) -> Axes:
    """Plot the probability of each cut: that the levels on its two sides differ.

    An unordered factor has a cut for each pair of its levels.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    factors : str or list of str, optional
        By default, all.
    where : dict, optional
        ``{column: level or list of levels}``: the cuts that run between such cells.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes
    """
    result = Result(idata, var_name)
    layout = result.layout
    names = column_names(layout, layout.factors if factors is None else factors, "factors")
    chosen = select_cells(layout, where)
    profile, axis, below, above = codes = layout.cut_codes(has_pairs=True)
    owner = np.searchsorted([p.cells.stop for p in layout.profiles], chosen, "right")
    shown = np.zeros(len(axis), dtype=bool)
    for factor in names:
        used = np.zeros((len(layout.profiles), len(layout.levels[factor])), dtype=bool)
        used[owner, layout.codes[factor][chosen]] = True
        own = axis == layout.factors.index(factor)
        shown[own] = used[profile[own], below[own]] & used[profile[own], above[own]]
    cuts = np.flatnonzero(shown)
    if not len(cuts):
        raise ValueError("No cut runs between the selected cells. Check `factors` and `where`.")
    if len(cuts) > MAX_CUTS:
        raise ValueError(
            f"{len(cuts):,} pairs of levels are too many to draw; the limit is {MAX_CUTS:,}. "
            "Select levels with `where`, or use `pmp.plot_pools`."
        )
    labels = []
    for i, f, *sides in codes[:, cuts].T.tolist():
        place = f"{elide(label(layout.profiles[i].label), 40)}, " * (len(layout.profiles) > 1)
        low, high = (elide(label(layout.levels[layout.factors[f]][at]), 45) for at in sides)
        labels.append(f"{place}{layout.factors[f]}: {low} | {high}")
    mass, ax, rows = result.posterior.cut_mass()[cuts], _rows_axes(ax, labels), np.arange(len(cuts))
    _shade(ax, (profile * len(layout.factors) + axis)[cuts])
    bars = ax.barh(rows, mass, height=0.7, color=canvas.PALETTE[0])
    title = f"probability that the levels differ (outcome: {OutcomeWords.of(result).name})"
    ax.set(xlim=(0, 1), xlabel=canvas.wrapped(title, 70))
    canvas.label_ticks(ax, "y", rows, labels, _LABEL_WIDTH)
    if len(cuts) <= canvas.room_for_labels(ax, "y"):
        # Without its number, a bar of no length looks like a missing one.
        ax.bar_label(bars, [chance(p) for p in mass], padding=3, fontsize=7)
    else:
        ax.set_ylabel("some cuts; select with `factors` or `where` to label them all")
    canvas.set_title(ax, result)
    return ax
