"""A whole model on arrays: the rows, their family, and the prior on every coefficient and scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf
from scipy.stats import norm

from pymc_partitions.design import Layout
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import Basis, PoolBasis, StepBasis
from pymc_partitions.linear.correction import Approximation, TrueLikelihood
from pymc_partitions.linear.distributions import HalfNormal, LogNormal, ScalePrior
from pymc_partitions.linear.families import FAMILIES, Family
from pymc_partitions.linear.priors import PartitionPrior, Priors
from pymc_partitions.linear.products import Predictor, Rows
from pymc_partitions.linear.scales import SIGMA, Scales, Sd
from pymc_partitions.linear.step_prior import StepPrior, group_stratum, row_stratum
from pymc_partitions.linear.target import Target

ALPHA = "alpha"
COVARIATE_SD = 2.5
"""In units, for one of the covariate's sds."""
_DISPERSION = LogNormal(1.0, 2.0)
_NEWTON_STEPS, _LONGEST_STEP = 30, 2.0
_ENTRIES_AT_ONCE = 2**20
_LEAST_NOISE = 1e-5
_ALPHA_STEPS = (0.0, -1.5, -0.4, 0.4, 1.5)


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows as the user gave them.

    `covariates` is (covariate, row), on any scale, and zero where the cell means are taken. Their
    slopes' priors are per `covariate_sd`, by default their own sds.
    """

    family: str
    cell: NDArray
    y: NDArray
    trials: NDArray | None
    offset: NDArray | None
    covariates: NDArray
    groups: Sequence[NDArray]
    covariate_sd: NDArray | None = None


class Regression:
    """The step prior, or independent pools, beside covariates and groups.

    Each grouping is given by the name of its sd, and its number of groups. The predictor is
    `center` plus the coefficients' part, and every prior scales with `unit`. Those and the
    study's `size` come from the outcome, unless they are `fixed`, as a calibration study needs.
    Without `priors`, the pools are the paper's.
    """

    def __init__(
        self,
        layout: Layout,
        observed: Observations,
        groupings: dict[str, int],
        *,
        priors: Priors | None,
        order: int | None = None,
        fixed: tuple[float, float, float] | None = None,
    ) -> None:
        self.observed, self._group_sds = observed, list(groupings)
        self.family: Family | None = FAMILIES.get(observed.family)
        self.priors = priors
        counts = layout.n if self.family is None else None
        self.basis: Basis = (
            StepBasis(layout, order, alike=True) if priors else PoolBasis(layout, counts)
        )
        self.predictor = Predictor(self.basis, len(observed.covariates), list(groupings.values()))
        sd = observed.covariate_sd
        self.covariate_sd = observed.covariates.std(axis=1) if sd is None else sd
        standard = observed.covariates / self.covariate_sd[:, None]
        self.rows = Rows(observed.cell, standard, tuple(observed.groups))
        if self.family is None:
            net = observed.y if observed.offset is None else observed.y - observed.offset
            self.center, self.unit = float(net.mean()), float(net.std())
        else:
            self.center, self.unit = self.family.center(*self.events[1:]), self.family.unit
        self.size = self.family.size(*self.events[1:3]) if self.family else float(len(observed.y))
        self.center, self.unit, self.size = fixed or (self.center, self.unit, self.size)
        with one_blas_thread():
            self.target = self._first_target()

    @cached_property
    def events(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The rows that have trials and exposure, and their events, trials and offsets."""
        observed = self.observed
        n = np.ones(len(observed.y)) if observed.trials is None else observed.trials
        offset = np.zeros(len(n)) if observed.offset is None else observed.offset
        kept = np.flatnonzero((n > 0) & (offset > -np.inf))
        return kept, observed.y[kept], n[kept], offset[kept]

    @cached_property
    def step_prior(self) -> StepPrior | None:
        if self.priors is None or not isinstance(self.basis, StepBasis):
            return None
        kept, sd = self.events[0], Sd(self.unit**2) if self.family else Sd.of(SIGMA)
        layout, rows = self.basis.layout, self.rows.take(kept)
        strata = [row_stratum(layout, sd, self.size)]
        for name, group in zip(self._group_sds, rows.groups, strict=True):
            strata.append(group_stratum(layout, name, rows.cell, group))
        return StepPrior.of(self.basis, self.unit, strata, self.priors)

    @cached_property
    def scales(self) -> Scales:
        unit, noise, steps = self.unit, Sd(1.0), self.step_prior
        known: dict[str, ScalePrior] = {}
        if steps is not None:
            terms = steps.terms
        elif self.family is None:
            terms = [Sd.of(SIGMA, math.sqrt(len(self.observed.y)))]
        else:
            terms = [Sd(unit**2)]
        if self.family is None:
            known[SIGMA], noise = HalfNormal(unit), Sd.of(SIGMA)
        elif self.family.has_dispersion:
            known[ALPHA] = _DISPERSION
        known |= dict.fromkeys(self._group_sds, HalfNormal(unit))
        terms += [Sd((COVARIATE_SD * unit) ** 2)] * len(self.covariate_sd)
        terms += [Sd.of(name) for name in self._group_sds]
        orders = [len(kind) for kind in self.basis.kinds]
        return Scales(known, terms, noise, steps.law if steps else None, orders)

    @cached_property
    def likelihood(self) -> TrueLikelihood | None:
        if self.family is None:
            return None
        kept, y, n, offset = self.events
        dispersion = self.scales.names.index(ALPHA) if self.family.has_dispersion else None
        rows, offset = self.rows.take(kept), offset + self.center
        return TrueLikelihood(self.family, self.predictor, rows, y, n, offset, dispersion)

    def amounts(self) -> dict[str, NDArray]:
        """Return each cell's trials or exposure, where the rows have them."""
        observed, found = self.observed, {}
        if observed.trials is not None:
            found["trials"] = observed.trials
        elif observed.offset is not None and observed.family in ("poisson", "negativebinomial"):
            found["exposure"] = np.exp(observed.offset)
        n_cells = self.basis.layout.n_cells
        return {name: np.bincount(observed.cell, each, n_cells) for name, each in found.items()}

    def raw_means(self) -> NDArray:
        """Return each cell's mean, rate or proportion, with no regard to covariates and groups."""
        observed, layout = self.observed, self.basis.layout
        y = observed.y if self.family or observed.offset is None else observed.y - observed.offset
        with np.errstate(invalid="ignore"):
            size = next(iter(self.amounts().values()), layout.n)
            return np.bincount(observed.cell, y, layout.n_cells) / size

    def log_likelihood(self, coefficients: NDArray, scales: NDArray) -> NDArray:
        """Return the (draw, row) log likelihood. A row without trials or exposure has 0."""
        kept, y, n, offset = self.events
        rows, out = self.rows.take(kept), np.zeros((len(scales), len(self.observed.y)))
        step = max(1, _ENTRIES_AT_ONCE // (len(y) + self.basis.layout.n_cells))
        for at in (slice(first, first + step) for first in range(0, len(scales), step)):
            eta = self.predictor.predict(rows, coefficients[at]) + self.center + offset
            if self.likelihood is None:
                out[at, kept] = norm.logpdf(y, eta, self.scales.sds(scales[at])[1][:, None])
            else:
                family, alpha = self.likelihood.family, self.likelihood.alpha(scales[at])
                out[at, kept] = family.kernel(y, n, eta, alpha) + family.remainder(y, n, alpha)
        return out

    def _first_target(self) -> Target:
        """Return the posterior; for other families, approximated at the finest partition's mode."""
        observed, basis = self.observed, self.basis
        rule = {"pooling": self.priors.pooling} if self.priors else {"penalty": 1.0}
        prior = PartitionPrior(basis.layout, basis.groupings, **rule)
        if self.likelihood is None:
            net = observed.y - self.center
            if observed.offset is not None:
                net -= observed.offset
            products = self.predictor.products(self.rows, None, net)
            target = Target(
                self.predictor, prior, self.scales, products, len(net), float(net @ net)
            )
            _check_noise(target)
            return target
        finest, mode = basis.groupings.position[None], np.zeros((1, self.predictor.size))
        for _ in range(_NEWTON_STEPS):
            # Large steps, lest a tight prior hold the mode far from the data.
            scales = (self.scales.typical + self.scales.sets_steps)[None]
            approximation = self.likelihood.approximate(mode, scales)
            target = Target(self.predictor, prior, self.scales, approximation.products())
            step = target.fit(finest, scales, np.zeros((1, *mode.shape))).coefficients[0] - mode
            length = np.abs(self.predictor.predict(self.likelihood.rows, step)).max()
            mode += step * _LONGEST_STEP / max(length, _LONGEST_STEP)
            moved = length < _LONGEST_STEP and self._refit_dispersion(approximation, mode)
            if length < 0.1 and not moved:
                break
        return replace(target, correction=approximation)

    def _refit_dispersion(self, approximation: Approximation, mode: NDArray) -> bool:
        """Move the typical alpha to where it suits `mode`, and tell whether it moved."""
        if ALPHA not in self.scales.names:
            return False
        typical, place = self.scales.typical, self.scales.names.index(ALPHA)
        tried = np.tile(typical, (len(_ALPHA_STEPS), 1))
        tried[:, place] += _ALPHA_STEPS
        gain = approximation.errors(mode.repeat(len(tried), axis=0), tried).sum(axis=1)
        best = np.argmax(gain + self.scales.log_density(tried, np.zeros(1)))
        typical[:] = tried[best]
        return bool(_ALPHA_STEPS[best])


def _check_noise(target: Target) -> None:
    """Refuse rows that the columns fit so well that what is left drowns in rounding."""
    if target.products.group_weight.size:
        return
    gram = target.products.gram
    length = np.sqrt(np.maximum(gram.diagonal()[:-1], 1e-300))
    factor, order, rank, _ = dpstrf(gram[:-1, :-1] / length / length[:, None], tol=1e-11, lower=1)
    response = (gram[-1, :-1] / length)[order[:rank] - 1]
    explained = np.square(solve_triangular(factor[:rank, :rank], response, lower=True)).sum()
    if target.n_rows > rank and target.squares - explained < _LEAST_NOISE**2 * target.squares:
        raise ValueError(
            f"The cells and covariates explain the outcome to within {_LEAST_NOISE:g} of its sd, "
            "so its noise is zero or lost to rounding. Check that it was not computed from them. "
            "If it has one huge known step, subtract that or put it in `offset(...)`."
        )
