"""Small problems of every family and kind of term, and their answers by importance sampling."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import step_oracle
from scipy.special import expit, logit

import pymc_partitions as pmp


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

    @property
    def formula(self):
        factors = [
            f"unordered({f})" if i < self.unordered else f
            for i, f in enumerate("abc"[: len(self.shape)])
        ]
        pool = ", ".join(factors + ["by=site"] * self.by)
        response = "prop(y, trials)" if self.family == "binomial" else "y"
        return f"{response} ~ pool({pool}) {self.terms}"

    def build(self):
        return pmp.build_model(self.formula, self.table, family=self.family, **dict(self.options))

    def fit(self, method, **options):
        options = {"draws": 2000, "random_seed": 1, "progressbar": False} | options
        return pmp.sample(model=self.build(), method=method, **options)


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


def compared(name, draws):
    """Return each quantity's (..., entry) draws with the oracle's key and place; and the cuts."""
    link = {"gaussian": np.array, "t": np.array, "bernoulli": logit, "binomial": logit}
    draws = {key: np.asarray(values) for key, values in draws.items()}
    found = [(link.get(PROBLEMS[name].family, np.log)(draws["cell_mean"]), "link", slice(None))]
    if "x" in draws:
        found.append((draws["x"][..., None], "x", slice(None)))
    for variable in {"nu", "noise_nu", "noise_sigma"} & set(draws):
        found.append((np.log(np.atleast_3d(draws[variable])), variable, slice(None)))
    cuts = [draws["partition"]]
    for effect in {"treated", "z"} & {key.removesuffix("_on") for key in draws}:
        found.append((draws[f"{effect}_effect"], "effect", slice(None)))
        cuts += [draws[f"{effect}_partition"], draws[f"{effect}_on"][..., None]]
    places = {"step_scale": 0, "interaction_ratio": 1, "sigma" if "sigma" in draws else "alpha": 2}
    places |= {"z|g_sigma": 4, "second|g_sigma": 4}
    for scale, at in (places | {"1|g_sigma": 3, "1|h_sigma": 4, "1|plot_sigma": 3}).items():
        if scale in draws:
            found.append((np.log(draws[scale][..., None]), "log_scales", [at]))
    return found, np.concatenate(cuts, axis=-1)
