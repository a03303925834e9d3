"""Predictions against the linear predictor, worked out by hand from the draws."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import reload
from scipy import stats
from scipy.special import expit

import pymc_partitions as pmp

TERMS = "pool(dose) + age + soil + offset(np.log(years)) + (1|block)"


def simulate(family):
    rng, n = np.random.default_rng(0), 160
    data = pd.DataFrame(
        {
            "dose": rng.choice([1, 2, 5], n),
            "age": rng.normal(500, 10, n),
            "soil": rng.choice(["clay", "loam", "sand"], n),
            "years": rng.uniform(1, 3, n),
            "block": rng.choice(list("uvwxyz"), n),
            "people": 12,
        },
        index=np.arange(n) + 100,
    )
    eta = 0.05 * (data["age"] - 500) + (data["dose"] == 5) - 0.6 * (data["soil"] == "sand")
    eta += np.log(data["years"]) + data["block"].map(
        dict(zip("uvwxyz", np.linspace(-0.8, 0.8, 6), strict=True))
    )
    laws = {
        "gaussian": stats.norm(eta, 0.7),
        "binomial": stats.binom(12, expit(eta)),
        "negativebinomial": stats.nbinom(3, 3 / (3 + np.exp(eta))),
    }
    return data.assign(y=laws[family].rvs(random_state=rng))


def fitted(family, prior="steps", terms=TERMS, **options):
    data, left = simulate(family), "prop(y, people)" if family == "binomial" else "y"
    options |= {"family": family, "prior": prior, "random_seed": 1, "progressbar": False}
    return data, pmp.fit(f"{left} ~ {terms}", data, **options)


@pytest.fixture(scope="module")
def normal():
    return fitted("gaussian")


def linear_predictor(idata, data, rows, link):
    """Return (draw, row) values without the groups, by hand."""
    sizes = data["years"] if link is np.log else None
    draws = idata["posterior"].to_dataset() if hasattr(idata, "children") else idata["posterior"]
    draws = {k: x.values.reshape(-1, *x.shape[2:]) for k, x in draws.items()}
    eta = link(draws["cell_mean"])[:, np.searchsorted([1, 2, 5], rows["dose"])]
    eta = eta + np.outer(draws["age"], rows["age"] - np.average(data["age"], weights=sizes))
    for k, soil in enumerate(["loam", "sand"]):
        share = np.average(data["soil"] == soil, weights=sizes)
        eta += np.outer(draws["soil"][:, k], (rows["soil"] == soil) - share)
    return draws, eta + np.log(rows["years"].to_numpy())


@pytest.mark.parametrize(
    ("family", "prior"),
    [("gaussian", "paper"), ("binomial", "steps"), ("negativebinomial", "paper")],
)
def test_known_groups(family, prior, tmp_path):
    data, idata = fitted(family, prior)
    link, inverse = {"gaussian": (np.array, np.array), "binomial": (stats.logistic.ppf, expit)}.get(
        family, (np.log, np.exp)
    )
    rows, loaded = data.iloc[::-20], reload(idata, tmp_path)
    draws, eta = linear_predictor(idata, data, rows, link)
    means = inverse(eta + draws["1|block"][:, np.searchsorted(list("uvwxyz"), rows["block"])])
    found = pmp.predict(loaded, rows.drop(columns="y"), prob=0.8)
    assert found.index.equals(rows.index)
    expected = [means.mean(axis=0), means.std(axis=0), *np.quantile(means, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(found.iloc[:, :4].T, expected, rtol=1e-7)

    trials = {"trials": "people"} if family == "binomial" else {}
    new = pmp.predict(loaded, data, kind="observation", prob=0.8, **trials)
    assert new["mean"].mean() == pytest.approx(data["y"].mean(), rel=0.08)
    assert 0.75 < data["y"].between(new["lower"], new["upper"]).mean() < 0.96
    if family == "gaussian":
        variance = np.mean(draws["sigma"] ** 2) + means.var(axis=0)
    elif family == "binomial":
        variance = (12 * means * (1 - means)).mean(axis=0) + (12 * means).var(axis=0)
    else:
        variance = (means + means**2 / draws["alpha"][:, None]).mean(axis=0) + means.var(axis=0)
    np.testing.assert_allclose(new["sd"][rows.index], np.sqrt(variance), rtol=0.1)


def test_new_and_typical_groups(normal):
    data, idata = normal
    rows = data.head(3).drop(columns="block")
    draws, eta = linear_predictor(idata, data, rows, np.array)
    np.testing.assert_allclose(pmp.predict(idata, rows)["sd"], eta.std(axis=0))
    variance = eta.var(axis=0) + np.mean(draws["1|block_sigma"] ** 2)
    new = pmp.predict(idata, rows.assign(block="new"))
    np.testing.assert_allclose(new["sd"], np.sqrt(variance), rtol=0.07)
    noisy = pmp.predict(idata, rows, kind="observation")
    np.testing.assert_allclose(noisy["sd"] ** 2, variance + np.mean(draws["sigma"] ** 2), rtol=0.12)


def test_labels_decide(normal):
    data, idata = normal
    backwards = dict.fromkeys(
        ["soil_dim", "1|block_dim", "partition_cell", "draw"], slice(None, None, -1)
    )
    pd.testing.assert_frame_equal(
        pmp.predict(idata.isel(**backwards), data), pmp.predict(idata, data)
    )
    with pytest.raises(ValueError, match="cut down along soil_dim"):
        pmp.predict(idata.isel(soil_dim=[1]), data)


def test_the_papers_fixed_sigma():
    data, idata = fitted("gaussian", "paper", "pool(dose)")
    within = (data["y"] - data.groupby("dose")["y"].transform("mean")).std(ddof=3)
    found = pmp.predict(idata, {"dose": [1, 2, 5]}, kind="observation")
    np.testing.assert_allclose(found["sd"], np.hypot(within, pmp.summary(idata)["sd"]), rtol=0.025)


def test_a_model_written_by_hand(small, fits):
    found, exact = pmp.predict(fits("exact"), small.design.cells), small.exact()
    assert np.all(np.abs(found["mean"] - exact.mean) < 5 * exact.sd / np.sqrt(20_000))
    assert (found["rests_on"] == "data").equals(small.design.cells["n"] > 0)
    with pytest.raises(ValueError, match="sample_posterior_predictive"):
        pmp.predict(fits("exact"), small.data, kind="observation")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.drop(columns="age"), {}, "no column 'age'"),
        (lambda d: d.drop(columns="years"), {}, "lacks the columns of the offset"),
        (lambda d: d.assign(dose=3), {}, "'dose'"),
        (lambda d: d.head(0), {}, "no rows"),
        (lambda d: d, {"trials": 5}, "binomial family"),
        (lambda d: d, {"kind": "pps"}, "`kind` must be"),
    ],
)
def test_bad_input(normal, change, options, message):
    with pytest.raises(ValueError, match=message):
        pmp.predict(normal[1], change(normal[0]), **options)


def test_a_file_is_enough(normal, tmp_path):
    data, idata = normal
    idata.to_netcdf(tmp_path / "result.nc")
    script = (
        "import sys, arviz, pymc_partitions as pmp; "
        f"found = pmp.predict(arviz.from_netcdf(sys.argv[1]), {data.head(1).to_dict('list')}); "
        "print(found['mean'][0]); assert 'pymc' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "result.nc"])
    assert float(printed) == pytest.approx(pmp.predict(idata, data.head(1))["mean"].item())
