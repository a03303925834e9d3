"""Every kind of table and level gives a design that merges back and survives JSON."""

import datetime as dt
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pymc_partitions.design import Design, layout_of, rows_of
from pymc_partitions.storage.layout import decode_layout, encode_layout

pytestmark = pytest.mark.filterwarnings("ignore:.*has no rows at the level")

DAYS = pd.date_range("2024-10-26", periods=3)
COLUMNS = {
    "text": ["żółty", "blue", "blue"],
    "int": [3, 1, 2**60 + 1],
    "uint8": np.array([3, 1, 2], dtype="uint8"),
    "float": [0.1, 2.0, 1e-300],
    "float32": np.array([0.1, 0.3, 0.2], dtype="float32"),
    "bool": [True, False, True],
    "nullable int": pd.array([3, 1, 2], dtype="Int64"),
    "nullable bool": pd.array([True, False, True], dtype="boolean"),
    "nullable text": pd.array(["b", "a", "b"], dtype="string"),
    "ordered text": pd.Categorical(["c", "a", "b"], ["b", "c", "d", "a"], ordered=True),
    "ordered numbers": pd.Categorical([3, 1, 2], [3, 2, 1], ordered=True),
    "mixed": pd.Categorical([2, "Control", 1], ["Control", 1, 2], ordered=True),
    "cut": pd.cut([1, 5, 9], [0, 2, 4, 6, 10]),
    "open cut": pd.cut([1, 5, 9], [-np.inf, 2, 6, np.inf], right=False),
    "qcut": pd.qcut([1.5, 5, 9], 3),
    "intervals": pd.interval_range(0, 3),
    "cut of dates": pd.cut(DAYS, 3),
    "cut of zoned dates": pd.cut(DAYS.tz_localize("Europe/Paris"), 2),
    "cut of timedeltas": pd.cut(DAYS - DAYS[0], 2),
    "timestamp": DAYS.as_unit("s"),
    "nanoseconds": pd.to_datetime([1, 2, 3]),
    "repeated hour": pd.date_range("2024-10-27 02:00+02:00", periods=3, freq="h").tz_convert(
        "Europe/Paris"
    ),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3.5))),
    "date": list(DAYS.date),
    "time": [dt.time(9), dt.time(8, 30), dt.time(23)],
    "timedelta": pd.to_timedelta([3, 1, 2], unit="D"),
    "period": pd.period_range("2024Q1", periods=3, freq="Q"),
    "decimal": [Decimal("1.10"), Decimal("0.3"), Decimal(12)],
}


def from_json(text, n):
    return decode_layout(json.loads(text), n)


def check_merges_and_reloads(column):
    data = pd.DataFrame({"a": column, "g": column})
    design = Design(data, "a", by="g")
    merged = data.merge(design.cells.reset_index(), on=["g", "a"], how="left")
    assert merged["index"].tolist() == rows_of(design).cell.tolist()

    text = json.dumps(encode_layout(layout_of(design)))
    assert text.isascii()
    json.loads(text, parse_constant=pytest.fail)
    reloaded = from_json(text, layout_of(design).n)
    pd.testing.assert_frame_equal(reloaded.cells, design.cells, check_exact=True)
    pd.testing.assert_frame_equal(reloaded.cuts, design.cuts)
    assert reloaded.cell_labels == layout_of(design).cell_labels
    assert reloaded.profiles == layout_of(design).profiles
    np.testing.assert_array_equal(reloaded.cell_index(data), rows_of(design).cell)


@pytest.mark.parametrize("kind", COLUMNS)
def test_cells_merge_and_reload(kind):
    check_merges_and_reloads(COLUMNS[kind])


@pytest.mark.parametrize("kind", ["text", "int", "float", "bool", "date", "decimal"])
def test_arrow_cells_merge_and_reload(kind):
    pa = pytest.importorskip("pyarrow")
    check_merges_and_reloads(pd.arrays.ArrowExtensionArray(pa.array(COLUMNS[kind])))


def test_arrow_dictionary_keeps_its_order():
    pa = pytest.importorskip("pyarrow")
    column = pd.arrays.ArrowExtensionArray(pa.array(COLUMNS["ordered text"]))
    assert layout_of(Design(pd.DataFrame({"a": column}), "a")).levels["a"] == ("b", "c", "d", "a")


