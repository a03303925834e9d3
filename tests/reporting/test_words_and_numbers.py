"""The report's words and the rankings agree with the numbers."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from threading import Barrier

import numpy as np
import pandas as pd
import pytest

import pymc_partitions as pmp
from pymc_partitions.design.alerts import collect, warn

OPTIONS = {"draws": 400, "random_seed": 1, "cores": 1, "progressbar": False}
# The rate rises from 6.8% to 9.4%, though it halves in the large segment.
RATES = pd.DataFrame({"seg": [0, 0, 1, 1], "treated": [0, 1] * 2, "s": [400, 200, 3000, 4500]})
RATES["n"] = [40000, 40000, 10000, 10000]


def in_short(idata):
    return " ".join(str(pmp.report(idata)).split("\nModel\n")[0].split())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("pool(seg) + treated:pool(seg)", "goes with a higher outcome: risk difference 0.02"),
        ("pool(seg, treated)", "1 vs 0 goes both ways. The mean is higher at 1, but"),
    ],
)
def test_a_direction_is_that_of_the_means(terms, words):
    text = in_short(pmp.fit(f"prop(s, n) ~ {terms}", RATES, family="binomial", **OPTIONS))
    assert words in text
    assert "lower" not in text


@pytest.mark.filterwarnings("ignore:.*outliers:pymc_partitions.MisfitWarning")
def test_small_is_small_beside_the_mean_of_an_amount():
    gifts = np.tile(np.repeat([0.0, 50.0], [4900, 100]), 2)
    rows = {"arm": np.repeat([0, 1], 5000), "y": gifts}
    # The sd is 7 and the mean 1, and the arms may differ by 0.27.
    assert "small" not in in_short(pmp.fit("y ~ pool(arm)", rows, **OPTIONS))
    more = {name: np.tile(own, 4) for name, own in rows.items()}
    assert "(a quarter of the mean)" in in_short(pmp.fit("y ~ pool(arm)", more, **OPTIONS))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_cell_that_cannot_win_ranks_last(sign):
    rows = pd.DataFrame([c for c in product(range(4), range(2), range(50)) if c[:2] != (3, 1)])
    rows = rows.set_axis(["a", "b", "row"], axis=1)
    rows["y"] = sign * np.random.default_rng(0).normal(2 * (rows.a + rows.b))
    idata = pmp.fit("y ~ pool(unordered(a), b)", rows, **OPTIONS)
    found = pmp.best_arm(idata, maximize=sign > 0, ranked=True)
    assert list((found.a + found.b)[:2]) == [3, 3]
    assert found.iloc[-1][["n", "p_best", "rank"]].tolist() == [0, 0, 8]
    assert found["regret"].min() >= 0


def test_two_arms_of_which_one_is_the_control():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": np.arange(120) % 2, "b": np.arange(120) % 3})
    idata = pmp.fit(
        "y ~ pool(a, b)", rows.assign(y=rng.normal(rows.a)), control={"a": 0}, **OPTIONS
    )
    means = pmp.summary(idata).pivot(index="b", columns="a", values="mean")
    np.testing.assert_allclose(pmp.effects(idata, "a")["mean"], means[1] - means[0], atol=0.03)


def test_collecting_warnings_leaves_other_threads_alone():
    meeting = Barrier(3)

    def gather(message):
        with collect() as found:
            meeting.wait(10)
            warn(message)
            meeting.wait(10)
        return found

    with ThreadPoolExecutor(2) as threads:
        found = threads.map(gather, "ab")
        meeting.wait(10)
        with pytest.raises(UserWarning, match="c"):
            warn("c")
        meeting.wait(10)
    assert list(found) == [["a"], ["b"]]


def test_warnings_are_still_shown_after_reports_in_threads():
    idata = pmp.fit("prop(s, n) ~ pool(seg, treated)", RATES, family="binomial", **OPTIONS)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("always")
        with ThreadPoolExecutor(4) as threads:
            assert len({*map(str, threads.map(pmp.report, [idata] * 8))}) == 1
        warnings.warn("later", stacklevel=1)
    assert [str(own.message) for own in shown] == ["later"]
