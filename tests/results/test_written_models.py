"""Answers for models written by hand: links, shared partitions, names and prior draws.

Prior draws stand in for a posterior, since reading them is the same and takes no sampler.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from cases import fit, reload
from scipy.special import expit

import pymc_partitions as pmp
from pymc_partitions.model.linear.rows import publish_rows
from pymc_partitions.model.linear.steps import find_step_means
from pymc_partitions.storage.containers import assemble, read_groups
from pymc_partitions.storage.reading import Result

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"dose": [1, 2, 5] * 8, "hours": RNG.uniform(1, 3, 24), "n": [3, 9] * 12})
TABLE["events"], TABLE["cured"] = RNG.poisson(2 * TABLE["hours"]), RNG.binomial(TABLE["n"], 0.4)
DESIGN = pmp.Design(TABLE, "dose")
CELL = DESIGN.cell_index(TABLE)


def partition():
    return pmp.PartitionVariable("p", DESIGN, "adaptive")


def count_rows(model):
    """Do what a sampler does before it runs."""
    first = find_step_means(model.deterministics[:1])[0]
    publish_rows(model, "p", first, first.owner.op.facts.basis.layout)


@pytest.fixture(scope="module")
def prior():
    """Four sets of means on one partition, and parameters of several shapes."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"), pm.Model() as model:
        p = partition()
        log_rate = pmp.StepMeans("log_rate", p, sigma=0.3, link="log")
        log_odds = pmp.StepMeans("log_odds", p, link="logit")
        pmp.StepMeans("level", p, mu=50, link="identity")
        pmp.StepMeans("bare", p, mu=50)
        model.add_coord("side", ["left", "right"])
        pm.Normal("slopes", [0, 10], dims="side")
        pm.Normal("square", np.array([[0, 100], [200, 300]]))
        pm.Normal("long", np.arange(40) * 100)
        rate = pm.math.exp(log_rate)[CELL] * TABLE["hours"].to_numpy()
        pm.Poisson("events", rate, observed=TABLE["events"])
        pm.Binomial("cured", TABLE["n"], logit_p=log_odds[CELL], observed=TABLE["cured"])
        count_rows(model)
        return pm.sample_prior_predictive(200, random_seed=1)


@pytest.fixture(scope="module")
def idata(prior):
    groups = read_groups(prior)
    return assemble({"posterior": groups["prior"], "constant_data": groups["constant_data"]})


def draws(idata, name):
    return idata["posterior"][name].values[0]


@pytest.mark.parametrize(
    ("name", "inverse"),
    [("log_rate", np.exp), ("log_odds", expit), ("level", np.array), ("bare", np.array)],
)
def test_means_are_on_the_outcomes_scale(idata, name, inverse, tmp_path):
    means = inverse(draws(idata, name))
    for result in (idata, reload(idata, tmp_path)):
        found = pmp.summary(result, var_name=name)
        np.testing.assert_allclose(found["mean"], means.mean(axis=0))
        np.testing.assert_allclose(found["upper"], np.quantile(means, 0.975, axis=0))
    steps = pmp.effects(idata, "dose", var_name=name)["mean"]
    np.testing.assert_allclose(steps, np.diff(means).mean(axis=0))
    for table in (
        pmp.marginal_means(idata, "dose", var_name=name),
        pmp.predict(idata, {"dose": [1, 2, 5]}, var_name=name),
    ):
        np.testing.assert_allclose(table["mean"], means.mean(axis=0))


@pytest.mark.parametrize(("name", "scale"), [("log_rate", "ratio"), ("log_odds", "odds_ratio")])
def test_ratios_are_the_links_differences(idata, name, scale):
    values, options = draws(idata, name), {"scale": scale, "var_name": name}
    found = pmp.effects(idata, "dose", **options)
    np.testing.assert_allclose(found["mean"], np.exp(np.diff(values).mean(axis=0)))
    np.testing.assert_allclose(found["p_zero"], 1 - draws(idata, "p").mean(axis=0))
    one = pmp.contrast(idata, {"dose": 5}, {"dose": 1}, **options)["mean"]
    assert one == pytest.approx(np.exp(np.mean(values[:, 2] - values[:, 0])))
    undone = pmp.summary(idata, type="response", var_name=name)
    pd.testing.assert_frame_equal(undone, pmp.summary(idata, var_name=name))
    assert f"central 95% interval of the {scale.replace('_', ' ')}" in words(idata, name)


