"""Formulas, columns and outcomes that are easy to misread. A cure that is named must work."""

import datetime as dt
import unicodedata

import arviz as az
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_partitions as pmp
from pymc_partitions.formula.new_rows import read_new_rows
from pymc_partitions.formula.specification import specify

RNG, N = np.random.default_rng(0), 240
ROWS = pd.DataFrame({"a": np.arange(N) % 3, "g": np.arange(N) // 24, "x": RNG.normal(size=N)})
ROWS["f"], ROWS["h"] = RNG.choice([*"pq"], N), RNG.choice([*"uv"], N)
ROWS["y"] = RNG.normal(ROWS.a)


def fit(formula, rows, **options):
    return pmp.fit(
        formula, rows, **{"draws": 400, "random_seed": 1, "progressbar": False} | options
    )


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("poly(x, 2, raw=True)", ["1", "x", "x ** 2"]),
        ("0 + poly(x, 2, raw=True):f", [f"x ** {k} * (f == '{f}')" for k in (1, 2) for f in "pq"]),
        ("0 + f:h", [f"(f == '{f}') & (h == '{h}')" for f in "pq" for h in "uv"]),
        ("0 + f + h", ["f == 'p'", "f == 'q'", "h == 'v'"]),
        ("-1 + x", ["x"]),
        ("x + -1", ["x"]),
    ],
)
def test_every_column_of_a_group_term_gets_its_slopes(term, columns):
    found = specify(f"y ~ pool(a) + ({term}|g)", ROWS)
    expected = [ROWS.eval(own, engine="python") * np.ones(N) for own in columns]
    assert_allclose([getattr(own, "values", np.ones(N)) for own in found.groupings], expected)
    again = read_new_rows(found.recipe, ROWS).slopes
    assert_allclose([np.ones(N) if own is None else own for own in again], expected)


@pytest.mark.parametrize(
    "values", [ROWS.x.clip(0), ROWS.x.clip(None, 0), ROWS.x * (abs(ROWS.x) > 2)]
)
def test_a_spline_of_tied_values_has_all_its_columns(values):
    [term] = specify("y ~ pool(a) + bs(x, df=8)", ROWS.assign(x=values)).covariates
    basis = np.column_stack([np.ones(N), term.values])
    assert np.linalg.matrix_rank(basis) == 9
    assert_allclose(basis @ np.linalg.lstsq(basis, values**3)[0], values**3, atol=1e-8)


@pytest.mark.parametrize("terms", ["pool(a)", "pool(h, by=a)", "pool(h) + C(a)"])
def test_a_level_that_dropna_takes_is_named(terms):
    rows = ROWS.assign(y=np.sin(ROWS.index).where(ROWS.a < 2))
    with pytest.warns(UserWarning, match="leaves no row with a = 2"):
        idata = fit(f"y ~ {terms}", rows, dropna=True)
    assert "That left no row with a = 2." in " ".join(str(pmp.report(idata)).split())
    specify(f"y ~ {terms}", rows.query("a < 2"), dropna=True)


def test_loo_takes_rows_that_are_certain():
    rows = ROWS.assign(x=np.r_[900, ROWS.x[1:]], n=np.r_[5, 0, np.full(N - 2, 5)])
    rows["s"] = np.random.default_rng(1).binomial(rows.n, expit(rows.x))
    idata = fit("prop(s, n) ~ pool(a) + x", rows, family="binomial", log_likelihood=True)
    [values] = idata["log_likelihood"].data_vars.values()
    assert abs(values[..., :2]).max() < 1e-11
    found = az.loo(idata, pointwise=True)
    assert np.max(found.pareto_k[:2]) < 0.5


