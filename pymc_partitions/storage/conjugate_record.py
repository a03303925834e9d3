"""The record of the conjugate engine: a family's sums per cell, and its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.families.base import Family
from pymc_partitions.conjugate.families.switch import FAMILIES
from pymc_partitions.conjugate.posterior import ConjugatePosterior, ExactPosterior
from pymc_partitions.conjugate.target import Target, make_targets
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import Sample
from pymc_partitions.storage.record import Record


@dataclass(frozen=True, eq=False)
class ConjugateRecord(Record):
    """`family` and `penalty` are there only if they are fixed, and so determine the posterior."""

    family_type: type[Family]
    family: Family | None = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        if (self.family is None) != (self.penalty is None):
            raise ValueError("A record has both `family` and `penalty`, or neither.")

    @cached_property
    def targets(self) -> list[Target]:
        assert self.family is not None
        assert self.penalty is not None
        return make_targets(self.layout, self.family, self.penalty)

    def header(self) -> dict[str, Any]:
        return {"family": self.family_type.name}

    def statistics(self) -> dict[str, NDArray | None]:
        names = "log_constant", *self.family_type.statistic_names
        if self.family is None:
            return dict.fromkeys(names)
        return dict(zip(names, (self.family.log_constant, *self.family.statistics), strict=True))

    def parameters(self) -> dict[str, float | None]:
        scalars = {
            key: getattr(self.family, key, None) for key in _parameter_names(self.family_type)
        }
        return {"penalty": self.penalty, **scalars}

    @classmethod
    def restore(
        cls,
        base: Record,
        header: Mapping[str, Any],
        statistics: Mapping[str, NDArray],
        parameters: Mapping[str, float | None],
    ) -> "ConjugateRecord":
        if (family_type := FAMILIES.get(header["family"])) is None:
            raise ValueError(
                f"The result has the family {header['family']!r}, which this release of "
                "pymc_partitions does not know. Upgrade it."
            )
        family, penalty = None, parameters["penalty"]
        if penalty is not None:
            sums = np.stack([statistics[key] for key in family_type.statistic_names])
            scalars = {key: parameters[key] for key in _parameter_names(family_type)}
            family = family_type(sums, statistics["log_constant"], **scalars)
        return cls(
            base.name, base.layout, base.means, base.n, base.raw_mean, family_type, family, penalty
        )

    def posterior(self, sample: Sample) -> Posterior:
        if self.family is None:
            return Posterior(sample)
        kind = ExactPosterior if sample.method == "exact" else ConjugatePosterior
        return kind(sample, self.family, self.targets)


def _parameter_names(family_type: type[Family]) -> list[str]:
    return [field.name for field in fields(family_type)[len(fields(Family)) :]]
