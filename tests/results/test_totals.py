"""Totals give the answers of their raw rows: the same posterior, and the same of any draws."""

import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pymc_partitions as pmp

pytestmark = pytest.mark.filterwarnings("ignore::pymc_partitions.MonteCarloWarning")

KEYS = ["a", "b", "arm", "x", "h", "g"]
POOLS = ["pool(a, b)", "pool(a, by=b)", "pool(unordered(a), b)"]
TERMS = ["x + h", "scale(x) * h", "poly(x, 2)", "bs(x, df=4) + (1|g)", "np.log1p(x) + (0 + x|g)"]
EFFECTS = ["arm:pool(a)", "arm:pool(a, b)", "I(arm == 'mail'):pool(b)", "arm"]
FAMILIES = ["binomial", "poisson", "gaussian"]
# These count the table's rows, or the Monte Carlo error of what was sampled.
COUNTS = ["n", "n_versus", "trials", "exposure", "mcse"]


def study(seed):
    """Return the arguments of `fit` for some rows, and for their totals of very uneven sizes."""
    rng, n = np.random.default_rng(seed), 900
    rows = pd.DataFrame({"a": rng.choice(3, n, p=[0.7, 0.2, 0.1]), "b": 1 * (rng.random(n) < 0.2)})
    rows["x"] = rng.choice([0, 1, 2, 3, 5, 8], n, p=[0.3, 0.25, 0.25, 0.1, 0.05, 0.05])
    rows["h"], rows["g"] = rng.choice([*"uv"], n, p=[0.85, 0.15]), rng.integers(3, size=n)
    tilt = seed % 2 * 0.3 * (rows.a > 0)
    rows["arm"] = np.take(
        ["control", "mail", "call"], np.digitize(rng.random(n) + tilt, [0.6, 0.9])
    )
    eta = -0.8 + 0.5 * rows.a + 0.15 * rows.x + (rows.arm == "mail") * (0.3 + 0.7 * (rows.a == 0))
    family = FAMILIES[seed % 3]
    rows["y"] = [rng.binomial(1, expit(eta)), rng.poisson(np.exp(eta)), rng.normal(eta + 6)][
        seed % 3
    ]
    totals = rows.groupby(KEYS).y.agg(m="size", s="sum", y="mean", v="var").reset_index()
    right = " + ".join([rng.choice(POOLS), TERMS[seed % 5], EFFECTS[seed % 4]])
    if family == "gaussian":
        return (f"y ~ {right}", rows, {}), (
            f"y ~ {right}",
            totals,
            {"counts": "m", "variance": "v"},
        )
    raw = f"y ~ {right}", rows, {"family": family.replace("binomial", "bernoulli")}
    summed = f"prop(s, m) ~ {right}" if family == "binomial" else f"s ~ {right} + offset(np.log(m))"
    return raw, (summed, totals, {"family": family})


def answers(idata, formula):
    new = {"a": [0, 2], "b": [1, 0], "x": [1, 4], "h": [*"vu"], "g": [0, 1], "arm": ["mail"] * 2}
    found = [
        pmp.summary(idata),
        pmp.predict(idata, new),
        pmp.marginal_means(idata, "a", ranked=True),
        pmp.effects(idata, "a", average=True),
        pmp.effects(idata, "a", average="b", scale="ratio", baseline=0),
        pmp.contrast(idata, {"a": [1, 2]}, {"a": 0}, weights="size").to_frame().T,
        pmp.confidence(idata),
        pmp.best_arm(idata, ranked=True),
        pmp.representative_partition(idata),
        pmp.top_partitions(idata),
    ]
    for treatment in re.findall(r"\+ ([^+]*):pool", formula):
        rule = pmp.targeting(idata, treatment, 0.05)
        found += [rule, pd.DataFrame(rule.attrs), pmp.heterogeneity(idata, treatment)]
        found += [pmp.effects(idata, treatment, average=own) for own in (False, True)]
    return [table.drop(columns=COUNTS, errors="ignore") for table in found]


def findings(idata):
    text = " ".join(str(pmp.report(idata)).split("In short\n")[1].split("\nModel\n")[0].split())
    return [line for line in text.split(" - ")[1:] if "check" not in line]


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(3, 9))]
)
def test_totals_answer_as_their_rows(seed):
    options = {"draws": 40, "chains": 2, "random_seed": 1, "progressbar": False, "method": "smc"}
    pair = study(seed)
    raw, summed = (pmp.fit(formula, table, **own, **options) for formula, table, own in pair)
    # One posterior: the two models' densities differ by a constant at the draws.
    densities = []
    for formula, table, own in pair:
        model = pmp.build_model(formula, table, **own)
        names = [(rv.name, v.name) for rv, v in zip(model.free_RVs, model.value_vars, strict=True)]
        logp = model.compile_logp(mode="FAST_COMPILE")
        points = (raw["posterior"].isel(chain=k % 2, draw=10 * k) for k in range(4))
        values = (
            {v: np.log(p[k].values) if v != k else p[k].values for k, v in names} for p in points
        )
        densities.append([logp(point) for point in values])
    assert_allclose(np.diff(np.subtract(*densities)), 0, atol=1e-6)
    # And one answer from the same draws.
    for name in raw["posterior"].data_vars:
        summed["posterior"][name].values[:] = raw["posterior"][name].values
    for one, other in zip(*(answers(own, pair[0][0]) for own in (raw, summed)), strict=True):
        pd.testing.assert_frame_equal(one, other, rtol=1e-7, atol=1e-9)
    assert findings(raw) == findings(summed) != []


def test_an_average_effect_counts_trials_and_not_rows():
    rows = pd.DataFrame({"seg": [0, 0, 1, 1, 2, 2], "treated": [0, 1] * 3})
    rows["n"], rows["s"] = [9000, 9000, 500, 500, 500, 500], [900, 720, 50, 150, 50, 150]
    formula = "prop(s, n) ~ pool(seg) + treated:pool(seg)"
    idata = pmp.fit(formula, rows, family="binomial", random_seed=1, progressbar=False)
    found = pmp.effects(idata, "treated", average=True).iloc[0]
    assert found["mean"] == pytest.approx(0.102 - 0.1, abs=found["sd"] / 2)
    by_rows = pmp.effects(idata, "treated", average=True, weights="rows").iloc[0]
    assert by_rows["mean"] == pytest.approx((0.2 + 0.2 - 0.02) / 3, abs=by_rows["sd"] / 2)


def test_an_older_result_keeps_its_average_and_says_so():
    idata = az.from_netcdf(Path(__file__).parents[1] / "storage/saved/v3-pymc6-totals-smc.nc")
    with pytest.warns(UserWarning, match="averaged effects by rows, and not by trials"):
        found = pmp.effects(idata, "dose", average="site")
    pd.testing.assert_frame_equal(found, pmp.effects(idata, "dose", average="site", weights="rows"))
    assert not found.equals(pmp.effects(idata, "dose", average="site", weights="size"))
