"""Effects, cuts, pairs and arms against brute force, from every kind of result."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import Case, fit, places, reload
from scipy import stats

import pymc_partitions as pmp

# Five Monte Carlo errors of a probability, with an effective sample size of 1,500.
NOISE = 5 * 0.5 / np.sqrt(1500)


@pytest.fixture(scope="module", params=["exact", "ais", "smc", "pac_bayes", "pm.sample", "draws"])
def idata(request, fits, tmp_path_factory):
    result = fits("pm.sample" if request.param == "draws" else request.param).copy()
    if request.param == "draws":
        # Without the step's statistics the record cannot be verified, and the draws must do.
        del result["sample_stats"]
    return reload(result, tmp_path_factory.mktemp("saved"))


@pytest.fixture(scope="module")
def truth(small):
    return small.exact().draw(200_000, np.random.default_rng(0))


def tolerance(idata, exact=0.015):
    return exact if pmp.diagnostics(idata).method in ("exact", "pac_bayes") else NOISE


def assert_describes(found, draws, atol):
    signs = [(draws < -1e-12).mean(0), (abs(draws) <= 1e-12).mean(0), (draws > 1e-12).mean(0)]
    np.testing.assert_allclose(found[["p_negative", "p_zero", "p_positive"]].T, signs, atol=atol)
    assert np.all(np.abs(found["mean"] - draws.mean(0)) < 2 * atol * draws.std(0))
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        # An end may sit on the atom at zero.
        assert np.all((draws < np.asarray(found[end]) - 1e-12).mean(0) < level + atol)
        assert np.all((draws <= np.asarray(found[end]) + 1e-12).mean(0) > level - atol)


def test_cuts_and_pairs(small, idata):
    exact, pools, atol = small.exact(), small.space.pools, tolerance(idata, 1e-10)
    cuts = pmp.cut_probabilities(idata)
    np.testing.assert_allclose(
        cuts["probability"], exact.probability @ small.space.states, atol=atol
    )
    together = np.tensordot(exact.probability, pools[:, :, None] == pools[:, None], 1)
    np.testing.assert_allclose(pmp.pooling_probabilities(idata), together, atol=atol)
    some = pmp.pooling_probabilities(idata, where={"site": 1, "a": [0, 2]})
    np.testing.assert_allclose(some, together[np.ix_([6, 7, 10, 11], [6, 7, 10, 11])], atol=atol)


def test_effects(small, idata, truth):
    means, atol = truth[1].reshape(-1, 2, 3, 2), tolerance(idata)
    steps = pmp.effects(idata, "a")
    assert steps[["site", "a", "b", "versus"]].iloc[-1].tolist() == [1, 2, 1, 1]
    assert_describes(steps, np.diff(means, axis=2).reshape(len(means), -1), atol)
    against = pmp.effects(idata, "a", baseline=2, where={"b": 0})
    assert_describes(against, (means[:, :, :2, 0] - means[:, :, 2:, 0]).reshape(-1, 4), atol)
    sites = pmp.effects(idata, "site", baseline=0)
    assert_describes(sites, (means[:, 1] - means[:, 0]).reshape(-1, 6), atol)
    rows = small.design.cells["n"].to_numpy().reshape(2, 3, 2).sum(axis=2)
    average = (np.diff(means, axis=3)[..., 0] * rows).sum(axis=2) / rows.sum(axis=1)
    assert_describes(pmp.effects(idata, "b", average=True), average, atol)


def test_contrasts(idata, truth):
    means, atol = truth[1], tolerance(idata)
    found = pmp.contrast(idata, {"site": 0, "a": [1, 2]}, {"site": 0, "a": 0})
    assert_describes(found, means[:, 2:6].mean(axis=1) - means[:, :2].mean(axis=1), atol)
    interaction = np.array([1, -1, -1, 1, 0, 0, 0, 0, 0, 0, 0, 0]) / 3
    assert_describes(pmp.contrast(idata, interaction), means @ interaction, atol)


def test_confidence(small, idata, truth):
    steps = np.diff(truth[1].reshape(-1, 2, 3, 2), axis=3)[..., 0]
    regions = [steps < -0.2, (steps >= -0.2) & (steps < 0), steps == 0]
    regions += [(steps > 0) & (steps <= 0.5), steps > 0.5]
    rows = small.design.cells["n"].to_numpy().reshape(2, 3, 2).sum(axis=2)
    expected = (np.mean(regions, axis=1) * rows).sum(axis=2) / rows.sum(axis=1)
    found = pmp.confidence(idata, "b", edges=(-0.2, 0.5))
    np.testing.assert_allclose(found.iloc[:, -5:].T, expected, atol=tolerance(idata))
    spread = np.average(steps**2, weights=np.broadcast_to(rows, steps.shape))
    spread -= np.average(steps.mean(axis=0), weights=rows) ** 2
    assert pmp.confidence(idata, "b").attrs["edges"][1] == pytest.approx(2 * spread**0.5, rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_best_arm(small, idata, truth, sign):
    chosen, means = truth
    values = sign * means.reshape(-1, 2, 6)
    eligible = np.where((small.space.pool_sums(1.0) > 0)[chosen].reshape(-1, 2, 6), values, -np.inf)
    best = eligible.max(axis=2, keepdims=True)
    wins = eligible == best
    found, atol = pmp.best_arm(idata, maximize=sign > 0), tolerance(idata)
    np.testing.assert_allclose(found["p_best"], wins.mean(axis=0).ravel(), atol=atol)
    np.testing.assert_allclose(found["regret"], (best - values).mean(axis=0).ravel(), atol=atol)
    lowest = wins & (wins.cumsum(axis=2) == 1)
    np.testing.assert_allclose(found["p_lowest"], lowest.mean(axis=0).ravel(), atol=atol)
    assert pmp.best_arm(idata, within=[])["p_lowest"].sum() == pytest.approx(1)
    assert pmp.best_arm(idata, within="b", where={"site": 0})["p_lowest"].sum() == pytest.approx(2)


def test_distribution(small, idata):
    exact = small.exact()
    found = pmp.cell_distribution(idata, [0.1, 0.9], where={"site": 1, "a": 2, "b": 1})
    cdf, pdf = (
        [exact.probability @ f(x)[:, 11] for x in (0.1, 0.9)]
        for f in (exact.law.cdf, exact.law.pdf)
    )
    np.testing.assert_allclose(found["cdf"], cdf, atol=tolerance(idata, 1e-10))
    np.testing.assert_allclose(found["pdf"], pdf, atol=3 * tolerance(idata, 1e-10))


def test_top_partitions(small, idata):
    mass = small.exact().probability.reshape(8, 8)
    expected = [np.sort(own)[::-1][:3] for own in (mass.sum(axis=1), mass.sum(axis=0))]
    found = pmp.top_partitions(idata, 3)
    np.testing.assert_allclose(
        found["probability"], np.ravel(expected), atol=tolerance(idata, 1e-10)
    )


def test_the_representative_partition_is_the_nearest_to_the_posterior():
    case = Case.of((4, 3), 6, seed=5, step=1.0)
    pools, exact = case.space.pools, case.exact()

    def distance(one, other):
        entropy = [stats.entropy(np.bincount(x)) for x in (one * 12 + other, one, other)]
        return 2 * entropy[0] - entropy[1] - entropy[2]

    loss = (
        np.array([[distance(one, other) for other in pools] for one in pools]) @ exact.probability
    )
    found = pmp.representative_partition(fit(case.model(), "exact"))
    place = places(found.attrs["partition"])
    assert loss[place] < loss.min() + 0.02
    expected = pd.Series(exact.mean).groupby(pools[place]).mean()
    np.testing.assert_allclose(found["mean"], expected, atol=0.02)


def test_words_a_control_and_an_empty_pool_that_cannot_win():
    ages = ["20-30", "31-50", "51-70", ">70"]
    data = pd.DataFrame({"age": np.repeat(["none", *ages[:3]], 50)})
    y = np.repeat([-1, -9, -5, -5], 50) + np.tile([-0.1, 0.1], 100)
    design = pmp.Design(data, "age", levels={"age": ["none", *ages]}, control={"age": "none"})
    with pm.Model() as model:
        pmp.GPriorNormal("y", pmp.PartitionVariable("partition", design, 0.5), y, mu=0, g=1e4)
    idata = fit(model, "exact")
    assert pmp.top_partitions(idata, 2)["partition"].tolist() == [
        "one pool",
        "age: 20-30 | 31-50, 51-70, >70",
        "age: 20-30 | 31-50, 51-70 | >70",
    ]
    assert pmp.summary(idata)["p_empty"].iloc[-1] > 0.3
    assert pmp.best_arm(idata)["p_best"].tolist() == [1, 0, 0, 0, 0]
    against = pmp.effects(idata, "age", baseline="none")
    np.testing.assert_allclose(against["mean"][:3], [-8, -4, -4], atol=0.01)
    assert pmp.effects(idata, "age")["versus"].tolist() == ages[:3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: pmp.summary(r, 95), "`prob` must lie between 0 and 1"),
        (lambda r: pmp.summary(r["posterior"]["y_mean"]), "whole result"),
        (lambda r: pmp.summary(r.isel(partition_cell=[0, 1])), "cut down along partition_cell"),
        (lambda r: pmp.effects(r, "dose"), "`factor` names 'dose'.*'site', 'a', 'b'"),
        (lambda r: pmp.effects(r, "site"), "no order.*`baseline`"),
        (lambda r: pmp.effects(r, "a", baseline=9), "level 9.*Choose from 0, 1, 2"),
        (lambda r: pmp.effects(r, "a", average="a"), "cannot be averaged over it"),
        (lambda r: pmp.effects(r, "a", where={"a": 0}), "No selected cell"),
        (lambda r: pmp.contrast(r, [1, -1]), "12 finite coefficients"),
        (lambda r: pmp.contrast(r, {"a": 0}, {"a": 0}), "Compare different cells"),
        (lambda r: pmp.confidence(r, edges=(1, 2)), "`edges` must be"),
        (lambda r: pmp.best_arm(r, where=["a"]), "`where` must be a dict"),
        (lambda r: pmp.cell_distribution(r, np.nan), "without NaN"),
    ],
)
def test_bad_input(fits, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(fits("ais"))
