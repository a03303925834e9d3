"""Logged and transformed outcomes, and offsets."""

import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy import log as ln  # noqa: F401
from numpy import sqrt as log2  # noqa: F401

import pymc_partitions as pmp

# The outcome is lognormal, so its noise misfits on most other scales.
pytestmark = pytest.mark.filterwarnings("ignore:The noise|Rows? .* outlier")
QUIET = {"progressbar": False, "random_seed": 1, "draws": 400}
BASE = 3
_rng = np.random.default_rng(0)
DATA = pd.DataFrame({"g": [1, 2] * 100, "x": np.repeat(_rng.normal(size=100), 2)})
DATA["w"] = np.exp(_rng.normal(1, 0.1, 200))
DATA["y"] = DATA["mass (g)"] = DATA["yield"] = 50 * DATA["g"] * np.exp(_rng.normal(0, 0.2, 200))


@cache
def fit(left, right=""):
    return pmp.fit(f"{left} ~ pool(g){right}", DATA, **QUIET)


def geometric(values):
    return np.exp(np.log(values).groupby(DATA["g"]).mean()).to_numpy()


def prose(idata):
    return " ".join(str(pmp.report(idata)).split())


@pytest.mark.parametrize(
    ("left", "logged"),
    [
        *[(f"{f}(y)", "y") for f in ("np.log", "log10", "np.log2", "ln")],
        ("np.log(`mass (g)`)", "`mass (g)`"),
        ("I((np.log(yield)))", "y"),
        ("{np.log(y) / np.log(BASE)}", "y"),
        ("I(10 * np.log10(y))", "y"),
        ("np.log(I(y / 1000))", "y / 1000"),
        ("np.log(y / w ** 2)", "y / w ** 2"),
    ],
)
def test_a_plain_logarithm_gives_geometric_means_and_their_ratios(left, logged):
    idata, means = fit(left), geometric(DATA.eval(logged))
    ratio = pmp.effects(idata, "g", scale="ratio").iloc[0]
    assert ratio["mean"] == pytest.approx(means[1] / means[0], rel=0.01)
    assert pmp.contrast(idata, {"g": 2}, {"g": 1}, scale="ratio")["upper"] == pytest.approx(
        ratio["upper"]
    )
    for table in (
        pmp.summary(idata, type="response"),
        pmp.marginal_means(idata, "g", type="response"),
    ):
        np.testing.assert_allclose(table["mean"], means, rtol=0.01)
        np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * table["sd"], rtol=0.1)


@pytest.mark.parametrize(
    "left",
    [
        *["np.log1p(y)", "np.log(y + 1)", "np.log(y + BASE)", "np.log(np.log(y))", "log2(y)"],
        *["I(1 / y)", "I(y ** 0.5)", "I(np.log(y) ** 2)", "I(9 - np.log(y))", "I(-np.log(1 / y))"],
        *["I(np.log(y) / np.log(w))", "I(y + 273)"],
    ],
)
def test_any_other_transform_has_no_ratio(left):
    with pytest.raises(
        ValueError, match=f"transformed values, as the outcome is {re.escape(left)}"
    ):
        pmp.effects(fit(left), "g", scale="ratio")
    with pytest.raises(ValueError, match="undoes only a plain logarithm"):
        pmp.marginal_means(fit(left), "g", type="response")


@pytest.mark.parametrize("inner", ["y", "y / 1000", "y / w", "y - w", "(y + w) / 2"])
def test_a_measurement_keeps_its_ratio_of_means(inner):
    idata, means = fit(f"I({inner})"), DATA.eval(inner).groupby(DATA["g"]).mean()
    ratio = pmp.effects(idata, "g", scale="ratio")["mean"].item()
    assert ratio == pytest.approx(means[2] / means[1], rel=0.02)
    pd.testing.assert_frame_equal(pmp.summary(idata, type="response"), pmp.summary(idata))


def test_bad_scales_and_types():
    with pytest.raises(ValueError, match="needs probabilities, but the outcome is a logarithm"):
        pmp.effects(fit("np.log(y)"), "g", scale="odds_ratio")
    with pytest.raises(ValueError, match="`type` must be 'response' or None, got 'link'"):
        pmp.summary(fit("np.log(y)"), type="link")


def test_the_report_is_in_the_original_unit():
    data = DATA.assign(y=DATA["y"] * 1.5 ** DATA["x"])
    text, means = prose(pmp.fit("np.log10(y) ~ pool(g) + x", data, **QUIET)), geometric(data["y"])
    assert "The outcome is the geometric mean of y, as the model is of np.log10(y)." in text
    found = re.search(r"\(ratio (\S+),.*? 1 100 (\S+) .*? 2 100 (\S+) .* reading x (\S+)", text)
    expected = [means[1] / means[0], *means, 1.5]
    np.testing.assert_allclose(np.array(found.groups(), dtype=float), expected, rtol=0.03)
    assert "mean of np.log1p(y). That is a transform" in prose(fit("np.log1p(y)"))


@pytest.mark.parametrize("prior", ["steps", "paper"])
def test_a_normal_offset_is_named(prior):
    idata = pmp.fit("y ~ pool(g) + offset(w)", DATA, prior=prior, **QUIET)
    assert "The outcome is the mean of y minus its offset, w." in prose(idata)
    assert pmp.plot_means(idata).get_xlabel() == "mean of y minus its offset, w"
    plt.close("all")
    with pytest.warns(UserWarning, match="compares means of y minus its offset, w"):
        pmp.effects(idata, "g", scale="ratio")


def test_the_offset_of_a_logarithm_is_named():
    text = prose(fit("np.log(y)", " + offset(np.log(w))"))
    assert "geometric mean of y where the offset, np.log(w), is 0" in text
    mean = float(re.search(r" 1 100 (\S+) ", text)[1])
    assert mean == pytest.approx(geometric(DATA["y"] / DATA["w"])[0], rel=0.02)


@pytest.mark.parametrize(("offset", "title"), [(0, "y."), (DATA["w"], "y minus any offset.")])
def test_the_offset_of_a_hand_written_model(offset, title):
    with pm.Model():
        partition = pmp.PartitionVariable("p", pmp.Design(DATA, "g"))
        pmp.GPriorNormal("y", partition, DATA["y"], offset=offset)
        idata = pmp.sample(method="exact", **QUIET)
    assert f"The outcome is the mean of {title}" in prose(idata)
