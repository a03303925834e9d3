"""Smooth curves, single steps and arms that drift apart, beside each cell's raw mean.

`kept` is the mean estimate over the truth, and the squared error is relative to the raw means'.
"""

import argparse
import logging
import warnings

import numpy as np
import pandas as pd
from problems import show

import pymc_partitions as pmp

DOSES = np.linspace(0, 1, 12)
CURVES = {
    "a line": 1.2 * DOSES,
    "an arch": 4 * DOSES * (1 - DOSES),
    "one step": 1.0 * (DOSES > 0.6),
}
OPTIONS = {"draws": 400, "random_seed": 0, "progressbar": False, "cores": 1}


def curve(truth, rng):
    dose = np.arange(len(truth)).repeat(25)
    table = pd.DataFrame({"dose": dose, "y": rng.normal(truth[dose])})
    found = pmp.summary(pmp.fit("y ~ pool(dose)", table, **OPTIONS))
    return found.assign(truth=truth, raw=table.groupby("dose")["y"].mean())


def drift(gap, rng):
    """Two arms of 25 start alike, and are `gap` apart at week 8. Subjects have their own lines."""
    subject, week = np.arange(50).repeat(5), np.tile([0, 1, 2, 4, 8], 50)
    level, slope = rng.normal(0, [1, 0.25], (50, 2))[subject].T
    y = rng.normal(level + (0.2 + slope + gap / 8 * (subject % 2)) * week, 0.7)
    table = pd.DataFrame({"id": subject, "arm": subject % 2, "week": week, "y": y})
    idata = pmp.fit("y ~ pool(arm, week) + (week|id)", table, **OPTIONS)
    raw = table[week == 8].groupby("arm")["y"].mean().diff().iloc[-1]
    return pmp.effects(idata, "arm", where={"week": 8}).assign(truth=gap, raw=raw)


def scores(make, truth, samples):
    found = pd.concat(make(truth, np.random.default_rng(seed)) for seed in range(samples))
    error = found[["mean", "raw"]].sub(found["truth"], axis=0).pow(2).mean()
    return {
        "kept": found["mean"].mean() / truth if make is drift and truth else np.nan,
        "squared error": error["mean"] / error["raw"],
        "covered": found["truth"].between(found["lower"] - 1e-9, found["upper"] + 1e-9).mean(),
    }


def tables(samples=50):
    warnings.simplefilter("ignore", pmp.SamplingWarning)
    found = {name: scores(curve, truth, samples) for name, truth in CURVES.items()}
    found |= {f"arms {gap} apart": scores(drift, gap, samples) for gap in (2, 0)}
    yield "Trends", pd.DataFrame(found).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=50)
    logging.disable(logging.ERROR)
    show(tables(**vars(parser.parse_args())))
