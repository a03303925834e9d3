"""What a result must carry about its model, as rectangular arrays with labels.

The model holds these arrays as data, which is how they reach the result of any PyMC sampler. They
are part of the saved format: see docs/result-format.md before changing a name.
"""

import json
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.design import Layout
from pymc_partitions.families.links import IDENTITY, LOG, LOGIT
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import Sample
from pymc_partitions.storage.layout import encode_layout

FORMAT_VERSION = 4
MAX_RESULT_BYTES = 2**33
Arrays = dict[str, tuple[tuple[str, ...], NDArray]]
LINKS = {link.name: link for link in (IDENTITY, LOG, LOGIT)}
UNSTATED = "unstated"


def read_link(link: Any) -> str:
    """Return the `means_link` for the argument `link`."""
    return UNSTATED if link is None else one_of(link, "link", LINKS)


@dataclass(frozen=True, eq=False)
class Record:
    """The design and data behind the partition called `name`. Each engine has a subclass.

    `means_link` is the scale of means that the user puts in a likelihood, and of their `raw_mean`.
    A record `is_further` if other means had the partition first.
    """

    name: str
    layout: Layout
    means: str
    n: NDArray
    raw_mean: NDArray
    _: KW_ONLY
    means_link: str | None = None
    is_further: bool = False

    @property
    def key(self) -> str:
        """What the names of its arrays start with."""
        return self.means if self.is_further else self.name

    def header(self) -> dict[str, Any]:
        """Return the engine's entries of the JSON header."""
        return {}

    def statistics(self) -> dict[str, NDArray | None]:
        """Return the engine's values per cell. None, for unknown, is stored as NaN."""
        return {}

    def parameters(self) -> dict[str, float | None]:
        """Return the engine's scalars. None, for unknown, is stored as NaN."""
        return {}

    def sizes(self) -> dict[str, NDArray]:
        """Return each cell's `trials` or `exposure`, if the outcome has them."""
        return {}

    def concerns(self) -> list[str]:
        """Return the signs that the model does not fit the data, each with what to change."""
        return []

    def checked(self) -> list[str]:
        """Name the checks behind `concerns` that could be made."""
        return []

    @classmethod
    def restore(cls, base: "Record", saved: Mapping[str, Any]) -> "Record":
        """Add to `base` what `header`, `statistics` and `parameters` stored; their keys differ."""
        return cls(**vars(base))

    def posterior(self, sample: Sample) -> Posterior:
        """Return the object that answers questions on a sample of this partition."""
        return Posterior(sample)

    def coords(self) -> dict[str, list[str]]:
        statistics, parameters = ["n", "raw_mean", *self.statistics()], list(self.parameters())
        header = {"means": self.means, **self.header(), "layout": encode_layout(self.layout)}
        header |= {"statistics": statistics, "parameters": parameters}
        header |= {"means_link": self.means_link} if self.means_link else {}
        header |= {"partition": self.name} if self.is_further else {}
        return {
            f"{self.key}_json": [json.dumps(header, separators=(",", ":"))],
            f"{self.name}_cell": self.layout.cell_labels,
            f"{self.key}_statistic": statistics,
            f"{self.key}_parameter": parameters,
        }

    def arrays(self) -> Arrays:
        """Return each array's dims and values, by name."""
        key, unknown = self.key, np.full(len(self.n), np.nan)
        own = [unknown if row is None else row for row in self.statistics().values()]
        statistics = np.array([self.n, self.raw_mean, *own], dtype=float)
        parameters = np.array(list(self.parameters().values()), dtype=float)
        return {
            f"{key}_design": ((f"{key}_json",), np.array([float(FORMAT_VERSION)])),
            f"{key}_statistics": ((f"{key}_statistic", f"{self.name}_cell"), statistics),
            f"{key}_parameters": ((f"{key}_parameter",), parameters),
        }


def choose_partition(
    names: list[str], var_name: str | None, place: str, aliases: Mapping[str, str] | None = None
) -> str:
    """Return the name of the partition that `var_name` picks in a model or a result.

    `aliases` maps the other names that it may be, such as those of means, to what they pick.
    """
    if not names:
        raise ValueError(
            f"The {place} has no partition with an outcome. It needs a `pmp.PartitionVariable` "
            "and, for example, a `pmp.GPriorNormal`; a result keeps them in its `constant_data`."
        )
    if var_name is None and len(names) == 1:
        return names[0]
    choices = {name: name for name in names}
    choices |= {alias: name for alias, name in (aliases or {}).items() if alias not in names}
    if isinstance(var_name, str) and var_name in choices:
        return choices[var_name]
    problem = "several partitions" if var_name is None else f"no partition {var_name!r}"
    raise ValueError(
        f"The {place} has {problem}. Pass one of {', '.join(map(repr, choices))} as `var_name`."
    )
