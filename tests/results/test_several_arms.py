"""Treatments of several arms, and treatments that some cells get more of than others."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import reload
from numpy.testing import assert_allclose
from scipy import stats

import pymc_partitions as pmp

OPTIONS = {"draws": 400, "random_seed": 1, "cores": 1, "progressbar": False}
RISK = {"control": [0.02] * 3, "mail": [0.04, 0.04, 0.1], "call": [0.25, 0.1, 0.03]}
GAIN = {arm: np.subtract(RISK[arm], 0.02) for arm in ("call", "mail")}
TRIAL = pd.DataFrame([(k, arm, own[k]) for arm, own in RISK.items() for k in range(3)])
TRIAL = TRIAL.set_axis(["seg", "arm", "risk"], axis=1).assign(n=20_000)
TRIAL = TRIAL.assign(s=TRIAL.n * TRIAL.risk, **{arm: 1 * (TRIAL.arm == arm) for arm in GAIN})


@cache
def fitted(terms="arm:pool(seg)"):
    return pmp.fit(f"prop(s, n) ~ pool(seg) + {terms}", TRIAL, family="binomial", **OPTIONS)


def near(table, truth):
    """The rows have no sampling error, so only a little shrinkage is left."""
    assert_allclose((table["mean"] - truth) / table["sd"], 0, atol=1)


def test_each_arm_is_set_against_the_control(tmp_path):
    idata = reload(fitted(), tmp_path)
    found = pmp.effects(idata, "arm")
    assert found[["seg", "arm", "versus"]].values.tolist() == [
        [k, arm, "control"] for arm in GAIN for k in range(3)
    ]
    near(found, np.concatenate([*GAIN.values()]))
    ratios = np.concatenate([RISK["call"], RISK["mail"]]) / 0.02
    near(pmp.effects(idata, "arm", scale="ratio"), ratios)
    others = pmp.effects(idata, "arm", baseline="mail", average=True)
    assert list(others["arm"]) == ["control", "call"]
    near(others, [-GAIN["mail"].mean(), (GAIN["call"] - GAIN["mail"]).mean()])
    rows = pmp.predict(idata, TRIAL)
    near(rows, TRIAL.risk)
    assert set(rows["rests_on"]) == {"data"}
    assert_allclose(rows["mean"][3:6] - rows["mean"][:3].values, found["mean"][3:])
    assert pmp.heterogeneity(idata, "arm")["probability"]["call", "varies"] > 0.99
    assert pmp.top_partitions(idata, 1, var_name="arm[call]")["partition"][0] == "seg: 0 | 1 | 2"
    assert "arm[mail] (mail against control) goes with a higher" in " ".join(
        str(pmp.report(idata)).split()
    )
    with pytest.raises(ValueError, match="`baseline` is 'none', which is no level of 'arm'"):
        pmp.effects(idata, "arm", baseline="none")


def test_targeting_picks_among_the_arms():
    cost = {"mail": 0.03, "call": 0.1}
    rule = pmp.targeting(fitted(), "arm", cost)
    assert list(rule["arm"]) == ["call", "control", "mail"]
    assert list(rule["best"]) == ["call", "mail", "mail"]
    assert list(rule["treat"]) == [True, False, True]
    assert rule["p_best"].min() > 0.99
    near(rule, [0.13, -0.01, 0.05])
    near(rule.attrs["over_none"], 0.18 / 3)
    near(rule.attrs["over_all"], 0.18 / 3 - (GAIN["mail"].mean() - 0.03))
    table = TRIAL.assign(price=TRIAL.arm.map(cost).fillna(0) + 1).groupby(["arm", "seg"]).price
    for same in (pd.Series(cost), table.mean(), table.mean().unstack("arm")):
        pd.testing.assert_frame_equal(pmp.targeting(fitted(), "arm", same), rule)
    assert list(pmp.targeting(fitted(), "arm", 0.1)["arm"]) == ["call", "control", "control"]
    with pytest.raises(ValueError, match="needs one entry for each of 'call', 'mail'"):
        pmp.targeting(fitted(), "arm", {"mail": 0.03})


def test_separate_columns_are_set_against_the_control_too():
    idata = fitted("mail:pool(seg) + call:pool(seg)")
    for arm, gain in GAIN.items():
        near(pmp.effects(idata, arm), gain)
    assert list(pmp.targeting(idata, "mail", 0.03)["treat"]) == [False, False, True]
    both = pmp.predict(idata, {"seg": [0] * 3, "mail": [0, 1, 1], "call": [1, 0, 1]})
    assert list(both["rests_on"]) == ["data", "data", "extrapolation"]


def test_another_arm_may_be_a_plain_covariate():
    rows = TRIAL.assign(s=np.where(TRIAL.call, 5000, TRIAL.s))
    idata = pmp.fit(
        "prop(s, n) ~ pool(seg) + mail:pool(seg) + call", rows, family="binomial", **OPTIONS
    )
    near(pmp.effects(idata, "mail"), GAIN["mail"])


def test_a_control_that_is_not_plain_must_be_named():
    rows = TRIAL.assign(arm=TRIAL.arm.replace("control", "wait"))
    formula = "prop(s, n) ~ pool(seg) + arm:pool(seg)"
    with pytest.warns(UserWarning, match="which level of arm is the control.*against 'call'"):
        pmp.build_model(formula, rows, family="binomial")
    model = pmp.build_model(
        formula, rows, family="binomial", levels={"arm": ["wait", "mail", "call"]}
    )
    assert {"arm[mail]_effect", "arm[call]_effect"} < {*model.named_vars}


def uneven(seed, effect, n=1200):
    """Cells with a high baseline are mostly treated, but at random within each."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": rng.integers(6, size=n), "b": rng.integers(5, size=n)})
    rows["base"] = 0.25 * rng.normal(size=(6, 5))[rows.a, rows.b]
    rows["treated"] = rng.binomial(1, np.where(rows.base > 0, 0.85, 0.15))
    return rows.assign(y=rng.normal(rows.base + effect * rows.treated))


