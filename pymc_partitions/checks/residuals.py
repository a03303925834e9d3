"""A table's residuals around a fit that assumes as little as it can.

Every cell and every group has a free effect. So the residuals depend neither on the pooling nor on
the priors, and under the model they are a known projection of the noise, which makes tests exact.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit, logit

from pymc_partitions.checks.least_squares import Groups, LeastSquares, Regressors
from pymc_partitions.design import Layout
from pymc_partitions.design.profiles import determines

LEAST_FREEDOM = 4
_MAX_STEPS, _FARTHEST, _LEAST_VARIANCE = 10, 30.0, 1e-3
_GLANCE = 2000
_MAX_EFFORT = 10**7  # rows times pairs of terms


@dataclass(frozen=True, eq=False)
class Study:
    """The rows of a formula's model, as plain arrays.

    `size` is a row's weight under the identity link, and its trials under the others. `groupings`
    and `slopes` are the fitted group effects, `covariates` is (column, row), and `variables` are
    those whose slopes could differ between groups. The sd is fitted for each combination of the
    `noise` columns, whose codes are the `strata`. A row that is a group's mean has `spare` degrees
    of freedom, and their sum of squares. Noise that `is_relative` to the mean has a logged `y`.
    """

    layout: Layout
    link: str
    cell: NDArray
    y: NDArray
    size: NDArray
    offset: NDArray
    covariates: NDArray
    index: pd.Index
    groupings: Mapping[str, Groups] = field(default_factory=dict)
    slopes: Sequence[Groups] = ()
    variables: Mapping[str, NDArray] = field(default_factory=dict)
    noise: Sequence[str] = ()
    strata: Groups | None = None
    spare: tuple[NDArray, NDArray] | None = None
    is_relative: bool = False

    @cached_property
    def cells(self) -> Groups:
        return Groups(self.cell, self.layout.n_cells)

    @cached_property
    def n(self) -> NDArray:
        """The rows in each cell. The layout counts those that they stand for."""
        return np.bincount(self.cell, minlength=self.layout.n_cells)

    @cached_property
    def columns(self) -> list[str]:
        """The pooled columns that vary."""
        seen = self.n > 0
        return [name for name, codes in self.layout.codes.items() if np.ptp(codes[seen])]

    @cached_property
    def levels(self) -> dict[str, NDArray]:
        """Each row's level of those columns."""
        return {column: self.layout.codes[column][self.cell] for column in self.columns}

    @cached_property
    def rounding(self) -> float:
        """The variance that rounding adds to a typical row. Tied rows do not show a smaller one."""
        some = slice(None, None, 1 + len(self.y) // _GLANCE)
        gaps = np.diff(np.unique(self.y[some]))
        if self.spare or not len(gaps):
            return 0.0
        return float(gaps.min() ** 2 / 12 * np.median(self.size[some]))


@dataclass(frozen=True, eq=False)
class Residuals:
    """Residuals whose variance is one constant times their `room`, for an outcome `y`.

    An `order` says that the cells had too few rows, so that higher interactions were left out.
    """

    study: Study
    columns: Regressors
    fit: LeastSquares
    y: NDArray
    order: int | None = None

    @cached_property
    def values(self) -> NDArray:
        return self.fit.residuals(self.fit.root * self.y)

    @cached_property
    def squares(self) -> float:
        return float(self.values @ self.values)

    @cached_property
    def fitted(self) -> NDArray:
        """The linear predictor, without the offset. A row without weight keeps its own value."""
        return self.y - self.values / np.where(self.fit.root > 0, self.fit.root, 1)

    @cached_property
    def scaled(self) -> NDArray:
        """The residuals with one variance, or 0 where the fit leaves no room."""
        return self.values / np.sqrt(np.where(self.fit.room > 0, self.fit.room, np.inf))

    @cached_property
    def by_row(self) -> tuple[NDArray, NDArray]:
        """Each row's sum of squares and degrees of freedom, with those within it."""
        squares, freedom = np.square(self.values), self.fit.room
        if self.study.spare is None:
            return squares, freedom
        spare, within = self.study.spare
        weight = np.square(self.fit.root) / self.study.size
        return squares + weight * within, freedom + (weight > 0) * spare

    @cached_property
    def share(self) -> float:
        """The noise's share in the variance of the answers.

        It is below 1 where each group lies in one cell, since the groups' own spread then counts.
        """
        study, weight, shares = self.study, np.square(self.fit.root), [1.0]
        # A covariate's slope depends on the noise alone, unless it varies between groups.
        for groups in (
            study.groupings.values() if len(study.covariates) <= len(study.slopes) else ()
        ):
            if not determines(groups.codes, study.cell):
                continue
            size, cell_size = groups.sums(weight), study.cells.sums(weight)
            means = study.cells.sums(weight * self.y) / np.maximum(cell_size, 1e-300)
            apart = groups.sums(weight * (self.y - means[study.cell]))[size > 0] / size[size > 0]
            if (freedom := len(apart) - np.count_nonzero(cell_size)) >= LEAST_FREEDOM:
                noise = self.by_row[0].sum() / self.by_row[1].sum() * np.mean(1 / size[size > 0])
                shares.append(noise * freedom / max(apart @ apart, 1e-300))
        return min(shares)

    def reweighted(self, root: NDArray) -> "Residuals":
        return replace(self, fit=LeastSquares(self.columns, root))


def find_residuals(study: Study) -> Residuals | None:
    """Return None if the table leaves too few degrees of freedom, or is too large to fit."""
    is_normal, groups = study.link == "identity", [*study.groupings.values(), *study.slopes]
    spare = 0 if study.spare is None else study.spare[0].sum()
    orders = [order for order in (2, 1) if is_normal and order < len(study.columns)]
    for order in (None, *orders):
        sets = [study.cells]
        if order is not None:
            terms = list(combinations(study.columns, order))
            if len(terms) ** 2 * len(study.y) > _MAX_EFFORT:
                break
            sets = [Groups.of(study.layout.combinations(term)[study.cell]) for term in terms]
        if (columns := Regressors.of([*sets, *groups], study.covariates)) is None:
            continue
        if is_normal:
            fit = LeastSquares(columns, np.sqrt(study.size))
            found = Residuals(study, columns, fit, study.y - study.offset, order)
        else:
            found = _fit_counts(study, columns)
        if found.fit.freedom + spare >= LEAST_FREEDOM * (1 if order is None else 2):
            is_noisy = spare or found.squares > 1e-20 * float(np.square(found.y) @ study.size)
            return _by_strata(found) if is_noisy else None
    return None


def _by_strata(found: Residuals) -> Residuals:
    """Weigh each row by its stratum's own variance."""
    strata = found.study.strata
    for _ in range(3 if strata else 0):
        assert strata is not None
        squares, freedom = map(strata.sums, found.by_row)
        # One degree of freedom at the common variance keeps a tiny stratum's weight finite.
        ratio = (squares * freedom.sum() / squares.sum() + 1) / (freedom + 1)
        found = found.reweighted(found.fit.root / np.sqrt(ratio)[strata.codes])
    return found


def _fit_counts(study: Study, columns: Regressors) -> Residuals:
    """Fit by iterated weighted least squares, and return the last round's working residuals."""
    y, n, is_logit = study.y, study.size, study.link == "logit"
    kept = (n > 0) & np.isfinite(study.offset)
    offset = np.where(kept, study.offset, 0.0)
    # A group without events, or without failures, is fitted perfectly and says nothing.
    for groups in [columns.largest, *columns.others] * 2:
        rest = groups.sums(kept * (n - y)) if is_logit else 1
        kept &= (groups.sums(kept * y) * rest > 0)[groups.codes]
    eta = logit((y + 0.5) / (n + 1)) if is_logit else np.log(y + 0.5)
    for _ in range(_MAX_STEPS):
        mean = n * expit(eta) if is_logit else np.exp(eta)
        variance = np.maximum(mean * expit(-eta) if is_logit else mean, 1e-12)
        fit = LeastSquares(columns, kept * np.sqrt(variance))
        found = Residuals(study, columns, fit, eta - offset + (y - mean) / variance)
        change = np.clip(found.fitted + offset, -_FARTHEST, _FARTHEST) - eta
        eta = eta + kept * np.clip(change, -3, 3)
        if np.square(fit.root * change).sum() < 1e-4 * max(fit.freedom, 1):
            break
    kept &= variance > _LEAST_VARIANCE
    # Overdispersion weighs down the large counts, as a negative binomial's variance does.
    extra = 0.0
    if not is_logit or n.max() > 1:
        extra = max(found.squares - fit.freedom, 0) / max(float(variance @ fit.room), 1e-300)
    return found.reweighted(kept * np.sqrt(variance / (1 + extra * variance)))
