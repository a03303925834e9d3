"""What was checked, and what could not be."""

from pymc_partitions.reporting.document import Section
from pymc_partitions.reporting.subject import Subject, series


def _skipped(subject: Subject) -> str:
    if (assessment := subject.result.assessment) is None:
        return "The rows were not checked for outliers, uneven noise or effects that vary by group."
    skipped = " or ".join(assessment.skipped)
    return f"This table allows no check for {skipped}." * bool(skipped)


def all_clear(subject: Subject) -> str:
    """Sum up a result that has no warning."""
    made = "The checks listed below gave no warning." if _made(subject) else ""
    return f"{made} {_skipped(subject)}".strip()


def _made(subject: Subject) -> list[str]:
    result = subject.result
    made = [*(result.assessment.checked if result.assessment else ()), *result.record.checked()]
    return made + ["the sampling's accuracy"] * (result.method != "exact")


def describe_checks(subject: Subject) -> Section:
    made = _made(subject)
    lines = [f"Checked: {series(made, 12, '; ')}."] * bool(made) + [_skipped(subject)]
    if subject.result.formula is not None:
        lines.append(
            "A check can miss a fault in a small table, and none can see a grouping that the "
            "formula does not name."
        )
    return Section("Checks", [" ".join(filter(None, lines))])
