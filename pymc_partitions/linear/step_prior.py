"""The step prior: how large a step is expected to be, from the design alone.

People size a study to the effect that they expect, so a *typical* step is a few of its own standard
errors. A step's sd is that times `step_scale`, which the data are free to move.

With one scale for all steps, a huge step would make the scale huge, and a small real step would
then look like a zero: each pooled pair of levels gains a factor of the scale in the marginal
likelihood. The scale's prior takes that factor back, beyond `huge` (see `LogLogistic`).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.families.distributions import LogLogistic, LogNormal, ScalePrior
from pymc_partitions.linear.basis import PROFILE, StepBasis
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.scales import INTERACTION_RATIO, STEP_SCALE, Powers, Sd

INTERCEPT_SD = 2.0
"""In units of the outcome."""
# A typical step: this many standard errors, and this share of the noise however large the study.
_ERRORS, _LEAST = 4.0, 0.25
# It compares two halves of the rows, but at most so many unordered levels with as many others.
_TOGETHER = 4
# The spreads of the logarithms of the two scales, as a logistic's width.
_SCALE_WIDTH, _RATIO_WIDTH = 0.55, 0.4
# Steps count as huge from this multiple of what would be typical for two single levels.
_HUGE = 1.5
# Each factor beyond two multiplies an interaction's sd by this.
_DECAY = 0.7


@dataclass(frozen=True)
class SizedSteps:
    """The law of `fit`. Steps are in typical steps, and the intercept in the outcome's unit."""

    interaction: float
    huge: float
    share: float

    @property
    def priors(self) -> dict[str, ScalePrior]:
        return {
            STEP_SCALE: LogLogistic(1.0, _SCALE_WIDTH, self.huge, self.share),
            INTERACTION_RATIO: LogLogistic(self.interaction, _RATIO_WIDTH),
        }

    def powers(self, order: NDArray) -> Powers:
        constant = np.where(order, _DECAY ** np.maximum(order - 2.0, 0), INTERCEPT_SD)
        return Powers(constant, order > 0, order > 1, order > 1)


@dataclass(frozen=True)
class PlainSteps:
    """The law of `StepMeans` without `noise` or `step`. Everything is in the outcome's unit."""

    @property
    def priors(self) -> dict[str, ScalePrior]:
        return {STEP_SCALE: LogNormal(-1.4, 1.2), INTERACTION_RATIO: LogNormal(-1.2, 1.0)}

    def powers(self, order: NDArray) -> Powers:
        constant = np.where(order, 1.0, INTERCEPT_SD)
        return Powers(constant, order > 0, np.maximum(order - 1, 0), 0 * order)


@dataclass(frozen=True)
class EffectSteps:
    """The law of a pooled effect called `name`. Its average has a scale apart from its steps'."""

    name: str
    interaction: float

    @property
    def priors(self) -> dict[str, ScalePrior]:
        return {
            f"{self.name}_{STEP_SCALE}": LogLogistic(self.interaction, _SCALE_WIDTH),
            f"{self.name}_scale": LogLogistic(1.0, _SCALE_WIDTH),
        }

    def powers(self, order: NDArray) -> Powers:
        return Powers(_DECAY ** np.maximum(order - 1.0, 0), order > 0, order == 0, 0 * order)


class Stratum(NamedTuple):
    """A source of noise: its sd, its number of units, and the factors constant in each unit."""

    sd: Sd
    size: float
    factors: frozenset[int]


def row_stratum(layout: Layout, noise: Sd, size: float) -> Stratum:
    return Stratum(noise, size, frozenset([PROFILE, *range(len(layout.factors))]))


def group_stratum(layout: Layout, sd: Sd, cell: NDArray, group: NDArray) -> Stratum:
    """Return the stratum of a grouping, given each row's cell and group."""
    owner, cells = np.divmod(np.unique(group * layout.n_cells + cell), layout.n_cells)
    is_same = owner[1:] == owner[:-1]
    levels = {f: layout.codes[factor][cells] for f, factor in enumerate(layout.factors)}
    levels[PROFILE] = np.searchsorted([p.cells.stop for p in layout.profiles], cells, "right")
    constant = frozenset(f for f, own in levels.items() if not np.diff(own)[is_same].any())
    return Stratum(sd, float(np.count_nonzero(~is_same) + 1), constant)


def _relative_variance(size: float, levels: float = 2) -> float:
    """Return a typical step's square, in noise variances, between two of some equal `levels`."""
    return _LEAST**2 + _ERRORS**2 * 2 * levels / size


def _compared(basis: StepBasis, kind: Sequence[int]) -> float:
    """Return as how many levels a term counts. A trial of many varieties is sized to a few."""
    sizes = [
        a.size for a in basis.groupings.axes if (a.factor,) == tuple(kind) and not a.is_ordered
    ]
    return max(2.0, max(sizes, default=0) / _TOGETHER)


def typical_step(kind: Sequence[int], strata: Sequence[Stratum], levels: float = 2) -> Sd:
    """Return the typical size of a term, from the strata in whose units it is constant."""
    own = [(s.sd, _relative_variance(s.size, levels)) for s in strata if s.factors.issuperset(kind)]
    weights: dict[str, float] = {}
    for name, weight in ((name, w * times) for sd, times in own for name, w in sd.weights):
        weights[name] = weights.get(name, 0.0) + weight
    return Sd(sum(sd.fixed * times for sd, times in own), tuple(weights.items()))


def size_law(basis: StepBasis, strata: Sequence[Stratum], priors: Priors) -> SizedSteps:
    """Return the law for a design. One of `strata` is the rows', and holds every factor."""
    huge, spent = 1.0, 0.0
    for f in range(len(basis.layout.factors)):
        sizes = [axis.size for axis in basis.groupings.axes if axis.factor == f]
        size = min(stratum.size for stratum in strata if f in stratum.factors)
        typical = _relative_variance(size, _compared(basis, (f,)))
        huge = max(huge, _relative_variance(size, sum(sizes)) / typical)
        spent += (sum(sizes) - len(sizes)) / size
    # What the prior takes back also inflates the noise, as if the pooled steps had been fitted.
    # Taking back less where few units are left for the noise keeps that below 15%.
    return SizedSteps(priors.interaction, _HUGE * math.sqrt(huge), max(1 - spent, 0.0))


@dataclass(frozen=True)
class StepPrior:
    """A law, and the unit of each kind of term. `units` are distinct, the intercept's first."""

    law: SizedSteps | PlainSteps | EffectSteps
    units: tuple[Sd, ...]
    unit_of_kind: tuple[int, ...]

    @classmethod
    def of(
        cls, basis: StepBasis, unit: float, strata: Sequence[Stratum], priors: Priors
    ) -> "StepPrior":
        sds = [
            typical_step(kind, strata, _compared(basis, kind))
            if priors.step is None
            else Sd(priors.step**2)
            for kind in basis.kinds[1:]
        ]
        units = list(dict.fromkeys(sds))
        places = (0, *(1 + units.index(sd) for sd in sds))
        return cls(size_law(basis, strata, priors), (Sd(unit**2), *units), places)

    @property
    def terms(self) -> list[Sd]:
        return [self.units[at] for at in self.unit_of_kind]
