import arviz as az
import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import MU, PENALTY, SIGMA, Case, G, assert_agrees, fit, reload, worst_error
from scipy import stats

import pymc_partitions as pmp

ROUTES = ["ais", "pm.sample"]
QUIET = {"random_seed": 0, "progressbar": False}


def with_data(case):
    with pm.Model() as model:
        cell = pm.Data("cell", case.design.cell_index(case.data))
        partition = pmp.PartitionVariable("partition", case.design, PENALTY)
        observed = pm.Data("outcome", case.y)
        pmp.GPriorNormal("y", partition, observed, sigma=SIGMA, g=G, mu=MU, cell=cell)
    return model


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.long
def test_predictions_for_new_rows_from_a_reloaded_result(small, route, tmp_path):
    idata, exact = reload(fit(with_data(small), route), tmp_path), small.exact()
    before = pmp.summary(idata)
    cells = small.design.cell_index({"site": [1, 0, 0], "a": [2, 0, 1], "b": [1, 0, 1]})
    with with_data(small):
        pm.set_data({"cell": cells})
        new = pm.sample_posterior_predictive(idata, predictions=True, **QUIET)["predictions"]["y"]
        pm.set_data({"cell": small.space.row_cell})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, **QUIET)
    sd = np.hypot(SIGMA, exact.sd[cells])
    assert np.all(np.abs(new.values.mean(axis=(0, 1)) - exact.mean[cells]) < 5 * sd / np.sqrt(3000))
    np.testing.assert_allclose(new.values.std(axis=(0, 1)), sd, rtol=0.06)
    assert idata["posterior_predictive"]["y"].shape == (4, 1000, len(small.y))
    pd.testing.assert_frame_equal(pmp.summary(idata), before)


def test_an_unseen_level_is_named(small):
    with pytest.raises(ValueError, match="Column 'a' has 7"):
        small.design.cell_index({"site": [1], "a": [7], "b": [1]})


@pytest.mark.parametrize("outcome", ["binomial", "poisson"])
@pytest.mark.usefixtures("interpreted")
def test_count_predictions_take_new_sizes(small, outcome):
    with pm.Model() as model:
        cell, size = pm.Data("cell", small.space.row_cell), pm.Data("size", np.ones(len(small.y)))
        partition = pmp.PartitionVariable("partition", small.design)
        if outcome == "binomial":
            pmp.PooledBinomial("y", partition, small.y > 1, n=size, cell=cell)
        else:
            pmp.PooledPoisson("y", partition, small.y > 1, exposure=size, cell=cell)
        idata = fit(model)
        pm.set_data({"cell": [0, 11], "size": [100.0, 1000.0]})
        new = pm.sample_posterior_predictive(idata, predictions=True, **QUIET)["predictions"]["y"]
    expected = pmp.summary(idata)["mean"].to_numpy()[[0, 11]] * [100, 1000]
    np.testing.assert_allclose(new.values.mean(axis=(0, 1)), expected, rtol=0.05)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.usefixtures("interpreted")
@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
def test_loo_prefers_the_informative_model(route):
    case, results = Case.of((3, 2), 20, seed=3, step=1.5), {}
    for name, penalty in {"pooled as needed": 1, "one pool": 1000}.items():
        model = case.model(penalty)
        results[name] = idata = fit(model, route, draws=500)
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    center = idata["posterior"]["y_mean"].values[..., case.space.row_cell]
    np.testing.assert_allclose(idata["log_likelihood"]["y"], stats.norm.logpdf(case.y, center))
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7
    assert az.compare(results).index[0] == "pooled as needed"


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.usefixtures("interpreted")
def test_a_refit_reads_the_new_rows_and_keeps_the_priors_counts(small, route):
    model, rng = with_data(small), np.random.default_rng(0)
    fit(model, route, draws=100)
    cells, y = rng.integers(1, 12, 30), rng.normal(1, 1, 30)
    pm.set_data({"cell": cells, "outcome": y}, model=model)
    n = small.space.pool_sums(1.0)
    space = brute_force.Space(**vars(small.space) | {"row_cell": cells})
    exact = brute_force.normal(space, y, SIGMA, G / np.where(n > 0, n, len(small.y)), MU, PENALTY)
    idata = fit(model, route)
    assert_agrees(idata, exact)
    found = pmp.summary(idata)
    assert worst_error(found["mean"], exact) < 0.1
    np.testing.assert_array_equal(found["n"], np.bincount(cells, minlength=12))


@pytest.mark.usefixtures("interpreted")
def test_data_set_after_the_step_was_built_are_not_summarised_from_stale_sums(small):
    model = with_data(small)
    step = pmp.RashomonAIS(model=model)
    pm.set_data({"outcome": -small.y}, model=model)
    idata = fit(model, "pm.sample", step=step)
    assert worst_error(pmp.summary(idata)["mean"], small.exact(y=-small.y)) < 0.1


