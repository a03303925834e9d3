"""The model, how its factors were read, and the reasons for caution."""

import numpy as np

from pymc_partitions.design import Layout
from pymc_partitions.design.labels import plural
from pymc_partitions.families.links import LOGIT
from pymc_partitions.reporting.aliasing import alias_caution
from pymc_partitions.reporting.document import Points, Section
from pymc_partitions.reporting.priors import describe_priors
from pymc_partitions.reporting.subject import LIKELY, Subject, name, series
from pymc_partitions.results.aliases import SPARSE
from pymc_partitions.results.diagnostics import diagnose


def describe_outcome(subject: Subject) -> str:
    outcome, response = subject.outcome, subject.outcome.response
    if response.logged:
        held = f" where the offset, {response.offset}, is 0" * bool(response.offset)
        line = (
            f"The outcome is the geometric mean of {response.logged}{held}, as the model is of "
            f"{response.text}. Levels are compared by ratios of geometric means."
        )
    else:
        line = f"The outcome is the {'value of ' * outcome.is_bare}{outcome.title}."
        if response.is_transformed:
            line += " That is a transform, and all figures are on its scale, not the original one."
    if formula := subject.result.formula:
        verb = "was" if formula.dropped == 1 else "were"
        dropped = f" {plural(formula.dropped, 'row')} with missing values {verb} left out."
        line += dropped * bool(formula.dropped)
        if lost := formula.recipe.get("lost"):
            line += f" That left no row with {lost}."
    return line


def describe_model(subject: Subject, strata: list[str]) -> Section:
    result, outcome = subject.result, subject.outcome
    layout, formula = result.layout, result.formula
    data = plural(int(layout.n.sum()), "row")
    if outcome.unit == "trials":
        data += f" ({plural(round(outcome.size.sum()), 'trial')})"
    empty = int((outcome.size == 0).sum())
    cells = plural(layout.n_cells, "cell") + f", {empty:,} of them without data" * bool(empty)
    family = result.likelihood.title
    source = "A hand-written model" if formula is None else f"A {family} model"
    lines = [f"{source} of {data} in {cells}."]
    lines += _row_noise(subject)
    if outcome.is_bare:
        lines.append(f"Figures are on the scale of {outcome.title!r}.")
    if formula is not None and (formula.covariates or formula.groupings):
        held = ["average covariates"] * bool(formula.covariates)
        held += ["a typical group"] * bool(formula.groupings)
        lines.append(f"Means are for {' and '.join(held)}.")
        if formula.groupings:
            lines.append("Two means can differ clearly though their intervals overlap.")
    if result.has_steps:
        lines.append("It has the step prior: each cut adds a step and shrunken interactions.")
        if (order := subject.order) is not None:
            lines.append(f"Interactions of more than {plural(order, 'factor')} are left out.")
        elif result.likelihood.has_noise and layout.n.max() == 1:
            lines.append(
                "No cell has two rows, so only the prior tells noise from interactions, and "
                "effects can be shrunk far toward none."
            )
    else:
        lines.append("Each pool has its own independent mean, as in the paper's prior.")
    lines.append(
        f"Every estimate averages over the ways to pool levels (method {result.method!r})."
    )
    points = [_reading(layout, column) for column in layout.columns] + strata
    return Section("Model", [" ".join(lines), Points(points), *describe_priors(subject)])


def _row_noise(subject: Subject) -> list[str]:
    given, lines = subject.noise, []
    if "counts" in given:
        lines.append(f"They came as the means of groups, whose sizes are in {given['counts']}.")
        if "variance" not in given:
            lines.append("Without `variance`, only the scatter of those means tells of the noise.")
    if "weights" in given:
        lines.append(
            f"A row's variance is in inverse proportion to {given['weights']}. These are not "
            "survey weights: the means do not stand for a population."
        )
    if "noise" in given:
        lines.append(f"The noise may differ with {' and '.join(given['noise'])}.")
    return lines


def _reading(layout: Layout, column: str) -> str:
    control = layout.control_positions.get(column)
    levels = [name(level) for at, level in enumerate(layout.columns[column]) if at != control]
    if column in layout.by:
        return f"{column} splits the data into groups that are never pooled: {series(levels)}."
    if column in layout.unordered or column in layout.arbitrary_order:
        text = f"{column} is unordered, so any levels may pool: {series(levels)}."
    else:
        shown = levels if len(levels) <= 10 else [*levels[:3], "...", levels[-1]]
        count = f" ({len(levels):,} levels)" * (len(levels) > 10)
        text = f"{column} is ordered, so only neighbours pool: {' < '.join(shown)}{count}."
    if control is not None:
        text += f" Its control, {name(layout.control[column])}, is never pooled with them."
    return text


def cautions(subject: Subject) -> list[str]:
    """Return the diagnostics' warnings, and those about the design and the prior."""
    result, size = subject.result, subject.outcome.size
    found = list(diagnose(result).warnings)
    if aliased := alias_caution(subject):
        found.append(aliased)
    elif (empty := int((size == 0).sum())) >= SPARSE * len(size):
        found.append(
            f"{empty:,} of the {len(size):,} cells have no data. Their means come from other cells "
            "and the prior, and factors that change together in the data cannot be separated well. "
            "If a numeric factor acts smoothly, a slope for it (as a covariate) can show more."
        )
    for column, codes in result.layout.codes.items():
        untried = np.setdiff1d(codes, codes[size > 0])
        if levels := [name(result.layout.columns[column][code]) for code in untried]:
            found.append(f"There are no data at all for {column} = {series(levels)}.")
    raw = result.record.raw_mean[size > 0]
    if result.likelihood.is_discrete and (
        not raw.any() or (result.link is LOGIT and (raw == 1).all())
    ):
        found.append(
            "Every row has the same outcome, so the data only bound the means. Their intervals "
            "depend on the prior, and comparisons rest on nothing else."
        )
    if not result.has_steps:
        found.append(
            "Independent pool means tend to pool away small real effects, so a high P(pooled) is "
            "weak evidence and intervals can be too narrow. The default prior of `pmp.fit` keeps "
            "such effects."
        )
    return found


def reading_guide(subject: Subject) -> Section:
    none = "0" if subject.outcome.scale == "difference" else "1"
    small = ""
    if subject.yardstick is not None:
        small = (
            f' "Probably small" means that the interval stays within {subject.yardstick.words} '
            "even where the levels are not pooled, and that the data are precise enough to tell."
        )
    return Section(
        "How to read this",
        [
            f"A difference is shown, as higher or lower, if the central {subject.interval} of the "
            f'{subject.measure} leaves out {none}. Short of that, "probably" higher or lower means '
            f"a probability of at least {LIKELY}.{small} All else is unclear, which does not show "
            "that the levels are alike.",
            "P(pooled) is the probability that the model gives two levels one mean. It reflects "
            "the prior too, and a small difference can look like none. Pooling is why an interval "
            f"can end at exactly {none}; one that holds nothing else is left out.",
            "Means and comparisons are averaged over one mix of the other factors, in proportion "
            f"to their {subject.outcome.unit}. They are causal only if the study's design makes "
            "them so.",
        ],
    )
