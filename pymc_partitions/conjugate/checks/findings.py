"""What the checks of fit found, as a record stores it, and in words."""

from typing import NamedTuple

from pymc_partitions.design import Layout

# The p-values below which a misfit is reported, and the least overdispersion that matters.
MAIN_EFFECT_P, DISPERSION_P, _LARGE = 0.01, 0.002, 1.2


class Findings(NamedTuple):
    """None stands for a check that could not be made. The names are part of saved results.

    `main_effect_factor` is the position of the factor with the clearest effect left over, and
    `dispersion` the ratio of the counts' variance to what their family allows.
    """

    main_effect_p: float | None = None
    main_effect_factor: float | None = None
    dispersion: float | None = None
    dispersion_p: float | None = None

    def concerns(self, layout: Layout) -> list[str]:
        found = []
        if self.main_effect_p is not None and self.main_effect_p < MAIN_EFFECT_P:
            factor = layout.factors[int(self.main_effect_factor or 0)]
            found.append(
                "The model pools levels that differ: its best partition leaves a main effect of "
                f"{factor!r} in the residuals (p = {max(self.main_effect_p, 1e-300):.1g}). Real "
                "steps may be called zero, and intervals are too narrow. Use `pmp.fit` with its "
                "default, `prior='steps'`, which keeps small steps."
            )
        is_clear = self.dispersion_p is not None and self.dispersion_p < DISPERSION_P
        if is_clear and (self.dispersion or 0) > _LARGE:
            found.append(
                f"The counts are overdispersed: they vary {self.dispersion:.1f} times as much as "
                "the model allows, so intervals are too narrow and cuts too certain. Use "
                "`pmp.fit`, with `family='negativebinomial'` for events, or with an intercept for "
                "each row, `(1|row)`, for successes in trials."
            )
        return found
