"""Both routes beside stock PyMC, and two threads beside one."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from hashlib import blake2b

import arviz as az
import numpy as np
import pandas as pd
from problems import HEADLINE, ignore_misfit, load, timed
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


def thread_ratio(run):
    """Time `run(threads)` in pairs, so that both sides meet the same load on the machine."""
    times = np.array([[timed(run, n)[0] for n in (1, 2)] for _ in range(5)])
    one, two = np.median(times, axis=0)
    return {"one thread s": one, "two threads s": two, "ratio": np.median(np.divide(*times.T))}


def long_run(problem, threads):
    problem.sample(draws=200_000, keep_means=False, cores=threads)


def hashing(threads):
    """Work that never needs the GIL, to show what the machine allows."""
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(blake2b, [bytes(2**24)] * 40))


def tables():
    ignore_misfit()
    problems = {name: load(name) for name in HEADLINE}
    found = pd.DataFrame({name: compare(problem) for name, problem in problems.items()}).T
    found["ais speed-up"] = found["stock s"] / found["ais s"]
    found["step speed-up"] = found["stock s"] / found["step s"]
    found["ESS/s ratio"] = found["step speed-up"] * found["step ESS"] / found["stock ESS"]
    yield "method='ais' (errors in posterior sds)", found.filter(regex="stock [se]|ais")
    yield "pm.sample()", found.filter(regex="stock [sE]|step|ratio")
    scaling = {name: thread_ratio(partial(long_run, each)) for name, each in problems.items()}
    scaling["the machine: hashing"] = thread_ratio(hashing)
    yield "Threads, on 4 × 200,000 draws", pd.DataFrame(scaling).T
