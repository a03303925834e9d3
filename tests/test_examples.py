"""The examples run, on packaged data or on simulated files laid out like the originals."""

import importlib
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from nbclient import NotebookClient

import pymc_partitions as pmp

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore:This process .* multi-threaded:DeprecationWarning")


@pytest.fixture
def example(monkeypatch, tmp_path):
    """Import a script as Python would run it, with its command line set."""

    def load(name, *arguments):
        monkeypatch.syspath_prepend((EXAMPLES / name).parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return importlib.import_module(Path(name).stem)

    monkeypatch.chdir(tmp_path)
    level = logging.getLogger("pymc").level
    yield load
    logging.getLogger("pymc").setLevel(level)
    plt.close("all")


@pytest.fixture
def survey(tmp_path):
    """Write tables like the CDC's, in both formats. Telomeres shorten after the age of 50."""
    rng, n = np.random.default_rng(0), 1500
    for cycle, (telomeres, people, work, hours) in enumerate(
        [("TELO_A", "DEMO", "OCQ", "OCQ180"), ("TELO_B", "DEMO_B", "OCQ_B", "OCD180")]
    ):
        age = rng.integers(20, 86, n)
        tables = {
            telomeres: {"TELOMEAN": rng.lognormal(0.2 - 0.25 * (age > 50), 0.2).round(4)},
            people: {
                "RIAGENDR": rng.integers(1, 3, n),
                "RIDAGEYR": age,
                "RIDRETH1": rng.integers(1, 6, n),
                "DMDEDUC2": np.resize([1, 2, 3, 4, 5, 9], n),
            },
            work: {hours: np.resize([0, 35, 60, np.nan, 77777], n)},
        }
        for name, columns in tables.items():
            table = pd.DataFrame({"SEQN": np.arange(n) + cycle * n, **columns}).astype(float)
            for kind in ("csv", "xpt"):
                (tmp_path / kind).mkdir(exist_ok=True)
            table.to_csv(tmp_path / "csv" / f"{name}.csv", index=False)
            pyreadstat.write_xport(table, tmp_path / "xpt" / f"{name}.XPT", file_format_version=5)
    return tmp_path


@pytest.fixture
def letters(tmp_path):
    """Write a table like Karlan and List's, in both formats. Any match raises the rate to 20%."""
    rng, n = np.random.default_rng(0), 3000
    treated = rng.random(n) < 2 / 3
    offers = {
        "ratio": ["1", "2", "3"],
        "size": ["$25,000", "$50,000", "$100,000", "Unstated"],
        "ask": ["1x", "1.25x", "1.50x"],
    }
    table = pd.DataFrame(
        {
            k: pd.Categorical(np.where(treated, rng.choice(v, n), "Control"))
            for k, v in offers.items()
        }
    )
    table["gave"] = (rng.random(n) < 0.1 + 0.1 * treated).astype(int)
    table["amount"] = table["gave"] * rng.integers(10, 100, n)
    for name, top in {"red0": 2, "female": 2, "hpa": 200, "freq": 20, "years": 10}.items():
        table[name] = np.where(rng.random(n) < 0.01, np.nan, rng.integers(top, size=n))
    table.to_csv(tmp_path / "letters.csv", index=False)
    table.to_stata(tmp_path / "letters.dta", write_index=False)
    return tmp_path / "letters.dta"


def test_quickstart(example, capsys):
    script = example("quickstart.py")
    script.main()
    shown = capsys.readouterr().out
    assert "gave no warning" in shown
    gaps = np.array(re.findall(r"([+-]\d+)% \(95% interval", shown), dtype=float)
    additive = "np.log(wage) ~ C(school, Diff) + C(experience, Diff)"
    least_squares = smf.ols(additive, script.read_wages()).fit()
    # A step that was pooled away would be two to four standard errors off.
    distance = (np.log1p(gaps / 100) - least_squares.params[1:]) / least_squares.bse[1:]
    assert distance.abs().max() < 1


@pytest.mark.long
def test_quickstart_prints_no_warning(tmp_path):
    # ArviZ notes in the user's cache that it has warned today, so an empty one makes it warn.
    caches = {"XDG_CACHE_HOME": str(tmp_path), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    run = subprocess.run(
        [sys.executable, EXAMPLES / "quickstart.py"],
        env=os.environ | caches,
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Warning" not in run.stderr


@pytest.mark.long
def test_nhanes(example, survey, capsys):
    script = example("nhanes.py", survey / "xpt")
    tables = [script.read_nhanes(survey / kind).reset_index() for kind in ("csv", "xpt")]
    pd.testing.assert_frame_equal(*tables)
    assert len(tables[0]) == 3000 * 3 / 5 * 5 / 6
    script.main()
    shown = capsys.readouterr().out
    steps = np.array(re.findall(r"51-70 +31-50 +(\S+) +(\S+)", shown), dtype=float)
    assert len(steps) == 3
    assert (abs(steps[:, 0] + 0.25) < 4 * steps[:, 1]).all()
    assert steps[:, 1].max() < 0.04
    assert shown.count("age: 20-30, 31-50 | 51-70, >70") == 3
    assert len(list(Path("output").glob("nhanes_*.png"))) == 3
    with pytest.raises(SystemExit, match=r"has no TELO_A\.xpt"):
        script.read_nhanes(survey)


@pytest.mark.long
def test_charitable_giving(example, letters, capsys):
    script = example("charitable_giving.py", letters)
    tables = [script.read_letters(path) for path in (letters, letters.with_suffix(".csv"))]
    pd.testing.assert_frame_equal(*tables)
    script.main()
    shown = capsys.readouterr().out
    assert shown.count("No warnings.") == 2
    odds = np.array(re.findall(r"\d Control +(\S+) +(\S+)", shown), dtype=float)
    assert len(odds) == 6
    # From 10% to 20%, the odds grow by 2.25.
    assert (abs(odds[:, 0] - 2.25) < 3 * odds[:, 1]).all()
    assert odds[:, 1].max() < 0.4
    # The match works alike in all states.
    assert float(re.search(r"depends on state +(\S+)", shown)[1]) < 0.9
    by_state = np.array(re.findall(r"(?:blue|red) +(\S+) +(\S+)", shown), dtype=float)
    assert (abs(by_state[:, 0] - [2.25, 2.25, 0.1, 0.1]) < 3 * by_state[:, 1]).all()


@pytest.mark.long
def test_ranks_are_uniform(example):
    script = example("calibration.py")
    ranks = script.calibrate(60, tune=50)
    assert script.uniformity(ranks, bins=5)["p_value"].min() > 0.001


def test_variable_selection(example):
    fit, inclusion, log_evidence = example("variable_selection.py").select()
    errors = inclusion.sub(inclusion["exact"], axis=0).abs().max()
    assert errors["annealed"] < 4 * 0.5 / np.sqrt(fit.ess) < errors["seeds alone"]
    assert abs(fit.log_evidence - log_evidence) < 4 * fit.log_evidence_se


@pytest.mark.long
def test_the_papers_scenarios(example):
    script = example("paper/scenarios.py")
    table = script.run(1, replications=2)
    assert table.loc["AIS (defaults)", "IoU"].min() > 0.98 > table.loc[("RPS", 0), "IoU"]
    script.draw(table, "Scenario 1", "figure.png")
    assert Path("figure.png").stat().st_size


@pytest.mark.long
def test_the_papers_table(example, survey, letters, capsys):
    example("paper/table1.py", survey / "xpt", letters).main()
    lines = capsys.readouterr().out.splitlines()
    overlaps = [float(line.split()[-3]) for line in lines if "AIS (defaults)" in line]
    assert len(overlaps) == 2
    assert min(overlaps) > 0.98


@pytest.mark.long
def test_the_benchmarks_baseline_has_our_posterior(example):
    problem = example("benchmarks/problems.py").simulate((3, 2), profiles=2, rows=4, penalty=0.1)
    problem.data["y"] = np.random.default_rng(0).normal(size=48)
    stock = example("benchmarks/stock.py").Stock(problem)
    found = example("benchmarks/search.py").pmp.rashomon_set(np.inf, model=problem.model)
    logp = stock.model.compile_logp()
    gaps = [logp({"cuts": cuts.astype(int)}) for cuts in found.partitions] - found.log_posterior
    assert len(gaps) == 64
    assert np.ptp(gaps) < 1e-6


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.long
def test_notebooks(path, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(EXAMPLES.parent))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert path.stat().st_size < 200_000
    assert notebook.cells[0].source.startswith("# ")
    stored = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert not any(re.search(r"\.py:\d+", output.get("text", "")) for output in stored)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    kinds = [kind.__name__ for kind in pmp.SamplingWarning.__subclasses__()]
    assert not any(kind in output.get("text", "") for output in outputs for kind in kinds)
