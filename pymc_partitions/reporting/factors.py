"""Which levels of a factor differ, by how much, and which cannot be told apart."""

import numpy as np
import pandas as pd

from pymc_partitions.plots.wording import amount, chance, is_ordered
from pymc_partitions.reporting.aliasing import alias_note
from pymc_partitions.reporting.comparisons import Compared
from pymc_partitions.reporting.document import Block, Section, TextTable
from pymc_partitions.reporting.subject import (
    MIXED,
    PROBABLE,
    SMALL,
    UNCLEAR,
    Subject,
    certainty,
    estimates,
    name,
    series,
)
from pymc_partitions.results.marginal import letters

_MAX_LEVELS, _MAX_PAIRS = 12, 15
_RANKED_ENDS = 10


def headline(subject: Subject, found: Compared) -> str:
    """Sum up a factor by its largest shown difference, or else the best that can be said."""
    pairs = found.pairs
    if pairs.empty:
        return f"{found.title}: its levels never occur with the same levels of the other columns."
    pairs = pairs[pairs["rests_on"] != "prior"]
    if pairs.empty:
        return f"{found.title}: the data do not allow its levels to be compared."
    alias = alias_note(subject, (found.column,))
    return f"{found.title}: {_finding(subject, found, pairs)}" + f" It is {alias}." * bool(alias)


def _finding(subject: Subject, found: Compared, pairs: pd.DataFrame) -> str:
    effect = "average effect" if len(subject.result.layout.columns) > 1 else "effect"
    if (pairs["reading"] == SMALL).all():
        bound = subject.bound(pairs["reach"].max())
        return f"any {effect} is probably small, within {bound} either way."
    shown, probable = pairs[pairs["is_shown"]], pairs[pairs["reading"].isin(PROBABLE)]
    probable = probable.iloc[np.argsort(-certainty(probable), kind="stable")]
    if len(mixed := pairs[pairs["reading"] == MIXED]) and shown.empty and probable.empty:
        row = _largest(subject, mixed, 1)
        [(to, base)], is_up = _names(subject, found, row), row["p_positive"].item() > 0.5
        way, side = ("lower", "above") if is_up else ("higher", "below")
        return (
            f"the effect of {to} vs {base} goes both ways. The mean is {way} at {to}, but the "
            f"cells' {subject.measure}s average {side} 1. See `pmp.effects` for each cell."
        )
    if len(shown):
        row = _largest(subject, shown, 1)
    elif len(probable):
        row, probable = probable[:1], probable[1:]
    else:
        row = _largest(subject, pairs[pairs["reading"] == UNCLEAR], 1)
    [(size, interval)], [(to, base)] = subject.effects(row), _names(subject, found, row)
    reading, figures = row["reading"].item(), [f"{subject.measure} {size}"]
    if interval != "-":
        figures[0] += f", {subject.interval} {interval}"
    if reading in PROBABLE:
        figures.insert(0, f"probability {chance(certainty(row).item())}")
    if row["rests_on"].item() != "data" and not subject.aliases.is_fraction:
        figures.append("partly extrapolated")
    if reading == UNCLEAR:
        lead = ". The largest estimate is" * (len(pairs) > 1)
        line = f"the {effect} is unclear{lead} for {to} vs {base} ({'; '.join(figures)})."
        if (pooled := row["p_zero"].item()) > 0.5:
            line += (
                f" They are pooled with probability {chance(pooled)}, as they could also be for "
                "lack of data."
            )
        return line
    line = f"the outcome is {reading} at {to} than at {base} ({'; '.join(figures)})."
    others = [
        f"{way.removeprefix('probably ')} at {to} than at {base} (probability {chance(p)})"
        for (to, base), way, p in zip(
            _names(subject, found, probable), probable["reading"], certainty(probable), strict=True
        )
    ]
    if others and len(rest := shown.drop(row.index, errors="ignore")):
        # Beside the probable differences, one that went unnamed would seem to be weaker.
        both = zip(_names(subject, found, rest), rest["reading"], strict=True)
        also = [f"{way} at {to} than at {base}" for (to, base), way in both]
        is_long = len(also) > 2
        line += (
            f" {len(also):,} more pairs differ."
            if is_long
            else f" It is also {' and '.join(also)}."
        )
    return line + f" It is probably also {series(others, 2, '; ')}." * bool(others)


def describe_factor(subject: Subject, found: Compared) -> Section:
    pairs, layout = found.pairs, subject.result.layout
    blocks: list[Block] = []
    if len(pairs) > 1:
        blocks.append(" ".join(_verdicts(subject, found)))
    if found.means is not None:
        blocks += _means(subject, found, found.means)
    listed = pairs
    if len(pairs) > _MAX_PAIRS:
        is_far = ~pairs["is_step"] & pairs["can_pool"] & is_ordered(layout, found.column)
        candidates = pairs[pairs["is_claimed"] | is_far] if pairs["is_claimed"].any() else pairs
        listed = _largest(subject, candidates, 8).sort_index()
    rows = [["comparison", subject.measure, subject.interval, "P(higher)", "P(pooled)", "reading"]]
    for (to, base), figures, row in zip(
        _names(subject, found, listed),
        subject.effects(listed),
        listed.to_dict("records"),
        strict=True,
    ):
        pair = f"{to} vs {base}" + " *" * (row["rests_on"] == "extrapolation")
        pooled = chance(row["p_zero"]) if row["can_pool"] else "-"
        rows.append([pair, *figures, chance(row["p_positive"]), pooled, row["reading"]])
    blocks.append(TextTable(rows))
    notes = []
    if (listed["rests_on"] == "extrapolation").any():
        notes.append("* Partly extrapolated: a quarter or more of it rests on cells without data.")
    if (listed["reading"] == MIXED).any():
        notes.append(f'"Both ways": the average {subject.measure} and the means point apart.')
    if len(listed) < len(pairs):
        notes.append(
            f"The table has {len(listed)} of {len(pairs):,} comparisons; see `pmp.effects`."
        )
    return Section(f"Levels of {found.title}", blocks + [" ".join(notes)] * bool(notes))


