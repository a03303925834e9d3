"""An engine that exists only here goes through `sample`, a file, the answers and the plots.

It weighs uniform draws of all profiles at once, and its results are read from the draws alone.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import fit, places, reload, worst_error

import pymc_partitions as pmp
from pymc_partitions.annealing.driver import Rungs
from pymc_partitions.design import layout_of
from pymc_partitions.partitions.ranking import rank
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Run, equal_weight
from pymc_partitions.sampling import driver
from pymc_partitions.storage.engines import RECORD_TYPES
from pymc_partitions.storage.record import Record


class ToyRecord(Record):
    def header(self):
        return {"engine": "toy"}


@dataclass
class ToySampler:
    record: Record
    states: np.ndarray
    exact: object

    def check_method(self, method):
        if method not in ("ais", "exact"):
            raise ValueError("The toy has no such method.")

    def exact_costs(self):
        return {"toy": 2.0}

    def weigh(self, method, settings, rng):
        shape, log_joint = (settings.chains, settings.draws), self.exact.log_joint
        group = np.arange(np.prod(shape)).reshape(shape)
        seeds = [Seeds(rank(self.states, log_joint, size=5), False, None)]
        if method == "exact":
            chosen = rng.choice(64, shape, p=self.exact.probability)
            log_weight = np.full((*shape, 1), self.exact.log_evidence)
            return Run(method, self.states[chosen], log_weight, group, seeds, joint=True)
        chosen = rng.integers(64, size=shape)
        log_weight = log_joint[chosen, None] + np.log(64)
        ladders, rungs = [np.array([0.0, 1.0])], [Rungs(*np.zeros((3, 2)), 1)]
        return Run(
            method, self.states[chosen], log_weight, group, seeds, ladders, rungs, joint=True
        )

    def run(self, method, settings, rng, workers):
        run, layout = self.weigh(method, settings, rng), self.record.layout
        states = equal_weight(run, layout, settings.chains, settings.draws, rng, workers)
        return run, {"partition": states, "n_cuts": states.sum(axis=2)}

    def draw_means(self, draws, rng, workers):
        at, law = places(draws["partition"]), self.exact.law
        return {"y_mean": rng.normal(law.mean()[at], law.std()[at])}


@pytest.fixture
def toy(small, monkeypatch):
    layout = layout_of(small.design)
    record = ToyRecord("partition", layout, "y_mean", layout.n, np.zeros(layout.n_cells))
    sampler = ToySampler(record, small.space.states.astype(np.int8), small.exact())
    monkeypatch.setattr(driver, "read_samplers", lambda *_: [sampler])
    monkeypatch.setitem(RECORD_TYPES, "toy", ToyRecord)
    yield small.model()
    plt.close("all")


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_answers_come_from_the_joint_weights_and_the_draws(small, toy, method, tmp_path):
    idata, exact = reload(fit(toy, method, draws=4000), tmp_path), small.exact()
    assert idata["particles"]["profile"].values.tolist() == ["joint"]
    assert idata["posterior"]["n_cuts"].shape == (4, 4000)
    checks, found = pmp.diagnostics(idata), pmp.summary(idata)
    assert checks.method == ("ais" if method == "auto" else "exact")
    assert not checks.truncated
    assert abs(checks.log_evidence - exact.log_evidence) <= 5 * checks.log_evidence_se + 1e-9
    assert checks.seed_mass == pytest.approx(np.sort(exact.probability)[-5:].sum(), abs=0.03)
    assert worst_error(found["mean"], exact) < 0.1
    assert np.all(np.abs(found["mean"] - exact.mean) < 5 * found["mcse"])
    cuts = pmp.cut_probabilities(idata)["probability"]
    np.testing.assert_allclose(cuts, exact.probability @ small.space.states, atol=0.04)
    assert pmp.best_arm(idata)["p_lowest"].sum() == pytest.approx(2)


def test_a_joint_run_is_plotted_as_one(toy):
    idata = fit(toy)
    assert len(pmp.plot_annealing(idata)[0].lines) == 1
    assert all(ax.has_data() for ax in np.ravel(pmp.plot_rashomon(idata)))


def test_an_engine_can_refuse_a_method_and_an_unknown_engine_is_refused(toy, monkeypatch):
    with pytest.raises(ValueError, match="no such method"):
        fit(toy, "mcmc")
    idata = fit(toy, "exact")
    monkeypatch.delitem(RECORD_TYPES, "toy")
    with pytest.raises(ValueError, match=r"engine 'toy'.*Upgrade"):
        pmp.summary(idata)
