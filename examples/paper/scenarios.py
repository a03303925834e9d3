"""Rerun Scenarios 1 and 2 of Fan, Pan and McCormick, against the exact posterior.

The paper gives no data-generating process. In ours each cut is real with probability 1/2, the pool
means are Normal(0, 0.5), and each cell has 10 rows with noise sd 1. The fit has penalty 0.1, g = n,
mu = 0 and the default sigma.
"""

import argparse
from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from comparison import METHODS, fit, measure, warm_up

import pymc_partitions as pmp

SCENARIOS = {1: (4, 3), 2: (4, 3, 3)}
EPSILONS = (0.0, 1.0, 2.0, 4.0, 6.0, 8.0)
PANELS = {
    "L1 mean": "L1 error, mean",
    "L1 lower": "L1 error, 2.5% quantile",
    "L1 upper": "L1 error, 97.5% quantile",
    "IoU": "IoU of 95% intervals",
    "seconds": "run time (s)",
}
STYLES = [("#D55E00", "s"), ("#E69F00", "^"), ("#56B4E9", "o"), ("#0072B2", "D"), ("#767676", "x")]


def simulate(shape, rng):
    data = pd.DataFrame(list(product(*map(range, shape))) * 10, columns=list("abc"[: len(shape)]))
    segments = [np.cumsum([0, *(rng.random(levels - 1) < 0.5)]) for levels in shape]
    means = rng.normal(0, 0.5, shape)
    y = rng.normal(means[tuple(s[data[f]] for s, f in zip(segments, data, strict=True))])
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", pmp.Design(data, list(data)), penalty=0.1)
        pmp.GPriorNormal("y", partition, observed=y, mu=0)
    return model


def run(scenario, replications):
    """Return the measures by method and epsilon, averaged over the replications."""
    rng, rows = np.random.default_rng(scenario), []
    for replication in range(replications):
        model = simulate(SCENARIOS[scenario], rng)
        if not replication:
            warm_up(model)
        exact = pmp.summary(fit(model, 0, method="exact"))
        for name, epsilon in product(METHODS, EPSILONS):
            rows.append({"epsilon": epsilon, **measure(model, exact, name, epsilon, rng)})
    return pd.DataFrame(rows).groupby(["method", "epsilon"], sort=False).mean()


def draw(table, title, path):
    figure, axes = plt.subplots(2, 3, figsize=(9.5, 5.4), layout="constrained")
    for ax, (column, label) in zip(axes.flat, PANELS.items(), strict=False):
        for name, (color, marker) in zip(METHODS, STYLES, strict=True):
            ax.plot(table.loc[name, column], color=color, marker=marker, ms=4, label=name)
        ax.set(xlabel="epsilon", ylabel=label)
        if column.startswith("L1"):
            # Once PB has listed the whole space its error is rounding.
            ax.set_yscale("symlog", linthresh=1e-4)
            ax.set_ylim(-2e-5, 1.5 * table[column].max())
        elif column == "seconds":
            ax.set_ylim(0, 1.3 * table[column].max())
    axes[1, 2].legend(*axes[0, 0].get_legend_handles_labels(), loc="center", title=title)
    axes[1, 2].axis("off")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=50)
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures go")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for scenario, shape in SCENARIOS.items():
        title = f"Scenario {scenario}: {' × '.join(map(str, shape))}"
        table = run(scenario, arguments.replications)
        print(title, table.round(4).to_string(), sep="\n", end="\n\n")
        draw(table, title, arguments.output / f"scenario{scenario}.png")


if __name__ == "__main__":
    main()
