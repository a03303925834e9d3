"""Tests on what a partition leaves over: main effects of the factors, and overdispersion."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_partitions.checks.findings import MAIN_EFFECT_P, Findings
from pymc_partitions.checks.regression import NewtonStep, PooledRows, regress
from pymc_partitions.design import Layout

# A long factor's main effect has only this many steps, evenly spread.
_MAX_STEPS = 24
# Past these sizes the tests take a random part of the rows.
_MAX_ENTRIES, _MAX_COUNTS = 2**21, 20_000


def check_residuals(
    layout: Layout, rows: PooledRows, pools: NDArray, knows_noise: bool
) -> Findings:
    """Check the partition that puts each cell in one of `pools`."""
    rows = rows if rows.size.all() else rows.take(rows.size > 0)
    dispersion, dispersion_p = None, None
    if rows.link == "log" or (rows.link == "logit" and rows.size.max(initial=0) > 1):
        dispersion, dispersion_p = _Table(layout, rows, pools, _MAX_COUNTS).dispersion()
    table = _Table(layout, rows.by_cell(), pools, _MAX_ENTRIES)
    return Findings(*table.main_effect(knows_noise, dispersion), dispersion, dispersion_p)


class _Table:
    """The rows that can show a misfit, with their covariates and the factors' steps as columns."""

    def __init__(self, layout: Layout, rows: PooledRows, pools: NDArray, most: int) -> None:
        n_steps = [min(len(layout.levels[name]) - 1, _MAX_STEPS) for name in layout.factors]
        widths = [rows.covariates.shape[1], *n_steps]
        if len(rows.y) > (most := min(most, _MAX_ENTRIES // max(sum(widths), 1))):
            rows = rows.take(np.random.default_rng(0).choice(len(rows.y), most, replace=False))
        if rows.link != "identity":
            # A pool without events, or without failures, is fitted perfectly.
            pool = pools[rows.cell]
            rest = rows.size - rows.y if rows.link == "logit" else rows.size
            rows = rows.take((np.bincount(pool, rows.y) * np.bincount(pool, rest))[pool] > 0)
        columns = [rows.covariates]
        for name, n in zip(layout.factors, n_steps, strict=True):
            firsts = np.arange(1, n + 1) * len(layout.levels[name]) // (n + 1)
            columns.append(layout.codes[name][rows.cell, None] >= firsts)
        self._rows, self._columns = rows, np.concatenate(columns, axis=1, dtype=float)
        self._factor = np.repeat(np.arange(-1, len(n_steps)), widths)  # -1 for a covariate
        used, self._pool = np.unique(pools[rows.cell], return_inverse=True)
        self._within = len(rows.y) - len(used)

    def _fit(self, chosen: NDArray) -> NDArray:
        return regress(self._rows, self._pool, self._columns[:, chosen]).predictor

    def dispersion(self) -> tuple[float | None, float | None]:
        """Return the counts' variance around pools and main effects, over that expected, and p."""
        if not self._within:
            return None, None
        rows, pool, everything = self._rows, self._pool, self._factor >= -1
        predictor = self._fit(everything)
        rank = NewtonStep(rows, pool, self._columns, predictor).gain(everything)[1]
        residual, variance = rows.slopes(predictor)
        variance = np.maximum(variance, 1e-12)
        # Each squared residual counts by its own precision, so that sparse rows cannot dominate.
        if rows.link == "log":
            weight = 1 / (2 + 1 / variance)
        else:
            weight = (rows.size > 1) / np.maximum(2 + 1 / variance - 6 / rows.size, 1.0)
        free = (1 - variance / np.bincount(pool, variance)[pool]) * (1 - rank / self._within)
        if (expected := float(weight @ free)) < 0.5:
            return None, None
        ratio = float(weight @ (np.square(residual) / variance)) / expected
        return ratio, float(special.chdtrc(2 * expected, 2 * expected * ratio))

    def main_effect(
        self, knows_noise: bool, dispersion: float | None
    ) -> tuple[float | None, float | None]:
        """Test each factor and all together. Return the corrected p, and the clearest factor."""
        if not self._within:
            return None, None
        rows, factor, is_covariate = self._rows, self._factor, self._factor < 0
        predictor = self._fit(is_covariate)
        quadratic = NewtonStep(rows, self._pool, self._columns, predictor)
        known = quadratic.gain(is_covariate)[1]
        tests = {f: is_covariate | (factor == f) for f in np.unique(factor[~is_covariate]).tolist()}
        gains = {f: quadratic.gain(chosen) for f, chosen in tests.items()}
        gains = {f: (gain, rank - known) for f, (gain, rank) in gains.items() if rank > known}
        if not gains:
            return None, None
        tests[-1] = factor >= -1
        gain, rank = quadratic.gain(tests[-1])
        deviance = rows.deviance(predictor)
        if rows.link == "identity":
            squares = max(deviance - gain, 0.0) + rows.spare_squares
            freedom = self._within - rank + rows.spare_freedom
        else:
            # Overdispersed counts would show main effects by chance.
            freedom = np.inf
            squares = max(dispersion or 1.0, 1.0)
        noise = _Unexplained(squares, freedom, knows_noise)
        each = {f: noise.p_value(*found) for f, found in gains.items()}
        clearest = min(gains, key=lambda f: (each[f], -gains[f][0]))
        if len(gains) > 1:
            gains[-1] = gain, rank - known
            each[-1] = noise.p_value(*gains[-1])
        best = min(each, key=each.__getitem__)
        p = each[best]
        if rows.link != "identity" and p < MAIN_EFFECT_P:
            # The quadratic overstates the evidence of a few events where few were expected.
            gain = deviance - rows.deviance(self._fit(tests[best]))
            p = max(p, noise.p_value(gain, gains[best][1]))
        return min(p * len(each), 1.0), float(clearest)


class _Unexplained:
    """What main effects leave: a sum of `squares` or, with infinite `freedom`, their mean."""

    def __init__(self, squares: float, freedom: float, is_known: bool) -> None:
        self._squares, self._freedom = squares, freedom
        # A given sigma sharpens the test, unless the residuals say that it is too small.
        self._trusts = is_known and (freedom <= 0 or special.chdtrc(freedom, squares) > 0.1)

    def p_value(self, gain: float, rank: int) -> float:
        if gain < 1e-9:
            return 1.0
        if np.isinf(self._freedom):
            return float(special.chdtrc(rank, gain / self._squares))
        p = 1.0
        if self._freedom > 0:
            p = special.betainc(self._freedom / 2, rank / 2, self._squares / (self._squares + gain))
        return float(min(p, special.chdtrc(rank, gain)) if self._trusts else p)
