"""Simulation-based calibration of the step prior's sampler: true values must rank uniformly.

`fit` takes its centre and unit from the outcome, which a calibration study cannot allow. So this
fixes them, draws the truth from the prior with plain NumPy, and calls the engine below `fit`.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design import Design, layout_of
from pymc_partitions.linear import methods
from pymc_partitions.linear.regression import Observations, Regression
from pymc_partitions.partitions.settings import read_settings

SHAPE, ROWS, GROUPS, KEPT, THINNING = (4, 3), 72, 18, 19, 16
CELL, GROUP = np.arange(ROWS) % 12, np.arange(ROWS) // 4
X = np.random.default_rng(0).normal(size=ROWS)
X = (X - X.mean()) / X.std()
LAYOUT = layout_of(Design({"a": CELL // 3, "b": CELL % 3}, ["a", "b"], unordered="b"))
UNITS = {"gaussian": 1.0, "binomial": 2.0, "negativebinomial": 0.4}


def simulate(family, rng):
    """Return an outcome, and the true values of what is ranked."""
    unit, chance = UNITS[family], rng.random()
    cuts = np.flatnonzero(rng.random(3) < chance)
    label = [np.zeros(3, int), np.eye(3, dtype=int)[rng.integers(3)], np.arange(3)]
    label = label[rng.binomial(2, chance)]
    a = np.arange(4)[:, None] > cuts
    b = (label[:, None] == np.arange(label.max() + 1)) / np.sqrt(2)
    a, b = (np.column_stack([np.ones(len(c)), c - c.mean(axis=0)]) for c in (a, b))
    scale, ratio = rng.lognormal(-1.4, 1.2), rng.lognormal(-1.2, 1.0)
    sd = np.full((a.shape[1], b.shape[1]), scale * ratio)
    sd[0], sd[:, 0], sd[0, 0] = scale, scale, 2
    cells = (a @ rng.normal(0, unit * sd) @ b.T).ravel()
    slope, (tau, sigma) = rng.normal(0, 2.5 * unit), np.abs(rng.normal(0, unit, 2))
    eta, alpha = cells[CELL] + slope * X + rng.normal(0, tau, GROUPS)[GROUP], rng.lognormal(1, 2)
    truth = {"first cell": cells[0], "step": cells[3] - cells[0], "slope": slope}
    truth |= {"splits": len(cuts) + label.max(), "step_scale": scale, "tau": tau}
    if family == "gaussian":
        return rng.normal(eta, sigma), truth | {"sigma": sigma}
    if family == "binomial":
        return rng.binomial(5, special.expit(eta)), truth
    rate = np.exp(np.minimum(eta, 25)) * rng.gamma(alpha, 1 / alpha, ROWS)
    return rng.poisson(rate), truth | {"alpha": alpha}


def ranks(family, seed):
    rng = np.random.default_rng(seed)
    y, truth = simulate(family, rng)
    trials = np.full(ROWS, 5.0) if family == "binomial" else None
    observed = Observations(family, CELL, y.astype(float), trials, None, X[None], [GROUP])
    model = Regression(LAYOUT, observed, {"tau": GROUPS}, fixed=(0.0, UNITS[family]))
    options = dict.fromkeys(
        ["epsilon", "max_size", "seeds", "start", "move", "n_moves", "ladder", "n_rungs", "tune"]
    )
    settings = read_settings([LAYOUT], draws=KEPT * THINNING, chains=1, n_grown=None, **options)
    with Workers(1) as workers:
        draws = methods.anneal("ais", model.target, settings, rng, workers).draws
    cells = model.basis.means(draws.coefficients)
    found = dict(zip(model.scales.names, np.exp(draws.scales.T), strict=True)) | {
        "first cell": cells[:, 0],
        "step": cells[:, 3] - cells[:, 0],
        "slope": draws.coefficients[:, model.predictor.covariates.start],
        "splits": model.basis.groupings.count_splits(draws.groupings),
    }
    gaps = {name: (found[name][::THINNING] - value).round(12) for name, value in truth.items()}
    # Ties are broken at random.
    return {k: (gap < 0).sum() + rng.integers((gap == 0).sum() + 1) for k, gap in gaps.items()}


def p_values(family, replications, bins=5):
    """Return a chi-square test of uniformity for each quantity."""
    table = pd.DataFrame([ranks(family, seed) for seed in range(replications)]) * bins // (KEPT + 1)
    return table.apply(lambda column: stats.chisquare(np.bincount(column, minlength=bins)).pvalue)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=300)
    n = parser.parse_args().replications
    print(pd.DataFrame({family: p_values(family, n) for family in UNITS}).round(3))
