"""A result in xarray and ArviZ: cells are selected by their levels, and nothing warns."""

import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import fit, reload

import pymc_partitions as pmp

ROUTES = ["exact", pytest.param("pm.sample", marks=pytest.mark.long)]


def model_of(levels, step=0.0):
    """Cross the levels, with four rows to a cell and a `step` after the first half of the rows."""
    table = pd.MultiIndex.from_product(levels.values(), names=list(levels)).repeat(4).to_frame()
    y = np.random.default_rng(0).normal(step * (np.arange(len(table)) >= len(table) / 2))
    design = pmp.Design(table.reset_index(drop=True), list(levels), levels=levels)
    with pm.Model() as model:
        pmp.GPriorNormal("y", pmp.PartitionVariable("p", design), y)
    return model


def test_levels_of_every_type_select_cells(tmp_path):
    levels = {
        "y": [0.5, 5],
        "chain": ["f", "m"],
        "was fed": [False, True],
        "day": list(pd.to_datetime(["2020-01-01", "2020-02-01"])),
        "age": list(pd.interval_range(0, 2)),
    }
    idata = reload(fit(model_of(levels, step=3), "exact", draws=20), tmp_path)
    cells, means = pmp.summary(idata), idata["posterior"]["y_mean"].values
    pmp.cell_draws(idata).to_netcdf(tmp_path / "grid.nc")
    grid = xr.load_dataarray(tmp_path / "grid.nc")
    for name, (_, level) in levels.items():
        found = grid.sel(
            {"chain_" if name == "chain" else name: "(1, 2]" if name == "age" else level}
        )
        np.testing.assert_array_equal(
            found.values.reshape(4, 20, -1), means[..., cells[name] == level]
        )


@pytest.mark.parametrize("route", ["ais", "pm.sample"])
def test_draws_keep_their_labels(fits, route):
    idata = fits(route).sel(chain=[3, 1], draw=slice(5, None, 50))
    found = pmp.cell_draws(idata, where={"site": 1}).sel(site=1, a=2, b=[0, 1], drop=True)
    stored = idata["posterior"]["y_mean"].sel(partition_cell="site=1, a=2, b=1", drop=True)
    xr.testing.assert_equal(found.sel(b=1, drop=True), stored.sortby("chain"))


def test_combinations_that_are_no_cells(monkeypatch):
    names = list("abcdef")
    table = pd.DataFrame(np.eye(6, dtype=int).repeat(2, axis=0), columns=names)
    design = pmp.Design(table, names, control=dict.fromkeys(names, 0))
    with pm.Model() as model:
        pmp.GPriorNormal(
            "y", pmp.PartitionVariable("p", design), np.arange(12.0), sigma=0.01, g=1e6
        )
    idata = fit(model, "exact", draws=10, keep_means=False)
    grid = pmp.cell_draws(idata).mean(["chain", "draw"], skipna=False)
    assert grid.count() == 6
    assert grid.sel(a=0, b=1, c=0, d=0, e=0, f=0) == pytest.approx(2.5, abs=0.001)
    monkeypatch.setattr("pymc_partitions.results.grid._MAX_SPARSE", 100)
    with pytest.raises(ValueError, match=r"64 combinations.*only 6.*`where`"):
        pmp.cell_draws(idata)


def test_a_pooled_effect_goes_by_its_means_name_too():
    idata = az.from_netcdf(Path(__file__).parents[1] / "storage/saved/v3-pymc5-effect-smc.nc")
    [name] = (name for name in idata["posterior"].data_vars if name.endswith("_effect"))
    for var_name in (name, name.removesuffix("_effect")):
        found = pmp.cell_draws(idata, var_name=var_name)
        np.testing.assert_array_equal(found.values.ravel(), idata["posterior"][name].values.ravel())


@pytest.mark.parametrize("route", ROUTES)
def test_a_certain_cut_prints_no_warning(route):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        options = {"compute_convergence_checks": True} if route == "pm.sample" else {}
        idata = fit(model_of({"dose": [1, 2]}, step=50), route, draws=200, **options)
        az.summary(idata)
        assert not caught
        assert np.isnan(np.float64(0) / np.float64(0))
    assert idata["posterior"]["p"].all()
    assert len(caught) == 1
