from itertools import permutations, product

import numpy as np
import pytest
from faraway.datasets import prostate
from scipy.special import logsumexp, softmax

import pymc_partitions as pmp

QUIET = {"random_seed": 0, "progressbar": False}


def assert_matches(found, models, log_density):
    scores = np.array([log_density(model) for model in models])
    exact, mass = softmax(scores), found.probabilities().to_dict()
    error = np.array([mass.get(model, 0.0) for model in models]) - exact
    assert np.all(np.abs(error) < 5 * np.sqrt(2 * exact * (1 - exact) / found.ess) + 1e-3)
    assert abs(found.log_evidence - logsumexp(scores)) < 5 * found.log_evidence_se
    return exact


@pytest.mark.parametrize("method", ["ais", "smc"])
def test_variable_selection(method):
    data = prostate.load()
    y, x = data.pop("lpsa").to_numpy(), data.to_numpy()
    y, x, n = y - y.mean(), x - x.mean(axis=0), len(y)

    def log_density(bits):
        chosen = x[:, np.flatnonzero(bits)]
        left = np.square(y - chosen @ np.linalg.lstsq(chosen, y)[0]).sum() / (y @ y)
        return (n - 1 - sum(bits)) / 2 * np.log(1 + n) - (n - 1) / 2 * np.log(1 + n * left)

    seeds = [[1, 0, 0, 0, 0, 0, 0, 0], np.array([1, 1, 0, 0, 1, 0, 0, 0], dtype=bool)]
    found = pmp.anneal(log_density, pmp.BitVectors(8), seeds, method=method, **QUIET)
    models = list(product((0, 1), repeat=8))
    exact = assert_matches(found, models, log_density)
    np.testing.assert_allclose(found.mean(), exact @ models, atol=5 * 0.5 / np.sqrt(found.ess))
    assert found.seed_mass == pytest.approx(exact[[0b10000000, 0b11001000]].sum(), abs=0.02)


ARROWS = list(permutations(range(4), 2))


def is_acyclic(arrows):
    return any(all(p[a] < p[b] for a, b in arrows) for p in permutations(range(4)))


@pytest.mark.parametrize("method", ["ais", "smc"])
@pytest.mark.long
def test_dags_get_the_hastings_correction(method):
    subsets = (
        frozenset(a for a, bit in zip(ARROWS, bits, strict=True) if bit)
        for bits in product((0, 1), repeat=12)
    )
    dags = [arrows for arrows in subsets if is_acyclic(arrows)]
    assert len(dags) == 543
    known, gain = (
        set(dags),
        dict(zip(ARROWS, np.random.default_rng(0).normal(size=12), strict=True)),
    )
    space = pmp.ModelSpace(
        neighbors=lambda dag: [dag ^ {arrow} for arrow in ARROWS if dag ^ {arrow} in known],
        uniform=lambda rng: dags[rng.integers(len(dags))],
        size=len(dags),
    )

    def log_density(dag):
        return sum(gain[arrow] for arrow in dag)

    found = pmp.anneal(log_density, space, [frozenset()], draws=2500, method=method, **QUIET)
    size = np.array([len(dag) for dag in dags])
    exact = assert_matches(found, dags, log_density)
    sd = np.sqrt(exact @ (size - exact @ size) ** 2)
    assert abs(found.mean(len) - exact @ size) < 5 * sd / np.sqrt(found.ess)


def test_impossible_models_get_no_weight():
    def log_density(bits):
        return -np.inf if bits[0] and bits[1] else 0.3 * sum(bits)

    found = pmp.anneal(log_density, pmp.BitVectors(4), [(0, 0, 0, 0)], **QUIET)
    assert_matches(found, list(product((0, 1), repeat=4)), log_density)


def test_few_draws_warn():
    with pytest.warns(pmp.MonteCarloWarning, match="Raise `draws`"):
        assert pmp.anneal(sum, pmp.BitVectors(5), [(1,) * 5], draws=10, **QUIET).warnings


def line(neighbors=lambda i: [(i + 1) % 5, (i - 1) % 5], size=5):
    return pmp.ModelSpace(neighbors=neighbors, uniform=lambda rng: int(rng.integers(5)), size=size)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((float, line(lambda i: [(i + 1) % 5]), [0]), "must be mutual"),
        ((float, line(size=2), [0]), "`size` is 2"),
        ((float, line(), []), "at least one model"),
        ((float, line(), [[0]]), "must be hashable"),
        ((lambda i: np.nan, line(), [0]), "returned nan"),
        ((sum, pmp.BitVectors(3), [(0, 2, 1)]), "3 zeros and ones"),
        ((sum, 3, [(0, 1, 1)]), "`space` must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmp.anneal(*arguments, **QUIET)
