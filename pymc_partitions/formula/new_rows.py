"""Apply a saved recipe to new rows, without the training data or the caller's code."""

import copy
import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.misreads import fold
from pymc_partitions.design.table import Table, column_names
from pymc_partitions.families import family_named
from pymc_partitions.storage.syntax import Node
from pymc_partitions.terms import CALLS
from pymc_partitions.terms.base import Term
from pymc_partitions.terms.covariate import Covariate
from pymc_partitions.terms.effect import PooledEffect
from pymc_partitions.terms.grouping import Grouping, GroupSlopes

from .calls import Arguments
from .covariates import Coded, rebuild_covariate
from .evaluation import Scope, columns_needed
from .groupings import match_groups
from .offsets import check_offset, sum_offsets
from .precision import read_weights
from .specification import RECIPE_FORMAT


class NewRows(NamedTuple):
    """A formula's terms for new rows, in the order of the `Specification`.

    `groups` has each grouping's codes, with -1 for a new group, and `slopes` its values if
    it is a slope. Either is None if a column is absent, and so is `offset` if all of its are.
    """

    covariates: tuple[Coded, ...]
    offset: np.ndarray | None
    groups: tuple[np.ndarray | None, ...]
    slopes: tuple[np.ndarray | None, ...]
    calls: tuple[tuple[type[Term], Any, Arguments], ...]

    def terms(self, recipe: Mapping[str, Any]) -> Iterator[tuple[type[Term], Any, Any]]:
        """Yield each term's kind, its part of the recipe, and its columns."""
        for saved, own in zip(recipe["covariates"], self.covariates, strict=True):
            yield PooledEffect if own.name in recipe.get("effects", ()) else Covariate, saved, own
        for saved, *read in zip(recipe["groupings"], self.groups, self.slopes, strict=True):
            yield (GroupSlopes, saved, read) if "slope" in saved else (Grouping, saved, read[:1])
        yield from self.calls


def read_new_rows(recipe: Mapping[str, Any], table: Any, others: Collection[str] = ()) -> NewRows:
    """Evaluate a formula's covariates, offset and groupings on new rows.

    `table` must have the covariates' columns. `others` are the formula's other columns, which are
    not taken for misspellings of absent ones.

    Examples
    --------
    >>> from pymc_partitions.formula.specification import specify
    >>> data = {"y": [1, 3, 2, 5], "dose": [1, 2, 1, 2], "age": [30, 40, 50, 60]}
    >>> recipe = specify("y ~ pool(dose) + center(age)", data).recipe
    >>> read_new_rows(recipe, {"age": [50]}).covariates[0].values
    array([[5.]])
    """
    if recipe["format"] > RECIPE_FORMAT:
        raise ValueError(
            f"The saved formula has format {recipe['format']}, but this version reads format "
            f"{RECIPE_FORMAT}. Upgrade pymc_partitions to read it."
        )
    memory = copy.deepcopy(recipe["memory"])
    header = column_names(table)
    if not header:
        raise ValueError("The new rows have no columns. Pass a table like the one that was fitted.")

    def needs(parts: Sequence[Any]) -> list[str]:
        return [name for part in parts for name in columns_needed(Node.from_json(part), memory)]

    names = [name for term in recipe["covariates"] for name in needs(term["parts"])]
    names += needs([term["call"] for term in recipe.get("calls", ())])
    offset_names = needs(recipe["offsets"])
    has_offset = not offset_names or any(name in header for name in offset_names)
    names += offset_names if has_offset else []
    is_given = []
    for term in recipe["groupings"]:
        is_given.append(all(name in header for name in needs(term["parts"])))
        names += needs(term["parts"]) if is_given[-1] else []
    slopes = [term.get("slope") for term in recipe["groupings"]]
    for at, slope in enumerate(slopes):
        if slope and (is_given[at] or all(name in header for name in needs(slope["parts"]))):
            names += needs(slope["parts"])
        else:
            slopes[at] = None
    optional = offset_names + [n for term in recipe["groupings"] for n in needs(term["parts"])]
    spare = [str(column) for column in header if column not in {*names, *optional, *others}]
    unused = [name for name in optional if name in header and name not in {*names, *others}]
    for name in dict.fromkeys(optional):
        if name not in header and name not in names:
            _warn_if_meant(name, table, spare, unused, name in offset_names)
    scope = Scope(Table(table, list(dict.fromkeys(names)) or header[:1]), memory)

    nodes = [Node.from_json(saved) for saved in recipe["offsets"]]
    offset = sum_offsets(nodes, scope) if has_offset else None
    if offset is not None:
        check_offset(offset, nodes, family_named(recipe["family"]), scope, None)
    return NewRows(
        covariates=tuple(rebuild_covariate(term, scope) for term in recipe["covariates"]),
        offset=offset,
        groups=tuple(
            match_groups(term, scope) if given else None
            for term, given in zip(recipe["groupings"], is_given, strict=True)
        ),
        slopes=tuple(slope and rebuild_covariate(slope, scope).values[:, 0] for slope in slopes),
        calls=tuple(_read_call(saved, scope) for saved in recipe.get("calls", ())),
    )


