"""The effects that are aliased or confounded with blocks, in words."""

from collections.abc import Mapping, Sequence

from pymc_partitions.reporting.subject import Subject, series
from pymc_partitions.results.aliases import Term, find_confounded


def terms(some: Sequence[Term], limit: int = 4) -> str:
    return series([":".join(term) for term in some], limit)


def alias_note(subject: Subject, term: Term) -> str:
    """Return a clause on what an estimate may stand for, or nothing."""
    aliases = subject.aliases
    if term in aliases.whole:
        return f"aliased with {terms(aliases.whole[term], 3)}"
    return (
        f"partly aliased with {terms(aliases.partial[term], 2)}" if term in aliases.partial else ""
    )


def alias_caution(subject: Subject) -> str:
    """Say which effects are aliased, if the design is a fraction or has such main effects."""
    aliases, size = subject.aliases, subject.outcome.size
    lines = []
    if aliases.is_fraction:
        lines.append(
            f"The design is a fractional factorial, with data in {(size > 0).sum():,} cells."
        )
    if aliases.whole:
        lines.append(f"These effects are aliased: {_chains(aliases.whole, 16, 4)}.")
    if partial := {t: own for t, own in aliases.partial.items() if t not in aliases.whole}:
        lines.append(f"These are partly aliased: {_chains(partial, 4, 3)}.")
    if aliases.whole or partial:
        lines.append(
            "The data cannot separate aliased effects, so the prior shares out what they have in "
            "common. Runs in the missing cells would separate them."
        )
    elif lines:
        lines.append("No main effect or interaction of two columns is aliased with another.")
    return " ".join(lines)


def _chains(partners: Mapping[Term, list[Term]], limit: int, each: int) -> str:
    """List each term with its partners, unless an earlier item has them all."""
    items: list[str] = []
    listed: list[set[Term]] = []
    for term, own in partners.items():
        if not any({term, *own} <= earlier for earlier in listed):
            listed.append({term, *own})
            items.append(f"{terms([term])} with {terms(own, each)}")
    return series(items, limit, "; ")


def describe_confounding(subject: Subject) -> tuple[list[str], list[str]]:
    """Return lines on interactions that are confounded with blocks, and on whole-plot factors."""
    lines: tuple[list[str], list[str]] = [], []
    for grouping, found in find_confounded(subject.result).items():
        term, _, name = grouping.partition("|")
        if term != "1":
            continue
        named = series(["part of " * (not whole) + terms([t]) for t, whole in found.items()], 6)
        if any(len(term) == 1 for term in found):
            lines[1].append(
                f"Applied to whole levels of {name}, and so judged against the variation between "
                f"those: {named}."
            )
        else:
            lines[0].append(
                f"Aliased (confounded) with {name}, so that only the comparison of its levels "
                f"speaks for it: {named}."
            )
    return lines
