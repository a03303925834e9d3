"""The interaction plot: one factor along x, one in colour, the rest in panels."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.plots import canvas
from pymc_partitions.plots.panels import Panels, Side, check_columns
from pymc_partitions.plots.wording import OutcomeWords, interval_name, is_ordered, level_counts
from pymc_partitions.results.pairs import MAX_ALL_PAIRS
from pymc_partitions.results.selection import Where, select_cells
from pymc_partitions.results.summary import summarize
from pymc_partitions.storage.reading import Result

_MARKERS = "Ds^"
_MAX_COLOURS, _CLEAR_COLOURS = len(_MARKERS) * len(canvas.PALETTE), 8
# With more cells than this in a panel, bars would merge, so an ordered x gets bands.
_MAX_BARS = 100


def plot_interaction(
    idata: Any,
    x: str | None = None,
    color: str | None = None,
    *,
    where: Where = None,
    prob: float = 0.95,
    ax: Any = None,
    var_name: str | None = None,
) -> Any:
    """Plot the cell means with one factor along x, one in colour, and the rest in panels.

    Posterior means have intervals, and are hollow where a cell has no rows. The pale discs are
    the raw means, with areas that grow with their rows, trials or exposure. They are not adjusted
    for covariates or groups.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    x : str, optional
        A factor or `by` column. By default, the ordered factor with the most levels.
    color : str, optional
        Another, of at most 21 levels. By default, the one with the most levels up to 8.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central interval.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each panel. By default, those of a new figure, of at most 24 panels.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there are several panels
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    layout, outcome, own = result.layout, OutcomeWords.of(result), ax is None
    cells = select_cells(layout, where)
    x, color = _choose(layout, cells, x, color)
    figures = summarize(result, prob, cells)[["mean", "lower", "upper"]].to_numpy().T
    codes, level = np.unique(layout.codes[x][cells], return_inverse=True)
    if is_ranked := x in layout.unordered and len(codes) > MAX_ALL_PAIRS:
        # Too many to find by name, so they show their ranking.
        codes = codes[np.argsort(np.bincount(level, figures[0]) / np.bincount(level))]
    across, lines = Side.of(layout, x, cells, codes), Side.of(layout, color, cells)
    if len(lines) > _MAX_COLOURS:
        raise ValueError(
            f"{color!r} has {len(lines):,} levels, too many to tell apart by colour; the limit is "
            f"{_MAX_COLOURS}. Make it `x`, select levels with `where`, or use `plot_pools`."
        )
    panels = Panels(result, cells, across, lines)
    alone, points = len(panels.tables) == 1, len(across) * len(lines)
    width = max(5.0 if alone else 2.7, min(0.11 * points, 7.5), min(0.19 * len(across), 11))
    width = max(width, min(canvas.tick_inches(across.labels) * len(across), 7.5 if alone else 4.2))
    height = max(3.4 if alone else 2.3, 0.17 * len(lines))
    right = 0.2 if color is None else 0.8 + canvas.label_inches([*lines.labels, color], 24)
    margins = 0.8, right, 1.0 + 0.6 * canvas.label_inches(across.labels)
    axes = panels.axes(ax, (width, height), margins, sharey=True)

    raw, size = result.record.raw_mean[cells], outcome.size[cells]
    joined = is_ordered(layout, x)
    banded = (joined or is_ranked) and points > _MAX_BARS
    largest = float(np.clip(5000 / points, 24, 170))
    values = np.vstack([figures, raw, size, _areas(size, size.max(), largest)])
    styles = _styles(len(lines), color is not None and is_ordered(layout, color))
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * min(0.16, 0.66 / len(lines))
    for panel, table in zip(axes, panels.tables, strict=True):
        for row, style, shift in zip(table, styles, shifts * (not banded), strict=True):
            at = np.flatnonzero(row >= 0)
            line = "-" if joined else ":" if len(lines) > 1 else ""
            _draw(panel, at + shift, values[:, row[at]], *style, line, banded)
        panel.set_xlim(-0.5, len(across) - 0.5)
        canvas.label_ticks(panel, "x", np.arange(len(across)), across.labels)
        panel.tick_params(axis="y", labelsize=canvas.LABEL_SIZE)
        panel.grid(axis="y", color="0.93")
        panel.set_axisbelow(True)
    if own and size.any() and not size.all():
        _limit(axes[0], figures, raw, size > 0)
    panels.name_axes(axes, x, outcome.title, own=own)

    key, title = _key(prob, banded, raw, size, outcome, largest), ""
    if color is not None:
        title = canvas.wrapped(color, 22)
        named = [
            (canvas.mark(marker, colour, ls="-", ms=4), canvas.wrapped(text, 24))
            for (colour, marker), text in zip(styles, lines.labels, strict=True)
        ]
        if own:
            canvas.add_legend(axes, named, own=own, title=title, below=False)
        else:
            # Two legends in one panel would both seek its emptiest corner.
            key = [*named, *key]
    canvas.add_legend(axes, key, own=own, title=title)
    return canvas.one_or_all(axes)