def words(idata, name):
    return " ".join(str(pmp.report(idata, var_name=name)).split())


def test_without_a_link_ratios_warn(idata):
    for ask in (
        lambda name: pmp.effects(idata, "dose", scale="ratio", var_name=name),
        lambda name: pmp.contrast(idata, {"dose": 5}, {"dose": 1}, scale="ratio", var_name=name),
        lambda name: pmp.summary(idata, type="response", var_name=name),
        lambda name: pmp.marginal_means(idata, "dose", type="response", var_name=name),
    ):
        ask("level")
        with pytest.warns(UserWarning, match="'bare' as they are.*`link='log'`"):
            ask("bare")
    with pytest.raises(ValueError, match=r"needs probabilities.*link='log'"):
        pmp.effects(idata, "dose", scale="odds_ratio", var_name="log_rate")


@pytest.mark.parametrize("means", [pmp.StepMeans, pmp.PoolMeans])
def test_a_bad_link_leaves_the_model_alone(means):
    with pm.Model() as model:
        p = partition()
        for link in ("probit", np.log, ["log"]):
            with pytest.raises(
                ValueError, match="`link` must be one of 'identity', 'log', 'logit'"
            ):
                means("m", p, link=link)
    assert list(model.named_vars) == ["p"]


@pytest.mark.parametrize(
    ("name", "y", "size", "column"),
    [("log_rate", "events", "hours", "exposure"), ("log_odds", "cured", "n", "trials")],
)
def test_each_set_of_means_has_its_own_rows(idata, name, y, size, column):
    totals = TABLE.groupby("dose").sum()
    np.testing.assert_allclose(pmp.summary(idata, var_name=name)[column], totals[size])
    np.testing.assert_allclose(Result(idata, name).record.raw_mean, totals[y] / totals[size])
    ax = pmp.plot_means(idata, var_name=name)
    assert ax.get_xlabel() == ("exp(log_rate)" if y == "events" else "invlogit(log_odds)")
    plt.close("all")


@pytest.mark.parametrize("rows", ["overdispersed", "logged", "inflated", "spread"])
def test_raw_means_are_those_of_the_cells_or_unknown(rows):
    y = TABLE["events"] + 1
    with pm.Model() as model:
        eta, sd = pmp.StepMeans("m", partition(), link="log")[CELL], pm.HalfNormal("sd")
        expected = np.full(3, np.nan)
        if rows == "overdispersed":
            mu = pm.math.exp(eta + pm.Normal("slope") * TABLE["hours"].to_numpy())
            pm.NegativeBinomial("y", mu=mu, alpha=sd, observed=y)
            expected = np.log(y.groupby(CELL).mean())
        elif rows == "logged":
            pm.Normal("y", eta, sd, observed=np.log(y))
            expected = np.log(y).groupby(CELL).mean()
        elif rows == "inflated":
            pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.math.exp(eta), observed=y)
        else:
            pm.Normal("y", 0, pm.math.exp(eta), observed=y)
    count_rows(model)
    _, raw_mean, exposure = model["p_statistics"].get_value()
    np.testing.assert_allclose(raw_mean, expected)
    assert np.isnan(exposure).all()


