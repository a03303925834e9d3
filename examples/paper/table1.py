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
from charitable_giving import letter_design, read_letters
from nhanes import read_nhanes, telomere_model

SET_SIZES = {"Donations": 123, "NHANES": 2435}


def donation_model(letters):
    known = letters.dropna(subset=["state", "amount"])
    print(
        f"{len(known):,} of the {len(letters):,} letters have a state and an amount and are kept."
    )
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", letter_design(known, by="state"))
        pmp.GPriorNormal("amount", partition, observed=known["amount"])
    return model


def compare(model, size):
    best = pmp.rashomon_set(float("inf"), max_size=size, model=model).log_posterior
    epsilon = best[0] - best[-1]
    warm_up(model)
    exact = pmp.summary(fit(model, 0, method="exact"))
    rows = [measure(model, exact, name, epsilon, seed=1) for name in METHODS]
    return pd.DataFrame(rows).assign(epsilon=epsilon).set_index("method")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("nhanes", type=Path, help="the folder of the CDC's .xpt or .csv tables")
    parser.add_argument("letters", type=Path, help="Karlan and List's .dta or .csv file")
    arguments = parser.parse_args()
    models = {
        "Donations": donation_model(read_letters(arguments.letters)),
        "NHANES": telomere_model(read_nhanes(arguments.nhanes)),
    }
    table = pd.concat({name: compare(model, SET_SIZES[name]) for name, model in models.items()})
    print(table.to_string(float_format="{:.5f}".format))


if __name__ == "__main__":
    main()
