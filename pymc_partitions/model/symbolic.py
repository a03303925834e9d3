"""The base of our random variables: symbolic, so every backend can draw them.

`pm.do` and `pm.observe` clone a graph but keep its Ops, so an Op holds all that a sampler needs
besides its inputs.
"""

from typing import Any, Generic, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_partitions.model.compat import InlinedRV

Facts = TypeVar("Facts")


class DesignRV(InlinedRV, Generic[Facts]):
    """A random variable that depends on `facts` about a design as well as on its inputs."""

    facts: Facts

    @classmethod
    def draw(cls, facts: Facts, rng: Any, size: Any, *params: Any) -> tuple[Any, TensorVariable]:
        """Return the next generator and a draw."""
        raise NotImplementedError

    @classmethod
    def build(cls, facts: Facts, *params: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inner = [param.type() for param in params]
        op = cls(inputs=[rng, size, *inner], outputs=list(cls.draw(facts, rng, size, *inner)))
        op.facts = facts
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> TensorVariable:
        return self.build(self.facts, *params, **kwargs)


def take_last(values: TensorVariable, index: np.ndarray) -> TensorVariable:
    """Index the last axis by a constant array of any shape."""
    taken = pt.take(values, index.ravel(), axis=-1)
    return taken.reshape((*tuple(values.shape)[:-1], *index.shape)) if index.ndim > 1 else taken


def running_sum(values: TensorVariable) -> TensorVariable:
    """Sum along the last axis, starting from zero: a slice's sum is a difference of two entries."""
    zero = pt.zeros((*tuple(values.shape)[:-1], 1), dtype=values.dtype)
    return pt.cumsum(pt.concatenate([zero, values], axis=-1), axis=-1)
