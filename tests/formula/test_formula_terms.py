"""Formulas give the arrays that one would build by hand, also for new rows."""

import json
import logging

import formulae
import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pymc_partitions.design import layout_of
from pymc_partitions.formula.new_rows import read_new_rows
from pymc_partitions.formula.specification import specify

rng = np.random.default_rng(0)
N = 120
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=N),
        "a": rng.choice([1, 2, 5], N),
        "dose (mg)": rng.choice(["5mg", "10mg"], N),
        "arm": rng.choice(["red", "green", "blue"], N),
        "x": rng.uniform(1, 3, N),
        "z": rng.normal(size=N),
        "small": rng.integers(1, 100, N).astype("int8"),
        "g": rng.choice(["u", "v", "w"], N),
        "h": rng.choice([10, 2], N),
        "hits": rng.poisson(2, N),
        "misses": rng.poisson(3, N),
        "won": rng.choice(["Yes", "no"], N),
    },
    index=np.arange(N)[::-1],
)
X, Z, G = (DATA[name].to_numpy() for name in "xzg")


def matrix(found):
    return np.hstack([covariate.values for covariate in found.covariates])


def saved(found):
    return json.loads(json.dumps(found.recipe, allow_nan=False))


@pytest.mark.parametrize("by", ["g", "'g'", "[g]", "['g']", "`g`"])
def test_pool(by, caplog):
    with caplog.at_level(logging.INFO, "pymc.partitions"):
        found = specify(f"y ~ 1 + pool(unordered(a), `dose (mg)`, arm, by={by})", DATA)
    layout = layout_of(found.design)
    assert (layout.by, layout.unordered) == (("g",), ("a", "arm"))
    assert layout.levels["dose (mg)"] == ("5mg", "10mg")
    assert "5mg < 10mg. Read as ordered by the numbers" in caplog.text
    assert "blue, green, red (unordered)" in caplog.text


def test_order_in_pool():
    data = DATA.assign(
        ranked=pd.Categorical(G, ["w", "u", "v"], ordered=True),
        plain=pd.Categorical(np.roll(G, 1), ["v", "w", "u"]),
        dose=np.resize(["placebo", "10mg", "5mg"], N),
    )
    found = specify(
        "y ~ pool(ranked, plain, arm, dose, won)",
        data,
        levels={"arm": ["red", "green", "blue"]},
        control={"dose": "placebo"},
    )
    layout = layout_of(found.design)
    assert layout.unordered == ("plain", "won")
    assert layout.levels["plain"] == ("v", "w", "u")
    assert layout.levels["dose"] == ("placebo", "5mg", "10mg")


@pytest.mark.parametrize(
    "terms",
    [
        "x + np.log(x) + x:z",
        "g * x",
        "g * arm",
        "g / x",
        "x:g",
        "x:g + x:arm",
        "x:C(h) + x:g",
        "g / arm",
        "C(h) + scale(x) + center(z)",
        "(x + z + g) ** 2 - x:z",
        "poly(z, 3)",
        "poly(x, 2, raw=True) * g",
    ],
)
def test_covariates_match_formulae(terms):
    found = specify(f"y ~ pool(a) + {terms}", DATA)
    reference = formulae.design_matrices(f"y ~ {terms}", DATA).common
    assert sorted(c.name for c in found.covariates) == sorted(list(reference.terms)[1:])
    for covariate in found.covariates:
        assert_allclose(covariate.values, reference[covariate.name], atol=1e-12)
    again = read_new_rows(saved(found), DATA.iloc[:2])
    assert_allclose(matrix(again), matrix(found)[:2], atol=1e-12)


