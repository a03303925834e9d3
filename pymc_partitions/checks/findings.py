"""What the checks of fit found, as a record stores it, and in words."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymc_partitions.design import Layout

# A misfit is reported if it is this clear, as a p or a z, and a variance's ratio this large.
MAIN_EFFECT_P, _DISPERSION_P, _CLEAR_Z, _LARGE = 0.01, 0.002, 3.0, 1.2
_ROW_INTERCEPTS = "an intercept for each row, `(1|row)`, with a column that numbers the rows"


class Findings(NamedTuple):
    """None stands for a check that could not be made. The names are part of saved results.

    `main_effect_factor` is the position of the factor with the clearest effect left over.
    `dispersion` is the ratio of the rows' variance to what their family allows, and `leftover` that
    of the cells', if interactions were left out. Posterior draws give a z, and a best fit a p.
    `baseline_z` tells how far a comparison within cells would move the covariate `baseline_column`.
    """

    main_effect_p: float | None = None
    main_effect_factor: float | None = None
    dispersion: float | None = None
    dispersion_p: float | None = None
    dispersion_z: float | None = None
    leftover: float | None = None
    leftover_z: float | None = None
    baseline_z: float | None = None
    baseline_column: float | None = None

    @classmethod
    def read(cls, saved: Mapping[str, float | None]) -> "Findings":
        return cls(*map(saved.get, cls._fields))

    def checked(self) -> list[str]:
        made = {
            "main effects that were pooled away": self.main_effect_p,
            "overdispersion": self.dispersion,
            "interactions that were left out": self.leftover,
        }
        return [words for words, figure in made.items() if figure is not None]

    def confounded(self, layout: Layout, columns: Sequence[str]) -> list[str]:
        """`columns` names the term of each of the covariates' columns."""
        if (self.baseline_z or 0) <= _CLEAR_Z or self.baseline_column is None:
            return []
        name, factor = columns[int(self.baseline_column)], layout.factors[0]
        return [
            f"{name} is spread unevenly over the cells, and its coefficient takes up some of what "
            "the prior shrinks out of their means: a comparison within cells gives another. If its "
            f"effect matters, write `{name}:pool({factor})` in its place, which compares so."
        ]

    def concerns(self, layout: Layout, family: str | None, order: int | None = None) -> list[str]:
        """`family` is that of `fit`, and None for the conjugate engine."""
        found, at = [], self.main_effect_factor
        if self.main_effect_p is not None and self.main_effect_p < MAIN_EFFECT_P:
            of = "" if at is None else f" of {layout.factors[int(at)]!r}"
            found.append(
                f"The model pools levels that differ: its best partition leaves a main effect{of} "
                f"in the residuals (p = {max(self.main_effect_p, 1e-300):.1g}). Real steps may be "
                "called zero, and intervals are too narrow. Use `pmp.fit` with its default, "
                "`prior='steps'`, which keeps small steps."
            )
        is_clear = self.dispersion_p is not None and self.dispersion_p < _DISPERSION_P
        if (is_clear or (self.dispersion_z or 0) > _CLEAR_Z) and (self.dispersion or 0) > _LARGE:
            cure = {
                None: "Use `pmp.fit`, with `family='negativebinomial'` for events or, for "
                f"successes in trials, with {_ROW_INTERCEPTS}.",
                "poisson": "Use `family='negativebinomial'`.",
            }.get(family, f"Add {_ROW_INTERCEPTS}.")
            found.append(
                f"The counts are overdispersed: they vary {self.dispersion:.1f} times as much as "
                f"the model allows, so intervals are too narrow and cuts too certain. {cure}"
            )
        if (self.leftover or 0) > _LARGE and (self.leftover_z or 0) > _CLEAR_Z:
            found.append(
                f"Interactions above order {order} are left out, but the cells differ from the fit "
                f"{self.leftover:.1f} times as much as noise explains, so their intervals are too "
                "narrow. Raise `order`, or pool fewer factors or levels."
            )
        return found
