"""A whole model on arrays: the rows, their family, and the prior on every coefficient and scale."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_partitions.design import Layout, layout_of
from pymc_partitions.design.profiles import determines, distinct_rows
from pymc_partitions.families.base import SIGMA, Calibration
from pymc_partitions.families.distributions import HalfNormal, LogNormal, ScalePrior
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.basis import Basis, PoolBasis, StepBasis
from pymc_partitions.linear.correction import Approximation, TrueLikelihood
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.mixture import Mixture
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior, Priors
from pymc_partitions.linear.products import CrossProducts
from pymc_partitions.linear.rows import Indexed, SparseRows
from pymc_partitions.linear.scales import Scales, Sd
from pymc_partitions.linear.step_prior import (
    EffectSteps,
    StepPrior,
    Stratum,
    group_stratum,
    row_stratum,
    typical_step,
)
from pymc_partitions.linear.target import Target
from pymc_partitions.linear.views import find_views
from pymc_partitions.partitions.terms import NOISE_FREEDOM, Term

COVARIATE_SD = 2.5
"""In units, for one `spread` of the covariate."""
# Two strata's sds then differ by less than a factor of 1.5 about half the time.
_NOISE_FREEDOM = LogNormal(math.log(6.0), 1.2)
_LEAST_NOISE = 1e-5


class Regression:
    """The step prior, or independent pools, beside covariates, groups and pooled effects.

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
        self.effects = {
            term: StepBasis(layout_of(term.design), order, switched=True)
            for term in observed.terms
            if term.design
        }
        columns = [x for term in self._covariates for x in _standard(term)]
        self.rows = SparseRows(
            (Indexed(observed.cell), *(_indexed(term, _standard(term)) for term in self.effects)),
            np.reshape(columns, (len(columns), len(observed.y))),
            tuple(_indexed(term, term.values) for term in self._groupings.values()),
        )
        sizes, bases = [term.size for term in self._groupings.values()], [*self.effects.values()]
        n_others = len(columns) + sum(basis.n_columns for basis in (self.basis, *bases))
        nest = self.rows.cheapest_nest(sizes, n_others)
        self.predictor = Predictor.cheapest(self.basis, len(columns), sizes, nest, bases)
        self.center, self.unit, self.size = fixed or observed.calibrate()
        with one_blas_thread():
            self.target = self._first_target()

    @cached_property
    def _strata(self) -> list[tuple[Stratum, NDArray | None]]:
        """The sources of noise, each with its rows' units."""
        observed, layout, kept = self.observed, self.basis.layout, self.observed.events[0]
        sd = Sd(self.unit**2)
        if self.family.has_noise:
            weighted = observed.precision.weights is not None
            sd = Sd.of(SIGMA, math.sqrt(self.size / observed.weight.sum()) if weighted else 1.0)
        found: list[tuple[Stratum, NDArray | None]] = [(row_stratum(layout, sd, self.size), None)]
        for name, (codes, values) in zip(self._groupings, self.rows.groups, strict=True):
            sources = [(1.0, codes)]
            if values is not None:
                sources = [(np.average(values, weights=observed.precision.counts), codes)]
                # A slope along a factor is as a grouping of each group's levels.
                if determines(observed.cell, values):
                    spread = math.sqrt(2) * self._groupings[name].spread
                    sources.append((spread, distinct_rows([codes, values])[0]))
            for factor, units in sources:
                rows = observed.cell[kept], units[kept]
                found.append((group_stratum(layout, Sd.of(name, float(factor)), *rows), units))
        return found

    @cached_property
    def step_prior(self) -> StepPrior | None:
        if self.priors is None or not isinstance(self.basis, StepBasis):
            return None
        return StepPrior.of(self.basis, self.unit, [own for own, _ in self._strata], self.priors)

    def effect_prior(self, term: Term) -> StepPrior:
        """Return the prior of a pooled effect, per `spread` of its values."""
        assert self.priors is not None
        values = _standard(term)[0]
        own = [s for s, units in self._strata if units is None or determines(units, values)]
        unit = typical_step((), own) if self.priors.step is None else Sd(self.priors.step**2)
        law = EffectSteps(term.name, self.priors.interaction)
        return StepPrior(law, (unit,), (0,) * len(self.effects[term].kinds))

    @cached_property
    def scales(self) -> Scales:
        observed, unit, noise, steps = self.observed, self.unit, Sd(1.0), self.step_prior
        known: dict[str, ScalePrior] = {}
        if steps is not None:
            terms = steps.terms
        elif self.family.is_normal:
            terms = [Sd.of(SIGMA, math.sqrt(len(observed.y)))]
        else:
            terms = [Sd(unit**2)]
        if self.family.has_noise:
            single = math.sqrt(observed.weight.sum() / observed.sizes.sum())
            known[SIGMA], noise = HalfNormal(unit * single), Sd.of(SIGMA)
        known |= {name: parameter.prior for name, parameter in self.family.parameters.items()}
        if observed.precision.strata is not None:
            known[NOISE_FREEDOM] = _NOISE_FREEDOM
        known |= {k: HalfNormal(unit / float(term.spread)) for k, term in self._groupings.items()}
        effects = [(self.effect_prior(term), basis) for term, basis in self.effects.items()]
        terms += [sd for prior, _ in effects for sd in prior.terms]
        terms += [Sd((COVARIATE_SD * unit) ** 2)] * len(self.rows.covariates)
        terms += [Sd.of(name) for name in self._groupings]
        orders = [len(kind) for kind in self.basis.kinds]
        laws = [(prior.law, basis.kind_orders) for prior, basis in effects]
        return Scales(known, terms, noise, steps.law if steps else None, orders, effects=laws)

    def by_term(self, coefficients: NDArray) -> dict[str, NDArray]:
        """Return each term's (draw, coefficient) values, in the units of the user's columns."""
        groups = zip(self._groupings.values(), self.predictor.groups, strict=True)
        found = {term.variable: coefficients.take(own, axis=1) for term, own in groups}
        first = self.predictor.covariates.start
        for term in self._covariates:
            found[term.name] = coefficients[:, first : (first := first + term.size)] / term.spread
        for (term, basis), span in zip(self.effects.items(), self.predictor.spans[1:], strict=True):
            found[term.variable] = basis.means(coefficients[:, span]) / term.spread
        return found

    def predict(self, coefficients: NDArray) -> NDArray:
        """Return the (draw, row) predictor, with the centre and the offset."""
        offset = 0.0 if self.observed.offset is None else self.observed.offset
        return self.rows.predict(self.predictor, coefficients) + self.center + offset

    def _first_target(self) -> Target:
        rule = {"pooling": self.priors.pooling} if self.priors else {"penalty": 1.0}
        effects = [basis.groupings for basis in self.effects.values()]
        prior = PartitionPrior(self.basis.layout, self.basis.groupings, effects=effects, **rule)
        is_normal = self.family.is_normal or self.family.tails
        return self._normal_target(prior) if is_normal else self._approximate_target(prior)

    def _normal_target(self, prior: PartitionPrior) -> Target:
        observed, names = self.observed, self.scales.names
        weight, sizes, net = observed.weight, observed.sizes, observed.y - self.center
        if observed.offset is not None:
            net -= observed.offset
        total, mixture, strata = weight * net, None, observed.precision.strata
        if self.family.tails or strata is not None:
            tails, by_stratum = self.family.tails and names.index(self.family.tails), None
            if strata is not None:
                codes = strata.groups
                by_stratum = names.index(NOISE_FREEDOM), codes, np.bincount(codes, sizes)
            values = weight, net, observed.within
            mixture = Mixture.of(self.predictor, self.rows, values, tails or None, by_stratum)
        has_weights = (
            observed.precision.weights is not None or observed.precision.counts is not None
        )
        target = Target(
            self.predictor,
            prior,
            self.scales,
            CrossProducts(self.predictor, self.rows)(weight[None], total[None]),
            n_rows=sizes.sum(),
            squares=float(total @ net + observed.within.sum()),
            constant=0.5 * sizes @ np.log(weight / sizes) if has_weights else 0.0,
            mixture=mixture,
        )
        _check_noise(target)
        return target if mixture else replace(target, views=find_views(target, self.rows))

    def _approximate_target(self, prior: PartitionPrior) -> Target:
        """Approximate the rows at the finest partition's mode, which Newton's method finds."""
        predictor, (kept, y, n, offset) = self.predictor, self.observed.events
        rows, offset = self.rows.take(kept), offset + self.center
        truth = TrueLikelihood(self.family, predictor, rows, y, n, offset, self.scales)
        finest, mode = predictor.groupings.position[None], np.zeros((1, predictor.size))
        for _ in range(tuning.NEWTON_STEPS):
            # Large steps, lest a tight prior hold the mode far from the data.
            scales = (self.scales.typical + self.scales.sets_steps)[None]
            approximation = truth.approximate(mode, scales)
            target = Target.approximating(approximation, prior)
            step = target.fit(finest, scales, np.zeros((1, *mode.shape))).coefficients[0] - mode
            length = np.abs(truth.rows.predict(predictor, step)).max()
            mode += step * tuning.LONGEST_STEP / max(length, tuning.LONGEST_STEP)
            moved = length < tuning.LONGEST_STEP and self._refit_parameters(approximation, mode)
            if length < tuning.NEWTON_TOLERANCE and not moved:
                break
        return target

    def _refit_parameters(self, approximation: Approximation, mode: NDArray) -> bool:
        """Move the family's typical parameters to where they suit `mode`; tell if any moved."""
        typical, before = self.scales.typical, self.scales.typical.copy()
        for name in self.family.parameters:
            tried = np.tile(typical, (len(tuning.PARAMETER_STEPS), 1))
            tried[:, self.scales.names.index(name)] += tuning.PARAMETER_STEPS
            points = Points(np.empty((len(tried), 0)), tried, mode.repeat(len(tried), axis=0))
            gain = approximation.errors(points).sum(axis=1)
            typical[:] = tried[np.argmax(gain + self.scales.log_density(tried, np.zeros(1)))]
        return not np.array_equal(typical, before)


def _standard(term: Term) -> NDArray:
    return term.values / np.reshape(term.spread, (-1, 1))


def _indexed(term: Term, values: NDArray | None) -> Indexed:
    return Indexed(term.groups, None if values is None else values[0])


def _check_noise(target: Target) -> None:
    """Refuse rows that the columns fit so well that what is left drowns in rounding."""
    if target.predictor.n_blocks:
        return
    gram = target.products.gram[0]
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
