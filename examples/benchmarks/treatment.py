"""Does a treatment's own partition estimate its effects better than one pool of everything?

"apart" is `y ~ pool(a, b) + treated:pool(a, b)`, and "single" is `y ~ pool(treated, a, b)`.
Times are CPU seconds on one core.
"""

import argparse
import logging
import time
import warnings
import zlib

import numpy as np
import pandas as pd
import populations
from problems import show

import pymc_partitions as pmp

DRAWS = 400
# The report says that an effect varies from the second of these probabilities on.
CLAIMED = 0.9, 0.95
SHAPE = 6, 4
TRUTHS = {
    "two oldest": (np.repeat([0, 0, 0, 0, 0.4, 0.4], SHAPE[1]), 20),
    "constant": (np.full(np.prod(SHAPE), 0.4), 60),
}
TREATMENTS = {
    "vocabulary": "gender",
    "weeks_worked": "morekids",
    "ratings": "service",
    "chemistry": "gender",
    "hours_worked": "insured",
    "spending": "insured",
    "third_child": "gender1",
    "late_arrivals": "summer",
    "doctor_visits": "sex",
}
SIZES, SAMPLES = (200, 2000), 4


def fitted(model, rows, levels, family="gaussian"):
    """Return a result, its table of effects on the outcome's scale, and its time."""
    factors = ", ".join(levels)
    right = {
        "apart": f"pool({factors}) + treated:pool({factors})",
        "single": f"pool(treated, {factors})",
    }
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        idata = pmp.fit(
            f"y ~ {right[model]}",
            rows,
            family=family,
            levels=levels,
            draws=DRAWS,
            cores=1,
            random_seed=0,
            progressbar=False,
        )
    seconds = time.process_time() - began
    return idata, pmp.effects(idata, "treated").sort_values(list(levels)), seconds


def score(table, truth):
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    return {"MSE": np.square(table["mean"] - truth).mean(), "covered": covered.mean()}


def trial(truth, rng, n=6000):
    age, site, treated = (rng.integers(size, size=n) for size in (*SHAPE, 2))
    y = 0.4 * age + 0.3 * site + treated * truth[age * SHAPE[1] + site] + rng.normal(size=n)
    return pd.DataFrame({"age": age, "site": site, "treated": treated, "y": y})


def structure(idata, truth):
    grid = truth.reshape(SHAPE)
    is_true = np.concatenate([np.diff(grid[:, 0]), np.diff(grid[0])]) != 0
    cuts = pmp.cut_probabilities(idata, var_name="treated")["probability"]
    varies = pmp.heterogeneity(idata, "treated")["probability"]["varies"]
    return {
        "true cut": cuts[is_true].mean(),
        "other cuts": cuts[~is_true].mean(),
        "P(varies)": varies,
        **{f"over {least}": float(varies >= least) for least in CLAIMED},
    }


def simulated():
    levels, found = {"age": range(SHAPE[0]), "site": range(SHAPE[1])}, []
    for k, (name, (truth, samples)) in enumerate(TRUTHS.items()):
        for sample in range(samples):
            rows = trial(truth, np.random.default_rng([k, sample]))
            for model in ("apart", "single") if np.ptp(truth) else ("apart",):
                if not found:
                    fitted(model, rows, levels)  # loads the kernels
                idata, table, seconds = fitted(model, rows, levels)
                own = {"effect": name, "model": model, **score(table, truth), "seconds": seconds}
                own |= structure(idata, truth) if model == "apart" else {}
                found.append(own)
    return averaged(pd.DataFrame(found), ["effect", "model"])


def real(samples=range(SAMPLES)):
    found = []
    for name, treatment in TREATMENTS.items():
        population = populations.real(name)
        axis = list(population.levels).index(treatment)
        levels = {f: own for f, own in population.levels.items() if f != treatment}
        _, means, sd = population.truth
        truth = np.diff(means.reshape(population.shape), axis=axis).ravel()
        scored = population.scored.reshape(population.shape).all(axis=axis).ravel()
        for n in SIZES:
            for sample in samples:
                rng = np.random.default_rng([zlib.crc32(name.encode()), n, sample])
                rows = population.sample(n, rng).rename(columns={treatment: "treated"})
                for model in ("apart", "single"):
                    _, table, seconds = fitted(model, rows, levels, population.family)
                    own = score(table[scored], truth[scored])
                    own |= {"MSE": own["MSE"] / sd**2, "seconds": seconds}
                    found.append({"population": name, "rows": n, "model": model, **own})
    return pd.DataFrame(found)


def averaged(found, keys):
    table = found.groupby(keys, sort=False).mean(numeric_only=True)
    return table.assign(MSE=np.sqrt(table["MSE"])).rename(columns={"MSE": "RMSE"})


def tables(parts=("simulated", "real")):
    if "simulated" in parts:
        yield "Simulated trials of 6,000 rows in 6 x 4 cells", simulated()
    if "real" in parts:
        found = real()
        title = "Samples from real populations; errors in within-cell sds"
        yield title, averaged(found, ["population", "rows", "model"]).unstack()
        yield "All populations", averaged(found, ["rows", "model"]).unstack()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["simulated", "real"])
    only = parser.parse_args().only
    logging.disable(logging.ERROR)
    show(tables([only]) if only else tables())


if __name__ == "__main__":
    main()
