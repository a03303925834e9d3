import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import Case, fit, reload

import pymc_partitions as pmp

METHODS = ["ais", "smc", "exact", "rashomon", "pac_bayes", "mcmc", "pm.sample"]
SAVED = Path(__file__).parent / "saved"


@pytest.mark.parametrize("method", METHODS)
def test_a_round_trip_changes_nothing(fits, method, tmp_path):
    idata, loaded = fits(method), reload(fits(method), tmp_path)
    assert type(idata) is type(fits("pm.sample"))
    pd.testing.assert_frame_equal(pmp.summary(loaded), pmp.summary(idata), check_exact=True)
    assert repr(pmp.diagnostics(loaded)) == repr(pmp.diagnostics(idata))


@pytest.mark.parametrize("method", ["ais", "pm.sample"])
def test_a_design_without_cuts_can_be_saved(method, tmp_path):
    idata = fit(Case.of((1,), 5, seed=0).model(), method, draws=100)
    pd.testing.assert_frame_equal(pmp.summary(reload(idata, tmp_path)), pmp.summary(idata))


@pytest.mark.parametrize("route", ["ais", "pm.sample"])
def test_arviz(small, fits, route):
    idata, exact = fits(route), small.exact()
    table = az.summary(idata, round_to="none")
    assert len(table) == 6 + 12
    means = table.loc[table.index.str.startswith("y_mean"), "mean"].astype(float)
    np.testing.assert_allclose(means, exact.mean, atol=0.1 * exact.sd.max())
    few = {"partition_cell": ["site=0, a=0, b=0", "site=1, a=2, b=1"]}
    for plot in (az.plot_forest, az.plot_trace):
        plot(idata, var_names=["y_mean"], coords=few)
        assert plt.gcf().axes
        plt.close("all")


@pytest.mark.filterwarnings("ignore:The model pools levels:pymc_partitions.MisfitWarning")
@pytest.mark.filterwarnings("ignore:The 4,000 weights are worth:pymc_partitions.MonteCarloWarning")
def test_arviz_does_not_count_copies_as_new_draws():
    model = Case.of((6, 6), 30, seed=1).model(g=1000)
    idata = fit(model, start={"uniform": 1}, ladder=[0, 1])
    pools = idata["posterior"]["partition"].values.sum(axis=2).astype(float)
    weights_ess = pmp.diagnostics(idata).ess
    assert weights_ess < 200
    assert az.ess(pools) < 3 * weights_ess


@pytest.mark.parametrize("route", ["ais", "exact", "pm.sample"])
def test_the_draws_of_the_means_can_be_left_out(small, fits, route):
    option = {"var_names": ["partition"]} if route == "pm.sample" else {"keep_means": False}
    idata = fit(small.model(), route, **option)
    assert "y_mean" not in idata["posterior"]
    pd.testing.assert_frame_equal(pmp.summary(idata), pmp.summary(fits(route)))
    pd.testing.assert_frame_equal(pmp.best_arm(idata), pmp.best_arm(fits(route)))


@pytest.mark.parametrize("route", ["ais", "smc", "pm.sample"])
def test_part_of_a_result(fits, route):
    whole = pmp.summary(fits(route))
    for part in ({"draw": slice(200, None, 2)}, {"chain": [1, 3]}, {"chain": 2}):
        found = pmp.summary(fits(route).sel(**part))
        assert 0 < np.max(np.abs(found["mean"] - whole["mean"]) / whole["sd"]) < 0.2


def test_a_newer_format_is_refused(fits):
    idata = fits("ais").copy()
    idata["record"]["partition_design"] = idata["record"]["partition_design"] + 1
    with pytest.raises(ValueError, match=r"format version 5.*Upgrade"):
        pmp.summary(idata)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_results_of_released_versions_open(path):
    """The files are simulated fits, each with the summary it had when saved. Never rewrite them."""
    idata, expected = az.from_netcdf(path), pd.read_csv(path.with_suffix(".csv"))
    found = pmp.summary(idata)
    assert found.iloc[:, :-6].astype(str).equals(expected.iloc[:, :-6].astype(str))
    np.testing.assert_allclose(found.iloc[:, -6:], expected.iloc[:, -6:], rtol=1e-8, atol=1e-10)
    assert pmp.diagnostics(idata).method in path.stem
    assert pmp.best_arm(idata)["p_lowest"].sum() == pytest.approx(2)
    if (predicted := path.with_suffix(".predicted.csv")).exists():
        rows = pd.read_csv(predicted)
        np.testing.assert_allclose(pmp.predict(idata, rows)["mean"], rows["mean"], rtol=1e-8)
    if (effects := path.with_suffix(".effects.csv")).exists():
        is_old = path.stem < "v4"
        with pytest.warns(UserWarning, match="by rows") if is_old else nullcontext():
            found = pmp.effects(idata, "treated" if is_old else "arm", average=True)
        pd.testing.assert_frame_equal(found, pd.read_csv(effects), check_dtype=False, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "dim"),
    [
        ("v1-pymc5-poisson-rashomon", "seed"),
        ("v2-pymc5-without-means-ais", "step_z_dim_0"),
        ("v2-pymc6-binomial-pac_bayes", "profile"),
        ("v2-pymc6-steps-exact", "component"),
    ],
)
def test_a_saved_result_that_lost_a_last_label_is_refused(name, dim):
    idata = az.from_netcdf(SAVED / f"{name}.nc").isel(**{dim: slice(-1)})
    with pytest.raises(ValueError, match=f"cut down along {dim}"):
        pmp.summary(idata)


@pytest.mark.long
def test_reading_a_result_needs_no_pymc(fits, tmp_path):
    fits("ais").to_netcdf(tmp_path / "result.nc")
    script = (
        "import sys, arviz, pymc_partitions as pmp; "
        "pmp.summary(arviz.from_netcdf(sys.argv[1])); assert 'pymc' not in sys.modules"
    )
    command = [sys.executable, "-c", script, tmp_path / "result.nc"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 0