def test_splines_match_patsy():
    """These are R's. Those of formulae differ between its versions."""
    found = specify("y ~ pool(a) + bs(x, df=5)", DATA)
    assert_allclose(matrix(found), patsy.bs(X, df=5), atol=1e-12)
    assert_allclose(matrix(read_new_rows(saved(found), DATA.iloc[:2])), matrix(found)[:2])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(-x ** 2)", -(X**2)),
        ("{x / 1e-3}", X * 1000),
        ("I(small * small)", DATA["small"].astype(int) ** 2),
        ("I(small % 7 + small // 7)", DATA["small"] % 7 + DATA["small"] // 7),
        ("I((x > 2) & (g != 'u'))", (X > 2) & (G != "u")),
        ("I(x - np.mean(x))", X - X.mean()),
        ("np.where(z > 0, np.log(z), 0)", np.log(np.where(Z > 0, Z, 1))),
        ("np.isin(g, ['u', 'w'])", G != "v"),
        ("np.clip(x, None, limit)", np.minimum(X, 2.5)),
        ("log(x)", np.log(X)),
        ("numpy.sin(np.pi * x)", np.sin(np.pi * X)),
        ("g[v]", G == "v"),
    ],
)
def test_expressions(term, expected):
    namespace = {"limit": np.float64(2.5), "numpy": np, "x": "columns come first"}
    found = specify(f"y ~ pool(a) + {term}", DATA, namespace=namespace)
    [covariate] = found.covariates
    assert covariate.labels is None
    assert "/" not in covariate.name
    assert_allclose(covariate.values[:, 0], expected)
    assert_allclose(matrix(read_new_rows(saved(found), DATA.iloc[:1])), covariate.values[:1])
    assert matrix(read_new_rows(saved(found), DATA.iloc[:0])).shape == (0, 1)


def test_labels_and_reference_levels():
    found = specify("y ~ pool(a) + g + x + x:C(a)", DATA, levels={"g": ["w", "u", "v"]})
    assert [c.labels for c in found.covariates] == [("u", "v"), None, ("2", "5")]
    assert_array_equal(found.covariates[0].values[:, 0], G == "u")
    assert matrix(specify("y ~ pool(a) + g:arm", DATA)).shape == (N, 8)
    assert matrix(specify("y ~ pool(arm) + g:arm", DATA)).shape == (N, 6)


@pytest.mark.parametrize(
    ("response", "event", "expected"),
    [
        ("won", "Yes", DATA["won"] == "Yes"),
        ("won[no]", "no", DATA["won"] == "no"),
        ("`dose (mg)`['5mg']", "5mg", DATA["dose (mg)"] == "5mg"),
        ("h[10]", "10", DATA["h"] == 10),
        ("np.where(z > 0, '1. Yes', '2. No')", "1. Yes", Z > 0),
        ("hits > 0", "True", DATA["hits"] > 0),
        ("I(hits > 0)", "True", DATA["hits"] > 0),
        ("np.sign(hits)", "1", DATA["hits"] > 0),
        ("np.where(z > 0, 'cured', 'not cured')", "cured", Z > 0),
    ],
)
def test_events(response, event, expected, caplog):
    with caplog.at_level(logging.INFO, "pymc.partitions"):
        found = specify(f"{response} ~ pool(a)", DATA, family="bernoulli")
    assert found.event == event
    assert f"is {event}." in caplog.text
    assert_array_equal(found.y, expected.astype(float))


@pytest.mark.parametrize("function", ["p", "prop", "proportion"])
def test_proportions(function):
    found = specify(f"{function}(hits, hits + misses) ~ pool(a)", DATA, family="binomial")
    assert_array_equal(found.y, DATA["hits"])
    assert_array_equal(found.trials, DATA["hits"] + DATA["misses"])
    assert_array_equal(specify("p(hits, 50) ~ pool(a)", DATA, family="binomial").trials, [50] * N)


def test_offsets_add_up_and_allow_zero_exposure():
    data = DATA.assign(years=np.where(DATA["hits"] > 0, X, 0))
    found = specify("hits ~ pool(a) + offset(np.log(years)) + offset(z)", data, family="poisson")
    assert_allclose(np.exp(found.offset), data["years"] * np.exp(Z))
    assert_array_equal(read_new_rows(saved(found), data).offset, found.offset)
    assert read_new_rows(saved(found), {"a": [1]}).offset is None
    with pytest.raises(ValueError, match="no column 'years'"):
        read_new_rows(saved(found), {"z": [1]})


def test_groupings():
    found = specify("y ~ pool(a) + (1|g/h) + (1|g)", DATA)
    assert [grouping.name for grouping in found.groupings] == ["1|g", "1|g:h"]
    nested = found.groupings[1]
    assert nested.labels[:3] == ("u:2", "u:10", "v:2")
    assert [nested.labels[i] for i in nested.codes] == list(DATA["g"] + ":" + DATA["h"].astype(str))
    groups = read_new_rows(saved(found), {"g": ["v", "new", "u"], "h": [2, 2, 3]}).groups
    assert [codes.tolist() for codes in groups] == [[1, -1, 0], [2, -1, -1]]
    assert read_new_rows(saved(found), {"g": ["v"]}).groups[1] is None
    with pytest.raises(ValueError, match="'2' is text but the level 2 is a number"):
        read_new_rows(saved(found), {"g": ["v"], "h": ["2"]})


