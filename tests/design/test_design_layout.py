"""Profiles, cells and cuts, against plain enumeration and the reference cases."""

import itertools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design, layout_of, rows_of

REFERENCE = Path(__file__).resolve().parents[3] / "shared" / "reference"


def random_case(seed):
    rng = np.random.default_rng(seed)
    levels = {f: rng.permutation(9)[: rng.integers(1, 5)].tolist() for f in "abc"}
    control = {f: int(rng.choice(levels[f])) for f in "abc" if rng.random() < 0.5}
    n_rows = rng.integers(1, 30)
    data = pd.DataFrame({f: rng.choice(levels[f], n_rows) for f in "abc"})
    data["site"], data["wave"] = rng.choice(["x", "y"], n_rows), rng.integers(2, size=n_rows)
    by = ["site", "wave"][: rng.integers(3)]
    return data, {"factors": list("abc"), "by": by, "control": control, "levels": levels}


@pytest.mark.parametrize("seed", range(25))
def test_layout_matches_enumeration(seed):
    data, options = random_case(seed)
    by, control, levels = options["by"], options["control"], options["levels"]
    design = Design(data, **options)
    layout, names = layout_of(design), [*by, *"abc"]
    rows = list(data[names].itertuples(index=False, name=None))
    cells = list(design.cells[names].itertuples(index=False, name=None))
    cuts = list(design.cuts.itertuples(index=False, name=None))

    def pattern(row):
        return row[: len(by)], tuple(row[names.index(f)] != control.get(f) for f in "abc")

    expected_cells, expected_cuts = [], []
    for (values, on), profile in zip(sorted(set(map(pattern, rows))), layout.profiles, strict=True):
        axes = [
            [level for level in levels[f] if (level != control.get(f)) == is_on]
            for f, is_on in zip("abc", on, strict=True)
        ]
        assert (profile.by, profile.shape) == (values, tuple(map(len, axes)))
        for f, positions, axis in zip("abc", profile.levels, axes, strict=True):
            assert [layout.levels[f][i] for i in positions] == axis
        starts = len(expected_cells), len(expected_cuts)
        expected_cells += [values + cell for cell in itertools.product(*axes)]
        for f, axis in zip("abc", axes, strict=True):
            expected_cuts += [(*values, profile.label, f, *p) for p in itertools.pairwise(axis)]
        assert profile.cells == slice(starts[0], len(expected_cells))
        assert profile.cuts == slice(starts[1], len(expected_cuts))

    assert (cells, cuts) == (expected_cells, expected_cuts)
    assert [cells[i] for i in rows_of(design).cell] == rows
    assert layout.n.tolist() == [rows.count(cell) for cell in cells]
    assert design.n_partitions == 2 ** len(cuts)
    assert len(set(layout.cell_labels)) == layout.n_cells == len(cells)
    assert len(set(layout.cut_labels)) == layout.n_cuts == len(cuts)
    np.testing.assert_array_equal(design.cell_index(data[::-2]), rows_of(design).cell[::-2])
    shuffled = Design(data.sample(frac=1, random_state=seed), **options)
    pd.testing.assert_frame_equal(shuffled.cells, design.cells)


@pytest.mark.skipif(not REFERENCE.is_dir(), reason="the reference cases are absent")
@pytest.mark.parametrize(
    ("name", "n_cuts"),
    [("scenario2", 7), ("empty_cells", 8), ("long", 50), ("nhanes", 24), ("karlan_list", 14)],
)
def test_reference_cell_counts(name, n_cuts):
    case = json.loads((REFERENCE / "cases.json").read_text())[name]
    text = dict.fromkeys(case["levels"], str)
    data = pd.read_csv(REFERENCE / case["rows"], dtype=text)
    design = Design(data, **{key: case[key] for key in ("factors", "by", "control", "levels")})
    expected = pd.read_csv(REFERENCE / f"{name}.cells.csv", dtype=text)
    merged = design.cells.merge(expected, on=case["by"] + case["factors"], how="outer")
    assert merged["n_x"].tolist() == merged["n_y"].tolist()
    assert len(design.cuts) == n_cuts


