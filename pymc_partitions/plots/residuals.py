"""The residuals that the checks looked at."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_partitions.checks.assumptions import EXTREMES
from pymc_partitions.plots import canvas
from pymc_partitions.plots.panels import Side, check_columns
from pymc_partitions.plots.wording import OutcomeWords, elide, label
from pymc_partitions.storage.reading import Result


def plot_residuals(
    idata: Any, x: str | None = None, *, ax: Any = None, var_name: str | None = None
) -> Any:
    """Plot the residuals against the fitted values, the levels of a column, and Normal quantiles.

    They are those of the checks: standardised, and around a free effect for each cell and group, so
    that no pooling or prior shapes them. Outliers carry their rows' labels. A long table shows 800
    rows, among them the most extreme.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, or of a model from :func:`build_model`.
    x : str, optional
        A factor or `by` column. By default, one that a warning names, or the most uneven in spread.
    ax : three matplotlib.axes.Axes, optional
        By default, those of a new figure.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    array of three matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the result has no residuals, as for binary rows or a hand-written model.
    """
    result = Result(idata, var_name).main
    layout, assessment = result.layout, result.assessment
    check_columns(layout, x=x)
    if assessment is None or (points := assessment.points) is None:
        raise ValueError(
            "The result has no residuals. `pmp.fit` stores them, but not for binary rows, or where "
            "the cells and groups fit the rows exactly. Use `pm.sample_posterior_predictive`."
        )
    fitted, residual, cell = (np.array(points[key]) for key in ("fitted", "residual", "cell"))
    if x is None:
        said, codes = " ".join(assessment.warnings), layout.codes
        x = max(codes, key=lambda c: (repr(c) in said, _unevenness(residual, codes[c][cell])))
    side = Side.of(layout, x, cell)
    width = float(np.clip(0.15 * len(side), 3, 6))
    inches = 6.8 + width, 3.0 + 0.5 * canvas.label_inches(side.labels)
    axes = canvas.get_axes(ax, (1, 3), inches, sharey=True, width_ratios=(3, width, 3))
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(cell))
    quantiles = _quantiles(len(cell), points["n"])
    for panel, across in zip(axes, (fitted, side.place + jitter, quantiles), strict=True):
        _draw(panel, across, residual, points["named"])
    axes[1].set_xlim(-0.5, len(side) - 0.5)
    canvas.label_ticks(axes[1], "x", np.arange(len(side)), side.labels)
    axes[2].plot(quantiles[[0, -1]], quantiles[[0, -1]], color=canvas.GREY, linewidth=0.8)
    link = result.likelihood.link.name
    scale = OutcomeWords.of(result).name if link == "identity" else f"value, on the {link} scale"
    for panel, words in zip(axes, (f"fitted {scale}", x, "Normal quantile"), strict=True):
        panel.set_xlabel(canvas.wrapped(words, 40), fontsize=9)
    axes[0].set_ylabel("standardised residual", fontsize=9)
    if len(cell) < points["n"]:
        canvas.set_title(axes[0], result, f"{len(cell):,} rows, the most extreme among them")
    return np.array(axes)


def _unevenness(residual: NDArray, codes: NDArray) -> float:
    """Return about the z of the levels' differences in mean absolute residual."""
    size = pd.Series(np.abs(residual))
    between = np.square(size.groupby(codes).transform("mean") - size.mean()).sum()
    freedom = len(np.unique(codes)) - 1
    return (between / (size.var() or 1) - freedom) / freedom**0.5 if freedom else -np.inf


def _quantiles(shown: int, n: int) -> NDArray:
    """The extremes have their own ranks among all `n` rows, and the others spread between them."""
    ranks = np.arange(shown) + 0.5
    if shown < n:
        ranks = np.interp(
            ranks, [0, EXTREMES, shown - EXTREMES, shown], [0, EXTREMES, n - EXTREMES, n]
        )
    return ndtri(ranks / n)


def _draw(ax: Axes, x: NDArray, residual: NDArray, named: list[tuple[int, str]]) -> None:
    size, alpha = (16, 0.7) if len(x) < 200 else (7, 0.45)
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.scatter(x, residual, size, canvas.PALETTE[0], alpha=alpha, linewidth=0, label="rows")
    ax.tick_params(labelsize=canvas.LABEL_SIZE)
    for k, text in named:
        ax.scatter(x[k], residual[k], 24, canvas.PALETTE[5], marker="D", linewidth=0)
        way = -1 if x[k] > (x.min() + x.max()) / 2 else 1
        style: dict[str, Any] = {"ha": "right" if way < 0 else "left", "va": "center", "size": 7}
        words = canvas.wrapped(f"row {elide(label(text), 18)}", 24, 1)
        ax.annotate(words, (x[k], residual[k]), (5 * way, 0), textcoords="offset points", **style)
