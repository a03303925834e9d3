"""`rope`, `nonzero` and a prior that pools nothing, against the draws themselves."""

import re
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_partitions as pmp

QUIET = {"progressbar": False, "random_seed": 1, "draws": 300}
SIDES = ["p_below", "p_within", "p_above"]


@pytest.fixture(scope="module")
def data():
    rows = pd.DataFrame(list(product(range(3), "uvw", range(2))) * 4, columns=["a", "b", "t"])
    return rows.assign(y=np.random.default_rng(0).normal(10 + 2 * (rows["a"] == 2)))


@pytest.fixture(scope="module")
def idata(data):
    return pmp.fit("y ~ pool(a) + t:pool(a)", data, **QUIET)


def expected(draws, none, low, high):
    draws = draws if none is None else draws[draws != none]
    sides = [draws < low, (low <= draws) & (draws <= high), draws > high]
    return [np.quantile(draws, 0.025), *np.mean(sides, axis=1)]


@pytest.mark.parametrize("nonzero", [False, True])
@pytest.mark.parametrize(
    ("scale", "rope"),
    [("difference", (-0.2, 0.1)), ("difference", (0, np.inf)), ("ratio", (0, 0.99))],
)
def test_a_step_and_its_contrast(idata, scale, rope, nonzero):
    low, high = pmp.cell_draws(idata).values.reshape(-1, 3).T[:2]
    draws, none = (high / low, 1) if scale == "ratio" else (high - low, 0)
    assert 0.1 < np.mean(draws == none) < 0.9
    asked = {"scale": scale, "rope": rope, "nonzero": nonzero}
    wanted = expected(draws, none if nonzero else None, *rope)
    for found in (
        pmp.effects(idata, "a", **asked).iloc[0],
        pmp.contrast(idata, {"a": 1}, {"a": 0}, **asked),
    ):
        assert found[["lower", *SIDES]].tolist() == pytest.approx(wanted, abs=1e-5)
        assert found["p_zero"] == pytest.approx(np.mean(draws == none))


def test_a_treatment(idata):
    draws = idata["posterior"]["t_effect"].values[..., 0].ravel()
    found = pmp.effects(idata, "t", rope=(-0.1, 0.1), nonzero=True).iloc[0]
    assert found[["lower", *SIDES]].tolist() == pytest.approx(expected(draws, 0, -0.1, 0.1))
    assert found["mean"] == pytest.approx(draws[draws != 0].mean())


def test_an_exact_chance_of_zero_is_used(data):
    idata = pmp.fit("y ~ pool(a)", data, prior="paper", method="exact", **QUIET)
    found = pmp.effects(idata, "a", rope=(-1e-12, 1e-12))
    np.testing.assert_allclose(found[SIDES], found[["p_negative", "p_zero", "p_positive"]])
    with pytest.raises(ValueError, match="`rope` needs the step prior"):
        pmp.report(idata, rope=(-1, 1))


def test_an_effect_that_is_always_zero_has_no_other_size(idata):
    pooled = np.flatnonzero(idata["posterior"]["partition"].values[0, :, 0] == 0)
    with pytest.warns(UserWarning, match="only 0 draws"):
        found = pmp.effects(idata.isel(chain=[0], draw=pooled), "a", rope=(-1, 1), nonzero=True)
    assert found.loc[0, ["mean", "lower", *SIDES]].isna().all()


@pytest.mark.parametrize("rope", [0.5, (1, -1), (0, np.nan), (0, 1, 2), "ab", (None, 1)], ids=str)
def test_a_bad_rope_is_refused(idata, rope):
    with pytest.raises(ValueError, match="`rope` must be two numbers"):
        pmp.effects(idata, "a", rope=rope)


def test_other_bad_arguments(idata):
    with pytest.raises(ValueError, match="`rope` must be two ratios"):
        pmp.contrast(idata, {"a": 1}, {"a": 0}, scale="ratio", rope=(-0.2, 0.2))
    with pytest.raises(TypeError, match="`nonzero` must be True or False"):
        pmp.effects(idata, "a", nonzero="no")
    with pytest.raises(ValueError, match="both sides of no difference"):
        pmp.report(idata, rope=(0.8, 1.25))


def test_the_report_takes_its_small_from_the_rope(idata):
    def reading(rope):
        return re.search(r"1 vs 0 .*  (.*)", str(pmp.report(idata, rope=rope)))[1]

    assert reading((-1.5, 1.5)) == "probably small"
    assert reading(None) == reading((-0.1, 1.5)) == "unclear"


def test_every_answer_when_nothing_is_pooled(data):
    idata = pmp.fit("y ~ pool(a, unordered(b)) + t:pool(a)", data, priors={"pooling": 0}, **QUIET)
    assert (pmp.cut_probabilities(idata)["probability"] == 1).all()
    np.testing.assert_array_equal(pmp.pooling_probabilities(idata), np.eye(9))
    assert pmp.top_partitions(idata)["probability"].tolist() == pytest.approx([1])
    assert pmp.best_arm(idata)["p_best"].sum() == pytest.approx(1)
    table = pmp.effects(idata, "a")
    assert table["p_zero"].max() == 0
    pd.testing.assert_frame_equal(pmp.effects(idata, "a", nonzero=True), table)
    assert pmp.heterogeneity(idata, "t").loc["the same for all"].tolist() == [0, 0]
    assert pmp.anova(idata, var_name="t")["prior"].tolist() == [0.75]
    for answer in (pmp.summary(idata), pmp.marginal_means(idata, "b"), pmp.predict(idata, data)):
        assert np.isfinite(answer["mean"]).all()
    report = pmp.report(idata)
    assert not report.warnings
    assert "no levels are pooled" in (text := " ".join(str(report).split()))
    assert "any effect of t is assumed to vary" in text
    assert "<img" in report._repr_html_()
    plt.close("all")
