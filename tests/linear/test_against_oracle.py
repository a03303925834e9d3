"""`fit` against independent importance sampling, for every family and every kind of term."""

import re
from dataclasses import dataclass, field
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pytest
import step_oracle
from scipy.special import expit, logit

import pymc_partitions as pmp
from pymc_partitions.linear import tuning
from pymc_partitions.linear.target import View

# Cells are compared on the scale of the link, where their tails are short.
pytestmark = pytest.mark.filterwarnings("ignore:A few huge draws decide")


@dataclass(frozen=True)
class Problem:
    family: str = "gaussian"
    shape: tuple = (3, 2)
    unordered: int = 0
    by: bool = False
    terms: str = ""
    rows: int = 24
    base: float = 0.0
    wall: bool = False
    step: float = 0.6
    options: tuple = field(default=())

    @property
    def table(self):
        rng, n = np.random.default_rng(self.rows), self.rows
        n_cells = (1 + self.by) * np.prod(self.shape)
        cell = np.arange(n) % n_cells
        site, *levels = np.unravel_index(cell, (1 + self.by, *self.shape))
        data = pd.DataFrame(dict(zip("abc", levels, strict=False))).assign(cell=cell, site=site)
        data["x"], data["years"] = rng.normal(50, 4, n) + 2 * data["a"], rng.uniform(0.5, 2, n)
        data["g"], data["h"] = rng.permutation(n) % 4, rng.permutation(n) % 3
        eta = self.base + self.step * (data["a"] == 1) + 0.3 * rng.normal(size=4)[data["g"]]
        data["plot"] = data["a"] + self.shape[0] * (np.arange(n) // n_cells)
        if "plot" in self.terms:
            eta += 0.8 * rng.normal(size=n)[data["plot"]]
        data["w"], data["z"] = np.exp(np.sin(np.arange(n))) * 5, np.cos(3.0 * np.arange(n)) + 0.5
        data["treated"], data["second"] = np.arange(n) // n_cells % 2, 1.0 * (data["a"] == 1)
        eta += ("treated" in self.terms) * 1.2 * data["treated"] * (data["a"] > 0)
        data["trials"] = rng.integers(1, 9, n) if self.family == "binomial" else 1
        data["y"] = {
            "gaussian": rng.normal(eta),
            "poisson": rng.poisson(np.exp(eta)),
            "negativebinomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
        }.get(self.family, rng.binomial(data["trials"], expit(eta)))
        if self.family == "gamma":
            data["y"] = rng.gamma(3, np.exp(eta) / 3)
        elif self.family == "t" or "noise" in dict(self.options):
            spread = 1 + 2 * (data["h"] == 0) * ("noise" in dict(self.options))
            data["y"] = eta + spread * rng.standard_t(2 if self.family == "t" else 99, n)
        data["y"] *= (data["a"] > 0) | (not self.wall)
        return data

    def fit(self, method):
        factors = [
            f"unordered({f})" if i < self.unordered else f
            for i, f in enumerate("abc"[: len(self.shape)])
        ]
        pool = ", ".join(factors + ["by=site"] * self.by)
        response = "prop(y, trials)" if self.family == "binomial" else "y"
        return pmp.fit(
            f"{response} ~ pool({pool}) {self.terms}",
            self.table,
            family=self.family,
            method=method,
            draws=2000,
            random_seed=1,
            progressbar=False,
            **dict(self.options),
        )


PROBLEMS = {
    "plain": Problem(),
    "one row a cell": Problem(shape=(3, 3), rows=9),
    "empty cells": Problem(shape=(3, 3), rows=8),
    "profiles": Problem(shape=(3,), by=True, terms="+ x"),
    "unordered profiles": Problem(shape=(3,), unordered=True, by=True, step=1.5),
    "unordered": Problem(shape=(4, 2), unordered=True),
    "two unordered": Problem(shape=(3, 3), unordered=2, rows=22, step=1.5),
    "unordered with groups": Problem(shape=(3, 3), unordered=True, terms="+ x + (1|g)", rows=23),
    "two groupings": Problem(terms="+ x + (1|g) + (1|h)"),
    "whole plots": Problem(terms="+ (1|plot)", step=2.0),
    "a large step": Problem(shape=(4,), step=6.0),
    "own priors": Problem(
        options=(("priors", {"step": 0.3, "pooling": 0.6, "interaction": 1.5}),), step=1.2
    ),
    "order one": Problem(shape=(2, 2, 2), options=(("order", 1),)),
    "paper": Problem(terms="+ x + (1|g)", options=(("prior", "paper"),)),
    "paper counts": Problem("poisson", (3,), by=True, terms="+ x", options=(("prior", "paper"),)),
    "bernoulli": Problem("bernoulli", terms="+ x + (1|g)", rows=36),
    "binomial": Problem("binomial", (4,), unordered=True),
    "rare": Problem("binomial", base=-3.5, rows=30),
    "no events": Problem("poisson", (4,), base=1.0, wall=True, rows=12),
    "poisson": Problem("poisson", terms="+ offset(np.log(years)) + (1|g)"),
    "counts on plots": Problem("poisson", (2, 2), terms="+ (1|plot)", base=1.0, rows=12),
    "negative binomial": Problem("negativebinomial", (3,), unordered=True, terms="+ x", base=1.0),
    "weights": Problem(terms="+ (1|g)", options=(("weights", "w"),)),
    "t": Problem("t", terms="+ x", step=2.0),
    "t with groups": Problem("t", (3,), True, terms="+ (1|g)", options=(("weights", "w"),)),
    "gamma": Problem("gamma", terms="+ offset(np.log(years))"),
    "gamma with groups": Problem("gamma", (3,), terms="+ x + (1|g)", rows=12),
    "noise": Problem(terms="+ (1|g)", step=2.0, options=(("noise", "h"),)),
    "noise and t": Problem("t", (2,), step=2.0, rows=15, options=(("noise", "h"),)),
    "slopes": Problem(terms="+ (z|g)"),
    "slopes on the factor": Problem(shape=(2, 2), terms="+ (second|g)", step=2.0),
    "counts with slopes": Problem("poisson", (3,), terms="+ (z|g)", base=1.0),
    "effect": Problem(shape=(3,), terms="+ treated:pool(a)", rows=36),
    "effect on two factors": Problem(shape=(2, 2), terms="+ z:pool(a, b)"),
    "effect on counts": Problem("poisson", (2,), terms="+ treated:pool(a) + (1|g)"),
    "effect with t": Problem("t", (2,), terms="+ treated:pool(a)"),
}


@cache
def oracle(name):
    problem, data = PROBLEMS[name], PROBLEMS[name].table
    y, options, trials = data["y"].to_numpy(), dict(problem.options), data["trials"].to_numpy()
    offset = np.log(data["years"].to_numpy()) if "offset" in problem.terms else np.zeros(len(y))
    center, unit = np.log((y.sum() + 0.5) / np.exp(offset).sum()) if y.sum() > 0 else 0, 1
    weights = data["w"].to_numpy() if "weights" in options else np.ones(len(y))
    if problem.family in ("gaussian", "t"):
        center = np.average(y, weights=weights)
        unit = np.average((y - center) ** 2, weights=weights) ** 0.5
    elif problem.family == "gamma":
        center, unit = np.log(np.mean(y / np.exp(offset))), np.std(np.log(y) - offset)
    elif problem.family in ("bernoulli", "binomial"):
        center, unit = logit((y.sum() + 0.5) / (trials.sum() + 1)), 2
    ordered = [i >= problem.unordered for i in range(len(problem.shape))]
    penalty = 1.0 if "prior" in options else None
    priors, n_profiles = dict(options.get("priors", {})), 1 + problem.by
    rule = options.get("order", 9), penalty, priors.pop("pooling", 0.2), problem.by and not penalty
    listed = step_oracle.partitions(problem.shape, ordered, n_profiles, *rule)
    groups = [g for g in ("g", "h", "plot") if f"|{g})" in problem.terms]
    factors = list("abc"[: len(problem.shape)])
    plots = [
        (data[g].nunique(), np.flatnonzero(data.groupby(g)[factors].nunique().max() == 1).tolist())
        for g in groups
    ]
    codes = [data[g].to_numpy() for g in groups]
    for name in ("z", "second"):
        if f"({name}|g)" in problem.terms:
            codes.append((codes[0], values := data[name].to_numpy()))
            plots.append((4, [], 1, values.mean()))
            if name == "second":
                plots.append((data.groupby(["g", "a"]).ngroups, [0], 1, np.sqrt(2) * values.std()))
    effect = None
    for name in ("treated", "z"):
        if f"{name}:pool" in problem.terms:
            effect = data[name].to_numpy(), data["cell"].to_numpy(), problem.shape
    size = {
        **dict.fromkeys(step_oracle.WITH_NOISE, len(y)),
        "poisson": 32 + y.sum(),
        "negativebinomial": 32 + 1 / (1 / y.sum() + 1 / (2 * len(y))),
    }.get(problem.family, 32 + trials.sum())
    levels = n_profiles * np.array(problem.shape)
    steps = step_oracle.Steps(levels, levels - n_profiles, size, plots, **priors)
    return step_oracle.posterior(
        listed,
        problem.family,
        data["cell"].to_numpy(),
        y,
        center=center,
        unit=unit,
        steps=None if penalty else steps,
        trials=trials,
        n=160_000 if problem.wall or problem.step > 1 else 40_000,
        offset=offset,
        x=data["x"].to_numpy() if "+ x" in problem.terms else None,
        groups=codes,
        weights=weights,
        strata=data["h"].to_numpy() if "noise" in options else None,
        effect=effect,
    )


def assert_matches(name, idata, evidence=True):
    problem, draws = PROBLEMS[name], idata["posterior"]
    exact = oracle(name)
    assert exact.ess > 1000
    link = {"gaussian": np.array, "t": np.array, "bernoulli": logit, "binomial": logit}
    found = [(link.get(problem.family, np.log)(draws["cell_mean"].values), "link", slice(None))]
    if "x" in draws:
        found.append((draws["x"].values[..., None], "x", slice(None)))
    places = {"step_scale": 0, "interaction_ratio": 1, "sigma" if "sigma" in draws else "alpha": 2}
    for variable in {"nu", "noise_nu", "noise_sigma"} & set(draws.data_vars):
        found.append((np.log(np.atleast_3d(draws[variable].values)), variable, slice(None)))
    cuts = pmp.cut_probabilities(idata)["probability"]
    for name in {"treated", "z"} & {v.removesuffix("_on") for v in draws.data_vars}:
        found.append((draws[f"{name}_effect"].values, "effect", slice(None)))
        own = draws[f"{name}_partition"].values.mean(axis=(0, 1))
        cuts = [*cuts, *own, draws[f"{name}_on"].values.mean()]
    places |= {"z|g_sigma": 4, "second|g_sigma": 4}
    for scale, at in (places | {"1|g_sigma": 3, "1|h_sigma": 4, "1|plot_sigma": 3}).items():
        if scale in draws:
            found.append((np.log(draws[scale].values[..., None]), "log_scales", [at]))
    for values, key, at in found:
        ess = np.array([az.ess(each) for each in np.moveaxis(values, 2, 0)])
        error = np.abs(values.mean(axis=(0, 1)) - exact.mean[key][at]) / exact.sd[key][at]
        assert np.all(error < 4 * np.sqrt(1 / ess + 1 / exact.ess))
        assert key in ("log_scales", "nu", "noise_nu") or error.max() < 0.1
        np.testing.assert_allclose(values.std(axis=(0, 1)), exact.sd[key][at], rtol=0.15)
    health = pmp.diagnostics(idata)
    noise = np.sqrt(1 / health.ess + 1 / exact.ess)
    np.testing.assert_allclose(cuts, exact.cuts, atol=4 * 0.5 * noise)
    error = np.hypot(health.log_evidence_se, exact.ess**-0.5)
    assert not evidence or abs(health.log_evidence - exact.log_evidence) < 4 * error


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=() if k in ("t", "gamma") else pytest.mark.long) for k in PROBLEMS],
)
def test_annealing(name):
    assert_matches(name, PROBLEMS[name].fit("ais"))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(k, marks=() if k in ("plain", "profiles", "weights") else pytest.mark.long)
        for k, v in PROBLEMS.items()
        if v.family == "gaussian" and not re.search(r"\|h|[^1]\|", v.terms) and k != "noise"
    ],
)
def test_exact(name):
    idata = PROBLEMS[name].fit("exact")
    assert_matches(name, idata)
    table, draws = pmp.summary(idata), idata["posterior"]["cell_mean"].values
    assert not table["mcse"].any()
    assert np.all(np.abs(table["mean"] - draws.mean(axis=(0, 1))) < 4 * table["sd"] / 8000**0.5)
    below = (draws < table["lower"].to_numpy()).mean(axis=(0, 1))
    np.testing.assert_allclose(below, 0.025, atol=4 * np.sqrt(0.025 / 8000))


