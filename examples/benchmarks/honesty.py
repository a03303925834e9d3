"""Do 95% intervals cover the truth? Fit samples from large tables, and score them against the rest.

Errors are in the population's within-cell sds. A method is a function of a sample and its
`Population` that returns (draw, cell) draws of the cell means; add yours to `METHODS`.
"""

import argparse
import json
import logging
import sys
import warnings
import zlib
from functools import partial
from itertools import product
from pathlib import Path

import hierarchical
import numpy as np
import pandas as pd
import populations
from problems import show, timed

import pymc_partitions as pmp

SIZES, SAMPLES, DRAWS = (200, 2000), 6, 4000
PARTITION_SIZES = (500, 2000)
REAL_STEP, CALLED_ZERO, ROUNDING = 0.1, 0.95, 1e-9
BASELINE = "hierarchical"


def fitted(sample, population, **options):
    idata = pmp.fit(
        population.formula,
        sample,
        family=population.family,
        levels=population.levels,
        random_seed=0,
        progressbar=False,
        **options,
    )
    means, cell = idata["posterior"]["cell_mean"].values, population.cell_index(pmp.summary(idata))
    np.testing.assert_array_equal(np.sort(cell), np.arange(np.prod(population.shape)))
    return means.reshape(-1, len(cell))[:, np.argsort(cell)]


