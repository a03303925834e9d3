"""The record of the linear engine. Its answers come from draws, so it needs little."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.checks.findings import Findings
from pymc_partitions.families import family_named
from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.posterior import FollowedPosterior, ListedPosterior
from pymc_partitions.linear.priors import Priors
from pymc_partitions.linear.scales import Sd
from pymc_partitions.linear.step_prior import PlainSteps, SizedSteps, StepPrior
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import PM_SAMPLE, Sample
from pymc_partitions.storage.labelled import cut_down
from pymc_partitions.storage.record import Record

ENGINE = "linear"
# What a cell's size is called, by the link.
SIZE_NAMES = {"logit": "trials", "log": "exposure"}
_VALUES_PER_TASK = 2**20


class StepNames(NamedTuple):
    """The names of the step prior's free variables."""

    scale: str
    ratio: str
    numbers: str


class StepMap(NamedTuple):
    """How the step prior's variables make the cell means of a formula's model.

    Format version 2 has no `prior`, but the plain law and a `stretch` for each column's sd.
    """

    family: str
    center: float
    unit: float
    names: StepNames
    prior: StepPrior | None = None
    stretch: list[float] | None = None

    def to_json(self) -> dict[str, Any]:
        prior = self.prior and asdict(self.prior)
        return self._asdict() | {"names": self.names._asdict(), "prior": prior}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "StepMap":
        if (prior := saved.get("prior")) is not None:
            units = (Sd(sd["fixed"], tuple(map(tuple, sd["weights"]))) for sd in prior["units"])
            prior = StepPrior(
                SizedSteps(**prior["law"]), tuple(units), tuple(prior["unit_of_kind"])
            )
        return cls(**{**saved, "names": StepNames(**saved["names"]), "prior": prior})

    @property
    def scale_names(self) -> list[str]:
        """The scales that the steps' sds depend on."""
        units = self.prior.units if self.prior else ()
        return [*self.names[:2], *(name for sd in units for name, _ in sd.weights)]

    def sds(self, basis: StepBasis, scales: Mapping[str, NDArray]) -> NDArray:
        """Return the (draw, column) prior sds, given (draw, 1) scales."""
        own = scales[self.names.scale], scales[self.names.ratio]
        factors = (
            (self.prior.law if self.prior else PlainSteps()).powers(basis.kind_orders).value(*own)
        )
        if self.prior is None:
            return self.unit * factors[..., basis.kind] * self.stretch
        units = np.hstack([sd.value(scales) + 0 * own[0] for sd in self.prior.units])
        return (units[:, self.prior.unit_of_kind] * factors)[:, basis.kind]


