"""A whole model on arrays: the rows, their family, and the prior on every coefficient and scale."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_partitions.design import Layout
from pymc_partitions.families import Family
from pymc_partitions.families.base import SIGMA, Calibration
from pymc_partitions.families.distributions import HalfNormal, ScalePrior
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import Basis, PoolBasis, StepBasis
from pymc_partitions.linear.correction import Approximation, TrueLikelihood
from pymc_partitions.linear.priors import PartitionPrior, Priors
from pymc_partitions.linear.products import Predictor, Rows
from pymc_partitions.linear.scales import Scales, Sd
from pymc_partitions.linear.step_prior import StepPrior, group_stratum, row_stratum
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.terms import Term

COVARIATE_SD = 2.5
"""In units, for one `spread` of the covariate."""
_LEAST_NOISE = 1e-5


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows as the user gave them. Covariates are zero where the cell means are taken."""

    family: Family
    cell: NDArray
    y: NDArray
    trials: NDArray | None = None
    offset: NDArray | None = None
    terms: Sequence[Term] = ()


class Regression:
    """The step prior, or independent pools, beside covariates and groups.

    The predictor is `center` plus the coefficients' part, and every prior scales with `unit`.
    Those and the study's `size` come from the outcome, unless they are `fixed`, as a calibration
    study needs. Without `priors`, the pools are the paper's.
    """

    def __init__(
        self,
        layout: Layout,
        observed: Observations,
        *,
        priors: Priors | None,
        order: int | None = None,
        fixed: Calibration | None = None,
    ) -> None:
        self.observed, self.family, self.priors = observed, observed.family, priors
        counts = layout.n if self.family.is_normal else None
        self.basis: Basis = (
            StepBasis(layout, order, alike=True) if priors else PoolBasis(layout, counts)
        )
        self._covariates = [term for term in observed.terms if term.codes is None]
        self._groupings = {term.scale: term for term in observed.terms if term.scale}
        columns = [x for t in self._covariates for x in t.values / np.reshape(t.spread, (-1, 1))]
        self.rows = Rows(
            observed.cell,
            np.reshape(columns, (len(columns), len(observed.y))),
            tuple(term.codes for term in self._groupings.values()),
        )
        sizes = [term.size for term in self._groupings.values()]
        self.predictor = Predictor(self.basis, len(columns), sizes)
        self.center, self.unit, self.size = fixed or self.family.calibrate(*self.events[1:])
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
        kept, sd = self.events[0], Sd.of(SIGMA) if self.family.has_noise else Sd(self.unit**2)
        layout, rows = self.basis.layout, self.rows.take(kept)
        strata = [row_stratum(layout, sd, self.size)]
        for name, group in zip(self._groupings, rows.groups, strict=True):
            strata.append(group_stratum(layout, name, rows.cell, group))
        return StepPrior.of(self.basis, self.unit, strata, self.priors)

    @cached_property
    def scales(self) -> Scales:
        unit, noise, steps = self.unit, Sd(1.0), self.step_prior
        known: dict[str, ScalePrior] = {}
        if steps is not None:
            terms = steps.terms
        elif self.family.is_normal:
            terms = [Sd.of(SIGMA, math.sqrt(len(self.observed.y)))]
        else:
            terms = [Sd(unit**2)]
        if self.family.has_noise:
            known[SIGMA], noise = HalfNormal(unit), Sd.of(SIGMA)
        known |= {name: parameter.prior for name, parameter in self.family.parameters.items()}
        known |= dict.fromkeys(self._groupings, HalfNormal(unit))
        terms += [Sd((COVARIATE_SD * unit) ** 2)] * len(self.rows.covariates)
        terms += [Sd.of(name) for name in self._groupings]
        orders = [len(kind) for kind in self.basis.kinds]
        return Scales(known, terms, noise, steps.law if steps else None, orders)

    @cached_property
    def likelihood(self) -> TrueLikelihood | None:
        if self.family.is_normal:
            return None
        kept, y, n, offset = self.events
        rows, offset = self.rows.take(kept), offset + self.center
        return TrueLikelihood(self.family, self.predictor, rows, y, n, offset, self.scales)

    def amounts(self) -> dict[str, NDArray]:
        """Return each cell's trials or exposure, where the rows have them."""
        observed, found = self.observed, {}
        if observed.trials is not None:
            found["trials"] = observed.trials
        elif observed.offset is not None and self.family.has_exposure:
            found["exposure"] = np.exp(observed.offset)
        n_cells = self.basis.layout.n_cells
        return {name: np.bincount(observed.cell, each, n_cells) for name, each in found.items()}

    def raw_means(self) -> NDArray:
        """Return each cell's mean, rate or proportion, with no regard to covariates and groups."""
        observed, layout = self.observed, self.basis.layout
        is_net = self.family.link is IDENTITY and observed.offset is not None
        y = observed.y - observed.offset if is_net else observed.y
        with np.errstate(invalid="ignore"):
            size = next(iter(self.amounts().values()), layout.n)
            return np.bincount(observed.cell, y, layout.n_cells) / size

    def by_term(self, coefficients: NDArray) -> dict[str, NDArray]:
        """Return each term's (draw, coefficient) values, in the units of the user's columns."""
        groups = zip(self._groupings.values(), self.predictor.groups, strict=True)
        found = {term.name: coefficients[:, own] for term, own in groups}
        first = self.predictor.covariates.start
        for term in self._covariates:
            found[term.name] = coefficients[:, first : (first := first + term.size)] / term.spread
        return found

    def predict(self, coefficients: NDArray) -> NDArray:
        """Return the (draw, row) predictor, with the centre and the offset."""
        offset = 0.0 if self.observed.offset is None else self.observed.offset
        return self.predictor.predict(self.rows, coefficients) + self.center + offset

    def log_likelihood(self, cells: NDArray, values: Mapping[str, NDArray]) -> NDArray:
        """Return the (draw, row) log likelihood. A row without trials or exposure has 0.

        `cells` are on the link scale, and `values` are the draws of the model's other variables.
        """
        (kept, y, n, offset), observed, family = self.events, self.observed, self.family
        out, step = np.zeros((len(cells), len(observed.y))), max(1, tuning.CHUNK // len(y))
        for at in (slice(first, first + step) for first in range(0, len(cells), step)):
            eta = cells[at].take(observed.cell[kept], axis=1) + offset
            for term in observed.terms:
                eta += term.part(values[term.name][at].reshape(-1, term.size), kept)
            given = {name: values[name][at, None] for name in family.unknowns}
            out[at, kept] = family.kernel(y, n, eta, given) + family.remainder(y, n, given)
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
        for _ in range(tuning.NEWTON_STEPS):
            # Large steps, lest a tight prior hold the mode far from the data.
            scales = (self.scales.typical + self.scales.sets_steps)[None]
            approximation = self.likelihood.approximate(mode, scales)
            target = Target(self.predictor, prior, self.scales, approximation.products())
            step = target.fit(finest, scales, np.zeros((1, *mode.shape))).coefficients[0] - mode
            length = np.abs(self.predictor.predict(self.likelihood.rows, step)).max()
            mode += step * tuning.LONGEST_STEP / max(length, tuning.LONGEST_STEP)
            moved = length < tuning.LONGEST_STEP and self._refit_parameters(approximation, mode)
            if length < tuning.NEWTON_TOLERANCE and not moved:
                break
        return replace(target, correction=approximation)

    def _refit_parameters(self, approximation: Approximation, mode: NDArray) -> bool:
        """Move the family's typical parameters to where they suit `mode`; tell if any moved."""
        typical, before = self.scales.typical, self.scales.typical.copy()
        for name in self.family.parameters:
            tried = np.tile(typical, (len(tuning.PARAMETER_STEPS), 1))
            tried[:, self.scales.names.index(name)] += tuning.PARAMETER_STEPS
            gain = approximation.errors(mode.repeat(len(tried), axis=0), tried).sum(axis=1)
            typical[:] = tried[np.argmax(gain + self.scales.log_density(tried, np.zeros(1)))]
        return not np.array_equal(typical, before)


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
