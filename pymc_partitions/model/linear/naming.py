"""Which of a formula's variables the engine's numbers are."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.families.base import SIGMA
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.scales import INTERACTION_RATIO, STEP_SCALE
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.partitions.terms import NOISE_PRECISION, NOISE_SD, Term
from pymc_partitions.storage.linear_record import StepNames

PARTITION, MEANS, LINK = "partition", "cell_mean", "cell_link"
STEP_NAMES = StepNames(STEP_SCALE, INTERACTION_RATIO, "step_z")


class EffectNames(NamedTuple):
    """The variables of a pooled effect, beside its own and its scales."""

    partition: str
    switch: str
    numbers: str

    @classmethod
    def of(cls, term: Term) -> "EffectNames":
        return cls(f"{term.name}_partition", f"{term.name}_on", f"{term.name}_z")


def pools_name(regression: Regression) -> str:
    """Return the free variable that holds independent pools' values."""
    return MEANS if regression.family.is_normal else LINK


def name_draws(
    regression: Regression, draws: Draws, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Return the draws of every variable but the cell means."""
    predictor, found = regression.predictor, regression.by_term(draws.coefficients)
    found |= {t.name: found[t.name][:, 0] for t in regression.observed.terms if t.labels is None}
    found |= dict(zip(regression.scales.names, np.exp(draws.scales.T), strict=True))
    found |= regression.family.derived(found)
    if draws.strata.size:
        found[NOISE_PRECISION] = draws.strata
        found[NOISE_SD] = found[SIGMA][:, None] / np.sqrt(draws.strata)
    sds, pools = regression.scales.sds(draws.scales)[0], []
    for basis, span, levels in zip(predictor.bases, predictor.spans, predictor.levels, strict=True):
        groupings, own = draws.groupings[:, levels] - levels.start, draws.coefficients[:, span]
        if basis.has_steps:
            numbers = (own - basis.inherited(groupings, own)) / sds[:, predictor.term[span]]
            # The number of a column that is not in use follows its prior.
            is_idle = ~basis.leads(groupings)
            numbers[is_idle] = rng.standard_normal(np.count_nonzero(is_idle))
        pools.append((basis.groupings.to_cuts(groupings), numbers if basis.has_steps else own))
    found[PARTITION], cells = pools[0]
    if regression.basis.has_steps:
        found[STEP_NAMES.numbers] = cells
    else:
        found[pools_name(regression)] = regression.center + cells
    for term, (cuts, numbers) in zip(regression.effects, pools[1:], strict=True):
        names, cuts = EffectNames.of(term), cuts.astype(np.int64)
        # The cuts of an effect that is off say nothing, and would mislead a plain summary.
        found[names.partition], found[names.switch] = cuts[:, :-1] * cuts[:, -1:], cuts[:, -1]
        found[names.numbers] = numbers
    return {PARTITION: found.pop(PARTITION)} | found


def cell_links(regression: Regression, values: Mapping[str, NDArray]) -> NDArray:
    """Return the (draw, cell) means on the link scale that go with named draws."""
    basis = regression.basis
    if not isinstance(basis, StepBasis):
        return values[pools_name(regression)]
    groupings = basis.groupings.from_cuts(values[PARTITION])
    scales = np.log([values[name] for name in regression.scales.names]).T
    steps = values[STEP_NAMES.numbers] * regression.scales.sds(scales)[0][:, basis.kind]
    steps = basis.select(groupings, steps) + basis.inherited(groupings, steps)
    return regression.center + basis.means(steps)
