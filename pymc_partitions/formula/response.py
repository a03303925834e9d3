"""Read the outcome, and check it against the family."""

import logging
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import level_label, plural, quote
from pymc_partitions.design.order import list_levels
from pymc_partitions.design.table import describe_rows
from pymc_partitions.design.values import locate
from pymc_partitions.families.base import Family, Measured
from pymc_partitions.storage.syntax import Node

from .calls import Arguments
from .categories import learn_levels, unwrap
from .evaluation import Scope

_log = logging.getLogger("pymc.partitions")

_PROPORTIONS = ("p", "prop", "proportion")
_DENIAL = re.compile(r"\b(no|not|non|never|without)\b|n['\u2019]t\b")
_PREFIX = re.compile(r"(un|in|im|ir|il|dis|non|not|no) ?")
# Words that deny any other, and words that deny only their opposites.
_NOTHING = ("false", "absent", "negative", "neg", "none", "nil", "0")
_AGAINST = re.compile(r"-|n|f|fail(ed|ure)?|los[est]|miss(ed)?|wrong|error|control|censored|off")
_FOR = re.compile(
    r"\+|y|t|succe(ss(ful)?|eded)|pass(ed)?|ok|w[io]n|hit|right|correct|case|event|on"
)


def read_response(
    node: Node,
    family: Family,
    scope: Scope,
    listed: Mapping[str, Sequence[Any]],
    *,
    has_offset: bool,
) -> Measured:
    """Evaluate the left side of a formula."""
    if node.is_call("c", "cbind"):
        raise ValueError(
            f"The response {node} has several columns. For successes and failures, write "
            "prop(successes, successes + failures) with family='binomial'."
        )
    if node.is_call(*_PROPORTIONS) and not family.has_trials:
        raise ValueError(
            f"The response {node} holds successes and trials, but family is {family.name!r}. Pass "
            "family='binomial'."
        )
    return family.read(_Left(node, family.name, scope, listed, has_offset))


@dataclass(frozen=True)
class _Left:
    """The `Reader` of a formula's left side."""

    node: Node
    family: str
    scope: Scope
    listed: Mapping[str, Sequence[Any]]
    has_offset: bool

    def numbers(self) -> Measured:
        return self._varying(_read_numbers(self.node, self.scope))

    def positive(self) -> Measured:
        y = _read_numbers(self.node, self.scope)
        if (bad := y <= 0).any():
            raise ValueError(
                f"family={self.family!r} needs numbers above 0, but {self.node} has "
                f"{describe_rows(bad, 'other value', self.scope.table.index)}, such as "
                f"{y[bad][0]:g}. Use another family, or model zeros apart, as a binary outcome."
            )
        return self._varying(y)

    def counts(self) -> Measured:
        if (y := _read_counts(self.node, self.scope, self.family)).any():
            return self._varying(y)
        _warn_of_bound(self.node, "0")
        return Measured(y)

    def events(self) -> Measured:
        found = _read_events(self.node, self.scope, self.listed)
        _log.info("Modelling the probability that %s is %s.", _subject(self.node), found.event)
        return found

    def proportion(self) -> Measured:
        node = self.node
        if not node.is_call(*_PROPORTIONS) or len(node.args) != 2 or node.keywords:
            raise ValueError(
                f"family={self.family!r} needs a response such as prop(successes, trials), not "
                f"{node}. For one trial in each row, pass family='bernoulli'."
            )
        return _read_proportion(node, self.scope)

    def call(self, function: str, *arguments: str) -> Arguments:
        return Arguments(self.node, function, arguments, self.scope, self.listed)

    def _varying(self, y: np.ndarray) -> Measured:
        # With an exposure, equal counts are still different rates.
        if y.min() == y.max() and not (self.has_offset and y[0]):
            raise _constant(self.node, f"{y[0]:g}")
        return Measured(y)


def _subject(node: Node) -> str:
    return (node.args[0] if node.kind == "level" else node).label


def _constant(node: Node, value: str) -> ValueError:
    return ValueError(
        f"The response {node} is constant: it is {value} in every row, so there is nothing to "
        "compare. Check the column and how the table was filtered."
    )


def _warn_of_bound(node: Node, value: str) -> None:
    warn(
        f"The response {node} is {value} in every row. So the data only bound the means: report "
        "their intervals, which depend on the prior, and no comparison. If you expected other "
        "values, check the column and how the table was filtered."
    )


def _read_numbers(node: Node, scope: Scope) -> np.ndarray:
    column = scope.vector(node)
    try:
        y = np.array(scope.numbers(node, column))
    except ValueError as error:
        if column.nunique() != 2:
            raise
        raise ValueError(
            f"{error} For an outcome with two values, pass family='bernoulli'."
        ) from None
    scope.check_finite(node, y)
    return y


