"""Calling a model's graph for many states at once.

Under PyTensor's Numba backend, the default of PyMC 6, a cached kernel loops over the states and
calls the graph through its address. So the loop is compiled once for all models, and holds no GIL.
Other backends are called from Python.
"""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.dispatcher import Dispatcher
from numba.core.types.containers import BaseTuple, UniTuple
from numba.extending import intrinsic
from numpy.typing import NDArray
from pymc.pytensorf import compile as compile_graph
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_partitions.partitions.compiling import kernel

_VECTOR = types.float64[::1]
# A PyTensor function keeps its inputs and outputs in itself.
_ONE_AT_A_TIME = threading.Lock()
# What an operation may raise far from the posterior, where the density counts as zero.
_UNDEFINED = ArithmeticError, AssertionError, ValueError
_DRAWS_AT_ONCE = 250


@intrinsic
def _call(context: Any, address: Any, values: Any, held: Any) -> Any:
    result = UniTuple(types.float64[:], 1)

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        convention, kinds = target.call_conv, signature.args[1:]
        pointer = ir.PointerType(convention.get_function_type(result, kinds))
        function = builder.inttoptr(arguments[0], pointer)
        status, found = convention.call_function(builder, function, result, kinds, arguments[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return found

    return result(types.intp, values, held), generate


_call_at: Any = _call


@kernel
def _call_rows(address: int, rows: NDArray, held: NDArray, out: NDArray) -> None:
    for i in range(len(rows)):
        found = _call_at(address, rows[i], held)[0]
        for k in range(out.shape[1]):
            out[i, k] = found[k]


def _address(function: Any) -> int | None:
    """Return where a compiled function's machine code lies, if it is what `_call` expects."""
    compiled = getattr(function.vm, "jit_fn", None)
    for found in compiled.overloads.values() if isinstance(compiled, Dispatcher) else ():
        given, result = found.signature.args, found.signature.return_type
        # PyTensor's wrapper takes `*args`, whose members are passed one by one.
        given = tuple(given[0]) if isinstance(given[0], BaseTuple) else given
        if given == (_VECTOR, _VECTOR) and [(x.dtype, x.ndim) for x in result] == [
            (types.float64, 1)
        ]:
            return found.library.get_pointer_to_function(found.fndesc.llvm_func_name)
    return None


class RowFunction:
    """A vector that is a function of two others, for each row of the first."""

    def __init__(
        self, inputs: Sequence[Variable], output: Variable, options: Mapping[str, Any] | None
    ) -> None:
        options = {"on_unused_input": "ignore", **(options or {})}
        self._function = compile_graph(list(inputs), [output], **options)
        self._function.trust_input = True
        self._size = 0
        self._address: int | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_size": 0, "_address": None}

    def one(self, values: NDArray, held: NDArray) -> NDArray:
        """Call it for one row, and let any error through."""
        with _ONE_AT_A_TIME:
            found = np.array(self._function(values, held)[0])
            if not self._size:
                self._address, self._size = _address(self._function), len(found)
        return found

    def __call__(self, rows: NDArray, held: NDArray) -> NDArray:
        out = np.empty((len(rows), self._size or len(self.one(rows[0], held))))
        if self._address:
            try:
                _call_rows(self._address, rows, held, out)
                return out
            except _UNDEFINED:
                pass
        with _ONE_AT_A_TIME:
            for row, own in zip(rows, out, strict=True):
                try:
                    own[:] = self._function(row, held)[0]
                except _UNDEFINED:
                    own[:] = np.nan
        return out


def evaluate_draws(outputs: Sequence[Variable], draws: Mapping[str, NDArray]) -> list[NDArray]:
    """Return each output's value in every draw of its named inputs. Compiling would not pay."""
    inputs, n = list(explicit_graph_inputs(outputs)), len(next(iter(draws.values())))
    values = [draws[x.name].astype(x.dtype, copy=False) for x in inputs]
    options = {"mode": Mode("py", None), "on_unused_input": "ignore", "accept_inplace": True}
    try:
        batches = [x.type.clone(shape=(None, *x.type.shape))() for x in inputs]
        batched = vectorize_graph(list(outputs), dict(zip(inputs, batches, strict=True)))
        function, parts = pytensor.function(batches, batched, **options), []
        for first in range(0, n, _DRAWS_AT_ONCE):
            size = min(_DRAWS_AT_ONCE, n - first)
            found = zip(outputs, function(*(x[first : first + size] for x in values)), strict=True)
            parts.append(
                [np.broadcast_to(x, (size, *x.shape[x.ndim - y.ndim :])) for y, x in found]
            )
    except (NotImplementedError, TypeError, IndexError, *_UNDEFINED):
        # Not every operation can take many draws at once.
        function = pytensor.function(inputs, list(outputs), **options)
        parts = [[x[None] for x in function(*(x[k] for x in values))] for k in range(n)]
    return [np.concatenate(own) for own in zip(*parts, strict=True)]
