"""Marginal means of several columns, and columns that have the name of an answer."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_partitions as pmp

QUIET = {"progressbar": False, "random_seed": 1, "draws": 300}


@cache
def rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(2, 400, p=[0.3, 0.7]) for name in "abc"})
    return data.assign(y=rng.normal(2 * data["a"] * data["b"] + 3 * data["c"], 0.5))


@cache
def fit(a="a", c="c"):
    data = rows().rename(columns={"a": a, "c": c})
    return pmp.fit(f"y ~ pool({a}, b, by={c})", data, **QUIET)


@pytest.mark.parametrize("weights", ["size", "equal"])
def test_combinations_share_one_mix_of_the_rest(weights):
    found = pmp.marginal_means(fit(), ["b", "a"], weights=weights)
    assert found[["b", "a"]].values.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    assert found["n"].tolist() == rows().groupby(["b", "a"]).size().tolist()
    share = rows()["c"].mean() if weights == "size" else 0.5
    cells = pmp.summary(fit()).pivot(index=["b", "a"], columns="c", values="mean")
    np.testing.assert_allclose(found["mean"], cells @ [1 - share, share], atol=0.01)
    assert found["letters"].tolist() == ["b", "b", "b", "a"]


def test_one_all_or_some_of_the_columns():
    pd.testing.assert_frame_equal(pmp.marginal_means(fit(), ["a"]), pmp.marginal_means(fit(), "a"))
    every, cells = pmp.marginal_means(fit(), ("c", "a", "b")), pmp.summary(fit())
    np.testing.assert_allclose(every["mean"], cells["mean"], atol=0.01)
    some = pmp.marginal_means(fit(), ["a", "b"], where={"c": 1, "a": 1})
    np.testing.assert_allclose(some["mean"], every["mean"][-2:])
    for bad in [], ["a", "a"]:
        with pytest.raises(ValueError, match="`factor` must name one or more columns, each once"):
            pmp.marginal_means(fit(), bad)


def test_a_control_stands_in_among_combinations():
    data = pd.DataFrame([(0, 0), (1, 1), (1, 2)] * 40, columns=["match", "cap"])
    data["site"] = np.repeat([0, 1], 60)
    data["y"] = np.random.default_rng(0).normal(data.eval("match + cap + 10 * site"), 0.1)
    idata = pmp.fit("y ~ pool(match, cap, site)", data, control={"match": 0, "cap": 0}, **QUIET)
    found = pmp.marginal_means(idata, ["match", "site"])
    np.testing.assert_allclose(found["mean"], [0, 10, 2.5, 12.5], atol=0.1)


@pytest.mark.parametrize(("a", "c"), [("n", "level"), ("versus", "p_best")])
def test_a_column_keeps_its_name_and_the_answer_gives_way(a, c):
    answers = [
        lambda r, a: pmp.summary(r),
        pmp.effects,
        lambda r, a: pmp.marginal_means(r, [a, "b"]),
        lambda r, a: pmp.best_arm(r),
        lambda r, a: pmp.confidence(r).drop(columns="factor"),
        lambda r, a: pmp.representative_partition(r),
        lambda r, a: pmp.cell_distribution(r, 1.0),
    ]
    for answer in answers:
        plain, found = answer(fit(), "a"), answer(fit(a, c), a)
        taken = {a, c} if "a" in plain and "c" in plain else {a} if "a" in plain else {c}
        names = {name: "total_n" if name == "n" else f"{name}_" for name in taken}
        pd.testing.assert_frame_equal(found, plain.rename(columns=names | {"a": a, "c": c}))

    def figures(idata):
        return [
            w for w in str(pmp.report(idata)).split() if w.lstrip("<>-").replace(".", "").isdigit()
        ]

    assert figures(fit(a, c)) == figures(fit())
    for plot in pmp.plot_interaction, pmp.plot_means, pmp.plot_pools, pmp.plot_confidence:
        drawn = []
        for idata in fit(), fit(a, c):
            ax = np.ravel(plot(idata))[0]
            parts = [line.get_xydata() for line in ax.lines] + [i.get_array() for i in ax.images]
            drawn.append(np.concatenate([np.ravel(part) for part in parts]))
        plt.close("all")
        np.testing.assert_array_equal(*drawn)
