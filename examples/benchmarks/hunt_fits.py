"""Random hard tables for `fit`: is any answer wrong without a warning?

Normal tables are held against `method="exact"`, and the others against a run that is three times as
long and has another seed. An answer is wrong if a cell mean is off by 0.2 posterior sd.
"""

import argparse
import logging
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_partitions as pmp

SHAPES = [(5,), (4, 3), (2, 2, 2, 2), (3, 2, 2), (7,), (2, 2, 2, 2, 2)]
FAMILIES = ["gaussian", "gaussian", "bernoulli", "binomial", "poisson", "negativebinomial"]
WRONG = 0.2


def problem(seed):
    """Return the arguments of `fit`: steps, spikes or a pure interaction, of any size."""
    rng = np.random.default_rng(seed)
    shape, family = SHAPES[rng.integers(len(SHAPES))], FAMILIES[seed % len(FAMILIES)]
    n, size = int(np.prod(shape) * rng.choice([2, 5, 40])), rng.choice([0.2, 1, 4])
    levels = np.array([rng.choice(k, n, p=rng.dirichlet(np.full(k, 4))) for k in shape])
    upper = levels >= np.array([rng.integers(1, k) for k in shape])[:, None]
    pattern = [upper.sum(axis=0) - len(shape) / 2, upper.all(axis=0), upper[:4].sum(axis=0) % 2]
    eta = size * pattern[rng.integers(3)] + rng.choice([-3, 0, 1.5])
    data = pd.DataFrame(levels.T).add_prefix("f")
    factors, terms = list(data), ""
    if shape[0] in (3, 4, 5) and rng.random() < 0.4:
        factors[0] = "unordered(f0)"
    if rng.random() < 0.4:
        data["x"], terms = 100 + levels[0] + rng.normal(0, 0.4, n), "+ x"
        eta = eta - 0.3 * (data["x"] - 100)
    if family != "gaussian" and rng.random() < 0.4:
        data["g"], terms = np.arange(n) % rng.choice([4, n // 3]), f"{terms} + (1|g)"
        eta = eta + rng.normal(0, 0.8, n)[data["g"]]
    data["y"] = {
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, expit(eta)),
        "binomial": rng.binomial(12, expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
        "negativebinomial": rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n)),
    }[family]
    response = "prop(y, 12)" if family == "binomial" else "y"
    return {
        "formula": f"{response} ~ pool({', '.join(factors)}) {terms}",
        "data": data,
        "family": family,
    }


def judge(seed):
    arguments = problem(seed) | {"progressbar": False}
    found = {"family": arguments["family"]}
    try:
        idata = pmp.fit(**arguments, method="ais", random_seed=seed)
    except ValueError as error:
        return found | {"refused": 1, "why": str(error)[:60]}
    longer = {"method": "smc", "draws": 3000, "random_seed": seed + 10**6}
    options = {"method": "exact"} if found["family"] == "gaussian" else longer
    truth, health = pmp.summary(pmp.fit(**arguments, **options)), pmp.diagnostics(idata)
    error = np.max(np.abs(pmp.summary(idata)["mean"] - truth["mean"]) / truth["sd"])
    warned = any("Raise `" in text or "huge draws" in text for text in health.warnings)
    silent = int(error > WRONG and not warned)
    return found | {"error": error, "ess": health.ess, "warned": int(warned), "silent": silent}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=120)
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", UserWarning)
    table = pd.DataFrame([judge(seed) for seed in range(parser.parse_args().cases)])
    table = table.reindex(columns=["family", "error", "ess", "warned", "silent", "refused", "why"])
    print(
        table[(table["error"] > WRONG) | (table["warned"] > 0) | (table["refused"] > 0)].to_string()
    )
    totals = {"error": ["count", "max"], "ess": "median", "warned": "sum", "silent": "sum"}
    print(table.groupby("family").agg(totals).round(2))