def least_squares(rows):
    net = rows[["y", "treated"]] - rows.groupby(["a", "b"])[["y", "treated"]].transform("mean")
    return net.y @ net.treated / (net.treated @ net.treated), (net.treated @ net.treated) ** -0.5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_partitions.MonteCarloWarning")
@pytest.mark.parametrize("effect", [0.0, 0.5])
def test_a_shrunken_baseline_does_not_become_an_effect(effect):
    found, n = [], 10
    for rows in (uneven(seed, effect) for seed in range(n)):
        idata = pmp.fit("y ~ pool(a, b) + treated:pool(a)", rows, chains=2, **OPTIONS)
        own, (estimate, error) = pmp.effects(idata, "treated", average=True), least_squares(rows)
        found.append([(own["mean"][0] - estimate) / error, own["lower"][0], own["upper"][0]])
    gap, lower, upper = np.transpose(found)
    # With shrunken baselines it is 1.5 standard errors above least squares.
    assert abs(gap.mean()) < 0.5
    assert np.sum((lower <= effect) & (effect <= upper)) >= stats.binom.ppf(0.005, n, 0.95)


def test_a_plain_covariate_that_takes_up_a_baseline_gets_a_cure_that_works():
    rows = uneven(0, 0.0, n=2400)
    with pytest.warns(pmp.MisfitWarning, match=r"write `treated:pool\(a\)` in its place"):
        plain = pmp.fit("y ~ pool(a, b) + treated", rows, **OPTIONS)
    cured = pmp.effects(
        pmp.fit("y ~ pool(a, b) + treated:pool(a)", rows, **OPTIONS), "treated", average=True
    )
    estimate, error = least_squares(rows)
    assert (
        abs(cured["mean"][0] - estimate) < error < plain["posterior"]["treated"].mean() - estimate
    )


@pytest.mark.parametrize("route", ["exact", "smc"])
def test_cell_means_are_at_one_share_of_the_treatment(route, tmp_path):
    rng, a = np.random.default_rng(0), np.arange(3000) % 2
    rows = pd.DataFrame({"a": a, "treated": rng.binomial(1, 0.15 + 0.7 * a)})
    rows["y"] = rng.normal(1.0 * rows.treated)
    formula = "y ~ pool(a) + treated:pool(a)"
    idata = pmp.fit(formula, rows, method=route, keep_means=False, **OPTIONS)
    model, point = pmp.build_model(formula, rows), idata["posterior"].isel(chain=0, draw=0)
    values = {rv: point[rv.name].values for rv in model.free_RVs}
    in_graph = model["cell_mean"].eval(values, on_unused_input="ignore", mode="FAST_COMPILE")
    assert_allclose(in_graph, point["cell_mean"])
    idata, share = reload(idata, tmp_path), rows.treated.mean()
    arms = rows.groupby(["a", "treated"]).y.mean()
    found = pmp.summary(idata)
    assert_allclose(
        (found["mean"] - arms.unstack() @ [1 - share, share]) / found["sd"], 0, atol=1.5
    )
    each = pmp.predict(idata, arms.index.to_frame())
    assert_allclose((each["mean"] - arms) / each["sd"], 0, atol=1.5)
    assert_allclose(each["mean"].unstack() @ [1 - share, share], found["mean"])
    step = pmp.effects(idata, "a").iloc[0]
    assert step["lower"] < 0 < step["upper"]
    assert "rows are compared only within a cell" in " ".join(str(pmp.report(idata)).split())


def test_a_treatment_that_a_cell_never_had_is_an_extrapolation():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"age": rng.integers(3, size=600), "sex": rng.integers(2, size=600)})
    rows["treated"] = rng.binomial(1, np.take([1, 0.5, 0], rows.age))
    rows["y"] = rng.normal(0.5 * (rows.age + rows.treated))
    idata = pmp.fit("y ~ pool(age, sex) + treated:pool(sex)", rows, **OPTIONS)
    new = {"age": [0, 0, 1, 1, 2, 2], "sex": [0] * 6, "treated": [0, 1] * 3}
    assert list(pmp.predict(idata, new)["rests_on"] == "data") == [0, 1, 1, 1, 1, 0]
