"""The record of the linear engine. Its answers come from draws, so it needs little."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.checks import Checks
from pymc_partitions.linear.families import FAMILIES
from pymc_partitions.linear.posterior import FollowedPosterior, ListedPosterior
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import PM_SAMPLE, Sample
from pymc_partitions.storage.labelled import cut_down
from pymc_partitions.storage.record import Record

ENGINE = "linear"
_SIZES = ("trials", "exposure")
_VALUES_PER_TASK = 2**20


class StepNames(NamedTuple):
    """The names of the step prior's free variables."""

    scale: str
    ratio: str
    numbers: str


class Link(NamedTuple):
    """How the step prior's variables make the cell means of a formula's model."""

    family: str
    center: float
    unit: float
    names: StepNames
    stretch: list[float]


@dataclass(frozen=True, eq=False)
class LinearRecord(Record):
    """`order` is the step prior's, and `scales` names the unknown scales that were sampled."""

    order: int | None = None
    scales: tuple[str, ...] = ()
    link: Link | None = None
    amounts: Mapping[str, NDArray] = field(default_factory=dict)
    checks: Checks = field(default_factory=Checks)

    def header(self) -> dict[str, Any]:
        link = self.link and self.link._asdict() | {"names": self.link.names._asdict()}
        return {"engine": ENGINE, "order": self.order, "scales": self.scales, "link": link}

    def statistics(self) -> dict[str, NDArray | None]:
        return dict(self.amounts)

    def parameters(self) -> dict[str, float | None]:
        return self.checks._asdict()

    def sizes(self) -> dict[str, NDArray]:
        return dict(self.amounts)

    def concerns(self) -> list[str]:
        return self.checks.concerns(self.link and self.link.family, self.order)

    @classmethod
    def restore(
        cls,
        base: Record,
        header: Mapping[str, Any],
        statistics: Mapping[str, NDArray],
        parameters: Mapping[str, float | None],
    ) -> "LinearRecord":
        link = header["link"]
        return cls(
            **vars(base),
            order=header["order"],
            scales=tuple(header["scales"]),
            link=link and Link(**link | {"names": StepNames(**link["names"])}),
            amounts={name: statistics[name] for name in _SIZES if name in statistics},
            checks=Checks(**parameters),
        )

    def posterior(self, sample: Sample) -> Posterior:
        stored = sample.read_draws

        @cache
        def read_draws(name: str, ndim: int) -> NDArray | None:
            found = stored(name, ndim)
            return self._stored_means(sample) if found is None and name == self.means else found

        kinds = {PM_SAMPLE: Posterior, "exact": ListedPosterior}
        posterior = kinds.get(sample.method, FollowedPosterior)(
            replace(sample, read_draws=read_draws)
        )
        posterior.scale_names = self.scales
        return posterior

    def _stored_means(self, sample: Sample) -> NDArray | None:
        """Rebuild the means that `keep_means=False` left out, if the result has their parts."""
        if self.link is None or self.order is None:
            return None
        names = self.link.names
        wanted = {self.name: 3, names.numbers: 3, names.scale: 2, names.ratio: 2}
        found = {
            k: x for k, ndim in wanted.items() if (x := sample.read_draws(k, ndim)) is not None
        }
        if len(found) < len(wanted):
            return None
        basis = StepBasis(self.layout, self.order, self.link.stretch)
        if found[names.numbers].shape[-1] != basis.n_columns:
            raise cut_down(f"{names.numbers}_dim_0", "some steps are missing")
        with Workers() as workers:
            return self.means_from(found, basis, workers)

    def means_from(
        self, draws: Mapping[str, NDArray], basis: StepBasis, workers: Workers
    ) -> NDArray:
        """Return the (chain, draw, cell) means that go with draws of the step prior's variables."""
        assert self.link is not None
        family, center, unit, names, _ = self.link
        shape, n = draws[names.scale].shape, draws[names.scale].size
        cuts = draws[self.name].reshape(n, self.layout.n_cuts)
        scale, ratio, numbers = (draws[name].reshape(n, -1) for name in names)
        means = np.empty((n, self.layout.n_cells))

        def fill(rows: slice) -> None:
            steps = numbers[rows] * unit * basis.relative_sds(scale[rows], ratio[rows])
            steps = basis.select(basis.groupings.from_cuts(cuts[rows]), steps)
            steps[:, basis.bounds[:-1]] += center
            basis.means(steps, means[rows])
            if family in FAMILIES:
                means[rows] = FAMILIES[family].mean(means[rows])

        step = max(1, _VALUES_PER_TASK // self.layout.n_cells)
        workers.map([partial(fill, slice(i, i + step)) for i in range(0, n, step)], local=True)
        return means.reshape(*shape, -1)
