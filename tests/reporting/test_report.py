import re
import subprocess
import sys
from functools import cache
from html.parser import HTMLParser
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import table
from shown import ARMS, trial, trial_fit

import pymc_partitions as pmp

QUIET = {"progressbar": False, "random_seed": 1}


@cache
def trial_report():
    return pmp.report(trial_fit())


def prose(report):
    return " ".join(str(report).split())


def row(report, start):
    """Return the other cells of the table row that has this name."""
    [line] = re.findall(rf"^  {re.escape(start)}(?: \*)?  +(.*)", str(report), re.MULTILINE)
    return re.split("  +", line)


def test_odds_ratios_agree_with_a_logistic_regression():
    data = trial().assign(lost=lambda d: d["sown"] - d["grown"])
    formula = "grown + lost ~ arm + C(dose, Treatment(2)) + heat"
    glm = smf.glm(formula, data, family=sm.families.Binomial()).fit()
    terms = {
        "3 vs 2": "C(dose, Treatment(2))[T.3]",
        f"{ARMS[1]} vs {ARMS[0]}": f"arm[T.{ARMS[1]}]",
        "heat": "heat",
    }
    for start, term in terms.items():
        size, interval, *_, reading = row(trial_report(), start)
        low, high = np.log(np.array(interval.split(" to "), dtype=float))
        assert np.log(float(size)) == pytest.approx(glm.params[term], abs=1.5 * glm.bse[term])
        assert high - low == pytest.approx(3.92 * glm.bse[term], rel=0.3)
        assert reading == "higher"


def test_it_says_what_cannot_be_told_apart_and_never_that_levels_are_equal():
    text = prose(trial_report())
    assert "arm is unordered" in text
    assert "dose is ordered, so only neighbours pool: 1 < 2 < 3." in text
    assert "The difference is unclear for: 1 and 2." in text
    assert "shown for 4 of the 6 pairs" in text
    assert "It is unclear whether there is an interaction between arm and dose." in text
    assert not re.search("equal|the same|identical|no effect|do(es)? not differ", text)
    assert [row(trial_report(), arm)[-1] for arm in ARMS] == ["b", "a", "b", "a"]
    assert max(map(len, str(trial_report()).splitlines())) <= 100


def test_maximize_picks_the_end():
    assert "highest cells" in prose(trial_report())
    assert "lowest cells" in prose(trial_report())
    low = pmp.report(trial_fit(), maximize=False)
    assert "highest cells" not in prose(low)
    best = pmp.best_arm(trial_fit(), maximize=False).sort_values("p_best").iloc[-1]
    name = f"arm={best['arm']}, dose={best['dose']}"
    assert float(row(low, name)[-1].lstrip(">")) == pytest.approx(best["p_best"], abs=0.011)
    with pytest.raises(TypeError, match="`maximize` must be True, False or None"):
        pmp.report(trial_fit(), maximize="low")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_file_is_self_contained_and_levels_stay_text(tmp_path):
    before = plt.get_fignums()
    source = trial_report().save(tmp_path / "r.html").read_text(encoding="utf-8")
    page = Page(source)
    assert plt.get_fignums() == before
    assert not page.tags & {"b", "script", "link"}
    assert all(arm in page.text for arm in ARMS)
    assert [link[:27] for link in page.links] == ["data:image/png;base64,iVBOR"] * 3
    assert not re.search(r"url\(|@import|://", source)
    assert trial_report()._repr_html_() in source
    with pytest.raises(ValueError, match=r"`path` must end in \.html"):
        trial_report().save(tmp_path / "r.pdf")


@pytest.mark.long
def test_a_saved_result_is_reported_without_pymc(tmp_path):
    trial_fit().to_netcdf(tmp_path / "fit.nc")
    script = (
        "import sys, arviz, pymc_partitions as pmp; "
        "print(pmp.report(arviz.from_netcdf('fit.nc'))); assert 'pymc' not in sys.modules"
    )
    found = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert found.strip() == str(trial_report())


@pytest.mark.parametrize("method", ["ais", "rashomon"])
def test_hand_written_models_are_reported_with_every_warning(fits, method):
    report = pmp.report(fits(method), prob=0.9)
    assert "A hand-written model" in prose(report)
    assert "Levels of a (site=1)" in prose(report)
    assert set(pmp.diagnostics(fits(method)).warnings) < set(report.warnings)
    assert all(warning in prose(report) for warning in report.warnings)
    assert ("truncated" in prose(report)) == (method == "rashomon")
    options = {"baseline": 0, "average": ["a", "b"], "prob": 0.9}
    expected = pmp.effects(fits(method), "site", **options).iloc[0]
    size, interval, _, pooled, _ = re.split("  +", re.findall("1 vs 0.*", str(report))[-1])[1:]
    found = np.array([size, *interval.split(" to ")], dtype=float)
    np.testing.assert_allclose(found, expected[["mean", "lower", "upper"]].astype(float), atol=0.01)
    assert pooled == "-"


def test_controls_interactions_and_terminal_codes():
    data = table((4, 2), 30, seed=2, step=0.0)
    data["y"] += 2.0 * (data["a"] > 0) * (1 + data["b"])
    data["b"] = np.array(["1\x1b[2J", "2\nx"])[data["b"]]
    levels = {"b": sorted(set(data["b"]))}
    report = pmp.report(pmp.fit("y ~ pool(a, b)", data, control={"a": 0}, levels=levels, **QUIET))
    assert "\x1b" not in str(report)
    assert "A difference from the control is shown for all 3 levels." in prose(report)
    found = re.search(
        r"a depends on b: for . vs 0, the difference is (\S+).*?but (\S+)", prose(report)
    )
    np.testing.assert_allclose(np.array(found.groups(), dtype=float), [2, 4], atol=0.75)


def test_a_large_design_gets_a_short_report():
    data = table((30, 3, 2, 2, 2, 2), 1, seed=0, step=0.0)
    data["y"] += 2 * (data["a"] > 14) + data["f"]
    idata = pmp.fit("y ~ pool(a, b, c, d, e, f)", data, order=1, draws=200, **QUIET)
    report = pmp.report(idata)
    assert len(str(report).splitlines()) < 170
    assert "Interactions of more than 1 factor are left out" in prose(report)
    assert "An interaction is shown" not in prose(report)
    assert "Levels of f" in prose(report)
    assert "neighbours from 0 to 14; neighbours from 15 to 29" in prose(report)
    assert not re.search(r" 0\.0+ to 0\.0+ ", prose(report))
    # Any of the factors without an effect may be held.
    assert re.search("Only the cells with [bcde]=\\d(, [bcde]=\\d)* are", report._repr_html_())


def test_a_control_is_not_credited_with_another_factors_effect():
    data = table((3, 3), 40, seed=3, step=0.0).query("a > 0 or b == 0")
    data = data.assign(y=data["y"] + 3 * (data["b"] > 0))
    idata = pmp.fit("y ~ pool(a, b)", data, control={"a": 0, "b": 0}, **QUIET)
    size = re.search(r"Levels of a.*? 1 vs 0 (\S+)", prose(pmp.report(idata)))[1]
    assert abs(float(size)) < 0.7
    assert "compared only with b switched off" in prose(pmp.report(idata))


@pytest.mark.parametrize("name", ["v2-pymc6-groups-ais", "v2-pymc5-binomial-fit-smc"])
def test_a_result_of_the_earlier_prior_says_so(name):
    idata = az.from_netcdf(Path(__file__).parents[1] / "storage" / "saved" / f"{name}.nc")
    text = prose(pmp.report(idata))
    assert "An earlier version fitted this" in text
    assert "Priors:" not in text
