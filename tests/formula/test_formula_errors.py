"""A mistaken formula or table is refused with its cause and cure."""

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import layout_of
from pymc_partitions.formula.specification import specify

rng = np.random.default_rng(0)
N = 60
ROWS = np.arange(N)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=N),
        "dose": ROWS % 3,
        "b": ROWS % 2,
        "x": rng.uniform(1, 2, N),
        "z": rng.normal(size=N),
        "g": rng.choice(list("uvw"), N),
        "hits": rng.poisson(2, N),
        "row": ROWS,
        "one": 1,
        "site": "north",
        "alias": np.array(list("pqr"))[ROWS % 3],
        "gap": np.where(ROWS == 4, np.nan, ROWS),
        "blank": np.where(ROWS == 4, " ", "u"),
        "huge": np.where(ROWS == 4, np.inf, ROWS),
        "commas": np.array(["0,5", "1", "1,5"])[ROWS % 3],
        "marked": np.array(["1", "2", "3", "?"])[ROWS % 4],
        "worded": np.array(["1", "2", "3", "many"])[ROWS % 4],
        "day": pd.date_range("2024-01-01", periods=N),
        **dict.fromkeys(["n", "sigma", "draw"], ROWS % 4),
    }
)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ dose", r"no pool\(...\) term"),
        ("y ~ pool(dose) + pool(b)", "2 pool"),
        ("y ~ pool(dose) + x:g:pool(dose)", "inside another term"),
        ("y ~ pool(dose) + (1|pool(b))", "inside another term"),
        ("y ~ x:pool(dose)", r"no pool\(...\) term of its own"),
        ("y ~ pool(dose) + x:pool(dose, by=g)", "has by=.*unordered"),
        ("y ~ pool(b) + dose:pool(dose)", "over its own levels"),
        ("pool(dose)", "no response"),
        (" ~ pool(dose)", "no response"),
        ("y ~ 0 + pool(dose)", "removes the intercept"),
        ("y ~ pool(dose) - 1", "removes the intercept"),
        ("y ~ -1 + pool(dose)", "removes the intercept"),
        ("y ~ pool(dose) + x - z", r"subtracts z.*I\(a - b\)"),
        ("y ~ pool(dose) + x ** 2", r"write I\(x \*\* 2\)"),
        ("y ~ pool(dose) + I(x^2)", "Write a power as"),
        ("y ~ pool(dose) + 2 * x", "2 cannot be a term"),
        ("y ~ pool(dose) x", "'x' is not expected"),
        ("y ~ pool(dose) + 1|g", "needs brackets"),
        ("y ~ pool(dose) + x > 1", r"I\(x > 0\)"),
        ("y ~ pool(dose) +", "ends too early"),
        ("y ~ pool(`dose)", "not closed"),
        ("y ~ pool()", "no factors"),
        ("y ~ pool(dose * b)", "commas"),
        ("y ~ pool(C(dose))", r"unordered\(x\)"),
        ("y ~ pool(np.round(x))", "as a column first"),
        ("y ~ pool(dose, by=dose)", "twice"),
        ("y ~ pool(dose, control=0)", "no option control="),
        ("y ~ pool(dose) + unordered(g)", "belongs inside pool"),
        ("y ~ pool(doze)", "no column 'doze'.*Did you mean 'dose'"),
        ("y ~ pool(dose) + np.log(hit)", "Did you mean 'hits'"),
        ("y ~ pool(dose) + np.lgo(x)", r"Did you mean np.log"),
        ("y ~ pool(dose) + np.log(x, z)", "cannot pass on"),
        ("y ~ pool(x)", "'x' looks continuous.*qcut"),
        ("y ~ pool(dose, by=x)", "'x' looks continuous"),
        ("y ~ pool(commas)", "decimal=','"),
        ("y ~ pool(marked)", r"because of '\?'"),
        ("y ~ pool(dose) + marked", r"because of '\?'.*C\(marked\)"),
        ("y ~ pool(dose) + day", "dates or times"),
        ("gap ~ pool(dose)", r"'gap' has 1 missing value \(at index 4\).*dropna"),
        ("y ~ pool(gap)", "'gap' has 1 missing"),
        ("y ~ pool(dose) + I(gap > 3)", "'gap' has 1 missing"),
        ("y ~ pool(dose) + (1|blank)", "'blank' has 1 missing"),
        ("y ~ pool(dose) + offset(huge)", "'huge' has 1 infinite"),
        ("np.log(row) ~ pool(dose)", r"np.log\(row\) has 1 infinite value.*log1p"),
        ("y ~ pool(dose) + I(np.log(z) > 0)", r"np.log\(z\) has \d+ missing"),
        ("y ~ pool(dose) + scale(np.log(row))", "1 infinite"),
        ("y ~ pool(dose) + offset(np.log(row))", "1 infinite"),
        ("y ~ pool(dose) + I(g > 'u')", "alphabetically"),
        ("y ~ pool(dose) + I(g == 1)", "text with a number"),
        ("y ~ pool(dose) + I(0 < z < 1)", "chains comparisons"),
        ("y ~ pool(dose) + poly(b, 2)", "3 distinct values"),
        ("one ~ pool(dose)", "response one is constant"),
        ("y ~ pool(dose) + one", "covariate one is constant"),
        ("y ~ pool(dose) + site", "covariate site is constant"),
        ("y ~ pool(dose) + y", "both sides"),
        ("y ~ pool(dose) + dose", "both in pool.*collinear"),
        ("y ~ pool(dose) + alias", r"alias\[q\] is a function of the cells"),
        ("y ~ pool(dose, b) + I(1e9 + dose * b / 7)", "function of the cells"),
        ("y ~ pool(dose) + x + hits + z + I(x - z / 3 + dose)", "collinear with x, z:"),
        ("y ~ pool(dose) + (1|site)", "one level"),
        ("y ~ pool(dose) + (1|row)", "one row per group"),
        ("y ~ pool(dose) + (1|alias)", "same groups as 'dose'"),
        ("y ~ pool(b) + (1|alias) + (1|dose)", "have the same groups"),
        ("y ~ pool(dose) + g + (1|g)", "both a categorical covariate and the grouping"),
        ("y ~ pool(dose) + (0|g)", "neither intercepts nor slopes"),
        ("y ~ pool(dose) + (I(0 * x)|g)", "is of a constant"),
        ("y ~ pool(draw)", "'draw' cannot keep its name"),
        ("y ~ pool(dose) + sigma", r"'sigma' cannot keep its name.*I\(sigma\)"),
        ("g ~ pool(dose)", "'g' holds text"),
        ("prop(hits, 20) ~ pool(dose)", "family='binomial'"),
    ],
)
def test_mistaken_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        specify(formula, DATA, namespace={"hit": print, "doze": ROWS})


