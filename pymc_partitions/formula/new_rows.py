"""Apply a saved recipe to new rows, without the training data or the caller's code."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_partitions.design.table import Table, column_names
from pymc_partitions.storage.syntax import Node

from .covariates import Covariate, rebuild_covariate
from .evaluation import Scope, columns_needed
from .groupings import match_groups
from .offsets import check_offset, sum_offsets
from .specification import RECIPE_FORMAT


class NewRows(NamedTuple):
    """A formula's terms for new rows, in the order of the `Specification`.

    Attributes
    ----------
    covariates : tuple of Covariate
    offset : ndarray of float64 or None
        None if the formula has no offset, or the table has none of its columns.
    groups : tuple of (ndarray of int64 or None)
        For each grouping, each row's code, or -1 for a new group; None if a column is absent.
    """

    covariates: tuple[Covariate, ...]
    offset: np.ndarray | None
    groups: tuple[np.ndarray | None, ...]


def read_new_rows(recipe: Mapping[str, Any], table: Any) -> NewRows:
    """Evaluate a formula's covariates, offset and groupings on new rows.

    Parameters
    ----------
    recipe : dict
        From `Specification.recipe`, possibly by way of JSON.
    table : pandas.DataFrame, polars.DataFrame or dict of arrays
        It must have the covariates' columns.

    Returns
    -------
    NewRows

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
    offset_names = needs(recipe["offsets"])
    has_offset = not offset_names or any(name in header for name in offset_names)
    names += offset_names if has_offset else []
    is_given = []
    for term in recipe["groupings"]:
        is_given.append(all(name in header for name in needs(term["parts"])))
        names += needs(term["parts"]) if is_given[-1] else []
    scope = Scope(Table(table, list(dict.fromkeys(names)) or header[:1]), memory)

    nodes = [Node.from_json(saved) for saved in recipe["offsets"]]
    offset = sum_offsets(nodes, scope) if has_offset else None
    if offset is not None:
        check_offset(offset, nodes, recipe["family"], scope, None)
    return NewRows(
        covariates=tuple(rebuild_covariate(term, scope) for term in recipe["covariates"]),
        offset=offset,
        groups=tuple(
            match_groups(term, scope) if given else None
            for term, given in zip(recipe["groupings"], is_given, strict=True)
        ),
    )
