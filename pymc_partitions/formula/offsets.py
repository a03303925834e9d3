"""Add up and check the ``offset(...)`` terms."""

from collections.abc import Sequence

import numpy as np

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.table import describe_rows
from pymc_partitions.families import Family
from pymc_partitions.storage.syntax import Node

from .evaluation import Scope

_LARGEST_LOG = 40  # no exposure is e**40


def sum_offsets(nodes: Sequence[Node], scope: Scope) -> np.ndarray | None:
    """Return the total offset of each row, or None if the formula has none."""
    if not nodes:
        return None
    total = np.zeros(scope.table.n_rows)
    for node in nodes:
        with np.errstate(invalid="ignore"):
            total += scope.numbers(node, scope.vector(node))
    return total


def check_offset(
    offset: np.ndarray, nodes: Sequence[Node], family: Family, scope: Scope, y: np.ndarray | None
) -> None:
    """Require a finite offset, but for zero exposure; new rows have no outcome `y`."""
    text = " + ".join(f"offset({node})" for node in nodes)
    if not family.has_exposure:
        scope.check_finite(text, offset)
        return
    unexposed = np.isneginf(offset)
    finite = np.where(unexposed, 0, offset)
    scope.check_finite(text, finite)
    if y is None:
        return
    if (impossible := unexposed & (y > 0)).any():
        raise ValueError(
            f"{text} gives zero exposure to "
            f"{describe_rows(impossible, 'row', scope.table.index)} with a count above 0, which "
            "is impossible. Correct the exposure or drop those rows."
        )
    if finite.max() > _LARGEST_LOG:
        warn(
            f"{text} reaches {finite.max():g}, but an offset is on the log scale. If it is an "
            f"exposure, write offset(np.log({nodes[0]}))."
        )
