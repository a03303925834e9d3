"""A check for a second mode, for unknowns that cannot move with the partition.

Such an unknown and the partition can hold each other in a poor mode, on which all chains agree.
So during tuning each chain fits the finest partition, lets go, and compares where it ends up.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_partitions.annealing.health import MonteCarloWarning
from pymc_partitions.design import layout_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.model.graphs import Compiled
from pymc_partitions.model.partition import PartitionRV
from pymc_partitions.model.symbolic import DesignRV
from pymc_partitions.partitions.groupings import Groupings

# The tuning draws that are watched before the check, that hold the finest, and watched after it.
_BEFORE, _HELD, _AFTER = range(35, 65), range(65, 95), range(110, 130)
# The scores are rough, so a smaller gap between two modes does not settle which one counts.
_CLEAR = 8.0


class ModeCheck:
    """Call it before the `updaters` at each draw. While one `is_held`, its partition stays put."""

    def __init__(self, model: pm.Model, updaters: Sequence[Any]) -> None:
        self._updaters, self._parts = updaters, []
        for updater in updaters:
            partition = updater.variables[0]
            layout = layout_of(partition.owner.op.facts)
            cost = 0.5 * math.log(max(int(layout.n.sum()), 2))
            name = model.rvs_to_values[partition].name
            self._parts.append((name, Groupings(layout), cost))
        # The means' priors are densities in differing dimensions. Schwarz's cost replaces them.
        terms = [
            rv
            for rv in model.basic_RVs
            if isinstance(rv.owner.op, PartitionRV) or not isinstance(rv.owner.op, DesignRV)
        ]
        logp = pt.as_tensor(model.logp([*terms, *model.potentials]))
        self._logp = Compiled([logp], {"mode": "FAST_COMPILE"})
        self.begin_chain()

    @classmethod
    def of(cls, model: pm.Model, updaters: Sequence[Any]) -> "ModeCheck | None":
        """Return a check of the partitions whose other unknowns could hide a mode, if any."""
        watched = [each for each in updaters if getattr(each, "may_hide", False)]
        watched = [each for each in watched if isinstance(each.variables[0].owner.op, PartitionRV)]
        return cls(model, watched) if watched else None

    def begin_chain(self) -> None:
        self._iteration = 0
        self._saved: dict[str, Any] | None = None
        self._seen: tuple[list[tuple[float, NDArray]], ...] = [], []

    def __call__(self, point: dict[str, Any], tune: bool, rng: np.random.Generator) -> None:
        iteration, self._iteration = self._iteration, self._iteration + 1
        for updater in self._updaters:
            updater.is_held = tune and iteration in _HELD
        if self._saved is not None and (not tune or iteration == _AFTER.stop):
            if not (tune and self._stays(rng)):
                point.update(self._saved)
            self._saved = None
        elif tune and iteration == _HELD.start:
            self._saved = dict(point)
            point.update({name: np.ones_like(point[name]) for name, *_ in self._parts})
        elif tune and (iteration in _BEFORE or iteration in _AFTER):
            cuts = np.concatenate([point[name] for name, *_ in self._parts])
            self._seen[iteration in _AFTER].append((self._score(point), cuts))

    def _score(self, point: dict[str, Any]) -> float:
        with np.errstate(all="ignore"):
            score = float(self._logp(point)[0])
        for name, space, cost in self._parts:
            score -= cost * space.count_pools(space.from_cuts(point[name])).sum()
        return score

    def _stays(self, rng: np.random.Generator) -> bool:
        """Tell whether to go on from the finest partition's mode."""
        (old, before), (new, after) = (
            [np.mean(part, axis=0) for part in zip(*seen, strict=True)] for seen in self._seen
        )
        if not (np.abs(after - before) == 1).any():
            return False
        if abs(new - old) > _CLEAR:
            return bool(new > old)
        names = ", ".join(repr(name) for name, *_ in self._parts)
        warn(
            f"The posterior of {names} has a second mode, about as good, that the chains cannot "
            "cross to, since another unknown holds the partition in place. Each chain stays in one "
            "of them, so the shares of draws are not their probabilities. Write that unknown as a "
            "sum with the means, or fix it.",
            MonteCarloWarning,
        )
        return bool(rng.random() < 0.5)
