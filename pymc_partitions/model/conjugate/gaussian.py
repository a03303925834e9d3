"""Normal pool means: under the g-prior with Normal rows, or free for any likelihood."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_partitions.design import Rows
from pymc_partitions.model.arguments import check_range, column, known, scalar
from pymc_partitions.model.conjugate.outcome import OutcomeBuilder
from pymc_partitions.model.conjugate.tied import GPriorRV, TiedNormalRV
from pymc_partitions.model.graphs import is_random
from pymc_partitions.storage.record import read_link

# Past this ratio, the lightest cell drowns in the rounding of the cumulative sums.
_MAX_WEIGHT_RATIO = 1e12


def GPriorNormal(
    name: str,
    partition: TensorVariable,
    observed: Any,
    *,
    sigma: Any = None,
    g: Any = None,
    mu: Any = None,
    offset: Any = 0,
    weights: Any = None,
    variance: Any = None,
    cell: Any = None,
    means: str | None = None,
    dims: str | None = None,
) -> TensorVariable:
    """Add Normal rows, and their pool means under Zellner's g-prior.

    A pool's mean is Normal(mu, g * sigma**2 / its rows), and a row is Normal(offset + its pool's
    mean, sigma**2 / its weight). The prior counts the design's rows, by their weights, and
    `set_data` does not change it. A pool without rows counts all rows.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    partition : PartitionVariable
        The partition of the cells.
    observed : Series, array, pm.Data or None
        One value per row of the design; the group means if the design has `counts`.
    sigma : float or tensor, optional
        The sd of a row. By default, the residual sd with a free mean for every cell.
    g : float or tensor, optional
        The prior variance of a pool's mean, relative to its sampling variance. By default, the
        number of rows.
    mu : float or tensor, optional
        The prior mean. By default, the weighted mean of `observed`, less `offset` if that is data.
    offset : float, array or tensor, default 0
        Added to each row's mean, such as ``pm.math.dot(covariates, beta)``.
    weights : array or pm.Data, optional
        Precision weights, one per row.
    variance : array, optional
        The groups' sample variances (ddof=1), for aggregated data. Groups of one may have NaN.
    cell : pm.Data, optional
        ``design.cell_index(data)``, so that `set_data` can put in new rows.
    means : str, optional
        The name of the cell means, ``f"{name}_mean"`` by default. They follow ``design.cells``.
    dims : str, optional
        The dimension of the rows.

    Returns
    -------
    TensorVariable
        The observed variable.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> design = pmp.Design({"dose": [1, 1, 2, 2]}, "dose")
    >>> with pm.Model() as model:
    ...     partition = pmp.PartitionVariable("partition", design)
    ...     y = pmp.GPriorNormal("y", partition, observed=[0.1, 0.3, 1.2, 0.9])
    >>> model.free_RVs
    [partition, y_mean]
    """
    outcome = OutcomeBuilder(name, partition, means, cell, dims)
    rows, n_cells = outcome.rows, outcome.layout.n_cells
    observed, y = outcome.read_observed(observed)
    shift = column(offset, "offset", rows)
    weight = column(1.0 if weights is None else weights, "weights", rows, "positive")
    row_weight = np.broadcast_to(known(weight, "weights"), len(rows))
    precision = row_weight if rows.counts is None else row_weight * rows.counts
    cell_weight = np.bincount(rows.cell, precision, n_cells)
    if cell_weight.sum() > _MAX_WEIGHT_RATIO * cell_weight[cell_weight > 0].min():
        raise ValueError(
            f"One cell has less than {1 / _MAX_WEIGHT_RATIO:g} of all `weights`, which is lost to "
            "rounding. Drop its rows, or raise the smallest weights."
        )
    if variance is not None and weight.is_symbolic:
        raise ValueError("With `variance`, `weights` cannot change. Pass an array, not `pm.Data`.")
    within = _within_groups(variance, rows, row_weight)

    net: Any = y if y is None or shift.values is None else y - shift.values
    if net is None and (sigma is None or mu is None):
        raise ValueError("Without `observed`, `sigma` and `mu` have no defaults. Pass both.")
    if sigma is None:
        if shift.values is None:
            raise ValueError(
                "`sigma` cannot be estimated beforehand, since `offset` is unknown. Give it a "
                "prior, such as `sigma=pm.HalfNormal('sigma', 1)`, or a number."
            )
        sigma = _residual_sd(rows, net, precision, cell_weight, within)
    if mu is None:
        mu = np.average(net, weights=precision)
    g = outcome.layout.n.sum() if g is None else g
    mu, sigma, g = scalar(mu, "mu"), scalar(sigma, "sigma", "positive"), scalar(g, "g", "positive")

    groups = outcome.groups(y, *within)
    values = outcome.add_means(GPriorRV, mu, sigma, g, groups=groups, weights=cell_weight)
    center = values[outcome.cell]
    if shift.is_symbolic or np.any(shift.values):
        center = center + shift.expression
    scale = None if weights is None else weight.expression
    if (counts := outcome.add_counts()) is not None:
        scale = weight.expression * counts
    if groups is not None and variance is not None and is_random(sigma):
        pm.Potential(f"{name}_within", groups.log_within(sigma, pt.log))
    sd = sigma if scale is None else sigma / pt.sqrt(scale)
    return outcome.add_rows(pm.Normal, center, sd, observed=observed)


def _within_groups(variance: Any, rows: Rows, weight: NDArray) -> tuple[float, float, float]:
    """Return the constant, the degrees of freedom and the sum of squares within groups."""
    if variance is None:
        return 0.0, 0.0, 0.0
    if rows.counts is None:
        raise ValueError(
            "`variance` is for aggregated data, but the design has no `counts`. Name the column of "
            "group sizes in `pmp.Design(..., counts=...)`. For known row variances use `weights`."
        )
    variance = np.nan_to_num(rows.read(variance, "`variance`", allow_missing=rows.counts == 1))
    check_range(variance, "variance", "0 or more")
    spare = rows.counts - 1
    constant = 0.5 * np.sum(spare * np.log(weight / (2 * math.pi)) - np.log(rows.counts))
    return float(constant), float(spare.sum()), float(np.sum(spare * weight * variance))


def _residual_sd(
    rows: Rows, y: Any, precision: NDArray, cell_weight: NDArray, within: tuple[float, ...]
) -> float:
    """Return the residual sd of the model with a free mean for every cell."""
    cure = "Pass `sigma`, as a number or with a prior such as `pm.HalfNormal('sigma', 1)`."
    _, spare, squares = within
    if np.ptp(y) == 0 and squares == 0:
        raise ValueError(
            "`observed` is constant, so there is nothing to explain and `sigma` would be 0. Check "
            "that it is the right column."
        )
    if rows.counts is not None and not spare and np.any(rows.counts > 1):
        raise ValueError(
            f"Aggregated data need `variance`, the groups' variances, to estimate sigma. {cure}"
        )
    freedom = spare + len(rows) - np.count_nonzero(cell_weight)
    if not freedom:
        raise ValueError(f"No cell has replicates from which to estimate sigma. {cure}")
    y = y - y.mean()
    totals = np.bincount(rows.cell, precision * y, len(cell_weight))
    residual = y - (totals / np.where(cell_weight > 0, cell_weight, 1.0))[rows.cell]
    squares += np.sum(precision * np.square(residual))
    if squares <= 1e-24 * np.sum(precision * np.square(y)):
        raise ValueError(
            f"`observed` is constant within every cell, so the estimate of sigma is 0. {cure}"
        )
    return math.sqrt(squares / freedom)


def PoolMeans(
    name: str, partition: TensorVariable, mu: Any = 0, sigma: Any = 1, *, link: str | None = None
) -> TensorVariable:
    """Add per-cell values that are equal within a pool and independently Normal across pools.

    Index them with ``design.cell_index(data)``, use them in any differentiable likelihood, and
    call plain ``pm.sample()``. They take the place of an intercept.

    Parameters
    ----------
    name : str
        The name of the values. They follow ``design.cells``.
    partition : PartitionVariable
        The partition of the cells.
    mu, sigma : float or tensor, default 0 and 1
        The mean and the sd of a pool's value.
    link : {"identity", "log", "logit"}, optional
        What the values are: means, their logarithms, or log odds. The model and its draws keep that
        scale, and the package's answers undo it, as for :func:`fit`. Without it, answers describe
        the values as they are, and a ratio or ``type="response"`` warns.

    Returns
    -------
    TensorVariable
        One value per cell.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 1, 2, 2], "cured": [0, 1, 1, 1]}
    >>> design = pmp.Design(data, "dose")
    >>> with pm.Model():
    ...     partition = pmp.PartitionVariable("partition", design)
    ...     logit = pmp.PoolMeans("logit", partition, sigma=2, link="logit")
    ...     y = pm.Bernoulli("y", logit_p=logit[design.cell_index(data)], observed=data["cured"])
    """
    outcome = OutcomeBuilder(name, partition, has_rows=False)
    prior = scalar(mu, "mu"), scalar(sigma, "sigma", "positive")
    return outcome.add_means(TiedNormalRV, *prior, link=read_link(link))
