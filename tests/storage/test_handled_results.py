"""After any handling of a result, an answer is right or is refused by name."""

import os
import re
import warnings
from collections import Counter
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import Case, fit

import pymc_partitions as pmp
from pymc_partitions.storage.containers import USES_TREES, read_groups

N_CASES = int(os.environ.get("PMP_HANDLED_CASES", 4))
CASE = Case.of((3, 2), 6, seed=3, groups=2, holes=0.5)
LISTED = ["exact", "rashomon", "pac_bayes"]
KINDS = [*LISTED, "ais", "smc", "mcmc", "pm.sample", "fit ais", "fit exact", "fit lean"]
REFUSALS = "cut down along|no draws left|are missing|joins runs|lost its labels"


@cache
def result(kind, seed=1):
    options = {"draws": 120, "chains": 3, "random_seed": seed}
    if not kind.startswith("fit"):
        return fit(CASE.model(), kind, **options, **({"tune": 50} if kind == "pm.sample" else {}))
    options |= {"method": "exact" if "exact" in kind else "ais", "keep_means": "lean" not in kind}
    formula = (
        "y ~ pool(unordered(a), b)" if "exact" in kind else "y ~ pool(unordered(a), b, by=site)"
    )
    return pmp.fit(formula, CASE.data, progressbar=False, **options)


def container(groups):
    return xr.DataTree.from_dict(groups) if USES_TREES else az.InferenceData(**groups)


def each_group(idata, dim, change):
    """Change the groups that have `dim`."""
    return container({k: change(g) if dim in g.dims else g for k, g in read_groups(idata).items()})


def join(results, dim):
    with warnings.catch_warnings():
        # xarray announces new defaults.
        warnings.simplefilter("ignore", FutureWarning)
        return xr.concat(results, dim) if USES_TREES else az.concat(*results, dim=dim)


def answers(idata):
    found = {
        "summary": pmp.summary(idata)[["n", "mean", "sd", "lower", "upper", "p_empty"]],
        "cuts": pmp.cut_probabilities(idata)["probability"],
        "pairs": pmp.pooling_probabilities(idata),
        "top": pmp.top_partitions(idata, 2)["probability"],
        "cdf": pmp.cell_distribution(idata, 0.5)["cdf"],
        "p_zero": pmp.effects(idata, "b")["p_zero"],
    }
    drawn = {
        "effects": pmp.effects(idata, "a", average=True)["mean"],
        "contrast": pmp.contrast(idata, {"a": 2}, {"a": 0})[["mean", "sd"]],
        "marginal": pmp.marginal_means(idata, "a")["mean"],
        "confidence": pmp.confidence(idata, edges=0.3)["zero"],
        "arms": pmp.best_arm(idata)[["p_best", "regret", "p_lowest"]],
        "predict": pmp.predict(idata, CASE.data.head(4))["mean"],
    }
    return found, drawn


def rebuilt(kind, seeds, picks):
    """Return a result that holds only the picked (run, chain, draw)s, made with NumPy alone."""
    if kind in LISTED:
        return result(kind, seeds[0])
    runs, (run, chain, draw) = [read_groups(result(kind, seed)) for seed in seeds], picks.T
    groups = dict(runs[0])
    for name in {"posterior", "particles", "sample_stats"} & groups.keys():
        first = groups[name]
        values = {
            key: (x.dims, np.stack([r[name][key].values for r in runs])[run, chain, draw][None])
            for key, x in first.items()
        }
        coords = {k: x for k, x in first.coords.items() if k not in ("chain", "draw")}
        coords |= {"chain": [0], "draw": np.arange(len(run))}
        groups[name] = xr.Dataset(values, coords, first.attrs)
    return container(groups)