@pytest.mark.parametrize(
    "name",
    [
        *("profiles", "unordered", "unordered profiles", "two groupings", "paper", "paper counts"),
        *("bernoulli", "poisson", "slopes", "counts with slopes", "t with groups", "noise"),
        *("effect", "effect on counts"),
    ],
)
@pytest.mark.long
def test_the_ways_of_large_designs(name, monkeypatch):
    """Moves see only a window of the columns, and the largest grouping is eliminated."""
    patch(monkeypatch, FEW_GROUPS=0, SMALL_WINDOW=0, CORE=0)
    assert_matches(name, PROBLEMS[name].fit("smc"))


def patch(monkeypatch, **numbers):
    for name, value in numbers.items():
        monkeypatch.setattr(tuning, name, value)


@pytest.mark.parametrize(
    ("name", "ways"),
    [
        ("unordered", {"BORDERED_GAIN": 0}),
        ("two unordered", {"BORDERED_GAIN": 0, "MOST_ATOM_PRODUCTS": 0}),
        ("unordered with groups", {"BORDERED_GAIN": np.inf, "FEW_GROUPS": 0}),
        ("binomial", {"BORDERED_GAIN": 0}),
        ("t with groups", {"BORDERED_GAIN": 0}),
    ],
)
@pytest.mark.long
def test_the_moves_of_a_long_factor(name, ways, monkeypatch):
    """They alone move its levels here: sweeps and fresh draws from the start leave it be."""
    patch(monkeypatch, MANY_LEVELS=3, LEAST_JUMPS=2, RUNGS_PER_NAT=0, **ways)
    patch(monkeypatch, DRAWS_PER_TRAJECTORY=100)
    assert_matches(name, PROBLEMS[name].fit("ais"), evidence=False)