def test_labels():
    data = {"state": ["red", "red", "red"], "ratio": [0, 1, 2], "age": ["old", "young", "old"]}
    layout = layout_of(Design(data, ["ratio", "age"], by="state", control={"ratio": 0}))
    assert [p.label for p in layout.profiles] == ["state=red, ratio=off", "state=red, ratio=on"]
    assert layout.cell_labels[3] == "state=red, ratio=1, age=young"
    assert layout.cut_labels == [
        "state=red, ratio=off, age: old | young",
        "state=red, ratio: 1 | 2",
        "state=red, age: old | young",
    ]
    assert layout_of(Design(data, "ratio")).profiles[0].label == "all"


def test_levels_that_print_alike_get_distinct_labels():
    levels = {"a": [1, "1", "1 #2"], "g": [1, "1"]}
    layout = layout_of(Design({"a": [1, "1"], "g": [1, "1"]}, "a", by="g", levels=levels))
    assert len({profile.label for profile in layout.profiles}) == 2
    assert (len(set(layout.cell_labels)), len(set(layout.cut_labels))) == (6, 4)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ([10, 9, -1], {}, (-1, 9, 10)),
        ([True, False], {}, (False, True)),
        (["m", "f"], {}, ("f", "m")),
        (["b", "none", "a"], {"control": {"a": "none"}}, ("none", "a", "b")),
        ([10, "none", 2, 1], {"control": {"a": "none"}}, ("none", 1, 2, 10)),
        (pd.Categorical(["z"], ["z", "x", "y"], ordered=True), {}, ("z", "x", "y")),
        (pd.Categorical([3, 1, 2], [3, 2, 1, 0]), {}, (1, 2, 3)),
        (pd.Categorical(["x"], ordered=True), {"levels": {"a": ["y", "x"]}}, ("y", "x")),
        (["a", "A", ""], {"levels": {"a": ["", "a", "A"]}}, ("", "a", "A")),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no rows at the level")
def test_order_of_levels(values, options, expected):
    assert layout_of(Design({"a": values}, "a", **options)).levels["a"] == expected


def test_design_without_cuts():
    design = Design({"a": [7]}, "a")
    assert design.n_partitions == 1
    assert design.cells.to_dict("list") == {"a": [7], "n": [1]}
    assert list(design.cuts.columns) == ["profile", "factor", "below", "above"]
    assert design.cell_index({"a": []}).dtype == np.int64


def test_many_by_columns_do_not_overflow():
    data = {f"g{i}": np.arange(40) for i in range(15)} | {"a": np.zeros(40)}
    design = Design(data, "a", by=list(data)[:-1])
    np.testing.assert_array_equal(rows_of(design).cell, np.arange(40))


def test_aggregated_rows_give_the_same_cells():
    data, options = random_case(3)
    groups = data.groupby(list(data.columns)).size().reset_index(name="n")
    design = Design(groups, **options, counts="n")
    pd.testing.assert_frame_equal(design.cells, Design(data, **options).cells)
    assert rows_of(design).counts.tolist() == groups["n"].tolist()


def test_cells_are_fresh_and_the_design_pickles():
    data, options = random_case(4)
    design = Design(data, **options)
    cells = design.cells
    cells.loc[0, "n"] = -1
    assert design.cells["n"].sum() == len(data)
    copy = pickle.loads(pickle.dumps(design))
    pd.testing.assert_frame_equal(copy.cells, design.cells)
    assert len({layout_of(copy), layout_of(design)}) == 2


def test_repr_stays_short():
    rows = np.arange(1000)
    design = Design({"a": rows, "g": rows % 20}, "a", by="g")
    assert len(repr(design)) < 250
    assert "2^19980 partitions" in repr(design)


def test_cell_index_names_what_the_design_lacks():
    design = Design({"a": [0, 1, 2], "g": ["x", "y", "y"]}, "a", by="g", control={"a": 0})
    with pytest.raises(ValueError, match=r"'a' has 5 in 2 rows, outside its levels"):
        design.cell_index({"a": [5, 5], "g": ["y", "y"]})
    with pytest.raises(ValueError, match=r"'g' has 'z'.*no profile"):
        design.cell_index({"a": [1], "g": ["z"]})
    with pytest.raises(ValueError, match=r"profile 'g=x, a=on'"):
        design.cell_index({"a": [1], "g": ["x"]})
