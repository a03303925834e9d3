"""Effects that vary between groups where the formula says that they do not.

The F test of a term that was left out: the residuals' sum of squares along its columns, against
what remains. It is the test of an analysis of variance in a balanced design, and otherwise errs
toward silence. F is also the factor by which the variance of the average effect is understated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc

from pymc_partitions.checks.least_squares import Groups, LeastSquares, Regressors
from pymc_partitions.checks.residuals import Residuals
from pymc_partitions.design.labels import listing
from pymc_partitions.design.profiles import determines

# A variance that is understated by this factor makes a 95% interval an 89% one.
_LARGE = 1.5
_LEAST_FREEDOM = 1.9


class _Term(NamedTuple):
    """A term: a `direction` of length 1 in each of its `units`, and a bound on `rank`."""

    effect: str
    is_slope: bool
    units: Groups
    direction: NDArray
    rank: int


class Varying(NamedTuple):
    """The test of an `effect` that differs between the levels of a `grouping`."""

    p: float
    ratio: float
    effect: str
    grouping: str
    is_slope: bool

    def describe(self) -> str:
        effect, grouping = _written(self.effect), self.grouping
        cure = f"Add `(1|{grouping}:{effect})`."
        if self.is_slope:
            cure = f"Give each a slope: write `({effect}|{grouping})` for `(1|{grouping})`."
        elif ":" not in grouping:
            cure += (
                f" If {grouping} is numbered anew at each level of {effect}, write that in place "
                f"of `(1|{grouping})`."
            )
        return (
            f"The effect of {self.effect!r} varies between the levels of {grouping!r}, "
            f"{self.ratio:,.1f} times as much as the formula allows. Its intervals are too narrow, "
            f"and a difference can be shown where there is none. {cure}"
        )


def _written(name: str) -> str:
    return name if name.isidentifier() or name.endswith(")") else f"`{name}`"


def _try_effects(found: Residuals, is_normal: bool) -> list[Varying]:
    """Test each effect in each grouping, where the design allows it."""
    squares, freedom = (float(x.sum()) for x in found.by_row)
    tests = []
    for name, groups in found.study.groupings.items():
        for effect, is_slope, units, direction, rank in _terms(found, groups, freedom):
            parts = direction * found.values
            along = float(np.square(units.sums(parts)).sum())
            # Nothing is left along a term that the model has.
            if rank < 1 or freedom - rank < _LEAST_FREEDOM or along < 1e-9 * squares:
                continue
            whole, share = squares, 1.0
            if not is_normal:
                # Sparse counts and long tails let single rows fill a unit. So the noise is also
                # taken from each unit's own rows, and uneven units count as fewer (Satterthwaite).
                own = units.sums(parts * parts)[units.sums(direction * direction) > 0]
                whole = max(whole, own.mean() * np.count_nonzero(found.fit.root))
                share = own.mean() ** 2 / np.square(own).mean()
            least = 1e-12 * squares if found.study.link == "identity" else 1.0
            ratio = along / rank / max((whole - along) / (freedom - rank), least)
            p = float(fdtrc(share * rank, share * (freedom - rank), ratio))
            tests.append(Varying(p, ratio, effect, name, is_slope))
    return tests


class Effects:
    """The tests that the design allows. `evidence` is minus the log p of the clearest alarm."""

    def __init__(self, found: Residuals, *, level: float, is_normal: bool) -> None:
        self._tests = tests = _try_effects(found, is_normal)
        fired = [test for test in tests if test.p * len(tests) < level and test.ratio > _LARGE]
        self._fired = sorted(fired, key=lambda test: (test.p, -test.ratio))
        self.evidence = -np.log(max(min((test.p for test in fired), default=1.0), 1e-300))

    def checked(self) -> list[str]:
        effects: dict[str, dict[str, None]] = {}
        for test in self._tests:
            effects.setdefault(test.grouping, {})[test.effect] = None
        return [f"effects of {listing([*own])} that vary with {g!r}" for g, own in effects.items()]

    def describe(self) -> list[str]:
        """Name the clearest grouping for each effect that varies."""
        clearest: dict[str, Varying] = {}
        for test in self._fired:
            clearest.setdefault(test.effect, test)
        return [test.describe() for test in clearest.values()]


def _terms(found: Residuals, groups: Groups, freedom: float) -> Iterator[_Term]:
    study, root, layout = found.study, found.fit.root, found.study.layout
    slopes, levels = dict(study.variables), study.levels
    for column, codes in levels.items():
        if determines(groups.codes, codes):
            continue
        n_levels = len(layout.columns[column])
        pairs = groups.codes * n_levels + codes
        units = Groups.of(pd.factorize(pairs)[0] if groups.size * n_levels > len(root) else pairs)
        if freedom - (rank := _rank(found, units)) >= _LEAST_FREEDOM:
            yield _Term(column, False, units, units.unit(root), rank)
        numbers = pd.Index(layout.columns[column])
        if n_levels > 2 and numbers.dtype.kind in "iuf" and column not in layout.unordered:
            # A trend is clearer, and with one row at each level it alone can be told from noise.
            slopes[column] = numbers.to_numpy(float)[codes]
    for name, values in slopes.items():
        direction = groups.unit(root * values, [groups.unit(root)])
        yield _Term(name, True, groups, direction, round(direction @ direction) - 1)


def _rank(found: Residuals, units: Groups) -> int:
    """Count the units, less the fitted effects that are constant in each."""
    study, example = found.study, np.zeros(units.size, dtype=int)
    example[units.codes] = np.arange(len(units.codes))
    fixed = [column for column, codes in study.levels.items() if determines(units.codes, codes)]
    known = [Groups.of(study.layout.combinations(fixed)[study.cell[example]])]
    for each in study.groupings.values():
        if determines(units.codes, each.codes):
            known.append(Groups.of(each.codes[example]))
    columns = Regressors.of(known, np.empty((0, units.size)))
    return LeastSquares(columns, np.sign(units.sums(found.fit.root))).freedom if columns else 0