@pytest.mark.parametrize("name", ["two groupings", "binomial"])
@pytest.mark.long
def test_steps_along_scales_that_are_held_in_place(name, monkeypatch):
    patch(monkeypatch, TIGHT=np.inf, LEAST_JUMPS=2)
    assert_matches(name, PROBLEMS[name].fit("ais"))


JUMPS_ALONE = {"LEAST_JUMPS": 0, "ENOUGH_JUMPS": 0, "JUMPS_COST": 5, "LOCAL_SHARE": 0}


@pytest.mark.parametrize("name", ["two unordered", "binomial", "effect"])
@pytest.mark.long
def test_jumps_alone(name, monkeypatch):
    patch(monkeypatch, DRAWS_PER_TRAJECTORY=100, **JUMPS_ALONE)
    assert_matches(name, PROBLEMS[name].fit("ais"), evidence=False)


@pytest.mark.parametrize("name", ["two unordered", "unordered with groups", "binomial"])
@pytest.mark.long
def test_a_long_factor_drawn_from_its_rows(name, monkeypatch):
    """Only jumps move it, on every rung, and the evidence rests on their density."""
    patch(monkeypatch, MANY_LEVELS=3, **JUMPS_ALONE)
    assert_matches(name, PROBLEMS[name].fit("ais"))