@pytest.mark.parametrize("kind", ["text", "int", "float", "bool", "date", "time", "decimal"])
def test_libraries_agree(kind):
    pl = pytest.importorskip("polars")
    data = {"a": COLUMNS[kind]}
    expected = Design(pd.DataFrame(data, index=list("zzy")), "a")
    for table in (data, {"a": np.array(data["a"])}, pl.DataFrame(data)):
        design = Design(table, "a")
        pd.testing.assert_frame_equal(design.cells, expected.cells)
        np.testing.assert_array_equal(rows_of(design).cell, rows_of(expected).cell)


def test_polars_types():
    pl = pytest.importorskip("polars")
    words = pl.Series("a", ["mid", "low", "high"])
    ordered = words.cast(pl.Enum(["none", "low", "mid", "high"])).to_frame()
    assert rows_of(Design(ordered, "a")).cell.tolist() == [2, 1, 3]
    with pytest.raises(ValueError, match="no order"):
        Design(words.cast(pl.Categorical).to_frame(), "a")
    zoned = pl.Series("a", DAYS.to_numpy()).dt.replace_time_zone("Asia/Tokyo").to_frame()
    assert Design(zoned, "a").cells["a"].tolist() == list(DAYS.tz_localize("Asia/Tokyo"))
    with pytest.raises(TypeError, match="collect"):
        Design(ordered.lazy(), "a")
    for dtype in (pl.String, pl.Categorical, pl.Enum(["x"]), pl.Int8, pl.Boolean, pl.Date):
        with pytest.raises(ValueError, match="2 missing values"):
            Design(pl.Series("a", [None, None], dtype=dtype).to_frame(), "a")


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8"])
def test_narrow_and_byte_swapped_floats(dtype):
    design = Design({"a": np.array([0.5, 0.25], dtype=dtype)}, "a")
    assert design.cells["a"].tolist() == [0.25, 0.5]


def test_single_precision_matches_the_levels_as_typed():
    data = pd.DataFrame({"a": COLUMNS["float32"]})
    design = Design(data, "a", levels={"a": [0.3, 0.2, 0.1]}, control={"a": 0.1})
    assert layout_of(design).cell_labels == ["a=0.1", "a=0.3", "a=0.2"]
    assert design.cell_index({"a": [0.2]}).tolist() == [2]
    assert len(data.merge(design.cells)) == 3


def test_other_objects_are_saved_as_text():
    layout = layout_of(Design({"a": [(1, 2), (0, 5)]}, "a"))
    assert layout.cells["a"].tolist() == [(0, 5), (1, 2)]
    assert from_json(json.dumps(encode_layout(layout)), layout.n).levels["a"] == (
        "(0, 5)",
        "(1, 2)",
    )


def test_format_one_stays_readable():
    text = """{"format": 1, "profiles": [[0, 0], [0, 1]],
        "by": [{"name": "g", "levels": [{"type": "period", "value": 648, "freq": "M"}]}],
        "factors": [{"name": "a", "control": 1, "levels": [
            1.5, "off", {"type": "decimal", "value": "2.50"},
            {"type": "date", "value": "2024-02-29"}, {"type": "time", "value": "08:30:00"},
            {"type": "timedelta", "value": 60, "unit": "s"},
            {"type": "timestamp", "value": "2024-01-01T00:00:00", "unit": "s", "zone": "UTC+01:00"},
            {"type": "interval", "left": 0.0, "right": {"type": "float", "value": "inf"},
             "closed": "left"}]}]}"""
    levels = ["off", "1.5", "2.50", "2024-02-29", "08:30:00", "0 days 00:01:00"]
    levels += ["2024-01-01 01:00:00+01:00", "[0.0, inf)"]
    assert from_json(text, range(8)).cell_labels == [f"g=2024-01, a={v}" for v in levels]
    with pytest.raises(ValueError, match="8 cells"):
        from_json(text, range(7))
    with pytest.raises(ValueError, match="Upgrade"):
        from_json(text.replace('"format": 1', '"format": 3'), range(8))


def test_arrow_timestamps_are_timestamps():
    pa = pytest.importorskip("pyarrow")
    column = pd.arrays.ArrowExtensionArray(pa.array(COLUMNS["timestamp"]))
    assert Design({"a": column}, "a").cells["a"].tolist() == list(DAYS)
