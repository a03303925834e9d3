"""The figures of a report, as PNG images."""

import io
import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from pymc_partitions.plots.interaction import plot_interaction
from pymc_partitions.plots.pools import plot_pools
from pymc_partitions.plots.residuals import plot_residuals
from pymc_partitions.plots.wording import level_counts
from pymc_partitions.reporting.subject import Subject, name
from pymc_partitions.storage.reading import Result

_MAX_PANELS, _DPI = 12, 170


def draw_figures(subject: Subject, ranked: list[str]) -> list[tuple[str, bytes | None]]:
    """Return captions and images. In a large design, the last of the `ranked` columns are held."""
    figures = []
    for treatment, effect in subject.result.effects.items():
        where, note = _held(effect, list(effect.layout.columns))
        caption = (
            f"The effect of {treatment} in each cell. The heavier a line, the likelier it is that "
            f"its sides differ; a faint one is no evidence that they do.{note}"
        )
        figures.append(_figure(plot_pools, caption, subject.idata, where=where, var_name=treatment))
    where, note = _held(subject.result, ranked)
    if subject.type:
        note = f" The scale is that of {subject.outcome.response.text}.{note}"
    cells = {"where": where, "var_name": subject.result.record.key}
    caption = f"Each cell's posterior mean and interval, over its raw mean.{note}"
    figures.append(_figure(plot_interaction, caption, subject.idata, prob=subject.prob, **cells))
    caption = "Posterior means. The heavier a line, the likelier it is that its sides differ."
    figures.append(_figure(plot_pools, caption + note, subject.idata, **cells))
    if (assessment := subject.result.assessment) and assessment.points:
        caption = "Residuals around a mean for each cell and group. They should form an even band"
        caption += (
            " about zero" + ", and follow the line" * subject.result.likelihood.is_normal + "."
        )
        figures.append(_figure(plot_residuals, caption, subject.idata, var_name=cells["var_name"]))
    return figures


def _figure(plot: Any, caption: str, idata: Any, **options: Any) -> tuple[str, bytes | None]:
    try:
        with plt.ioff():
            figure = np.ravel(plot(idata, **options))[0].figure
    except ValueError as error:
        return f"`pmp.{plot.__name__}` is left out. {error}", None
    try:
        figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    finally:
        plt.close(figure)
    return caption, image.getvalue()


def _held(result: Result, ranked: list[str]) -> tuple[dict[str, Any], str]:
    """Fix columns at their fullest levels until the rest make few panels, and say so."""
    layout, size = result.layout, result.support
    cells, where = np.arange(layout.n_cells), {}
    for column in reversed(ranked):
        counts = sorted(level_counts(layout, cells).values())
        if math.prod(counts[:-2]) <= _MAX_PANELS:
            break
        codes = layout.codes[column][cells]
        code = np.bincount(codes, size[cells] + 1e-9).argmax()
        where[column], cells = layout.columns[column][code], cells[codes == code]
    where = {column: where[column] for column in layout.columns if column in where}
    held = ", ".join(f"{column}={name(level)}" for column, level in where.items())
    return where, f" Only the cells with {held} are drawn; `where` selects others." * bool(where)
