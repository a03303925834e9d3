"""Rerun Table 1 of Fan, Pan and McCormick, against the exact posterior.

The paper gives neither its priors nor its epsilon. We take this package's defaults, and for each
data set the epsilon at which the Rashomon set has the paper's size.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
import pymc as pm
from comparison import METHODS, fit, measure, warm_up

import pymc_partitions as pmp

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from charitable_giving import CONTROL, LEVELS, read_letters
from nhanes import paper_model, read_nhanes

SET_SIZES = {"Donations": 123, "NHANES": 2435}


def donation_model(letters):
    known = letters.dropna(subset=["state", "amount"])
    print(
        f"{len(known):,} of the {len(letters):,} letters have a state and an amount and are kept."
    )
    design = pmp.Design(known, list(LEVELS), by="state", control=CONTROL, levels=LEVELS)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design)
        pmp.GPriorNormal("amount", partition, observed=known["amount"])
    return model


def compare(name, model, size):
    best = pmp.rashomon_set(float("inf"), max_size=size, model=model).log_posterior
    epsilon = best[0] - best[-1]
    warm_up(model)
    exact = fit(model, 0, method="exact")
    # The table tells how well each method computes this posterior, not whether the model fits.
    for warning in pmp.diagnostics(exact).warnings:
        print(f"{name}: {warning}")
    rows = [measure(model, pmp.summary(exact), method, epsilon, seed=1) for method in METHODS]
    return pd.DataFrame(rows).assign(epsilon=epsilon).set_index("method")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nhanes", type=Path, help="the folder of the CDC's .xpt or .csv tables")
    parser.add_argument("letters", type=Path, help="Karlan and List's .dta or .csv file")
    arguments = parser.parse_args()
    models = {
        "Donations": donation_model(read_letters(arguments.letters)),
        "NHANES": paper_model(read_nhanes(arguments.nhanes)),
    }
    table = pd.concat({name: compare(name, models[name], n) for name, n in SET_SIZES.items()})
    print(table.to_string(float_format="{:.5f}".format))


if __name__ == "__main__":
    main()
