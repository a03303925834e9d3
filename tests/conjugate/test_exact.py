import brute_force
import numpy as np
import pymc as pm
import pytest
from cases import MU, PENALTY, SIGMA, Case, G, assert_agrees, assert_summary_is_exact, fit, places
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_partitions as pmp

SHAPES = st.lists(st.integers(1, 4), min_size=1, max_size=3).filter(lambda s: sum(s) - len(s) <= 6)


@settings(max_examples=25)
@given(SHAPES, st.integers(0, 99), st.sampled_from([0, 0.6]), st.sampled_from([0.0, 0.3, 2.0]))
def test_exact_equals_brute_force(shape, seed, holes, penalty):
    case = Case.of(shape, 2, seed, holes=holes)
    assert_summary_is_exact(fit(case.model(penalty), "exact", draws=5), case.exact(penalty=penalty))


def test_profiles_weights_and_offsets(small):
    rng = np.random.default_rng(0)
    weights, offset = rng.uniform(0.2, 5, len(small.y)), rng.normal(size=len(small.y))
    idata = fit(small.model(weights=weights, offset=offset), "exact")
    exact = small.exact(y=small.y - offset, weights=weights)
    assert_summary_is_exact(idata, exact)
    assert_agrees(idata, exact)


@pytest.mark.parametrize("weighted", [False, True])
def test_log_posterior_equals_a_dense_multivariate_normal(small, weighted):
    weights = np.linspace(0.5, 3, len(small.y)) if weighted else 1.0
    dense = brute_force.dense_log_likelihood(small.space, small.y, SIGMA, G, MU, weights)
    dense += small.space.log_prior(PENALTY)
    found = pmp.rashomon_set(np.inf, model=small.model(weights=weights))
    at = places(found.partitions)
    assert sorted(at) == list(range(64))
    np.testing.assert_allclose(found.log_posterior, dense[at], rtol=0, atol=1e-9)
    np.testing.assert_allclose(small.exact(weights=weights).log_joint, dense, rtol=0, atol=1e-9)


def test_defaults(small):
    data, n = small.data, len(small.y)
    cells = data.groupby(["site", "a", "b"])["y"]
    sigma = np.sqrt(np.square(data["y"] - cells.transform("mean")).sum() / (n - cells.ngroups))
    with pm.Model() as model:
        pmp.GPriorNormal("y", pmp.PartitionVariable("partition", small.design), data["y"])
    exact = small.exact(sigma=sigma, g=n, mu=small.y.mean(), penalty=1.0)
    assert_summary_is_exact(fit(model, "exact"), exact)


def test_a_control_makes_profiles_of_its_own():
    case = Case.of((4, 3), 4, seed=0)
    design = pmp.Design(case.data, ["a", "b"], control={"a": 0})
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design, PENALTY)
        pmp.GPriorNormal("y", partition, case.y, sigma=SIGMA, g=G, mu=MU)
    parts = [
        Case(case.data[rows], ["a", "b"], None) for rows in (case.data.a == 0, case.data.a > 0)
    ]
    expected = np.concatenate([part.exact().mean for part in parts])
    np.testing.assert_allclose(pmp.summary(fit(model, "exact"))["mean"], expected, atol=1e-10)


def test_free_pool_means_with_a_normal_likelihood_are_conjugate(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design, PENALTY)
        means = pmp.PoolMeans("y_mean", partition, mu=-1, sigma=2)
        center = pm.Deterministic("center", means[small.space.row_cell])
        pm.Normal("y", center, 0.8, observed=small.y)
    idata = fit(model, "exact", draws=50)
    assert_summary_is_exact(idata, brute_force.normal(small.space, small.y, 0.8, 4.0, -1, PENALTY))
    posterior = idata["posterior"]
    np.testing.assert_array_equal(
        posterior["center"], posterior["y_mean"][..., small.space.row_cell]
    )


@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
def test_auto_is_exact_where_cheap_and_says_so(small, caplog):
    with caplog.at_level("INFO", "pymc"):
        assert fit(small.model(), "auto")["posterior"].attrs["method"] == "exact"
        wide = Case.of((12, 12, 12), 1, seed=0).model(penalty=1, g=1000)
        assert pmp.diagnostics(fit(wide, "auto")).method == "ais"
    assert "method='exact'" in caplog.text
    assert "method='ais'" in caplog.text
    assert pmp.diagnostics(fit(small.model(), "auto", n_rungs=3)).method == "ais"
