"""Factors whose levels may be pooled in any way."""

import json
import pickle
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design, layout_of
from pymc_partitions.storage.layout import decode_layout, encode_layout

DATA = {"arm": list("dcbae"), "dose": [1, 2, 3, 1, 2], "sex": list("mfmfm")}


def test_one_cut_for_each_pair_in_each_profile():
    design = Design(DATA, ["arm", "dose"], unordered="arm", control={"arm": "c"})
    off, on = layout_of(design).profiles
    assert off.factor_cuts == (slice(0, 0), slice(0, 2))
    assert on.factor_cuts == (slice(0, 6), slice(6, 8))
    assert on.unordered == (True, False)
    pairs = design.cuts[on.cuts][["below", "above"]].itertuples(index=False, name=None)
    assert list(pairs) == [*combinations("abde", 2), (1, 2), (2, 3)]
    assert design.n_partitions == 4 * 15 * 4
    assert "arm: a, b, d, e (unordered; control: c)" in repr(design)


@pytest.mark.parametrize("size", range(1, 6))
def test_partitions_are_counted_as_by_listing_them(size):
    groupings = {
        tuple(a != b for a, b in combinations(groups, 2))
        for groups in product(range(size), repeat=size)
    }
    assert Design({"a": range(size)}, "a", unordered="a").n_partitions == len(groupings)


@pytest.mark.parametrize(
    ("values", "levels", "expected"),
    [
        (["B1", "A10", "A2"], None, ("A2", "A10", "B1")),
        (pd.Categorical(list("abc"), list("cdab")), None, tuple("cab")),
        (list("abc"), {"a": list("bca")}, tuple("bca")),
    ],
)
def test_order_of_display(values, levels, expected):
    design = Design({"a": values}, "a", unordered=["a"], levels=levels)
    assert layout_of(design).levels["a"] == expected


def test_flags_survive_pickling_and_saving():
    layout = layout_of(Design(DATA, list(DATA), unordered="arm"))
    saved = json.loads(json.dumps(encode_layout(layout)))
    for copy in (pickle.loads(pickle.dumps(layout)), decode_layout(saved, layout.n)):
        assert (copy.unordered, copy.arbitrary_order) == (("arm",), ("sex",))
        assert copy.profiles == layout.profiles


@pytest.mark.parametrize(
    ("n_levels", "n_groups", "n_cuts"), [(100, 4, 19_800), (100, 5, 495), (101, 1, 100)]
)
def test_too_many_pairs_give_way_to_an_entry_for_each_level(n_levels, n_groups, n_cuts):
    rows = np.arange(n_levels * n_groups)
    cuts = Design({"a": rows % n_levels, "g": rows // n_levels}, "a", by="g", unordered="a").cuts
    assert len(cuts) == n_cuts
    assert cuts["below"][0] == (0 if n_cuts > 1000 else None)
    assert cuts["above"][:3].tolist() == [1, 2, 3]


def test_limits_and_mistakes():
    rows = np.arange(500)
    assert "about 10^116 partitions" in repr(Design({"a": rows % 100}, "a", unordered="a"))
    with pytest.raises(ValueError, match=r"501 levels.*\(1\|a\)"):
        Design({"a": np.arange(501)}, "a", unordered="a")
    with pytest.raises(ValueError, match="unordered names 'sex', which is not in factors"):
        Design(DATA, "dose", unordered="sex")
