"""The lattice of cells, joined within the pools of the representative partition."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.plots import canvas
from pymc_partitions.plots.panels import Side
from pymc_partitions.plots.pools import SHADES, add_colour_bar
from pymc_partitions.plots.wording import OutcomeWords, cell_name, level_counts, numbers
from pymc_partitions.results.selection import Where, select_cells
from pymc_partitions.results.structure import central_partition, pool_draws
from pymc_partitions.storage.reading import Result

_MAX_NODES = 2500
_JOINED: dict[str, Any] = {"color": "0.15", "linewidth": 2.5}
_CUT: dict[str, Any] = {"color": canvas.GREY, "linewidth": 1.0, "linestyle": ":"}
_BLOCK = "0.95"


@dataclass(frozen=True)
class _Nest:
    """Some factors nested along one axis, outermost first, and each cell's place on it."""

    sides: list[Side]
    place: NDArray

    @classmethod
    def of(cls, sides: list[Side], n: int) -> "_Nest":
        place, stride = np.zeros(n), 1.0
        for depth, side in enumerate(reversed(sides)):
            place += stride * side.place
            stride = place.max() + 1.7 + 0.5 * depth
        return cls(sides, place)

    @property
    def block(self) -> NDArray:
        """The place where each cell's run of the innermost factor begins."""
        return (self.place - (self.sides[-1].place if self.sides else 0)).round(6)

    @property
    def run(self) -> int:
        return len(self.sides[-1]) - 1 if self.sides else 0


def _nests(layout: Layout, cells: NDArray, pool: NDArray) -> tuple[_Nest, _Nest]:
    """Share the factors between the axes, across as long as the nodes have room for text."""
    across: list[Side] = []
    up: list[Side] = []
    sizes = level_counts(layout, cells)
    for factor in sorted(sizes, key=lambda f: -sizes[f]):
        codes, first = np.unique(layout.codes[factor][cells], return_index=True)
        if factor in layout.unordered:
            codes = codes[np.argsort(pool[first], kind="stable")]
        wide, tall = (math.prod(map(len, sides)) for sides in (across, up))
        is_wide = not up or (wide * len(codes) > 14 and tall < wide)
        (up if across and is_wide else across).insert(0, Side.of(layout, factor, cells, codes))
    return _Nest.of(across, len(cells)), _Nest.of(up, len(cells))


def plot_hasse(
    idata: Any, *, where: Where = None, ax: Any = None, var_name: str | None = None
) -> Any:
    """Draw each profile's Hasse diagram, with the pools of the representative partition.

    Levels rise to the right and upwards; an unordered factor's are sorted by pool. Solid edges
    join cells of a pool, and dotted ones are cut. Further factors repeat the diagram in blocks,
    where one edge stands for all those between two blocks. A node shows its pool's mean and, after
    the #, its pool's row in :func:`representative_partition`. Square nodes have no rows of data.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``; at most 2,500 in a profile.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each selected profile. By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    matplotlib.axes.Axes, or an array of them if there are several profiles
    """
    result = Result(idata, var_name)
    layout, chosen = result.layout, select_cells(result.layout, where)
    parts = np.split(chosen, np.searchsorted(chosen, [p.cells.stop for p in layout.profiles[:-1]]))
    if (largest := max(map(len, parts))) > _MAX_NODES:
        raise ValueError(
            f"A diagram of {largest:,} cells cannot be read; the limit is {_MAX_NODES:,}. Select "
            "some with `where`."
        )
    pool, means = _pools(result, chosen)
    shown = {i: cells for i, cells in enumerate(parts) if len(cells)}
    nests = [_nests(layout, cells, pool[cells]) for cells in shown.values()]
    widths, heights = np.array([[nest.place.max() + 1.2 for nest in two] for two in nests]).T
    step = min(0.8, 12 / widths.max(), max(9 / heights.sum(), 0.6), 14 / heights.max())
    left, below = (
        max(canvas.label_inches(two[k].sides[-1].labels if two[k].sides else [""]) for two in nests)
        for k in (1, 0)
    )
    width = 2.4 + left + max(step * widths.max(), 3.5)
    inches = width, 0.5 + np.sum(0.9 + 0.6 * below + step * heights)
    axes = canvas.get_axes(
        ax, (len(shown), 1), inches, margins=(0.6 + left, 1.8), height_ratios=heights
    )
    used = np.unique(pool[chosen])
    scale = ScalarMappable(Normalize(means[used].min(), means[used].max()), SHADES)
    outcome = OutcomeWords.of(result)
    add_colour_bar(axes, scale, f"{outcome.title} in the pool")
    texts = {k: f"{text}\n#{k}" for k, text in zip(used, numbers(means[used]), strict=True)}
    for panel, (i, cells), (x, y) in zip(axes, shown.items(), nests, strict=True):
        panel.set(xlim=(-0.6, x.place.max() + 0.6), ylim=(-0.6, y.place.max() + 0.6))
        _draw_edges(panel, pool[cells], x, y)
        faces = scale.to_rgba(means[pool[cells]])
        _draw_nodes(panel, pool[cells], result.support[cells] > 0, faces, texts, x, y)
        _label(panel, "x", layout, cells, x)
        _label(panel, "y", layout, cells, y)
        panel.spines[:].set_visible(False)
        panel.tick_params(length=0)
        canvas.set_title(panel, result, layout.profiles[i].label * (len(layout.profiles) > 1))
    node: dict[str, Any] = {"ms": 9, "mfc": "white"}
    entries: list[Any] = [
        (canvas.mark("o", **node), "cell: mean and #pool"),
        (canvas.mark(colour="0.15", lw=_JOINED["linewidth"]), "same pool"),
        (canvas.mark(ls=":", lw=1), "cut"),
    ]
    entries += [(canvas.mark("s", **node), outcome.empty)] * (not result.support[chosen].all())
    if any(len(nest.sides) > 1 for two in nests for nest in two):
        entries.append((Patch(color=_BLOCK), "block, joined as one"))
    canvas.add_legend(axes, entries, own=ax is None)
    return canvas.one_or_all(axes)


