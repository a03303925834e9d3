"""Toys that only these tests know go from `fit` to a reloaded result, and match brute force."""

from dataclasses import dataclass
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
from cases import reload
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_partitions as pmp
from pymc_partitions.families import FAMILIES, Family
from pymc_partitions.families.base import Calibration, Measured, Parameter
from pymc_partitions.families.distributions import HalfNormal, LogNormal
from pymc_partitions.families.gaussian import Gaussian
from pymc_partitions.families.links import LOGIT
from pymc_partitions.families.noise import Correlation
from pymc_partitions.linear.scales import Sd
from pymc_partitions.terms import CALLS
from pymc_partitions.terms.base import Called
from pymc_partitions.terms.covariate import Covariate

STEP, POOLING = 0.5, 0.5
OPTIONS = {"priors": {"step": STEP, "pooling": POOLING}, "random_seed": 1, "progressbar": False}
# Four standard errors, in posterior sds, at 700 effective draws of the 4,000.
ERROR = 0.15


class Capped(Gaussian):
    """Normal rows, some of which are only known to exceed their value."""

    name, title, is_normal, conjugate = "capped", "capped", False, None

    def read(self, response):
        call = response.call("capped", "y", "above")
        return Measured(call.numbers("y"), data={"above": call.numbers("above")})

    def kernel(self, y, n, eta, given):
        tail = special.log_ndtr((eta - y) / given["sigma"])
        return np.where(given["above"], tail, super().kernel(y, n, eta, given))

    def slopes(self, y, n, eta, given):
        z, sigma = (y - eta) / given["sigma"], given["sigma"]
        hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
        first, second = np.where(given["above"], [hazard, hazard * (hazard - z)], [z, 1 + 0 * z])
        return first / sigma, second / sigma**2

    def observe(self, pm, name, eta, given, rows):
        upper = pm.math.where(given["above"], rows.y, np.inf)
        pm.Censored(name, pm.Normal.dist(eta, given["sigma"]), None, upper, observed=rows.y)


class Graded(Family):
    """Cumulative logits. The first threshold is 0, and the others follow at unknown gaps."""

    name, title, link, is_discrete = "graded", "graded", LOGIT, True

    @property
    def parameters(self):
        return {"gap": Parameter(LogNormal(0, 1), "gap at", tuple(map(str, self.levels[1:-1])))}

    def read(self, response):
        y = response.counts().y
        return Measured(y, levels=tuple(map(int, np.unique(y))))

    def calibrate(self, y, n, offset):
        return Calibration(1.0, 2.0, len(y))

    def _ends(self, y, eta, given):
        cuts = given["gap"][:, 0].cumsum(axis=1)
        cuts = np.column_stack([-np.inf + cuts[:, 0], 0 * cuts[:, 0], cuts, np.inf + cuts[:, 0]])
        at = np.searchsorted(self.levels, y)
        return special.expit(eta - cuts[:, at]), special.expit(eta - cuts[:, at + 1])

    def kernel(self, y, n, eta, given):
        return np.log(np.maximum(np.subtract(*self._ends(y, eta, given)), 1e-300))

    def slopes(self, y, n, eta, given):
        a, b = self._ends(y, eta, given)
        return 1 - a - b, a * (1 - a) + b * (1 - b)

    def mean(self, eta, given, xp=np):
        cuts = [0, *(given["gap"].cumsum(axis=-1)[..., k] for k in range(len(self.levels) - 2))]
        rises = zip(np.diff(self.levels), cuts, strict=True)
        return self.levels[0] + sum(rise / (1 + xp.exp(cut - eta)) for rise, cut in rises)

    def observe(self, pm, name, eta, given, rows):
        cuts = pm.math.concatenate([[0.0], given["gap"].cumsum()])
        grade = np.searchsorted(self.levels, rows.y)
        pm.OrderedLogistic(name, eta, cuts, observed=grade, compute_p=False)

    def draw(self, rng, eta, n, given):
        latent = rng.logistic(eta)
        grade = (latent > 0) + (latent[..., None] > given["gap"].cumsum(axis=-1)).sum(axis=-1)
        return np.take(self.levels, grade)


