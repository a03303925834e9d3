"""The cells with the highest or the lowest means."""

import numpy as np

from pymc_partitions.plots.wording import amount, cell_name, chance, level_counts
from pymc_partitions.reporting.document import Block, Section, TextTable
from pymc_partitions.reporting.subject import Subject, estimates
from pymc_partitions.results.arms import best_arm
from pymc_partitions.results.selection import group_numbers
from pymc_partitions.results.summary import summarize

_MAX_CONTESTS, _TOP = 3, 3


def describe_arms(subject: Subject, maximize: bool | None) -> list[Section]:
    layout = subject.result.layout
    everything = np.arange(layout.n_cells)
    contest = group_numbers(layout, layout.by, everything)
    if np.bincount(contest).max() == 1:
        return []
    within = list(layout.by) if 0 < contest.max() < _MAX_CONTESTS else []
    contest = contest * bool(within)
    columns = [c for c in layout.columns if c in level_counts(layout, everything)]
    blocks: list[Block] = []
    is_extrapolated = False
    for high in (True, False) if maximize is None else (maximize,):
        arms = best_arm(
            subject.idata, maximize=high, within=within, var_name=subject.result.record.key
        )
        p, regret, _ = arms.iloc[:, -3:].to_numpy().T
        order = np.lexsort([regret, -p.round(2), contest])
        cells = np.concatenate(
            [
                order[(contest[order] == k) & (p[order] > 0)][: _TOP - bool(within)]
                for k in range(contest.max() + 1)
            ]
        )
        means = summarize(subject.result, subject.prob, np.sort(cells), subject.type).loc[cells]
        end, empty = "highest" if high else "lowest", subject.outcome.size[cells] == 0
        rows = [[f"{end} cells", subject.outcome.unit, subject.mean, subject.interval, f"P({end})"]]
        figures = estimates(means, ratios=bool(subject.type))
        for cell, written, star in zip(cells, figures, empty.tolist(), strict=True):
            cell_label = cell_name(layout, columns, cell, 80) + " *" * star
            rows.append([cell_label, amount(subject.outcome.size[cell]), *written, chance(p[cell])])
        blocks.append(TextTable(rows))
        if more := int((np.delete(p, cells) > 0.5).sum()):
            blocks.append(f"P({end}) is above one half for {more:,} more; see `pmp.best_arm`.")
        is_extrapolated |= bool(empty.any())
    note = "Pooled cells share a place, so the probabilities can add up to more than one."
    if layout.by:
        scope = "within each" if within else "across every"
        note += f" Cells compete {scope} {' and '.join(layout.by)}."
    if maximize is None:
        note += " Both ends are listed, as it is not known which is good."
    blocks += ["* No data: its mean is extrapolated from other cells."] * is_extrapolated
    title = "Highest and lowest cells" if maximize is None else "Best arms"
    return [Section(title, [note, *blocks])]
