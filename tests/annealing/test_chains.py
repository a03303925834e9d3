import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_partitions.annealing.chains import chain_checks


def series(chains, draws):
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    slow, apart = lfilter([1], [1, -0.9], noise), np.arange(chains)[:, None]
    alternating = lfilter([1], [1, 0.6], noise)
    tied = [slow.round(), noise > 0.3]
    return np.array([noise, slow, alternating, *tied, noise + apart, noise * (1 + 3 * apart)])


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 40)])
def test_they_are_arvizs(shape):
    ess, r_hat = chain_checks(found := series(*shape))
    np.testing.assert_allclose(ess, [az.ess(own) for own in found], rtol=1e-6)
    np.testing.assert_allclose(r_hat, [az.rhat(own) for own in found], rtol=1e-6)


def test_one_chain_has_an_ess_but_no_r_hat():
    ess, r_hat = chain_checks(found := series(1, 500))
    np.testing.assert_allclose(ess, [az.ess(own) for own in found], rtol=1e-6)
    assert np.isnan(r_hat).all()


def test_a_constant_a_short_or_a_broken_series_has_neither():
    found = series(4, 100)
    found[0], found[1, 2, 3] = 2.0, np.nan
    assert np.isnan(chain_checks(found)).tolist() == [[True, True] + [False] * 5] * 2
    assert np.isnan(chain_checks(series(4, 7))).all()


def test_chains_that_never_move_disagree():
    ess, r_hat = chain_checks(np.arange(4.0).repeat(100).reshape(1, 4, 100))
    assert ess[0] < 10
    assert r_hat[0] > 10


def test_no_series_have_no_figures():
    assert np.shape(chain_checks(np.empty((0, 4, 100)))) == (2, 0)
