"""Partitions that name each level's pool, against those with a cut for each pair."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_partitions as pmp
from pymc_partitions.design import layout_of, profiles
from pymc_partitions.partitions.groupings import Groupings

rng = np.random.default_rng(3)
DATA = pd.DataFrame(list(product("abcd", [1, 2, 3])) * 3, columns=["line", "dose"])
DATA["y"] = DATA["line"].isin(["b", "d"]) + 0.3 * DATA["dose"] + 0.5 * rng.normal(size=len(DATA))
FORMULA = "y ~ pool(unordered(line), dose)"


def design():
    return pmp.Design(DATA, ["line", "dose"], unordered="line")


def name_pools(monkeypatch):
    monkeypatch.setattr(profiles, "MAX_PAIRED_LEVELS", 3)


@pytest.mark.long
def test_the_prior_is_the_same_and_refuses_what_is_no_partition(monkeypatch):
    paired = Groupings(layout_of(design()))
    groupings, prior = paired.listed(), pmp.PartitionVariable.dist(design(), "adaptive")
    expected = pm.logp(prior, paired.to_cuts(groupings)).eval()
    name_pools(monkeypatch)
    space, prior = Groupings(layout_of(design())), pmp.PartitionVariable.dist(design(), "adaptive")
    states = space.to_cuts(groupings)
    assert states[-1].tolist() == [1, 2, 3, 1, 1]
    every = np.array(list(product(range(-1, 5), range(4), range(5), range(3), range(2))))
    place = [every.tolist().index(state) for state in states.tolist()]
    logp = pm.logp(prior, every).eval()
    np.testing.assert_allclose(logp[place], expected)
    assert np.isfinite(logp).sum() == len(states) == 15 * 4
    np.testing.assert_array_equal(space.are_permissible(every), np.isfinite(logp))


@pytest.mark.long
def test_the_prior_draws_the_same_groupings(monkeypatch):
    def groupings():
        prior = pmp.PartitionVariable.dist(design(), "adaptive", size=300)
        return Groupings(layout_of(design())).from_cuts(pm.draw(prior, random_seed=1))

    expected = groupings()
    name_pools(monkeypatch)
    np.testing.assert_array_equal(groupings(), expected)
    assert len(np.unique(expected[:, :4], axis=0)) == 15


@pytest.mark.filterwarnings("ignore:The chains")
@pytest.mark.long
def test_a_fit_gives_the_same_answers(monkeypatch):
    def answers():
        idata = pmp.fit(FORMULA, DATA, method="ais", draws=100, random_seed=1, cores=1)
        tables = [pmp.summary, pmp.cut_probabilities, pmp.top_partitions, pmp.best_arm]
        tables += [pmp.representative_partition, pmp.pooling_probabilities]
        return idata, [ask(idata) for ask in tables] + [pmp.effects(idata, "line")]

    _, expected = answers()
    name_pools(monkeypatch)
    idata, found = answers()
    labels = idata["posterior"]["partition_cut"].values.tolist()
    assert labels[2:4] == ["line: pool of d", "dose: 1 | 2"]
    for table, wanted in zip(found, expected, strict=True):
        pd.testing.assert_frame_equal(table, wanted)


@pytest.mark.long
def test_the_model_ties_the_means_of_named_mates(monkeypatch):
    name_pools(monkeypatch)
    model = pmp.build_model(FORMULA, DATA)
    states, means = pm.draw([model["partition"], model["cell_mean"]], 40, random_seed=1)
    means = means.reshape(-1, 4, 3)
    first = np.isclose(means[:, :, None], means[:, None], 0, 1e-12).all(axis=-1).argmax(axis=1)
    np.testing.assert_array_equal(first[:, 1:], states[:, :3])
    assert states.max() == 3
