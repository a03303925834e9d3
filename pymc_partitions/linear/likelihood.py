"""What the sampler asks of a likelihood that is not Normal: a family of `fit`, or a model's graph.

It is a Gaussian in the coefficients, under which they integrate out and partitions are proposed,
and that Gaussian's *error*: the true log likelihood less its own. The error corrects every weight
and move, so a poor Gaussian costs time and never changes the posterior.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

from numpy.typing import NDArray

from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.scales import Scales


class Points(NamedTuple):
    """Some states, as (state, ...) arrays. `scales` are logarithms.

    A likelihood's own unknowns follow the predictor's `coefficients`, in coordinates that are
    standard Normal under its Gaussian.
    """

    groupings: NDArray
    scales: NDArray
    coefficients: NDArray


Gradient = Callable[[NDArray], tuple[NDArray, NDArray]]
"""From (state, coefficient) values to each state's error, and its gradient."""


class Likelihood(Protocol):
    """The Gaussian is that of `n_rows` Normal rows with these `products` and `squares`."""

    @property
    def predictor(self) -> Predictor: ...

    @property
    def scales(self) -> Scales: ...

    @property
    def n_rows(self) -> float: ...

    @property
    def squares(self) -> float: ...

    @property
    def n_unknowns(self) -> int:
        """Of its own, beside coefficients and scales."""

    @property
    def effort(self) -> float:
        """Of one state's error."""

    @property
    def needs_gradient(self) -> bool:
        """Whether it may be so far from any Gaussian that only its gradient finds the way."""

    def products(self) -> Products: ...

    def errors(self, points: Points) -> NDArray:
        """Return the (state, block) errors. They are minus infinity where it is undefined."""

    def gradient(self, groupings: NDArray, scales: NDArray) -> Gradient:
        """Return the error of these states as a function of their coefficients."""

    def refitted(self, at: Points) -> "Likelihood":
        """Return the same likelihood with a Gaussian that suits these draws."""

    def carried(self, at: Points, other: "Likelihood") -> NDArray:
        """Return the coefficients that mean the same to `other`, which is a refit of this one."""


@runtime_checkable
class Anchored(Protocol):
    """A likelihood whose Gaussian may be so poor that chains must begin where it was fitted."""

    def anchors(self) -> Points: ...
