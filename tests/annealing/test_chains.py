import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_partitions.annealing.chains import are_stuck, chain_checks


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


def autoregressive(rng, phi, shape):
    noise = rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return lfilter([1], [1, -phi], noise)


def runs(rng, phi, length, gap=0.0, places=2):
    """Four chains of short runs, of which five in a row come from one place."""
    n = 4200 // length
    place = rng.integers(places, size=n // 5).repeat(5)[:, None]
    return (autoregressive(rng, phi, (n, length)) + gap * place).reshape(4, -1)


@pytest.mark.parametrize("digits", [0, 9])
@pytest.mark.parametrize(("phi", "draws"), [(0.7, 100), (0.9, 300), (0.97, 1000), (0.999, 1000)])
def test_short_chains_are_rarely_called_stuck(phi, draws, digits):
    rng = np.random.default_rng(0)
    chains = (autoregressive(rng, phi, (4, draws)).round(digits) for _ in range(50))
    assert sum(are_stuck(own, in_runs=False) for own in chains) <= 2


@pytest.mark.parametrize("phi", [0.9, 0.99])
def test_slow_runs_are_rarely_called_stuck(phi):
    rng = np.random.default_rng(0)
    assert sum(are_stuck(runs(rng, phi, 20), in_runs=True) for _ in range(50)) <= 2


@pytest.mark.parametrize("in_runs", [False, True])
def test_chains_that_often_cross_between_modes_are_not_stuck(in_runs):
    rng = np.random.default_rng(0)
    mode = (rng.random((4, 1000)) < 0.04).cumsum(axis=1) % 2
    assert not are_stuck(rng.normal(10.0 * mode), in_runs)


def test_chains_in_separate_modes_are_stuck():
    found = autoregressive(np.random.default_rng(0), 0.5, (4, 1000))
    assert not are_stuck(found, in_runs=False)
    found[3] += 3
    assert are_stuck(found, in_runs=False)
    # One chain that crosses over once does not excuse the others.
    found[0, 500:] += 3
    assert are_stuck(found, in_runs=False)


def test_frozen_counts_are_stuck_unless_the_chains_are_tiny():
    counts = np.array([[3.0], [3], [4], [4]])
    assert are_stuck(counts.repeat(100, axis=1), in_runs=False)
    assert not are_stuck(counts.repeat(20, axis=1), in_runs=False)


@pytest.mark.parametrize(("chains", "still"), [(4, 1000), (4, 300), (1, 300)])
def test_a_chain_that_stands_still_is_stuck(chains, still):
    found = autoregressive(np.random.default_rng(0), 0.97, (chains, 1000))
    found[0, -still:] = found[0, -still]
    assert are_stuck(found, in_runs=False)


@pytest.mark.parametrize(("length", "places"), [(10, 2), (20, 4), (30, 3)])
def test_runs_that_stay_in_separate_places_are_stuck(length, places):
    assert are_stuck(runs(np.random.default_rng(0), 0.5, length, 12.0, places), in_runs=True)


def test_runs_that_never_move_are_stuck():
    found = np.random.default_rng(0).normal(size=(4, 50))
    assert are_stuck(found.repeat(20, axis=1), in_runs=True)
    # A costly step yields a few draws that share their scales.
    assert not are_stuck(found.repeat(3, axis=1), in_runs=True)