def raw_means(sample, population):
    """Use the pooled sd. A cell without rows gets the mean and the spread of all rows."""
    n, mean, sd = population.tally(sample)
    centre = np.where(n > 0, mean, sample["y"].mean())
    error = np.where(n > 0, sd / np.sqrt(np.maximum(n, 1)), sample["y"].std())
    noise = np.random.default_rng(0).normal(size=(DRAWS // 2, len(n)))
    return centre + error * np.vstack([noise, -noise])


def anova(sample, population):
    cell, y = population.cell_index(sample), sample["y"].to_numpy()
    return hierarchical.sample(cell, y, population.shape, population.family, draws=DRAWS)


METHODS = {
    "steps": fitted,
    "paper": partial(fitted, prior="paper"),
    "raw": raw_means,
    BASELINE: anova,
}

# Each target is a column of the summary, with its least and its greatest allowed value.
ORDERED = {
    "cells covered": (0.93, 1),
    "steps covered": (0.9, 1),
    "real steps called zero": (0, 0.02),
    "RMSE ratio": (0, 1),
    "score ratio": (0, 1),
}
OTHERS = {
    "cells covered": (0.93, 1),
    "steps covered": (0.89, 1),
    "real steps called zero": (0, 0.02),
    "RMSE ratio": (0, 1.05),
}
TARGETS = {
    "normal": ORDERED,
    "held-out": ORDERED,
    "partition": {"RMSE ratio": (0, 0.85), "p_zero of true zeros": (0.7, 1)},
    "binary": OTHERS | {"cells covered": (0.92, 1)},
    **dict.fromkeys(("count", "unordered"), OTHERS),
}


def against(draws, truth):
    """Return the central 95% intervals' widths, and the distances by which they miss."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return upper - lower, np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)


def score(draws, population):
    """Score one fit. Shares of steps are left as counts, to be pooled over fits."""
    _, truth, sd = population.truth
    if not np.isfinite(draws).all():
        raise ValueError("Some draws of the cell means are not finite.")
    draws, truth, scored = draws / sd, truth / sd, population.scored
    width, miss = against(draws[:, scored], truth[scored])
    steps, true_steps = (means @ population.steps.T for means in (draws, truth))
    for each in (steps, true_steps):
        each[np.abs(each) < ROUNDING] = 0
    p_zero, real, zero = (steps == 0).mean(axis=0), np.abs(true_steps) > REAL_STEP, true_steps == 0
    scores = {
        "RMSE": np.sqrt(np.square(draws.mean(axis=0) - truth)[scored].mean()),
        "cells covered": np.mean(miss == 0),
        "steps covered": np.mean(against(steps, true_steps)[1] == 0),
        "interval score": np.mean(width + 40 * miss),
        "real steps": real.sum(),
        "called zero": np.sum(p_zero[real] > CALLED_ZERO),
        "true zeros": zero.sum(),
        "their p_zero": p_zero[zero].sum(),
    }
    return {name: float(value) for name, value in scores.items()}


def draw(table, size, number):
    """Return a sample and its population, the same whatever else is run."""
    rng = np.random.default_rng([zlib.crc32(table.encode()), size, number])
    population = populations.load(table, rng)
    return population.sample(size, rng), population


def measure(method, sample, population):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        seconds, draws = timed(METHODS[method], sample, population)
    ours = method not in ("raw", BASELINE)
    warned = any(issubclass(w.category, pmp.SamplingWarning if ours else Warning) for w in caught)
    return score(draws, population) | {"s": seconds, "warned": int(warned)}


def run(methods, names, sizes=None, samples=SAMPLES, cache=None, reuse=()):
    """Return one row of scores for each fit. A fit that raises is reported, and marked `failed`."""
    fits = []
    usual = {name: PARTITION_SIZES if name == "partition" else SIZES for name in names}
    cases = [(name, size) for name in names for size in sizes or usual[name]]
    for (table, size), number, method in product(cases, range(samples), methods):
        group = populations.GROUPS[table]
        if method == "paper" and group in ("count", "unordered"):
            continue
        path = cache and cache / method / f"{table}-{size}-{number}.json"
        if path and method in reuse and path.exists():
            scores = json.loads(path.read_text())
        else:
            case = draw(table, size, number)
            try:
                scores = measure(method, *case)
            except Exception as error:
                print(f"{method} on {table}, {size} rows, no. {number}: {error!r}", file=sys.stderr)
                scores = {"failed": 1}
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
                if "failed" not in scores:
                    path.write_text(json.dumps(scores))
        labels = {"group": group, "table": table, "size": size, "number": number, "method": method}
        fits.append({**labels, "failed": 0, **scores})
    return pd.DataFrame(fits)


def summarise(fits, by):
    """Average over fits. A ratio's two sides are means over the same samples."""
    compared, same = ["RMSE", "interval score"], ["table", "size", "number"]
    baseline = fits.loc[fits["method"] == BASELINE, same + compared]
    fits = fits.merge(baseline, how="left", on=same, suffixes=("", " of baseline"))
    fits.loc[fits["failed"] == 1, [f"{name} of baseline" for name in compared]] = np.nan
    grouped = fits.groupby([*by, "method"], sort=False)
    mean, total = grouped.mean(numeric_only=True), grouped.sum(numeric_only=True)
    return mean[["RMSE", "cells covered", "steps covered", "interval score"]].assign(
        **{
            "real steps called zero": total["called zero"] / total["real steps"],
            "p_zero of true zeros": total["their p_zero"] / total["true zeros"],
            "RMSE ratio": mean["RMSE"] / mean["RMSE of baseline"],
            "score ratio": mean["interval score"] / mean["interval score of baseline"],
            "median s": grouped["s"].median(),
            "fits": grouped.size(),
            "warned": total["warned"],
            "failed": total["failed"],
        }
    )


def verdicts(summary):
    """Hold the step prior's figures for each group against the targets."""
    found = {}
    for group, row in summary.xs("steps", level="method").iterrows():
        for name, (least, most) in TARGETS[group].items():
            verdict = "met" if least <= row[name] <= most else "MISSED"
            if np.isnan(row[name]):
                verdict = "not measured"
            found[group, name] = {
                "found": row[name],
                "target": f"≥ {least}" if least else f"≤ {most}",
                "verdict": "FITS FAILED" if row["failed"] else verdict,
            }
    return pd.DataFrame.from_dict(found, orient="index")


def tables(methods=METHODS, names=populations.GROUPS, **options):
    fits = run(methods, names, **options)
    if fits.empty or fits["failed"].all():
        sys.exit("No fit was made.")
    yield "By table (ratios are to the hierarchical model)", summarise(fits, ["group", "table"])
    yield "By size", summarise(fits, ["group", "size"])
    yield "By group", summarise(fits, ["group"])
    if "steps" in methods:
        yield "The step prior's targets", verdicts(summarise(fits, ["group"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = partial(parser.add_argument, nargs="+")
    add("--methods", choices=METHODS, default=list(METHODS))
    add("--tables", choices=populations.GROUPS, default=[], help="by default all")
    add("--groups", choices=TARGETS, default=[], help="add these groups' tables")
    add("--sizes", type=int, help="rows in a sample")
    add("--reuse", choices=METHODS, default=["raw", BASELINE], help="whose cached scores to read")
    parser.add_argument("--samples", type=int, default=SAMPLES, help="for each table and size")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep every fit's scores")
    options = vars(parser.parse_args())
    chosen = {*options.pop("tables"), *options.pop("groups")}
    names = [name for name, group in populations.GROUPS.items() if chosen & {name, group}]
    logging.disable(logging.INFO)
    show(tables(names=names or populations.GROUPS, **options))


if __name__ == "__main__":
    main()
