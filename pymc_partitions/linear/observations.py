"""The rows of a regression as the user gave them, and what follows from them alone."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.design.rows import are_whole
from pymc_partitions.families import Family
from pymc_partitions.families.base import SIGMA, Calibration, Given
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.families.noise import Noise
from pymc_partitions.linear import tuning
from pymc_partitions.partitions.terms import NOISE_PRECISION


@dataclass(frozen=True, eq=False)
class Observations:
    """The `terms` are those of `terms/`, and are zero where the cell means are taken."""

    family: Family
    cell: NDArray
    y: NDArray
    trials: NDArray | None = None
    offset: NDArray | None = None
    terms: Sequence[Any] = ()
    noise: Noise = field(default_factory=Noise)
    data: Mapping[str, NDArray] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether the rows are independent, and each is its inverse link plus noise."""
        return not (self.data or self.family.has_own_mean or self.noise.correlation)

    @cached_property
    def events(self) -> tuple[NDArray, NDArray, NDArray, NDArray]:
        """The rows that have trials and exposure, and their events, trials and offsets."""
        n = np.ones(len(self.y)) if self.trials is None else self.trials
        offset = np.zeros(len(n)) if self.offset is None else self.offset
        kept = np.flatnonzero((n > 0) & (offset > -np.inf))
        if len(kept) == len(n):
            return kept, self.y, n, offset
        return kept, self.y[kept], n[kept], offset[kept]

    @cached_property
    def weight(self) -> NDArray:
        """The precision of each row, in that of a single one with a weight of 1."""
        weights, counts = self.noise.weights, self.noise.counts
        ones = np.ones(len(self.y))
        return (ones if weights is None else weights) * (1 if counts is None else counts)

    @cached_property
    def amount(self) -> NDArray:
        """The raw rows, trials or exposure that each row stands for."""
        if self.offset is not None and self.family.has_exposure:
            return np.exp(self.offset)
        given = self.trials, self.noise.counts, np.ones(len(self.y))
        return next(own for own in given if own is not None)

    @cached_property
    def units(self) -> NDArray:
        """How many independent units each row is worth, in a test of who was treated."""
        if not self.family.has_exposure:
            return self.amount
        # An exposure may be in any unit, and what it tells depends on its events.
        most = self.amount.sum() if are_whole(self.amount) else np.inf
        return self.amount * max(min(self.y.sum(), most), 1) / self.amount.sum()

    @cached_property
    def sizes(self) -> NDArray:
        """How many rows' noise each row tells of: a mean without its variance, one's."""
        own = self.noise
        return np.ones(len(self.y)) if own.variances is None else np.asarray(own.counts, float)

    @cached_property
    def within(self) -> NDArray:
        """The weighted squares within each aggregated row."""
        variances, sizes = self.noise.variances, self.sizes
        return 0 * sizes if variances is None else self.weight / sizes * (sizes - 1) * variances

    def calibrate(self) -> Calibration:
        """Return what the priors are scaled by: for aggregated rows, what the raw ones give."""
        _, y, n, offset = self.events
        if not self.noise.is_weighted:
            return self.family.calibrate(y, n, offset)
        center, unit, size = self.family.calibrate(y, self.weight, offset)
        unit = math.sqrt(unit**2 + self.within.sum() / self.weight.sum())
        counts = self.noise.counts
        return Calibration(center, unit, size if counts is None else float(counts.sum()))

    def amounts(self, layout: Layout) -> dict[str, NDArray]:
        """Return each cell's trials or exposure, where the rows have them."""
        found = {}
        if self.trials is not None:
            found["trials"] = self.trials
        elif self.offset is not None and self.family.has_exposure:
            found["exposure"] = np.exp(self.offset)
        return {name: np.bincount(self.cell, each, layout.n_cells) for name, each in found.items()}

    def raw_means(self, layout: Layout) -> NDArray:
        """Return each cell's mean, rate or proportion, with no regard to covariates and groups."""
        is_net = self.family.link is IDENTITY and self.offset is not None
        y = self.y - self.offset if is_net else self.y
        total, size = (
            np.bincount(self.cell, x, layout.n_cells) for x in (y * self.weight, self.weight)
        )
        with np.errstate(invalid="ignore"):
            return total / next(iter(self.amounts(layout).values()), size)

    def given(self, values: Mapping[str, Any], constant: Any = lambda x: x) -> Given:
        """Return the family's unknowns, with each row's data and sigma, from arrays or tensors."""
        found = {name: values[name] for name in self.family.unknowns}
        found |= {name: constant(own[self.events[0]]) for name, own in self.data.items()}
        if self.noise.is_weighted:
            found[SIGMA] = found[SIGMA] * constant(self.weight**-0.5)
        if (strata := self.noise.strata) is not None:
            found[SIGMA] = (
                found[SIGMA] * (values[NOISE_PRECISION] ** -0.5)[..., constant(strata.codes)]
            )
        return found

    def in_turn(self, eta: Any, given: Given, values: Given, xp: Any = np) -> tuple[Any, Given]:
        """Return each row's predictor and unknowns, given the rows before it."""
        if (correlation := self.noise.correlation) is None:
            return eta, given
        (slopes, sd), sigma = correlation.innovations(values, xp), given[SIGMA]
        eta = eta + sigma * correlation.foretold((self.y - eta) / sigma, slopes)
        return eta, {**given, SIGMA: sigma * sd}

    def log_likelihood(self, cells: NDArray, values: Mapping[str, NDArray]) -> NDArray:
        """Return the (draw, row) log likelihood, or that of all the rows that one stands for.

        `cells` are on the link scale, and `values` are the draws of the model's other variables.
        A row without trials or exposure has 0, and a correlated one is given the rows before it.
        """
        (kept, y, n, offset), family = self.events, self.family
        out, step = np.zeros((len(cells), len(self.y))), max(1, tuning.CHUNK // len(y))
        for at in (slice(first, first + step) for first in range(0, len(cells), step)):
            own = {name: x[at] if x.ndim > 1 else x[at, None] for name, x in values.items()}
            own |= {name: values[name][at, None] for name in family.parameters}
            eta, given = cells[at].take(self.cell[kept], axis=1) + offset, self.given(own)
            for term in self.terms:
                eta += term.part(own[term.variable], kept)
            eta, given = self.in_turn(eta, given, own)
            out[at, kept] = family.kernel(y, n, eta, given) + family.remainder(y, n, given)
            if (variances := self.noise.variances) is not None:
                single = given[SIGMA] ** 2 * self.sizes
                spread = variances / single + np.log(2 * np.pi * single)
                out[at] -= 0.5 * ((self.sizes - 1) * spread + np.log(self.sizes))
        return out
