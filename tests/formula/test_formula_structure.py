"""The design's structure is noticed, ordinary input is read, and huge formulas are refused."""

import io
import time

import numpy as np
import pandas as pd
import pytest

import pymc_partitions as pmp
from pymc_partitions.design import layout_of
from pymc_partitions.design.text_order import text_order
from pymc_partitions.formula.specification import specify

rng = np.random.default_rng(0)
ROWS = np.arange(144)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=144),
        "a": ROWS % 3,
        "b": ROWS // 3 % 2,
        "c": ROWS // 6 % 2,
        "block": ROWS // 12,
        "strain": np.array([*"pqrstu"])[ROWS % 6],
        "name": np.array([*"uvw"])[ROWS % 3],
    }
)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("pool(a, b) + (1|a:b)", r"\(1\|a:b\) has one group for each combination of 'a', 'b'"),
        ("pool(a, b, c) + (1|strain)", "each combination of 'a', 'b' in"),
        ("pool(a, by=b) + (1|strain)", "each combination of 'b', 'a' in"),
        ("pool(strain) + (1|a)", "function of 'strain'.*nested"),
        ("pool(a, strain)", r"'strain' is nested in 'a'.*pool\(a\) \+ \(1\|strain\)"),
        ("pool(strain, by=b)", "'strain' is nested in 'b'"),
        ("pool(a, name)", "one factor under two names"),
    ],
)
def test_structures_that_mislead(terms, message):
    with pytest.warns(UserWarning, match=message):
        specify(f"y ~ {terms}", DATA)


def test_sound_structures_are_quiet():
    specify("y ~ pool(a) + (1|strain)", DATA)
    found = specify("y ~ pool(a, b) + (1|block/b)", DATA).recipe["groupings"]
    assert [term["cells"] for term in found] == [[[0, 1, 2, 3, 4, 5]], [[0, 2, 4], [1, 3, 5]]]
    runs = DATA.iloc[:12]
    specify("y ~ pool(a, b, c) + (1|day)", runs.assign(day=(runs["a"] + runs["b"] + runs["c"]) % 2))
    product = np.where(DATA["a"] == 0, "none", np.where(DATA["b"], "urea", "nitrate"))
    specify("y ~ pool(a, p)", DATA.assign(p=product), control={"a": 0, "p": "none"})


@pytest.mark.parametrize("form", ["G{:02d}", "site {}", "Var_{}", "#{}", "line-{}", "IR1{}2"])
def test_numbered_names_warn(form):
    labels = [form.format(i) for i in range(12)]
    data = DATA.assign(v=labels * 12)
    with pytest.warns(UserWarning, match=r"read as ordered.*unordered\(v\)"):
        specify("y ~ pool(v)", data)
    specify("y ~ pool(unordered(v))", data)
    specify("y ~ pool(v)", data, levels={"v": labels})


@pytest.mark.parametrize("form", ["week {}", "Day{}", "{}mg", "N{}0", "stage_{}", "${}"])
def test_amounts_are_quiet(form):
    data = DATA.assign(v=[form.format(i) for i in range(12)] * 12)
    assert not layout_of(specify("y ~ pool(v)", data).design).unordered


@pytest.mark.parametrize(
    "dates",
    [
        ["2023/12/30", "2024/03/01", "2024/3/10"],
        ["2023.12.30", "2024.03.01", "2024.03.10"],
        ["30/12/2023", "02/01/2024", "01/02/2024"],
        ["12/30/2023", "01/02/2024", "02/01/2024"],
        ["30.12.2023", "1.3.2024 9:30", "1.3.2024 10:00"],
        ["30 Dec 2023", "1st March 2024", "2-Apr-2024"],
        ["Dec 30, 2023", "Sept 1, 2024", "October 2, 2024"],
        ["Dec 2023", "Feb 2024", "Apr 2024"],
        ["11/2023", "01/2024", "02/2024"],
        ["21-Dec-23", "13-Jan-24", "05-Mar-24"],
        ["Q4 2023", "Q1 2024", "Q2 2024"],
        ["Tue 2 Jan 2024", "Friday, 1 Mar 2024", "Mon 4 Mar 2024"],
        ["3/13/2024 12:30 AM", "3/13/2024 9:00 AM", "3/13/2024 12:00 PM", "3/13/2024 1:00 PM"],
    ],
)
def test_dates_with_one_reading(dates):
    design = specify("y ~ pool(v)", DATA.assign(v=np.resize(dates[::-1], 144))).design
    assert list(layout_of(design).levels["v"]) == dates
    assert not layout_of(design).unordered


@pytest.mark.parametrize(
    "labels",
    [["01/02/2024", "02/01/2024"], ["10-10-10", "12-12-12"], ["1.2.10", "1.3.11"], ["Jan", "Dec"]],
)
def test_dates_with_several_readings_or_none(labels):
    assert text_order(labels) is None