def test_libraries_agree():
    pl = pytest.importorskip("polars")
    formula = "won ~ pool(a, arm, `dose (mg)`) + g * scale(x) + I(arm == 'red'):z + (1|h:g)"
    expected = specify(formula, DATA, family="bernoulli")
    columns = {name: DATA[name].tolist() for name in DATA}
    for table in (columns, pl.DataFrame(columns), DATA.convert_dtypes()):
        found = specify(formula, table, family="bernoulli")
        assert found.recipe == expected.recipe
        assert_array_equal(found.y, expected.y)
        assert_array_equal(matrix(read_new_rows(found.recipe, table)), matrix(expected))
        pd.testing.assert_frame_equal(found.design.cells, expected.design.cells)


def test_later_changes_to_the_table_do_not_show():
    data = {name: DATA[name].to_numpy().copy() for name in "yax"}
    found = specify("y ~ pool(a) + x + offset(x)", data)
    for array in (found.y, found.offset, found.covariates[0].values):
        assert not any(np.shares_memory(array, column) for column in data.values())


def test_the_callers_functions_fit_but_are_not_saved():
    namespace = {"cube": lambda x: x**3, "pd": pd, "extra": Z}
    found = specify("y ~ pool(a) + cube(x) + extra + pd.qcut(small, 3)", DATA, namespace=namespace)
    assert_allclose(matrix(found)[:, :2], np.c_[X**3, Z])
    assert matrix(found).shape == (N, 4)
    with pytest.raises(ValueError, match=r"calls cube\(\), which cannot be applied to new rows"):
        read_new_rows(saved(found), DATA.assign(extra=Z))


@pytest.mark.parametrize("function", ["np.save", "save", "print"])
def test_an_edited_recipe_calls_only_listed_functions(function):
    recipe = saved(specify("y ~ pool(a) + np.log(x)", DATA))
    recipe["covariates"][0]["parts"][0][1] = function
    recipe["memory"]["functions"][function] = function.removeprefix("np.")
    with pytest.raises(ValueError, match="cannot be applied to new rows"):
        read_new_rows(recipe, DATA)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"g": ["u"]}, "no column 'x'"),
        ({"g": ["U"], "x": [1]}, "no coefficient for it.*differ only in case"),
        ({"g": ["u"], "x": [0]}, r"np.log\(x\) has 1 infinite value"),
        ({"g": [None], "x": [1]}, "'g' has 1 missing value"),
    ],
)
def test_bad_new_rows(rows, message):
    with pytest.raises(ValueError, match=message):
        read_new_rows(specify("y ~ pool(a) + g + np.log(x)", DATA).recipe, rows)


def rank(*blocks):
    return np.linalg.matrix_rank(np.hstack(blocks))


@pytest.mark.parametrize(
    "terms",
    [
        "x:C(a) + x:g",
        "g:arm + g:won",
        "g + arm + g:arm:won",
        "x + x:g:arm",
        "x * C(a)",
        "x * a",
        "a:g",
        "g * C(a) * x",
        "g / field",
        "g / field / x",
        "g:field",
        "C(a) / plot",
        "g * gap",
    ],
)
def test_terms_span_what_patsy_spans_with_full_rank(terms):
    data = DATA.assign(field=G + DATA["arm"], plot=DATA["a"].astype(str) + DATA["won"])
    data["gap"] = np.where(G == "u", "no", DATA["arm"].replace("red", "no"))
    found = specify(f"y ~ pool(a) + {terms}", data)
    ours = np.c_[pd.get_dummies(data["a"]), matrix(found)]
    theirs = patsy.dmatrix(f"C(a) + {terms}", data)
    assert ours.shape[1] == rank(ours) == rank(theirs) == rank(ours, theirs)
    assert_array_equal(matrix(read_new_rows(saved(found), data.iloc[:3])), matrix(found)[:3])


