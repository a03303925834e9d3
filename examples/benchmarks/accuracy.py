"""Errors against the exact posterior, the honesty of error bars, and how often runs warn."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
from problems import CASES, alarmed, load

import pymc_partitions as pmp

STARVED = {"move": "flip", "start": "paper", "max_size": 1, "n_rungs": 5}


def overlap(found, exact):
    low, high = (np.sort([found[end], exact[end]], axis=0) for end in ("lower", "upper"))
    return np.mean((high[0] - low[1]).clip(0) / (high[1] - low[0]))


def worst_of_five(problem):
    figures = {}
    for method in ("ais", "smc"):
        fits = [problem.sample(method, seed) for seed in range(5)]
        found = [pmp.summary(idata) for idata in fits]
        evidence = np.array([pmp.diagnostics(idata).log_evidence for idata in fits])
        figures |= {
            f"{method} error": max(problem.worst_error(each["mean"]) for each in found),
            f"{method} IoU": min(overlap(each, problem.exact) for each in found),
            f"{method} evidence": np.abs(evidence - problem.log_evidence).max(),
        }
    draws = (problem.sample("pm.sample", seed)["posterior"]["y_mean"].values for seed in range(5))
    return figures | {"pm.sample error": max(problem.worst_error(d.mean((0, 1))) for d in draws)}


def error_bars(problem, method, seeds=200):
    truth, runs = problem.exact["mean"].to_numpy(), []
    cells = np.linspace(0, len(truth) - 1, 12).astype(int)
    for seed in range(seeds):
        idata = problem.sample(method, seed)
        found, checks = pmp.summary(idata), pmp.diagnostics(idata)
        draws = idata["posterior"]["y_mean"].values[..., cells]
        runs.append(
            (
                np.exp(checks.log_evidence - problem.log_evidence),
                np.abs(found["mean"] - truth) <= 2 * found["mcse"],
                draws.mean(axis=(0, 1)) - truth[cells],
                [np.squeeze(az.mcse(draws[..., k])) for k in range(len(cells))],
                alarmed(checks),
            )
        )
    ratio, covered, error, claimed, warned = map(np.array, zip(*runs, strict=True))
    return {
        "evidence ratio - 1": ratio.mean() - 1,
        "its error": ratio.std() / np.sqrt(seeds),
        "coverage": covered.mean(),
        "in worst cell": covered.mean(axis=0).min(),
        "least ArviZ mcse / real": np.min(claimed.mean(axis=0) / np.sqrt(np.square(error).mean(0))),
        "warned": warned.mean(),
    }


def warning_rates(problem, method, seeds=300):
    warned = []
    for seed in range(seeds):
        idata = problem.sample(method, seed, draws=(10, 50, 250)[seed % 3], **STARVED)
        if problem.worst_error(pmp.summary(idata)["mean"]) > 0.5:
            warned.append(alarmed(pmp.diagnostics(idata)))
    alarms = sum(alarmed(pmp.diagnostics(problem.sample(method, s))) for s in range(100))
    return {
        "starved, off by 0.5 sd": len(warned),
        "of them warned": sum(warned),
        "of 100 defaults": alarms,
    }


def by_method(measure, cases):
    found = {(n, m): measure(load(n), m) for n in cases for m in ("ais", "smc")}
    return pd.DataFrame(found).T


def tables():
    warnings.simplefilter("ignore", pmp.SamplingWarning)
    worst = {name: worst_of_five(load(name)) for name in CASES}
    yield "The worst of five seeds (errors in posterior sds)", pd.DataFrame(worst).T
    yield "Error bars, over 200 seeds", by_method(error_bars, ("scenario2", "two_modes"))
    yield "Warnings, over 300 starved runs", by_method(warning_rates, ("two_modes", "long"))
