"""A whole model on arrays: the rows, their family, and the prior on every coefficient and scale."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_partitions.design import Layout
from pymc_partitions.families.base import SIGMA, Calibration
from pymc_partitions.families.distributions import HalfNormal, ScalePrior
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.threads import one_blas_thread
from pymc_partitions.linear.columns import Columns, Dense, Grouped, Pooled
from pymc_partitions.linear.correction import TrueLikelihood
from pymc_partitions.linear.likelihood import Likelihood, Points
from pymc_partitions.linear.mixture import Mixture
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior, Priors
from pymc_partitions.linear.products import CrossProducts
from pymc_partitions.linear.rows import SparseRows
from pymc_partitions.linear.scales import Scales, Sd
from pymc_partitions.linear.step_prior import Stratum, group_stratum, row_stratum
from pymc_partitions.linear.target import Target
from pymc_partitions.linear.views import find_views
from pymc_partitions.linear.whitened import CorrelatedRows
from pymc_partitions.partitions.terms import NOISE_FREEDOM

_LEAST_NOISE = 1e-5
_Form = TypeVar("_Form")


class Regression:
    """The sum of some terms of `terms/`: the `cells`, and those of the observed rows.

    The predictor is `center` plus the coefficients' part, and every prior scales with `unit`.
    Those and the study's `size` come from the outcome, unless they are `fixed`, as a calibration
    study needs. Without `priors`, the pools are the paper's.
    """

    def __init__(
        self,
        cells: Any,
        observed: Observations,
        *,
        priors: Priors | None,
        order: int | None = None,
        fixed: Calibration | None = None,
    ) -> None:
        self.observed, self.family, self.priors = observed, observed.family, priors
        self.cells, self.terms, self.order = cells, (cells, *observed.terms), order
        self.layout: Layout = cells.layout
        self.center, self.unit, self.size = fixed or observed.calibrate()
        self.columns: dict[Any, Sequence[Columns]] = {t: t.columns(self) for t in self.terms}
        self.pools, dense, groups = self._of(Pooled), self._of(Dense), self._of(Grouped)
        self.basis, *effects = (own.basis for own in self.pools)
        self.rows = SparseRows(
            tuple(own.rows for own in self.pools),
            np.reshape([own.values for own in dense], (len(dense), len(observed.y))),
            tuple(own.rows for own in groups),
        )
        sizes = [own.size for own in groups]
        n_others = len(dense) + sum(own.basis.n_columns for own in self.pools)
        tied = observed.noise.correlation.earlier if observed.noise.correlation else ()
        nest = self.rows.cheapest_nest(sizes, n_others, tied)
        self.predictor = Predictor.cheapest(self.basis, len(dense), sizes, nest, effects)
        self.scales = self._scales([own.sd for own in dense] + [own.sd for own in groups])
        self.places = self._places([*groups, *dense, *self.pools])
        with one_blas_thread():
            self.target = self._first_target()

    def _of(self, form: type[_Form]) -> list[_Form]:
        return [own for each in self.columns.values() for own in each if isinstance(own, form)]

    @property
    def column_names(self) -> list[str]:
        """The name of the term of each of the covariates' columns."""
        return [t.name for t, each in self.columns.items() for x in each if isinstance(x, Dense)]

    def _places(self, columns: Sequence[Columns]) -> dict[Any, NDArray]:
        """Return where each term's coefficients lie among the predictor's."""
        predictor, every = self.predictor, np.arange(self.predictor.size)
        places = [*predictor.groups, *every[predictor.covariates, None]]
        at = dict(zip(columns, places + [every[span] for span in predictor.spans], strict=True))
        owners = {own: term for term, each in self.columns.items() for own in each}
        terms = dict.fromkeys(owners[own] for own in columns)
        return {term: np.concatenate([at[own] for own in self.columns[term]]) for term in terms}

    @cached_property
    def strata(self) -> list[tuple[Stratum, NDArray | None]]:
        """The sources of noise, each with its rows' units."""
        observed, layout, kept = self.observed, self.layout, self.observed.events[0]
        sd = Sd(self.unit**2)
        if self.family.has_noise:
            weighted = observed.noise.weights is not None
            sd = Sd.of(SIGMA, math.sqrt(self.size / observed.weight.sum()) if weighted else 1.0)
        return [(row_stratum(layout, sd, self.size), None)] + [
            (group_stratum(layout, own, observed.cell[kept], units[kept]), units)
            for term in self.terms
            for own, units in term.strata(observed)
        ]

    def _scales(self, unpooled: list[Sd]) -> Scales:
        observed, noise, (main, *effects) = self.observed, Sd(1.0), self.pools
        known: dict[str, ScalePrior] = {}
        if self.family.has_noise:
            single = math.sqrt(observed.weight.sum() / observed.sizes.sum())
            known[SIGMA], noise = HalfNormal(self.unit * single), Sd.of(SIGMA)
        known |= self.family.scales | observed.noise.scales
        for term in self.terms:
            known |= term.scales(self.unit)
        sds = [sd for own in self.pools for sd in own.sds] + unpooled
        law, orders = main.prior.law if main.prior else None, [*map(len, self.basis.kinds)]
        laws = [(x.prior.law, np.array([*map(len, x.basis.kinds)])) for x in effects if x.prior]
        return Scales(known, sds, noise, law, orders, effects=laws)

    def take(self, term: Any, coefficients: NDArray) -> NDArray:
        """Return a term's own of the (draw, column) coefficients."""
        return coefficients.take(self.places[term], axis=1)

    def by_term(self, coefficients: NDArray) -> dict[str, NDArray]:
        """Return the draws of the terms' variables, in the units of the user's columns."""
        named = (term.named(self, self.take(term, coefficients)) for term in self.places)
        return {name: values for own in named for name, values in own.items()}

    def predict(self, coefficients: NDArray) -> NDArray:
        """Return the (draw, row) predictor, with the centre and the offset."""
        offset = 0.0 if self.observed.offset is None else self.observed.offset
        return self.rows.predict(self.predictor, coefficients) + self.center + offset

    def _first_target(self) -> Target:
        rule = {"pooling": self.priors.pooling} if self.priors else {"penalty": 1.0}
        effects = [own.basis.groupings for own in self.pools[1:]]
        prior = PartitionPrior(self.layout, self.basis.groupings, effects=effects, **rule)
        observed, predictor = self.observed, self.predictor
        if correlation := observed.noise.correlation:
            values = observed.y - observed.events[3] - self.center, observed.weight
            truth = CorrelatedRows(correlation, predictor, self.rows, *values, self.scales)
            return self._approximate_target(truth, prior, correlation.scales)
        if self.family.is_normal or self.family.tails:
            return self._normal_target(prior)
        kept, y, n, offset = observed.events
        if self.family.has_noise and observed.is_plain:
            net = self.family.link.predictor(y) - offset - self.center
            products = CrossProducts(predictor, self.rows)(n[None], net[None])
            _check_noise(Target(predictor, prior, self.scales, products, len(y), float(net @ net)))
        own = y, n, offset + self.center, {name: x[kept] for name, x in observed.data.items()}
        rows = TrueLikelihood(self.family, predictor, self.rows.take(kept), *own, self.scales)
        return self._approximate_target(rows, prior, self.family.scales)

    def _normal_target(self, prior: PartitionPrior) -> Target:
        observed, names = self.observed, self.scales.names
        weight, sizes, net = observed.weight, observed.sizes, observed.y - self.center
        if observed.offset is not None:
            net -= observed.offset
        total, mixture, strata = weight * net, None, observed.noise.strata
        if self.family.tails or strata is not None:
            tails, by_stratum = self.family.tails and names.index(self.family.tails), None
            if strata is not None:
                codes = strata.codes
                by_stratum = names.index(NOISE_FREEDOM), codes, np.bincount(codes, sizes)
            values = weight, net, observed.within
            mixture = Mixture.of(self.predictor, self.rows, values, tails or None, by_stratum)
        target = Target(
            self.predictor,
            prior,
            self.scales,
            CrossProducts(self.predictor, self.rows)(weight[None], total[None]),
            n_rows=sizes.sum(),
            squares=float(total @ net + observed.within.sum()),
            constant=0.5 * sizes @ np.log(weight / sizes) if observed.noise.is_weighted else 0.0,
            mixture=mixture,
        )
        _check_noise(target)
        return target if mixture else replace(target, views=find_views(target, self.rows))

    def _approximate_target(
        self, truth: TrueLikelihood | CorrelatedRows, prior: PartitionPrior, own: Iterable[str]
    ) -> Target:
        """Approximate the rows at the finest partition's mode, which Newton's method finds."""
        predictor, unit = self.predictor, 1.0 if self.family.link.inverse else self.unit
        finest, mode = predictor.groupings.position[None], np.zeros((1, predictor.size))
        for _ in range(tuning.NEWTON_STEPS):
            # Large steps, lest a tight prior hold the mode far from the data.
            scales = (self.scales.typical + self.scales.sets_steps)[None]
            approximation = truth.approximate(mode, scales)
            target = Target.approximating(approximation, prior)
            step = target.fit(finest, scales, np.zeros((1, *mode.shape))).coefficients[0] - mode
            length = np.abs(truth.rows.predict(predictor, step)).max() / unit
            mode += step * tuning.LONGEST_STEP / max(length, tuning.LONGEST_STEP)
            moved = length < tuning.LONGEST_STEP and self._refit(own, approximation, mode)
            if length < tuning.NEWTON_TOLERANCE and not moved:
                break
        return target

    def _refit(self, names: Iterable[str], approximation: Likelihood, mode: NDArray) -> bool:
        """Move the likelihood's own typical scales to where they suit `mode`; tell if any moved."""
        typical, before = self.scales.typical, self.scales.typical.copy()
        for name in names:
            tried = np.tile(typical, (len(tuning.PARAMETER_STEPS), 1))
            tried[:, self.scales.names.index(name)] += tuning.PARAMETER_STEPS
            points = Points(np.empty((len(tried), 0)), tried, mode.repeat(len(tried), axis=0))
            gain = approximation.errors(points).sum(axis=1)
            typical[:] = tried[np.argmax(gain + self.scales.log_density(tried, np.zeros(1)))]
        return not np.array_equal(typical, before)


