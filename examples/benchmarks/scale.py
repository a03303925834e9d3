"""Rows, draws and large shapes, each in a new process so that its peak memory is its own."""

import logging
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context

import pandas as pd
import pymc as pm
from problems import alarmed, ignore_misfit, load, peak_gb, simulate, timed

import pymc_partitions as pmp

# The lattice, its profiles, the rows per cell, and a trend that leaves many partitions in doubt.
SHAPES = {
    "10 factors of 3": ((3,) * 10, 1, 2, 0.1),
    "14 factors of 2": ((2,) * 14, 1, 4, 0.1),
    "4 factors of 15": ((15,) * 4, 1, 2, 0.1),
    "1 factor of 1,000": ((1000,), 1, 10, 1.0),
    "200 profiles of 4 × 3 × 3": ((4, 3, 3), 200, 10, 1.0),
}


def warmed(function, *arguments):
    ignore_misfit()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for method in ("ais", "exact"):
        pmp.summary(simulate((3, 3)).sample(method))
    return function(*arguments)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(warmed, function, *arguments).result()


def by_rows(n):
    before, problem = peak_gb(), simulate((4, 3, 3), rows=n / 36)
    seconds, _ = timed(problem.sample)
    with pm.Model():
        partition = pmp.PartitionVariable("partition", problem.design)
        pmp.PooledBinomial("y", partition, problem.data["y"] > 0)
        memory, step, point = peak_gb() - before, pmp.RashomonAIS(rng=0), {"partition": [0] * 7}
    per_draw = timed(step.step, point, repeats=2001)[0]
    return {"table to result s": seconds, "GB": memory, "Binomial step µs": 1e6 * per_draw}


def by_draws(n):
    before, problem = peak_gb(), simulate((12, 11), rows=20)
    problem.sample(draws=100)
    return {"s": timed(problem.sample, draws=n // 4)[0], "GB": peak_gb() - before}


def by_shape(shape, profiles, rows, trend):
    problem = simulate(shape, profiles, rows, trend=trend)
    seconds, idata = timed(problem.sample, "auto")
    summarising, first = timed(pmp.summary, idata)
    checks, stored = pmp.diagnostics(idata), idata["posterior"]["y_mean"].nbytes / 1e9
    memory = peak_gb() - stored
    del idata
    annealing, other = timed(problem.sample, "ais", seed=1, keep_means=False)
    gaps = (pmp.summary(other)["mean"] - first["mean"]).abs() / first["sd"]
    again = pmp.diagnostics(other)
    return {
        "auto is": checks.method,
        "s": seconds,
        "summary s": summarising,
        "draws GB": stored,
        "other GB": memory,
        "ais, no means s": annealing,
        "mean gap, sd": gaps.max(),
        "evidence gap": abs(again.log_evidence - checks.log_evidence),
        "warnings": alarmed(checks) + alarmed(again),
    }


def interrupted(problem, **options):
    """Press Ctrl-C two seconds into a long run."""
    problem.sample(keep_means=False)
    before, timer = (
        threading.active_count(),
        threading.Timer(2, signal.raise_signal, [signal.SIGINT]),
    )
    signal.signal(signal.SIGINT, signal.default_int_handler)
    began, kept = time.perf_counter(), 0
    timer.start()
    with suppress(KeyboardInterrupt):
        kept = problem.sample(**options)["particles"]["group"].size
    seconds = time.perf_counter() - began - 2
    timer.join()
    return {
        "s to stop": seconds,
        "draws kept": kept,
        "threads left": threading.active_count() - before,
    }


def tables():
    ignore_misfit()
    yield "Rows", pd.DataFrame({f"{n:,}": apart(by_rows, n) for n in (10**4, 10**6, 10**7)}).T
    yield "Draws", pd.DataFrame({f"{n:,}": apart(by_draws, n) for n in (10**4, 10**5, 10**6)}).T
    shapes = {name: apart(by_shape, *arguments) for name, arguments in SHAPES.items()}
    yield "Shapes", pd.DataFrame.from_dict(shapes, orient="index")
    runs = {
        "long": interrupted(load("long"), draws=250_000),
        "4 factors of 15": interrupted(
            simulate((15,) * 4, rows=2), draws=100_000, keep_means=False
        ),
    }
    yield "Ctrl-C", pd.DataFrame(runs).T
