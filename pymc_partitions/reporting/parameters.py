"""Covariates, groups and scales."""

import math
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.families.base import SIGMA
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.partitions.terms import NOISE_SD
from pymc_partitions.plots.wording import numbers
from pymc_partitions.reporting.document import Block, Section, TextTable
from pymc_partitions.reporting.subject import Subject, estimates, name, series
from pymc_partitions.results.scales import figures
from pymc_partitions.storage.labelled import own_dims

_MAX_ROWS = 12


def describe_parameters(subject: Subject) -> list[Section]:
    result = subject.result
    formula, posterior = result.formula, result.groups["posterior"]

    def read(variable: str) -> dict[str, NDArray]:
        return _elements(posterior[variable]) if variable in posterior else {}

    if formula is None:
        return _others(subject)
    slopes = {key: draws for term in formula.covariates for key, draws in read(term).items()}
    scales = {
        text + key.removeprefix(variable): own
        for variable, text in _meanings(subject).items()
        for key, own in read(variable).items()
    }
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
    return [*_covariates(subject, slopes), *_variation(subject, scales | strata)]


def _elements(array: xr.DataArray) -> dict[str, NDArray]:
    """Return the draws of each element, by its label."""
    if not (own := own_dims(array)):
        return {str(array.name): array.values.ravel()}
    labels = [", ".join(map(name, at)) for at in product(*(array[dim].values for dim in own))]
    rows = array.transpose(*own, ...).values.reshape(len(labels), -1)
    return {f"{array.name}[{label}]": row for label, row in zip(labels, rows, strict=True)}


def _others(subject: Subject) -> list[Section]:
    """List all that a hand-written model has besides its partitions and pooled means."""
    result, headers = subject.result, subject.result.headers
    means = [own["means"] for own in headers.values()]
    steps = [f"{own['means']}_z" for own in headers.values() if own.get("order") is not None]
    draws: dict[str, NDArray] = {}
    long = [["parameter", "values", "lowest mean", "highest mean"]]
    for variable, array in result.groups["posterior"].items():
        size = math.prod(array.sizes[dim] for dim in own_dims(array))
        if variable in (*headers, *means, *steps) or not size:
            continue
        if size <= _MAX_ROWS:
            draws |= _elements(array)
        else:
            found = array.mean(set(array.dims) - set(own_dims(array))).values
            long.append([str(variable), f"{size:,}", *numbers([found.min(), found.max()])])
    blocks: list[Block] = [_table(subject, draws)] if draws else []
    if long[1:]:
        blocks += ["These have too many values to list; see `az.summary`.", TextTable(long)]
    if rest := [f"`var_name={own!r}`" for own in means if own != result.record.means]:
        blocks.append(f"Other pooled means have their own reports: pass {series(rest)}.")
    return [Section("Other parameters", blocks)] if blocks else []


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
    words |= {name: parameter.words for name, parameter in family.parameters.items()}
    return words | (formula.recipe.get("scales", {}) if formula else {})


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


def _variation(subject: Subject, draws: dict[str, NDArray]) -> list[Section]:
    table = _table(subject, dict(list(draws.items())[:_MAX_ROWS]))
    return [Section("Variation", [table, *_left_out(len(draws))])] if draws else []


def _table(subject: Subject, draws: dict[str, NDArray]) -> TextTable:
    rows = [["parameter", "mean", subject.interval]]
    for variable, values in draws.items():
        rows.append([variable, *estimates(pd.DataFrame(figures(values[:, None], subject.prob)))[0]])
    return TextTable(rows)


def _left_out(n: int) -> list[Block]:
    return [f"These are {_MAX_ROWS} of {n:,}; see `az.summary`."] if n > _MAX_ROWS else []