def _pools(result: Result, chosen: NDArray) -> tuple[NDArray, NDArray]:
    """Return each cell's pool, numbered through the profiles, and the pools' means."""
    pools: list[NDArray] = []
    means: list[NDArray] = []
    for i, profile in enumerate(result.layout.profiles):
        if profile.cells.start <= chosen[-1]:
            own = central_partition(result, i)[1]
            pools.append(own + sum(map(len, means)))
            means.append(pool_draws(result, i, own).mean(axis=0))
    return np.concatenate(pools), np.concatenate(means)


def _draw_edges(ax: Axes, pool: NDArray, x: _Nest, y: _Nest) -> None:
    segments: dict[bool, list[NDArray]] = {True: [], False: []}
    for along, other, flip in ((x, y, 1), (y, x, -1)):
        places, column = np.unique(along.place, return_inverse=True)
        lines, row = np.unique(other.place, return_inverse=True)
        table = np.empty((len(lines), len(places)), dtype=int)
        table[row, column] = np.arange(len(pool))
        for k in range(1, len(places)):
            # The outermost factor that changes here takes one step; the inner ones start again.
            before, after = table[0, k - 1], table[0, k]
            depth = next(d for d, s in enumerate(along.sides) if s.place[before] != s.place[after])
            stride = math.prod(map(len, along.sides[depth + 1 :]))
            start, end, heights = places[k - 1], places[k], lines
            if depth < len(along.sides) - 1:
                start, end = start + 0.5, end - 0.5
                heights = np.unique(other.block) + other.run / 2
            segments[bool(pool[table[0, k - stride]] == pool[after])] += [
                np.array([[start, height], [end, height]])[:, ::flip] for height in heights
            ]
    ax.add_collection(LineCollection(segments[True], label="same pool", **_JOINED))
    ax.add_collection(LineCollection(segments[False], label="cut", **_CUT))
    if len(x.sides) > 1 or len(y.sides) > 1:
        corners = np.unique(np.column_stack([x.block, y.block]), axis=0) - 0.5
        blocks = [Rectangle(tuple(corner), x.run + 1, y.run + 1) for corner in corners]
        ax.add_collection(PatchCollection(blocks, color=_BLOCK, zorder=0))


def _draw_nodes(
    ax: Axes, pool: NDArray, seen: NDArray, faces: Any, texts: dict[int, str], x: _Nest, y: _Nest
) -> None:
    lines = min(canvas.lines_per_unit(ax, "x"), canvas.lines_per_unit(ax, "y"))
    spacing = 1.2 * canvas.LABEL_SIZE * lines
    diameter = min(0.75 * spacing, 34)
    for marker, some, size in (("o", seen, diameter), ("s", ~seen, 0.88 * diameter)):
        rim: dict[str, Any] = {"marker": marker, "ec": "0.4", "lw": 0.6, "zorder": 3}
        ax.scatter(x.place[some], y.place[some], size**2, faces[some], **rim)
    style: dict[str, Any] = {"ha": "center", "va": "center", "size": 7, "in_layout": False}
    longest = max(len(line) for k in pool for line in texts[k].split())
    if diameter >= max(4.4 * longest + 4, 20):
        for across, up, k in zip(x.place, y.place, pool, strict=True):
            ax.text(across, up, texts[k], **style)
    elif len(np.unique(pool)) * (28 / spacing) ** 2 <= len(pool):
        # The nodes are too small for text, but the pools are large enough for a label each.
        for k in np.unique(pool):
            points = np.column_stack([x.place, y.place])[pool == k]
            across, up = points[np.square(points - points.mean(axis=0)).sum(axis=1).argmin()]
            ax.text(across, up, texts[k], bbox={"fc": "white", "ec": "0.4", "pad": 2}, **style)


def _label(ax: Axes, axis: Literal["x", "y"], layout: Layout, cells: NDArray, nest: _Nest) -> None:
    """Label the innermost factor at the left or bottom, and the blocks opposite."""
    if not nest.sides:
        ax.set(**{f"{axis}ticks": []})
        return
    *outer, inner = nest.sides
    places, first = np.unique(nest.place, return_index=True)
    canvas.label_ticks(ax, axis, places, [inner.labels[at] for at in inner.place[first]])
    ax.set(**{f"{axis}label": canvas.wrapped(str(inner.column), 40)})
    if outer:
        starts, first = np.unique(nest.block, return_index=True)
        names = [cell_name(layout, [str(s.column) for s in outer], c) for c in cells[first]]
        width = max(8, int(1.8 * (nest.run + 1.5) * canvas.lines_per_unit(ax, axis)))
        opposite = ax.secondary_xaxis("top") if axis == "x" else ax.secondary_yaxis("right")
        opposite.set_ticks(
            starts + nest.run / 2,
            [canvas.wrapped(name, width, 4) for name in names],
            size=canvas.LABEL_SIZE,
            rotation=0 if axis == "x" else 270,
            va="bottom" if axis == "x" else "center",
        )
        opposite.tick_params(length=0)
        opposite.spines[:].set_visible(False)