def test_a_refit_with_rows_of_two_lengths_is_refused(small):
    model = with_data(small)
    pm.set_data({"cell": [0, 1]}, model=model)
    with pytest.raises(ValueError, match="set all its data to the same rows"):
        fit(model)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.usefixtures("interpreted")
def test_do_and_observe(small, route):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design, pm.HalfNormal("penalty"))
        pmp.GPriorNormal("y", partition, None, sigma=pm.HalfNormal("sigma"), g=G, mu=MU)
    clone = pm.observe(pm.do(model, {"sigma": 1.3}), {"penalty": 0.5, "y": small.y})
    assert_agrees(fit(clone, route), small.exact(sigma=1.3, penalty=0.5))


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
@pytest.mark.usefixtures("interpreted")
def test_a_fixed_partition(small, fix):
    model, exact = fix(small.model(), {"partition": small.space.states[37]}), small.exact()
    idata = fit(model, "pm.sample", tune=0)
    np.testing.assert_allclose(pmp.summary(idata)["mean"], exact.law.mean()[37])
    draws = idata["posterior"]["y_mean"].values
    np.testing.assert_allclose(draws.std(axis=(0, 1)), exact.law.std()[37], rtol=0.06)
    with pytest.raises(ValueError, match=r"is fixed.*pm.sample\(\)"):
        fit(model)


def test_the_graph_can_be_drawn(small):
    source = pm.model_to_graphviz(small.model()).source
    assert "partition -> y_mean" in source
    assert "y_mean -> y" in source


@pytest.mark.parametrize("route", [*ROUTES, "exact", "pac_bayes"])
@pytest.mark.usefixtures("interpreted")
@pytest.mark.long
def test_two_partitions(small, route, tmp_path):
    other = Case.of((4,), 8, seed=0)
    with small.model() as model:
        second = pmp.PartitionVariable("second", other.design, PENALTY)
        pmp.GPriorNormal("z", second, other.y, sigma=SIGMA, g=G, mu=MU, means="level")
    idata = reload(fit(model, route), tmp_path)
    assert_agrees(idata, small.exact())
    assert_agrees(idata, other.exact(), "level", "second")
    assert worst_error(pmp.summary(idata, var_name="second")["mean"], other.exact()) < 0.1
    assert pmp.diagnostics(idata, var_name="partition").method == route
    assert len(pmp.rashomon_set(np.inf, model=model, var_name="second")) == 8
    with pytest.raises(ValueError, match=r"several partitions.*var_name"):
        pmp.summary(idata)
    if route == "ais":
        assert "partition" not in fit(model, var_name="second")["posterior"]


@pytest.mark.long
def test_two_partitions_can_add_up_in_one_outcome():
    case = Case.of((3, 3), 6, seed=1, step=1.0)
    parts = [Case(case.data, [factor], None) for factor in "ab"]
    with pm.Model() as model:
        means = [
            pmp.PoolMeans(f"{f}_mean", pmp.PartitionVariable(f, part.design, PENALTY), 0, 0.5)
            for f, part in zip("ab", parts, strict=True)
        ]
        pm.Normal(
            "y", means[0][case.data["a"].values] + means[1][case.data["b"].values], observed=case.y
        )
    log_joint = np.empty((4, 4))
    for i, j in np.ndindex(4, 4):
        pools = [p.space.pools[k][p.space.row_cell] for p, k in zip(parts, (i, j), strict=True)]
        covariance = np.eye(54) + 0.25 * sum(pool[:, None] == pool for pool in pools)
        log_joint[i, j] = stats.multivariate_normal(cov=covariance).logpdf(case.y)
    prior = parts[0].space.log_prior(PENALTY)
    mass = np.exp(log_joint + prior + prior[:, None] - log_joint.max())
    for idata in (fit(model, method, draws=2000) for method in ("pm.sample", "ais")):
        for name, own in zip("ab", (mass.sum(axis=1), mass.sum(axis=0)), strict=True):
            found = pmp.cut_probabilities(idata, var_name=name)["probability"]
            np.testing.assert_allclose(found, own / own.sum() @ parts[0].space.states, atol=0.05)


@pytest.mark.usefixtures("interpreted")
def test_a_named_model_with_dims_for_its_rows(small):
    with pm.Model("trial", coords={"row": [f"r{i}" for i in range(len(small.y))]}) as model:
        partition = pmp.PartitionVariable("partition", small.design, PENALTY)
        pmp.GPriorNormal("y", partition, small.y, sigma=SIGMA, g=G, mu=MU, dims="row")
    for route in ROUTES:
        idata = fit(model, route)
        assert idata["observed_data"]["trial::y"].sel(row="r2") == small.y[2]
        assert worst_error(pmp.summary(idata)["mean"], small.exact()) < 0.1