@pytest.mark.parametrize(
    ("family", "response", "message"),
    [
        ("normal", "y", "one of 'gaussian', 't'.*Did you mean 'gaussian'"),
        ("Negative_Binomial", "hits", "Did you mean 'negativebinomial'"),
        ("weibull", "x", "StepMeans"),
        ("gamma", "I(x - x)", "needs numbers above 0"),
        ("poisson", "x", "whole numbers.*offset"),
        ("negativebinomial", "-hits", "at least 0"),
        ("poisson", "0 * hits + 3", "constant"),
        ("bernoulli", "hits", "as in hits > 0"),
        ("bernoulli", "b + 1", "Say which is the event"),
        ("bernoulli", "g", r"as in g\['w'\]"),
        ("bernoulli", "g[U]", "no row has.*only in case"),
        ("bernoulli", "0 * hits + 3", "constant"),
        ("binomial", "b", "family='bernoulli'"),
        ("binomial", "prop(hits, b)", r"more successes than trials.*hits \+ b"),
        ("binomial", "prop(x, 5)", "whole numbers"),
        ("binomial", "prop(0 * hits, 0 * hits)", "no trials"),
        ("binomial", "cbind(hits, b)", r"successes \+ failures"),
    ],
)
def test_outcomes_that_do_not_fit_the_family(family, response, message):
    with pytest.raises(ValueError, match=message):
        specify(f"{response} ~ pool(dose)", DATA, family=family)


def test_exposure():
    with pytest.raises(ValueError, match=r"zero exposure to \d+ rows"):
        specify("hits ~ pool(dose) + offset(np.log(b))", DATA, family="poisson")
    with pytest.warns(UserWarning, match=r"offset\(np.log\(row\)\)"):
        specify("hits ~ pool(dose) + offset(row)", DATA, family="poisson")


def test_a_word_among_numbers_is_not_quietly_unordered():
    with pytest.warns(UserWarning, match="read as unordered.*'many'"):
        assert layout_of(specify("y ~ pool(worded)", DATA).design).unordered == ("worded",)
    specify("y ~ pool(unordered(worded))", DATA)


def test_what_only_looks_like_a_mistake():
    assert len(specify("y ~ pool(row)", DATA).design.cells) == N
    assert len(specify("y ~ pool(x)", DATA, levels={"x": sorted(DATA["x"])}).design.cells) == N
    found = specify("n ~ pool(dose) + I(1e9 + x) + I(z / 1e200) + (1|row)", DATA, family="poisson")
    assert len(found.covariates) == 2


def test_tables_without_rows_and_swapped_arguments():
    with pytest.raises(ValueError, match="no rows"):
        specify("y ~ pool(g, dose)", DATA.iloc[:0])
    with pytest.raises(TypeError, match="formula comes first"):
        specify(DATA, "y ~ pool(dose)")
    with pytest.raises(ValueError, match="another index"):
        specify("y ~ pool(dose) + w", DATA, namespace={"w": DATA["x"].sort_values()})