class Fading(Correlation):
    """AR(1) noise in continuous time."""

    arguments, words = ("time", "subject"), MappingProxyType({"reach": "reach of the noise"})
    scales = MappingProxyType({"reach": LogNormal(0.0, 1.0)})

    def __init__(self, call):
        rows = pd.DataFrame({"time": call.numbers("time"), "id": call.levels("subject")[0]})
        before = rows.reset_index().sort_values("time").groupby("id").shift().sort_index()
        self.earlier = before["index"].fillna(rows.index.to_series()).to_numpy(int)[None]
        self._gap = (rows.time - before.time).fillna(1e6).to_numpy()

    def innovations(self, given, xp):
        slope = xp.exp(-self._gap / given["reach"])
        return [slope], xp.sqrt(1 - slope**2)


@dataclass(frozen=True, eq=False)
class Wave(Covariate, Called):
    """A sine and a cosine, whose coefficients share an unknown sd."""

    arguments, words = ("time",), MappingProxyType({"swing": "swing of the wave"})

    @classmethod
    def read(cls, call):
        time = call.numbers("time")
        return cls(call.name, ("sin", "cos"), np.array([np.sin(time), np.cos(time)])), {}

    def sd(self, unit):
        return Sd.of("swing")

    def scales(self, unit):
        return {"swing": HalfNormal(unit)}

    @classmethod
    def anew(cls, saved, columns, request):
        term, _ = cls.read(columns)
        return term, request.result.draws(term.name, term.labels)


@pytest.fixture(autouse=True)
def _toys(monkeypatch):
    for family in (Capped(), Graded()):
        monkeypatch.setitem(FAMILIES, family.name, family)
    monkeypatch.setitem(CALLS, "fading", Fading)
    monkeypatch.setitem(CALLS, "wave", Wave)


def half_normal(log_sd, unit):
    return stats.halfnorm.logpdf(np.exp(log_sd), scale=unit) + log_sd


def brute_force(log_density, center, unit, start, n=20_000):
    """Weigh draws of (two cells' predictors, other unknowns) under both partitions.

    `log_density` takes those two arrays, and returns the log likelihood plus the others' prior.
    """
    rng, parts = np.random.default_rng(0), []
    sds = STEP * np.exp(stats.logistic.ppf((np.arange(100) + 0.5) / 100, 0, 0.55))
    for is_cut, chance in ((0, POOLING), (1, 1 - POOLING)):

        def joint(x, is_cut=is_cut):
            cells = x[:, :1] + is_cut * x[:, 1:2] * [-0.5, 0.5]
            # An idle step has any proper density.
            step = stats.norm.pdf(x[:, 1:2], 0, sds if is_cut else 1).mean(axis=1)
            prior = stats.norm.logpdf(x[:, 0], center, 2 * unit) + np.log(step + 1e-300)
            return prior + log_density(cells, x[:, 2:]), np.hstack([cells, x[:, 2:]])

        best = optimize.minimize(lambda x, f=joint: -f(x[None])[0][0], [center, 0.3, *start])
        mean, spread = best.x, best.hess_inv
        for size in (n // 5, n // 5, n):
            proposal = stats.multivariate_t(mean, 1.3 * spread, df=4, seed=rng)
            density, values = joint(x := proposal.rvs(size))
            own = special.softmax(density := density - proposal.logpdf(x))
            mean, spread = own @ x, np.cov(x.T, aweights=own)
        parts.append((np.log(chance) + density, values))
    log_weight, values = map(np.concatenate, zip(*parts, strict=True))
    weight = special.softmax(log_weight)
    assert 1 / np.square(weight).sum() > 3000
    return weight, values


def agree(draws, weight, values):
    mean = weight @ values
    sd = np.sqrt(weight @ np.square(values - mean))
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=ERROR)
    assert_allclose(draws.std(axis=0) / sd, 1, atol=ERROR)


def agree_on(row, weight, values):
    mean = weight @ values
    sd = np.sqrt(weight @ np.square(values - mean))
    assert (row["mean"], row["sd"]) == pytest.approx((mean, sd), abs=ERROR * sd)


