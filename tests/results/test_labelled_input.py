"""A value for each cell or row is matched by its labels, or refused with those that fail."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_partitions as pmp

TIERS = ["low", "mid", "high"]
VALUES = np.array([0.3, 0.1, 0.05, 0.35, 0.06, 0.14])


@cache
def fitted():
    rows = pd.DataFrame([(t, s, a) for t in TIERS for s in (1, 0) for a in (0, 1)])
    rows = rows.set_axis(["tier", "sex", "treated"], axis=1).assign(n=200, s=20 + 9 * rows.index)
    formula, levels = "prop(s, n) ~ pool(tier, sex) + treated:pool(tier, sex)", {"sex": [1, 0]}
    options = {"draws": 200, "random_seed": 1, "progressbar": False}
    return pmp.fit(formula, rows, family="binomial", levels=levels | {"tier": TIERS}, **options)


def by_levels():
    return pd.Series(VALUES, pd.MultiIndex.from_product([TIERS, [1, 0]], names=["tier", "sex"]))


def by_names():
    return pd.Series(VALUES, fitted()["posterior"]["partition_cell"].values)


FORMS = {
    "levels": lambda: by_levels().sort_index(),
    "swapped": lambda: by_levels().swaplevel().sort_index(),
    "unnamed": lambda: by_levels().swaplevel().sort_index().rename_axis([None, None]),
    "grid": lambda: by_levels().sort_index().to_xarray().T,
    "names": lambda: by_names().sort_values(),
    "coordinate": lambda: by_names().sort_values().rename_axis("partition_cell").to_xarray(),
    "sorted table": lambda: pd.Series(VALUES).sort_values(),
    "bare Series": lambda: pd.Series(VALUES),
    "bare DataArray": lambda: xr.DataArray(VALUES),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_what_the_array_does(form):
    idata, given = fitted(), FORMS[form]()
    expected = pmp.summary(idata)["mean"] @ VALUES
    assert pmp.contrast(idata, given)["mean"] == pytest.approx(expected)
    net = pmp.effects(idata, "treated")["mean"] - VALUES
    assert_allclose(pmp.targeting(idata, "treated", given)["mean"], net)


def test_costs_may_name_some_factors_and_more_cells_than_are_selected():
    idata, price = fitted(), {"high": 0.4, "low": 0.01, "mid": 0.1}
    gain = pmp.effects(idata, "treated")["mean"].to_numpy()
    for cost in (price, pd.Series(price), pd.Series(price).rename_axis("tier")):
        found = pmp.targeting(idata, "treated", cost)
        assert_allclose(found["mean"], gain - np.repeat([0.01, 0.1, 0.4], 2))
    found = pmp.targeting(idata, "treated", {0: 0.2, 1: 0.0})
    assert_allclose(found["mean"], gain - [0, 0.2] * 3)
    for cost in (by_levels().sort_index(), pd.Series(VALUES), dict(by_levels())):
        found = pmp.targeting(idata, "treated", cost, where={"tier": ["mid", "high"]})
        assert_allclose(found["mean"], (gain - VALUES)[2:])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: by_levels().rename({"mid": "Mid"}), "'tier' has no level 'Mid'"),
        (lambda: by_levels()[1:], "has no value for 'tier=low, sex=1'"),
        (lambda: by_levels().rename_axis(["tier", "gender"]), "indexed by 'tier', 'gender'"),
        (lambda: by_levels().droplevel("sex"), "repeats 'low', 'mid', 'high'"),
        (lambda: pd.Series(VALUES, [*"uvwxyz"]), "'u', 'v', .* are not those of the cells"),
        (lambda: pd.Series(VALUES, range(1, 7)), "1, 2, .* are not those of the cells"),
    ],
)
def test_labels_that_do_not_match_are_named(given, message):
    with pytest.raises(ValueError, match=f"`cells` is matched .*{message}"):
        pmp.contrast(fitted(), given())
    with pytest.raises(ValueError, match=f"`cost` is matched .*{message}"):
        pmp.targeting(fitted(), "treated", given())


def test_labels_that_leave_a_doubt_are_refused():
    with pytest.raises(ValueError, match="'tier' alone cannot tell the cells apart"):
        pmp.contrast(fitted(), pd.Series([1, 0, -1], pd.Index(TIERS, name="tier")))
    cost, low = pd.Series([0.1, 0.2], [1, 0]), {"tier": "low"}
    with pytest.raises(ValueError, match="can be read in several ways"):
        pmp.targeting(fitted(), "treated", cost, where=low)
    found = pmp.targeting(fitted(), "treated", cost.rename_axis("sex"), where=low)["mean"]
    assert_allclose(found, pmp.effects(fitted(), "treated", where=low)["mean"] - [0.1, 0.2])


def test_trials_follow_the_index_of_the_new_rows():
    new = pd.DataFrame({"tier": "low", "sex": 0, "treated": 0}, [2, 0, 1])
    chance = pmp.predict(fitted(), new)["mean"]
    for trials in (pd.Series([10, 20, 30]), {0: 10, 1: 20, 2: 30, 3: 40}):
        found = pmp.predict(fitted(), new, kind="observation", trials=trials)
        assert_allclose(found["mean"] / chance, [30, 10, 20])
    with pytest.raises(ValueError, match=r"`trials` is matched .* lacks the rows 0"):
        pmp.predict(fitted(), new, kind="observation", trials=pd.Series([1, 2, 3], [1, 2, 3]))


def test_a_coordinate_must_not_reorder_the_rows():
    rows = pd.DataFrame({"a": [0, 0, 1, 1], "y": [0.1, 0.4, 2.0, 2.7]}, [*"pqrs"])
    turned = rows["y"][::-1].to_xarray()
    with pm.Model():
        partition = pmp.PartitionVariable("partition", pmp.Design(rows, "a"))
        with pytest.raises(ValueError, match="it has 's' where the table has 'p'"):
            pmp.GPriorNormal("y", partition, turned)
        pmp.GPriorNormal("y", partition, turned.loc[rows.index])
    with pytest.raises(ValueError, match="'turned' has another index"):
        pmp.build_model("turned ~ pool(a)", rows)
    with pytest.raises(ValueError, match="different indexes"):
        pmp.build_model("y ~ pool(a)", {"a": rows["a"].to_xarray(), "y": turned})
