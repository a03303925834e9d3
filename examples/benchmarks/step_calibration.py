"""Simulation-based calibration of the step prior's sampler: true values must rank uniformly.

`fit` takes its centre and unit from the outcome, which a calibration study cannot allow. So this
fixes them, draws the truth from the prior with plain NumPy, and calls the engine below `fit`.
"""

import argparse

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design import Design
from pymc_partitions.families import FAMILIES
from pymc_partitions.families.base import Calibration
from pymc_partitions.linear import methods
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.regression import Regression
from pymc_partitions.partitions.settings import read_settings
from pymc_partitions.terms.cells import main_pool
from pymc_partitions.terms.covariate import Covariate
from pymc_partitions.terms.grouping import Grouping

SHAPE, ROWS, GROUPS, KEPT, THINNING = (4, 3), 72, 24, 19, 16
# A group has one level of the first factor, as a whole plot does.
CELL, GROUP = np.arange(ROWS) % 12, np.arange(ROWS) // 3
X = np.random.default_rng(0).normal(size=ROWS)
X = (X - X.mean()) / X.std()
TERMS = [Covariate("slope", None, X[None]), Grouping("plot", tuple(map(str, range(GROUPS))), GROUP)]
DESIGN = Design({"a": CELL // 3, "b": CELL % 3}, ["a", "b"], unordered="b")
UNITS = {"gaussian": 1.0, "binomial": 2.0, "negativebinomial": 0.4}
# The size of a study of counts is their total, which is fixed here in the same way.
SIZES = {"gaussian": ROWS, "binomial": 5 * ROWS + 32, "negativebinomial": 150}


def draw_scale(size, pooled, rng):
    """Invert the chance that `step_scale` exceeds a value."""
    levels, units = np.array(SHAPE), np.array([GROUPS, size])
    huge = 1.5 * np.sqrt(np.max((1 / 16 + 32 * levels / units) / (1 / 16 + 64 / units)))
    share, grid = 1 - np.sum((levels - 1) / units), np.exp(np.linspace(-12, 14, 20_000))
    above = (1 + (grid / huge) ** 4) ** (-share * pooled / 4) / (1 + grid ** (1 / 0.55))
    return np.interp(rng.random(), 1 - above, grid)


def simulate(family, rng):
    """Return an outcome, and the true values of what is ranked."""
    unit, chance = UNITS[family], rng.beta(1, 0.25)
    cuts = np.flatnonzero(rng.random(3) < chance)
    label = [np.zeros(3, int), np.eye(3, dtype=int)[rng.integers(3)], np.arange(3)]
    label = label[rng.binomial(2, chance)]
    a = np.arange(4)[:, None] > cuts
    b = (label[:, None] == np.arange(label.max() + 1)) / np.sqrt(2)
    a, b = (np.column_stack([np.ones(len(c)), c - c.mean(axis=0)]) for c in (a, b))
    slope, (tau, sigma) = rng.normal(0, 2.5 * unit), np.abs(rng.normal(0, unit, 2))
    scale, ratio = draw_scale(SIZES[family], 5 - len(cuts) - label.max(), rng), rng.logistic(0, 0.4)
    by_row = (sigma if family == "gaussian" else unit) * np.sqrt(1 / 16 + 64 / SIZES[family])
    by_plot = np.hypot(by_row, tau * np.sqrt(1 / 16 + 64 / GROUPS))
    interaction = by_row * 0.7 * np.exp(ratio) / np.hypot(1 / scale, 1 / 2)
    sd = np.full((a.shape[1], b.shape[1]), interaction)
    sd[0], sd[:, 0], sd[0, 0] = scale * by_row, scale * by_plot, 2 * unit
    cells = (a @ rng.normal(0, sd) @ b.T).ravel()
    eta, alpha = cells[CELL] + slope * X + rng.normal(0, tau, GROUPS)[GROUP], rng.lognormal(1, 2)
    truth = {"first cell": cells[0], "step": cells[3] - cells[0], "slope": slope}
    truth |= {"splits": len(cuts) + label.max(), "step_scale": scale, "plot_sigma": tau}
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
    observed = Observations(FAMILIES[family], CELL, y.astype(float), trials, None, TERMS)
    fixed = Calibration(0.0, UNITS[family], SIZES[family])
    pool = main_pool(DESIGN, observed.family, has_steps=True)
    model = Regression(pool, observed, priors=Priors(), fixed=fixed)
    options = dict.fromkeys(
        ["epsilon", "max_size", "seeds", "start", "move", "n_moves", "ladder", "n_rungs", "tune"]
    )
    settings = read_settings(
        [pool.layout], draws=KEPT * THINNING, chains=1, n_grown=None, **options
    )
    with Workers(1) as workers:
        draws = methods.anneal("ais", model.target, settings, rng, workers).draws
    cells = model.basis.means(draws.coefficients)
    found = dict(zip(model.scales.names, np.exp(draws.scales.T), strict=True)) | {
        "first cell": cells[:, 0],
        "step": cells[:, 3] - cells[:, 0],
        "slope": model.by_term(draws.coefficients)["slope"],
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
