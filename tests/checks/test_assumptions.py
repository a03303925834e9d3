"""The checks of a formula's rows: against textbook tests, and on tables with and without faults."""

import re
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import reload
from scipy import stats
from statsmodels.stats.anova import anova_lm

import pymc_partitions as pmp
from pymc_partitions.checks import least_squares
from pymc_partitions.checks.least_squares import Groups, LeastSquares, Regressors
from pymc_partitions.fitting.assumptions import check_assumptions
from pymc_partitions.formula.precision import NoiseColumns
from pymc_partitions.formula.specification import specify
from pymc_partitions.storage.reading import Result

QUIET = {"progressbar": False, "random_seed": 1, "draws": 200, "cores": 1}


def grid(seed=0, **sizes):
    """Return a full factorial, with a covariate `x` and pure noise in `y`."""
    data = pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))
    x, y = np.random.default_rng(seed).normal(size=(2, len(data)))
    return data.assign(x=x, y=y)


def between(data, *columns, seed=1):
    group = data.groupby(list(columns)).ngroup()
    return np.random.default_rng([seed, len(columns)]).normal(size=group.max() + 1)[group]


def assess(formula, data, **options):
    given = (options.pop(name, None) for name in ("weights", "counts", "variance", "noise"))
    columns = NoiseColumns.read(*given)
    return check_assumptions(specify(formula, data, columns=columns, **options))


def said(formula, data, **options):
    return " ".join(assess(formula, data, **options).warnings)


