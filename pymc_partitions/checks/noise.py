"""Noise that differs between levels (Bartlett's test) or grows with the mean (Goldfeld-Quandt).

Each treats the squared residuals of a set of rows as a chi-square, with the sum of their rooms as
its degrees of freedom. That is exact for whole cells, and errs toward silence where the fit ties
the sets together.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from scipy.special import chdtrc, fdtrc, ndtri

from pymc_partitions.checks.residuals import Residuals
from pymc_partitions.design.labels import listing, quote

# An sd this many times the common one makes a 95% interval an 88% one. Too low a one harms less.
_NOISIER, _QUIETER = 1.25, 1.5
_GROWTH_SHARE = 0.3  # of the error budget
_END = 0.4  # the share of the rows that count as low, and as high
_HINT = 0.05  # the p at which a column is worth naming in a cure
_GLANCE = 5000


class Uneven(NamedTuple):
    """A test of the noise in sets of rows: its p, and each set's sd over the common one."""

    p: float
    ratios: NDArray

    def fires(self, level: float, share: float) -> bool:
        """Tell whether it is clear, and large where the noise has this `share` of the variance."""
        errors = np.sqrt(1 + share * (np.square(self.ratios) - 1))
        is_large = np.nanmax(errors) > _NOISIER or np.nanmin(errors) < 1 / _QUIETER
        return bool(self.p < level and is_large)


