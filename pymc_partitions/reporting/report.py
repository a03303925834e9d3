"""`report`: what a result found, in one short document."""

import os
import threading
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design.alerts import collect
from pymc_partitions.design.labels import plural
from pymc_partitions.plots.wording import OutcomeWords
from pymc_partitions.reporting.aliasing import describe_confounding
from pymc_partitions.reporting.arms import describe_arms
from pymc_partitions.reporting.checks import all_clear, describe_checks
from pymc_partitions.reporting.comparisons import Compared, compare_all
from pymc_partitions.reporting.document import Points, Section, to_text
from pymc_partitions.reporting.factors import describe_factor, headline
from pymc_partitions.reporting.figures import draw_figures
from pymc_partitions.reporting.interactions import describe_interactions
from pymc_partitions.reporting.markup import to_fragment, to_page
from pymc_partitions.reporting.model import (
    cautions,
    describe_model,
    describe_outcome,
    reading_guide,
)
from pymc_partitions.reporting.parameters import describe_parameters
from pymc_partitions.reporting.subject import PROBABLE, SMALL, Subject, series
from pymc_partitions.reporting.treatments import describe_treatments
from pymc_partitions.storage.reading import Result

_MAX_FACTOR_SECTIONS = 5
# pandas and Matplotlib use `catch_warnings`, and two threads in it can silence the process.
_ONE_AT_A_TIME = threading.RLock()


class Report:
    """What :func:`report` returns. It prints as text, and a notebook shows it with figures.

    Attributes
    ----------
    warnings : list of str
        Those of :func:`diagnostics`, and cautions about the design and the prior.
    """

    def __init__(self, subject: Subject, maximize: bool | None) -> None:
        formula = subject.result.formula
        self._subject, self._title = subject, formula.formula if formula else subject.outcome.name
        with collect() as caught:
            compared = compare_all(subject)
            treatments, findings = describe_treatments(subject)
            interactions, arms = describe_interactions(subject), describe_arms(subject, maximize)
        # The report does not use `p_lowest`.
        raised = [message for message in caught if "`p_lowest`" not in message]
        raised += [c.caution for c in compared if c.caution]
        self.warnings: list[str] = list(dict.fromkeys([*cautions(subject), *raised]))

        ranked = sorted((c for c in compared if len(c.pairs)), key=_strength, reverse=True)
        self._columns = list(
            dict.fromkeys([*(c.column for c in ranked), *subject.result.layout.columns])
        )
        detailed = {c.title for c in ranked[:_MAX_FACTOR_SECTIONS]}
        lines = findings + [headline(subject, c) for c in compared] + interactions[1]
        if subject.yardstick and any(SMALL in line for line in lines):
            lines.append(
                f"Small means that the whole {subject.interval} is within "
                f"{subject.yardstick.words}. Judge whether that is small for your purpose."
            )
        confounded, strata = describe_confounding(subject)
        lines += confounded
        if brief := [c.title for c in ranked[_MAX_FACTOR_SECTIONS:]]:
            lines.append(f"There is no table below for {series(brief)}; see `pmp.effects`.")
        if not self.warnings:
            lines.append(all_clear(subject))
        alert = Section(plural(len(self.warnings), "warning"), [Points(self.warnings)], True)
        self._sections = [
            *[alert] * bool(self.warnings),
            Section("In short", [describe_outcome(subject), Points(lines)], has_figures=True),
            describe_model(subject, strata),
            describe_checks(subject),
            *treatments,
            *(describe_factor(subject, c) for c in compared if c.title in detailed),
            *interactions[0],
            *describe_parameters(subject),
            *arms,
            reading_guide(subject),
        ]

    def __repr__(self) -> str:
        return to_text(self._title, self._sections)

    def _repr_html_(self) -> str:
        return self._fragment

    @cached_property
    def _fragment(self) -> str:
        with _ONE_AT_A_TIME:
            figures = draw_figures(self._subject, self._columns)
        return to_fragment(self._title, self._sections, figures)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the report and its figures as one HTML file that needs nothing else.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.html`` or ``.htm``. An existing file is replaced.

        Returns
        -------
        pathlib.Path
        """
        target = Path(path).expanduser()
        if target.suffix.lower() not in (".html", ".htm"):
            raise ValueError(
                f"`path` must end in .html, got {target.name!r}. For plain text, write "
                "`str(report)` to a file."
            )
        target.write_text(to_page(self._title, self._fragment), encoding="utf-8")
        return target


def _strength(found: Compared) -> tuple[bool, bool, float]:
    """Rank a factor by whether a difference is shown or probable, then by its means' range."""
    spread = 0.0 if found.means is None else float(np.ptp(found.means["mean"].to_numpy()))
    is_probable = found.pairs["reading"].isin(PROBABLE).any()
    return bool(found.pairs["is_shown"].any()), bool(is_probable), spread


def report(
    idata: Any, *, maximize: bool | None = None, prob: float = 0.95, var_name: str | None = None
) -> Report:
    """Tell what a result found, in plain sentences and small tables.

    It covers the warnings, the model and its priors, what was checked, which levels differ and by
    how much, interactions, aliased effects, pooled treatments, covariates, and the best cells. Each
    finding is graded: shown, probable, probably small or unclear. Counts and logged outcomes are
    compared by ratios, and proportions by odds ratios.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    maximize : bool, optional
        Whether a high mean is good. By default, both the highest and the lowest cells are listed.
    prob : float, default 0.95
        The mass of the central intervals. A difference is shown if its interval leaves out zero.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    Report
        Print it, show it in a notebook, or call its ``save("report.html")``.
    """
    if maximize is not None and not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True, False or None, got {maximize!r}.")
    with _ONE_AT_A_TIME:
        prob, result = probability(prob, "prob"), Result(idata, var_name).main
        return Report(Subject(idata, result, OutcomeWords.of(result), prob), maximize)
