"""What a result must know of a pooled effect's rows, and the reasons to doubt its meaning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2

from pymc_partitions.design.profiles import determines
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.priors import NO_EFFECT, effect_pooling
from pymc_partitions.linear.regression import Regression
from pymc_partitions.storage.effect_record import EffectRecord

from .cells import PARTITION, Pool
from .covariate import Covariate

_CLEARLY = 1e-3
# A number's effect on the outcome's scale is a slope, taken over this share of its spread.
_NUDGE = 1e-4


def effect_record(
    regression: Regression, term: Pool, partition: str, values: NDArray, spread: float
) -> EffectRecord:
    observed, main, basis = regression.observed, regression.layout, term.pooled(regression).basis
    layout, cell, amount = term.layout, term.codes, observed.amount
    assert isinstance(basis, StepBasis)
    rivals, is_compared = _rivals(regression, term, values)
    size = amount * is_compared
    centre, sd = _moments(values, size, cell, layout.n_cells, spread)
    has_arms = len(arms := np.unique(values)) == 2
    low, high = arms if has_arms else np.array([-_NUDGE, _NUDGE]) * spread
    overlap = tried = None
    if layout.cell_labels != main.cell_labels:
        pairs, pair = np.unique(cell * main.n_cells + observed.cell, return_inverse=True)
        overlap = [x.tolist() for x in (*divmod(pairs, main.n_cells), np.bincount(pair, amount))]
        means, sds = _moments(values, size, pair, len(pairs), spread)
        sds[np.bincount(pair, size) == 0] = -1
        tried = [means.tolist(), np.sign(sds).astype(int).tolist()]
    return EffectRecord(
        partition,
        layout,
        term.variable,
        layout.n,
        np.where(sd > 0, _raw_effects(observed, term, values, size, low, high), np.nan),
        treatment=term.name,
        beside=PARTITION,
        order=basis.order,
        has_arms=has_arms,
        overlap=overlap,
        warnings=_confounding(regression, term, values),
        size=np.bincount(cell, amount, layout.n_cells),
        treatment_mean=centre,
        treatment_sd=sd,
        low=float(low),
        high=float(high),
        no_effect=NO_EFFECT,
        pooling=effect_pooling(basis.groupings.n_splits - 1),
        tried=tried,
        rivals=rivals,
        least=float(values.min()),
        is_within=term.shifts_cells,
    )


def _rivals(regression: Regression, term: Pool, values: NDArray) -> tuple[dict[str, Any], NDArray]:
    """Find the other arms: columns that are at their least wherever this one is not.

    Return each one's least value and its labels, and which rows have none of them.
    """
    is_seen, found = regression.observed.amount > 0, {}
    is_treated, is_free = is_seen & (values > values.min()), np.ones(len(values), dtype=bool)
    for other in regression.observed.terms:
        is_plain = type(other) is Covariate and other.size == 1
        if other is term or not (is_plain or isinstance(other, Pool)):
            continue
        is_off = (own := np.ravel(other.values)) == own.min()
        # A covariate counts only if it is an indicator.
        if is_off[is_treated].all() and (not is_plain or (own[~is_off] == own.max()).all()):
            found[other.name], is_free = [float(own.min()), other.labels], is_free & is_off
    return found, is_free


def _moments(
    values: NDArray, size: NDArray, part: NDArray, n: int, spread: float
) -> tuple[NDArray, NDArray]:
    centre = _means(values, size, part, n)
    variance = _means(np.square(values - centre[part]), size, part, n)
    return centre, np.where(variance > (1e-9 * spread) ** 2, np.sqrt(variance), 0.0)


def _means(values: NDArray, weight: NDArray, cell: NDArray, n_cells: int) -> NDArray:
    """Return each cell's weighted mean, or 0 if it has no weight."""
    total, size = (np.bincount(cell, x, n_cells) for x in (values * weight, weight))
    return total / np.where(size > 0, size, 1)


def _raw_effects(
    observed: Observations, term: Pool, values: NDArray, size: NDArray, low: float, high: float
) -> NDArray:
    """Fit a line to each cell's rows, and compare its ends on the link scale."""
    link, y, cell, n = observed.family.link, observed.y, term.codes, term.layout.n_cells
    if observed.amounts(term.layout):
        y = y / np.where(size > 0, size, 1)
    elif link is IDENTITY and observed.offset is not None:
        y = y - observed.offset
    centre, level = (_means(own, size, cell, n) for own in (values, y))
    x = values - centre[cell]
    with np.errstate(all="ignore"):
        slope = _means(x * y, size, cell, n) / _means(x * x, size, cell, n)
        if link is IDENTITY:
            return slope
        # An arm without events must not get a huge effect from rounding.
        ends = [link.predictor((level + slope * (end - centre)).round(12)) for end in (low, high)]
        raw = (ends[1] - ends[0]) / (high - low)
    return np.where(np.isfinite(raw), raw, np.nan)


def _confounding(regression: Regression, term: Pool, values: NDArray) -> list[str]:
    """Look for factors of the effect that foretell the treatment, beyond what the baseline has."""
    observed, main, rows = regression.observed, regression.layout, regression.rows
    intercepts = [own.codes for own in rows.groups if own.values is None]
    left_out = {
        name: codes[term.codes]
        for name, codes in term.layout.codes.items()
        if name not in main.columns
        and not any(determines(groups, codes[term.codes]) for groups in intercepts)
    }
    if not left_out:
        return []
    weight, cell = observed.units, observed.cell
    net = np.column_stack(
        [x - _means(x, weight, cell, main.n_cells)[cell] for x in (values, *rows.covariates)]
    )
    scaled = net * np.sqrt(weight)[:, None]
    rest = net[:, 0] - net[:, 1:] @ np.linalg.lstsq(scaled[:, 1:], scaled[:, 0], rcond=None)[0]
    variance, found = np.average(np.square(rest), weights=weight), []
    for name, codes in left_out.items():
        total, size = np.bincount(codes, rest * weight), np.bincount(codes, weight)
        between = np.sum(np.square(total[size > 0]) / size[size > 0])
        if between > variance * chi2.isf(_CLEARLY, np.count_nonzero(size) - 1):
            found.append(
                f"{term.name} is spread unevenly over the levels of {name!r}, which the main "
                f"pool(...) leaves out. So whatever {name!r} itself does to the outcome is taken "
                f"for an effect of {term.name}. Add {name!r} to the main pool(...)."
            )
    return found
