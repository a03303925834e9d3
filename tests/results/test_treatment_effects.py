"""The answers about a pooled effect, against its draws and the truth behind the data."""

from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import pymc_partitions as pmp

OPTIONS = {"draws": 400, "random_seed": 1, "cores": 1, "progressbar": False}
FORMULA = "y ~ pool(age, site) + treated:pool(age, site)"
TREATED = {"var_name": "treated"}


def table(n=1600, seed=0):
    rng = np.random.default_rng(seed)
    age, site, treated = rng.integers(4, size=n), rng.integers(2, size=n), rng.random(n) < 0.3
    noise = rng.normal(size=n)
    return pd.DataFrame({"age": age, "site": site, "treated": treated * 1, "noise": noise})


@cache
def trial():
    """The treatment adds 1 in the two oldest groups. Nobody in the last cell had it."""
    rows = table()
    rows.loc[(rows.age == 3) & (rows.site == 1), "treated"] = 0
    rows["y"] = rows.eval("0.5 * age + site + treated * (age >= 2) + noise")
    return rows, pmp.fit(FORMULA, rows, **OPTIONS)


@cache
def binary():
    """One odds ratio, on baselines that differ by a factor which the effect does not have."""
    rows = table(4000)
    rows["arm"] = np.where(rows.treated, "drug", "placebo")
    chance = expit(rows.eval("-2.5 + 2.5 * site + treated"))
    rows["y"] = (np.random.default_rng(1).random(len(rows)) < chance) * 1
    formula = "y ~ pool(age, site) + arm:pool(age)"
    return rows, pmp.fit(formula, rows, family="bernoulli", **OPTIONS)


@cache
def faint(route):
    """Too little evidence to tell none, the same for all and a varying effect apart."""
    rows = table(120)
    rows["y"] = rows.eval("site + 0.3 * treated + noise")
    formula = "y ~ pool(site) + treated:pool(site)"
    if route in ("exact", "smc"):
        return pmp.fit(formula, rows, method=route, keep_means=False, **OPTIONS | {"draws": 1000})
    model = pmp.build_model(formula, rows)
    with model.copy() if route == "cloned" else model:
        return pm.sample(chains=2, tune=200, compute_convergence_checks=False, **OPTIONS)


def flat(idata, name):
    return np.concatenate(idata["posterior"][name].values)


def test_the_main_pool_is_read_by_default_and_the_effect_by_name():
    rows, idata = trial()
    assert_allclose(pmp.summary(idata)["mean"], flat(idata, "cell_mean").mean(axis=0))
    found = pmp.summary(idata, **TREATED)
    assert_allclose(found["mean"], flat(idata, "treated_effect").mean(axis=0))
    assert (abs(found["mean"] - (found["age"].astype(int) >= 2)) < 3 * found["sd"]).all()
    assert pmp.top_partitions(idata, 1, **TREATED)["partition"][0] == "age: 0, 1 | 2, 3"
    cuts = pmp.cut_probabilities(idata, **TREATED)["probability"]
    assert cuts.drop(1).max() < 0.5 < 0.99 < cuts[1]
    assert pmp.pooling_probabilities(idata, **TREATED).iloc[0, 1] == pytest.approx(1 - cuts[3])
    pools = pmp.representative_partition(idata, **TREATED)
    assert list(pools["n"]) == list(np.bincount(rows.age >= 2))
    assert (abs(pools["mean"] - [0, 1]) < 3 * pools["sd"]).all()
    levels = pmp.marginal_means(idata, "age", **TREATED)
    assert list(levels["letters"]) == ["b", "b", "a", "a"]
    gap = pmp.contrast(idata, {"age": 2}, {"age": 1}, **TREATED)
    assert gap["mean"] == pytest.approx(found["mean"][4:6].mean() - found["mean"][2:4].mean())


def test_effects_average_over_rows_and_mark_cells_without_both_arms():
    rows, idata = trial()
    cells, draws = pmp.effects(idata, "treated"), flat(idata, "treated_effect")
    assert_allclose(cells["upper"], np.quantile(draws, 0.975, axis=0))
    assert list(cells["rests_on"]) == ["data"] * 7 + ["extrapolation"]
    each = draws.mean(axis=0)[2 * rows.age + rows.site]
    [average] = pmp.effects(idata, "treated", average=True).itertuples()
    assert (average.mean, average.n) == pytest.approx((each.mean(), len(rows)))
    by_age = pmp.effects(idata, "treated", average="site", where={"age": [0, 3]})
    assert_allclose(by_age["mean"], pd.Series(each).groupby(rows.age).mean()[[0, 3]])


