"""Against independent answers for real and hard cases. Skipped where those files are absent."""

import json
from functools import cache
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit

import pymc_partitions as pmp

FOLDER = Path(__file__).parents[2] / "shared" / "reference"
if not FOLDER.is_dir():
    pytest.skip("The reference answers are absent.", allow_module_level=True)
CASES = json.loads((FOLDER / "cases.json").read_text())
# The paper's model over-pools most of these tables. The tests are of its samplers.
MISFIT = "The model pools levels that differ"
pytestmark = pytest.mark.filterwarnings(f"ignore:.*{MISFIT}:pymc_partitions.MisfitWarning")


@cache
def load(name):
    case = CASES[name]
    data = pd.read_csv(FOLDER / case["rows"], dtype=dict.fromkeys(case["levels"], str))
    design = pmp.Design(data, **{key: case[key] for key in ("factors", "by", "control", "levels")})
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design, case["penalty"])
        pmp.GPriorNormal("y", partition, data["y"], g=case["g"] if "diffuse" in name else None)
    keys = case["by"] + case["factors"]
    cells = pd.read_csv(FOLDER / f"{name}.cells.csv", dtype=dict.fromkeys(keys, str))
    truth = design.cells[keys].astype(str).merge(cells, on=keys, validate="1:1")
    assert len(truth) == len(cells)
    return model, truth


def doubts(idata):
    return [text for text in pmp.diagnostics(idata).warnings if MISFIT not in text]


def worst(mean, truth):
    return np.max(np.abs(mean - truth["mean"]) / truth["sd"])


@pytest.mark.parametrize("name", CASES)
def test_exact(name):
    model, truth = load(name)
    idata = fit(model, "exact")
    columns = ["n", "mean", "sd", "lower", "upper", "p_empty"]
    np.testing.assert_allclose(pmp.summary(idata)[columns], truth[columns], rtol=0, atol=1e-8)
    assert abs(pmp.diagnostics(idata).log_evidence - CASES[name]["log_evidence"]) < 1e-8


@pytest.mark.parametrize("method", ["ais", "smc"])
@pytest.mark.parametrize("name", CASES)
def test_annealing(name, method):
    model, truth = load(name)
    for seed in range(5):
        idata = fit(model, method, random_seed=seed)
        found = pmp.summary(idata)
        ends = (
            np.sort([found["lower"], truth["lower"]], 0),
            np.sort([found["upper"], truth["upper"]], 0),
        )
        overlap = (ends[1][0] - ends[0][1]).clip(0) / (ends[1][1] - ends[0][0])
        assert worst(found["mean"], truth) < 0.1
        assert overlap.mean() >= (0.90 if name == "empty_cells" else 0.97)
        assert abs(pmp.diagnostics(idata).log_evidence - CASES[name]["log_evidence"]) < 0.15
        assert idata["annealing"].sizes["rung"] > 2


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_pm_sample(name):
    model, truth = load(name)
    idata = fit(model, "pm.sample", tune=50)
    assert worst(idata["posterior"]["y_mean"].values.mean(axis=(0, 1)), truth) < 0.15
    assert not doubts(idata)


@pytest.mark.parametrize(("name", "method"), [("scenario2", "smc"), ("two_modes", "ais")])
@pytest.mark.long
def test_errors_are_honest(name, method):
    model, truth = load(name)
    ratios, covered, errors, claimed = [], [], [], []
    cells = np.linspace(0, len(truth) - 1, 4).astype(int)
    for seed in range(100):
        idata = fit(model, method, random_seed=seed)
        found, draws = pmp.summary(idata), idata["posterior"]["y_mean"].values[..., cells]
        ratios.append(np.exp(pmp.diagnostics(idata).log_evidence - CASES[name]["log_evidence"]))
        covered.append(np.abs(found["mean"] - truth["mean"]) <= 2 * found["mcse"])
        errors.append(draws.mean(axis=(0, 1)) - truth["mean"].to_numpy()[cells])
        claimed.append([np.squeeze(az.mcse(draws[..., k])) for k in range(len(cells))])
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / np.sqrt(len(ratios))
    assert np.mean(covered) >= 0.9
    assert np.all(np.mean(claimed, axis=0) > 2 / 3 * np.sqrt(np.square(errors).mean(axis=0)))


@pytest.mark.filterwarnings("ignore::pymc_partitions.MonteCarloWarning")
@pytest.mark.parametrize("name", ["two_modes", "long"])
def test_starved_runs_warn(name):
    model, truth = load(name)
    starved = {"move": "flip", "start": "paper", "max_size": 1, "n_rungs": 5}
    warned = []
    for seed in range(60):
        idata = fit(model, draws=(10, 50, 250)[seed % 3], random_seed=seed, **starved)
        if worst(pmp.summary(idata)["mean"], truth) > 0.5:
            warned.append(bool(doubts(idata)))
    assert len(warned) >= 10
    assert np.mean(warned) >= 0.9


def test_long_is_certified():
    assert pmp.rashomon_set(10, model=load("long")[0]).certified
