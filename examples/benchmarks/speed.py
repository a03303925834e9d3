"""Both routes beside stock PyMC, and two threads beside one."""

import arviz as az
import numpy as np
import pandas as pd
from problems import HEADLINE, load, timed
from stock import Stock

import pymc_partitions as pmp

SEEDS = range(3)


def chain_figures(problem, idata, draws):
    """The time is that of sampling alone, without compiling or converting."""
    seconds = idata["posterior"].attrs["sampling_time"]
    ess = min(float(az.ess(draws[..., cell])) for cell in range(draws.shape[2]))
    return seconds, problem.worst_error(draws.mean(axis=(0, 1))), ess


def compare(problem):
    stock, runs = Stock(problem), []
    stock.sample(0, draws=10, tune=10)
    problem.sample("pm.sample", draws=10, tune=10)
    problem.sample()
    for seed in SEEDS:
        idata = stock.sample(seed)
        theirs = chain_figures(problem, idata, stock.cell_means(idata, np.random.default_rng(seed)))
        idata = problem.sample("pm.sample", seed)
        step = chain_figures(problem, idata, idata["posterior"]["y_mean"].values)
        seconds, idata = timed(problem.sample, "ais", seed, cores=2, repeats=5)
        runs.append([*theirs, *step, seconds, problem.worst_error(pmp.summary(idata)["mean"])])
    names = [f"{who} {what}" for who in ("stock", "step", "ais") for what in ("s", "error", "ESS")]
    return pd.DataFrame(runs, columns=names[:-1]).median()


def threads(problem):
    options = {"draws": 50_000, "keep_means": False}
    times = [[timed(problem.sample, cores=n, **options)[0] for n in (1, 2)] for _ in range(5)]
    one, two = np.median(times, axis=0)
    return {"one thread s": one, "two threads s": two, "ratio": one / two}


def tables(folder):
    problems = {name: load(name, folder) for name in HEADLINE}
    found = pd.DataFrame({name: compare(problem) for name, problem in problems.items()}).T
    found["ais speed-up"] = found["stock s"] / found["ais s"]
    found["step speed-up"] = found["stock s"] / found["step s"]
    found["ESS/s ratio"] = found["step speed-up"] * found["step ESS"] / found["stock ESS"]
    yield "method='ais' (errors in posterior sds)", found.filter(regex="stock [se]|ais")
    yield "pm.sample()", found.filter(regex="stock [sE]|step|ratio")
    scaling = {name: threads(problem) for name, problem in problems.items()}
    yield "Threads, on 4 × 50,000 draws", pd.DataFrame(scaling).T
