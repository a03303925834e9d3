"""Reading one number per row."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design, rows_of

INDEX = pd.Index([7, 5, 6])


@pytest.fixture(scope="module")
def rows():
    return rows_of(Design(pd.DataFrame({"a": [1, 2, 2]}, index=INDEX), "a"))


@pytest.mark.parametrize(
    "values",
    [
        [1, 0, 1],
        (True, False, True),
        [np.True_, 0, Decimal(1)],
        [Decimal("1.0"), Decimal(0), Decimal(1)],
        np.array([1, 0, 1], dtype=">f4"),
        np.ma.array([1, 0, 1]),
        pd.Categorical([1, 0, 1]),
        pd.Series([1, 0, 1], INDEX, dtype="Int8"),
        pd.Series([1, 0, 1], INDEX, dtype="boolean"),
        pd.Series([1, 0, 1], INDEX.astype("Int64")),
    ],
)
def test_reads_numbers(rows, values):
    np.testing.assert_array_equal(rows.read(values, "y"), np.array([1.0, 0, 1]), strict=True)


def check_missing_middle(rows, values):
    with pytest.raises(ValueError, match=r"y has 1 missing value \(at index 5\)"):
        rows.read(values, "y", allow_missing=np.array([True, False, True]))
    numbers = rows.read(values, "y", allow_missing=np.array([False, True, False]))
    np.testing.assert_array_equal(numbers, [1, np.nan, 0])


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 0],
        [True, pd.NA, False],
        [Decimal(1), Decimal("NaN"), Decimal(0)],
        np.ma.array([1, 9, 0], mask=[0, 1, 0]),
        pd.array([1, None, 0], dtype="Float32"),
        pd.Categorical([1, None, 0]),
    ],
)
def test_missing_values(rows, values):
    check_missing_middle(rows, values)


@pytest.mark.parametrize("kind", [int, float, bool, Decimal])
def test_polars_and_arrow(rows, kind):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    values = [kind(1), None, kind(0)]
    array = pa.array(values)
    for column in (pl.Series(values), array, pd.arrays.ArrowExtensionArray(array)):
        check_missing_middle(rows, column)


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        ([1, 2], ValueError, "2 values, but the design has 3 rows"),
        (np.ones((3, 1)), ValueError, r"shape \(3, 1\)"),
        ([[1], [2], [3]], ValueError, r"shape \(3, 1\)"),
        (pd.DataFrame({"y": [1, 2, 3]}), ValueError, "single column"),
        (1.0, ValueError, "single value"),
        (pd.Series([1, 2, 3], [5, 6, 7]), ValueError, "disagrees with the design's rows"),
        ([np.inf, 1, -np.inf], ValueError, "2 infinite values"),
        (["1", "2.5", "3"], ValueError, "numbers as text"),
        ([1, "<0.1", 3], ValueError, "because of '<0.1'"),
        (["1,5", "2", "1.003,25"], ValueError, "decimal=','"),
        (["yes", "no", "no"], ValueError, "holds text"),
        (pd.date_range("2024", periods=3), TypeError, "Timestamp"),
        (np.arange(3).astype("m8[s]"), TypeError, "Timedelta"),
        ([1j, 2, 3], TypeError, "real numbers"),
        ("y", TypeError, "pass the column itself"),
        (None, TypeError, "not NoneType"),
    ],
)
def test_refusals(rows, values, error, message):
    with pytest.raises(error, match=f"offset.*{message}"):
        rows.read(values, "offset")


@pytest.mark.parametrize("value", [2, np.float32(2), np.array(2), Decimal(2)])
def test_scalars(rows, value):
    number = rows.read(value, "offset", allow_scalar=True)
    assert (number.shape, number.dtype, number) == ((), np.float64, 2)


@pytest.mark.parametrize("value", [np.nan, np.inf, np.ma.masked])
def test_scalars_must_be_finite(rows, value):
    with pytest.raises(ValueError, match="finite"):
        rows.read(value, "offset", allow_scalar=True)


def test_result_is_a_copy(rows):
    values = np.ones(3)
    assert not np.shares_memory(rows.read(values, "y"), values)
