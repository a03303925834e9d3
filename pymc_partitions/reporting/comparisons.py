"""Which pairs of a column's levels to compare, and what each comparison gives."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.plots.wording import is_ordered, level_counts
from pymc_partitions.reporting.subject import LIKELY, MIXED, SMALL, Subject, certainty, name
from pymc_partitions.results.effects import average_pairs
from pymc_partitions.results.marginal import average_levels
from pymc_partitions.results.pairs import CellFinder, Pairs, middle_level
from pymc_partitions.results.ranks import rank_figures
from pymc_partitions.results.scales import Scale
from pymc_partitions.results.selection import Where, select_cells

# Each `by` group is reported apart only if that makes no more than so many sections.
_MAX_APART = 6
# A `by` column with more levels is compared only with its first, and at its extremes.
_MAX_ALL_PAIRS = 12


@dataclass(frozen=True)
class Compared:
    """One column's levels among the cells of `where`, averaged over the other columns.

    `pairs` is a table of :func:`effects`, with the positions of its two levels as `to` and `base`,
    `is_step` for neighbours, `can_pool`, `reach`, `is_shown`, `is_claimed` (shown or probable) and
    `reading`. `means` is indexed by those positions, and is missing if the levels occur with no
    common mix of the other columns. Too many unordered levels are compared with their `middle`
    one, and their `means` have ranks.
    """

    column: str
    where: dict[str, Any]
    pairs: pd.DataFrame
    means: pd.DataFrame | None
    caution: str
    middle: Any = None

    @property
    def title(self) -> str:
        place = ", ".join(f"{column}={name(level)}" for column, level in self.where.items())
        return self.column + f" ({place})" * bool(place)


def compare_all(subject: Subject) -> list[Compared]:
    layout = subject.result.layout
    groups = [dict(zip(layout.by, by, strict=True)) for by in {p.by: 0 for p in layout.profiles}]
    if len(groups) == 1 or len(groups) * len(layout.factors) > _MAX_APART:
        groups = [{}]
    wanted = [(factor, where) for factor in layout.factors for where in groups]
    return [
        _compare(subject, column, where)
        for column, where in [*wanted, *((column, {}) for column in layout.by)]
        if column in level_counts(layout, select_cells(layout, where))
    ]


def _compare(subject: Subject, column: str, where: dict[str, Any]) -> Compared:
    result, layout = subject.result, subject.result.layout
    levels, cells = layout.columns[column], select_cells(layout, where)
    present, control = np.unique(layout.codes[column][cells]), layout.control_positions.get(column)
    variances = subject.variances(cells, layout.codes[column][cells], len(levels))

    def against(code: int | None, held: Where = None) -> pd.DataFrame:
        baseline = None if code is None else levels[code]
        pairs = Pairs.of(layout, column, baseline, {**where, **(held or {})}, result.size)
        if not len(pairs.cell):
            return pd.DataFrame()
        cell, versus, table = average_pairs(subject.scale, pairs, [column], subject.describe)
        to, base = layout.codes[column][[cell, versus]]
        is_small = subject.is_small(table["reach"].to_numpy(), variances[to] + variances[base])
        has_data = table["rests_on"] != "prior"
        is_claimed = (subject.is_shown(table) | (certainty(table) >= LIKELY)) & has_data
        is_mixed = is_claimed & _are_opposed(subject, pairs, table, is_claimed.any())
        reading = subject.readings(table, is_small & (table["rests_on"] == "data"))
        return table.assign(
            to=to,
            base=base,
            is_shown=subject.is_shown(table) & has_data & ~is_mixed,
            is_claimed=is_claimed & ~is_mixed,
            reading=np.where(is_mixed, MIXED, np.where(has_data, reading, "no data")),
        )

    middle = middle_level(result, column, where)
    try:
        _, table, draws = average_levels(
            result, [column], "size", subject.type, where, subject.prob
        )
        if middle is not None:
            table = table.assign(**rank_figures(draws, subject.prob))
        means: pd.DataFrame | None = table.set_axis(present)
    except ValueError as error:
        if "No combination" not in str(error):
            raise
        means = None

    free = [code for code in present if code != control]
    tables, caution = [], ""
    if control is not None:
        held, caution = _against_control(layout, column, cells)
        tables.append(against(control, held))
    if column in layout.by or (len(free) == 2 and not is_ordered(layout, column)):
        for base in free[:-1] if len(free) <= _MAX_ALL_PAIRS else free[:1]:
            if len(table := against(base)):
                tables.append(table[table["to"] > base])
    elif len(free) > 1:
        tables.append(against(None if middle is None else levels.index(middle)))
    # Small steps can add up to a clear difference, so the ends and the extremes are compared too.
    far = [(free[0], free[-1])] if is_ordered(layout, column) and len(free) > 2 else []
    if (
        means is not None
        and (column not in layout.unordered or middle is not None)
        and len(free) > 2
    ):
        ends = means["mean"][free].idxmin(), means["mean"][free].idxmax()
        far.append((min(ends), max(ends)))
    largest = -1.0
    for low, high in dict.fromkeys(far):
        if len(table := against(low)) and len(row := table[table["to"] == high]):
            is_first, reading = (low, high) == far[0], row["reading"].item()
            size = subject.sizes(row).item()
            # Extremes that add little to the ends are chosen by noise, but can belie "small".
            belies = reading != SMALL and all(
                (earlier["reading"] == SMALL).all() for earlier in tables if len(earlier)
            )
            if belies or (size > 1.25 * largest and (is_first or row["is_claimed"].item())):
                tables.append(row)
            largest = size if row["is_shown"].item() else -1.0
    pairs = pd.concat(tables, ignore_index=True)
    if len(pairs):
        pairs = pairs[(pairs["to"] != control)].drop_duplicates(["to", "base"], ignore_index=True)
        rank = {code: at for at, code in enumerate(free)}
        pairs = pairs.assign(
            is_step=pairs["to"].map(rank) - pairs["base"].map(rank) == 1,
            can_pool=(pairs["base"] != control) & (column not in layout.by),
        )
    return Compared(column, where, pairs, None if caution else means, caution, middle)


def _are_opposed(subject: Subject, pairs: Pairs, table: pd.DataFrame, matters: bool) -> NDArray:
    """Tell where the average of the cells' ratios and that of their differences point apart."""
    if not matters or subject.result.link is IDENTITY or len(pairs.cell) == len(table):
        return np.zeros(len(table), dtype=bool)
    on = Scale(subject.result, "difference")
    added = average_pairs(on, pairs, [pairs.factor], partial(on.describe, prob=subject.prob))[2]
    ways = [own["p_positive"] > own["p_negative"] for own in (table, added)]
    return (ways[0] != ways[1]).to_numpy()


def _against_control(layout: Layout, column: str, cells: NDArray) -> tuple[Where, str]:
    """Say where to compare with a control that occurs with only some levels of the others."""
    finder, control = CellFinder(layout, column), layout.control_positions[column]
    treated = cells[layout.codes[column][cells] != control]
    versus = finder.at(treated, control)
    if not ((versus >= 0) & (finder.rest[versus] != finder.rest[treated])).any():
        return None, ""
    held = {other: level for other, level in layout.control.items() if other != column}
    start = f"{column}={name(layout.control[column])} does not occur with every level of the others"
    if np.isin(treated, select_cells(layout, held)).any():
        return held, f"{start}, so it is compared only with {' and '.join(held)} switched off."
    return None, f"{start}, so comparisons with it include the effect of {' and '.join(held)}."
