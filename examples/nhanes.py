"""Telomere length in NHANES 1999-2002, by race, hours worked, sex, age and education.

FOLDER holds the tables DEMO, DEMO_B, OCQ, OCQ_B, TELO_A and TELO_B of the US National Center for
Health Statistics, as .xpt or .csv files. The survey's sampling weights are not used.

The findings come from `fit`, on the log scale. The heatmaps follow Fan, Pan and McCormick, and use
their model and the raw lengths.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

FACTORS = ["hours", "sex", "age", "education"]
# Each table has one file per survey cycle.
TABLES = {
    "TELO_A": ["TELOMEAN"],
    "TELO_B": ["TELOMEAN"],
    "DEMO": ["RIAGENDR", "RIDAGEYR", "RIDRETH1", "DMDEDUC2"],
    "DEMO_B": ["RIAGENDR", "RIDAGEYR", "RIDRETH1", "DMDEDUC2"],
    "OCQ": ["OCQ180"],
    "OCQ_B": ["OCD180"],
}


def read_table(folder, name):
    files = {path.name.upper(): path for path in Path(folder).glob("*")}
    if path := files.get(f"{name}.XPT"):
        table = pd.read_sas(path, format="xport")
    elif path := files.get(f"{name}.CSV"):
        table = pd.read_csv(path)
    else:
        raise SystemExit(f"{folder} has no {name}.xpt or {name}.csv. Download it from the CDC.")
    if missing := sorted({"SEQN", *TABLES[name]} - set(table)):
        raise SystemExit(f"{path} lacks the columns {missing}. Use the CDC's table {name}.")
    return table.set_index("SEQN")[TABLES[name]].rename(columns={"OCD180": "OCQ180"})


def read_nhanes(folder):
    """Return one row per working adult with a telomere measurement."""
    tables = [read_table(folder, name) for name in TABLES]
    telomeres, people, work = (pd.concat(tables[i : i + 2]) for i in (0, 2, 4))
    raw = telomeres.dropna().join([people, work])
    # Codes beyond the last edge mean "refused" or "don't know". One T/S ratio is above 9.
    data = pd.DataFrame(
        {
            "race": raw["RIDRETH1"].map(
                {1: "Other", 2: "Other", 3: "White", 4: "Black", 5: "Other"}
            ),
            "hours": pd.cut(raw["OCQ180"], [-1, 20, 40, 168], labels=["<=20", "21-40", ">=41"]),
            "sex": raw["RIAGENDR"].map({1: "Male", 2: "Female"}),
            "age": pd.cut(
                raw["RIDAGEYR"], [19, 30, 50, 70, np.inf], labels=["20-30", "31-50", "51-70", ">70"]
            ),
            "education": pd.cut(raw["DMDEDUC2"], [0, 2, 3, 5], labels=["<GED", "GED", "College"]),
            "telomere": raw["TELOMEAN"].where(raw["TELOMEAN"] <= 9),
        }
    ).dropna()
    print(f"{len(data):,} of the {len(raw):,} people measured have every column and are kept.")
    return data


def analyse(data):
    """Print each factor's steps within each race, averaged over the other factors."""
    # The T/S ratio is skewed, and without the logarithm `fit` warns of its largest values.
    formula = f"np.log(telomere) ~ pool({', '.join(FACTORS)}, by=race)"
    idata = pmp.fit(formula, data, random_seed=1)
    print(pmp.diagnostics(idata), end="\n\n")
    print("Steps in the logarithm of telomere length, so -0.1 is about 10% shorter.", end="\n\n")
    for factor in FACTORS:
        steps = pmp.effects(idata, factor, average=True).drop(columns="empty_share")
        print(steps.to_string(index=False, float_format="{:.3f}".format), end="\n\n")
    return idata


def paper_model(data):
    design = pmp.Design(data, FACTORS, by="race")
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design)
        pmp.GPriorNormal("telomere", partition, observed=data["telomere"])
    return model


def draw_heatmaps(annealed, truncated, data, folder):
    """Write the confidence measure of both fits, and their difference."""
    baseline = {factor: data[factor].cat.categories[0] for factor in ("hours", "age", "education")}
    baseline["sex"] = "Female"
    options = {
        "baseline": baseline,
        "edges": pmp.confidence(annealed, baseline=baseline).attrs["edges"],
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, idata, minus in [
        ("rashomon", truncated, None),
        ("ais", annealed, None),
        ("difference", annealed, truncated),
    ]:
        path = folder / f"nhanes_{name}.png"
        np.ravel(pmp.plot_confidence(idata, minus=minus, **options))[0].figure.savefig(
            path, dpi=130
        )
        print(f"Wrote {path}")


def reproduce(data, epsilon, folder):
    """Compare annealing with truncation under the paper's model, and draw the paper's heatmaps."""
    quiet = {"model": paper_model(data), "random_seed": 1, "progressbar": False}
    with warnings.catch_warnings():
        # The diagnostics below tell of any misfit, once for all three fits.
        warnings.simplefilter("ignore", pmp.MisfitWarning)
        exact = pmp.summary(pmp.sample(method="exact", **quiet))
        annealed = pmp.sample(method="ais", **quiet)
        truncated = pmp.sample(method="rashomon", epsilon=epsilon, **quiet)
    print("The paper's model. Levels that it pools, here and in the heatmaps, may still differ.")
    print(pmp.top_partitions(annealed, 1).round(3).to_string(index=False), end="\n\n")
    print(pmp.diagnostics(annealed), end="\n\n")
    for name, idata in [("ais", annealed), ("rashomon", truncated)]:
        error = (pmp.summary(idata)["mean"] - exact["mean"]).abs() / exact["sd"]
        print(f"{name}: every cell mean is within {error.max():.3f} posterior sd of the exact one.")
    draw_heatmaps(annealed, truncated, data, folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures go")
    parser.add_argument("--epsilon", type=float, default=3.0, help="of the truncated fit")
    arguments = parser.parse_args()

    data = read_nhanes(arguments.folder)
    analyse(data)
    reproduce(data, arguments.epsilon, arguments.output)


if __name__ == "__main__":
    main()
