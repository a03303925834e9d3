"""`fit` against independent importance sampling, for every family and every kind of term."""

import re

import arviz as az
import numpy as np
import pytest
from step_problems import PROBLEMS, compared, oracle

import pymc_partitions as pmp

# Cells are compared on the scale of the link, where their tails are short.
pytestmark = pytest.mark.filterwarnings("ignore:A few huge draws decide")


def assert_matches(name, idata):
    exact, (found, cuts) = oracle(name), compared(name, idata["posterior"].data_vars)
    assert exact.ess > 1000
    for values, key, at in found:
        ess = np.array([az.ess(each) for each in np.moveaxis(values, 2, 0)])
        error = np.abs(values.mean(axis=(0, 1)) - exact.mean[key][at]) / exact.sd[key][at]
        assert np.all(error < 4 * np.sqrt(1 / ess + 1 / exact.ess))
        assert key in ("log_scales", "nu", "noise_nu") or error.max() < 0.1
        np.testing.assert_allclose(values.std(axis=(0, 1)), exact.sd[key][at], rtol=0.15)
    health, own = pmp.diagnostics(idata), pmp.cut_probabilities(idata)["probability"]
    noise = np.sqrt(1 / health.ess + 1 / exact.ess)
    chances = [*own, *cuts.mean(axis=(0, 1))[len(own) :]]
    np.testing.assert_allclose(chances, exact.cuts, atol=4 * 0.5 * noise)
    error = np.hypot(health.log_evidence_se, exact.ess**-0.5)
    assert abs(health.log_evidence - exact.log_evidence) < 4 * error


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=() if k in ("t", "gamma") else pytest.mark.long) for k in PROBLEMS],
)
def test_annealing(name):
    assert_matches(name, PROBLEMS[name].fit("ais"))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=() if k in ("plain", "profiles", "weights") else pytest.mark.long)
        for k, v in PROBLEMS.items()
        if v.family == "gaussian" and not re.search(r"\|h|[^1]\|", v.terms) and k != "noise"
    ],
)
def test_exact(name):
    idata = PROBLEMS[name].fit("exact")
    assert_matches(name, idata)
    table, draws = pmp.summary(idata), idata["posterior"]["cell_mean"].values
    assert not table["mcse"].any()
    assert np.all(np.abs(table["mean"] - draws.mean(axis=(0, 1))) < 4 * table["sd"] / 8000**0.5)
    below = (draws < table["lower"].to_numpy()).mean(axis=(0, 1))
    np.testing.assert_allclose(below, 0.025, atol=4 * np.sqrt(0.025 / 8000))


@pytest.mark.parametrize("name", ["unordered profiles", "bernoulli", "noise"])
@pytest.mark.long
def test_resampling_on_the_way(name):
    assert_matches(name, PROBLEMS[name].fit("smc"))


@pytest.mark.parametrize("name", ["unordered", "binomial"])
def test_a_poor_start_is_corrected(name):
    start = {"seeds": 0.8, "ring": 0.1, "uniform": 0.1}
    assert_matches(name, PROBLEMS[name].fit("ais", start=start, epsilon=0, n_rungs=8))
