"""The pool map: a heatmap of cell means, with each cut as strong as it is probable."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from pymc_partitions.plots import canvas
from pymc_partitions.plots.panels import Panels, Side, alike_order, check_columns
from pymc_partitions.plots.wording import OutcomeWords, level_counts, numbers
from pymc_partitions.results.selection import Where, select_cells
from pymc_partitions.results.summary import summarize
from pymc_partitions.storage.reading import Result

# Light enough throughout for black cuts and numbers.
SHADES = ListedColormap(colormaps["YlGnBu"](np.linspace(0.02, 0.62, 256)))
_EMPTY: dict[str, Any] = {
    "hatch": "////",
    "facecolor": "none",
    "edgecolor": (0, 0, 0, 0.4),
    "lw": 0,
}
_BORDER: dict[str, Any] = {"color": canvas.PALETTE[5], "linewidth": 2.0, "linestyle": (0, (2, 1))}
_THICKEST = 4.0


def plot_pools(
    idata: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    where: Where = None,
    ax: Any = None,
    var_name: str | None = None,
) -> Any:
    """Draw a heatmap of the cell means, with each cut as strong as it is probable.

    The line between two cells shows the probability that they differ. Cells without rows are
    hatched. An unordered factor's levels are sorted so that alike ones lie side by side. Other
    columns make panels; :func:`plot_cuts` shows the cuts between those.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    x, y : str, optional
        Factors or `by` columns. By default, the two factors with the most levels.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each panel. By default, those of a new figure, of at most 24 panels.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there are several panels
    """
    result, own = Result(idata, var_name), ax is None
    layout = result.layout
    cells = select_cells(layout, where)
    check_columns(layout, x=x, y=y)
    counts = level_counts(layout, cells)
    ranked = sorted(counts, key=lambda c: (c in layout.by, -counts[c])) or layout.factors[:1]
    spare = (column for column in ranked if column not in (x, y))
    x, y = x or next(spare, None), y or next(spare, None)
    found = summarize(result, 0.95, cells)
    means = reach = found["mean"].to_numpy()
    if result.effect is not None:
        # Stretched over its means alone, an effect that is the same for all would seem to vary.
        reach = np.array([0, *means, found["lower"].median(), found["upper"].median()])

    def side(column: str | None) -> Side:
        if column is None or column not in layout.unordered:
            return Side.of(layout, column, cells)
        return Side.of(layout, column, cells, alike_order(result, column, cells, means))

    across, up, texts = side(x), side(y), numbers(means, float(np.ptp(reach)))
    panels = Panels(result, cells, across, up)
    alone = len(panels.tables) == 1
    wide = max(0.75 if alone else 0.5, 0.15 + canvas.label_inches(texts))
    wide = max(wide, min(canvas.tick_inches(across.labels), (8 if alone else 4.2) / len(across)))
    width = np.clip(wide * len(across), 4.0 if alone else 2.4, 11)
    height = np.clip(min(0.5 if alone else 0.42, 1.2 * width / len(across)) * len(up), 1.2, 11)
    height = max(height, min(canvas.ROW_INCHES * len(up), 11))
    margins = 0.5 + canvas.label_inches(up.labels), 1.1, 1.1 + canvas.label_inches(across.labels)
    axes = panels.axes(ax, (width, height), margins, boxed=True)

    # Among hundreds of levels, lines of the usual weight would hide the cells.
    thickest = min(_THICKEST, 72 * min(width / len(across), height / len(up)) / 3)
    norm, bordered = Normalize(reach.min(), reach.max()), False
    for panel, table in zip(axes, panels.tables, strict=True):
        shown = np.where(table >= 0, means[table], np.nan)
        image = panel.imshow(
            shown, SHADES, norm, origin="lower", aspect="auto", interpolation="nearest"
        )
        design_cells = np.where(table >= 0, cells[table], -1)
        empty = np.argwhere((table >= 0) & (result.support[design_cells] == 0))
        squares = [Rectangle((j - 0.5, i - 0.5), 1, 1) for i, j in empty]
        panel.add_collection(PatchCollection(squares, **_EMPTY))
        bordered |= _draw_cuts(panel, result, design_cells, thickest)
        _write_means(panel, table, texts, shown, result.support[design_cells] == 0, norm)
        canvas.label_ticks(panel, "x", np.arange(len(across)), across.labels)
        canvas.label_ticks(panel, "y", np.arange(len(up)), up.labels)
        panel.tick_params(length=0)
        panel.spines[:].set_color("0.8")
    panels.name_axes(axes, x or "", y or "", own=own)
    outcome = OutcomeWords.of(result)
    add_colour_bar(axes, image, outcome.title)

    entries: list[Any] = [
        (canvas.mark(colour=(0, 0, 0, p), lw=thickest * p**2), f"P(differ) = {p:g}")
        for p in (1.0, 0.8, 0.5)
    ]
    entries += [(Line2D([], [], **_BORDER), "never pooled")] * bordered
    entries += [(Patch(**_EMPTY), outcome.gap)] * (not result.support[cells].all())
    entries += [(Patch(fc="white", ec="0.8"), "not in the design")] * bool(panels.tables.min() < 0)
    if own:
        canvas.add_legend(axes, entries, own=own)
    else:
        canvas.add_legend_above(axes[0], entries)
    return canvas.one_or_all(axes)


def add_colour_bar(axes: list[Axes], image: Any, title: str) -> None:
    figure = axes[0].figure
    height = np.ptp([ax.get_window_extent().intervaly for ax in axes]) / figure.dpi
    shrink, height = min(1, 5 / height), min(height, 5)
    bar = figure.colorbar(image, ax=axes, shrink=shrink, aspect=max(7 * height, 6), pad=0.02)
    bar.set_label(canvas.wrapped(title, max(16, int(13 * height))), fontsize=9)
    bar.ax.tick_params(labelsize=canvas.LABEL_SIZE)


def _draw_cuts(ax: Axes, result: Result, cells: NDArray, thickest: float) -> bool:
    """Draw the lines between a (y, x) table's cells; tell if some separate two profiles."""
    stops = [profile.cells.stop for profile in result.layout.profiles]
    ends, pairs = [], []
    for table, flip in ((cells, 1), (cells.T, -1)):
        i, j = np.nonzero((table[:, :-1] >= 0) & (table[:, 1:] >= 0))
        pairs.append([table[i, j], table[i, j + 1]])
        ends.append(np.array([[j + 0.5, i - 0.5], [j + 0.5, i + 0.5]])[:, ::flip])
    one, other = np.concatenate(pairs, axis=1)
    segments = np.concatenate(ends, axis=2).transpose(2, 0, 1)
    within = np.searchsorted(stops, one, "right") == np.searchsorted(stops, other, "right")
    p = np.clip(1 - result.posterior.same_pool(one[within], other[within]), 0, 1)
    black = np.column_stack([np.zeros((len(p), 3)), p])
    cuts = LineCollection(list(segments[within]), colors=black, lw=thickest * p**2, label="cuts")
    ax.add_collection(cuts, autolim=False)
    ax.add_collection(LineCollection(list(segments[~within]), **_BORDER), autolim=False)
    return not within.all()


def _write_means(
    ax: Axes, table: NDArray, texts: list[str], means: NDArray, empty: NDArray, norm: Normalize
) -> None:
    """Write the means in the cells, if they fit."""
    needed = 0.55 * max(map(len, texts)) + 0.6
    if canvas.lines_per_unit(ax, "x") < needed or canvas.lines_per_unit(ax, "y") < 1.2:
        return
    for i, j in np.argwhere(table >= 0):
        style: dict[str, Any] = {}
        if empty[i, j]:
            style = {
                "style": "italic",
                "bbox": {"fc": SHADES(norm(means[i, j])), "lw": 0, "pad": 1},
            }
        text = ax.text(j, i, texts[table[i, j]], ha="center", va="center", size=8, **style)
        text.set_in_layout(False)
