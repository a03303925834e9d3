"""A sample of a long table that is enough for the checks."""

from dataclasses import replace

import numpy as np

from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.checks.residuals import Study

# The sample has at least so many rows in all, at each level and in a typical cell, and groups.
_ROWS, _PER_LEVEL, _PER_CELL, _GROUPS = 40_000, 1000, 20, 40
_FAR = 6.0  # sds


def thin(study: Study) -> Study:
    """Keep whole groups, and all rows of a rare level. A table with a gross outlier stays whole."""
    layout, n = study.layout, len(study.y)
    if n <= 2 * _ROWS:
        return study
    units = max(study.groupings.values(), key=lambda groups: groups.size, default=None)
    share = max(_ROWS, _PER_CELL * int(np.count_nonzero(study.n))) / n
    share = max(share, _GROUPS / units.size if units else 0)
    if share > 0.5 or (study.link == "identity" and _has_gross_outlier(study)):
        return study
    rarest = np.min([np.bincount(own, study.n)[own] for own in layout.codes.values()], axis=0)
    chance = np.maximum(share, _PER_LEVEL / np.maximum(rarest, 1))
    drawn = np.random.default_rng(0).random(units.size if units else n, dtype=np.float32)
    rows = np.flatnonzero((drawn[units.codes] if units else drawn) < chance[study.cell])

    def some(groups: Groups) -> Groups:
        codes = np.unique(groups.codes[rows], return_inverse=True)[1]
        return Groups.of(codes, None if groups.values is None else groups.values[rows])

    return replace(
        study,
        **{name: getattr(study, name)[rows] for name in ("cell", "y", "size", "offset", "index")},
        covariates=study.covariates[:, rows],
        groupings={name: some(groups) for name, groups in study.groupings.items()},
        slopes=[some(groups) for groups in study.slopes],
        variables={name: values[rows] for name, values in study.variables.items()},
        strata=study.strata and some(study.strata),
        spare=study.spare and (study.spare[0][rows], study.spare[1][rows]),
    )


def _has_gross_outlier(study: Study) -> bool:
    """Tell whether some row alone moves its cell's raw mean by a standard error."""
    y, n = study.y - study.offset, study.n
    y -= (study.cells.sums(y) / np.maximum(n, 1))[study.cell]
    variance = y @ y / len(y)
    far = np.flatnonzero(np.abs(y) > _FAR * np.sqrt(variance))
    return bool((np.square(y[far]) > variance * np.minimum(n[study.cell[far]], len(y) / 10)).any())