def _choose(
    layout: Layout, cells: NDArray, x: str | None, color: str | None
) -> tuple[str, str | None]:
    check_columns(layout, x=x, color=color)
    counts = {c: n for c, n in level_counts(layout, cells).items() if c not in (x, color)}
    if x is None:

        def merit(c: str) -> tuple[bool, ...]:
            return counts[c] > _MAX_COLOURS, is_ordered(layout, c) and counts[c] > 2

        others = [c for c in (*layout.factors, *layout.by) if c != color] or [layout.factors[0]]
        x = max(counts, key=lambda c: (merit(c), c in layout.factors, counts[c]), default=others[0])
        counts.pop(x, None)
    if color is None and counts:
        clear = [c for c in counts if counts[c] <= _CLEAR_COLOURS]
        color = max(clear, key=counts.__getitem__, default=min(counts, key=counts.__getitem__))
    return x, color


def _limit(ax: Axes, figures: NDArray, raw: NDArray, seen: NDArray) -> None:
    """Let the intervals of empty cells run off the axes rather than flatten everything else."""
    shown = np.concatenate([figures[0], figures[1:, seen].ravel(), raw[seen]])
    low, high = np.nanmin(shown), np.nanmax(shown)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, low - 0.5 * (high - low)), min(top, high + 0.5 * (high - low)))


def _styles(n: int, ordered: bool) -> list[tuple[Any, str]]:
    if ordered and n > 2:
        return [(tuple(c), _MARKERS[0]) for c in colormaps["viridis"](np.linspace(0, 0.85, n))]
    return [(colour, marker) for marker in _MARKERS for colour in canvas.PALETTE][:n]


def _areas(size: Any, most: float, largest: float) -> Any:
    return np.maximum(largest * size / (most or 1), 12)


def _draw(
    ax: Axes, x: NDArray, values: NDArray, colour: Any, marker: str, line: str, banded: bool
) -> None:
    mean, lower, upper, raw, size, area = values
    seen, points = size > 0, 2.0 if banded else 4.0
    ax.scatter(x[seen], raw[seen], area[seen], color=colour, alpha=0.28, lw=0, label="raw")
    if banded:
        ax.fill_between(x, lower, upper, color=colour, alpha=0.12, linewidth=0)
    else:
        ax.vlines(x[seen], lower[seen], upper[seen], colors=[colour], linewidth=1.2)
        ax.vlines(x[~seen], lower[~seen], upper[~seen], colors=[colour], linewidth=0.7, alpha=0.5)
    ax.plot(x, mean, color=colour, linestyle=line, linewidth=1.1, label="mean")
    ax.plot(x[seen], mean[seen], marker, color=colour, ms=points, zorder=3)
    ax.plot(x[~seen], mean[~seen], marker, color=colour, ms=points, mfc="white", zorder=3)


def _key(
    prob: float, banded: bool, raw: NDArray, size: NDArray, outcome: OutcomeWords, largest: float
) -> canvas.Entries:
    unit = outcome.unit
    interval = Patch(color="0.85") if banded else canvas.mark("|", "0.2", ms=11, mew=1.2)
    entries = [
        (canvas.mark(_MARKERS[0], "0.2", ms=4), "posterior mean"),
        (interval, interval_name(prob)),
    ]
    if not size.all():
        entries.append((canvas.mark(_MARKERS[0], "0.2", ms=4, mfc="white"), outcome.empty))
    if len(drawn := size[(size > 0) & ~np.isnan(raw)]):
        for amount in sorted({drawn.min(), drawn.max()}):
            diameter = np.sqrt(_areas(amount, size.max(), largest))
            words = f"{amount:,.0f} {unit[:-1] if amount == 1 else unit}"
            words = f"exposure {amount:.3g}" if unit == "exposure" else words
            disc = canvas.mark("o", "0.2", ms=diameter, alpha=0.28, mew=0)
            entries.append((disc, f"raw {outcome.noun}, {words}"))
    return entries
