import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import MU, PENALTY, G, assert_agrees, fit
from scipy import stats

import pymc_partitions as pmp


def group(data, *keys):
    """Some cells get several groups, and some groups a single row."""
    data = data.assign(batch=np.minimum(np.arange(len(data)) // 4, 2))
    keys = ["site", "a", "b", "batch", *keys]
    groups = data.groupby(keys, as_index=False)["y"].agg(["size", "mean", "var", "sum"])
    assert groups["var"].isna().any()
    return groups, pmp.Design(groups, ["a", "b"], by="site", counts="size")


def exact_fit(design, outcome, *arguments, **options):
    with pm.Model() as model:
        outcome("y", pmp.PartitionVariable("partition", design), *arguments, **options)
    idata = fit(model, "exact", draws=10)
    return pmp.summary(idata), pmp.diagnostics(idata).log_evidence


@pytest.mark.parametrize("weighted", [False, True])
def test_groups_give_the_posterior_and_evidence_of_their_rows(small, weighted):
    data = small.data.assign(w=1.0 + weighted * small.data["a"])
    groups, design = group(data, "w")
    rows = exact_fit(small.design, pmp.GPriorNormal, data["y"], weights=data["w"])
    options = {"variance": groups["var"], "weights": groups["w"] if weighted else None}
    found = exact_fit(design, pmp.GPriorNormal, groups["mean"], **options)
    pd.testing.assert_frame_equal(found[0], rows[0], atol=1e-10)
    assert found[1] == pytest.approx(rows[1], abs=1e-9)


@pytest.mark.parametrize("outcome", [pmp.PooledBinomial, pmp.PooledPoisson])
def test_totals_give_the_posterior_of_their_rows(small, outcome):
    data = small.data.assign(y=small.y > 0.8)
    groups, design = group(data)
    rows, found = (
        exact_fit(small.design, outcome, data["y"]),
        exact_fit(design, outcome, groups["sum"]),
    )
    pd.testing.assert_frame_equal(found[0], rows[0], atol=1e-10)
    if outcome is pmp.PooledBinomial:
        assert found[1] == pytest.approx(rows[1], abs=1e-9)


@pytest.mark.long
def test_the_variances_inform_an_unknown_sigma(small):
    groups, design = group(small.data)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design, PENALTY)
        options = {"sigma": pm.HalfNormal("sigma", 2), "g": G, "mu": MU, "variance": groups["var"]}
        pmp.GPriorNormal("y", partition, groups["mean"], **options)
    grid, prior = np.linspace(0.5, 2, 100), stats.halfnorm(0, 2).logpdf
    exact, mean, sd = brute_force.integrate(lambda x: small.exact(sigma=x), grid, prior)
    idata = fit(model, "pm.sample")
    assert_agrees(idata, exact)
    assert idata["posterior"]["sigma"].values.mean() == pytest.approx(mean, abs=0.15 * sd)
    assert idata["posterior"]["sigma"].values.std() == pytest.approx(sd, rel=0.1)


@pytest.mark.usefixtures("interpreted")
def test_new_groups_are_predicted_but_not_refitted(small):
    groups, design = group(small.data)
    with pm.Model() as model:
        cell = pm.Data("cell", design.cell_index(groups))
        partition = pmp.PartitionVariable("partition", design)
        pmp.GPriorNormal("y", partition, groups["mean"], sigma=5, g=0.01, cell=cell)
        idata = fit(model)
        pm.set_data({"cell": [0, 0], "y_counts": [1, 25]})
        new = pm.sample_posterior_predictive(
            idata, predictions=True, progressbar=False, random_seed=0
        )
        np.testing.assert_allclose(
            new["predictions"]["y"].values.std(axis=(0, 1)), [5, 1], rtol=0.07
        )
        pm.set_data({"cell": design.cell_index(groups)[::-1], "y_counts": groups["size"].values})
        with pytest.raises(ValueError, match="Build a new design"):
            fit(model)