def _check_noise(target: Target) -> None:
    """Refuse rows that the columns fit so well that what is left drowns in rounding."""
    products, explained, rank = target.products, 0.0, 0
    gram = products.gram[0]
    length = np.sqrt(np.maximum(gram.diagonal()[:-1], 1e-300))
    if target.predictor.n_blocks:
        values, vectors = np.linalg.eigh(products.own[0])
        is_kept = values > 1e-11 * values[:, -1:]
        crossed = vectors.swapaxes(1, 2) @ products.crossed[0].reshape(*values.shape, -1)
        crossed = crossed[is_kept] / np.sqrt(values[is_kept, None])
        gram, explained, rank = (
            gram - crossed.T @ crossed,
            crossed[:, -1] @ crossed[:, -1],
            len(crossed),
        )
    factor, order, n, _ = dpstrf(gram[:-1, :-1] / length / length[:, None], tol=1e-11, lower=1)
    response = (gram[-1, :-1] / length)[order[:n] - 1]
    explained += np.square(solve_triangular(factor[:n, :n], response, lower=True)).sum()
    if target.n_rows > rank + n and target.squares - explained < _LEAST_NOISE**2 * target.squares:
        raise ValueError(
            f"The cells and other terms explain the outcome to within {_LEAST_NOISE:g} of its sd, "
            "so its noise is zero or lost to rounding. Check that it was not computed from them. "
            "If it has one huge known step, subtract that or put it in `offset(...)`."
        )
