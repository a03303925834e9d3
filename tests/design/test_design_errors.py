"""Bad tables and arguments are refused with their cause and cure."""

import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([], {}, "no rows"),
        ([1, None, np.nan], {}, r"'a' has 2 missing values \(the first at position 1\).*dropna"),
        ([None, None], {}, "every row"),
        (np.arange(200_000) / 7, {}, "at least 100,000 levels"),
        (["x", " ", "y"], {}, "'a' has 1 missing value"),
        (np.ma.array([1, 2], mask=[0, 1]), {}, "1 missing value"),
        ([1, np.inf, -np.inf], {}, "'a' has 2 infinite values"),
        (["lo", "mid", "hi"], {}, r"no order.*levels=\{'a'"),
        (pd.Categorical(["lo", "mid", "hi"]), {}, "no order"),
        (["Low", "low "], {}, "'Low' and 'low ', which differ only in case or spaces"),
        (pd.Categorical(["a", "A"], ordered=True), {}, "only in case or spaces"),
        (["\u00e9", "e\u0301"], {}, "Unicode form"),
        (["a", "a\0"], {}, "only in case or spaces"),
        ([1, "1"], {}, "one value written in two ways"),
        ([0.3, 0.1 + 0.2], {}, "rounding error"),
        (["1", "2", "?"], {}, r"numbers as text, because of '\?'"),
        (["0,5", "1", "1,5"], {}, "decimal=','"),
        (["500", "1,000", "2,000"], {}, "thousands=','"),
        ([1, 2, 3, 3], {"levels": {"a": [1, 2]}}, "has 3 in 2 rows, outside its levels"),
        (["Lo"], {"levels": {"a": ["lo", "hi"]}}, "differ only in case"),
        (["1"], {"levels": {"a": [1, 2]}}, "'1' is text but the level 1 is a number"),
        (["0,5"], {"levels": {"a": [0.5]}}, "decimal=','"),
        ([1], {"levels": {"a": [1, 2, 1.0]}}, "repeats 1"),
        ([1], {"levels": {"a": [1, np.nan]}}, "missing value"),
        ([1], {"levels": {"a": []}}, "is empty"),
        ([1], {"levels": {"b": [1]}}, "levels has an entry for 'b'"),
        ([1], {"control": {"b": 1}}, "control has an entry for 'b'"),
        ([0, 1], {"control": {"a": "0"}}, "not a level of 'a'.*is text"),
        ([1], {"by": "a"}, "'a' is used 2 times"),
        ([1], {"by": "mean"}, "cannot keep its name.*rename"),
        ([1], {"by": "factor"}, "design.cuts has a column called 'factor'"),
        (np.ones((2, 2)), {}, r"shape \(2, 2\)"),
    ],
)
def test_bad_values(values, options, message):
    with pytest.raises(ValueError, match=message):
        Design({"a": values}, "a", **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": [[1, 2]]}, "DataFrame or a dict"),
        ({"data": {"a": 1}}, "'a' must be a Series"),
        ({"data": {"a": pd.Series([[1], [2]])}}, "cannot be levels"),
        ({"factors": {"a"}}, "factors must be"),
        ({"factors": [0]}, "names as text"),
        ({"levels": [1, 2]}, "levels must be a dict"),
        ({"levels": {"a": {1, 2}}}, "lowest to highest"),
        ({"control": 1}, "control must be a dict"),
        ({"control": {"a": [1]}}, "one level"),
        ({"counts": np.array([1, 2])}, "name of the column"),
    ],
)
def test_wrong_types(arguments, message):
    with pytest.raises(TypeError, match=message):
        Design(**{"data": {"a": [1, 2]}, "factors": "a"} | arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dose;site\n1;x\n", "sep=';'"),
        ("Dose ,site\n1,x\n", "'Dose ' differs only in case"),
        ("doses,site\n1,x\n", "Did you mean 'doses'"),
        ("Trial 4,\ndose,site\n1,x\n", "skiprows"),
        ("dose,site\n1,x\n,\n,\n", "2 blank rows"),
        ("dose,site\n1,x\n2,None\n", "keep_default_na"),
        ("dose,site\n1,x\n2, X\n", "'site'.*only in case or spaces"),
    ],
)
def test_untidy_files(text, message):
    with pytest.raises(ValueError, match=message):
        Design(pd.read_csv(io.StringIO(text)), "dose", by="site")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame([[1, 2, 3]], columns=["a", "b", "b"]), "2 columns called 'b'"),
        (pd.DataFrame({"a": [1], "b": [1]}).set_index("b"), "reset_index"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 value, but 'a' has 2"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, "different indexes"),
    ],
)
def test_columns_that_do_not_line_up(data, message):
    with pytest.raises(ValueError, match=message):
        Design(data, ["a", "b"])


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (0, "Drop empty groups"),
        (-1, "whole numbers"),
        (1.5, "whole numbers"),
        (np.inf, "whole numbers"),
        (None, "1 missing value"),
        ("3", "numbers as text"),
        (2**62, "adds up to"),
    ],
)
def test_bad_counts(count, message):
    with pytest.raises(ValueError, match=f"'n'.*{message}"):
        Design({"a": [1, 2], "n": [4, count]}, "a", counts="n")


@pytest.mark.parametrize(
    ("factors", "by", "message"),
    [
        ([2001], [], "'f0' has 2,001 levels"),
        ([1], [10_001], "'g0' has 10,001 levels"),
        ([1], [101, 103], "10,403 profiles.*'g1'"),
        ([3, 1000, 500], [], r"1,500,000 cells.*are 'f1' \(1,000\), 'f2'"),
        ([100] * 12, [], r"about 10\^24 cells"),
        ([1000], [21], "20,979 cuts"),
    ],
)
def test_limits_refuse_before_allocating(factors, by, message):
    rows = np.arange(10_403)
    factors = {f"f{i}": rows % size for i, size in enumerate(factors)}
    by = {f"g{i}": rows % size for i, size in enumerate(by)}
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"{message}.*continuous column.*pd.qcut"):
            Design(factors | by, list(factors), by=list(by))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_continuous_column_warns_unless_meant():
    values = np.random.default_rng(0).normal(size=80)
    with pytest.warns(UserWarning, match="'a' looks continuous") as caught:
        Design({"a": values}, "a")
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        Design({"a": values}, "a", levels={"a": np.sort(values)})
        Design({"a": np.repeat(values, 3)}, "a")
        Design({"a": values, "n": [5] * 80}, "a", counts="n")
        Design({"a": np.arange(80.0)}, "a")
