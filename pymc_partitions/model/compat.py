"""Everything in which PyMC 5 and PyMC 6 differ, as far as models and steps go."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc.step_methods
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import SequentialGraphRewriter

from pymc_partitions.model.guards import refuse_prior_prediction


class ChainStep(BlockedStep):
    """A step that is told when a chain begins, whichever hook PyMC uses to seed it."""

    rng: np.random.Generator

    @abstractmethod
    def _begin_chain(self) -> None:
        """Forget the previous chain: with one core, a single object serves them all."""

    def _add_statistic(self, name: str, example: np.ndarray) -> None:
        """Declare a statistic of this one step, whose values are arrays like the `example`."""
        own = {name: (example.dtype, list(example.shape))}
        self.stats_dtypes_shapes: dict[str, Any] = self.stats_dtypes_shapes | own
        # While PyMC's default trace reads this deprecated list, it takes a shape only in a dtype.
        if older := getattr(self, "stats_dtypes", None):
            self.stats_dtypes = [older[0] | {name: np.dtype((example.dtype, example.shape))}]

    def set_rng(self, rng: Any) -> None:
        """Begin a chain in PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain in PyMC 6."""
        self.set_rng(rng)


class InlinedRV(SymbolicRandomVariable):
    """A variable whose graph the backends inline, and which runs in Python where they do not.

    `model_to_graphviz` draws it once to learn its shape. Compiling that to C takes half a minute.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if not hasattr(SymbolicRandomVariable, "link_mode"):
            kwargs["mode"] = Mode("py", "minimum_compile")
        super().__init__(*args, **kwargs)

    def link_mode(self, impl: str | None) -> Mode:
        """Choose the mode in PyMC 6."""
        return Mode("py", SequentialGraphRewriter())

    def update(self, node: Any) -> Any:
        """Return the generators' updates. PyMC asks for them if it is about to draw the node."""
        parents = [x for x in node.inputs if x.owner and isinstance(x.owner.op, InlinedRV)]
        refuse_prior_prediction(node.outputs[-1], parents)
        return super().update(node)


def register_step(step: type[BlockedStep]) -> None:
    """Let `pm.sample` choose `step`. The list at `pm.STEP_METHODS` is deprecated."""
    if step not in pymc.step_methods.STEP_METHODS:
        pymc.step_methods.STEP_METHODS.append(step)
