"""A hand-written `offset` under `pm.sample`, beside a plain regression in the same run."""

import logging
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from problems import show

import pymc_partitions as pmp

ROWS, BLOCKS = 1000, 20


def simulate():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([4, 3, BLOCKS], size=(ROWS, 3)), columns=["a", "b", "block"])
    data["age"] = rng.normal(50, 10, ROWS)
    data["effect"] = rng.normal(size=BLOCKS)[data["block"]]
    data["y"] = rng.normal(0.8 * (data["a"] > 1) + 0.5 * (data["b"] > 0))
    return data


def centred_blocks(data):
    effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=BLOCKS)
    return data["effect"], effects[data["block"].to_numpy()]


def noncentred_blocks(data):
    effects = pm.HalfNormal("tau") * pm.Normal("effects", shape=BLOCKS)
    return data["effect"], effects[data["block"].to_numpy()]


def uncentred_covariate(data):
    return 0.02 * data["age"], pm.Normal("slope") * data["age"].to_numpy()


def measure(data, offset, prior):
    """Return the worst ESS per second of processor time, and the number of divergences.

    The time runs from the first tuning draw, so it leaves out compiling.
    """
    design, clock = pmp.Design(data, ["a", "b"]), []
    with pm.Model():
        truth, shift = offset(data)
        y, sigma = (data["y"] + truth).to_numpy(), pm.HalfNormal("sigma", 2)
        if prior == "paper":
            partition = pmp.PartitionVariable("partition", design)
            pmp.GPriorNormal("y", partition, y, sigma=sigma, offset=shift, means="means")
        else:
            if prior == "steps":
                means = pmp.StepMeans(
                    "means", pmp.PartitionVariable("partition", design, "adaptive")
                )
            else:
                means = pm.Normal("means", 0, 5, shape=len(design.cells))
            pm.Normal("y", means[design.cell_index(data)] + shift, sigma, observed=y)
        idata = pm.sample(
            chains=2,
            cores=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
            nuts_sampler="pymc",
            callback=lambda **_: clock.append(time.process_time()),
        )
    names = [x for x in ("means", "sigma", "tau", "effects", "slope") if x in idata["posterior"]]
    ess = az.ess(idata, var_names=names)
    worst = min(float(ess[name].min()) for name in names)
    return worst / (clock[-1] - clock[0]), int(idata["sample_stats"]["diverging"].sum())


def tables():
    data, rows = simulate(), {}
    for offset in (centred_blocks, noncentred_blocks, uncentred_covariate):
        plain, _ = measure(data, offset, "plain")
        for prior in ("paper", "steps"):
            speed, divergences = measure(data, offset, prior)
            rows[f"{offset.__name__.replace('_', ' ')}, {prior}"] = {
                "ESS/s": speed,
                "plain ESS/s": plain,
                "ratio": speed / plain,
                "divergences": divergences,
            }
    title = "A hand-written offset (target: a ratio of 0.5, and no divergences)"
    yield title, pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    show(tables())
