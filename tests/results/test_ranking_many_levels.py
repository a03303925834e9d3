"""Ranks, and the answers for more levels than can be compared pair by pair."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import pymc_partitions as pmp
from pymc_partitions.results.ranks import count_above, rank_figures

# More levels than eight bits can number.
N, ROWS = 140, 6
rng = np.random.default_rng(5)
DATA = pd.DataFrame({"line": np.repeat([f"L{i:03}" for i in range(N)], ROWS)})
DATA["y"] = rng.normal(size=N).repeat(ROWS) + rng.normal(size=N * ROWS)
RAW = DATA.groupby("line")["y"].mean()


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """A short fit, saved and opened again."""
    path = tmp_path_factory.mktemp("trial") / "trial.nc"
    with pytest.warns(UserWarning, match="worth only"):
        idata = pmp.fit(
            "y ~ pool(unordered(line))", DATA, draws=40, chains=2, random_seed=1, cores=1
        )
    idata.to_netcdf(path)
    return az.from_netcdf(path)


def test_ranks_and_counts_allow_for_ties():
    draws = np.random.default_rng(0).poisson([[1], [2], [2], [6], [14]], (5, 201)).astype(float)
    found = rank_figures(draws, 0.8)
    for column, tie, tail in (("rank_lower", "min", 0.1), ("rank_upper", "max", 0.9)):
        expected = np.quantile(rankdata(-draws, tie, axis=0), tail, axis=1)
        np.testing.assert_allclose(found[column], expected)
    assert found["rank"][[0, 3, 4]].tolist() == [5, 2, 1]
    np.testing.assert_array_equal(count_above(draws), (draws[:, None] > draws).sum(axis=-1))


@pytest.mark.long
def test_the_ranking_agrees_with_a_mixed_model(trial):
    noise = DATA.groupby("line")["y"].var().mean() / ROWS
    blup = RAW.mean() + (1 - noise / RAW.var()) * (RAW - RAW.mean())
    table = pmp.marginal_means(trial, "line", ranked=True)
    expected = blup[table["line"].astype(str)]
    assert table["rank"].tolist() == list(range(1, N + 1))
    assert np.sqrt(np.mean(np.square(table["mean"] - expected.to_numpy()))) < 0.12
    places = expected.rank(ascending=False).to_numpy()
    assert ((table["rank_lower"] <= places) & (places <= table["rank_upper"])).all()
    assert table["rank_upper"].iloc[0] < N / 4 < 3 * N / 4 < table["rank_lower"].iloc[-1]
    arms = pmp.best_arm(trial, maximize=False, ranked=True)
    assert arms["line"].tolist() == table["line"].tolist()[::-1]
    text = str(pmp.report(trial))
    listed = [line.split()[0] for line in text.split("its 95% interval\n")[1].splitlines()[:20]]
    assert listed == [*table["line"][:10], *table["line"][-10:]]


@pytest.mark.long
def test_pairs_are_read_from_the_named_pools(trial):
    assert trial["posterior"]["partition"].shape[-1] == N - 1
    means = trial["posterior"]["cell_mean"].values.reshape(-1, N)
    low, high = np.triu_indices(N, 1)
    differ = (np.abs(means[:, low] - means[:, high]) > 1e-11).mean(axis=0)
    np.testing.assert_allclose(pmp.cut_probabilities(trial)["probability"], differ, atol=1e-9)
    assert trial["posterior"]["partition"].values.max() > 127


@pytest.mark.long
def test_effects_go_against_the_middle_level_unless_few_are_selected(trial):
    middle = pmp.marginal_means(trial, "line").sort_values("mean")["line"].iloc[N // 2]
    table = pmp.effects(trial, "line")
    assert table["versus"].tolist() == [middle] * (N - 1)
    assert (table["mean"] < 0).sum() == N // 2
    assert len(pmp.effects(trial, "line", where={"line": list(RAW.index[:5])})) == 10
    ax = pmp.plot_interaction(trial)
    [drawn] = [line.get_ydata() for line in ax.lines if line.get_label() == "mean"]
    plt.close(ax.figure)
    assert (np.diff(drawn) > 0).all()
