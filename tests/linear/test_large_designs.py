"""The shortcuts for long factors and crossed groupings, against plain algebra and full lists."""

import math
from copy import copy
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit

import pymc_partitions as pmp
from pymc_partitions.families.binomial import logistic_totals
from pymc_partitions.linear import tuning
from pymc_partitions.partitions.exponential import exponential


def rows(n, seed=0, **sizes):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.permutation(np.arange(n) % k) for name, k in sizes.items()})
    return data.assign(x=rng.normal(size=n), y=rng.normal(size=n))


def target_of(formula, data):
    return pmp.build_model(formula, data).block._target


def some_states(target, n=4):
    rng = np.random.default_rng(0)
    scales = target.scales.typical + rng.normal(0, 0.7, (n, len(target.scales.names)))
    return target.groupings.draw_uniform(n, rng), scales


def moments(target, groupings, scales):
    """Return the scores, and the coefficients' means and covariances."""
    size = target.predictor.size
    fit = target.fit(groupings, scales, np.tile(np.eye(size + 1, size, -1), (len(scales), 1, 1)))
    root = fit.coefficients[:, 1:] - fit.coefficients[:, :1]
    return fit.score, fit.coefficients[:, 0], root.swapaxes(1, 2) @ root


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ pool(b, unordered(a), unordered(c)) + x + (1|g)",
        "y ~ pool(unordered(a), b) + x:pool(unordered(a), b)",
    ],
)
@pytest.mark.long
def test_eliminating_a_long_factor_changes_nothing(formula, monkeypatch):
    monkeypatch.setattr(tuning, "BORDERED_GAIN", 0.5)
    target = target_of(formula, rows(500, a=14, b=3, c=3, g=5))
    assert target.predictor.bordered
    plain = copy(target.predictor)
    plain.bordered = None
    states = some_states(target, 8)
    expected = moments(replace(target, predictor=plain), *states)
    for found, right in zip(moments(target, *states), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ pool(b, c) + x + (1|g) + (x|id) + (1|id:c) + (1|item)",
        "y ~ pool(unordered(a), b) + (1|g) + (1|id)",
    ],
)
@pytest.mark.long
def test_a_view_is_the_whole_posterior_given_what_it_holds(formula):
    target = target_of(formula, rows(900, a=60, b=3, c=2, g=5, id=170, item=150).iloc[40:])
    groupings, scales = some_states(target, 1)
    _, [mean], [covariance] = moments(target, groupings, scales)
    drawn = target.fit(
        groupings, scales, np.random.default_rng(1).normal(size=(1, 1, len(mean)))
    ).coefficients[:, 0]
    assert len(target.views) == 2
    for view in target.views:
        own, held = view.places, view.held
        slope = covariance[own][:, held] @ np.linalg.pinv(covariance[held][:, held], 1e-11)
        _, [found], [spread] = moments(view.given(drawn), groupings, scales)
        np.testing.assert_allclose(
            found[view.own], mean[own] + slope @ (drawn[0] - mean)[held], atol=1e-6
        )
        left = covariance[own][:, own] - slope @ covariance[held][:, own]
        np.testing.assert_allclose(spread[view.own][:, view.own], left, atol=1e-6)


@pytest.mark.parametrize(
    "ways",
    [{"BIRTHS": 0}, {"MOST_LEVEL_MOVES": 0}, {"MOST_LEVEL_MOVES": 0, "MOST_ATOMS": 1}],
    ids=["single levels", "atoms", "few atoms"],
)
@pytest.mark.long
def test_each_move_of_a_long_factor_keeps_the_listed_posterior(ways, monkeypatch):
    for name, value in ways.items():
        monkeypatch.setattr(tuning, name, value)
    data = rows(32, a=8, b=2)
    target = target_of("y ~ pool(unordered(a), b)", data.assign(y=data["y"] + data["a"] // 3))
    listed, rng = target.groupings.listed(), np.random.default_rng(0)
    listed = listed[listed[:, -1] == target.groupings.position[-1]]
    scales = np.tile(target.scales.typical, (len(listed), 1))
    score = target.fit(listed, scales).score
    chance = np.exp(score - score.max()) / np.exp(score - score.max()).sum()

    def features(groupings):
        own = groupings[:, :8]
        sizes = (own == np.arange(8)).sum(axis=1)[:, None] == np.arange(1, 9)
        return np.hstack([sizes, own[:, 1:] == own[:, :1]])

    # Exact draws must stay exact, however often they move.
    first = states = listed[rng.choice(len(listed), 4000, p=chance)]
    for _ in range(15):
        moves = target.predictor.long_factors[0], 1.0
        states = target.move_levels(states, scales[: len(states)], moves, rng)[0]
    right = chance @ features(listed)
    error = np.abs(features(states).mean(axis=0) - right)
    assert np.all(error < 4 * np.sqrt(right * (1 - right) / len(states)) + 1 / len(states))
    assert (states != first).any(axis=1).mean() > 0.2


@pytest.mark.long
def test_crossed_groupings_mix():
    """The factor `b` is constant within items, so it mixes only where they are integrated out."""
    data, rng = rows(4000, a=3, id=200, item=200), np.random.default_rng(0)
    data["b"] = data["item"] % 2
    data["y"] += rng.normal(size=200)[data["id"]] + rng.normal(size=200)[data["item"]]
    idata = pmp.fit("y ~ pool(a, b) + (1|id) + (1|item)", data, random_seed=0, progressbar=False)
    cells = idata["posterior"]["cell_mean"].values
    assert az.ess(cells[..., 1] - cells[..., 0]) > 800
    for name in ("1|id_sigma", "1|item_sigma"):
        assert float(idata["posterior"][name].mean()) == pytest.approx(1, abs=0.15)


def test_the_exponential():
    for x in np.linspace(-699, 699, 1001):
        assert exponential(x) == pytest.approx(math.exp(x), rel=1e-15)
    assert 0 < exponential(-np.inf) < 1e-300
    assert 1e300 < exponential(1e9) < np.inf
    assert np.isnan(exponential(np.nan))


@pytest.mark.parametrize("alpha", [0.0, 2.5])
def test_the_logistic_totals_of_long_runs(alpha):
    rng, runs = np.random.default_rng(0), np.array([0, 3, 1500, 2600])
    n = np.where(np.arange(2600) < 1200, 1.0, rng.integers(1, 4, 2600))
    eta = rng.normal(0, 3, (1, 2600)) * np.where(np.arange(2600) % 100, 1, 300)
    y, found = 1.0 * rng.binomial(n.astype(int), expit(eta[0])), np.empty((1, 3))
    logistic_totals(y, n, eta, np.array([alpha]), runs, found)
    x, m = (eta - math.log(alpha), y + n * alpha) if alpha else (eta, n)
    right = np.add.reduceat(y * x + m * log_expit(-x), runs[:-1], axis=1)
    np.testing.assert_allclose(found, right, rtol=1e-10)
