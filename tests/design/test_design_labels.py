"""Everyday labels: their order, near-duplicates, and levels without rows."""

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design, layout_of
from pymc_partitions.design.values import locate

ORDERED = [
    ["5mg", "10mg"],
    ["0", "2.5 mg", "10 mg"],
    ["1", "2", "10"],
    [1, 2, "3+"],
    ["<25", "25-34", "35\u201364", "65+"],
    ["under 5", "5 to 17", "18 to 64 years", "65 and over"],
    ["<1l", "1-1.5l", "1.5-2l", ">2l"],
    ["0.0cwt", "0.2cwt", "0.15e1cwt"],
    ["0-39g/day", "40-79", "80-119", "120+"],
    ["-10", "\u22122", "-.5", "+3"],
    ["-20--10", "-10-0", "0-10"],
    ["-5°C", "4°C", "20°C"],
    ["5%-10%", "10%-20%", ">20%"],
    ["(-inf, 0]", "(0, 5]", "(5, 10]", "(10,1e+03]"],
    ["$500", "$25,000", "$100,000"],
    ["Less than $9,999", "$10,000-$24,999", "$25,000 or more"],
    ["500 mg", "1,000 mg", "1,500 mg"],
    ["0,5 mg", "2 mg", "10 mg"],
    ["2,5", "10,5"],
    ["week 2", "Week 10"],
    ["day -7", "day -1", "day 3"],
    ["dose-2", "dose-10", "dose-11"],
    ["No.5", "No.10", "No.20"],
    ["site1", "site2", "site10"],
    ["1 day", "2 days", "14 days"],
    ["1st", "2nd", "3rd", "10th"],
    ["2023-12-31", "2024-01-02", "2024-01-02T08:00"],
    ["2024-01-02T08:00+05:00", "2024-01-02T07:00+00:00"],
    ["2023-11", "2023-12", "2024-01"],
    ["2023Q4", "2024Q1", "2024Q2"],
]
UNCLEAR = [
    ["5mg", "10mg", "1g"],
    ["500", "800", "1k"],
    ["$500", "$800", "$1k"],
    ["$5", "€6", "€7"],
    ["1mW", "2MW", "3mW"],
    ["0-10", "5-15", "20-30"],
    ["<5", "<10", "<20"],
    ["10+", "20-30", "0-9"],
    ["A1", "B2", "C3"],
    ["1a", "1b", "2a"],
    ["18-24", "25-34", "Unstated"],
    ["1,125 mg", "2 mg", "3 mg"],
    ["500 g", "1.000 g", "2.000 g"],
    ["01/02/2024", "02/01/2024", "03/01/2024"],
    ["2024-13-01", "2024-01-01", "2024-01-02"],
    ["1/2", "1/4", "1"],
    ["500 g", "10³ g", "200 g"],
    ["v1.9", "v1.10", "v1.2"],
    ["Q42010", "Q12011", "Q22011"],
    ["12am", "1am", "2am"],
]


def levels_of(values, **options):
    return list(layout_of(Design({"a": values}, "a", **options)).levels["a"])


@pytest.mark.parametrize("levels", ORDERED, ids=str)
def test_numbers_in_text_give_the_order(levels):
    for values in (levels[::-1], pd.Categorical(levels[1:] + levels[:1])):
        layout = layout_of(Design({"a": values}, "a"))
        assert list(layout.levels["a"]) == levels
        assert layout.arbitrary_order == ()


@pytest.mark.parametrize("values", UNCLEAR, ids=str)
def test_unclear_orders_are_not_guessed(values):
    with pytest.raises(ValueError, match=r"levels=\{'a'"):
        Design({"a": values}, "a")


def test_a_control_needs_no_number():
    values = ["10mg", "placebo", "5mg", "20mg"]
    assert levels_of(values, control={"a": "placebo"}) == ["placebo", "5mg", "10mg", "20mg"]


def test_two_levels_of_unknown_order_are_marked():
    data = {"a": ["low", "high"], "b": ["1g", "5mg"], "c": ["x", "y"], "d": [True, False]}
    design = Design(data, list(data), levels={"c": ["y", "x"]})
    assert layout_of(design).arbitrary_order == ("a", "b")
    assert "a: high, low (order not known)" in repr(design)


