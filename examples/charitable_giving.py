"""Does the price of giving matter? Who gave, among the 50,083 letters of Karlan and List (2007).

FILE is AER_merged.dta from Harvard Dataverse (doi:10.7910/DVN/27853), or a .csv of its columns.
"""

import argparse
import os
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

LEVELS = {
    "ratio": ["Control", "1", "2", "3"],
    "size": ["Control", "$25,000", "$50,000", "$100,000", "Unstated"],
    "ask": ["Control", "1x", "1.25x", "1.50x"],
}
NUMBERS = ["red0", "amount", "gave", "hpa", "freq", "years", "female"]


def read_letters(path):
    path = Path(path)
    if not path.is_file():
        raise SystemExit(f"{path} is not a file. Pass AER_merged.dta, or a .csv of its columns.")
    raw = pd.read_stata(path) if path.suffix.lower() == ".dta" else pd.read_csv(path, dtype=str)
    raw = raw.rename(columns=str.lower)
    if missing := sorted({*LEVELS, *NUMBERS} - set(raw)):
        raise SystemExit(f"{path} lacks the columns {missing}. Use Karlan and List's table.")
    letters = raw[NUMBERS].astype(float)
    for factor in LEVELS:
        letters[factor] = raw[factor].astype(str).str.removesuffix(".0")
    letters["state"] = letters["red0"].map({0: "blue", 1: "red"})
    return letters


def letter_design(letters, by=()):
    control = dict.fromkeys(LEVELS, "Control")
    return pmp.Design(letters, list(LEVELS), by=by, control=control, levels=LEVELS)


def covariates(letters):
    """Return standardised covariates, with the mean in place of a missing value."""
    skewed = np.log1p(letters[["hpa", "freq", "years"]])
    columns = skewed.assign(female=letters["female"], red=letters["red0"])
    print(f"{columns.isna().any(axis=1).sum():,} letters lack a covariate and get its mean.")
    return ((columns - columns.mean()) / columns.std()).fillna(0.0)


def fit_binomial(letters, **options):
    with pm.Model():
        partition = pmp.PartitionVariable("partition", letter_design(letters))
        pmp.PooledBinomial("gave", partition, observed=letters["gave"])
        return pm.sample(**options)


def fit_logit(letters, **options):
    design, x = letter_design(letters), covariates(letters)
    with pm.Model(coords={"covariate": x.columns}):
        partition = pmp.PartitionVariable("partition", design)
        log_odds = pmp.PoolMeans("log_odds", partition, mu=-4, sigma=1)
        beta = pm.Normal("beta", 0, 1, dims="covariate")
        logit_p = log_odds[design.cell_index(letters)] + pm.math.dot(x.to_numpy(), beta)
        pm.Bernoulli("gave", logit_p=logit_p, observed=letters["gave"].to_numpy())
        return pm.sample(**options)


def report(idata, means):
    print(pmp.representative_partition(idata).round(4).to_string(index=False), end="\n\n")
    match = pmp.effects(idata, "ratio", baseline="Control", average=True)
    print(match.round(4).to_string(index=False), end="\n\n")
    r_hat = float(az.rhat(idata, var_names=[means])[means].max())
    ess = float(az.ess(idata, var_names=[means])[means].min())
    print(f"Over all cells: R-hat is at most {r_hat:.4f}, bulk ESS at least {ess:.0f}.\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--draws", type=int, default=1000, help="per chain, and as many to tune")
    arguments = parser.parse_args()
    letters = read_letters(arguments.file)
    print(letter_design(letters))
    options = {"draws": arguments.draws, "tune": arguments.draws, "chains": 4, "random_seed": 1}
    options["cores"] = min(4, os.cpu_count())

    print("\nThe probability of giving:")
    report(fit_binomial(letters, **options), "gave_mean")
    print("The log odds of giving, for a donor with average covariates:")
    adjusted = fit_logit(letters, **options)
    report(adjusted, "log_odds")
    print(az.summary(adjusted, var_names=["beta"]))


if __name__ == "__main__":
    main()
