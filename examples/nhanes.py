"""Telomere length in NHANES 1999-2002, by race, hours worked, sex, age and education.

FOLDER holds the tables DEMO, DEMO_B, OCQ, OCQ_B, TELO_A and TELO_B of the US National Center for
Health Statistics, as .xpt or .csv files. The survey's sampling weights are not used.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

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


def telomere_model(data):
    design = pmp.Design(data, ["hours", "sex", "age", "education"], by="race")
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design)
        pmp.GPriorNormal("telomere", partition, observed=data["telomere"])
    return model


def draw_heatmaps(annealed, truncated, data, folder):
    """Write the confidence measure of both fits, and their difference."""
    baseline = {factor: data[factor].cat.categories[0] for factor in ("hours", "age", "education")}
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures go")
    parser.add_argument("--epsilon", type=float, default=3.0, help="of the truncated fit")
    arguments = parser.parse_args()

    data = read_nhanes(arguments.folder)
    with telomere_model(data):
        chains = pm.sample(chains=4, random_seed=1)
        annealed = pmp.sample(method="ais", random_seed=1)
        exact = pmp.summary(pmp.sample(method="exact", progressbar=False))
        truncated = pmp.sample(method="rashomon", epsilon=arguments.epsilon, progressbar=False)

    print(pmp.summary(annealed).round(3), pmp.diagnostics(annealed), sep="\n\n", end="\n\n")
    print(pmp.top_partitions(annealed, 3).round(3).to_string(index=False), end="\n\n")
    print(pmp.effects(annealed, "age", average=True).round(3).to_string(index=False), end="\n\n")
    for name, idata in [("pm.sample", chains), ("ais", annealed), ("rashomon", truncated)]:
        error = (pmp.summary(idata)["mean"] - exact["mean"]).abs() / exact["sd"]
        print(f"{name}: every cell mean is within {error.max():.3f} posterior sd of the exact one.")
    draw_heatmaps(annealed, truncated, data, arguments.output)


if __name__ == "__main__":
    main()
