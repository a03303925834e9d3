"""`fit`: from a formula and a table to a result, in one call."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.design.labels import listing
from pymc_partitions.fitting.build import build_model
from pymc_partitions.model.linear.built import BuiltBlock
from pymc_partitions.sampling import sample

_NEGLIGIBLE = 1e-12
_OPTIONS = [
    name for name in inspect.signature(sample).parameters if name not in ("model", "var_name")
]


def fit(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    prior: str = "steps",
    priors: Mapping[str, float] | None = None,
    levels: Mapping[str, Iterable[Any]] | None = None,
    control: Mapping[str, Any] | None = None,
    order: int | None = None,
    weights: str | None = None,
    counts: str | None = None,
    variance: str | None = None,
    noise: str | Sequence[str] | None = None,
    dropna: bool = False,
    log_likelihood: bool = False,
    **options: Any,
) -> Any:
    """Find which combinations of some factors differ, by averaging over their poolings.

    Parameters
    ----------
    formula : str
        As in Bambi, with one ``pool(...)`` term for the factors, such as
        ``"y ~ pool(dose, unordered(clinic), by=sex) + age + offset(np.log(years)) + (1|block)"``.
        ``(x|g)`` adds group slopes, and ``treated:pool(a, b)`` pools the effect of `treated`,
        which may have several arms.
    data : pandas.DataFrame, polars.DataFrame or dict of arrays
        One row per observation. Missing values are refused, unless `dropna` is set.
    family : {"gaussian", "t", "gamma", "bernoulli", "binomial", "poisson", "negativebinomial"}
        The likelihood, with the identity, logit or log link. A binomial outcome is written
        ``prop(successes, trials)``. "t" withstands outliers, and "gamma" suits positive
        measurements whose sd grows with their mean.
    prior : {"steps", "paper"}, default "steps"
        With "steps", a cut adds one step and shrunken interactions. "paper" gives every pool an
        independent mean, which pools away small real effects.
    priors : dict, optional
        What you expect, under the step prior. ``"step"`` is the size of a typical difference
        between two neighbouring levels, on the link scale; by default about four of its standard
        errors. ``"pooling"`` is the probability that two neighbours are exactly equal, by default
        0.2. ``"interaction"`` is a typical interaction as a share of a step, by default 0.7.
    levels : dict, optional
        ``{factor: [lowest, ..., highest]}``, for text whose order does not show.
    control : dict, optional
        ``{factor: level}``, the level that means "switched off". See :class:`Design`.
    order : int, optional
        The most factors in an interaction. By default all, or as many as a large design affords.
    weights : str, optional
        A column by which the variance of Normal or t rows is divided. These are not survey weights.
    counts, variance : str, optional
        For aggregated Normal rows, whose outcome is a group's mean: the columns of the groups'
        sizes and sample variances. The posterior is that of the raw rows. Without `variance`, the
        noise is learnt from the means alone.
    noise : str or list of str, optional
        Columns whose levels, or combinations of them, give Normal or t rows their own sd. The sds
        are shrunk toward a common one, and are stored as `noise_sigma`.
    dropna : bool, default False
        Whether to leave out the rows with a missing value in a column that the formula uses. Their
        number is logged and reported, and a level that loses all its rows gets a warning.
    log_likelihood : bool, default False
        Whether to store each row's log likelihood, which ``az.loo`` and ``az.compare`` need.
    **options
        Those of :func:`sample`, such as `draws`, `method`, `random_seed` and `progressbar`.

    Returns
    -------
    InferenceData or DataTree
        ``posterior["cell_mean"]`` follows the rows of :func:`summary`. It is on the outcome's
        scale, at the mean of each numeric variable, over the mix of each categorical one, and at
        zero group effects and zero offset. The coefficients have the names of their terms, beside
        `sigma`, `nu` or `alpha`, `step_scale` and `interaction_ratio`.

    Warns
    -----
    SamplingWarning
        If :func:`diagnostics` finds a reason to distrust the result.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 2, 5] * 4, "y": [1, 2, 9, 2, 1, 8, 1, 1, 9, 2, 2, 8]}
    >>> idata = pmp.fit("y ~ pool(dose)", data, progressbar=False)
    >>> pmp.top_partitions(idata, 1)["partition"][0]
    'dose: 1, 2 | 5'
    """
    if unknown := [name for name in options if name not in _OPTIONS]:
        advice = " Groups go in the formula: `pool(..., by=group)`." if "by" in unknown else ""
        raise TypeError(
            f"`fit` has no option {listing(unknown)}.{advice} Beside its own, it takes those of "
            f"`pmp.sample`: {', '.join(_OPTIONS)}."
        )
    model = build_model(
        formula,
        data,
        family=family,
        prior=prior,
        priors=priors,
        levels=levels,
        control=control,
        order=order,
        weights=weights,
        counts=counts,
        variance=variance,
        noise=noise,
        dropna=dropna,
    )
    if log_likelihood and not options.get("keep_means", True):
        raise ValueError("`log_likelihood=True` needs the cell means. Leave `keep_means` out.")
    idata = sample(model=model, **options)
    if log_likelihood:
        _add_log_likelihood(idata, model, options.get("progressbar", True))
        _part_ties(idata["log_likelihood"][model.observed_RVs[0].name].values)
    return idata


def _part_ties(values: NDArray) -> None:
    """Let the draws of a row that is certain, or has no trials, differ, since `az.loo` needs it."""
    rng = np.random.default_rng(0)
    for draws in values:
        is_certain = (draws <= 0) & (draws > -_NEGLIGIBLE)
        draws[is_certain] -= _NEGLIGIBLE * rng.random(np.count_nonzero(is_certain))


def _add_log_likelihood(idata: Any, model: pm.Model, progressbar: bool) -> None:
    if (block := BuiltBlock.of(model)) is None:
        pm.compute_log_likelihood(idata, model=model, progressbar=progressbar)
        return
    name, posterior = model.observed_RVs[0].name, idata["posterior"]
    [rows] = idata["observed_data"][name].dims
    coords = {dim: posterior[dim].values for dim in ("chain", "draw")}
    coords[rows] = idata["observed_data"][rows].values
    values = block.log_likelihood(posterior).reshape([len(labels) for labels in coords.values()])
    idata["log_likelihood"] = xr.Dataset({name: (tuple(coords), values)}, coords)
