"""`StepMeans` and the adaptive prior, against their definitions."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import fit
from scipy import stats
from step_prior import assert_matches, draw_prior, partitions

import pymc_partitions as pmp
from pymc_partitions.design import layout_of
from pymc_partitions.linear.basis import StepBasis

N = 1_000_000
SHORT = {"draws": 40, "tune": 20, "chains": 2}


def grid(sizes, ordered, profiles=1, rows=1):
    cells = np.repeat(list(np.ndindex(profiles, *sizes)), rows, axis=0)
    data = pd.DataFrame(cells, columns=["site", *"abc"[: len(sizes)]])
    factors = list(data)[1:]
    unordered = [name for name, own in zip(factors, ordered, strict=True) if not own]
    design = pmp.Design(data, factors, by="site" if profiles > 1 else None, unordered=unordered)
    return data, design, partitions(sizes, ordered, profiles)


def assert_frequencies(draws, listed):
    counts = [(draws == p.cuts).all(axis=1).sum() for p in listed]
    assert sum(counts) == len(draws)
    assert stats.chisquare(counts, [len(draws) * p.chance for p in listed]).pvalue > 1e-3


@pytest.mark.parametrize(
    ("shape", "pooling"),
    [
        (((3, 2), (True, True), 2), 0.2),
        (((4, 3), (False, True), 1), None),
        (((3, 4), (False, False), 1), 0.7),
    ],
)
@pytest.mark.long
def test_the_adaptive_prior(shape, pooling, interpreted):
    design, listed = grid(*shape)[1], partitions(*shape, pooling or 0.5)
    prior = pmp.PartitionVariable.dist(design, "adaptive", pooling=pooling)
    every = np.array(list(np.ndindex((2,) * len(design.cuts))))
    chance = {tuple(p.cuts): p.chance for p in listed}
    expected = [chance.get(tuple(cuts), 0.0) for cuts in every]
    np.testing.assert_allclose(np.exp(pm.logp(prior, every).eval()), expected, atol=1e-7)
    many = pmp.PartitionVariable.dist(design, "adaptive", pooling=pooling, size=(50, 80))
    batch = pm.draw(many, random_seed=0)
    assert_frequencies(batch.reshape(4000, -1), listed)
    assert tuple(pm.draw(prior, random_seed=0)) in chance
    with pm.Model() as model:
        pmp.PartitionVariable("partition", design, "adaptive", pooling=pooling)
    idata = fit(model, "pm.sample", draws=3000, tune=0, chains=1)
    assert_frequencies(idata["posterior"]["partition"].values[0], listed)


def test_the_means_follow_the_engines_and_tie_exactly(interpreted):
    data = pd.DataFrame(list(np.ndindex(2, 4, 3, 3)), columns=["site", "a", "b", "c"])
    design = pmp.Design(data, ["a", "b", "c"], by="site", unordered=["a"], control={"c": 0})
    with pm.Model():
        partition = pmp.PartitionVariable("partition", design, "adaptive")
        pmp.StepMeans("m", partition, mu=3, sigma=2, order=2)
        draws = pm.sample_prior_predictive(30, random_seed=0)["prior"]
    cuts, z, a, r, means = (
        draws[name].values[0] for name in ("partition", "m_z", "m_scale", "m_ratio", "m")
    )
    basis = StepBasis(layout_of(design), 2)
    order = basis.kind_orders[basis.kind]
    steps = 2 * z * np.where(order > 0, a[:, None] * r[:, None] ** (order - 1.0), 2)
    expected = basis.means(basis.select(basis.groupings.from_cuts(cuts), steps))
    np.testing.assert_allclose(means, 3 + expected, atol=1e-6)
    pools = basis.groupings.count_pools(basis.groupings.from_cuts(cuts)).sum(axis=1)
    assert [len(set(row)) for row in means] == pools.tolist()


def read(idata, *names):
    posterior = idata["posterior"]
    logged = ("scale", "ratio", "sigma", "s", "tau")
    return {
        name: np.log(posterior[name].values)
        if name.split("_")[-1] in logged
        else posterior[name].values
        for name in names
    }


@pytest.mark.long
def test_heavy_tails_an_unordered_factor_and_prediction():
    data, design, listed = grid((3, 2), (False, True), rows=2)
    rng, cell = np.random.default_rng(0), design.cell_index(data)
    y = 1.5 * (data["a"].to_numpy() == 1) + 0.7 * rng.standard_t(4, len(cell))
    with pm.Model() as model:
        means = pmp.StepMeans("m", pmp.PartitionVariable("partition", design, "adaptive"))
        rows, s = pm.Data("cell", cell[:4]), pm.HalfNormal("s")
        pm.StudentT(
            "y", 4, mu=means[rows], sigma=s, observed=pm.Data("obs", y[:4]), shape=rows.shape
        )
        pm.set_data({"cell": cell, "obs": y})
    idata = fit(model, "pm.sample", tune=250, chains=2)
    cuts, a, r, m = draw_prior(listed, N, rng)
    s = np.abs(rng.normal(size=N))
    reference = {"partition": cuts, "m_scale": a, "m_ratio": r, "m": m, "s": np.log(s)}
    log_weight = stats.t.logpdf(y, 4, m[:, cell], s[:, None]).sum(axis=1)
    assert_matches(read(idata, *reference), reference, log_weight, least=300)

    assert pmp.summary(idata)["n"].tolist() == [2] * 6
    stored = idata["constant_data"]["partition_statistics"].sel(partition_statistic="raw_mean")
    np.testing.assert_allclose(stored, y.reshape(6, 2).mean(axis=1))
    assert not pmp.diagnostics(idata).warnings
    np.testing.assert_allclose(
        pmp.cut_probabilities(idata)["probability"],
        read(idata, "partition")["partition"].mean((0, 1)),
    )
    with model:
        pm.set_data({"cell": [0, 2]})
        new = pm.sample_posterior_predictive(
            idata, predictions=True, random_seed=0, progressbar=False
        )
    found = new["predictions"]["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(found, pmp.summary(idata)["mean"][[0, 2]], atol=0.15)


@pytest.mark.long
def test_profiles_with_a_random_mu_unit_and_penalty_in_a_nested_model():
    data, design, listed = grid((3,), (True,), profiles=2, rows=2)
    rng, cell = np.random.default_rng(1), design.cell_index(data)
    y = rng.binomial(3, 0.25 + 0.5 * (cell >= 4))
    with pm.Model() as model:
        mu, unit = pm.Normal("mu", 0.5), pm.Uniform("sigma", 0.2, 2)
        with pm.Model("site"):
            partition = pmp.PartitionVariable("p", design, pm.Uniform("penalty", 0, 2))
            means = pmp.StepMeans("m", partition, mu, unit)
        pm.Binomial("y", 3, logit_p=means[cell], observed=y)
        pm.Potential("dislike", -1.0 * partition[0] - model["site::m_scale"])
    idata = fit(model, "pm.sample", tune=250, chains=2)
    cuts, a, _, m = draw_prior(listed, N, rng, penalty=0)
    mu, unit, penalty = rng.normal(0.5, 1, N), rng.uniform(0.2, 2, N), rng.uniform(0, 2, N)
    m = mu[:, None] + unit[:, None] * m
    log_weight = (y * m[:, cell] - 3 * np.logaddexp(0, m[:, cell])).sum(axis=1)
    log_weight -= (
        penalty * cuts.sum(axis=1) + 4 * np.log1p(np.exp(-penalty)) + cuts[:, 0] + np.exp(a)
    )
    reference = {"site::p": cuts, "site::m_scale": a, "site::m": m, "mu": mu}
    reference |= {"sigma": np.log(unit), "site::penalty": penalty}
    assert_matches(read(idata, *reference), reference, log_weight)


@pytest.fixture(scope="module")
def two():
    """Two sets of means that share a sigma. The first has blocks; the second is a difference."""
    data, design, listed = grid((3,), (True,), rows=2)
    rng, cell = np.random.default_rng(2), design.cell_index(data)
    # Mild data, or the prior's draws would miss the posterior's small sigmas.
    y, block = rng.normal(cell) / 2, np.arange(6) % 2
    with pm.Model() as model:
        s = pm.LogNormal("s", 0, 0.3)
        first = pmp.StepMeans("m", pmp.PartitionVariable("p", design, "adaptive"))
        second = pmp.StepMeans("n", pmp.PartitionVariable("q", design, 0.5))
        effects = pm.HalfNormal("tau") * pm.Normal("z", shape=2)
        pm.Normal("y", first[cell] + effects[block], s, observed=y)
        pm.Normal("d", second[2] - second[0], s * 0.7, observed=1.0)

    def reference(listed_first, scale=None):
        p, _, _, m = draw_prior(listed_first, N, rng, scale=scale)
        order = rng.permutation(N)
        q, _, _, n = (x[order] for x in draw_prior(listed, N, rng, penalty=0.5))
        s, tau = rng.lognormal(0, 0.3, N), np.abs(rng.normal(size=N))
        effects = tau[:, None] * rng.normal(size=(N, 2))
        log_weight = stats.norm.logpdf(y, m[:, cell] + effects[:, block], s[:, None]).sum(axis=1)
        log_weight += stats.norm.logpdf(1.0, n[:, 2] - n[:, 0], s * 0.7)
        return {"p": p, "q": q, "m": m, "n": n, "s": np.log(s), "tau": np.log(tau)}, log_weight

    return model, listed, reference


@pytest.mark.long
def test_two_in_one_model(two):
    model, listed, make = two
    idata, (reference, log_weight) = fit(model, "pm.sample", tune=100, chains=2), make(listed)
    assert_matches(read(idata, *reference), reference, log_weight)
    assert pmp.summary(idata, var_name="p")["n"].tolist() == [2, 2, 2]


@pytest.mark.long
def test_a_fixed_partition_and_scale(two):
    model, listed, make = two
    fixed = pm.do(model, {"p": np.array([0, 1]), "m_scale": 0.8})
    idata = fit(fixed, "pm.sample", draws=1500, tune=100, chains=1)
    reference, log_weight = make([p for p in listed if p.cuts.tolist() == [0, 1]], 0.8)
    assert_matches(read(idata, "m", "s", "tau"), reference, log_weight)
    means = idata["posterior"]["m"].values
    assert (means[..., 0] == means[..., 1]).all()


@pytest.mark.long
def test_two_in_one_sum_trade_their_levels():
    data, rng = grid((2, 2), (True, True), rows=50)[0], np.random.default_rng(4)
    y = rng.normal(2 + data["a"].to_numpy())
    with pm.Model() as model:
        first, second = (
            pmp.StepMeans(f, pmp.PartitionVariable(f"p{f}", pmp.Design(data, f), "adaptive"))
            for f in "ab"
        )
        pm.Normal("y", first[data["a"].to_numpy()] + second[data["b"].to_numpy()], 1, observed=y)
    level = fit(model, "pm.sample", draws=600, tune=20, chains=1)["posterior"]["a"].values.mean(-1)
    # Two Normal(0, 2) levels, given their sum.
    assert az.ess(level) > 300
    assert level.mean() == pytest.approx(y.mean() / 2, abs=0.3)
    assert level.std() == pytest.approx(2**0.5, rel=0.15)


def plain(design, y=(0.1, 0.3, 1.2), **options):
    with pm.Model() as model:
        means = pmp.StepMeans("m", pmp.PartitionVariable("p", design, "adaptive"), **options)
        pm.Laplace("y", means[np.arange(3) % len(design.cells)], 1, observed=np.array(y))
    return model


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.long
def test_the_same_draws_on_any_number_of_cores(context):
    model = plain(grid((3,), (False,))[1])
    one = fit(model, "pm.sample", **SHORT)["posterior"]
    both = fit(model, "pm.sample", **SHORT, cores=2, mp_ctx=context)["posterior"]
    np.testing.assert_array_equal(one["m"], both["m"])
    assert np.ptp(one["m"].values[:, -1, 0]) > 0


def test_a_design_without_cuts(interpreted):
    design = pmp.Design({"a": [0, 1, 0]}, "a", control={"a": 0})
    assert pm.logp(pmp.PartitionVariable.dist(design, "adaptive"), np.zeros(0, int)).eval() == 0
    idata = fit(plain(design), "pm.sample", draws=2400, tune=70, chains=1)
    m = np.random.default_rng(0).normal(0, 2, (N // 10, 2))
    log_weight = -np.abs(m[:, [0, 1, 0]] - [0.1, 0.3, 1.2]).sum(axis=1)
    assert_matches(read(idata, "m"), {"m": m}, log_weight)


def test_what_cannot_be_sampled_is_refused(interpreted):
    model = plain(grid((3,), (False,))[1])
    with pytest.raises(ValueError, match=r"'p' is fixed.*pm.sample\(\)"):
        fit(pm.do(model, {"p": np.ones(3, dtype=int)}))
    for change, message in [
        ({"p": np.array([0, 0, 1])}, "pooled with a third"),
        ({"m_z": np.zeros(4)}, "'m_z' is fixed"),
        ({"m_scale": -1.0}, "m_scale.*positive"),
        ({"m": pt.zeros(3)}, "prune_vars"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmp.RashomonAIS(model=pm.do(model, change, prune_vars=False))


@pytest.mark.parametrize("prior", ["steps", "paper"])
@pytest.mark.long
def test_a_formulas_model_that_was_changed(prior):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"a": np.arange(90) % 3, "x": rng.normal(size=90), "g": np.arange(90) // 5})
    y = rng.normal(0.5 * (data["a"] > 0) + data["x"] + rng.normal(size=18)[data["g"]])
    model = pmp.build_model("y ~ pool(a) + x + (1|g)", data.assign(y=y), prior=prior)
    expected = fit(model, draws=2000)["posterior"]
    # Reversed rows have the same mean and sd, and so the same prior.
    other = pmp.build_model("y ~ pool(a) + x + (1|g)", data.assign(y=y[::-1]), prior=prior)
    idata = fit(pm.observe(other, {"y": y}), "pm.sample", tune=150, chains=3)
    names = ["partition", "cell_mean", "x", "sigma", "1|g_sigma"]
    # Thinned, so that the reference draws are as good as independent.
    reference = {k: x[:, ::4] for k, x in read({"posterior": expected}, *names).items()}
    assert_matches(read(idata, *names), reference, np.zeros(2000))
    stored = idata["constant_data"]["partition_statistics"].sel(partition_statistic="raw_mean")
    np.testing.assert_allclose(stored, y.reshape(30, 3).mean(axis=0))
    assert len(pmp.summary(idata)) == 3
