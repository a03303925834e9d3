"""Questions about a model's graph, and the values of its expressions."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, graph_inputs
from pytensor.scalar import Cast
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType

Point = Mapping[str, NDArray]


def random_parents(expressions: Iterable[Variable], model: pm.Model) -> set[Variable]:
    """Return the model's random variables that the expressions use directly."""
    variables = set(model.basic_RVs)
    return variables.intersection(ancestors(expressions, blockers=variables))


def is_random(expression: Any) -> bool:
    """Tell whether a value depends on any random variable."""
    return isinstance(expression, Variable) and any(
        node.owner is not None and isinstance(node.owner.op, MeasurableOp)
        for node in ancestors([expression])
    )


def refuse_hidden_randomness(expressions: Iterable[Variable], what: str) -> None:
    """Refuse parts of the likelihood of `what` that stay random, given the model's variables."""
    if any(map(is_random, expressions)):
        raise ValueError(
            f"The likelihood of {what} holds randomness that is not a variable of the model, such "
            "as a `pm.Minibatch` or a `.dist()`. Use all rows, and named variables."
        )


def differentiate(logp: Variable, variables: Any, means: str) -> Any:
    """Return the gradient of a likelihood of the `means`."""
    try:
        return grad(logp, variables, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError) as error:
        raise ValueError(
            f"The likelihood has no gradient in {means!r}, which RashomonAIS needs to propose "
            "pools. Write it with differentiable operations."
        ) from error


def is_data(expression: Variable) -> bool:
    """Tell whether an expression has a value now: nothing in it is random or a bare symbol."""
    has_values = all(isinstance(x, Constant | SharedVariable) for x in graph_inputs([expression]))
    return has_values and not is_random(expression)


def evaluate(expression: Variable) -> NDArray:
    """Return the current value of an expression of data. Compiling would not pay."""
    if isinstance(expression, Constant):
        return np.asarray(expression.data)
    if isinstance(expression, SharedVariable):
        return np.asarray(expression.get_value(borrow=True))
    node = expression.owner
    if node is not None and isinstance(node.op, DimShuffle) and node.inputs[0].ndim == 0:
        # A scalar parameter, broadcast against the rows.
        return evaluate(node.inputs[0]).reshape((1,) * expression.ndim)
    return np.asarray(pytensor.function([], expression, mode=Mode("py", None))())


def _unnamed(x: Variable) -> Variable:
    """Look through the copies that make a `pm.Deterministic`, which a clone leaves out."""
    while x.owner and (isinstance(x.owner.op, ViewOp) or x.owner.op == pt.identity):
        x = x.owner.inputs[0]
    return x


def are_alike(pairs: Iterable[tuple[Variable, Variable]]) -> bool:
    """Tell whether each two expressions are the same, or clones that differ in their generators."""
    left, seen = list(pairs), set()
    while left:
        x, y = pair = tuple(map(_unnamed, left.pop()))
        if x is y or pair in seen or isinstance(x.type, RandomType):
            continue
        seen.add(pair)
        if not (x.owner and y.owner):
            if not (isinstance(x, Constant) and x.equals(y)):
                return False
        elif (x.owner.op, x.index, len(x.owner.inputs)) == (
            y.owner.op,
            y.index,
            len(y.owner.inputs),
        ):
            left += zip(x.owner.inputs, y.owner.inputs, strict=True)
        else:
            return False
    return True


def is_take(node: Any) -> bool:
    """Tell whether a node is `values[index]`, with an array of whole numbers."""
    # The class differs between versions of PyTensor.
    is_indexed = type(node.op).__name__ in ("AdvancedSubtensor", "AdvancedSubtensor1")
    return is_indexed and len(node.inputs) == 2 and "int" in node.inputs[1].dtype


def parameters_of(term: Variable, model: pm.Model) -> list[Variable]:
    """Return what a variable's density, or a potential, is a function of."""
    return [term] if term in model.potentials else list(term.owner.inputs)


def before_rounding(expression: Variable, values: NDArray) -> NDArray:
    """Return the `values` of an expression of data, or those that it casts to whole numbers."""
    source = expression
    while (node := source.owner) is not None and (
        isinstance(node.op, DimShuffle) or isinstance(getattr(node.op, "scalar_op", None), Cast)
    ):
        source = node.inputs[0]
    is_rounded = "float" in source.dtype and "float" not in expression.dtype
    return evaluate(source) if is_rounded and is_data(source) else values


class Compiled:
    """Expressions of value variables, as a function of a point and of any `more` inputs."""

    def __init__(
        self, outputs: Sequence[Variable], options: Mapping[str, Any] | None, *more: Variable
    ) -> None:
        named = [x for x in explicit_graph_inputs(outputs) if x not in more]
        self.inputs = {value.name: value.dtype for value in named}
        options = {"on_unused_input": "ignore", **(options or {})}
        self._function = compile_graph([*more, *named], list(outputs), **options)
        self._function.trust_input = True

    def __call__(self, point: Point, *more: NDArray) -> list[NDArray]:
        return self._function(*more, *(np.asarray(point[k], t) for k, t in self.inputs.items()))


class Values:
    """The values of expressions: those of data are read once, the others at every point."""

    def __init__(
        self,
        expressions: Sequence[Variable],
        model: pm.Model,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        free = set(model.free_RVs)
        parents = [random_parents([expression], model) for expression in expressions]
        self.unknowns = sorted({rv.name for found in parents for rv in found & free})
        self._expressions = [
            model.replace_rvs_by_values([expression])[0] if found else expression
            for expression, found in zip(expressions, parents, strict=True)
        ]
        refuse_hidden_randomness(self._expressions, "the pool means")
        self._varying = [i for i, found in enumerate(parents) if found & free]
        self._compile_kwargs = compile_kwargs
        self._compiled: Compiled | None = None
        self.read_data()

    def read_data(self) -> None:
        """Set `fixed` to the current value of each expression of data, and None for the others."""
        self.fixed: list[Any] = [
            None if i in self._varying else evaluate(expression)
            for i, expression in enumerate(self._expressions)
        ]

    def compile(self) -> None:
        if self._varying and self._compiled is None:
            varying = [self._expressions[i] for i in self._varying]
            self._compiled = Compiled(varying, self._compile_kwargs)

    def at(self, point: Point) -> list[NDArray]:
        values = list(self.fixed)
        self.compile()
        if self._compiled is not None:
            for i, value in zip(self._varying, self._compiled(point), strict=True):
                values[i] = value
        return values
