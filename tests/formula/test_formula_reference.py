"""A cell's mean is taken at the mean of each number, and over the mix of each category."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from cases import reload
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_partitions as pmp
from pymc_partitions.formula.specification import specify
from pymc_partitions.storage.reading import Result

QUIET = {"progressbar": False, "random_seed": 1, "draws": 200, "cores": 1}
rng = np.random.default_rng(0)
N = 900
DATA = pd.DataFrame({"a": rng.choice([1, 2, 4], N), "b": rng.choice(["p", "q"], N)})
DATA["x"] = rng.gamma(4, 2, N) + DATA["a"]
DATA["z"] = rng.normal(DATA["x"])
DATA["g"] = np.where(rng.random(N) < 0.15 * DATA["a"], "v", "u")
DATA["h"] = rng.choice([3, 7], N, p=[0.8, 0.2])
DATA["high"] = DATA["a"] > 1
DATA["y"] = rng.normal(size=N)
X, Z, V = DATA["x"].mean(), DATA["z"].mean(), (DATA["g"] == "v").mean()
LEVELS = np.array([[1], [2], [4]])
OWN = np.eye(3)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("np.log(x)", np.log(X)),
        ("poly(x, 2, raw=True)", [X, X**2]),
        ("x:z", X * Z),
        ("x + x:C(a)", X * OWN[:, 1:]),
        ("x:a", X * LEVELS),
        ("I(np.sqrt(x * a))", np.sqrt(X * LEVELS)),
        ("g + g:C(a)", V * OWN[:, 1:]),
        ("x + x:g", X * V),
        ("x + x:high", X * (LEVELS > 1)),
        ("I(h == 7)", (DATA["h"] == 7).mean()),
        ("C(h) + np.log(h):x", X * np.log(DATA["h"]).mean()),
        ("cube(x):a", X**3 * LEVELS),
        ("ranks(x):a", (N + 1) / 2 * LEVELS),
        ("np.log(outside)", np.log(2 * X)),
    ],
)
def test_the_origin_of_a_term(terms, expected):
    names = {"cube": lambda x: x**3, "ranks": pd.Series.rank, "outside": 2 * DATA["x"].to_numpy()}
    found = specify(f"y ~ pool(a, b) + {terms}", DATA, namespace=names).covariates[-1]
    expected = np.broadcast_to(expected, (3, found.values.shape[1]))
    assert_allclose(found.values - found.centred, expected[DATA["a"] // 2], atol=1e-9)


def test_a_level_without_rows_and_a_term_without_a_value():
    found = specify("y ~ pool(a) + x:C(a) + z:a", DATA, levels={"a": [1, 2, 3, 4]}).covariates
    assert_allclose(found[0].origin[[0, 1, 3]], X * OWN)
    assert_allclose(found[1].origin[:, 0], Z * np.arange(1, 5))
    with pytest.warns(UserWarning, match="no value at the mean"):
        specify("y ~ pool(a) + I(1 / x)", DATA.assign(x=[-3, 1, 2] * (N // 3)))


@pytest.mark.parametrize(
    ("family", "prior"),
    [("gaussian", "steps"), ("gaussian", "paper"), ("binomial", "steps"), ("poisson", "paper")],
)
def test_slopes_that_differ_by_level(family, prior, tmp_path):
    rng, a = np.random.default_rng(1), DATA["a"]
    link = np.array([0.5, 0.5, 1.0])
    eta = link[a // 2] + 0.3 * a * np.log(DATA["x"] / X) + 0.2 * a * ((DATA["g"] == "v") - V)
    forward, y = {
        "gaussian": (np.array, rng.normal(eta, 0.2)),
        "binomial": (expit, rng.binomial(50, expit(eta))),
        "poisson": (np.exp, rng.poisson(50 * np.exp(eta))),
    }[family]
    left = "prop(y, 50)" if family == "binomial" else "y"
    offset = " + offset(np.log(years))" * (family == "poisson")
    formula = f"{left} ~ pool(a) + np.log(x):C(a) + g + g:C(a){offset}"
    data = DATA.assign(y=y, years=50)
    idata = reload(pmp.fit(formula, data, family=family, prior=prior, **QUIET), tmp_path)
    found = pmp.summary(idata)["mean"]
    assert_allclose(found, forward(link), rtol=0.05)
    assert_allclose(pmp.marginal_means(idata, "a")["mean"], found, rtol=0.01)
    flat, step = pmp.effects(idata, "a")["p_zero"]
    assert flat > 0.2 > 0.01 > step
    rows = pd.DataFrame({"a": [1, 2, 4], "x": 15.0, "g": "v"})
    truth = link + 0.3 * rows["a"] * np.log(15 / X) + 0.2 * rows["a"] * (1 - V)
    assert_allclose(pmp.predict(idata, rows)["mean"], forward(truth), rtol=0.09)


def test_where_a_variable_is_counted_from_does_not_matter():
    data = DATA.assign(y=DATA["y"] + (DATA["x"] - X) * (DATA["g"] == "v") + 0.1 * DATA["x"] ** 2)
    for shift in (0, 5000):
        idata = pmp.fit(
            "y ~ pool(a) + x * g + I(x ** 2)", data.assign(x=data["x"] + shift), **QUIET
        )
        assert_allclose(pmp.summary(idata)["mean"], 0.1 * X**2, atol=0.15)


def test_an_older_result_warns_only_if_its_cells_are_wrong():
    def as_saved_before(terms):
        idata = pmp.fit(f"y ~ pool(a) + {terms}", DATA, **QUIET)
        data = idata["constant_data"]
        saved = json.loads(data["partition_formula_json"].item())
        saved["recipe"]["format"] = 1
        data["partition_formula_json"] = [json.dumps(saved)]
        return idata

    with pytest.warns(UserWarning, match=r"x:C\(a\).*Fit it again"):
        pmp.summary(as_saved_before("x + x:C(a)"))
    with pytest.warns(UserWarning, match="x:high.*If high never varies"):
        pmp.summary(as_saved_before("x + x:high"))
    assert not Result(as_saved_before("x * g")).formula.concerns(["a"])


def test_dropna(caplog):
    data = DATA.assign(unused=np.nan).set_axis(np.arange(N) + 100)
    data.loc[[100, 101], "y"], data.loc[[101, 105], "x"], data.loc[107, "g"] = np.nan, np.nan, " "
    outside = np.where(np.arange(N) == 9, np.nan, DATA["z"])  # noqa: F841
    with caplog.at_level(logging.INFO, "pymc.partitions"):
        idata = pmp.fit("y ~ pool(a) + x + g + outside", data, dropna=True, **QUIET)
    assert "Left out 5 of 900 rows" in caplog.text
    assert Result(idata).formula.dropped == 5
    by_hand = pmp.fit("y ~ pool(a) + x + g + z", data.drop([100, 101, 105, 107, 109]), **QUIET)
    pd.testing.assert_frame_equal(pmp.summary(idata), pmp.summary(by_hand))
    with pytest.raises(ValueError, match=r"no rows.*'unused'"):
        specify("y ~ pool(a) + unused", data, dropna=True)
