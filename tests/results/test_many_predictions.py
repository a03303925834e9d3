"""`predict` on long tables, and on means that no sample can pin."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_partitions as pmp
from pymc_partitions.results.tails import summarize_rows

OPTIONS = {"random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("n", [1, 2, 7, 1000])
@pytest.mark.parametrize("prob", [0.01, 0.5, 0.95, 0.9999])
def test_tails_are_those_of_sorting(n, prob):
    rng = np.random.default_rng(0)
    kinds = (
        rng.normal(size=n),
        rng.lognormal(0, 3, n),
        rng.poisson(0.1, n),
        np.ones(n),
        np.arange(n),
    )
    draws = rng.permutation(np.array([*kinds, *(-own for own in kinds)] * 3, dtype=float))
    ends = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    expected = [draws.mean(axis=1), draws.std(axis=1), *ends, draws.max(axis=1)]
    assert_allclose(summarize_rows(draws, prob).T, expected, rtol=1e-9, atol=1e-12)


def test_a_long_table_gets_what_its_rows_would_alone():
    rng, n = np.random.default_rng(0), 3000
    rows = pd.DataFrame({"a": np.arange(n) % 3, "g": np.arange(n) % 5, "w": 1 + np.arange(n) % 2})
    rows["x"] = rng.normal(size=n).round(1)
    rows["y"] = rng.normal(rows.a + rows.x + rows.g, rows.w**-0.5)
    idata = pmp.fit("y ~ pool(a) + x + (1|g)", rows[:300], weights="w", **OPTIONS)
    some = rows[::101]
    pd.testing.assert_frame_equal(pmp.predict(idata, rows)[::101], pmp.predict(idata, some))
    long, short = (pmp.predict(idata, own, kind="observation") for own in (rows, some))
    # Two estimates of a 2.5% quantile from 4,000 draws differ by 0.06 sd.
    for column in ("mean", "sd", "lower", "upper"):
        assert_allclose((long[column][::101] - short[column]) / short["sd"], 0, atol=0.24)


@pytest.mark.filterwarnings("ignore:A few huge draws .* cell:pymc_partitions.WeakDataWarning")
def test_the_mean_of_a_new_group_among_few_is_doubted():
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"farm": np.repeat(range(4), 30), "dose": np.tile([0, 1, 2], 40)})
    rows["y"] = rng.gamma(5, np.exp(np.take([0.9, 1.8, 2.3, 3], rows.farm) + 0.3 * rows.dose) / 5)
    idata = pmp.fit("y ~ pool(dose) + (1|farm)", rows, family="gamma", **OPTIONS)
    pmp.predict(idata, rows)
    for seed in range(5):
        with pytest.warns(pmp.WeakDataWarning, match=r"1 new row \(at position 1\)"):
            pmp.predict(idata, {"dose": [0, 0], "farm": [1, 99]}, random_seed=seed)
