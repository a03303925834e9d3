"""What `sample` and the step ask of an engine. For what results ask, see `Posterior`."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Run, StepStats
from pymc_partitions.partitions.settings import Seeding, Settings, StepSettings
from pymc_partitions.storage.record import Record


class Sampler(Protocol):
    """One partition's posterior, for `sample` and `rashomon_set`."""

    @property
    def record(self) -> Record:
        """What the result must carry, for the model's current data."""

    def check_method(self, method: str) -> None:
        """Refuse a method that cannot be run on this partition."""

    def exact_costs(self) -> Mapping[str, float]:
        """Return the share of each named budget that "exact" would take.

        "auto" is exact if no budget's shares, summed over the partitions, pass 1.
        """

    def run(
        self, method: str, settings: Settings, rng: np.random.Generator, workers: Workers
    ) -> tuple[Run, dict[str, NDArray]]:
        """Run a method. Also return equal-weight (chain, draw, ...) draws by name.

        Those are the partition's, and any others. After Ctrl-C there may be fewer chains or draws.
        """

    def draw_means(
        self, draws: Mapping[str, NDArray], rng: np.random.Generator, workers: Workers
    ) -> dict[str, NDArray]:
        """Return, given `draws`, the variables that `keep_means=False` or Ctrl-C may leave out."""

    def rashomon_set(self, seeding: Seeding, workers: Workers) -> Seeds:
        """Return the whole design's Rashomon set."""


class Updater(Protocol):
    """One Markov update of a block's variables, for the step. It must pickle."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The random variables that it moves."""

    def begin_chain(self) -> None:
        """Forget the previous chain, and read the model's data again."""

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> StepStats:
        """Update `point` in place."""


class VariableBlock(Protocol):
    """Partitions, and the variables that an engine samples with them, as a model holds them."""

    @property
    def variables(self) -> Sequence[Variable]:
        """The free random variables that no other step can move."""

    def updater(self, settings: StepSettings) -> Updater:
        """Return the updater, and bring the model's copy of the record up to date."""
