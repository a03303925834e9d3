"""Everything in which PyMC 5 and PyMC 6 differ, as far as models and steps go."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc.step_methods
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator


class ChainStep(BlockedStep):
    """A step that is told when a chain begins, whichever hook PyMC uses to seed it."""

    rng: np.random.Generator

    @abstractmethod
    def _begin_chain(self) -> None:
        """Forget the previous chain: with one core, a single object serves them all."""

    def set_rng(self, rng: Any) -> None:
        """Begin a chain in PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain in PyMC 6."""
        self.set_rng(rng)


def register_step(step: type[BlockedStep]) -> None:
    """Let `pm.sample` choose `step`. The list at `pm.STEP_METHODS` is deprecated."""
    if step not in pymc.step_methods.STEP_METHODS:
        pymc.step_methods.STEP_METHODS.append(step)