def test_errors_do_not_mislead_about_order():
    with pytest.raises(ValueError, match="need not be their order, they are 'high', 'low', 'mid'"):
        levels_of(["low", "mid", "high"])
    with pytest.raises(ValueError, match="'5mg', '10mg', '20mg'"):
        levels_of(["20mg", "5mg", "10mg"], control={"a": "none"})
    design = Design({"a": [1, 2], "g": ["5mg", "10mg"]}, "a", by="g")
    with pytest.raises(ValueError, match="'5mg', '10mg'"):
        design.cell_index({"a": [1], "g": ["7mg"]})


def test_selections_overlook_rounding_error_only():
    levels = [0.1 + 0.2 - 0.3, 0.1 + 0.2, 3, 2**60]
    assert locate([0, 0.3, 0.1 * 3 * 10, 0.30001, 2**60 + 1], levels) == [0, 1, 2, -1, -1]
    assert locate([0.2], [float(np.float32(0.79) - np.float32(0.59)), 0.3]) == [0]
    assert locate([2e-20], [0.0, 1e-20, 1.0]) == [-1]


@pytest.mark.parametrize(
    "values",
    [
        np.float32([0.79, 1.09, 0.89, 1.49]) - np.float32([0.59, 0.89, 0.59, 1.19]),
        np.float32([100.79, 0.79, 1]) - np.float32([100.59, 0.59, 0.5]),
        np.float32([0.79, 0, 1]) - np.float32([0.59, 0, 0]) - np.float32([0.2, 0, 0]),
        [0.1, float(np.float32(0.1))],
        [1000.79 - 1000.59, 0.2, 0.5],
        [0.1 + 0.2 - 0.3, 0.0, 0.5],
    ],
)
def test_near_duplicate_numbers_are_refused(values):
    with pytest.raises(ValueError, match="rounding error"):
        levels_of(values)


@pytest.mark.parametrize(
    "values",
    [
        np.float32([1000.01, 1000.02, 2000]),
        np.float32([0, 1e-9, 1e-6, 1]),
        np.float32(np.append(0, 2.0 ** -np.arange(30))),
        [1.7e9, 1.7e9 + 0.001, 1.7e9 + 100],
        np.random.default_rng(0).normal(size=1000).astype("f4").repeat(2),
    ],
)
def test_close_numbers_that_are_meant_stay(values):
    assert len(levels_of(values)) == len(set(values))


@pytest.mark.parametrize(
    ("common", "rare"),
    [("VC", "VC."), ("control", "contorl"), ("placebo", "placbo"), ("new drug", "new_drug")],
)
def test_a_rare_level_that_is_nearly_another(common, rare):
    data = {"a": [common] * 29 + [rare] + ["OJ"] * 30, "x": [1, 2] * 30}
    message = rf"'{rare}' \(1 row\) may be a slip for '{common}'"
    with pytest.warns(UserWarning, match=message) as caught:
        Design(data, "x", by="a")
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match=message):
        Design(data, "a")
    Design(data, "x", by="a", levels={"a": [common, rare, "OJ"]})


@pytest.mark.parametrize(
    "pair",
    [
        ("A", "A+"),
        ("AB+", "AB-"),
        ("group A", "group B"),
        ("treatA", "treatB"),
        ("stageII", "stageIII"),
        ("site10", "site11"),
        ("1.5mg", "15mg"),
        ("male", "female"),
        ("typical", "atypical"),
        ("Zambia", "Gambia"),
    ],
)
def test_rare_levels_that_are_real_raise_no_alarm(pair):
    for common, rare in (pair, pair[::-1]):
        assert len(levels_of([common] * 50 + [rare], unordered="a")) == 2


def test_a_level_without_rows_is_flagged():
    column = pd.Categorical(["lo", "mid"], ["lo", "mid", "hi"], ordered=True)
    with pytest.warns(UserWarning, match="no rows at the level 'hi'.*remove_unused_categories"):
        assert levels_of(column) == ["lo", "mid", "hi"]
    listed = Design({"a": column}, "a", levels={"a": ["lo", "mid", "hi"]})
    assert "(no rows: 'hi')" in repr(listed)
    assert layout_of(listed).level_counts("a").tolist() == [1, 1, 0]
