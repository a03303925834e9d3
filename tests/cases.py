"""Small simulated problems, and the fits and comparisons that many tests share."""

from dataclasses import dataclass
from itertools import product

import arviz as az
import brute_force
import numpy as np
import pandas as pd
import pymc as pm

import pymc_partitions as pmp

SIGMA, G, MU, PENALTY = 1.0, 8.0, 0.2, 0.2


def table(shape, rows, seed, *, groups=0, step=0.5, holes=0.0):
    """Return `rows` rows per cell of factors a, b, ... The outcome `y` rises in some steps."""
    rng = np.random.default_rng(seed)
    factors = list("abcdefghijklmn"[: len(shape)])
    cells = np.array(list(product(range(max(groups, 1)), *map(range, shape))))
    # The diagonal keeps every level and group in the table.
    needed = cells[:, 1:] == np.minimum(
        cells[:, 1:].max(axis=1, keepdims=True), np.array(shape) - 1
    )
    cells = cells[needed.all(axis=1) | (rng.random(len(cells)) >= holes)].repeat(rows, axis=0)
    data = pd.DataFrame(cells, columns=["site", *factors])
    steps = [np.cumsum(step * (rng.random(levels) < 0.6)) for levels in shape]
    data["truth"] = sum(rise[data[f]] for f, rise in zip(factors, steps, strict=True))
    data["y"] = data["truth"] + rng.normal(size=len(data))
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


@dataclass
class Case:
    data: pd.DataFrame
    factors: list
    by: str | None

    @classmethod
    def of(cls, shape, rows, seed, *, groups=0, **options):
        data = table(shape, rows, seed, groups=groups, **options)
        return cls(data, list(data.columns[1 : 1 + len(shape)]), "site" if groups else None)

    def __post_init__(self):
        self.design = pmp.Design(self.data, self.factors, by=self.by)
        self.y = self.data["y"].to_numpy()

    @property
    def space(self):
        if not hasattr(self, "_space"):
            self._space = brute_force.Space.of(self.data, self.factors, self.by)
        return self._space

    def model(self, penalty=PENALTY, **options):
        with pm.Model() as model:
            partition = pmp.PartitionVariable("partition", self.design, penalty)
            options = {"observed": self.y, "sigma": SIGMA, "g": G, "mu": MU} | options
            pmp.GPriorNormal("y", partition, **options)
        return model

    def exact(self, **options):
        options = {"y": self.y, "sigma": SIGMA, "g": G, "mu": MU, "penalty": PENALTY} | options
        return brute_force.g_prior(self.space, **options)


def fit(model, method="ais", **options):
    """Fit by a method of `pmp.sample`, or by `pm.sample`."""
    options = {"random_seed": 1, "progressbar": False, "chains": 4} | options
    if method != "pm.sample":
        return pmp.sample(model=model, method=method, **options)
    options = {"tune": 500, "cores": 1, "compute_convergence_checks": False} | options
    return pm.sample(model=model, **options)


def reload(idata, folder):
    path = folder / f"{id(idata)}.nc"
    idata.to_netcdf(path)
    return az.from_netcdf(path)


def places(partitions):
    """Return the position of each partition in brute force's list."""
    cuts = np.asarray(partitions, dtype=int)
    return cuts @ 2 ** np.arange(cuts.shape[-1])[::-1]


def worst_error(mean, exact):
    """Return the largest error of a cell mean, in posterior sds."""
    return np.max(np.abs(np.asarray(mean) - exact.mean) / exact.sd)


def assert_agrees(idata, exact, means="y_mean", partition="partition"):
    """Compare the plain draws with an exact answer, within five Monte Carlo errors."""
    draws = idata["posterior"][means].values
    ess = np.array([az.ess(draws[..., cell]) for cell in range(draws.shape[2])])
    assert ess.min() > 400
    error = np.abs(draws.mean(axis=(0, 1)) - exact.mean) / exact.sd
    assert np.all(error < np.minimum(5 / np.sqrt(ess), 0.15))
    np.testing.assert_allclose(draws.std(axis=(0, 1)), exact.sd, rtol=0.12)
    cuts = idata["posterior"][partition].values.astype(float)
    states = np.array(list(product((0, 1), repeat=cuts.shape[2])))
    for cut, p in enumerate(exact.probability @ states):
        size = (
            az.ess(cuts[..., cut], method="mean") if np.ptp(cuts[..., cut]) else cuts[..., 0].size
        )
        assert abs(cuts[..., cut].mean() - p) < 5 * np.sqrt(p * (1 - p) / size) + 3 / size


def assert_summary_is_exact(idata, exact):
    found = pmp.summary(idata, 0.9)
    expected = [exact.mean, exact.sd, exact.quantile(0.05), exact.quantile(0.95), exact.p_empty]
    columns = ["mean", "sd", "lower", "upper", "p_empty"]
    np.testing.assert_allclose(found[columns].to_numpy().T, expected, rtol=0, atol=1e-8)
    assert abs(pmp.diagnostics(idata).log_evidence - exact.log_evidence) < 1e-8
