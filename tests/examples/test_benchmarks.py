"""The benchmarks' scores and baseline, against formulas."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return importlib.import_module


@pytest.fixture
def population(script):
    """3 x 2 cells with a within-cell sd of exactly 2. The last is too small to be scored."""
    n, means = [100, 300, 200, 100, 60, 10], [0, 0, 0, 0, 2, 50]
    cell = np.repeat(range(6), n)
    y = np.take(means, cell) + np.resize([-2, 2], 770) * np.sqrt(764 / 770)
    return script("populations").coded(y, a=cell // 2, b=cell % 2)


def test_steps_weigh_by_the_smaller_cell(population):
    expected = [
        [-1 / 2, -1 / 2, 1 / 2, 1 / 2, 0, 0],
        [0, 0, -1, 0, 1, 0],
        [-1 / 2, 1 / 2, -1 / 2, 1 / 2, 0, 0],
    ]
    np.testing.assert_allclose(population.steps, expected)


def test_scores_follow_their_formulas(script, population):
    # In sds, every cell is uniform on 0 ± 0.5, and b's second level is higher in 20 draws.
    draws = np.tile(np.linspace(-1, 1, 201)[:, None], 6)
    draws[50:70, 1::2] += 0.1
    shift = 0.05 * 20 / 201
    assert script("honesty").score(draws, population) == pytest.approx(
        {
            "RMSE": np.sqrt((1 + 2 * shift**2) / 5),
            "cells covered": 4 / 5,
            "steps covered": 2 / 3,
            "interval score": 0.95 + 40 * (1 - 0.475) / 5,
            "real steps": 1,
            "called zero": 1,
            "true zeros": 2,
            "their p_zero": 1 + 181 / 201,
        }
    )


def test_a_failed_fit_is_neither_cached_nor_counted_as_met(script, monkeypatch, tmp_path, capsys):
    honesty, calls = script("honesty"), []

    def oracle(sample, population):
        calls.append(len(sample))
        if len(calls) == 2:
            raise ValueError("no luck")
        return np.tile(population.truth[1], (10, 1))

    monkeypatch.setitem(honesty.METHODS, "steps", oracle)
    options = {"sizes": [200], "samples": 2, "cache": tmp_path, "reuse": ["steps", "hierarchical"]}
    for verdict in ("FITS FAILED", "met"):
        *_, (_, found) = honesty.tables(["steps", "hierarchical"], ["partition"], **options)
        assert list(found["verdict"]) == [verdict] * 2
        np.testing.assert_allclose(found["found"], [0, 1], atol=1e-12)
    assert calls == [200] * 3
    assert capsys.readouterr().err.count("no luck") == 1


def test_the_baseline_given_its_scales_is_the_normal_closed_form(script):
    hierarchical, rng, particles = script("hierarchical"), np.random.default_rng(0), 20_000
    cell = rng.integers(5, size=30)
    y = stats.zscore(rng.normal(cell))
    sds, sigma = np.array([0.7, 0.4, 0.2]), 0.6
    a, b = np.divmod(np.arange(6), 2)
    prior = 4 + 0.7**2 * (a[:, None] == a) + 0.4**2 * (b[:, None] == b) + 0.2**2 * np.eye(6)
    marginal = prior[np.ix_(cell, cell)] + sigma**2 * np.eye(30)
    gain = np.linalg.solve(marginal, prior[cell]).T
    covariance = prior - gain @ prior[cell]

    eta, log_weight = hierarchical.given_scales(
        hierarchical.Gaussian(cell, y, 6),
        hierarchical.terms((3, 2))[0],
        np.tile(sds, (particles, 1)),
        np.full((particles, 1), sigma),
        rng.normal(size=6),
        rng,
    )
    evidence = stats.multivariate_normal(cov=marginal).logpdf(y)
    np.testing.assert_allclose(log_weight - 15 * np.log(2 * np.pi), evidence)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (eta - gain @ y).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=4 / np.sqrt(particles))
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=4 * np.sqrt(2 / particles))


@pytest.mark.parametrize("family", ["gaussian", "bernoulli", "negativebinomial"])
@pytest.mark.long
def test_the_baseline_matches_prior_draws_weighted_by_their_likelihood(script, family):
    rng, n = np.random.default_rng(0), 200_000
    cell, y = np.repeat([0, 1], 5), np.array([0, 0, 0, 0, 0, 0, 1, 1, 4, 0])
    sd, noise = np.abs(rng.normal(0, [[[1]], [[2]]], (2, n, 1)))
    eta = rng.normal(0, 2, (n, 1)) + sd * rng.normal(size=(n, 3))
    if family == "gaussian":
        means = y.mean() + y.std() * eta
        logp = stats.norm.logpdf(y, means[:, cell], y.std() * noise)
    elif family == "bernoulli":
        y, means = y.clip(0, 1), special.expit(eta + special.logit(3.5 / 11))
        logp = stats.bernoulli.logpmf(y, means[:, cell])
    else:
        means = 0.65 * np.exp(eta)
        logp = stats.nbinom.logpmf(y, noise**-2, 1 / (1 + means[:, cell] * noise**2))
    weight = special.softmax(np.nan_to_num(logp.sum(axis=1), nan=-np.inf))

    draws = script("hierarchical").sample(cell, y, (3,), family, draws=20_000, ess=8000)
    levels = np.array([0.05, 0.5, 0.95])[:, None]
    below = [weight @ (means < q) for q in np.quantile(draws, levels.ravel(), axis=0)]
    error = np.sqrt(levels * (1 - levels) * (1 / 8000 + weight @ weight))
    assert np.abs((below - levels) / error).max() < 4


def test_a_fit_is_read_in_the_populations_order(script, population, monkeypatch):
    honesty, cell = script("honesty"), np.array([4, 0, 5, 2, 1, 3])
    result = {"posterior": {"cell_mean": pd.DataFrame([cell])}}
    monkeypatch.setattr(honesty.pmp, "fit", lambda *_, **__: result, raising=False)
    rows = pd.DataFrame({"b": cell % 2, "a": cell // 2})
    monkeypatch.setattr(honesty.pmp, "summary", lambda _: rows)
    np.testing.assert_array_equal(honesty.fitted(None, population), [range(6)])