def test_the_exact_sum_draws_its_scales_from_their_density():
    rows, priors = ROWS[:12].assign(a=np.arange(12) % 2), {"step": 1e-6}
    idata = fit("y ~ pool(a)", rows, method="exact", priors=priors, draws=2000)
    sigma, grid, unit = (
        np.ravel(idata["posterior"]["sigma"]),
        np.linspace(0.2, 6, 600),
        np.std(rows.y),
    )
    each = [stats.multivariate_normal(cov=s**2 * np.eye(12) + 4 * unit**2) for s in grid]
    density = [own.pdf(rows.y - rows.y.mean()) for own in each] * stats.halfnorm.pdf(grid, 0, unit)
    total = (np.cumsum(density) - density / 2) / density.sum()
    assert stats.kstest(sigma, lambda x: np.interp(x, grid, total)).pvalue > 0.001


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
@pytest.mark.parametrize(
    ("terms", "part"),
    [("", "0 * x"), (" + x", "x"), (" + (1|g)", "0 * x"), (" + (x|g)", "sin(g) * x")],
)
def test_rows_without_noise_are_refused(family, terms, part):
    rows = ROWS.assign(g=ROWS.index // 8).eval(f"y = a + {part}")
    link = np.exp if family == "gamma" else np.array
    with pytest.raises(ValueError, match="its noise is zero or lost to rounding"):
        pmp.build_model(f"y ~ pool(a){terms}", rows.assign(y=link(rows.y)), family=family)


def test_gamma_rows_of_uneven_noise_get_a_cure_that_works():
    rows = pd.DataFrame({"arm": np.repeat([*"abc"], [200, 200, 20])})
    shape = np.where(rows.arm == "c", 1, 25)
    rows["y"] = np.random.default_rng(0).gamma(shape, 10 / shape)
    with pytest.warns(pmp.MisfitWarning, match="Use `family='gaussian'` with `noise='arm'`"):
        fit("y ~ pool(arm)", rows, family="gamma")
    idata = fit("y ~ pool(arm)", rows, noise="arm")
    found, noise = pmp.summary(idata), idata["posterior"]["noise_sigma"].mean(("chain", "draw"))
    assert_allclose(noise, rows.groupby("arm").y.std(), rtol=0.15)
    assert found["lower"][2] < 10 < found["upper"][2]


@pytest.mark.parametrize(
    ("formula", "value", "options"),
    [
        ("prop(y, 1)", 0, {"family": "binomial"}),
        ("prop(y, 1)", 1, {"family": "binomial"}),
        ("y", False, {"family": "bernoulli"}),
        ("y", "no", {"family": "bernoulli", "levels": {"y": ["no", "yes"]}}),
        ("y", 0, {"family": "poisson"}),
    ],
)
def test_no_events_yet_give_bounds(formula, value, options):
    given = f"{formula} ~ pool(a)", ROWS[:60].assign(y=value)
    with pytest.warns(UserWarning, match="only bound the means"):
        found = pmp.summary(idata := fit(*given, **options))
    assert "only bound the means" in " ".join(pmp.report(idata).warnings)
    with (
        pytest.warns(UserWarning, match="only bound"),
        pytest.raises(ValueError, match="Leave `prior` out"),
    ):
        fit(*given, prior="paper", **options)
    bound = 1 - found["lower"] if value == 1 else found["upper"]
    # Between Jeffreys's bounds for all 60 rows and, with room to spare, for a cell's 20.
    assert bound.between(0.5 * stats.beta.isf(0.025, 0.5, 60.5), stats.beta.isf(0.025, 1, 20)).all()


def test_an_exposure_that_was_not_logged():
    rows = ROWS.assign(years=np.linspace(1, 20, N))
    rows["y"] = np.random.default_rng(0).poisson(0.5 * rows.years)
    cure = r"write offset\(np.log\(years\)\)"
    with pytest.warns(UserWarning, match=cure):
        specify("y ~ pool(a) + offset(years)", rows, family="poisson")
    with pytest.raises(ValueError, match=f"runs from 365 to 7300.*{cure}"):
        fit("y ~ pool(a) + offset(years)", rows.eval("years = 365 * years"), family="poisson")
    specify("y ~ pool(a) + offset(e)", rows.assign(e=np.log(rows.years)), family="poisson")
    found = pmp.summary(fit("y ~ pool(a) + offset(np.log(years))", rows, family="poisson"))
    assert_allclose((found["mean"] - 0.5) / found["sd"], 0, atol=3)


@pytest.mark.parametrize("terms", ["pool(a, h)", "pool(a) + (1|g)"])
def test_an_outcome_of_nearly_all_zeros_is_checked_without_dividing_by_zero(terms):
    rows = ROWS.assign(y=np.where(ROWS.index % 50 == 7, 20.0 + ROWS.index, 0))
    with pytest.warns(pmp.MisfitWarning):
        fit(f"np.log1p(y) ~ {terms}", rows)


def test_too_many_group_effects_are_refused_before_sampling():
    n = 6000
    rows = pd.DataFrame({"a": np.arange(n) % 2, "g": np.arange(n) // 3, "h": np.arange(n) % 500})
    rows["y"] = np.random.default_rng(0).normal(size=n)
    with pytest.raises(ValueError, match=r"2,000 groups 499 slopes.*\(1\|g\) \+ \(1\|g:x\)"):
        fit("y ~ pool(a) + (C(h)|g)", rows)
    with pytest.raises(ValueError, match=r"8.9 GiB.* 2,000 coefficients of '1\|g'. Lower `draws`"):
        fit("y ~ pool(a) + (1|g)", rows, draws=150_000)


DAYS = [dt.date(2024, 1, 1) + dt.timedelta(k // 8) for k in range(N)]


def test_dates_are_no_covariate():
    table = pl.DataFrame({"a": ROWS.a.to_numpy(), "y": ROWS.y.to_numpy(), "day": DAYS})
    with pytest.raises(ValueError, match="'day' holds dates or times"):
        specify("y ~ pool(a) + day", table)
    with pytest.warns(UserWarning, match="each of its 30 days gets a coefficient"):
        specify("y ~ pool(a) + day", table.cast({"day": str}))
    assert len(specify("y ~ pool(a) + C(day)", table).covariates[0].labels) == 29
    assert list(specify("y ~ pool(day)", table).design.cells["day"]) == DAYS[::8]


@pytest.mark.parametrize(
    "days", [["01/03/2024", "02/02/2024", "03/01/2024"], ["1.3.2024", "2.2.2024", "3.1.2024"]]
)
def test_dates_that_could_be_day_first_or_month_first(days):
    rows = ROWS.assign(day=np.take(days, ROWS.a))
    with pytest.warns(UserWarning, match="day-first or month-first.*dayfirst=True"):
        specify("y ~ pool(day)", rows)
    cured = specify("y ~ pool(day)", rows.assign(day=pd.to_datetime(rows.day, dayfirst=True)))
    assert list(cured.design.cells["day"].dt.month) == [1, 2, 3]


@pytest.mark.parametrize("ending", ["\tmore", "\r\nsecond line", "\n"])
@pytest.mark.parametrize("terms", ["pool(f)", "pool(a, by=f)", "pool(a) + f", "pool(a) + (1|id)"])
def test_labels_that_differ_by_a_tab_or_line_break(terms, ending):
    rows = pd.concat([ROWS] * 10, ignore_index=True).assign(
        id=lambda t: "s" + (t.index // 2).astype(str)
    )
    rows.loc[3, ["f", "id"]] += ending
    # Warnings are errors here.
    with pytest.raises(
        (UserWarning, ValueError), match=r"may be a slip for|only in case or spaces"
    ):
        specify(f"y ~ {terms}", rows)


def test_arrows_string_views():
    pa = pytest.importorskip("pyarrow")
    views = {k: pa.array(list(ROWS[k]), pa.string_view()) for k in "fh"}
    rows = ROWS.assign(**{k: pd.arrays.ArrowExtensionArray(own) for k, own in views.items()})
    found, plain = (specify("y ~ pool(f) + h + x:I(f == 'p')", own) for own in (rows, ROWS))
    pd.testing.assert_frame_equal(found.design.cells, plain.design.cells)
    assert found.recipe["covariates"] == plain.recipe["covariates"]


@pytest.mark.filterwarnings("ignore::pymc_partitions.MonteCarloWarning")
@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_names_that_netcdf_would_refuse_or_change(engine, tmp_path):
    if engine == "netcdf4":
        pytest.importorskip("netCDF4")
    long, accent = "é" * 130, unicodedata.normalize("NFD", "âge")
    arms = np.take(["control", "two\nlines", f"a/{accent}"], ROWS.index // 3 % 3)
    rows = ROWS.assign(arm=arms, **{long + "1": ROWS.x, long + "2": ROWS.x**2, accent: ROWS.g})
    formula = f"y ~ pool(a) + arm:pool(h) + `{long}1` + `{long}2` + (0 + f + `{long}1`|`{accent}`)"
    rows["f"] = rows.f.replace("p", "p\nr")
    idata = fit(formula, rows, draws=40, chains=1, method="smc")
    for name in (*idata["posterior"].variables, *idata["constant_data"].variables):
        assert name.isprintable()
        assert unicodedata.is_normalized("NFC", name)
        assert len(name.encode()) < 256
    idata.to_netcdf(tmp_path / "saved.nc", engine=engine)
    loaded = az.from_netcdf(tmp_path / "saved.nc", engine=engine)
    pd.testing.assert_frame_equal(pmp.predict(loaded, rows), pmp.predict(idata, rows))
    pd.testing.assert_frame_equal(pmp.effects(loaded, "arm"), pmp.effects(idata, "arm"))
