"""Binary and count outcomes, with conjugate priors on their pools."""

from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable
from scipy.special import gammaln

from pymc_partitions.model.arguments import (
    Column,
    check_exposure,
    check_trials,
    check_whole,
    column,
    known,
    scalar,
)
from pymc_partitions.model.conjugate.outcome import OutcomeBuilder
from pymc_partitions.model.conjugate.tied import TiedBetaRV, TiedGammaRV


def PooledBinomial(
    name: str,
    partition: TensorVariable,
    observed: Any,
    *,
    n: Any = 1,
    alpha: Any = None,
    beta: Any = None,
    cell: Any = None,
    means: str | None = None,
    dims: str | None = None,
) -> TensorVariable:
    """Add Binomial rows, and their pools' probabilities under a Beta prior.

    By default the prior is centred on the overall rate, and is worth one event of the rarer kind.
    That stays vague on the log-odds scale however rare the events are.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    partition : PartitionVariable
        The partition of the cells.
    observed : Series, array, pm.Data or None
        The successes in each row of the design; the groups' totals if the design has `counts`.
    n : int, array or pm.Data, default 1
        The trials in each row. With `counts`, a single number is multiplied by them.
    alpha, beta : float or tensor, optional
        The parameters of the Beta prior. If one is given, the other centres the prior.
    cell : pm.Data, optional
        ``design.cell_index(data)``, so that `set_data` can put in new rows.
    means : str, optional
        The name of the cells' probabilities, ``f"{name}_mean"`` by default.
    dims : str, optional
        The dimension of the rows.

    Returns
    -------
    TensorVariable
        The observed variable.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> design = pmp.Design({"dose": [1, 2, 5]}, "dose")
    >>> with pm.Model():
    ...     partition = pmp.PartitionVariable("partition", design)
    ...     y = pmp.PooledBinomial("y", partition, observed=[2, 3, 14], n=40)
    """
    outcome = OutcomeBuilder(name, partition, means, cell, dims)
    observed, y = outcome.read_observed(observed)
    size = column(n, "n", outcome.rows, "0 or more")
    check_whole(known(size, "n"), "n")
    trials = _per_row(size, outcome)
    odds, log_ways = None, 0.0
    if y is not None:
        check_whole(y, "observed")
        check_trials(y, trials)
        odds = (y.sum() + 0.5) / (np.sum(trials - y) + 0.5)
        if outcome.rows.counts is not None and np.array_equal(trials, outcome.rows.counts):
            # The rows behind these groups were single trials, in a known order.
            log_ways = np.sum(gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1))
    if alpha is None and beta is None and odds is not None:
        alpha = max(1.0, odds)
    params = _centered_prior(alpha, beta, odds)
    values = outcome.add_means(TiedBetaRV, *params, groups=outcome.groups(y, -log_ways))
    total = _per_row_expression(size, outcome).astype("int64")
    return outcome.add_rows(pm.Binomial, total, values[outcome.cell], observed=observed)


def PooledPoisson(
    name: str,
    partition: TensorVariable,
    observed: Any,
    *,
    exposure: Any = 1,
    alpha: Any = None,
    beta: Any = None,
    cell: Any = None,
    means: str | None = None,
    dims: str | None = None,
) -> TensorVariable:
    """Add Poisson rows, and their pools' rates under a Gamma prior.

    By default the prior is centred on the overall rate, and is worth one event.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    partition : PartitionVariable
        The partition of the cells.
    observed : Series, array, pm.Data or None
        The events in each row of the design; the groups' totals if the design has `counts`.
    exposure : float, array or tensor, default 1
        Multiplies each row's rate. With `counts`, a single number is multiplied by them.
    alpha, beta : float or tensor, optional
        The shape and the rate of the Gamma prior. If one is given, the other centres the prior.
    cell : pm.Data, optional
        ``design.cell_index(data)``, so that `set_data` can put in new rows.
    means : str, optional
        The name of the cells' rates, ``f"{name}_mean"`` by default.
    dims : str, optional
        The dimension of the rows.

    Returns
    -------
    TensorVariable
        The observed variable.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> design = pmp.Design({"age": [20, 40, 60]}, "age")
    >>> with pm.Model():
    ...     partition = pmp.PartitionVariable("partition", design)
    ...     y = pmp.PooledPoisson("y", partition, observed=[1, 4, 19], exposure=[80, 120, 95])
    """
    outcome = OutcomeBuilder(name, partition, means, cell, dims)
    observed, y = outcome.read_observed(observed)
    size = column(exposure, "exposure", outcome.rows, "0 or more")
    rate = None
    if y is not None:
        check_whole(y, "observed")
    if y is not None and size.values is not None:
        total = _per_row(size, outcome)
        check_exposure(y, total)
        rate = (y.sum() + 0.5) / total.sum()
    params = _centered_prior(1.0 if alpha is None and beta is None else alpha, beta, rate)
    values = outcome.add_means(TiedGammaRV, *params, groups=outcome.groups(y))
    mu = values[outcome.cell] * _per_row_expression(size, outcome)
    return outcome.add_rows(pm.Poisson, mu, observed=observed)


def _per_row(size: Column, outcome: OutcomeBuilder) -> NDArray:
    counts = outcome.rows.counts
    values = size.values if counts is None or size.expression.ndim else size.values * counts
    return np.broadcast_to(values, len(outcome.rows))  # type: ignore[arg-type]


def _per_row_expression(size: Column, outcome: OutcomeBuilder) -> TensorVariable:
    if outcome.rows.counts is None or size.expression.ndim:
        return size.expression
    return size.expression * outcome.add_counts()


def _centered_prior(alpha: Any, beta: Any, ratio: float | None) -> tuple[Any, Any]:
    """Fill in the missing parameter so that alpha / beta is `ratio`."""
    if ratio is None and (alpha is None or beta is None):
        raise ValueError(
            "The default prior needs the overall rate, which is unknown without `observed` or with "
            "a random `exposure`. Pass both `alpha` and `beta`."
        )
    alpha = None if alpha is None else scalar(alpha, "alpha", "positive")
    beta = alpha / np.float64(ratio) if beta is None else scalar(beta, "beta", "positive")
    return beta * np.float64(ratio) if alpha is None else alpha, beta
