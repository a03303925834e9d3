"""A slice of the hunt for formulas whose answers are wrong without a warning."""

import importlib
from pathlib import Path

import pytest


@pytest.mark.long
def test_answers_agree_with_predict_and_statsmodels(monkeypatch):
    pytest.importorskip("statsmodels")
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    found = importlib.import_module("hunt_formulas").hunt(range(5), n_rows=600)
    assert found["verdict"].eq("right").all(), found.to_string()