class Noise:
    """The tests that could be made: of `levels` by column, and of `growth` with the mean."""

    def __init__(self, found: Residuals, *, level: float, is_normal: bool) -> None:
        self._found, study = found, found.study
        squares, freedom = found.by_row
        self._sd = np.sqrt(squares.sum() / freedom.sum())
        self._floor = study.rounding / self._sd**2
        if not is_normal:
            # Normal scores, as in Fligner and Killeen's test.
            ranks = stats.rankdata(np.abs(found.scaled[freedom > 0]).round(12))
            squares = freedom.copy()
            squares[freedom > 0] *= ndtri(0.5 + ranks / (2 * len(ranks) + 2)) ** 2
        by_cell = study.cells.sums(squares), study.cells.sums(freedom)
        tests, self._names = {}, {}
        for column in study.columns:
            sums = (np.bincount(study.layout.codes[column], x) for x in by_cell)
            tests[column] = self._bartlett(*sums)
            self._names[column] = [quote(level) for level in study.layout.columns[column]]
        for column, values in study.variables.items():
            # A covariate of two values, such as a treatment whose effect is pooled.
            is_high = values == values.max()
            if column.isidentifier() and (is_high | (values == values.min())).all():
                tests[column] = self._bartlett(
                    *(np.bincount(is_high, x) for x in (squares, freedom))
                )
                self._names[column] = ["its first level", "its second"]
        for column, groups in study.groupings.items() if study.spare else ():
            # Rows that come with their variances are often studies, each with a noise of its own.
            if column.isidentifier():
                tests[column] = self._bartlett(groups.sums(squares), groups.sums(freedom))
                self._names[column] = ["some level"] * groups.size
        self.levels = {c: test for c, test in tests.items() if test and c not in study.noise}
        self.growth, self._means = self._growth(squares, freedom)
        if study.is_relative or (study.noise and not self.levels and not len(study.covariates)):
            self.growth = None
        each = (1 - _GROWTH_SHARE) * level / max(len(self.levels), 1)
        self._fired = {
            column: test for column, test in self.levels.items() if test.fires(each, found.share)
        }
        self._grows = self.growth is not None and self.growth.fires(
            _GROWTH_SHARE * level, found.share
        )
        p = [test.p for test in self._fired.values()]
        p += [self.growth.p] if self.growth and self._grows else []
        self.evidence = -np.log(max(min(p, default=1.0), 1e-300))

    def _ratios(self, squares: NDArray, freedom: NDArray) -> NDArray | None:
        """Return the variances over the common one, which are NaN for a set with too few rows."""
        used = freedom > 0.999
        if used.sum() < 2 or not squares[used].any():
            return None
        ratios = squares / np.where(used, freedom, np.nan) * freedom[used].sum()
        ratios /= squares[used].sum()
        # In pairs, one level's residuals mirror the other's whatever their noise.
        return np.maximum(ratios, self._floor) if np.ptp(ratios[used]) > 1e-9 else None

    def _bartlett(self, squares: NDArray, freedom: NDArray) -> Uneven | None:
        if (ratios := self._ratios(squares, freedom)) is None:
            return None
        own, freedom = ratios[~np.isnan(ratios)], freedom[~np.isnan(ratios)]
        statistic = freedom @ np.log(np.average(own, weights=freedom) / np.maximum(own, 1e-300))
        correction = 1 + (np.sum(1 / freedom) - 1 / freedom.sum()) / (3 * len(own) - 3)
        return Uneven(float(chdtrc(len(own) - 1, statistic / correction)), np.sqrt(ratios))

    def _growth(self, squares: NDArray, freedom: NDArray) -> tuple[Uneven | None, NDArray]:
        """Compare the rows with the highest fitted means to those with the lowest."""
        fitted = self._found.fitted + self._found.study.offset
        step = 1 + len(fitted) // _GLANCE
        some = np.sort(fitted[::step][freedom[::step] > 0])
        if len(some) < 2:
            return None, some
        # A cell's rows differ in their fitted means by rounding, and must stay together.
        tiny = 1e-9 * np.abs(some).max()
        low, high = some[int(_END * len(some))], some[-1 - int(_END * len(some))]
        if high - low <= 2 * tiny:
            is_low = np.mean(some < low - tiny) > np.mean(some > high + tiny)
            low, high = (low - 3 * tiny, high) if is_low else (low, high + 3 * tiny)
        ends = np.array([fitted <= low + tiny, fitted >= high - tiny], dtype=float)
        if (ratios := self._ratios(ends @ squares, own := ends @ freedom)) is None:
            return None, some
        p = fdtrc(own[1], own[0], ratios[1] / max(ratios[0], 1e-300))
        return Uneven(float(p), np.sqrt(ratios)), ends @ fitted / ends.sum(axis=1)

    def checked(self) -> list[str]:
        made = [f"noise that differs by {listing([*self.levels])}"] * bool(self.levels)
        return made + ["noise that grows with the mean"] * (self.growth is not None)

    def describe(self) -> list[str]:
        study, suspects = self._found.study, {c: t.p for c, t in self.levels.items() if t.p < _HINT}
        clearest = sorted(suspects, key=suspects.__getitem__)
        named = [*study.noise, *(self._fired or clearest[:1])]
        option = f"`noise={named[0] if len(named) == 1 else named!r}`"
        harm = "Intervals are too narrow for the noisy rows and too wide for the others."
        if self.growth is not None and self._grows:
            (low, high), (quiet, noisy) = self._means, self._sd * self.growth.ratios
            # A gamma's sd is in proportion to its mean. Far faster growth has another cause.
            is_gamma = study.y.min() > 0 < low and noisy / quiet < (high / low) ** 2
            # The means of groups allow neither that family nor a transform.
            if (is_gamma and not study.spare) or not self._fired:
                cure = (
                    "Use `family='gamma'` or a logged outcome"
                    if is_gamma
                    else "Transform the outcome"
                )
                cure += f", or keep its scale with {option}." if clearest else "."
                return [
                    f"The noise grows with the mean: its sd is {_short(quiet)} where the mean is "
                    f"about {_short(low)}, and {_short(noisy)} at {_short(high)}. {harm} {cure}"
                ]
        places = []
        for column, (_, ratios) in self._fired.items():
            ends = (int(np.nanargmin(ratios)), int(np.nanargmax(ratios)))
            sides = [f"{_short(self._sd * ratios[k])} at {self._names[column][k]}" for k in ends]
            of = "the logarithm's" if study.is_relative else "its"
            places.append(f"{column!r} ({of} sd is {', but '.join(sides)})")
        if study.is_relative:
            option = f"`family='gaussian'` with {option}, which compares the same means"
        text = f"The noise differs between the levels of {' and of '.join(places)}."
        return [f"{text} {harm} Use {option}."] * bool(places)


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"