def _read_call(saved: Mapping[str, Any], scope: Scope) -> tuple[type[Term], Any, Arguments]:
    node = Node.from_json(saved["call"])
    if (kind := CALLS.get(node.value)) is None or not issubclass(kind, Term):
        raise ValueError(
            f"The saved formula has the term {node}, which this version does not know. Upgrade "
            "pymc_partitions to read it."
        )
    return kind, saved, Arguments(node, node.value, kind.arguments, scope, {})


def read_new_noise(recipe: Mapping[str, Any], table: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Return new rows' weights and, if the noise has strata, their codes; -1 for a new one."""
    saved = recipe.get("noise", {})
    names = [*filter(None, [saved.get("weights")]), *saved.get("noise", ())]
    if absent := [name for name in names if name not in column_names(table)]:
        raise ValueError(
            f"A new observation's noise depends on {absent[0]!r}, which `new_rows` lacks. Add it."
        )
    rows = Table(table, names or column_names(table)[:1])
    weights = read_weights(rows, saved["weights"]) if "weights" in saved else np.ones(rows.n_rows)
    scope = Scope(rows, copy.deepcopy(recipe["memory"]))
    return weights, match_groups(saved["strata"], scope) if "strata" in saved else None


def _warn_if_meant(
    name: str, table: Any, spare: Sequence[str], unused: Sequence[str], is_offset: bool
) -> None:
    """Warn if a column that may be left out seems to be meant; the `unused` ones need another."""
    index = table.index.names if isinstance(table, pd.DataFrame) else []
    if near := [level for level in index if level is not None and _is_near(name, str(level))]:
        cure = f"The index has {near[0]!r}: if it is meant, use new_rows.reset_index()."
    elif near := [column for column in spare if _is_near(name, column)]:
        cure = f"If {near[0]!r} is that column, rename it; if not, drop it."
    elif unused and not is_offset:
        cure = f"{unused[0]!r} is used only with the rest of its grouping: add that, or drop it."
    else:
        return
    meaning = "leave out the offset" if is_offset else "are not for the fitted groups"
    warn(f"The new rows have no column {name!r}, so the predictions {meaning}. {cure}")


def _is_near(name: str, column: str) -> bool:
    """Tell whether two names differ by a slip, an abbreviation or an added word."""
    words = [
        {*map(fold, re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))}
        for text in (name, column)
    ]
    short, long = sorted((re.sub(r"[\W_]", "", fold(text)) for text in (name, column)), key=len)
    return (
        bool(words[0] and words[1] and (words[0] <= words[1] or words[1] <= words[0]))
        or sorted(short) == sorted(long)
        or (len(short) > 2 and long.startswith(short))
        or difflib.SequenceMatcher(None, short, long).ratio() >= 0.75
    )
