from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from cases import Case, fit, reload

import pymc_partitions as pmp

# Only a result of `fit` has residuals.
PLOTS = [
    getattr(pmp, name)
    for name in pmp.__all__
    if name.startswith("plot_") and name != "plot_residuals"
]
# The crowded designs have few rows, so the paper's prior pools away some of their steps.
pytestmark = pytest.mark.filterwarnings("ignore:The model pools levels that differ")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def drawn(axes):
    axes = list(np.ravel(axes))
    axes[0].figure.canvas.draw()
    return axes


@pytest.fixture(scope="module", params=[((12, 40), 0), ((3, 2, 4, 3), 3), ((300,), 0)], ids=str)
def crowded(request):
    shape, groups = request.param
    case = Case.of(shape, 3, seed=0, groups=groups)
    names = {
        f: [f"${1000 * k:,} <b>or$ more" for k in range(n)]
        for f, n in zip(case.factors, shape, strict=True)
    }
    data = case.data.assign(**{f: np.array(names[f])[case.data[f]] for f in case.factors})
    case.design = pmp.Design(data, case.factors, by=case.by, levels=names)
    return fit(case.model(1.0, g=1000))


@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.long
def test_labels_stay_text_and_do_not_overlap(crowded, plot):
    for ax in drawn(plot(crowded)):
        for axis in (ax.xaxis, ax.yaxis):
            labels = [label for label in axis.get_ticklabels() if label.get_text()]
            boxes = [label.get_window_extent() for label in labels]
            assert not any(one.overlaps(other) for one, other in pairwise(boxes))
            for text in (label.get_text() for label in labels if "<b>" in label.get_text()):
                assert text.count("$") == text.count("\\$")


@pytest.mark.parametrize("method", ["ais", "exact", "rashomon", "pm.sample"])
@pytest.mark.parametrize("plot", PLOTS)
@pytest.mark.long
def test_any_reloaded_result_can_be_plotted(fits, method, plot, tmp_path):
    idata = reload(fits(method), tmp_path)
    if plot is pmp.plot_annealing and method in ("exact", "rashomon"):
        with pytest.raises(ValueError, match="no annealing run"):
            plot(idata)
        return
    axes = drawn(plot(idata))
    assert all(ax.has_data() for ax in axes)
    assert ("truncated" in axes[-1].get_title("left")) == (method == "rashomon")


def test_plots_show_the_answers_on_the_given_axes(small, fits):
    idata, (_, axes) = fits("ais"), plt.subplots(4)
    assert pmp.plot_cuts(idata, "a", where={"site": 1}, ax=axes[0]) is axes[0]
    widths = [bar.get_width() for bar in axes[0].containers[0]]
    np.testing.assert_allclose(widths, pmp.cut_probabilities(idata)["probability"][3:5])

    raw, mean = pmp.plot_means(idata, where={"site": 1}, ax=axes[1]).lines
    np.testing.assert_allclose(mean.get_xdata(), pmp.summary(idata)["mean"][6:])
    expected = small.data.groupby(["site", "a", "b"])["y"].mean().loc[1]
    np.testing.assert_allclose(raw.get_xdata()[~np.isnan(raw.get_xdata())], expected)

    pmp.plot_confidence(idata, minus=fits("rashomon"), edges=0.3, ax=axes[2:])
    tables = [
        pmp.confidence(r, edges=0.3).query("site == 1").iloc[:, -5:]
        for r in (idata, fits("rashomon"))
    ]
    np.testing.assert_allclose(axes[3].images[0].get_array(), (tables[0] - tables[1]).T)


def test_the_hasse_diagram_shows_the_representative_pools(fits):
    axes, pools = pmp.plot_hasse(fits("exact")), pmp.representative_partition(fits("exact"))
    for site, ax in enumerate(axes):
        assert {int(text.get_text().split("#")[1]) for text in ax.texts} == set(
            pools.index[pools["site"] == site]
        )
        for mean, number in (text.get_text().split("#") for text in ax.texts):
            assert float(mean) == pytest.approx(pools["mean"][int(number)], abs=0.006)


def test_the_rashomon_curves(small, fits):
    size, mass = (ax.lines[0] for ax in pmp.plot_rashomon(fits("exact"), 2.0))
    exact = small.exact()
    inside = exact.log_joint >= exact.log_joint.max() - 2
    assert size.get_ydata()[-1] == inside.sum()
    found = np.interp(2.0, mass.get_xdata()[:-1], mass.get_ydata()[:-1])
    assert found == pytest.approx(exact.probability[inside].sum(), abs=0.02)


def test_html_in_labels_is_escaped_in_reprs(crowded):
    assert "<b>" not in crowded["posterior"]._repr_html_()
    assert "<b>" not in pmp.summary(crowded)._repr_html_()


def test_limits_say_how_to_select():
    idata = fit(Case.of((2,), 3, seed=0, groups=12).model(), "exact")
    with pytest.raises(ValueError, match=r"12 panels.*`where`"):
        pmp.plot_hasse(idata)
    assert len(pmp.plot_hasse(idata, where={"site": [3, 4]})) == 2
    with pytest.raises(ValueError, match="must hold 2 Matplotlib axes"):
        pmp.plot_rashomon(idata, ax=plt.gca())
    with pytest.raises(ValueError, match=r"`x` and `color` are both 'a'"):
        pmp.plot_interaction(idata, "a", "a")
    with pytest.raises(ValueError, match="`y` names 'z'"):
        pmp.plot_pools(idata, y="z")
    large = fit(Case.of((2, 2), 2, seed=0, groups=25).model(), "exact", draws=50)
    with pytest.raises(ValueError, match=r"25 panels.*`where=\{'site': '0'\}`"):
        pmp.plot_pools(large)
    assert pmp.plot_pools(large, where={"site": "0"}).images
    with pytest.raises(ValueError, match=r"25 levels.*Make it `x`"):
        pmp.plot_interaction(large, color="site")
    assert pmp.plot_interaction(large)[0].get_xlabel() == "site"


def test_a_chain_with_unknown_scales_gets_rashomon_curves_from_its_draws(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.GPriorNormal("y", partition, small.y, sigma=pm.HalfNormal("sigma"))
    unknown = fit(model, "pm.sample", draws=200, tune=50, chains=1)
    assert len(pmp.plot_means(unknown).lines) == 2
    counts = np.unique(unknown["posterior"]["partition"][0], axis=0, return_counts=True)[1]
    size, mass = (ax.lines[0] for ax in pmp.plot_rashomon(unknown, 20))
    assert size.get_ydata()[-1] == (counts >= 5).sum()
    assert mass.get_ydata()[-1] == pytest.approx(counts[counts >= 5].sum() / 200)
    with pytest.raises(ValueError, match="No partition was drawn 5 times"):
        pmp.plot_rashomon(unknown.isel(draw=slice(4)))
