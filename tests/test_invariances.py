"""The answer follows a transformation of the input, and survives extreme input."""

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from cases import Case, fit, table
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_partitions as pmp

FACTORS = ["a", "b", "c"]
VALUES = ["mean", "sd", "lower", "upper"]
TABLES = st.builds(
    table,
    st.tuples(*[st.integers(2, 4)] * 3),
    st.integers(2, 4),
    st.integers(0, 999),
    holes=st.sampled_from([0, 0.4]),
)


def answer(data, method="exact", factors=FACTORS, levels=None):
    with pm.Model() as model:
        partition = pmp.PartitionVariable(
            "partition", pmp.Design(data, factors, levels=levels), 0.1
        )
        pmp.GPriorNormal("y", partition, data["y"])
    idata = fit(model, method)
    return pmp.summary(idata), pmp.diagnostics(idata).log_evidence


def assert_close(found, expected, method, exact=1e-8):
    # Rounding can change a random choice, so an annealed answer may move by its Monte Carlo error.
    columns, tolerance = (VALUES, exact) if method == "exact" else (VALUES[:1], 0.12)
    errors = (found[columns].to_numpy() - expected[columns].to_numpy()) / expected[
        ["sd"]
    ].to_numpy()
    assert np.abs(errors).max() < tolerance


@pytest.mark.parametrize("method", ["exact", "ais"])
@settings(max_examples=12)
@given(TABLES, st.sampled_from([(1e9, 1), (-1e9, 1), (0, 1e9), (0, 1e-9)]))
@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
@pytest.mark.long
def test_shift_and_scale(method, data, change):
    shift, scale = change
    moved = data.assign(y=data["y"] * scale + shift)
    expected, log_evidence = answer(moved.assign(y=(moved["y"] - shift) / scale))
    found, found_evidence = answer(moved, method)
    found[["mean", "lower", "upper"]] -= shift
    found[VALUES] /= scale
    # Numbers near 1e9 are 1e-7 apart.
    assert_close(found, expected, method, 1e-4 if shift else 1e-8)
    atol = 1e-5 if method == "exact" else 0.05
    assert found_evidence + len(data) * np.log(scale) == pytest.approx(log_evidence, abs=atol)


@pytest.mark.parametrize("method", ["exact", "ais"])
@settings(max_examples=12)
@given(TABLES, st.permutations(FACTORS), st.sets(st.sampled_from(FACTORS)))
@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
@pytest.mark.long
def test_order_of_rows_levels_and_factors(method, data, factors, turned):
    expected, log_evidence = answer(data)
    levels = {factor: sorted(set(data[factor]), reverse=True) for factor in turned}
    found, found_evidence = answer(data.sample(frac=1, random_state=0), method, factors, levels)
    assert_close(found.sort_values(FACTORS), expected, method)
    assert found_evidence == pytest.approx(log_evidence, abs=1e-9 if method == "exact" else 0.05)


@pytest.mark.parametrize("method", ["exact", "ais", "smc", "pm.sample"])
@settings(max_examples=5)
@given(st.integers(0, 999), st.sampled_from([1, 3]), st.sampled_from([1.0, 3000.0]))
@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
@pytest.mark.long
def test_overwhelming_effects_and_single_rows(method, seed, rows, step):
    case = Case.of((4, 3), rows, seed, step=step)
    case.y = case.y + step * (case.data["a"].to_numpy() > 1)
    exact = case.exact(g=1e8)
    assert step == 1 or np.ptp(exact.log_joint) > 1e6
    idata = fit(case.model(g=1e8), method)
    error = np.abs(pmp.summary(idata)["mean"] - exact.mean) / exact.sd
    assert error.max() < (1e-6 if method == "exact" else 0.1)
    checks = pmp.diagnostics(idata)
    # So wide a prior pools the small steps, and is told so.
    assert not [text for text in checks.warnings if "pools levels that differ" not in text]
    assert method == "pm.sample" or checks.log_evidence == pytest.approx(
        exact.log_evidence, abs=0.05
    )


def test_table_libraries_agree():
    data = table((3, 3, 2), 3, seed=0)
    expected, log_evidence = answer(data)
    tables = [
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow").set_axis(["same"] * len(data)),
        data.assign(
            a=pd.cut(data["a"], 3), b=pd.Timestamp("2020") + pd.to_timedelta(data["b"], "D")
        ),
        data.set_index(["site", "truth"]),
        pl.from_pandas(data),
        {name: column.to_numpy() for name, column in data.items()},
        data.to_dict("list"),
    ]
    for other in tables:
        found, found_evidence = answer(other)
        pd.testing.assert_frame_equal(found[VALUES], expected[VALUES], check_exact=True)
        assert found_evidence == log_evidence
