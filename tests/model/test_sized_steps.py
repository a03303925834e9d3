"""The prior of `fit` in models that are read from their graph, against importance sampling."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import step_oracle
from cases import fit

import pymc_partitions as pmp


def trial(shape, profiles=1, rows=24):
    """Each `plot` has one level of `a`, and an effect of its own."""
    rng, n_cells = np.random.default_rng(rows), profiles * np.prod(shape)
    cell = np.arange(rows) % n_cells
    site, *levels = np.unravel_index(cell, (profiles, *shape))
    data = pd.DataFrame(dict(zip("ab", levels, strict=False))).assign(cell=cell, site=site)
    data["plot"] = data["a"] + shape[0] * (np.arange(rows) // n_cells)
    data["y"] = rng.normal(1.5 * (data["a"] == 1) + 1.3 * rng.normal(size=rows)[data["plot"]])
    return data


def oracle(data, shape, profiles=1, ordered=True, pooling=0.2, step=None, has_plots=False):
    y, levels = data["y"].to_numpy(), profiles * np.array(shape)
    orders = [ordered] + [True] * (len(shape) - 1)
    listed = step_oracle.partitions(shape, orders, profiles, pooling=pooling, alike=profiles > 1)
    plots = [(data["plot"].nunique(), [0])] * has_plots
    return step_oracle.posterior(
        listed,
        "gaussian",
        data["cell"].to_numpy(),
        y,
        center=y.mean(),
        unit=y.std(),
        steps=step_oracle.Steps(levels, levels - profiles, len(y), plots, step),
        groups=[data["plot"].to_numpy()] * has_plots,
        n=60_000,
    )


def assert_matches(model, exact, means, *scales):
    """`scales` come in the oracle's order: the steps', the ratio, the noise and the plots'."""
    draws = fit(model)["posterior"]
    logs = np.log(np.stack([draws[name] for name in scales], axis=-1))
    assert exact.ess > 1000
    checks = [(draws["partition"].values * 1.0, exact.cuts, exact.cuts * (1 - exact.cuts))]
    for name, values in {"link": draws[means].values, "log_scales": logs}.items():
        mean, variance, distance = exact.mean[name], exact.sd[name] ** 2, exact.distance[name]
        checks += [(values, mean, variance), (abs(values - mean), distance, variance - distance**2)]
    for values, mean, variance in checks:
        ess = np.array([az.ess(each, method="mean") for each in np.moveaxis(values, 2, 0)])
        assert ess.min() > 150
        error = np.abs(values.mean(axis=(0, 1)) - mean)
        assert np.all(error < 4 * np.sqrt(variance * (1 / ess + 1 / exact.ess)))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 2), {}),
        ((3,), {"profiles": 2, "ordered": False}),
        ((3, 2), {"step": 0.3, "pooling": 0.7}),
    ],
    ids=["noise", "noise in unordered profiles", "step"],
)
@pytest.mark.long
def test_step_means(shape, options):
    data = trial(shape, options.get("profiles", 1))
    y, by = data["y"].to_numpy(), "site" if "profiles" in options else None
    unordered = [] if options.get("ordered", True) else ["a"]
    design = pmp.Design(data, list("ab"[: len(shape)]), by=by, unordered=unordered)
    with pm.Model() as model:
        pooling, noise = options.get("pooling", 0.2), pm.HalfNormal("noise", y.std())
        partition = pmp.PartitionVariable("partition", design, "adaptive", pooling=pooling)
        size = {"step": options["step"]} if "step" in options else {"noise": noise}
        means = pmp.StepMeans("m", partition, y.mean(), y.std(), **size)
        pm.Normal("y", means[design.cell_index(data)], noise, observed=y)
    assert_matches(model, oracle(data, shape, **options), "m", "m_scale", "m_ratio", "noise")


@pytest.mark.parametrize(
    ("terms", "shape", "options"),
    [
        ("pool(a, by=site)", (3,), {"profiles": 2}),
        ("pool(a, b) + (1|plot)", (3, 2), {"has_plots": True}),
    ],
    ids=["profiles", "whole plots"],
)
@pytest.mark.long
def test_a_formulas_model_that_is_read_from_its_graph(terms, shape, options):
    data = trial(shape, options.get("profiles", 1))
    with pmp.build_model(f"y ~ {terms}", data).copy() as model:
        pm.Potential("nothing", 0 * model["sigma"])
    scales = ["step_scale", "interaction_ratio", "sigma"] + ["1|plot_sigma"] * ("plot" in terms)
    assert_matches(model, oracle(data, shape, **options), "cell_mean", *scales)


def test_sizes_that_are_refused():
    design = pmp.Design({"a": [0, 1, 2]}, "a")
    with pm.Model():
        with pytest.raises(ValueError, match="`pooling` has no effect"):
            pmp.PartitionVariable("p", design, 1.0, pooling=0.2)
        with pytest.raises(ValueError, match="pooling"):
            pmp.PartitionVariable("p", design, "adaptive", pooling=1)
        partition = pmp.PartitionVariable("p", design, "adaptive")
        with pytest.raises(ValueError, match="Give only one"):
            pmp.StepMeans("m", partition, noise=1, step=1)
        for name in ("noise", "step"):
            with pytest.raises(ValueError, match=f"{name}.*positive"):
                pmp.StepMeans("m", partition, **{name: -1})
