"""The scales on which means are compared. Ratios are differences of logarithms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.families.links import IDENTITY, LOG
from pymc_partitions.results.response import Response
from pymc_partitions.results.treated import compare_arms
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.record import UNSTATED

_TINY, _NEARLY_ONE = np.finfo(float).tiny, 1 - np.finfo(float).epsneg


@dataclass(frozen=True)
class Scale:
    """Reads a result's cell means in the form in which they are subtracted and averaged."""

    result: Result
    name: str

    def __post_init__(self) -> None:
        one_of(self.name, "scale", ("difference", "ratio", "odds_ratio"))
        family, link = self.result.family, self.result.link
        if self.name == "odds_ratio" and link is LOG:
            of = f"of a {family} outcome" if family else "under `link='log'`"
            raise ValueError(
                f"`scale='odds_ratio'` needs probabilities, but the means {of} are not. Use "
                "`scale='ratio'`."
            )
        if self.name != "difference":
            _warn_of_unstated_link(self.result, f"`scale={self.name!r}`")
        if self.name != "difference" and family and link is IDENTITY:
            self._check_response()

    @cached_property
    def response(self) -> Response:
        return Response.of(self.result.formula)

    def _check_response(self) -> None:
        response, asked = self.response, f"`scale={self.name!r}`"
        if response.logged and self.name == "odds_ratio":
            raise ValueError(
                f"{asked} needs probabilities, but the outcome is a logarithm, {response.text}. "
                "Use `scale='ratio'` for ratios of geometric means."
            )
        if response.is_transformed and not response.logged:
            raise ValueError(
                f"{asked} would divide transformed values, as the outcome is {response.text}, and "
                "that is no ratio in the original unit. Use `scale='difference'`; for ratios, fit "
                "a plain logarithm such as np.log(y), or a count family. If you do mean the ratio "
                "of these values, make them a column of the table."
            )
        if response.offset and not response.logged:
            warn(
                f"{asked} compares means of {response.text} minus its offset, {response.offset}, "
                f"and not means of {response.text}. For those, make the offset a covariate."
            )

    @property
    def factor(self) -> float:
        """What turns a difference on the model's own link scale into one on this scale."""
        return self.response.to_natural if self.name == "ratio" else 1.0

    def draws(self, cells: NDArray) -> NDArray:
        """Return the (draw, cell) means, log means or log odds; or a treatment's change in them."""
        result, means = self.result, self.result.posterior.drawn_means.take(cells, axis=1)
        if result.effect is None:
            is_stored = result.likelihood.has_own_mean and self.name == result.link.scale
            return result.links(cells) if is_stored else self._read(means, cells)
        if self.keeps_pools:
            return means * self.factor
        return compare_arms(self.result, cells, self._read)

    @property
    def keeps_pools(self) -> bool:
        """Whether pooled cells are equal on this scale. An effect's are so only on the link's."""
        is_link = self.name == self.result.link.scale or bool(self.response.logged)
        return self.result.are_tied if self.result.effect is None else is_link

    def _read(self, means: NDArray, cells: NDArray) -> NDArray:
        if self.name == "difference":
            return means
        if self.response.logged:
            return means * self.factor
        top = _NEARLY_ONE if self.name == "odds_ratio" else np.inf
        if self.result.link is not IDENTITY:
            # These reach their bounds only by rounding.
            means = np.clip(means, _TINY, top)
        elif (outside := (means <= 0) | (means > top)).any():
            draw, cell = np.argwhere(outside)[0]
            raise ValueError(
                f"`scale={self.name!r}` needs means {'between 0 and 1' if top < 1 else 'above 0'}, "
                f"but that of {self.result.layout.cell_labels[cells[cell]]} can be "
                f"{means[draw, cell]:.3g}. Use `scale='difference'`; if the means are on a log or "
                "logit scale, say so with `link=` in `pmp.StepMeans` or `pmp.PoolMeans`."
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


def _warn_of_unstated_link(result: Result, asked: str) -> None:
    if result.record.means_link == UNSTATED:
        warn(
            f"{asked} takes the values of {result.record.means!r} as they are, which is wrong if "
            "they are logarithms or log odds. Say what they are where the model makes them, with "
            "`link='identity'`, `link='log'` or `link='logit'`."
        )


def as_type(result: Result, type: str | None, found: dict[str, NDArray]) -> dict[str, NDArray]:
    """Return figures of means as they are or, for the "response", with a logarithm undone."""
    if type is None:
        return found
    if not isinstance(type, str) or type != "response":
        raise ValueError(f"`type` must be 'response' or None, got {type!r}.")
    _warn_of_unstated_link(result, "`type='response'`")
    response = Response.of(result.formula)
    # An effect on the log or logit scale becomes a ratio or an odds ratio.
    is_link = result.effect is not None and result.link is not IDENTITY
    if not (response.is_transformed or is_link):
        return found
    if not (response.logged or is_link):
        raise ValueError(
            f"`type='response'` undoes only a plain logarithm, but the outcome is {response.text}. "
            "Leave `type` out, and apply the inverse to `mean`, `lower` and `upper` yourself."
        )
    factor = response.to_natural
    with np.errstate(over="ignore"):
        undone = {name: np.exp(factor * found[name]) for name in ("mean", "lower", "upper")}
    errors = {name: undone["mean"] * factor * found[name] for name in {"sd", "mcse"} & set(found)}
    return found | undone | errors


def figures(draws: NDArray, prob: float) -> dict[str, NDArray]:
    """Return the `mean`, `sd`, `lower` and `upper` of each column of draws."""
    rows = np.array(draws.T, order="C", dtype=float)
    mean, sd = rows.mean(axis=1), rows.std(axis=1)
    # NumPy sorts faster than it selects.
    rows.sort(axis=1)
    lower, upper = np.quantile(rows, [(1 - prob) / 2, (1 + prob) / 2], axis=1, overwrite_input=True)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}