def _read_counts(node: Node, scope: Scope, family: str) -> np.ndarray:
    values = _read_numbers(node, scope)
    counts = np.rint(values)
    # A rate times its denominator is whole only up to rounding error.
    bad = (counts < 0) | (np.abs(values - counts) > 1e-9)
    if bad.any():
        cure = "For a rate, model the count and add offset(np.log(exposure))"
        if family == "binomial":
            cure = "For a share, multiply it by the trials, as in prop(np.round(share * n), n)"
        raise ValueError(
            f"family={family!r} needs whole numbers of at least 0, but {node} has "
            f"{describe_rows(bad, 'other value', scope.table.index)}, such as "
            f"{values[bad][0]:.10g}. {cure}; for a measurement, pass family='gaussian'."
        )
    return counts + 0.0


def _read_proportion(node: Node, scope: Scope) -> Measured:
    y, trials = (_read_counts(arg, scope, "binomial") for arg in node.args)
    if (excess := y > trials).any():
        successes, total = node.args
        raise ValueError(
            f"{node} has more successes than trials in "
            f"{describe_rows(excess, 'row', scope.table.index)}. If {total} counts the failures, "
            f"write {node.value}({successes}, {successes} + {total})."
        )
    if not trials.any():
        raise ValueError(f"{node} has no trials in any row. Check the column {node.args[1]}.")
    if not y.any() or (y == trials).all():
        _warn_of_bound(node, "all successes" if y.any() else "0")
    return Measured(y, trials)


def _read_events(node: Node, scope: Scope, listed: Mapping[str, Sequence[Any]]) -> Measured:
    inner = unwrap(node)
    column = scope.vector(inner)
    codes, levels = learn_levels(inner, column, scope, listed)
    if len(levels) == 1:
        both = list(
            listed.get(
                inner.label, (False, True) if levels[0] is True or levels[0] is False else (0, 1)
            )
        )
        if len(both) != 2 or (at := locate(levels, both)[0]) < 0:
            raise ValueError(
                f"{_constant(node, quote(levels[0]))} If there is just no other outcome yet, list "
                f"both in levels={{{inner.label!r}: [other, event]}}."
            )
        _warn_of_bound(node, quote(levels[0]))
        return Measured(
            np.full(len(codes), float(at)),
            event=level_label(node.value if node.kind == "level" else both[1]),
        )
    is_text = all(isinstance(level, str) for level in levels)
    is_listed = inner.label in listed
    if len(levels) > 2 or not (is_text or is_listed or set(levels) == {0, 1}):
        example = f"{inner}[{levels[-1]!r}]" if is_text else f"{inner} > {quote(levels[0])}"
        raise ValueError(
            f"family='bernoulli' needs booleans, 0 and 1, or two text values, but {node} has "
            f"{plural(len(levels), 'value')}: {list_levels(levels)}. Say which is the event, as in "
            f"{example}, or choose another family."
        )
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    event = 1
    if not is_listed and not is_text:
        event = levels.index(1)
    elif not is_listed and not is_ordered:
        event = _choose_event(inner, levels)
    # A column of floats reads better as 1 than as 1.0.
    happened = 1 if isinstance(levels[event], float) and not is_listed else levels[event]
    label = level_label(node.value if node.kind == "level" else happened)
    return Measured((codes == event).astype(float), event=label)


def _choose_event(node: Node, levels: Sequence[str]) -> int:
    """Tell which of two text values is the event. If that is not plain, warn."""
    numbered = (re.sub(r"^\W*\d+\W+(?=\w)", "", level) for level in levels)  # "1. Yes"
    spaced = (re.sub(r"(?<=[a-z])(?=[A-Z])|_|(?<=\w)-", " ", text) for text in numbered)
    words = [text.strip(" .!").casefold().replace("\u2212", "-") for text in spaced]
    signs: list[Callable[[str, str], Any]] = [
        lambda word, other: other in ("yes", "true"),
        lambda word, other: _DENIAL.search(word),
        lambda word, other: word.endswith(other) and _PREFIX.fullmatch(word.removesuffix(other)),
        lambda word, other: word in _NOTHING or other in ("positive", "present"),
        lambda word, other: _AGAINST.fullmatch(word) and _FOR.fullmatch(other),
        lambda word, other: other.endswith("+") and word.strip(" -") == other.strip(" +"),
    ]
    for denies in signs:
        first, second = bool(denies(*words)), bool(denies(*reversed(words)))
        if first != second:
            return int(first)
    # A failure may be the event or its absence, but is more often the absence.
    event = int(not words[1].startswith("fail"))
    warn(
        f"It is not plain whether {quote(levels[0])} or {quote(levels[1])} is the event, so the "
        f"means are the probability of {quote(levels[event])}. Say which it is, with "
        f"{node}[{levels[event]!r}] or {node}[{levels[1 - event]!r}] before the ~."
    )
    return event
