"""The whole of a warm `pmp.fit`, beside Bambi's hierarchical model in the same run."""

import argparse
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
from problems import peak_gb, show, timed
from scipy.special import expit

import pymc_partitions as pmp

MOST_CELLS = 500
# For each family, an intercept and how to draw rows about a linear predictor.
FAMILIES = {
    "gaussian": (0, lambda rng, eta: rng.normal(eta)),
    "bernoulli": (-0.5, lambda rng, eta: rng.binomial(1, expit(eta))),
    "binomial": (-0.5, lambda rng, eta: rng.binomial(10, expit(eta))),
    "poisson": (0.5, lambda rng, eta: rng.poisson(np.exp(eta))),
    "negativebinomial": (0.5, lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(eta)))),
}


@dataclass(frozen=True)
class Case:
    """A simulated experiment whose truth is a few steps, or a smooth trend in every factor."""

    shape: tuple = (6, 6)
    rows: int = 2000
    family: str = "gaussian"
    covariates: int = 0
    groups: int = 0
    smooth: bool = False
    shift: float = 0.0

    @property
    def levels(self):
        return {f"f{i}": list(range(n)) for i, n in enumerate(self.shape)}

    def table(self):
        rng, (intercept, outcome) = np.random.default_rng(0), FAMILIES[self.family]
        columns, eta = {}, np.zeros(self.rows)
        for i, (name, n) in enumerate(zip(self.levels, self.shape, strict=True)):
            steps = np.full(n, 1 / (n - 1) if self.smooth else 0.0)
            if not self.smooth and i < 3:
                at = rng.choice(np.arange(1, n), min(n // 2, 2), replace=False)
                steps[at] = rng.choice([-1, 1], len(at)) * rng.uniform(0.2, 0.5, len(at))
            columns[name] = rng.integers(n, size=self.rows)
            eta += steps.cumsum()[columns[name]]
        for i in range(self.covariates):
            columns[f"x{i}"] = rng.normal(size=self.rows)
            eta += rng.normal(0, 0.2) * columns[f"x{i}"]
        if self.groups:
            columns["block"] = rng.integers(self.groups, size=self.rows)
            eta += rng.normal(0, 0.3, self.groups)[columns["block"]]
        if self.family == "binomial":
            columns["trials"] = 10
        columns["y"] = outcome(rng, eta - eta.mean() + intercept + self.shift)
        return pd.DataFrame(columns)

    def formula(self, *terms):
        others = [f"x{i}" for i in range(self.covariates)] + ["(1|block)"] * bool(self.groups)
        response = "prop(y, trials)" if self.family == "binomial" else "y"
        return f"{response} ~ {' + '.join([*terms, *others])}"


# Bambi fits each of these too. We should be ten times as fast, at a worst ESS of 1,000.
SMALL = {
    "6x6": Case(),
    "6x10-smooth": Case((6, 10), smooth=True),
    **{family: Case(family=family, covariates=2, groups=30) for family in FAMILIES},
}
# These should take no longer than Bambi does on 6x6, in under 2 GB beyond the draws.
LARGE = {
    f"{name}-{truth}": Case(shape, rows, smooth=truth == "smooth")
    for name, shape, rows in [
        ("12x40", (12, 40), 4800),
        ("6^4", (6,) * 4, 6480),
        ("3^10", (3,) * 10, 100_000),
    ]
    for truth in ("sparse", "smooth")
} | {"2000-groups": Case(rows=10**5, covariates=20, groups=2000)}
# These are only measured. The letters are a fundraising mailing that about 2% answer.
LONG = {
    "10^7-rows": Case(rows=10**7),
    "letters": Case((3, 4, 3), 50_000, "bernoulli", covariates=4, shift=-3.6),
}
CASES = SMALL | LARGE | LONG


def ours(case):
    """The ESS is the worst of at most `MOST_CELLS` cells, and memory is the process's peak."""
    logging.disable(logging.ERROR)
    data, formula = case.table(), case.formula(f"pool({', '.join(case.levels)})")
    options = {"family": case.family, "levels": case.levels, "cores": 2, "progressbar": False}
    small = case in SMALL.values()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pmp.fit(formula, data, draws=50, random_seed=0, **options)
        caught.clear()
        seconds, idata = timed(
            pmp.fit, formula, data, random_seed=1, repeats=3 if small else 1, **options
        )
    alarms = {str(w.message) for w in caught if issubclass(w.category, pmp.SamplingWarning)}
    means = idata["posterior"]["cell_mean"].values
    stored = sum(draws.nbytes for draws in idata["posterior"].data_vars.values())
    memory = peak_gb() - stored / 1e9
    cells = np.random.default_rng(0).permutation(means.shape[2])[:MOST_CELLS]
    return {
        "s": seconds,
        "worst ESS": np.min([float(az.ess(means[..., cell])) for cell in cells]),
        "warnings": len(alarms),
        "GB beyond draws": memory,
        "one groupby s": timed(data.groupby(list(case.levels))["y"].agg, ["mean", "var"])[0],
    }


def apart(case):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(ours, case).result()


@cache
def bambi_seconds(case):
    """Time the second call, with Bambi's defaults. The first is cut short once it has compiled."""
    import bambi

    data = case.table().assign(cell=lambda d: d["f0"] * case.shape[1] + d["f1"])

    def fit(**options):
        model = bambi.Model(case.formula("(1|f0)", "(1|f1)", "(1|cell)"), data, family=case.family)
        model.fit(cores=2, random_seed=0, progressbar=False, **options)

    with warnings.catch_warnings(action="ignore"):
        fit(draws=10, tune=10)
        return timed(fit)[0]


def beside_bambi(found, rival):
    table = pd.DataFrame.from_dict(found, orient="index")
    table["Bambi s"] = [bambi_seconds(rival or CASES[name]) for name in found]
    table["speed-up"] = table["Bambi s"] / table["s"]
    return table


def with_verdict(table, met):
    return table.assign(target=np.where(met, "met", "MISSED"))


def tables(names=CASES):
    # A child's peak memory starts at its parent's, so these run while the parent is still small.
    large, long = ({n: apart(CASES[n]) for n in names if n in kind} for kind in (LARGE, LONG))
    if long:
        yield "Many rows", pd.DataFrame.from_dict(long, orient="index")
    if large:
        table = beside_bambi(large, SMALL["6x6"]).drop(columns="one groupby s")
        met = (table["speed-up"] >= 1) & (table["GB beyond draws"] < 2)
        yield "Large designs, beside Bambi on 6x6 (target: 1×, 2 GB)", with_verdict(table, met)
    if small := {name: ours(CASES[name]) for name in names if name in SMALL}:
        table = beside_bambi(small, None).drop(columns=["GB beyond draws", "one groupby s"])
        met = (table["speed-up"] >= 10) & (table["worst ESS"] >= 1000)
        yield "2,000 rows (target: 10×, ESS 1,000)", with_verdict(table, met)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    logging.disable(logging.ERROR)
    show(tables(parser.parse_args().cases))


if __name__ == "__main__":
    main()