@dataclass(frozen=True, eq=False)
class LinearRecord(Record):
    """`order` is the step prior's, and `scales` names the unknown scales that were sampled.

    The means `are_tied` within a pool unless a pooled effect shifts them, which its record tells.
    """

    order: int | None = None
    scales: tuple[str, ...] = ()
    link: StepMap | None = None
    amounts: Mapping[str, NDArray] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)
    priors: Priors | None = None
    columns: tuple[str, ...] = ()  # the term of each of the covariates' columns
    are_tied: bool = True

    def header(self) -> dict[str, Any]:
        return {
            "engine": ENGINE,
            "order": self.order,
            "scales": self.scales,
            "link": self.link and self.link.to_json(),
            "priors": self.priors and asdict(self.priors),
            "columns": self.columns,
        }

    @cached_property
    def _basis(self) -> StepBasis:
        return StepBasis(self.layout, self.order, alike=self.priors is not None)

    def typical_steps(self, scales: Mapping[str, float]) -> dict[str, float]:
        """Return each factor's typical step on the link scale, at some values of the `scales`."""
        if self.link is None or self.link.prior is None:
            return {}
        terms = zip(self._basis.kinds, self.link.prior.terms, strict=True)
        return {self.layout.factors[k[0]]: sd.value(scales) for k, sd in terms if len(k) == 1}

    def statistics(self) -> dict[str, NDArray | None]:
        return dict(self.amounts)

    def parameters(self) -> dict[str, float | None]:
        return self.findings._asdict()

    def sizes(self) -> dict[str, NDArray]:
        return dict(self.amounts)

    def concerns(self) -> list[str]:
        found = self.findings.concerns(self.layout, self.link and self.link.family, self.order)
        return found + self.findings.confounded(self.layout, self.columns)

    def checked(self) -> list[str]:
        return self.findings.checked()

    @classmethod
    def restore(cls, base: Record, saved: Mapping[str, Any]) -> "LinearRecord":
        link, priors = saved["link"], saved.get("priors")
        return cls(
            **vars(base),
            order=saved["order"],
            scales=tuple(saved["scales"]),
            link=link and StepMap.from_json(link),
            amounts={name: saved[name] for name in SIZE_NAMES.values() if name in saved},
            findings=Findings.read(saved),
            priors=priors and Priors(**priors),
            columns=tuple(saved.get("columns", ())),
        )

    def posterior(self, sample: Sample) -> Posterior:
        stored = sample.read_draws

        @cache
        def read_draws(name: str, ndim: int) -> NDArray | None:
            found = stored(name, ndim)
            return self._stored_means(sample) if found is None and name == self.means else found

        # The stored mixtures are those of the partition's first means.
        kinds = {PM_SAMPLE: Posterior}
        if not self.is_further:
            kinds["exact"] = ListedPosterior if self.are_tied else Posterior
        posterior = kinds.get(sample.method, FollowedPosterior)(
            replace(sample, read_draws=read_draws)
        )
        posterior.scale_names = self.scales
        return posterior

    def _stored_means(self, sample: Sample) -> NDArray | None:
        """Rebuild the means that `keep_means=False` left out, if the result has their parts."""
        if self.link is None or self.order is None or not self.are_tied:
            return None
        if family_named(self.link.family).has_own_mean:
            return None
        names = self.link.names
        wanted = {self.name: 3, names.numbers: 3} | dict.fromkeys(self.link.scale_names, 2)
        found = {
            k: x for k, ndim in wanted.items() if (x := sample.read_draws(k, ndim)) is not None
        }
        if len(found) < len(wanted):
            return None
        basis = self._basis
        if found[names.numbers].shape[-1] != basis.n_columns:
            raise cut_down(f"{names.numbers}_dim_0", "some steps are missing")
        with Workers() as workers:
            return self.means_from(found, basis, workers)

    def means_from(
        self, draws: Mapping[str, NDArray], basis: StepBasis, workers: Workers
    ) -> NDArray:
        """Return the (chain, draw, cell) means that go with draws of the step prior's variables."""
        assert self.link is not None
        link, (family, center, _, names, *_) = self.link, self.link
        shape, n = draws[names.scale].shape, draws[names.scale].size
        cuts = draws[self.name].reshape(n, self.layout.n_cuts)
        numbers = draws[names.numbers].reshape(n, -1)
        scales = {name: draws[name].reshape(n, 1) for name in link.scale_names}
        means = np.empty((n, self.layout.n_cells))

        def fill(rows: slice) -> None:
            steps = numbers[rows] * link.sds(basis, {k: x[rows] for k, x in scales.items()})
            groupings = basis.groupings.from_cuts(cuts[rows])
            steps = basis.select(groupings, steps) + basis.inherited(groupings, steps)
            steps[:, basis.bounds[:-1]] += center
            basis.means(steps, means[rows])
            if (inverse := family_named(family).link).inverse:
                means[rows] = inverse.mean(means[rows])

        step = max(1, _VALUES_PER_TASK // self.layout.n_cells)
        workers.map([partial(fill, slice(i, i + step)) for i in range(0, n, step)], local=True)
        return means.reshape(*shape, -1)
