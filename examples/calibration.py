"""Simulation-based calibration of `pm.sample()`, with an unknown sigma and a covariate.

Draw the unknowns from the prior, simulate data, and fit. If the sampler is right, the true value's
rank among the posterior draws is uniform. The simulation is plain NumPy, so it checks the model.
"""

import argparse
import logging
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_partitions as pmp

SHAPE, ROWS, PENALTY, G = (4, 3), 3, 0.2, 10.0
# Ranks run from 0 to KEPT. Thinning makes the kept draws nearly independent.
KEPT, THIN = 19, 10


def pools(cuts):
    """Return each cell's pool."""
    first, second = (np.cumsum([0, *part]) for part in np.split(cuts, [SHAPE[0] - 1]))
    return (first[:, None] * (second[-1] + 1) + second).ravel()


def simulate(cell, x, rng):
    """Return the unknowns and the outcome."""
    partitions = np.array(list(product((0, 1), repeat=sum(SHAPE) - 2)))
    prior = special.softmax([-PENALTY * pools(cuts).max() for cuts in partitions])
    cuts = rng.choice(partitions, p=prior)
    sigma, beta, pool = rng.lognormal(0, 0.5), rng.normal(), pools(cuts)
    means = rng.normal(0, sigma * np.sqrt(G / (ROWS * np.bincount(pool))))[pool]
    truth = {"partition": cuts, "y_mean": means, "sigma": sigma, "beta": beta}
    return truth, rng.normal(means[cell] + beta * x, sigma)


def quantities(point, cell, x, y):
    """Return what is ranked. The likelihood catches a sampler that ignores the data."""
    means, sigma, beta = point["y_mean"], point["sigma"], point["beta"]
    return {
        "sigma": sigma,
        "beta": beta,
        "pools": pools(point["partition"]).max() + 1,
        "first cell": means[0],
        "last cell less first": means[-1] - means[0],
        "log likelihood": stats.norm.logpdf(y, means[cell] + beta * x, sigma).sum(),
    }


def calibrate(replications, *, tune=200, seed=0):
    """Return the ranks, a row per replication."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(list(product(*map(range, SHAPE))) * ROWS, columns=["a", "b"])
    design, x = pmp.Design(data, ["a", "b"]), rng.normal(size=len(data))
    cell = design.cell_index(data)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design, PENALTY)
        sigma, beta = pm.LogNormal("sigma", 0, 0.5), pm.Normal("beta")
        observed = pm.Data("observed", np.zeros(len(data)))
        pmp.GPriorNormal("y", partition, observed, sigma=sigma, g=G, mu=0, offset=beta * x)
        # The steps that `pm.sample` would pick, compiled once for all replications.
        steps = [pmp.RashomonAIS(), pm.NUTS([sigma, beta])]

    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    ranks = []
    for _ in range(replications):
        truth, y = simulate(cell, x, rng)
        pm.set_data({"observed": y}, model)
        idata = pm.sample(
            KEPT * THIN, tune=tune, step=steps, model=model, random_seed=rng, **options
        )
        draws = {name: idata["posterior"][name].values[0, ::THIN] for name in truth}
        points = [{name: values[i] for name, values in draws.items()} for i in range(KEPT)]
        drawn = pd.DataFrame([quantities(point, cell, x, y) for point in points])
        true = pd.Series(quantities(truth, cell, x, y))
        # Ties, as in the number of pools, are broken at random.
        ranks.append((drawn < true).sum() + rng.integers((drawn == true).sum() + 1))
    return pd.DataFrame(ranks)


def uniformity(ranks, bins=10):
    """Return each quantity's histogram of ranks, and the p-value of a chi-squared test."""
    counts = ranks.apply(lambda rank: np.bincount(rank * bins // (KEPT + 1), minlength=bins)).T
    return counts.assign(p_value=stats.chisquare(counts, axis=1).pvalue)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    print(uniformity(calibrate(parser.parse_args().replications)).round(3).to_string())


if __name__ == "__main__":
    main()
