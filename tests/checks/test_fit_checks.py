"""The fixed-prior outcomes say when they misfit their data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit, reload
from scipy import stats

import pymc_partitions as pmp
from pymc_partitions.checks.leftover import check_residuals
from pymc_partitions.checks.regression import PooledRows
from pymc_partitions.design import layout_of
from pymc_partitions.model.general.updaters import GeneralUpdater

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(list(np.ndindex(10, 2)) * 20, columns=["a", "b"])
DESIGN = pmp.Design(DATA, ["a", "b"])
CELL, X, NOISE = DESIGN.cell_index(DATA), RNG.normal(DATA["b"]), RNG.normal(size=len(DATA))
# A cut in `b` would double the pools that `a` needs, which its small effect cannot pay for.
STEPS, SMALL = 3.0 * DATA["a"].to_numpy(), DATA["b"].to_numpy()
LEFT_OVER = r"main effect of 'b'.*`pmp.fit`"


def build(kind, effect):
    y, rng = STEPS + 0.45 * effect * SMALL + NOISE, np.random.default_rng(1)
    eta = 2.0 * (DATA["a"].to_numpy() % 2) - 1 + 0.2 * effect * SMALL
    cured, events = rng.binomial(20, 1 / (1 + np.exp(-eta))), rng.poisson(3 * np.exp(eta))
    groups = DATA.assign(y=y).groupby(["a", "b"])["y"].agg(["mean", "var", "size"]).reset_index()
    design = pmp.Design(groups, ["a", "b"], counts="size") if kind == "aggregated" else DESIGN
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", design)
        if kind == "normal":
            pmp.GPriorNormal("y", partition, y)
        elif kind == "aggregated":
            sigma = pm.HalfNormal("sigma")
            options = {"variance": groups["var"], "sigma": sigma, "g": 1e5}
            pmp.GPriorNormal("y", partition, groups["mean"], **options)
        elif kind == "slope":
            offset, sigma = pm.Normal("slope") * X, pm.HalfNormal("sigma")
            pmp.GPriorNormal("y", partition, y + 2 * X, offset=offset, sigma=sigma)
        elif kind == "binomial":
            pmp.PooledBinomial("y", partition, cured, n=20)
        elif kind == "poisson":
            pmp.PooledPoisson("y", partition, events)
        elif kind == "logit":
            eta = pmp.PoolMeans("m", partition)[CELL] + pm.Normal("slope") * X
            pm.Binomial("y", 20, logit_p=eta, observed=cured)
        else:
            pm.Poisson("y", 3 * pm.math.exp(pmp.PoolMeans("m", partition)[CELL]), observed=events)
    return model


@pytest.mark.parametrize(
    "kind", ["normal", "aggregated", "slope", "binomial", "poisson", "logit", "log"]
)
def test_a_main_effect_is_reported_only_if_it_is_there(kind, monkeypatch):
    # The step checks the model as it reads it. Its trial run would take a minute here.
    for method in ("_prepare", "begin_chain"):
        monkeypatch.setattr(GeneralUpdater, method, lambda _: None)
    pmp.RashomonAIS(model=build(kind, 0))
    with pytest.warns(pmp.MisfitWarning, match=LEFT_OVER):
        pmp.RashomonAIS(model=build(kind, 1))


@pytest.mark.parametrize("method", ["exact", "ais", "pm.sample"])
def test_each_route_warns_once_and_its_file_remembers(method, tmp_path):
    options = {"tune": 0} if method == "pm.sample" else {}
    with pytest.warns(pmp.MisfitWarning, match=LEFT_OVER) as caught:
        idata = fit(build("normal", 1), method, draws=200, chains=2, **options)
    assert len(caught) == 1
    assert pmp.diagnostics(reload(idata, tmp_path)).warnings[0] in str(caught[0].message)


def test_overdispersed_counts():
    rng = np.random.default_rng(2)
    with pm.Model():
        events = rng.poisson(rng.gamma(5, size=len(DATA)))
        pmp.PooledPoisson("y", pmp.PartitionVariable("p", DESIGN), events)
        with pytest.warns(pmp.MisfitWarning, match=r"overdispersed.* (1.9|2.[01]) times"):
            pmp.sample(progressbar=False)


def test_the_test_is_the_f_test_of_a_regression():
    layout, dose = layout_of(pmp.Design(DATA, "a")), DATA["a"].to_numpy()
    weight, y = np.exp(X / 3), NOISE + 0.2 * (dose % 2) + X
    rows = PooledRows("identity", dose, y, weight, np.zeros(len(y)), X[:, None])
    pools = np.arange(10) // 5

    def squares(labels):
        columns = np.column_stack([np.eye(10)[labels][:, np.unique(labels)], X])
        return np.linalg.lstsq(columns * weight[:, None] ** 0.5, y * weight**0.5)[1][0]

    ratio = (squares(pools[dose]) / squares(dose) - 1) * (len(y) - 11) / 8
    found = check_residuals(layout, rows, pools, knows_noise=False)
    assert found.main_effect_p == pytest.approx(stats.f.sf(ratio, 8, len(y) - 11))
