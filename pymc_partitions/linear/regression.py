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
from pymc_partitions.linear import priors
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import Basis, PoolBasis, StepBasis
from pymc_partitions.linear.correction import Approximation, TrueLikelihood
from pymc_partitions.linear.families import FAMILIES, Family
from pymc_partitions.linear.priors import HalfNormal, LogNormal, PartitionPrior, Penalty, Scales, Sd
from pymc_partitions.linear.products import Predictor, Rows
from pymc_partitions.linear.stretch import find_stretch
from pymc_partitions.linear.target import Target

SIGMA, ALPHA, STEP_SCALE, INTERACTION_RATIO = "sigma", "alpha", "step_scale", "interaction_ratio"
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
    `center` plus the coefficients' part, and every prior scales with `unit`. Both come
    from the outcome, unless they are `fixed`, as a calibration study needs; then no step is
    stretched either.
    """

    def __init__(
        self,
        layout: Layout,
        observed: Observations,
        groupings: dict[str, int],
        *,
        steps: bool = True,
        order: int | None = None,
        fixed: tuple[float, float] | None = None,
    ) -> None:
        self.observed, self._group_sds = observed, list(groupings)
        self.family: Family | None = FAMILIES.get(observed.family)
        self.penalty: Penalty = "adaptive" if steps else 1.0
        counts = layout.n if self.family is None else None
        self.basis: Basis = StepBasis(layout, order) if steps else PoolBasis(layout, counts)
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
        self.center, self.unit = fixed or (self.center, self.unit)
        with one_blas_thread():
            self.target = self._first_target()
            if isinstance(self.basis, StepBasis) and fixed is None:
                stretch = find_stretch(self.target, self.basis)
                self.basis = StepBasis(layout, order, stretch)
                self.predictor = Predictor(self.basis, len(standard), list(groupings.values()))
                self.target = replace(self.target, predictor=self.predictor)

    @cached_property
    def events(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The rows that have trials and exposure, and their events, trials and offsets."""
        observed = self.observed
        n = np.ones(len(observed.y)) if observed.trials is None else observed.trials
        offset = np.zeros(len(n)) if observed.offset is None else observed.offset
        kept = np.flatnonzero((n > 0) & (offset > -np.inf))
        return kept, observed.y[kept], n[kept], offset[kept]

    @cached_property
    def scales(self) -> Scales:
        unit, noise = self.unit, Sd(1.0)
        known: dict[str, LogNormal | HalfNormal] = {}
        if self.basis.has_steps:
            known = {STEP_SCALE: priors.STEP_SCALE, INTERACTION_RATIO: priors.INTERACTION_RATIO}
            terms = priors.step_sds(self.basis.kinds, unit, STEP_SCALE, INTERACTION_RATIO)
        elif self.family is None:
            terms = [Sd(math.sqrt(len(self.observed.y)), ((SIGMA, 1),))]
        else:
            terms = [Sd(unit)]
        if self.family is None:
            known[SIGMA], noise = HalfNormal(unit), Sd(1.0, ((SIGMA, 1),))
        elif self.family.has_dispersion:
            known[ALPHA] = priors.DISPERSION
        known |= dict.fromkeys(self._group_sds, HalfNormal(unit))
        terms += [Sd(priors.COVARIATE_SD * unit)] * len(self.covariate_sd)
        terms += [Sd(1.0, ((name, 1),)) for name in self._group_sds]
        return Scales(known, terms, noise)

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
        prior = PartitionPrior(basis.layout, basis.groupings, self.penalty)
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
            # Steps of a whole unit, lest a tight prior hold the mode far from the data.
            scales = (self.scales.typical * [name != STEP_SCALE for name in self.scales.names])[
                None
            ]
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
        best = np.argmax(gain + self.scales.log_density(tried))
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
