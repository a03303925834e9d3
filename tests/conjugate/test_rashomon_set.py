import numpy as np
import pytest
from cases import Case, fit, places
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import pymc_partitions as pmp
from pymc_partitions.conjugate.search import rashomon


@st.composite
def cases(draw):
    groups = draw(st.integers(0, 3))
    shapes = st.lists(st.integers(1, 5), min_size=1, max_size=4)
    shape = draw(shapes.filter(lambda s: (sum(s) - len(s)) * max(groups, 1) <= 8))
    holes = draw(st.sampled_from([0, 0.7]))
    case = Case.of(shape, 2, draw(st.integers(0, 99)), groups=groups, holes=holes)
    # Coarse outcomes make ties.
    case.y = draw(st.sampled_from([case.y, np.sign(case.y), np.zeros(len(case.y))]))
    return case


@settings(max_examples=120)
@given(cases(), st.sampled_from([0, 0.3, 1, 2.5, 7, np.inf]), st.sampled_from([0.0, 0.2, 1.0]))
def test_equals_brute_force(case, epsilon, penalty):
    scores = case.exact(penalty=penalty).log_joint
    found = pmp.rashomon_set(epsilon, model=case.model(penalty))
    assert found.certified
    inside = np.flatnonzero(scores >= scores.max() - epsilon - 1e-9)
    assert sorted(places(found.partitions)) == inside.tolist()
    np.testing.assert_allclose(found.log_posterior, np.sort(scores[inside])[::-1], atol=1e-9)
    np.testing.assert_allclose(found.log_posterior, scores[places(found.partitions)], atol=1e-9)


@settings(max_examples=40)
@given(cases(), st.integers(1, 100))
def test_past_its_size_it_keeps_the_best_and_is_not_certified(case, max_size):
    scores = np.sort(case.exact().log_joint)[::-1]
    found = pmp.rashomon_set(np.inf, max_size=max_size, model=case.model())
    assert found.certified == (len(scores) <= max_size)
    assert len(set(places(found.partitions))) == len(found)
    np.testing.assert_allclose(found.log_posterior, scores[:max_size], atol=1e-9)


@pytest.mark.parametrize("epsilon", [25, np.inf])
def test_the_best_of_a_vast_set_are_found_within_a_small_budget(monkeypatch, epsilon):
    model = Case.of((150,), 3, seed=0).model(1.0, g=1000)
    monkeypatch.setattr(rashomon, "FULL_BUDGET", 1e8)
    monkeypatch.setattr(rashomon, "spread", None)
    found = pmp.rashomon_set(epsilon, max_size=3000, model=model)
    whole = pmp.rashomon_set(np.ptp(found.log_posterior), model=model)
    assert whole.certified
    np.testing.assert_allclose(found.log_posterior, whole.log_posterior)


def test_past_its_budget_it_is_not_certified(monkeypatch):
    model = Case.of((6, 6, 6), 2, seed=0).model()
    whole = pmp.rashomon_set(3, model=model)
    monkeypatch.setattr(rashomon, "FULL_BUDGET", 1e5)
    found = pmp.rashomon_set(3, model=model)
    assert whole.certified
    assert not found.certified
    assert "not certified" in repr(found)
    assert found.log_posterior[0] == pytest.approx(whole.log_posterior[0])


def test_the_default_epsilon_gives_a_certified_set_of_useful_size():
    model = Case.of((6, 6, 4), 1, seed=0, step=0).model(0.0, g=0.1)
    found = pmp.rashomon_set(model=model)
    assert found.certified
    assert 400 < len(found) <= 500
    assert len(pmp.rashomon_set(found.epsilon, model=model)) == len(found)


def test_truncation_is_joint_and_says_so(small, caplog):
    exact = small.exact()
    inside = exact.log_joint >= exact.log_joint.max() - 1.5
    idata = fit(small.model(), "rashomon", epsilon=1.5)
    expected = softmax(exact.log_joint[inside]) @ exact.law.mean()[inside]
    found, checks = pmp.summary(idata), pmp.diagnostics(idata)
    np.testing.assert_allclose(found["mean"], expected, atol=1e-10)
    assert checks.log_evidence == pytest.approx(logsumexp(exact.log_joint[inside]))
    assert idata["particles"].attrs["weights"] == "joint"
    assert inside[places(idata["posterior"]["partition"].values.reshape(-1, 6))].all()
    assert checks.truncated
    assert found.attrs["truncated"]
    assert "truncated" in caplog.text


def test_pac_bayes_adds_the_best_neighbour_each_time(small):
    scores = small.exact().log_joint
    members = set(np.flatnonzero(scores >= scores.max() - 0.5).tolist())
    for _ in range(9):
        ring = {member ^ (1 << bit) for member in members for bit in range(6)} - members
        members.add(max(ring, key=scores.__getitem__))
    idata = fit(small.model(), "pac_bayes", epsilon=0.5, n_grown=9)
    found = idata["particles"]["log_weight"].values.ravel()
    np.testing.assert_allclose(found, np.sort(scores[list(members)])[::-1], atol=1e-9)
    assert pmp.diagnostics(idata).truncated
