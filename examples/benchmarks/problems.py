"""The problems that are measured, and the stopwatch."""

import json
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

# Stand-ins for the named cases: the lattice, its profiles, the rows per cell and the penalty.
SIMULATED = {
    "scenario2": ((4, 3, 3), 1, 10, 0.1),
    "nhanes": ((3, 2, 4, 3), 3, 20, 1.0),
    "two_modes": ((12, 11), 1, 20, 0.1),
    "long": ((12, 40), 1, 10, 0.1),
}
HEADLINE = ("nhanes", "two_modes", "long")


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


def names(folder):
    return list(json.loads((folder / "cases.json").read_text()) if folder else SIMULATED)


def load(name, folder):
    """Read a case from `folder`, or simulate its stand-in."""
    if folder is None:
        return simulate(*SIMULATED[name])
    case = json.loads((folder / "cases.json").read_text())[name]
    data = pd.read_csv(folder / case["rows"], dtype=dict.fromkeys(case["levels"], str))
    arguments = {key: case[key] for key in ("factors", "by", "control", "levels")}
    return Problem(data, arguments, case["penalty"], case["g"])


def timed(function, *arguments, repeats=1, **options):
    """Return the median seconds of a call, and its last result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = function(*arguments, **options)
        times.append(time.perf_counter() - began)
    return float(np.median(times)), result
