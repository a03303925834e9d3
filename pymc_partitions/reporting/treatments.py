"""Each pooled effect: its average, whether it varies, and its pools."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.design.labels import plural
from pymc_partitions.families.links import IDENTITY, LOGIT
from pymc_partitions.plots.wording import amount, arms_name, chance
from pymc_partitions.reporting.document import Block, Section, TextTable
from pymc_partitions.reporting.subject import LIKELY, Subject, estimates, series
from pymc_partitions.results.scales import Scale
from pymc_partitions.results.selection import group_shares, sum_groups
from pymc_partitions.results.structure import central_partition, describe, pool_names
from pymc_partitions.results.targeting import NONE, SAME, VARIES, weigh_hypotheses
from pymc_partitions.storage.reading import Result

_MAX_POOLS = 12
# The prior alone gives 0.8 to a clear effect's varying, so the usual 0.9 would be weak evidence.
_VARIES = 0.95


def describe_treatments(subject: Subject) -> tuple[list[Section], list[str]]:
    """Return a section for each treatment, and the findings in short."""
    sections, lines = [], []
    for treatment, result in subject.result.effects.items():
        weighed = weigh_hypotheses(result)
        chances = weighed["probability"]
        lines += [_average(subject, treatment, result), _variation(subject, treatment, chances)]
        rows = [["the effect", "probability", "before the data"]]
        rows += [[str(words), *map(chance, own)] for words, own in weighed.iterrows()]
        blocks = [
            _introduction(subject, treatment, result),
            TextTable(rows),
            *_pools(subject, result, chances[VARIES] >= _VARIES),
            f"This is a causal effect only if {treatment} was assigned at random, or as good as at "
            "random given the formula's other terms. Otherwise it is an association. Even then, "
            "the factors only mark where it works: they need not be why. `pmp.targeting` tells "
            "whom to treat at a given cost.",
        ]
        sections.append(Section(f"The effect of {treatment}", blocks))
    return sections, lines


def _averaged(subject: Subject, result: Result, pool: NDArray, scale: str) -> pd.DataFrame:
    on, share = Scale(result, scale), group_shares(result.size, pool)
    draws = sum_groups(on.draws(np.arange(len(pool))) * share, pool)
    return pd.DataFrame(on.describe(draws, subject.prob))


def _difference(result: Result) -> str | None:
    """Name the difference of the outcome's means, unless the effect is pooled as one."""
    link = result.likelihood.link
    return None if link is IDENTITY else "risk difference" if link is LOGIT else "difference"


def _average(subject: Subject, treatment: str, result: Result) -> str:
    everyone = np.zeros(result.layout.n_cells, dtype=np.int64)
    table = _averaged(subject, result, everyone, subject.outcome.scale)
    [(mean, interval)], reading = subject.effects(table), subject.readings(table)[0]
    sizes = [f"{subject.measure} {mean}" + f", {subject.interval} {interval}" * (interval != "-")]
    if words := _difference(result):
        # Averaged logarithms can point the other way, and then say nothing of the outcome.
        added = _averaged(subject, result, everyone, "difference")
        [(mean, interval)], reading = estimates(added), subject.readings(added)[0]
        if subject.readings(table)[0] != reading:
            sizes = [f"{words} {mean}, {subject.interval} {interval}"]
        else:
            sizes.append(f"{words} {mean}, {interval}")
    verdict = "has no clear effect" if reading == "unclear" else f"goes with a {reading} outcome"
    size = "; ".join(sizes)
    return (
        f"On average, {treatment} ({arms_name(result)}) {verdict}: {size}. It is causal only if "
        f"{treatment} was assigned as if at random."
    )


def _variation(subject: Subject, treatment: str, chances: pd.Series) -> str:
    what = f"The effect of {treatment}"
    what += f" (its {subject.measure})" * (subject.outcome.scale != "difference")
    if chances[VARIES] < _VARIES:
        return (
            f"{what} is not shown to vary between cells, which does not show that it is the same: "
            f"P(varies) is {chance(chances[VARIES])}, P(the same for all) {chance(chances[SAME])} "
            f"and P(no effect) {chance(chances[NONE])}."
        )

    def claim(words: str) -> str:
        hedge = "" if chances[words] > (1 + subject.prob) / 2 else "probably "
        return f"{hedge}{words} (probability {chance(chances[words])})"

    factors = chances.drop([NONE, SAME, VARIES])
    if claims := [claim(words) for words in factors.index[factors >= LIKELY]]:
        rest = [words.removeprefix("depends on ") for words in factors.index[factors < LIKELY]]
        others = f" It is not shown to depend on {series(rest)}." * bool(rest)
        return f"{what} {' and '.join(claims)}.{others}"
    return f"{what} {claim(VARIES)}, but it is unclear with which factor."


def _introduction(subject: Subject, treatment: str, result: Result) -> str:
    lines = [
        f"The effect of {treatment} ({arms_name(result)}) has its own pools, over "
        f"{series(result.layout.factors, gap=' and ')}. The means in the other sections are at the "
        f"average of {treatment}."
    ]
    if words := _difference(result):
        lines.append(
            f"It is pooled on the {result.likelihood.link.name} scale, so cells in one pool have "
            f"the same {subject.measure}. Their {words}s still differ with their baselines."
        )
    if result.effect is not None and result.effect.is_within:
        lines.append(
            f"Some cells have more of {treatment} than others, so rows are compared only within "
            "a cell. The main pools are of the cells as they were treated."
        )
    if idle := int((result.support == 0).sum()):
        lines.append(
            f"In {idle:,} of its {plural(result.layout.n_cells, 'cell')}, {treatment} does not "
            "vary, so the effect there is extrapolated from other cells."
        )
    return " ".join(lines)


def _pools(subject: Subject, result: Result, varies: bool) -> list[Block]:
    """Tabulate a representative partition, but only if the evidence is that there are pools."""
    layout, [profile] = result.layout, result.layout.profiles
    if not varies:
        return ["No pools are listed, as the evidence for any is weak; see `pmp.effects`."]
    state, pool = central_partition(result, 0)
    table = _averaged(subject, result, pool, subject.outcome.scale)
    written = subject.effects(table)
    header = ["pool", subject.outcome.unit, subject.measure, subject.interval]
    if words := _difference(result):
        extra = estimates(_averaged(subject, result, pool, "difference"))
        written = [(*one, *other) for one, other in zip(written, extra, strict=True)]  # type: ignore[misc]
        header += [words, subject.interval]
    names = pool_names(layout, profile, state)
    names = names.loc[:, names.nunique() > 1]
    size, support = (np.bincount(pool, own) for own in (result.size, result.support))
    rows = [header]
    for k in range(min(len(table), _MAX_POOLS)):
        text = "; ".join(f"{factor}: {levels}" for factor, levels in names.iloc[k].items()) or "all"
        rows.append([text + " *" * (not support[k]), amount(size[k]), *written[k]])
    blocks: list[Block] = [
        f"A representative partition is {describe(layout, profile, state)}. The figures average "
        "over all partitions.",
        TextTable(rows),
    ]
    blocks += ["* Extrapolated from other pools."] * (not support[:_MAX_POOLS].all())
    if len(table) > _MAX_POOLS:
        blocks.append(
            f"These are {_MAX_POOLS} of {len(table):,}; see `pmp.representative_partition`."
        )
    return blocks
