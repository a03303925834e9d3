"""The lattice of cells, coloured by pool."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.design.labels import level_label
from pymc_partitions.plots import canvas
from pymc_partitions.results.selection import Where, select_cells
from pymc_partitions.results.structure import central_partition
from pymc_partitions.storage.reading import Result

_MAX_NODES = 2500


@dataclass(frozen=True)
class _Side:
    """Some factors nested along one axis, and each cell's place on it."""

    factors: list[str]
    place: NDArray

    @classmethod
    def of(cls, layout: Layout, factors: list[str], cells: NDArray) -> "_Side":
        place, stride = np.zeros(len(cells)), 1.0
        for factor in reversed(factors):
            place += stride * np.unique(layout.codes[factor][cells], return_inverse=True)[1]
            stride = place.max() + 1.6
        return cls(factors, place)


def _sides(layout: Layout, cells: NDArray) -> tuple[_Side, _Side]:
    """Share the factors between the axes, so that the figure is wider than tall."""
    sizes = {factor: len(np.unique(layout.codes[factor][cells])) for factor in layout.factors}
    across: list[str] = []
    up: list[str] = []
    for factor in sorted((f for f in sizes if sizes[f] > 1), key=lambda f: -sizes[f]):
        is_wide = math.prod(sizes[f] for f in across) > 1.5 * math.prod(sizes[f] for f in up)
        (up if is_wide else across).insert(0, factor)
    return _Side.of(layout, across, cells), _Side.of(layout, up, cells)


def plot_hasse(
    idata: Any, *, where: Where = None, ax: Any = None, var_name: str | None = None
) -> Any:
    """Draw each profile's Hasse diagram, coloured by the pools of the representative partition.

    Levels rise to the right and upwards. Solid edges join cells of a pool, and dotted ones are
    cut. A node's number is its pool's row in :func:`representative_partition`; hollow nodes have
    no rows of data.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``; at most 2,500 in a profile.
    ax : matplotlib.axes.Axes or list of them, optional
        One for each selected profile. By default, those of a new figure.
    var_name : str, optional
        The partition, if there are several.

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
    sides = {i: _sides(layout, cells) for i, cells in enumerate(parts) if len(cells)}
    widths, heights = np.array([[side.place.max() + 1 for side in two] for two in sides.values()]).T
    step = min(0.55, 11 / widths.max(), 8 / heights.max())
    inches = 2 + max(step * widths.max(), 2), np.sum(0.5 + 1.2 * (widths > 1) + step * heights)
    axes = canvas.get_axes(ax, (len(sides), 1), inches, height_ratios=heights)
    panels, first_pool = iter(axes), 0
    for i, profile in enumerate(layout.profiles[: max(sides) + 1]):
        pool = central_partition(result, i)[1]
        if i in sides:
            panel, own = next(panels), pool[parts[i] - profile.cells.start]
            _draw(panel, layout, parts[i], own, first_pool, *sides[i])
            canvas.set_title(panel, result, profile.label if len(layout.profiles) > 1 else "")
        first_pool += pool.max() + 1
    return canvas.one_or_all(axes)


def _draw(
    ax: Axes, layout: Layout, cells: NDArray, pool: NDArray, first_pool: int, x: _Side, y: _Side
) -> None:
    points = np.column_stack([x.place, y.place])
    ax.set(xlim=(-0.6, x.place.max() + 0.6), ylim=(-0.6, y.place.max() + 0.6))
    edges = _edges(layout, cells, [*x.factors, *y.factors])
    colours = _colour_pools(pool, edges)
    for one, other in edges:
        joined, curves = pool[one] == pool[other], _curves(points[one], points[other])
        # Edges between nested blocks are long, and would hide the rest at full strength.
        is_long = np.abs(points[one] - points[other]).max() > 1
        solid: Any = {"linewidths": 0.6, "alpha": 0.45} if is_long else {"linewidths": 2}
        dotted: Any = {"linewidths": 0.6, "alpha": 0.35 if is_long else 1, "linestyles": ":"}
        ax.add_collection(LineCollection(curves[joined], colors=colours[one[joined]], **solid))
        ax.add_collection(LineCollection(curves[~joined], colors=canvas.GREY, **dotted))

    spacing = min(
        canvas.room_for_labels(ax, "x") / np.ptp(ax.get_xlim()),
        canvas.room_for_labels(ax, "y") / np.ptp(ax.get_ylim()),
    )
    diameter, filled = min(7.5 * spacing, 18), layout.n[cells] > 0
    faces = np.where(filled, colours, "white")
    rims = colours.tolist()
    ax.scatter(x.place, y.place, diameter**2, faces, edgecolors=rims, linewidths=1.2, zorder=3)
    if diameter >= 5.5 * len(str(first_pool + pool.max())) + 5:
        for (across, up), number, face in zip(points, first_pool + pool, faces, strict=True):
            ink = "white" if face in canvas.PALETTE[0:6:5] else "black"
            ax.text(across, up, str(number), ha="center", va="center_baseline", size=7, color=ink)
    for axis, side in (("x", x), ("y", y)):
        places, first = np.unique(side.place, return_index=True)
        labels = [
            ", ".join(level_label(layout.levels[f][layout.codes[f][cell]]) for f in side.factors)
            for cell in cells[first]
        ]
        canvas.label_ticks(ax, axis, places, labels)  # type: ignore[arg-type]
        ax.set(**{f"{axis}label": canvas.as_text(", ".join(side.factors))})
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)


def _edges(layout: Layout, cells: NDArray, factors: list[str]) -> list[tuple[NDArray, NDArray]]:
    """Return, for each factor, the pairs of places in `cells` that are one level apart."""
    shape = [len(np.unique(layout.codes[factor][cells])) for factor in layout.factors]
    grid = np.arange(len(cells)).reshape(shape)
    along = [np.moveaxis(grid, layout.factors.index(factor), 0) for factor in factors]
    return [(levels[:-1].ravel(), levels[1:].ravel()) for levels in along]


def _colour_pools(pool: NDArray, edges: list[tuple[NDArray, NDArray]]) -> NDArray:
    """Take the colours in turn, skipping those of a pool's neighbours."""
    below: dict[int, set[int]] = {number: set() for number in np.unique(pool)}
    for one, other in edges:
        for low, high in zip(pool[one], pool[other], strict=True):
            below[high].add(low)
    n, colour = len(canvas.PALETTE), {}  # type: ignore[var-annotated]
    for turn, (number, neighbours) in enumerate(below.items()):
        taken = {colour.get(neighbour) for neighbour in neighbours}
        free = ((turn + k) % n for k in range(n) if (turn + k) % n not in taken)
        colour[number] = next(free, turn % n)
    return np.array([canvas.PALETTE[colour[number]] for number in pool])


def _curves(start: NDArray, end: NDArray) -> NDArray:
    """Return (edge, point, xy) paths; long ones bend around the nodes between their ends."""
    t = np.linspace(0, 1, 13)[:, None]
    span = (end - start)[:, None]
    bend = 0.45 * np.sin(np.pi * t) ** 0.5 * (np.abs(span[..., ::-1]) > 1)
    return start[:, None] + t * span + bend
