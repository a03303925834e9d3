"""What the prior costs a decision, and how often the report claims an interaction.

These are the tables of docs/decisions.md. The noise is Normal with an sd of 1, unless it is binary.
"""

import argparse
import logging
import warnings
from itertools import product

import numpy as np
import pandas as pd
from problems import show
from scipy import stats

import pymc_partitions as pmp

PRIORS = {"default": None, "no pooling": {"pooling": 0}}
# The factors' levels, the rows in a cell, and whether the levels are ordered.
TABLES = [
    ((2, 2), 8, True),
    ((3, 4), 4, False),
    ((6, 3), 4, True),
    ((2, 3, 4), 2, True),
    ((2, 2, 2, 3), 2, False),
    ((2, 2, 2, 2, 2), 2, True),
]


def fitted(formula, rows, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return pmp.fit(formula, rows, random_seed=seed, cores=1, progressbar=False, **options)


def two_arms(difference, seed):
    """Tell which analyses find the second of two arms of 64 higher."""
    arm = np.repeat([0, 1], 64)
    y = np.random.default_rng(seed).normal(difference * arm)
    found = {"t test": stats.ttest_ind(y[64:], y[:64]).confidence_interval().low > 0}
    for name, priors in PRIORS.items():
        idata = fitted("y ~ pool(arm)", {"arm": arm, "y": y}, seed, priors=priors)
        found[name] = pmp.effects(idata, "arm")["lower"].item() > 0
        if priors is None:
            found["nonzero"] = pmp.effects(idata, "arm", nonzero=True)["lower"].item() > 0
    return found


def non_inferior(case, seed):
    """Tell which analyses find the second arm less than `margin` worse than the first."""
    (difference, margin), arm = case, np.repeat([0, 1], 64)
    y = np.random.default_rng(seed).normal(difference * arm)
    found = {"t test": stats.ttest_ind(y[64:], y[:64]).confidence_interval().low > -margin}
    for name, priors in PRIORS.items():
        idata = fitted("y ~ pool(arm)", {"arm": arm, "y": y}, seed, priors=priors)
        for label, nonzero in {name: False, **({} if priors else {"nonzero": True})}.items():
            table = pmp.effects(idata, "arm", rope=(-margin, np.inf), nonzero=nonzero)
            found[label] = table["p_below"].item() < 0.025
    return found


def baskets(rate, seed, size=25, null=0.15):
    """Tell which analyses pass the first of five baskets, when the others respond at 0.4."""
    k = np.random.default_rng(seed).binomial(size, [rate, 0.4, 0.4, 0.4, 0.4])
    rows = {"basket": list("abcde"), "k": k, "m": [size] * 5}
    found = {"alone": stats.beta.sf(null, k[0] + 0.5, size - k[0] + 0.5) > 0.975}
    for name, priors in PRIORS.items():
        formula = "prop(k, m) ~ pool(unordered(basket))"
        idata = fitted(formula, rows, seed, family="binomial", priors=priors, draws=500)
        found[name] = pmp.summary(idata)["lower"].iloc[0] > null
    return found


def claims(case, seed):
    """Tell what the report says of a table whose first two factors interact by `z` errors."""
    (shape, repeats, is_ordered), z = case
    rng, names = np.random.default_rng(seed), list("abcde"[: len(shape)])
    rows = pd.DataFrame(list(product(*map(range, shape))) * repeats, columns=names)
    size = rng.choice([0.25, 0.5, 1, 2])
    mains = sum(rng.normal(0, size, n)[rows[name]] for name, n in zip(names, shape, strict=True))
    a, b = ((high := rows[name] >= rows[name].mean()) - high.mean() for name in "ab")
    rows["y"] = rng.normal(mains + z * a * b / np.linalg.norm(a * b))
    factors = ", ".join(name if is_ordered else f"unordered({name})" for name in names)
    idata = fitted(f"y ~ pool({factors})", rows, seed)
    text = " ".join(str(pmp.report(idata)).split("\nModel\n")[0].split())
    shown = "interaction is shown" in text
    return {
        "shown": shown,
        "or probable": shown or "probably an interaction" in text,
        "probably none": "probably no interaction" in text,
    }


def rates(trial, cases, samples):
    found = [pd.DataFrame(trial(case, seed) for seed in range(samples)) for case in cases.values()]
    return pd.DataFrame([each.mean() for each in found], list(cases))


def interactions(z):
    return {"x".join(map(str, table[0])): (table, z) for table in TABLES}


STUDIES = {
    "power": (two_arms, {"half an sd": 0.5, "no difference": 0}),
    "non_inferiority": (
        non_inferior,
        {"as good": (0, 0.5), "worse by 0.5": (-0.5, 0.5), "worse by 0.25": (-0.25, 0.25)},
    ),
    "baskets": (baskets, {"it works": 0.4, "it fails": 0.15}),
    "additive": (claims, interactions(0)),
    "interacting": (claims, interactions(5)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--samples", type=int, default=100)
    arguments = parser.parse_args()
    if unknown := set(arguments.studies) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(STUDIES)}")
    logging.disable(logging.ERROR)
    show((name, rates(*STUDIES[name], arguments.samples)) for name in arguments.studies or STUDIES)


if __name__ == "__main__":
    main()