@pytest.mark.parametrize("keep_means", [True, False])
def test_closed_forms_under_a_link(keep_means, tmp_path):
    logged = np.log(TABLE["events"] + 1)

    def sample(link):
        with pm.Model() as model:
            means = pmp.PoolMeans("m", pmp.PartitionVariable("p", DESIGN), link=link)
            pm.Normal("y", means[CELL], 1.5, observed=logged)
        return fit(model, "exact", keep_means=keep_means)

    plain, linked = sample("identity"), reload(sample("log"), tmp_path)
    del linked["constant_data"]
    pd.testing.assert_frame_equal(pmp.cut_probabilities(linked), pmp.cut_probabilities(plain))
    assert pmp.diagnostics(linked).log_evidence == pmp.diagnostics(plain).log_evidence
    x = np.linspace(-3, 6, 2001)
    density = pmp.cell_distribution(plain, x)["pdf"].to_numpy().reshape(3, -1)
    found = pmp.summary(linked)
    assert (abs(found["mean"] - np.trapezoid(density * np.exp(x), x)) < 4 * found["mcse"]).all()
    assert (found["mcse"] < 0.03 * found["sd"]).all()


def test_only_steps_share_a_partition():
    for first, second in [(pmp.StepMeans, pmp.PoolMeans), (pmp.PoolMeans, pmp.StepMeans)]:
        with pm.Model():
            first("a", p := partition())
            with pytest.raises(ValueError, match=r"only `pmp\.StepMeans` can share"):
                second("b", p)


def test_names(idata, fits):
    first = pmp.summary(idata, var_name="log_rate")
    for name in (None, "p"):
        pd.testing.assert_frame_equal(pmp.summary(idata, var_name=name), first)
    with pytest.raises(ValueError, match=r"no partition 'm'.*'p', 'log_rate', .*'bare'"):
        pmp.summary(idata, var_name="m")
    conjugate = fits("ais")
    pd.testing.assert_frame_equal(pmp.summary(conjugate, var_name="y_mean"), pmp.summary(conjugate))


def test_the_report_lists_every_other_parameter(idata):
    text = words(idata, "level").partition("Other parameters")[2].partition("Best")[0]
    for name in ("log_rate", "log_odds", "level", "bare"):
        assert f"{name}_scale" in text
        assert f"{name}_z" not in text
        assert (f"`var_name={name!r}`" in text) == (name != "level")
    assert "slopes[right]" in text
    corner = float(text.partition("square[1, 0] ")[2].split()[0])
    assert corner == pytest.approx(draws(idata, "square")[:, 1, 0].mean(), abs=0.1)
    assert "long 40 0 3,900" in text


def test_prior_draws(prior, idata):
    cuts = pmp.cut_probabilities(prior)
    np.testing.assert_allclose(cuts["probability"], draws(idata, "p").mean(axis=0))
    assert cuts.attrs["group"] == pmp.summary(prior).attrs["method"] == "prior"
    found, read = (pmp.effects(own, "dose", var_name="log_odds") for own in (prior, idata))
    pd.testing.assert_frame_equal(found.assign(rests_on="data"), read)
    assert set(found["rests_on"]) == {"prior"}
    for judge in (pmp.report, pmp.diagnostics):
        with pytest.raises(ValueError, match="has no posterior"):
            judge(prior)
    with pytest.raises(ValueError, match=r"has no prior.*sample_prior_predictive"):
        pmp.effects(idata, "dose", group="prior")
    with pytest.raises(ValueError, match="`group` must be one of"):
        pmp.cut_probabilities(prior, group="prior_predictive")


@pytest.mark.usefixtures("interpreted")
def test_the_prior_beside_a_posterior_does_not_see_the_data(small, fits):
    with small.model():
        drawn = read_groups(pm.sample_prior_predictive(100, random_seed=1))["prior"]
    both = assemble(read_groups(fits("exact")) | {"prior": drawn})
    pd.testing.assert_frame_equal(pmp.cut_probabilities(both), pmp.cut_probabilities(fits("exact")))
    found = pmp.cut_probabilities(both, group="prior")["probability"]
    np.testing.assert_allclose(found, drawn["partition"].mean(["chain", "draw"]))
    steps = np.diff(drawn["y_mean"].values.reshape(100, -1, 2)).mean(axis=0).ravel()
    np.testing.assert_allclose(pmp.effects(both, "b", group="prior")["mean"], steps, atol=1e-12)