@pytest.mark.parametrize(
    ("name", "ways"),
    [
        ("two groupings", {}),
        ("unordered with groups", {"LEAST_JUMPS": 2}),
        ("unordered with groups", JUMPS_ALONE),
    ],
)
@pytest.mark.long
def test_views_of_crossed_sets(name, ways, monkeypatch):
    """No step on the last rung moves everything at once."""
    patch(monkeypatch, **ways)
    patch(monkeypatch, MANY_LEVELS=3, BORDERED_GAIN=0, MANY_GROUPS=0, LEAST_VIEWED=0)
    patch(monkeypatch, VIEWS_GAIN=0, WHOLE_STEPS=0, DRAWS_PER_TRAJECTORY=100)
    given, taken = View.given, set()
    monkeypatch.setattr(View, "given", lambda view, held: taken.add(view) or given(view, held))
    assert_matches(name, PROBLEMS[name].fit("ais"))
    assert len(taken) == 2


@pytest.mark.parametrize("name", ["unordered", "binomial"])
def test_a_poor_start_is_corrected(name):
    problem = PROBLEMS[name]
    options = {"start": {"seeds": 0.8, "ring": 0.1, "uniform": 0.1}, "epsilon": 0, "n_rungs": 8}
    assert_matches(name, Problem(**vars(problem) | {"options": tuple(options.items())}).fit("ais"))