@pytest.mark.parametrize("slip", ["**Alder**", "<b>Alder</b>", "Alder*", "(Alder)"])
def test_markup_is_a_slip(slip):
    with pytest.warns(UserWarning, match="may be a slip for 'Alder'"):
        pmp.Design({"v": [slip] + ["Alder", "Birch"] * 9}, "v", unordered="v")
    pmp.Design({"v": ["A*"] + ["A", "B"] * 9}, "v", unordered="v")


@pytest.mark.parametrize(
    "pair",
    [
        "correct/incorrect",
        "converted/did not convert",
        "bought/didn't buy",
        "+/-",
        "HIV+/HIV-",
        "Y/N",
        "employed/unemployed",
        "Smoker/NonSmoker",
        "failure/no failure",
        "case/control",
        "Pass/Fail",
        "hit/miss",
        "1/0",
        "pos/neg",
    ],
)
def test_a_plain_event(pair):
    event, other = pair.split("/")
    data = DATA.assign(y=np.where(ROWS % 5, event, other))
    found = specify("y ~ pool(a)", data, family="bernoulli")
    assert found.event == event
    assert np.array_equal(found.y, ROWS % 5 > 0)


@pytest.mark.parametrize("pair", ["alive/dead", "abnormal/normal", "left/stayed", "1/2"])
def test_an_event_that_is_not_plain(pair):
    one, other = pair.split("/")
    data = DATA.assign(y=np.where(ROWS % 5, one, other))
    with pytest.warns(UserWarning, match=rf"probability of '{other}'.*y\['{one}'\]"):
        specify("y ~ pool(a)", data, family="bernoulli")
    assert specify(f"y['{one}'] ~ pool(a)", data, family="bernoulli").event == one


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("996,44", "1.145,99", {"thousands": ".", "decimal": ","}),
        ("996,44", "1 145,99", {"thousands": " ", "decimal": ","}),
        ("996.44", "1'145.99", {"thousands": "'"}),
    ],
)
def test_the_advice_on_grouped_digits_cures(small, large, options):
    text = "a;y\n" + f"1;{small}\n2;{large}\n" * 3
    advice = " and ".join(f"{key}={value!r}" for key, value in options.items())
    with pytest.raises(ValueError, match=advice):
        specify("y ~ pool(a)", pd.read_csv(io.StringIO(text), sep=";"))
    assert specify("y ~ pool(a)", pd.read_csv(io.StringIO(text), sep=";", **options)).y[1] > 1145


def test_too_many_cells_of_text():
    data = {f"f{i}": rng.choice([*"uvwxyz"], 200) for i in range(9)}
    with pytest.raises(ValueError, match=r"Pool fewer factors.*covariates") as error:
        specify(f"y ~ pool({', '.join(data)})", data | {"y": rng.normal(size=200)})
    assert "qcut" not in str(error.value)


WIDE = pd.DataFrame(rng.normal(size=(1200, 1001))).add_prefix("v").assign(a=[1, 2] * 600)
NAMES = list(WIDE.columns[1:-1])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(" + "(" * 5000 + "v1" + ")" * 5000 + ")", "30 brackets"),
        ("I(" + "-" * 5000 + "v1)", "too deeply"),
        ("I(" + "*".join(["v1"] * 300) + ")", "100 operations"),
        ("*".join(NAMES[:30]), "2,000 terms"),
        (f"({'+'.join(NAMES[:30])}) ** 30", "2,000 terms"),
        (f"({'+'.join(NAMES)}):({'+'.join(NAMES)})", "2,000 terms"),
        ("*".join(NAMES[:10]), "limit of 1,000"),
        (f"(1|{'*'.join(NAMES[:8])})", "100 groupings"),
        ("+".join(["v1"] * 100_000), "limit of 50,000"),
    ],
    ids=range(9),
)
def test_huge_formulas_are_refused_at_once(terms, message):
    start = time.process_time()
    with pytest.raises(ValueError, match=message) as error:
        specify(f"v0 ~ pool(a) + {terms}", WIDE)
    assert time.process_time() - start < 2
    assert len(str(error.value)) < 400


def test_long_sums_and_carets():
    assert len(specify(f"v0 ~ pool(a) + {'+'.join(NAMES)}", WIDE).covariates) == 1000
    [total] = specify(f"v0 ~ pool(a) + I({'+'.join(NAMES)})", WIDE).covariates
    np.testing.assert_allclose(total.values[:, 0], WIDE[NAMES].sum(axis=1))
    found = specify("v0 ~ pool(a) + (v1 + v2)^2", WIDE)
    assert [covariate.name for covariate in found.covariates] == ["v1", "v2", "v1:v2"]
