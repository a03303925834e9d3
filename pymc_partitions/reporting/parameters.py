"""Covariates, groups and scales."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.families.base import SIGMA
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.partitions.terms import NOISE_SD
from pymc_partitions.reporting.document import Block, Section, TextTable
from pymc_partitions.reporting.subject import Subject, estimates, name
from pymc_partitions.results.scales import figures

_MAX_ROWS = 12


def describe_parameters(subject: Subject) -> list[Section]:
    result = subject.result
    formula, posterior = result.formula, result.groups["posterior"]

    def read(variable: str) -> dict[str, NDArray]:
        """Return the draws of each element, by its label."""
        if variable not in posterior:
            return {}
        array = posterior[variable]
        own = [dim for dim in array.dims if dim not in ("chain", "draw")]
        if not own:
            return {variable: array.values.ravel()}
        labels, rows = array[own[0]].values, array.transpose(own[0], ...).values
        return {f"{variable}[{name(k)}]": r.ravel() for k, r in zip(labels, rows, strict=True)}

    if formula is None:
        scalars = [v for v in posterior.data_vars if set(posterior[v].dims) <= {"chain", "draw"}]
        return _plain(subject, "Other parameters", {str(v): read(str(v))[str(v)] for v in scalars})
    slopes = {key: draws for term in formula.covariates for key, draws in read(term).items()}
    scales = {text: own for v, text in _meanings(subject).items() for own in read(v).values()}
    columns = ":".join(subject.noise.get("noise", ()))
    strata = {
        f"{_residual_words(subject)} at {columns}={key.removeprefix(NOISE_SD)[1:-1]}": draws
        for key, draws in (read(NOISE_SD) if columns else {}).items()
    }
    if len(strata) + len(scales) > _MAX_ROWS:
        # The noisiest and the quietest come first, since the table is cut short.
        ranked = sorted(strata, key=lambda key: strata[key].mean())
        strata = {
            key: strata[key] for pair in zip(ranked[::-1], ranked, strict=True) for key in pair
        }
    return [*_covariates(subject, slopes), *_plain(subject, "Variation", scales | strata)]


def _residual_words(subject: Subject) -> str:
    family = subject.result.likelihood
    if family.link is not IDENTITY:
        return "residual sd as a share of the mean"
    words = "residual scale" if family.tails else "residual sd"
    words += " for a weight of 1" * ("weights" in subject.noise)
    return words + subject.link_scale


def _meanings(subject: Subject) -> dict[str, str]:
    """Name each scale of a formula's model."""
    formula, family, words = subject.result.formula, subject.result.likelihood, {}
    for grouping, sd in formula.groupings.items() if formula else ():
        term, _, groups = grouping.partition("|")
        of = "" if term == "1" else f" of the slope of {term}"
        words[sd] = f"sd{of} between levels of {groups}{subject.link_scale}"
    # With strata, sigma is only the centre of their sds.
    if family.has_noise and "noise" not in subject.noise:
        words[SIGMA] = _residual_words(subject)
    return words | {name: parameter.words for name, parameter in family.parameters.items()}


def _covariates(subject: Subject, slopes: dict[str, NDArray]) -> list[Section]:
    if not slopes:
        return []
    draws = np.column_stack(list(slopes.values())) * subject.scale.factor
    table = subject.describe(draws).set_axis(list(slopes))
    table["is_shown"] = subject.is_shown(table)
    if len(table) > _MAX_ROWS:
        table = table.sort_values("is_shown", ascending=False, kind="stable")[:_MAX_ROWS]
    rows = [["term", subject.measure, subject.interval, "reading"]]
    for at, (term, reading) in enumerate(subject.readings(table).items()):
        [written] = subject.effects(table.iloc[[at]])
        rows.append([str(term), *written, reading])
    note = "Each is for one more unit of the term, or for a category against its reference level."
    return [Section("Covariates", [note, TextTable(rows), *_left_out(len(slopes))])]


def _plain(subject: Subject, title: str, draws: dict[str, NDArray]) -> list[Section]:
    rows = [["parameter", "mean", subject.interval]]
    for variable, values in list(draws.items())[:_MAX_ROWS]:
        rows.append([variable, *estimates(pd.DataFrame(figures(values[:, None], subject.prob)))[0]])
    return [Section(title, [TextTable(rows), *_left_out(len(draws))])] if draws else []


def _left_out(n: int) -> list[Block]:
    return [f"These are {_MAX_ROWS} of {n:,}; see `az.summary`."] if n > _MAX_ROWS else []
