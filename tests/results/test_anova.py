"""`anova` against draws from the prior that it describes."""

from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_partitions as pmp
from pymc_partitions.linear.priors import INTERACTS

QUIET = {"progressbar": False, "random_seed": 1, "draws": 200}
SAVED = Path(__file__).parents[1] / "storage" / "saved"
DRAWS = 3000


def grid(repeats=2, **sizes):
    rows = pd.DataFrame(list(product(*map(range, sizes.values()))) * repeats, columns=list(sizes))
    return rows.assign(y=np.random.default_rng(0).normal(size=len(rows)))


def prior_draws(model, draws=DRAWS, names=None):
    names = names or [rv.name for rv in model.unobserved_RVs]
    return pm.sample_prior_predictive(draws, model, var_names=names, random_seed=1)


def assert_frequencies(table):
    error = np.sqrt(table["prior"] * (1 - table["prior"]) / DRAWS)
    assert (abs(table["probability"] - table["prior"]) <= 4 * error).all()


@pytest.mark.parametrize(
    ("formula", "options", "var_name"),
    [
        ("pool(a, unordered(b), by=c)", {"priors": {"pooling": 0.7}}, None),
        ("pool(a, b, c)", {"control": {"a": 0}, "priors": {"pooling": 0.5}}, None),
        ("pool(a, b)", {"prior": "paper"}, None),
        ("pool(a) + c:pool(a, b)", {}, "c"),
    ],
)
def test_the_prior_is_that_of_a_formulas_draws(formula, options, var_name):
    model = pmp.build_model(f"y ~ {formula}", grid(a=3, b=3, c=2), **options)
    table = pmp.anova(prior_draws(model), var_name=var_name)
    assert {"a", "b", "a:b"} <= set(table["term"])
    assert_frequencies(table)


def written(penalty, pooling=None, **options):
    with pm.Model() as model:
        penalty = penalty() if callable(penalty) else penalty
        design = pmp.Design(grid(a=3, b=2, c=2), ["a", "b"], by="c")
        partition = pmp.PartitionVariable("p", design, penalty, pooling=pooling)
        pmp.StepMeans("m", partition, **options)
        pmp.StepMeans("s", partition, **options)
    return model


@pytest.mark.parametrize(
    ("prior", "options"), [((0.8,), {"step": 1}), (("adaptive", 0.6), {})], ids=str
)
def test_the_prior_is_that_of_a_written_models_draws(prior, options):
    model = written(*prior, **options)
    idata = prior_draws(model, names=[rv.name for rv in model.free_RVs])
    assert_frequencies(table := pmp.anova(idata))
    pd.testing.assert_frame_equal(pmp.anova(idata, var_name="s"), table)


def test_an_unknown_penalty_has_no_bayes_factor():
    model = written(lambda: pm.Exponential("penalty", 1), step=1)
    table = pmp.anova(prior_draws(model, 50, ["p", "m_interacts"]))
    assert table[["prior", "bayes_factor"]].isna().all(axis=None)
    assert table["probability"].between(0.01, 0.99).all()
    with pytest.raises(ValueError, match=r"no draws of 'm_interacts'.*var_names"):
        pmp.anova(prior_draws(model, 5, ["p"]))


def test_certain_priors_and_the_bound():
    data = grid(6, a=2, b=2).eval("y = y + 8 * a * b")
    table = pmp.anova(pmp.fit("y ~ pool(a, b)", data, priors={"pooling": 0}, **QUIET))
    assert table["prior"].tolist() == [1, 1, INTERACTS]
    assert table["probability"].tolist() == [1, 1, 1]
    bound = 2 * 800 * (1 - INTERACTS) / INTERACTS
    np.testing.assert_allclose(table["bayes_factor"], [np.nan, np.nan, bound])
    table = pmp.anova(pmp.fit("y ~ pool(a, b)", data, order=1, **QUIET))
    np.testing.assert_array_equal(table.iloc[2, 1:].astype(float), [0, 0, np.nan])


def test_pairs_are_read_by_their_labels():
    data = grid(4, a=2, b=2, c=2).eval("y = y + 8 * a * b")
    idata = pmp.fit("y ~ pool(a, b, c)", data, **QUIET)
    table = pmp.anova(idata)
    assert table["term"][table["bayes_factor"] > 20].tolist() == ["a", "b", "a:b"]
    pd.testing.assert_frame_equal(pmp.anova(idata.isel(partition_pair=[2, 0, 1])), table)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.nc")), ids=lambda path: path.stem)
def test_saved_results_agree_with_their_cuts(path):
    idata = az.from_netcdf(path)
    table, cuts = pmp.anova(idata).set_index("term"), pmp.cut_probabilities(idata)
    by_factor = cuts.groupby("factor", observed=True)["probability"]
    found = table["probability"][list(by_factor.groups)]
    # The cuts may be exact, where the table has a few hundred draws.
    assert ((by_factor.max() - 0.1 <= found) & (found <= by_factor.sum() + 0.1)).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pymc_partitions.SamplingWarning")
def test_probabilities_are_calibrated_on_draws_from_the_prior():
    data, n = grid(2, a=3, b=2), 80
    design = pmp.Design(data, ["a", "b"])
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", design, "adaptive", pooling=0.4)
        means = pmp.StepMeans("m", partition, noise=1)[design.cell_index(data)]
        pm.Normal("y", means, 1, observed=pm.Data("rows", data["y"].to_numpy()))
    drawn = pm.sample_prior_predictive(n, model, random_seed=1)
    # The truth is read from the means themselves.
    cells = drawn["prior"]["m"].values.reshape(n, 3, 2)
    changes = np.diff(cells, axis=1), np.diff(cells, axis=2), np.diff(np.diff(cells), axis=1)
    truth = np.transpose([np.abs(own).max(axis=(1, 2)) > 1e-9 for own in changes])
    found = []
    for seed, y in enumerate(drawn["prior_predictive"]["y"].values[0]):
        pm.set_data({"rows": y}, model)
        options = QUIET | {"random_seed": seed, "draws": 100, "cores": 1}
        found.append(pmp.anova(pmp.sample(model=model, **options))["probability"])
    p = np.array(found)
    for weight in (1, p - p.mean(axis=0)):
        error = np.sqrt((weight**2 * p * (1 - p)).sum(axis=0))
        assert (np.abs((weight * (truth - p)).sum(axis=0)) < 3.5 * error).all()
    # The prior alone would be calibrated too.
    assert (np.square(truth - p).mean(axis=0) < truth.var(axis=0)).all()
