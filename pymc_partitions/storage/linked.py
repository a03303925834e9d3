"""Means that a model holds on a log or logit scale, read on the outcome's."""

from dataclasses import replace
from functools import cached_property

from numpy.typing import NDArray

from pymc_partitions.families.links import Link
from pymc_partitions.partitions.posterior import Posterior

# A link ties the same cells, so the engine's answers on partitions stand.
_UNCHANGED = (
    "filled",
    "follows_annealing",
    "scale_names",
    "cut_mass",
    "same_pool",
    "p_empty",
    "most_probable",
    "exact_log_evidence",
    "log_posteriors",
    "rashomon_set",
)


class LinkedPosterior(Posterior):
    """Answers on means come from transformed draws, since no closed form survives the link."""

    def __init__(self, engine: Posterior, link: Link) -> None:
        def read_draws(name: str, ndim: int) -> NDArray | None:
            found = engine.sample.read_draws(name, ndim)
            is_means = found is not None and name == engine.sample.means_name
            return link.mean(found) if is_means else found

        super().__init__(replace(engine.sample, read_draws=read_draws))
        self._engine, self._link = engine, link
        for name in _UNCHANGED:
            setattr(self, name, getattr(engine, name))

    @cached_property
    def drawn_states(self) -> NDArray:
        return self._engine.drawn_states

    @cached_property
    def drawn_means(self) -> NDArray:
        return self._link.mean(self._engine.drawn_means)

    def _stored_means(self) -> NDArray:
        # An engine with closed forms draws afresh those that were left out.
        return self.drawn_means[None] if self.sample.means is None else self.sample.means

    def draw_errors(self, draws: NDArray) -> NDArray:
        if self.sample.means is not None:
            return super().draw_errors(draws)
        return draws.std(axis=(0, 1)) / min(draws.shape[1], len(self.sample.group)) ** 0.5
