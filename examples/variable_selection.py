"""Seeded annealing beyond partitions: which of 13 body measurements predict body fat?

The data are 252 men measured by Penrose, Nelson and Fisher (1985), as `faraway` ships them. The
coefficients have Zellner's g-prior. There are 8,192 models, so enumeration can check the answer.
"""

from itertools import product

import numpy as np
import pandas as pd
from faraway.datasets import fat
from scipy.special import logsumexp, softmax

import pymc_partitions as pmp

PREDICTORS = "age weight height neck chest abdom hip thigh knee ankle biceps forearm wrist".split()  # noqa: SIM905


def g_prior_density(x, y):
    """Return the log Bayes factor of a subset of the columns against none, with g = n."""
    x, y, n = x - x.mean(axis=0), y - y.mean(), len(y)
    gram, cross = x.T @ x, x.T @ y

    def log_density(model):
        used = np.flatnonzero(model)
        r2 = cross[used] @ np.linalg.solve(gram[np.ix_(used, used)], cross[used]) / (y @ y)
        return 0.5 * (n - 1 - len(used)) * np.log1p(n) - 0.5 * (n - 1) * np.log1p(n * (1 - r2))

    return log_density


def stepwise_seeds(log_density, space, start, epsilon=2.0):
    """Climb to a local optimum, and keep the models seen that are within `epsilon` of it."""
    seen, best = {start}, None
    while best != (best := max(seen, key=log_density)):
        seen.update(space.neighbors(best))
    return sorted(model for model in seen if log_density(model) >= log_density(best) - epsilon)


def select(seed=1):
    """Return the annealed fit, inclusion probabilities, and the exact log evidence."""
    men = fat.load()
    log_density = g_prior_density(men[PREDICTORS].to_numpy(float), men["brozek"].to_numpy())
    space = pmp.BitVectors(len(PREDICTORS))
    seeds = stepwise_seeds(log_density, space, (0,) * len(PREDICTORS))
    fit = pmp.anneal(log_density, space, seeds, random_seed=seed, progressbar=False)

    models = np.array(list(product((0, 1), repeat=len(PREDICTORS))))
    scores = np.array([log_density(model) for model in models])
    inclusion = {
        "seeds alone": softmax([log_density(model) for model in seeds]) @ np.array(seeds),
        "annealed": fit.mean(),
        "exact": softmax(scores) @ models,
    }
    return fit, pd.DataFrame(inclusion, PREDICTORS), logsumexp(scores)


def main():
    fit, inclusion, log_evidence = select()
    print("The probability that each predictor is in the model:", inclusion.round(3), sep="\n")
    print(f"\nThe seeds hold {fit.seed_mass:.0%} of the posterior; the ESS is {fit.ess:.0f}.")
    estimate = f"{fit.log_evidence:.3f} +- {fit.log_evidence_se:.3f}"
    print(f"The log evidence is {estimate}; by enumeration, {log_evidence:.3f}.")


if __name__ == "__main__":
    main()