def test_predictions_differ_by_the_effect():
    rows, idata = trial()
    cells = pmp.summary(idata)
    new = cells[["age", "site"]]
    off, on = (pmp.predict(idata, new.assign(treated=arm)) for arm in (0, 1))
    assert_allclose(on["mean"] - off["mean"], flat(idata, "treated_effect").mean(axis=0))
    share = rows.treated.mean()
    assert_allclose(share * on["mean"] + (1 - share) * off["mean"], cells["mean"])
    assert set(off["rests_on"]) == {"data"}
    assert list(on["rests_on"]) == ["data"] * 7 + ["extrapolation"]


def test_targeting():
    rows, idata = trial()
    rule, draws = pmp.targeting(idata, "treated", 0.5), flat(idata, "treated_effect")
    assert list(rule["treat"]) == [False] * 4 + [True] * 4
    assert_allclose(rule["p_pays"], (draws > 0.5).mean(axis=0))
    net, old = draws.mean(axis=0)[2 * rows.age + rows.site] - 0.5, rows.age.to_numpy() >= 2
    assert rule.attrs["share"] == pytest.approx(old.mean())
    assert rule.attrs["over_none"]["mean"] == pytest.approx((net * old).mean())
    assert rule.attrs["over_all"]["mean"] == pytest.approx((net * old).mean() - net.mean())
    assert rule.attrs["over_all"]["lower"] < 0.25 < rule.attrs["over_all"]["upper"]
    harm = pmp.targeting(idata, "treated", [-0.5] * 7 + [-5], maximize=False)
    assert list(harm["treat"]) == [True] * 4 + [False] * 3 + [True]


def test_risk_differences_are_those_of_the_rows():
    rows, idata = binary()
    eta = logit(flat(idata, "cell_mean"))[:, 2 * rows.age + rows.site]
    effect, share = flat(idata, "arm_effect")[:, rows.age], rows.treated.mean()
    on, off = expit(eta + (1 - share) * effect), expit(eta - share * effect)
    for scale, each, back in [
        ("difference", on - off, np.array),
        ("ratio", np.log(on / off), np.exp),
        ("odds_ratio", effect, np.exp),
    ]:
        expected = back(pd.Series(each.mean(axis=0)).groupby(rows.age).mean())
        assert_allclose(pmp.effects(idata, "arm", scale=scale)["mean"], expected)
    assert_allclose(pmp.summary(idata, type="response", var_name="arm")["mean"], expected)
    [average] = pmp.effects(idata, "arm", average=True).itertuples()
    assert abs(average.mean - np.diff(rows.groupby("treated").y.mean())[0]) < average.sd
    assert_allclose(pmp.targeting(idata, "arm")["mean"], pmp.effects(idata, "arm")["mean"])
    # One odds ratio is not one risk difference.
    steps = [
        pmp.effects(idata, "age", scale=scale, var_name="arm")["p_zero"]
        for scale in ("difference", "odds_ratio")
    ]
    assert (steps[0] < steps[1]).all()


def test_a_slope_of_counts_with_an_empty_cell():
    rows = table(600).query("age < 3 or site == 0").rename(columns={"noise": "price"})
    rate = np.exp(rows.eval("1 + site - 0.5 * price"))
    rows["y"] = np.random.default_rng(1).poisson(rate)
    formula = "y ~ pool(site) + price:pool(age, site)"
    idata = pmp.fit(formula, rows, family="poisson", **OPTIONS)
    slopes = np.tile(flat(idata, "cell_mean"), 4) * flat(idata, "price_effect")
    found = pmp.effects(idata, "price")
    assert_allclose(found["mean"], slopes.mean(axis=0), rtol=1e-6)
    assert list(found["rests_on"]) == ["data"] * 7 + ["extrapolation"]
    assert "(per unit)" in str(pmp.report(idata))


@pytest.mark.parametrize(
    "route", ["smc", *(pytest.param(own, marks=pytest.mark.long) for own in ("built", "cloned"))]
)
def test_every_route_gives_the_same_probabilities(route, tmp_path):
    exact = pmp.heterogeneity(faint("exact"), "treated")
    assert exact["probability"].min() > 0.1
    assert_allclose(exact["prior"], [0.25, 0.375, 0.375, 0.375])
    faint(route).to_netcdf(tmp_path / "saved.nc")
    idata = az.from_netcdf(tmp_path / "saved.nc")
    found = pmp.heterogeneity(idata, "treated")["probability"]
    assert found["no effect"] == pytest.approx(1 - flat(idata, "treated_on").mean())
    # Four standard errors, at 150 effective draws.
    assert_allclose(found, exact["probability"], atol=0.16)
    top = pmp.top_partitions(idata, **TREATED).set_index("partition")["probability"]
    assert_allclose(top[["no effect", "the same for all", "site: 0 | 1"]], found[:3])
    assert top.is_monotonic_decreasing
    assert pmp.cut_probabilities(idata, **TREATED)["probability"][0] == pytest.approx(
        found["varies"]
    )
    assert_allclose(pmp.effects(idata, "treated")["p_zero"], found["no effect"])
    assert_allclose(pmp.summary(idata)["mean"], pmp.summary(faint("exact"))["mean"], atol=0.05)