def handle(kind, rng):
    """Handle a result at random. Return it, the draws left in it, and whether it lost more."""
    seeds, steps = [1], []
    grid = xr.DataArray(
        np.moveaxis(np.indices((2, 3, 120)), 0, -1), dims=["run", "chain", "draw", "i"]
    )
    idata, left, is_cut = result(kind), grid[0], False
    if rng.random() < 0.3:
        dim, seeds = str(rng.choice(["chain", "draw"])), [1, 2]
        idata, left = join([idata, result(kind, 2)], dim), xr.concat([grid[0], grid[1]], dim)
        steps.append(f"join {dim}")
    for action in rng.choice(
        ["draws", "reorder", "cut", "transpose"], 3, p=[0.35, 0.45, 0.05, 0.15]
    ):
        if action == "transpose":
            idata = container({k: g.transpose() for k, g in read_groups(idata).items()})
            steps.append(action)
            continue
        sizes = {d: n for g in read_groups(idata).values() for d, n in g.sizes.items()}
        dims = sorted(d for d in sizes if (d in ("chain", "draw")) == (action == "draws"))
        dim = str(rng.choice(dims))
        if action == "draws":
            n = left.sizes[dim]
            at = [np.arange(n // 3, n), np.arange(0, n, 2), rng.permutation(n)][rng.integers(3)]
            left = left.isel({dim: at})
            # A group whose dim is not the posterior's keeps its first label.
            idata = each_group(
                idata,
                dim,
                lambda g, d=dim, at=at, n=n: (
                    g.isel({d: at}) if g.sizes[d] == n else g.isel({d: slice(None, None, 2)})
                ),
            )
        else:
            is_cut |= action == "cut"
            start = int(action == "cut")
            idata = each_group(
                idata, dim, lambda g, d=dim, s=start: g.isel({d: rng.permutation(g.sizes[d])[s:]})
            )
        steps.append(f"{action} {dim}")
    last = rng.choice(["", "stack", "chunks"], p=[0.6, 0.25, 0.15])
    if last == "stack":
        groups = read_groups(idata)
        for name in {"posterior", "particles", "sample_stats"} & groups.keys():
            groups[name] = groups[name].stack(sample=("chain", "draw"))
        idata = container(groups)
    elif last == "chunks":
        idata = container({k: g.chunk() for k, g in read_groups(idata).items()})
    picks = left.transpose(..., "i").values.reshape(-1, 3)
    return idata, rebuilt(kind, seeds, picks), is_cut, [*steps, last]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_random_handling(kind):
    pytest.importorskip("dask")
    counts = Counter()
    for case in range(N_CASES):
        rng = np.random.default_rng([KINDS.index(kind), case])
        handled, expected, is_cut, steps = handle(kind, rng)
        try:
            found, drawn = answers(handled)
            checks = pmp.diagnostics(handled)
        except ValueError as error:
            if not is_cut or not re.search(REFUSALS, str(error)):
                raise AssertionError(steps) from error
            counts["refused"] += 1
            continue
        # These make fresh draws, whose order follows the particles'.
        fresh = 0.04 if kind in ("ais", "smc", "mcmc", "pm.sample") else 1e-9
        for own, truth, atol in zip((found, drawn), answers(expected), (1e-9, fresh), strict=True):
            for name in own:
                np.testing.assert_allclose(
                    own[name], truth[name], atol=atol, err_msg=f"{name}: {steps}"
                )
        evidence = pmp.diagnostics(expected).log_evidence
        np.testing.assert_allclose(checks.log_evidence, evidence, err_msg=str(steps))
        counts["right"] += 1
    print(kind, dict(counts))
    assert counts["right"]


@pytest.mark.parametrize("kind", ["rashomon", "pac_bayes"])
def test_a_truncated_sets_members_are_not_draws(kind):
    sliced = result(kind).sel(draw=slice(1, None))
    pd.testing.assert_frame_equal(pmp.summary(sliced), pmp.summary(result(kind)))
    with pytest.raises(ValueError, match="cut down along seed"):
        pmp.summary(result("rashomon").isel(seed=slice(-1)))


@pytest.mark.parametrize("kind", ["ais", "pm.sample", "fit ais"])
def test_shuffled_draws_keep_their_errors_and_joined_runs_shrink_them(kind):
    whole = pmp.summary(result(kind))
    shuffled = result(kind).isel(draw=np.random.default_rng(0).permutation(120))
    pd.testing.assert_frame_equal(pmp.summary(shuffled), whole)
    joined = pmp.summary(join([result(kind), result(kind, 2)], "chain"))
    assert 0.5 < joined["mcse"].mean() / whole["mcse"].mean() < 0.9


@pytest.mark.parametrize("kind", ["ais", "pm.sample", "fit exact"])
def test_a_file_opened_in_chunks(kind, tmp_path):
    pytest.importorskip("dask")
    path = tmp_path / "result.nc"
    result(kind).to_netcdf(path)
    if USES_TREES:
        opened = xr.open_datatree(path, chunks={})
    else:
        opened = az.from_netcdf(path, group_kwargs={".*": {"chunks": {}}}, regex=True)
    assert opened["posterior"]["partition"].chunks
    pd.testing.assert_frame_equal(pmp.summary(opened), pmp.summary(result(kind)))
    assert repr(pmp.diagnostics(opened)) == repr(pmp.diagnostics(result(kind)))


def other(**options):
    return fit(CASE.model(**options), "ais", draws=120, chains=3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: join([r, other(observed=-CASE.y)], "chain"), "joins runs"),
        (lambda r: join([r, other(penalty=3.0)], "chain"), "joins runs"),
        (lambda r: join([r, result("exact")], "chain"), "joins runs"),
        (lambda r: join([r, r.isel(draw=slice(60))], "chain"), "are missing"),
        (lambda r: r.sel(draw=slice(500, None)), "no draws left"),
        (lambda r: r.isel(profile=0), "cut down along profile"),
        (lambda r: r.isel(partition_cut=0), "cut down along partition_cut"),
        (lambda r: r.isel(partition_statistic=[0, 1]), "cut down along partition_statistic"),
        (
            lambda r: each_group(r, "draw", lambda g: g.mean("draw", keep_attrs=True)),
            "no dim 'draw'",
        ),
        (
            lambda r: each_group(r, "partition_cut", lambda g: g.drop_vars("partition_cut")),
            "lost its labels",
        ),
        (lambda r: az.extract(r), "whole result"),
    ],
)
def test_refusals(change, message):
    changed = change(result("ais"))
    with pytest.raises((ValueError, TypeError), match=message):
        pmp.summary(changed)


def test_cuts_with_the_users_own_labels_cannot_be_reordered():
    with pm.Model(coords={"cut": range(1, 7)}) as model:
        partition = pmp.PartitionVariable("partition", CASE.design, dims="cut")
        pmp.GPriorNormal("y", partition, CASE.y)
    idata = fit(model, "pm.sample", draws=50, tune=20, chains=1)
    assert len(pmp.cut_probabilities(idata)) == 6
    with pytest.raises(ValueError, match="reordering cut"):
        pmp.cut_probabilities(idata.sel(cut=[6, 5, 4, 3, 2, 1]))