def test_least_squares_against_a_dense_projection(monkeypatch):
    rng, n = np.random.default_rng(0), 150
    large, small, (x, z, y) = (
        rng.integers(20, size=n),
        rng.integers(4, size=n),
        rng.normal(size=(3, n)),
    )
    root = rng.uniform(0.5, 2, n) * (np.arange(n) > 5)
    sets = [*map(Groups.of, (small, large, large // 5)), Groups.of(large, x), Groups.of(small, z)]
    # `z` and `large` lie in the span of the sets.
    plain = np.array([z, x**2, large])
    dense = [np.eye(g.size)[g.codes].T * (1 if g.values is None else g.values) for g in sets]
    dense = (np.vstack([*dense, plain]) * root).T
    hat = dense @ np.linalg.pinv(dense, 1e-10)
    fit = LeastSquares(Regressors.of(sets, plain), root)
    np.testing.assert_allclose(fit.residuals(root * y), root * y - hat @ (root * y), atol=1e-9)
    np.testing.assert_allclose(fit.room, (root > 0) - hat.diagonal(), atol=1e-6)
    assert fit.freedom == n - 6 - np.linalg.matrix_rank(dense)
    monkeypatch.setattr(least_squares, "_EXACT_EFFORT", 0)
    np.testing.assert_allclose(
        LeastSquares(Regressors.of(sets, plain), root).room, fit.room, atol=0.2
    )


def test_an_outlier_is_the_deleted_residual_and_has_its_label():
    data = grid(id=4, a=6).rename(index="plot {}".format).drop("plot 2")
    data.loc["plot 7", "y"] += 40
    t = smf.ols("y ~ C(a) + C(id) + x", data).fit().outlier_test()["student_resid"]["plot 7"]
    text = said("y ~ pool(a) + x + (1|id)", data)
    assert text.startswith(f"Row 'plot 7' is an outlier, {t:.0f} sds")
    assert text.endswith("`family='t'`.")


@pytest.mark.parametrize("rows", [[4], [4, 30, 55], [4, 28]])
def test_outliers_neither_mask_each_other_nor_blame_their_neighbours(rows):
    data = grid(id=4, a=24)
    data.loc[rows, "y"] += 30 + 10 * np.arange(len(rows))
    named = re.match(r"Rows? ([\d, ]+) (is|are)", said("y ~ pool(a) + (1|id)", data))[1]
    assert sorted(map(int, named.split(","))) == rows


def test_outliers_in_pairs_and_without_replicates():
    pairs, table = grid(id=12, a=2), grid(a=8, b=5)
    pairs.loc[6, "y"] = table.loc[6, "y"] = 25
    assert re.match("Rows (6, 7|7, 6) .*which row of a pair", said("y ~ pool(a) + (1|id)", pairs))
    assert re.match("Row 6 is .*a strong interaction", said("y ~ pool(a, b)", table))


def test_labels_survive_dropna():
    data = grid(a=2, r=10).to_dict("list")
    data["y"][0], data["y"][9] = np.nan, 50
    assert said("y ~ pool(a)", data, dropna=True).startswith("Row 9 is")


def test_noise_by_level_is_bartletts_test():
    data = grid(a=4, r=8)
    agreed = set()
    for factor in np.linspace(1, 6, 40):
        y = data["y"] * np.where(data["a"] == 1, factor, 1)
        p = stats.bartlett(*y.to_numpy().reshape(4, 8)).pvalue
        text = said("y ~ pool(a)", data.assign(y=y - y.groupby(data["a"]).transform("mean")))
        assert bool(re.search("levels of 'a'.* at 1\\).*`noise='a'`", text)) == (p < 0.007)
        agreed.add(p < 0.007)
    assert len(agreed) == 2


def test_noise_that_grows_with_the_mean():
    data = grid(a=4, b=3, r=8)
    data["y"] = np.exp(0.6 * data["a"] + 0.3 * data["b"] + 0.2 * data["y"])
    assert re.search("grows with the mean.*`family='gamma'`", said("y ~ pool(a, b)", data))
    assert not said("np.log(y) ~ pool(a, b)", data)


def test_tied_rows_are_not_a_lack_of_noise():
    data = grid(a=12, r=3)
    data["y"] = (0.7 * data["y"]).round()
    assert (data.groupby("a")["y"].std() == 0).any()
    assert not said("y ~ pool(a)", data)


@pytest.mark.parametrize(
    ("effect", "term", "cure"),
    [("a", "C(id):C(a)", "`(1|id:a)`"), ("x", "C(id):x", "`(x|id)`")],
)
def test_a_varying_effect_has_the_f_of_an_analysis_of_variance(effect, term, cure):
    data = grid(id=10, a=2, x=4).assign(x=lambda d: d.index % 4)
    data["y"] += 2 * between(data, "id") * data[effect]
    fits = [smf.ols(f"y ~ C(a) + x + C(id) {more}", data).fit() for more in ("", f"+ {term}")]
    [text] = assess("y ~ pool(a) + x + (1|id)", data).warnings
    assert f"{effect!r} varies between the levels of 'id', {anova_lm(*fits)['F'][1]:.1f} " in text
    assert cure in text


def test_subjects_numbered_anew_and_trends_over_single_visits():
    data = grid(a=3, id=8, r=5)
    data["y"] += 2 * between(data, "a", "id")
    assert "numbered anew at each level of a" in said("y ~ pool(a) + (1|id)", data)
    assert not said("y ~ pool(a) + (1|id:a)", data)
    assert not said("y ~ pool(a) + (1|id/a)", data)
    data = grid(id=15, day=6)
    data["y"] += between(data, "id") * data["day"]
    assert "`(day|id)`" in said("y ~ pool(day) + (1|id)", data)


@pytest.mark.parametrize("family", ["bernoulli", "binomial", "poisson", "negativebinomial"])
def test_a_varying_effect_in_counts(family):
    data, rng = grid(id=20, a=2, r=30), np.random.default_rng(2)
    formula = f"{'prop(y, 5)' if family == 'binomial' else 'y'} ~ pool(a) + (1|id)"
    for sd in (0, 1):
        mean = np.exp(between(data, "id") + sd * between(data, "id", "a"))
        data["y"] = {
            "bernoulli": rng.binomial(1, mean / (1 + mean)),
            "binomial": rng.binomial(5, mean / (1 + mean)),
            "poisson": rng.poisson(mean),
            "negativebinomial": rng.negative_binomial(2, 2 / (2 + mean)),
        }[family]
        assert ("`(1|id:a)`" in said(formula, data, family=family)) == bool(sd)


def test_sound_tables_seldom_warn():
    layouts = {
        "y ~ pool(a)": {"a": 3, "r": 3},
        "y ~ pool(a, b)": {"a": 6, "b": 5},
        "y ~ pool(a, b) + x + (1|id/a)": {"id": 5, "a": 3, "b": 4},
    }
    warned = [bool(said(f, grid(seed, **own))) for f, own in layouts.items() for seed in range(60)]
    assert np.mean(warned) <= 0.05


def test_a_long_table_warns_only_of_what_changes_an_answer():
    data = grid(id=500, a=2, r=200)
    data.loc[:39, "b"], data.loc[40:, "b"] = 1, 0
    formula = "y ~ pool(a, b) + (1|id)"
    mild = data["y"] * (1 + 0.1 * data["a"]) + 0.02 * between(data, "id", "a")
    found = assess(formula, data.assign(y=mild.mask(data.index % 20_000 == 999, 7)))
    assert not found.warnings
    assert "in a sample of" in found.checked[-1]
    assert "Row 777 is" in said(formula, data.assign(y=mild.mask(data.index == 777, 500)))
    assert "`noise='b'`" in said(formula, data.assign(y=data["y"] * (1 + data["b"])))
    assert "id:a" in said(formula, data.assign(y=mild + 0.1 * between(data, "id", "a")))


@pytest.mark.parametrize(
    "options", [{}, {"method": "exact"}, {"prior": "paper"}], ids=["ais", "exact", "paper"]
)
def test_fit_warns_and_its_file_remembers(options, tmp_path):
    data = grid(a=3, r=8).rename(index=lambda row: 100 + row)
    data.loc[110, "y"] = 30
    with pytest.warns(pmp.MisfitWarning, match="Row 110 is an outlier"):
        idata = reload(pmp.fit("y ~ pool(a)", data, **options, **QUIET), tmp_path)
    report = pmp.report(idata)
    assert report.warnings[0].startswith("Row 110")
    assert "Checked: outliers; noise that differs by 'a'" in str(report)
    assert 'alt="Residuals' in report._repr_html_()

    by_fit, by_level, by_quantile = pmp.plot_residuals(idata)
    textbook = smf.ols("y ~ C(a)", data).fit()
    expected = np.column_stack([textbook.fittedvalues, textbook.get_influence().resid_studentized])
    drawn = np.array(by_fit.collections[0].get_offsets())
    np.testing.assert_allclose(np.sort(drawn, axis=0), np.sort(expected, axis=0), atol=0.006)
    assert [(t.get_text(), round(t.xy[0])) for t in by_level.texts] == [("row 110", 1)]
    assert by_quantile.texts[0].xy[0] == pytest.approx(stats.norm.ppf(23.5 / 24))
    plt.close("all")


def test_a_check_that_could_not_be_made_is_not_claimed():
    idata = pmp.fit("y ~ pool(a, b)", grid(a=2, b=2), method="exact", **QUIET)
    text = " ".join(str(pmp.report(idata)).split())
    assert "This table allows no check for outliers or uneven noise." in text
    assert "Checked" not in text
    assert "gave no warning" not in text
    with pytest.raises(ValueError, match="has no residuals"):
        pmp.plot_residuals(idata)
    # In pairs, the residuals of one level mirror those of the other.
    assert "differs by" not in str(assess("y ~ pool(a) + (1|id)", grid(id=9, a=2)).checked)
    lone = grid(a=4, r=5).query("a > 0 or r == 0")
    assert assess("y ~ pool(a)", lone).checked[0] == "outliers in 15 of the rows"


def test_noise_that_the_groups_own_spread_dwarfs_changes_no_answer():
    data = grid(a=2, id=12, r=6)
    data["y"] *= 1 + 2 * data["a"]
    assert "`noise='a'`" in said("y ~ pool(a) + (1|a:id)", data)
    data["y"] += 6 * between(data, "a", "id")
    assert not said("y ~ pool(a) + (1|a:id)", data)
    assert "`noise='a'`" in said("y ~ pool(a, r) + (1|a:id)", data)


def test_each_cure_ends_its_own_warning_and_no_other():
    data, formula = grid(id=12, a=2, b=2, r=6), "y ~ pool(a, b) + x + (1|id)"
    noisy = data.assign(y=data["y"] * (1 + 4 * data["a"]), w=(1 + 4 * data["a"]) ** -2.0)
    assert "`noise='a'`" in said(formula, noisy)
    assert not said(formula, noisy, noise="a")
    assert not said(formula, noisy, weights="w")
    assert "`noise='a'`" in said(formula, noisy, family="t")
    both = noisy.assign(y=noisy["y"] * (1 + 2 * data["b"]))
    assert "`noise=['a', 'b']`" in said(formula, both, noise="a")
    # This row would be no outlier at the noisy level.
    slipped = noisy.assign(y=noisy["y"].mask(data.index == 3, 12))
    assert said(formula, slipped, noise="a").startswith("Row 3 is")
    assert not said(formula, data.assign(y=data["y"].mask(data.index == 3, 99)), family="t")
    sloped = data.assign(y=data["y"] + between(data, "id") * data["x"])
    assert "`(x|id)`" in said(formula, sloped, family="t")
    assert not said("y ~ pool(a, b) + x + (x|id)", sloped)
    assert not said(formula, data.assign(y=np.exp(data["a"] + data["y"] / 4)), family="gamma")


def test_aggregated_rows_warn_as_their_raw_rows_do():
    data, columns = grid(id=8, a=3, r=10), {"counts": "size", "variance": "var"}
    varied = data["y"] + between(data, "id", "a")
    for y in (data["y"], varied, data["y"] * (1 + data["a"])):
        raw = data.assign(y=y)
        means = raw.groupby(["id", "a"])["y"].agg(["mean", "var", "size"]).reset_index()
        text = said("mean ~ pool(a) + (1|id)", means, **columns)
        assert text == said("y ~ pool(a) + (1|id)", raw)
        assert bool(text) != y.equals(data["y"])
        assert "varies" not in said("mean ~ pool(a) + (1|id/a)", means, **columns)


# By chance that row lies 3.8 true sds out.
@pytest.mark.filterwarnings("ignore:Row 111 is an outlier:pymc_partitions.MisfitWarning")
@pytest.mark.parametrize("options", [{"weights": "w"}, {"noise": "a"}])
def test_noisy_cells_are_no_sign_of_interactions(options):
    data = grid(a=4, b=12, r=4)
    sd = np.where(data["a"] == 0, 6.0, 1.0)
    data = data.assign(y=data["y"] * sd, w=sd**-2)
    idata = pmp.fit("y ~ pool(a, b)", data, order=1, **options, **QUIET)
    assert Result(idata).record.findings.leftover == pytest.approx(1, abs=0.4)