def test_nested_labels():
    data = DATA.assign(field=G + DATA["won"], plot=DATA["a"].astype(str) + DATA["won"])
    found = specify("y ~ pool(a) + g / field", data)
    assert found.covariates[1].labels == ("u, uno", "v, vno", "w, wno")
    with pytest.raises(ValueError, match="No fitted row has g=u with field=vno"):
        read_new_rows(saved(found), {"g": ["u"], "field": ["vno"]})
    # A cell's mean is over its own plots.
    [plots] = specify("y ~ pool(a) + C(a):plot", data).covariates
    assert_allclose(pd.DataFrame(plots.centred).groupby(data["a"].to_numpy()).mean(), 0, atol=1e-12)
    with pytest.raises(ValueError, match=r"No fitted row has g=u with a=1.*Merge rare levels"):
        specify("y ~ pool(a) + g * C(a)", data[(G != "u") | (data["a"] != 1)])


@pytest.mark.parametrize("terms", ["g + field", "field + g", "plot", "C(block)"])
def test_the_advice_on_confounded_categories_cures(terms):
    data = DATA.assign(field=G + DATA["won"], plot=DATA["a"].astype(str) + DATA["won"])
    data["block"] = (data["a"] > 1) * 10 + np.arange(N) % 3
    with pytest.raises(ValueError, match=r"with \(1\|(field|plot|block)\)") as error:
        specify(f"y ~ pool(a) + {terms}", data)
    cure = str(error.value).rpartition("with ")[2].partition(",")[0]
    specify(f"y ~ pool(a) + {cure}" + " + g" * ("g" in terms), data)


RANKED = DATA.assign(size=pd.Categorical(G, ["w", "u", "v"], ordered=True))


@pytest.mark.parametrize("dtype", [object, "category", pd.CategoricalDtype([*"uvw"], ordered=True)])
def test_new_rows_take_the_fitted_order(dtype):
    recipe = saved(specify("y ~ pool(a) + I(size >= 'u')", RANKED))
    found = read_new_rows(recipe, {"size": pd.Series([*"uvw"], dtype=dtype)})
    assert matrix(found).ravel().tolist() == [1, 1, 0]
    with pytest.raises(ValueError, match="'size' has 'x'"):
        read_new_rows(recipe, {"size": ["x"]})


@pytest.mark.parametrize(
    "term", ["I(g == 'u')", "I('u' != g)", "np.isin(g, ['u'])", "g[u]", "np.where(g == 'u', x, 0)"]
)
def test_new_levels_inside_an_expression(term):
    recipe = saved(specify(f"y ~ pool(a) + {term}", DATA))
    with pytest.warns(UserWarning, match="'U' and 'u' differ only in case"):
        read_new_rows(recipe, {"g": ["u", "U"], "x": [1, 1]})
    with pytest.warns(UserWarning, match="'g' has 'other'"):
        read_new_rows(recipe, {"g": ["other"], "x": [1]})


def test_near_matches_inside_an_expression():
    with pytest.warns(UserWarning, match="rows with 'w' do not match"):
        specify("y ~ pool(a) + np.isin(g, ['u', 'W'])", DATA)
    for term in ("h[10]", "np.isin(h, [10])"):
        with pytest.warns(UserWarning, match="'10' is text"):
            read_new_rows(saved(specify(f"y ~ pool(a) + {term}", DATA)), {"h": ["10"]})


def test_optional_columns_that_were_meant():
    data = DATA.assign(years=X, block=G)
    recipe = saved(
        specify("hits ~ pool(a) + offset(np.log(years)) + (1|block)", data, family="poisson")
    )
    new = pd.DataFrame({"a": [1], "years": 2.0, "block": "u", "note": "", "weight": 1})
    for name, slips in {"years": ["Years", "year", "yeras"], "block": ["blk", "block_id"]}.items():
        for slip in slips:
            with pytest.warns(UserWarning, match=f"no column '{name}'.*If '{slip}' is"):
                read_new_rows(recipe, new.rename(columns={name: slip}))
        for label in (name, name.title()):
            with pytest.warns(UserWarning, match="reset_index"):
                read_new_rows(recipe, new.set_index(name).rename_axis(label))
        read_new_rows(recipe, new.drop(columns=name))


def test_half_of_a_nested_grouping():
    recipe = saved(specify("y ~ pool(a) + (1|g/h)", DATA))
    with pytest.warns(UserWarning, match="no column 'g'.*'h' is used only with"):
        read_new_rows(recipe, DATA[["h"]])
    assert read_new_rows(recipe, DATA[["g"]]).groups[1] is None