def test_the_prior_of_each_factor():
    # Of four splits, whose chance of absence is Beta(1, 1), age has three.
    assert_allclose(pmp.heterogeneity(trial()[1], "treated")["prior"][3:], [0.5625, 0.375])


def test_diagnostics_see_an_effect_whose_chains_disagree():
    idata = trial()[1].copy()
    assert not pmp.diagnostics(idata).warnings
    draws = idata["posterior"]["treated_effect"]
    idata["posterior"]["treated_effect"] = draws + 0.2 * draws["chain"]
    assert "chains disagree" in " ".join(pmp.diagnostics(idata).warnings)


def test_confounding_by_a_factor_that_the_baseline_lacks():
    def concerns(formula, rows):
        header = pmp.build_model(formula, rows).coords["treated_partition_json"][0]
        return "spread unevenly over the levels of 'site'" in header

    fair = table(400).eval("y = site + noise")
    uneven = fair.assign(treated=(fair.treated | (fair.site & (fair.index % 2 == 0))) * 1)
    formula = "y ~ pool(age) + treated:pool(site)"
    assert not concerns(formula, fair)
    assert not concerns(f"{formula} + C(site)", uneven)
    assert not concerns(FORMULA, uneven)
    with pytest.warns(pmp.MisfitWarning, match="Add 'site' to the main pool"):
        pmp.fit(formula, uneven, **OPTIONS)


def test_a_second_term_of_the_treatment_must_not_move_the_effect():
    rows = table(200).eval("y = noise").assign(weight=np.linspace(50, 90, 200))
    pmp.build_model(f"{FORMULA} + weight + treated:center(weight)", rows)
    with pytest.warns(UserWarning, match="treated:weight holds a part of the effect of treated"):
        pmp.build_model(f"{FORMULA} + weight + treated:weight", rows)


def test_the_report_claims_only_what_is_clear():
    def text(idata):
        return " ".join(str(pmp.report(idata)).split())

    clear, same, weak = text(trial()[1]), text(binary()[1]), text(faint("exact"))
    assert (
        "effect of treated depends on age (probability >0.99). It is not shown to depend on site"
        in clear
    )
    assert "age: 0, 1 | 2, 3" in clear
    assert "In 1 of its 8 cells, treated does not vary" in clear
    assert "causal effect only if treated was assigned at random" in clear
    assert "arm (drug against placebo) goes with a higher outcome" in same
    assert "pooled on the logit scale" in same
    assert "risk difference 0.1" in same
    assert "treated (1 against 0) has no clear effect" in weak
    for own in (same, weak):
        assert "is not shown to vary" in own
        assert "representative partition" not in own


def test_figures_show_the_effect():
    rows, idata = trial()
    ax = pmp.plot_pools(idata, "age", "site", **TREATED)
    expected = flat(idata, "treated_effect").mean(axis=0).reshape(4, 2).T
    assert_allclose(ax.images[0].get_array(), expected)
    assert pmp.plot_pools(binary()[1], var_name="arm").images[0].norm.vmin == 0
    assert "treated does not vary" in [text.get_text() for text in ax.figure.legends[0].texts]
    [raw] = (x for x in pmp.plot_means(idata, **TREATED).lines if x.get_label() == "raw mean")
    arms = rows.groupby(["age", "site", "treated"]).y.mean().unstack()
    assert_allclose(raw.get_xdata(), arms[1] - arms[0])
    assert pmp.report(idata)._repr_html_().count("The effect of treated in each cell") >= 1
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: pmp.summary(idata, var_name="treat"), "one of 'partition'.*'treated'"),
        (lambda idata: pmp.heterogeneity(idata, "age"), "`treatment` names 'age'.*'treated'"),
        (lambda idata: pmp.effects(idata, "treated", baseline=0), "`baseline` does not apply"),
        (lambda idata: pmp.targeting(idata, "treated", [1, 2]), "`cost` must be .* 8 of them"),
        (lambda idata: pmp.predict(idata, trial()[0], **TREATED), "names a treatment"),
        (lambda idata: pmp.plot_rashomon(idata, **TREATED), "only the main pool"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(trial()[1])
