import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import table
from matplotlib.legend import Legend
from matplotlib.text import Text
from shown import ARMS, trial, trial_fit

import pymc_partitions as pmp
from pymc_partitions.plots.wording import numbers

PLOTS = [getattr(pmp, name) for name in pmp.__all__ if name.startswith("plot_")]
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def words(axes):
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    texts = [text.get_text() for text in figure.findobj(Text) if text.get_visible()]
    assert all(text.count("$") == text.count("\\$") for text in texts if "mathdefault" not in text)
    return " ".join(" ".join(texts).replace("\\$", "$").split())


def ticks(axis):
    return [" ".join(t.get_text().replace("\\$", "$").split()) for t in axis.get_ticklabels()]


def labelled(artists, label):
    return [artist for artist in artists if artist.get_label() == label]


@pytest.mark.parametrize("plot", PLOTS)
def test_every_figure_names_the_levels_and_the_outcome(plot):
    found = words(plot(trial_fit()))
    if plot in (pmp.plot_annealing, pmp.plot_rashomon):
        assert "rung" in found or "epsilon" in found
        return
    if plot is pmp.plot_residuals:
        by_arm = words(plot(trial_fit(), x="arm"))
        assert all(arm in by_arm for arm in ARMS)
        assert "fitted value, on the logit scale" in found
        return
    assert all(arm in found for arm in ARMS)
    assert "grown" in found
    if plot not in (pmp.plot_cuts, pmp.plot_confidence):
        assert "without data" in found or "no data" in found


def test_the_interaction_plot_shows_the_summary_and_the_raw_means():
    ax, cells = pmp.plot_interaction(trial_fit(), prob=0.8), pmp.summary(trial_fit(), 0.8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("dose", "proportion of grown")
    legend = [text.get_text().replace("\\", "") for text in ax.figure.legends[0].get_texts()]
    assert legend == list(cells["arm"].unique())
    means = np.concatenate([line.get_ydata() for line in labelled(ax.lines, "mean")])
    np.testing.assert_allclose(means, cells["mean"])
    bars = [s[:, 1] for c in ax.collections if hasattr(c, "get_segments") for s in c.get_segments()]
    np.testing.assert_allclose(np.sort(bars, 0), np.sort(cells[["lower", "upper"]], 0))
    totals = trial().groupby(["arm", "dose"])[["grown", "sown"]].sum().loc[legend]
    discs = labelled(ax.collections, "raw")
    raw = np.concatenate([each.get_offsets()[:, 1] for each in discs])
    np.testing.assert_allclose(raw, totals["grown"] / totals["sown"])
    assert np.ptp(np.concatenate([each.get_sizes() for each in discs]) / totals["sown"]) < 1e-9
    hollow = [y for line in ax.lines if line.get_mfc() == "white" for y in line.get_ydata()]
    assert hollow == list(cells["mean"][cells["n"] == 0])


def test_the_pool_map_puts_alike_levels_together_and_draws_their_cuts():
    ax, cells = pmp.plot_pools(trial_fit()), pmp.summary(trial_fit())
    order = ticks(ax.xaxis)
    assert (set(order[:2]), set(order[2:])) == (set(ARMS[::2]), set(ARMS[1::2]))
    expected = cells.pivot_table("mean", "dose", "arm", observed=True)[order]
    np.testing.assert_allclose(ax.images[0].get_array(), expected)
    cuts = pmp.cut_probabilities(trial_fit())
    mass = {frozenset((c.below, c.above)): c.probability for c in cuts.itertuples()}
    [lines] = labelled(ax.collections, "cuts")
    assert len(lines.get_segments()) == 3 * 3 + 4 * 2
    for ((x, y), (end, _)), colour in zip(lines.get_segments(), lines.get_colors(), strict=True):
        levels, at = (order, int(x)) if x == end else ([1, 2, 3], int(y))
        assert colour[3] == pytest.approx(mass[frozenset(levels[at : at + 2])])
    [hatched] = ax.collections[0].get_paths()
    assert tuple(hatched.vertices[0] + 0.5) == (order.index("_x"), 0)


def test_the_cuts_of_an_unordered_factor_are_its_pairs():
    ax = pmp.plot_cuts(trial_fit(), where={"arm": ARMS[::2], "dose": [2, 3]})
    assert ticks(ax.yaxis) == ["arm: $5 or $6 | _x", "dose: 2 | 3"]
    expected = pmp.cut_probabilities(trial_fit())["probability"][[1, 7]]
    np.testing.assert_allclose([bar.get_width() for bar in ax.containers[0]], expected)


def test_the_hasse_diagram_joins_blocks_only_if_their_levels_are_pooled():
    data = table((4, 3, 3), 8, seed=0, step=0.0)
    data["y"] += 3 * (data["a"] > 1) + 3 * (data["c"] > 1)
    idata = pmp.fit("y ~ pool(a, b, c)", data, prior="paper", **QUIET)
    assert pmp.top_partitions(idata, 1)["partition"][0] == "a: 0, 1 | 2, 3; c: 0, 1 | 2"
    ax = pmp.plot_hasse(idata)
    [joined], [cut] = (labelled(ax.collections, name) for name in ("same pool", "cut"))
    assert (len(joined.get_segments()), len(cut.get_segments())) == (18 + 24 + 1, 9 + 1)
    assert max(np.ptp(s, axis=0).max() for s in joined.get_segments() + cut.get_segments()) <= 1
    rows = pmp.plot_means(idata)
    assert len(set(ticks(rows.yaxis))) == 36


@pytest.mark.parametrize("plot", [pmp.plot_interaction, pmp.plot_pools])
def test_profiles_become_panels_and_absent_cells_stay_blank(plot):
    data = table((3, 3), 4, seed=1, groups=2).query("a > 0 or b == 0")
    options = {"prior": "paper", "control": {"a": 0, "b": 0}, **QUIET}
    idata = pmp.fit("y ~ pool(a, b, by=site)", data, **options)
    axes = plt.subplots(2)[1]
    assert list(plot(idata, ax=axes)) == list(axes)
    assert [ax.get_title("left") for ax in axes] == ["site=0", "site=1"]
    expected = pmp.summary(idata).query("site == 1").pivot_table("mean", "b", "a", observed=True)
    if plot is pmp.plot_pools:
        np.testing.assert_allclose(axes[1].images[0].get_array().filled(np.nan), expected)
        assert "never pooled" in words(axes)
    else:
        found = np.concatenate([line.get_ydata() for line in labelled(axes[1].lines, "mean")])
        np.testing.assert_allclose(found, pd.Series(expected.to_numpy().ravel()).dropna())


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([2.44, 15.7], ["2.4", "15.7"]),
        ([1e6 + 0.5, 1e6 + 4], ["1,000,000.5", "1,000,004.0"]),
        ([-0.001, 0.9], ["0.00", "0.90"]),
        ([1.23e-7, 9e-7], ["1.2e-07", "9.0e-07"]),
        ([0.0, 0.0], ["0.00", "0.00"]),
    ],
)
def test_numbers_resolve_their_range(values, expected):
    assert numbers(values) == expected


def test_legends_in_the_users_axes_hide_neither_each_other_nor_cells():
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4))
    pmp.plot_interaction(trial_fit(), ax=left)
    pmp.plot_pools(trial_fit(), ax=right)
    figure.draw_without_rendering()
    (legend,) = left.findobj(Legend)
    named = [text.get_text().replace("\\", "") for text in legend.get_texts()]
    assert {*ARMS, "posterior mean"} <= set(named)
    assert right.get_legend().get_window_extent().y0 >= right.get_window_extent().y1 - 1e-6
