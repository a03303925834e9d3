"""Add up and check the ``offset(...)`` terms."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.special import softmax, xlogy

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.table import describe_rows
from pymc_partitions.families import Family
from pymc_partitions.families.links import LOG, MAX_EXPONENT
from pymc_partitions.storage.syntax import Node

from .evaluation import Scope

_LARGEST_LOG = 40  # no exposure is e**40
_CLEARLY = 20  # a gain in the counts' log likelihood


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
    unexposed = np.isneginf(offset) & family.has_exposure
    finite = np.where(unexposed, 0, offset)
    scope.check_finite(text, finite)
    if y is None or family.link is not LOG:
        return
    if (impossible := unexposed & (y > 0)).any():
        raise ValueError(
            f"{text} gives zero exposure to "
            f"{describe_rows(impossible, 'row', scope.table.index)} with a count above 0, which "
            "is impossible. Correct the exposure or drop those rows."
        )
    _check_logged(offset[~unexposed], y[~unexposed] * family.has_exposure, text, nodes[0])


def _check_logged(offset: np.ndarray, y: np.ndarray, text: str, node: Node) -> None:
    """Look for an exposure that was given in place of its logarithm."""
    if not len(offset):
        raise ValueError(f"{text} gives zero exposure to every row. Correct the exposure.")
    cure = f"an offset is on the log scale. If it is an exposure, write offset(np.log({node}))."
    if offset.max() > 2 * _LARGEST_LOG or offset.max() < -MAX_EXPONENT:
        raise ValueError(f"{text} runs from {offset.min():g} to {offset.max():g}, but {cure}")
    if offset.max() > _LARGEST_LOG:
        warn(f"{text} reaches {offset.max():g}, but {cure}")
    elif offset.min() >= 0 and y.any() and not re.search(r"log|ln", text, re.IGNORECASE):
        shares = softmax(offset), offset / max(offset.sum(), 1e-300)
        if xlogy(y, shares[1]).sum() - xlogy(y, shares[0]).sum() > _CLEARLY:
            warn(
                f"The outcome is more nearly in proportion to {node} than to its exponential, "
                f"but {cure}"
            )
