"""The record of the conjugate engine: a family's sums per cell, and its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.findings import Findings
from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.families.switch import FAMILIES
from pymc_partitions.conjugate.posterior import ConjugatePosterior, ExactPosterior
from pymc_partitions.conjugate.target import PoolTarget, make_targets
from pymc_partitions.linear.posterior import FollowedPosterior
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import PM_SAMPLE, Sample
from pymc_partitions.storage.record import Record


@dataclass(frozen=True, eq=False)
class ConjugateRecord(Record):
    """`family` and `penalty` are there only if they are fixed, and so determine the posterior.

    Without a family, `sums` holds those of its statistics that are known all the same.
    """

    family_type: type[PoolFamily]
    family: PoolFamily | None = None
    penalty: float | None = None
    sums: Mapping[str, NDArray] = field(default_factory=dict)
    findings: Findings = field(default_factory=Findings)

    def __post_init__(self) -> None:
        if (self.family is None) != (self.penalty is None):
            raise ValueError("A record has both `family` and `penalty`, or neither.")

    @cached_property
    def targets(self) -> list[PoolTarget]:
        assert self.family is not None
        assert self.penalty is not None
        return make_targets(self.layout, self.family, self.penalty)

    def header(self) -> dict[str, Any]:
        return {"family": self.family_type.name}

    def statistics(self) -> dict[str, NDArray | None]:
        names = "log_constant", *self.family_type.statistic_names
        if self.family is None:
            return {name: self.sums.get(name) for name in names}
        return dict(zip(names, (self.family.log_constant, *self.family.statistics), strict=True))

    def parameters(self) -> dict[str, float | None]:
        scalars = {
            key: getattr(self.family, key, None) for key in _parameter_names(self.family_type)
        }
        return {"penalty": self.penalty, **scalars, **self.findings._asdict()}

    def sizes(self) -> dict[str, NDArray]:
        if self.family_type.size is None:
            return {}
        name, parts = self.family_type.size
        known = [row for key, row in self.statistics().items() if key in parts and row is not None]
        return {name: np.sum(known, axis=0)} if len(known) == len(parts) else {}

    def concerns(self) -> list[str]:
        return self.findings.concerns(self.layout, None)

    def checked(self) -> list[str]:
        return self.findings.checked()

    @classmethod
    def restore(cls, base: Record, saved: Mapping[str, Any]) -> "ConjugateRecord":
        if (family_type := FAMILIES.get(saved["family"])) is None:
            raise ValueError(
                f"The result has the family {saved['family']!r}, which this release of "
                "pymc_partitions does not know. Upgrade it."
            )
        family, penalty, names = None, saved["penalty"], family_type.statistic_names
        if penalty is not None:
            scalars = {key: saved[key] for key in _parameter_names(family_type)}
            sums = np.stack([saved[key] for key in names])
            family = family_type(sums, saved["log_constant"], **scalars)
        rows = {key: saved[key] for key in ("log_constant", *names) if key in saved}
        known = {key: row for key, row in rows.items() if not np.isnan(row).any()}
        own = {"family": family, "penalty": penalty, "sums": known}
        return cls(**vars(base), family_type=family_type, **own, findings=Findings.read(saved))

    def posterior(self, sample: Sample) -> Posterior:
        if self.family is None:
            return (Posterior if sample.method == PM_SAMPLE else FollowedPosterior)(sample)
        kind = ExactPosterior if sample.method == "exact" else ConjugatePosterior
        return kind(sample, self.family, self.targets)


def _parameter_names(family_type: type[PoolFamily]) -> list[str]:
    return [each.name for each in fields(family_type)[len(fields(PoolFamily)) :]]
