"""The scales on which means are compared. Ratios are differences of logarithms."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.storage.reading import Result

_PROBABILITIES, _RATES = ("bernoulli", "binomial"), ("poisson", "negativebinomial")
_TINY, _NEARLY_ONE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg


@dataclass(frozen=True)
class Scale:
    """Reads a result's cell means in the form in which they are subtracted and averaged."""

    result: Result
    name: str

    def __post_init__(self) -> None:
        one_of(self.name, "scale", ("difference", "ratio", "odds_ratio"))
        family, formula = self.result.family, self.result.formula
        if self.name == "odds_ratio" and family in _RATES:
            raise ValueError(
                f"`scale='odds_ratio'` needs probabilities, but the means of a {family} outcome "
                "are rates. Use `scale='ratio'`."
            )
        is_logged = formula and re.fullmatch(r"(\w+\.)?log(2|10)?\([^()]*\)", formula.response)
        if self.name != "difference" and family == "gaussian" and is_logged:
            raise ValueError(
                f"`scale={self.name!r}` would divide one logarithm by another, as the outcome is "
                f"{is_logged[0]}. Use `scale='difference'`, which is the logarithm of a ratio."
            )

    def draws(self, cells: NDArray) -> NDArray:
        """Return the (draw, cell) means, log means or log odds."""
        means = self.result.posterior.drawn_means.take(cells, axis=1)
        if self.name == "difference":
            return means
        top = _NEARLY_ONE if self.name == "odds_ratio" else np.inf
        if self.result.family in _PROBABILITIES + _RATES:
            # These reach their bounds only by rounding.
            means = np.clip(means, _TINY, top)
        elif (outside := (means <= 0) | (means > top)).any():
            draw, cell = np.argwhere(outside)[0]
            raise ValueError(
                f"`scale={self.name!r}` needs means {'between 0 and 1' if top < 1 else 'above 0'}, "
                f"but that of {self.result.layout.cell_labels[cells[cell]]} can be "
                f"{means[draw, cell]:.3g}. Use `scale='difference'`; if the means are on a log or "
                "logit scale, exponentiate it."
            )
        return np.log(means) if self.name == "ratio" else logit(means)

    def describe(
        self, draws: NDArray, prob: float, p_zero: NDArray | None = None
    ) -> dict[str, NDArray]:
        """Summarise (draw, effect) differences. A known `p_zero` replaces the draws' estimate."""
        mean, sd, lower, upper = figures(draws, prob).values()
        if self.name != "difference":
            with np.errstate(over="ignore"):
                mean, lower, upper = np.exp([mean, lower, upper])
                sd = mean * sd
        negative, positive = (draws < 0).sum(axis=0), (draws > 0).sum(axis=0)
        if p_zero is None:
            p_zero = 1 - (negative + positive) / len(draws)
        share = np.where(
            negative + positive > 0, negative / np.maximum(negative + positive, 1), 0.5
        )
        return {
            "mean": mean,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "p_negative": (1 - p_zero) * share,
            "p_zero": p_zero,
            "p_positive": (1 - p_zero) * (1 - share),
        }


def figures(draws: NDArray, prob: float) -> dict[str, NDArray]:
    """Return the `mean`, `sd`, `lower` and `upper` of each column of draws."""
    rows = np.array(draws.T, order="C", dtype=float)
    mean, sd = rows.mean(axis=1), rows.std(axis=1)
    # NumPy sorts faster than it selects.
    rows.sort(axis=1)
    lower, upper = np.quantile(rows, [(1 - prob) / 2, (1 + prob) / 2], axis=1, overwrite_input=True)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