def agree_on_the_cut(idata, weight):
    chance = weight[len(weight) // 2 :].sum()
    assert 0.05 < chance < 0.99
    found = pmp.cut_probabilities(idata)["probability"][0]
    assert found == pytest.approx(chance, abs=ERROR * np.sqrt(chance * (1 - chance)))


def flat(idata, *names, group="posterior"):
    return np.column_stack([np.concatenate(idata[group][name].values) for name in names])


def fitted(formula, rows, tmp_path, **options):
    """Fit and reload, after checking that the model's graph has the same likelihood."""
    idata = reload(pmp.fit(formula, rows, log_likelihood=True, **OPTIONS | options), tmp_path)
    model = pmp.build_model(formula, rows, priors=OPTIONS["priors"], **options)
    [outcome], point = model.observed_RVs, idata["posterior"].isel(chain=0, draw=0)
    values = {
        value: (np.asarray if value.name == rv.name else np.log)(point[rv.name].values)
        for rv, value in zip(model.free_RVs, model.value_vars, strict=True)
    }
    graphs = model.logp(outcome, sum=False) + model.replace_rvs_by_values([model["cell_mean"]])
    each, means = (x.eval(values, on_unused_input="ignore", mode="FAST_COMPILE") for x in graphs)
    assert_allclose(each, idata["log_likelihood"][outcome.name][0, 0])
    assert_allclose(means, point["cell_mean"])
    return idata, flat(idata, outcome.name, group="log_likelihood")


def test_a_family_with_data_for_each_row(tmp_path):
    rng, arm = np.random.default_rng(0), np.arange(60) % 2
    true, limit = rng.normal(0.2 * arm), rng.normal(0.5, 0.5, 60)
    y, above = np.minimum(true, limit), true > limit

    def each(cells, sigma):
        rows = stats.norm(cells[:, arm], sigma)
        return np.where(above, rows.logsf(y), rows.logpdf(y))

    def density(cells, x):
        return each(cells, np.exp(x)).sum(axis=1) + half_normal(x[:, 0], y.std())

    weight, values = brute_force(density, y.mean(), y.std(), [0])
    rows = {"arm": arm, "y": y, "above": above}
    idata, stored = fitted("capped(y, above) ~ pool(arm)", rows, tmp_path, family="capped")
    cells, sigma = flat(idata, "cell_mean"), flat(idata, "sigma")
    agree(np.hstack([cells, np.log(sigma)]), weight, values)
    agree_on_the_cut(idata, weight)
    assert_allclose(stored, each(cells, sigma))
    new = pmp.predict(idata, {"arm": [1]}, kind="observation").iloc[0]
    agree_on(new, weight, rng.normal(values[:, 1], np.exp(values[:, 2])))
    assert "A capped model" in str(pmp.report(idata))
    with pytest.raises(ValueError, match=r"Write capped\(y, above\)"):
        pmp.fit("y ~ pool(arm)", rows, family="capped")


def test_a_family_with_a_vector_of_parameters_and_its_own_mean(tmp_path):
    rng, arm, scores = np.random.default_rng(0), np.arange(120) % 2, np.array([1, 2, 4, 7])
    x = rng.normal(size=120)
    grade = np.searchsorted([0, 1, 2], rng.logistic(0.6 + 0.7 * arm + x))

    def chances(eta, gaps):
        cuts = np.column_stack([0 * gaps[:, 0], gaps.cumsum(axis=1)])
        return np.diff(special.expit(cuts[:, None] - eta[..., None]), prepend=0, append=1)

    def each(cells, slope, gaps):
        eta = cells[:, arm] + slope * (x - x.mean())
        return np.log(chances(eta, gaps)[:, range(120), grade] + 1e-300)

    def density(cells, z):
        prior = stats.norm.logpdf(z, 0, [5 / x.std(), 1, 1]).sum(axis=1)
        return each(cells, z[:, :1], np.exp(z[:, 1:])).sum(axis=1) + prior

    weight, values = brute_force(density, 1.0, 2.0, [1, 0, 0])
    rows, gaps = {"arm": arm, "x": x, "y": scores[grade]}, np.exp(values[:, 3:])
    idata, stored = fitted("y ~ pool(arm) + x", rows, tmp_path, family="graded")
    agree(np.hstack([flat(idata, "cell_link", "x"), np.log(flat(idata, "gap"))]), weight, values)
    agree_on_the_cut(idata, weight)
    assert_allclose(stored, each(*(flat(idata, name) for name in ("cell_link", "x", "gap"))))
    agree_on(pmp.summary(idata).iloc[1], weight, chances(values[:, :2], gaps)[:, 1] @ scores)
    odds = pmp.effects(idata, "arm", scale="odds_ratio").iloc[0]
    logs = {"mean": np.log(odds["mean"]), "sd": odds["sd"] / odds["mean"]}
    agree_on(logs, weight, values[:, 1] - values[:, 0])
    new, eta = {"arm": [0], "x": [1.5]}, values[:, :1] + values[:, 2:3] * (1.5 - x.mean())
    agree_on(pmp.predict(idata, new).iloc[0], weight, chances(eta, gaps)[:, 0] @ scores)
    drawn = pmp.predict(idata, new, kind="observation").iloc[0]
    agree_on(drawn, weight @ chances(eta, gaps)[:, 0], scores)
    text = str(pmp.report(idata))
    assert all(words in text for words in ("the mean of y", "gap at[2]", "gap at[4]"))


@pytest.mark.parametrize("groups", ["", " + (1|id)"])
def test_a_noise_that_whitens_rows(groups, tmp_path):
    rng, n = np.random.default_rng(0), 20
    times = np.array([0, 0.5, 2, 3])
    gaps, arm = np.abs(times - times[:, None]), np.arange(n) % 2
    y = rng.multivariate_normal(np.zeros(4), np.exp(-gaps / 1.5) + 0.5 * bool(groups), n)
    y += 0.6 * arm[:, None]

    def joint(left, sigma, reach, tau=0):
        cov = sigma[:, None, None] ** 2 * np.exp(-gaps / reach[:, None, None]) + 1e-12 * np.eye(4)
        cov += np.reshape(tau, (-1, 1, 1)) ** 2
        squares = np.einsum("dsi,dij,dsj->d", left, np.linalg.inv(cov), left, optimize=True)
        return -0.5 * (squares + n * np.linalg.slogdet(2 * np.pi * cov)[1])

    def density(cells, x):
        prior = half_normal(x[:, ::2], y.std()).sum(axis=1) + stats.norm.logpdf(x[:, 1])
        return joint(y - cells[:, arm, None], *np.exp(x.T.clip(-9, 4))) + prior

    weight, values = brute_force(density, y.mean(), y.std(), [0, 0, -1][: 2 + bool(groups)])
    ids = np.repeat(range(n), 4)
    rows = pd.DataFrame({"id": ids, "arm": arm[ids], "t": np.tile(times, n), "y": y.ravel()})
    formula = "y ~ pool(arm) + fading(t, id)" + groups
    idata, stored = fitted(formula, rows.sample(frac=1, random_state=0), tmp_path)
    cells, scales = flat(idata, "cell_mean"), flat(idata, "sigma", "reach")
    agree(np.hstack([cells, np.log(scales)]), weight, values[:, :4])
    agree_on_the_cut(idata, weight)
    left = y - (cells[:, arm] + (flat(idata, "1|id") if groups else 0))[..., None]
    assert_allclose(stored.sum(axis=1), joint(left, *scales.T))
    sd = np.sqrt(np.exp(2 * values[:, 2::2]).sum(axis=1))
    new = pmp.predict(idata, {"arm": [1]}, kind="observation").iloc[0]
    agree_on(new, weight, rng.normal(values[:, 1], sd))
    assert "reach of the noise" in str(pmp.report(idata))
    with pytest.raises(ValueError, match=r"fading\(t, id\) .* cannot go with family='t'"):
        pmp.fit(formula, rows, family="t")


def test_a_term_that_a_formula_calls(tmp_path):
    rng, arm = np.random.default_rng(0), np.arange(50) % 2
    time = rng.uniform(0, 6, 50)
    y, waves = rng.normal(0.6 * arm + 1.5 * np.sin(time)), np.array([np.sin(time), np.cos(time)])

    def each(cells, slopes, sigma):
        return stats.norm.logpdf(y, cells[:, arm] + slopes @ waves, sigma)

    def density(cells, x):
        prior = stats.norm.logpdf(x[:, :2], 0, np.exp(x[:, 3:])) + half_normal(x[:, 2:], y.std())
        return each(cells, x[:, :2], np.exp(x[:, 2:3])).sum(axis=1) + prior.sum(axis=1)

    weight, values = brute_force(density, y.mean(), y.std(), [1, 0, 0, 0])
    idata, stored = fitted("y ~ pool(arm) + wave(t)", {"arm": arm, "t": time, "y": y}, tmp_path)
    scales = np.log(flat(idata, "sigma", "swing"))
    agree(np.hstack([flat(idata, "cell_mean", "wave(t)"), scales]), weight, values)
    agree_on_the_cut(idata, weight)
    assert_allclose(stored, each(*(flat(idata, k) for k in ("cell_mean", "wave(t)", "sigma"))))
    expected = values[:, 1] + values[:, 2:4] @ [np.sin(2), np.cos(2)]
    agree_on(pmp.predict(idata, {"arm": [1], "t": [2]}).iloc[0], weight, expected)
    assert "swing of the wave" in str(pmp.report(idata))
    del CALLS["wave"]
    with pytest.raises(ValueError, match=r"the term wave\(t\), which this version does not know"):
        pmp.predict(idata, {"arm": [1], "t": [2]})
