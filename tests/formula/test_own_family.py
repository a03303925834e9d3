"""A family is one class and one entry in a table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.genmod import families

import pymc_partitions as pmp
from pymc_partitions.families import FAMILIES, Family
from pymc_partitions.families.base import Calibration
from pymc_partitions.families.links import LOG


class Waiting(Family):
    """Exponential waiting times."""

    name, title, link = "waiting", "waiting-time", LOG

    def read(self, response):
        return response.numbers()

    def calibrate(self, y, n, offset):
        return Calibration(np.log(y.mean()), 1.0, len(y))

    def kernel(self, y, n, eta, given):
        return -eta - y * np.exp(-eta)

    def slopes(self, y, n, eta, given):
        return y * np.exp(-eta) - 1, y * np.exp(-eta)

    def observe(self, pm, name, eta, given, rows):
        pm.Exponential(name, pm.math.exp(-eta), observed=rows.y)

    def draw(self, rng, eta, n, given):
        return rng.exponential(np.exp(eta))


def test_a_family_that_only_this_test_knows(monkeypatch):
    rng, arm = np.random.default_rng(0), np.arange(1200) % 2
    data = {"arm": arm, "x": rng.normal(size=1200)}
    data["y"] = rng.exponential(3 * 2.0**arm * np.exp(0.3 * data["x"]))
    options = {"family": "waiting", "random_seed": 1, "progressbar": False}
    with pytest.raises(ValueError, match="family is 'waiting', but must be one of"):
        pmp.fit("y ~ pool(arm) + x", data, **options)

    monkeypatch.setitem(FAMILIES, "waiting", Waiting())
    idata = pmp.fit("y ~ pool(arm) + x", data, log_likelihood=True, **options)
    gamma = families.Gamma(families.links.Log())
    textbook = smf.glm("y ~ arm + x", pd.DataFrame(data), family=gamma).fit(scale=1.0)
    step, error = textbook.params["arm"], textbook.bse["arm"]
    found = pmp.effects(idata, "arm", scale="ratio").iloc[0]
    assert np.log(found["mean"]) == pytest.approx(step, abs=0.3 * error)
    assert found["sd"] / found["mean"] == pytest.approx(error, rel=0.1)
    total = idata["log_likelihood"]["y"].sum(axis=-1).mean()
    assert float(total) == pytest.approx(textbook.llf - 3 / 2, abs=0.3)
    new = pmp.predict(idata, {"arm": [1], "x": [0.0]}, kind="observation").iloc[0]
    assert new["upper"] / new["mean"] == pytest.approx(-np.log(0.025), rel=0.1)
    assert "A waiting-time model" in str(pmp.report(idata))

    monkeypatch.delitem(FAMILIES, "waiting")
    with pytest.raises(ValueError, match="family is 'waiting'"):
        pmp.report(idata)