def _largest(subject: Subject, pairs: pd.DataFrame, n: int) -> pd.DataFrame:
    return pairs.iloc[np.argsort(-subject.sizes(pairs), kind="stable")[:n]]


def _names(subject: Subject, found: Compared, pairs: pd.DataFrame) -> list[tuple[str, str]]:
    levels = subject.result.layout.columns[found.column]
    codes = zip(pairs["to"], pairs["base"], strict=True)
    return [(name(levels[to]), name(levels[base])) for to, base in codes]


def _verdicts(subject: Subject, found: Compared) -> list[str]:
    pairs, layout = found.pairs, subject.result.layout
    ordered = is_ordered(layout, found.column) and pairs["is_step"].sum() > 1
    asked = pairs[pairs["is_step"]] if ordered else pairs
    what = "steps between neighbouring levels" if ordered else "pairs compared"
    lines = [f"A difference is shown for {_share(asked)} {what}."]
    if found.middle is not None:
        lines.insert(0, f"Each level is compared with {name(found.middle)}, which ranks midway.")
    if ordered and len(treated := pairs[~pairs["can_pool"]]):
        lines.insert(0, f"A difference from the control is shown for {_share(treated)} levels.")

    def both(some: pd.DataFrame) -> list[str]:
        return [f"{base} and {to}" for to, base in _names(subject, found, some)]

    if likely := both(asked[asked["reading"].isin(PROBABLE)]):
        lines.append(f"These probably differ: {series(likely, 6, '; ')}.")
    for reading, lead in (
        (SMALL, "Any difference is probably small"),
        (UNCLEAR, "The difference is unclear"),
    ):
        some = asked[asked["reading"] == reading]
        if len(some) == len(asked) > 0:
            lines.append(f"{lead} for each.")
        elif len(some):
            is_long = ordered and len(some) > 6
            items = _runs(_names(subject, found, some), some) if is_long else both(some)
            lines.append(f"{lead} for: {series(items, 6, '; ')}.")
    return lines


def _share(pairs: pd.DataFrame) -> str:
    n, shown = len(pairs), int(pairs["is_shown"].sum())
    if shown == n:
        return "both" if n == 2 else f"all {n:,}"
    return f"{shown:,} of the {n:,}" if shown else f"none of the {n:,}"


def _runs(names: list[tuple[str, str]], steps: pd.DataFrame) -> list[str]:
    """Name the runs of consecutive steps. Only their neighbours were compared, not their ends."""
    starts = np.flatnonzero(steps["base"].to_numpy() != np.roll(steps["to"], 1))
    return [
        f"neighbours from {names[first][1]} to {names[stop - 1][0]}"
        if stop - first > 1
        else f"{names[first][1]} and {names[first][0]}"
        for first, stop in zip(starts, [*starts[1:], len(steps)], strict=True)
    ]


def _means(subject: Subject, found: Compared, means: pd.DataFrame) -> list[Block]:
    layout, unit = subject.result.layout, subject.outcome.unit
    levels, n, notes = layout.columns[found.column], len(means), []
    is_ranked = not is_ordered(layout, found.column) and n > 2
    has_letters = is_ranked and len(found.pairs) == n * (n - 1) // 2
    if has_letters:
        # From the comparisons below, so that the two tables cannot disagree.
        alike, shown = np.ones((n, n), dtype=bool), found.pairs[found.pairs["is_shown"]]
        to, base = (means.index.get_indexer(pd.Index(shown[c])) for c in ("to", "base"))
        alike[to, base] = alike[base, to] = False
        means = means.assign(letters=letters(alike, np.argsort(-means["mean"].to_numpy())))
        notes.append("Levels that share a letter are not shown to differ.")
    if is_ranked:
        means = means.sort_values("mean", ascending=False)
    if n > _MAX_LEVELS:
        spread = np.linspace(0, n - 1, 6).round().astype(int)
        ends = _RANKED_ENDS if "rank" in means else 4
        means = means.iloc[np.r_[:ends, -ends:0] if is_ranked else spread]
        which = f"the {ends} highest and {ends} lowest" if is_ranked else "6"
        notes.append(f"These are {which} of {n:,} levels; see `pmp.marginal_means`.")
    amounts = means[unit if unit in means else "n"].map(amount)
    rows = [["level", unit, subject.mean, subject.interval, *["letters"] * has_letters]]
    for code, figures in zip(means.index, estimates(means, ratios=bool(subject.type)), strict=True):
        level = name(levels[code]) + ("" if means["rests_on"][code] == "data" else " *")
        rows.append([level, amounts[code], *figures])
        rows[-1] += [means["letters"][code]] if has_letters else []
    if "rank" in means:
        rows[0] += ["rank", f"its {subject.interval}"]
        ranks = means[["rank", "rank_lower", "rank_upper"]].to_numpy()
        for row, (rank, lower, upper) in zip(rows[1:], ranks, strict=True):
            row += [str(rank), f"{lower} to {upper}"]
    if (means["rests_on"] != "data").any() and "extrapolation" not in set(found.pairs["rests_on"]):
        notes.append("* A quarter or more of this mean rests on cells without data.")
    return [TextTable(rows), *[" ".join(notes)] * bool(notes)]
