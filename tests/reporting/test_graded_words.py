"""Shown, probable, small, unclear, aliased and not fitted: each is said only where it is true."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import circulant

import pymc_partitions as pmp

QUIET = {"progressbar": False, "random_seed": 1, "draws": 500}
CLAIM = r"is (probably )?(higher|lower)|interaction is shown|probably an interaction"


def grid(repeats, **sizes):
    rows = list(product(*map(range, sizes.values()))) * repeats
    return pd.DataFrame(rows, columns=list(sizes))


def noise(data, columns, seed=0):
    """Return noise with an sd of 1 and a mean of exactly zero in each cell."""
    drawn = pd.Series(np.random.default_rng(seed).normal(size=len(data)), data.index)
    drawn -= drawn.groupby([data[c] for c in columns]).transform("mean")
    return drawn / np.sqrt((drawn**2).sum() / (len(data) - data.groupby(list(columns)).ngroups))


def in_short(idata):
    return " ".join(str(pmp.report(idata)).split("\nModel\n")[0].split())


def test_a_probable_effect_has_its_probability():
    data = grid(20, a=2)
    found = []
    # The grade must pass through "probably" as the evidence grows.
    for step in (0.8, 0.9, 1.0, 1.1):
        idata = pmp.fit("y ~ pool(a)", data.assign(y=noise(data, "a") + step * data["a"]), **QUIET)
        p, text = pmp.effects(idata, "a")["p_positive"].item(), in_short(idata)
        said = re.search(r"probably higher at 1 than at 0 \(probability (\S+);", text)
        assert bool(said) == (0.9 <= p <= 0.975)
        assert ("is higher at 1 than at 0" in text) == (p > 0.975)
        found += [float(said[1]) - p] if said else []
    assert found
    assert np.abs(found).max() < 0.006


@pytest.mark.parametrize(("repeats", "is_small"), [(3, False), (600, True)])
def test_small_needs_data_and_not_just_a_lack_of_evidence(repeats, is_small):
    data = grid(repeats, a=2, b=2)
    data["y"] = 6 * (noise(data, "ab") + 2 * data["b"])
    text = in_short(pmp.fit("y ~ pool(a, b)", data, **QUIET))
    assert ("a: any average effect is probably small" in text) == is_small
    assert ("Any interaction is probably small between a and b" in text) == is_small
    assert ("is within 2.0 (a third of the residual sd)" in text) == is_small
    assert ("a: the average effect is unclear" in text) != is_small
    assert ("unclear whether there is an interaction between a and b" in text) != is_small


def test_many_rows_in_few_noisy_plots_do_not_make_an_effect_small():
    data = grid(300, a=2, plot=3).assign(plot=lambda d: 3 * d["a"] + d["plot"])
    data["y"] = noise(data, ["plot"]) + 2 * (data["plot"] % 3)
    assert "a: the effect is unclear" in in_short(pmp.fit("y ~ pool(a) + (1|plot)", data, **QUIET))


def test_rare_events_do_not_make_an_odds_ratio_small():
    for events, is_small in ((3, False), (2000, True)):
        data = {"a": [0, 1], "k": [events] * 2, "m": [5000] * 2}
        text = in_short(pmp.fit("prop(k, m) ~ pool(a)", data, family="binomial", **QUIET))
        assert ("within a factor of 1.25 in the odds ratio" in text) == is_small


def test_tiny_steps_that_add_up_to_a_hump_are_not_small():
    data = grid(300, a=9)
    data["y"] = noise(data, "a") - 0.12 * abs(data["a"] - 4)
    assert re.search(
        r"is (higher at 4|lower at 8)", in_short(pmp.fit("y ~ pool(a)", data, **QUIET))
    )


def test_a_probable_interaction_is_mentioned():
    """As in a turnip trial: density pays mostly at the later date, with p near 0.003."""
    data = grid(4, gen=2, date=2, density=4)
    means = np.array([[0.6, 0.9, 1.7, 1.6], [0.9, 1.3, 3.3, 3.9]])[data["date"], data["density"]]
    data["y"] = means + 0.6 * data["gen"] + noise(data, ["gen", "date", "density"])
    text = in_short(pmp.fit("y ~ pool(gen, date, density)", data, **QUIET))
    assert re.search(r"(is shown|probably an interaction) between date and density", text)
    assert re.search(r"unclear whether there is an interaction between gen and \w+; gen and", text)
    assert "No interaction" not in text


def test_interactions_that_were_left_out():
    data = grid(10, a=3, b=2, g=2)
    data["y"] = noise(data, "abg") + data["a"] * (1 + 2 * data["g"])
    text = in_short(pmp.fit("y ~ pool(a, b, by=g)", data, order=1, **QUIET))
    assert "Interactions between a and b were not fitted, as `order` is 1." in text
    assert text.count("a and b") == 1
    # Each `by` group has steps of its own, whatever the order.
    assert "An interaction is shown between a and g" in text


def test_every_pair_of_by_groups_is_compared():
    data = grid(4, a=2, g=4)
    data["y"] = noise(data, "ag") + np.array([0, -0.7, 0.7, 0.7])[data["g"]]
    text = str(pmp.report(pmp.fit("y ~ pool(a, by=g)", data, **QUIET))).split("Levels of g\n")[1]
    assert len(re.findall(r"^  \d vs \d", text, re.MULTILINE)) == 6


@pytest.mark.long
def test_noise_is_rarely_called_an_effect():
    claims = 0
    for seed in range(10):
        data = grid(3, a=3, b=2, c=2).assign(y=np.random.default_rng(seed).normal(size=36))
        claims += bool(re.search(CLAIM, in_short(pmp.fit("y ~ pool(a, b, c)", data, **QUIET))))
    assert claims <= 1


def fit_runs(runs, y=0.0):
    formula = f"y ~ pool({', '.join(runs.columns)})"
    y = y + np.random.default_rng(0).normal(size=len(runs))
    return pmp.fit(formula, runs.assign(y=y), **QUIET | {"draws": 200})


def signs(repeats):
    return 2 * grid(repeats, A=2, B=2, C=2) - 1


def test_a_half_fraction_has_its_alias_table():
    runs = signs(3).assign(D=lambda d: d["A"] * d["B"] * d["C"])
    idata = fit_runs(runs, 2 * runs.sum(axis=1) + 2 * runs["A"] * runs["C"])
    [warning] = [w for w in pmp.report(idata).warnings if "alias" in w]
    assert (
        "A with B:C:D; B with A:C:D; C with A:B:D; D with A:B:C; A:B with C:D; A:C with B:D; "
        "A:D with B:C." in warning
    )
    text = in_short(idata)
    assert not re.search("slope|have no data|extrapolated", text)
    # Neither A:C nor B:D is certain, but their sum is.
    assert re.search(
        r"shown between (A and C \(aliased with B:D\)|B and D \(aliased with A:C\))\.", text
    )


def test_a_saturated_fraction_claims_no_interaction():
    runs = signs(2).eval("D = A * B\nE = A * C\nF = B * C\nG = A * B * C")
    text = in_short(fit_runs(runs, 5 * runs["D"]))
    assert "A with B:D, C:E, F:G; B with A:D, C:F, E:G;" in text
    assert re.search(r"D: the outcome is .*? It is aliased with A:B, C:G, E:F\.", text)
    assert "cannot tell an interaction from its aliases for any two" in text


def half_with(*extra, lost=0):
    runs = signs(1).assign(D=lambda d: d["A"] * d["B"] * d["C"])[lost:]
    return pd.concat([runs, pd.DataFrame(list(extra), columns=runs.columns, dtype=int)])


def square():
    return grid(1, row=4, col=4).assign(kind=lambda d: (d["row"] + d["col"]) % 4)


def plackett_burman():
    runs = np.vstack([circulant([1, 1, 0, 1, 1, 1, 0, 0, 0, 1, 0]), np.zeros(11, dtype=int)])
    return pd.DataFrame(runs[:, :5], columns=[*"ABCDE"])


@pytest.mark.parametrize(
    ("runs", "said"),
    [
        (square(), "aliased: row with col:kind; col with row:kind; kind with row:col."),
        (square()[1:], "kind with row:col"),
        (plackett_burman(), "partly aliased: A with B:C, B:D, B:E, and 3 more;"),
        (half_with([0] * 4, [0] * 4), "A:B with C:D; A:C with B:D; A:D with B:C."),
        (half_with([1] * 4), "A:B with C:D; A:C with B:D; A:D with B:C."),
        (half_with(lost=1), "A:B with C:D; A:C with B:D; A:D with B:C."),
    ],
    ids=["latin", "lost plot", "plackett-burman", "centre points", "repeated run", "lost run"],
)
def test_other_fractions(runs, said):
    text = in_short(fit_runs(runs))
    assert said in text
    assert "slope" not in text


def test_a_table_that_is_merely_sparse_is_no_fraction():
    runs = pd.DataFrame(np.random.default_rng(0).integers(3, size=(60, 4)), columns=[*"abcd"])
    text = in_short(fit_runs(runs))
    assert "cells have no data" in text
    assert "alias" not in text


def test_what_is_confounded_with_blocks():
    data = pd.concat([signs(1).assign(rep=rep) for rep in range(3)], ignore_index=True)
    data["y"] = np.random.default_rng(0).normal(size=24)
    data["half"], data["plot"] = data.eval("A * B * C + 10 * rep"), data.eval("A + 10 * rep")
    text = in_short(pmp.fit("y ~ pool(A, B, C) + (1|half)", data, **QUIET))
    assert re.search(r"\(confounded\) with half, [^.]*: A:B:C\.", text)
    text = " ".join(
        str(pmp.report(pmp.fit("y ~ pool(A, B, C) + (1|rep/plot)", data, **QUIET))).split()
    )
    assert re.findall(r"whole levels of (\S+), and so judged [^:]*: (.*?)\.", text) == [
        ("rep:plot", "A")
    ]
    assert "confounded" not in text


def test_rows_that_were_left_out_are_counted():
    data = grid(6, a=2).assign(y=[np.nan, np.nan, *range(10)])
    idata = pmp.fit("y ~ pool(a)", data, dropna=True, **QUIET)
    assert "2 rows with missing values were left out." in in_short(idata)


def test_a_shown_difference_is_not_passed_over_for_a_probable_one():
    data = grid(20, a=3)
    data["y"] = noise(data, "a") + np.array([0, 3, 3.8])[data["a"]]
    text = in_short(pmp.fit("y ~ pool(a)", data, **QUIET))
    assert "It is also higher at 1 than at 0. It is probably also higher at 2 than at 1" in text


def test_the_priors_in_force_are_given():
    data = grid(16, a=2, b=2)
    data["y"] = 100 * noise(data, "ab")

    def said(**options):
        return " ".join(
            str(pmp.report(pmp.fit("y ~ pool(a, b)", data, **options, **QUIET))).split()
        )

    found = re.search(r"typical step between levels is (\d+) .*? pooling is 0.2;", said())
    # Four standard errors of a difference, and a quarter of the noise.
    assert float(found[1]) == pytest.approx(100 * np.hypot(4 * 2 / 8, 0.25), rel=0.05)
    text = said(priors={"step": 60, "pooling": 0.6, "interaction": 0.3})
    assert "is 60, as given; the chance of pooling is 0.6; a typical interaction is 0.3" in text
    assert "`priors={'step': 20}`, then 200, and with `priors={'pooling': 0.1}`" in text
    assert "Priors:" not in said(prior="paper")


@pytest.mark.filterwarnings("ignore:The noise grows with the mean:pymc_partitions.MisfitWarning")
def test_the_report_names_the_noise_and_the_slopes():
    data = grid(8, a=2, g=6).assign(x=lambda d: np.random.default_rng(1).normal(size=len(d)))
    data = data.assign(y=noise(data, "ag") * (1 + 4 * data["a"]), w=(1 + 4 * data["a"]) ** -2.0)

    def said(formula="y ~ pool(a)", **options):
        return " ".join(str(pmp.report(pmp.fit(formula, data, **options, **QUIET))).split())

    sds = re.findall(r"residual sd at a=\d (\S+)", said(noise="a"))
    assert np.array(sds, float) == pytest.approx([1, 5], rel=0.2)
    text = said(weights="w")
    assert "not survey weights" in text
    assert float(re.search(r"for a weight of 1 (\S+)", text)[1]) == pytest.approx(1, rel=0.2)
    text = said("y ~ pool(a) + x + (x|g)", family="t", noise="a")
    assert re.search("slope of x between levels of g .* degrees of freedom .* residual scale", text)
