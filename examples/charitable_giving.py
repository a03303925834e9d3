"""Does the price of giving matter? Who gave, among the 50,083 letters of Karlan and List (2007).

FILE is AER_merged.dta from Harvard Dataverse (doi:10.7910/DVN/27853), or a .csv of its columns.

Letters without a match are never pooled with the rest, so `p_zero` against "Control" is always 0.
Read the interval there.
"""

import argparse
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd

import pymc_partitions as pmp

LEVELS = {
    "ratio": ["Control", "1", "2", "3"],
    "size": ["Control", "$25,000", "$50,000", "$100,000", "Unstated"],
    "ask": ["Control", "1x", "1.25x", "1.50x"],
}
CONTROL = dict.fromkeys(LEVELS, "Control")
COVARIATES = ["log_hpa", "log_freq", "log_years", "female", "red0"]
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


def with_covariates(letters):
    """Take logarithms of the donor's history, and put the mean in place of a missing covariate."""
    letters = letters.join(np.log1p(letters[["hpa", "freq", "years"]]).add_prefix("log_"))
    lacking = letters[COVARIATES].isna().any(axis=1).sum()
    print(f"{lacking:,} letters lack a covariate and get its mean.")
    return letters.fillna(letters[COVARIATES].mean())


def analyse(letters, covariates=(), **options):
    """Print the odds ratios of a match against none, and of one offer against another."""
    # An unstated size has no place among the stated ones, so any sizes may be pooled.
    formula = " + ".join(["gave ~ pool(ratio, unordered(size), ask)", *covariates])
    idata = pmp.fit(formula, letters, family="bernoulli", levels=LEVELS, control=CONTROL, **options)
    print(f"\n{formula}\n")
    for factor, baseline in [("ratio", "Control"), *((factor, None) for factor in LEVELS)]:
        odds = pmp.effects(idata, factor, baseline=baseline, average=True, scale="odds_ratio")
        print(odds.loc[:, :"p_positive"].round(3).to_string(index=False), end="\n\n")
    print(pmp.diagnostics(idata), end="\n\n")
    return idata


def for_whom(letters, **options):
    """Print where any match worked. Karlan and List found that it did in red states."""
    formula = "gave ~ pool(state, gifts) + matched:pool(state, gifts)"
    letters = letters.assign(
        matched=letters["ratio"] != "Control",
        gifts=pd.cut(letters["freq"], [-1, 2, 8, np.inf], labels=["0-2", "3-8", "9+"]),
    )
    levels = {"state": ["blue", "red"]}
    idata = pmp.fit(formula, letters, family="bernoulli", levels=levels, dropna=True, **options)
    print(f"\n{formula}\n\n{pmp.heterogeneity(idata, 'matched').round(2)}\n")
    for scale in ("odds_ratio", "difference"):
        found = pmp.effects(idata, "matched", average="gifts", scale=scale)
        print(scale, found.loc[:, :"p_positive"].round(4).to_string(index=False), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--draws", type=int, default=1000, help="per chain")
    arguments = parser.parse_args()
    read = read_letters(arguments.file)
    letters = with_covariates(read)
    options = {"draws": arguments.draws, "random_seed": 1}
    analyse(letters, **options)
    adjusted = analyse(letters, COVARIATES, **options)
    print("What each covariate adds to the log odds of giving:")
    print(az.summary(adjusted, var_names=COVARIATES))
    for_whom(read, **options)


if __name__ == "__main__":
    main()
