"""The simulated problems that are measured, the stopwatch and the printer."""

import sys
import time
import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

HEADLINE = ("profiles", "two_modes", "long")


def ignore_misfit():
    """The simulated steps include small ones, which the paper's prior pools away and warns of."""
    warnings.filterwarnings("ignore", ".*The model pools levels", pmp.MisfitWarning)


@dataclass
class Problem:
    """Rows with an outcome `y`, and the arguments of their design and priors."""

    data: pd.DataFrame
    arguments: dict
    penalty: float = 1.0
    g: float | None = None

    @cached_property
    def design(self):
        return pmp.Design(self.data, **self.arguments)

    @cached_property
    def model(self):
        with pm.Model() as model:
            partition = pmp.PartitionVariable("partition", self.design, self.penalty)
            pmp.GPriorNormal("y", partition, observed=self.data["y"], g=self.g)
        return model

    def sample(self, method="ais", seed=0, **options):
        options |= {"model": self.model, "random_seed": seed, "progressbar": False}
        if method == "pm.sample":
            return pm.sample(chains=4, cores=2, compute_convergence_checks=False, **options)
        return pmp.sample(method=method, **options)

    @cached_property
    def exact(self):
        return pmp.summary(self.sample("exact"))

    @cached_property
    def log_evidence(self):
        return pmp.diagnostics(self.sample("exact")).log_evidence

    def worst_error(self, means):
        """Return the largest error of a cell mean, in posterior sds."""
        return np.max(np.abs(means - self.exact["mean"]) / self.exact["sd"])


def simulate(shape, profiles=1, rows=10, penalty=1.0, trend=None):
    """Give each factor the same `trend`, or up to three steps, some too small to be sure of."""
    rng, n = np.random.default_rng(0), round(rows * profiles * np.prod(shape))
    group, *codes = np.unravel_index(np.arange(n) % (profiles * np.prod(shape)), (profiles, *shape))
    y = rng.normal(size=n)
    for levels, code in zip(shape, codes, strict=True):
        steps = np.zeros((profiles, levels))
        for own in steps:
            at = rng.integers(1, levels, size=min(levels // 2, 3))
            own[at] = rng.normal(0, 25 / np.sqrt(n / profiles), len(at))
        y += steps.cumsum(axis=1)[group, code] if trend is None else trend * code / (levels - 1)
    factors = {f"x{i}": code for i, code in enumerate(codes)}
    arguments = {"factors": list(factors), "by": "group" if profiles > 1 else ()}
    return Problem(pd.DataFrame({"group": group, **factors, "y": y}), arguments, penalty)


def emptied(problem, cells):
    """Take all the rows out of some cells."""
    cell = problem.design.cell_index(problem.data)
    gone = np.random.default_rng(0).choice(cell.max() + 1, cells, replace=False)
    return replace(problem, data=problem.data[~np.isin(cell, gone)])


def two_modes():
    """Put one level halfway up a step. A cut on either side fits equally; both, or none, badly."""
    problem = simulate((12, 11), rows=20, penalty=0.1, trend=0)
    data = problem.data
    data["y"] -= data.groupby(["x0", "x1"])["y"].transform("mean")
    data["y"] += data["x0"] + 0.4 * np.sign(data["x1"] - 5)
    return problem


def with_control():
    """Give a third of the rows a control, which makes a profile of one cell in each group."""
    problem = simulate((3, 4, 3), 2, rows=700)
    data, factors = problem.data, problem.arguments["factors"]
    off = np.random.default_rng(1).random(len(data)) < 1 / 3
    data.loc[off, factors] = -1
    return replace(problem, arguments=problem.arguments | {"control": dict.fromkeys(factors, -1)})


# A small g spreads the posterior of the diffuse cases over many partitions.
CASES = {
    "scenario1": lambda: simulate((4, 3), penalty=0.1),
    "scenario2": lambda: simulate((4, 3, 3), penalty=0.1, trend=0.8),
    "empty_cells": lambda: emptied(simulate((4, 4, 3), rows=6, penalty=0.1), 21),
    "two_modes": two_modes,
    "long": lambda: simulate((12, 40), penalty=0.1),
    "profiles": lambda: emptied(simulate((3, 2, 4, 3), 3, rows=23), 30),
    "profiles_diffuse": lambda: replace(load("profiles"), g=0.2, penalty=0.0),
    "control": with_control,
    "control_diffuse": lambda: replace(load("control"), g=1.0, penalty=0.0),
}


def load(name):
    return CASES[name]()


def alarmed(checks):
    """Tell whether the sampler warned. A warning that the model misfits is another matter."""
    return any("`pmp.fit`" not in text for text in checks.warnings)


def timed(function, *arguments, repeats=1, **options):
    """Return the median seconds of a call, and its last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result


def peak_gb():
    import resource  # Windows has none, and only memory figures need it.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def show(tables):
    for title, table in tables:
        print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format)}", flush=True)
