"""SciPy's BLAS and LAPACK, callable from cached kernels on parts of a flat buffer.

Matrices are row-major and lower triangular, which Fortran reads as upper triangular.
"""

import re
from types import ModuleType
from typing import Any

import numpy as np
from llvmlite.binding import add_symbol
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic
from numpy.typing import NDArray
from scipy.linalg import cython_blas, cython_lapack

from pymc_partitions.partitions.compiling import inner

_UPPER, _LEFT, _TRANSPOSED, _PLAIN = b"ULTN"
_POINTERS = {"c": r"char \*", "i": r"int \*", "d": r"(double|\w+_d) \*"}


def _bind(module: ModuleType, name: str, kinds: str) -> Any:
    """Bind a routine whose arguments point to `kinds`: c(har), i(nt of 32 bits) and d(ouble)."""
    # Cython names each exported function by its C signature. Nothing else would notice a mismatch.
    signature = repr(module.__pyx_capi__[name]).split('"')[1]
    if not re.fullmatch(rf"void \({', '.join(_POINTERS[kind] for kind in kinds)}\)", signature):
        raise ImportError(
            "pymc_partitions needs a SciPy whose BLAS and LAPACK take 32-bit integers, but its "
            f"{name} is `{signature}`. Install SciPy from PyPI or conda-forge, not an ILP64 build."
        )
    # Code that names a symbol can be cached; code that holds an address cannot.
    symbol = f"pymc_partitions_{name}"
    add_symbol(symbol, get_cython_function_address(module.__name__, name))
    return types.ExternalFunction(symbol, types.void(*[types.intp] * len(kinds)))


_dpotrf = _bind(cython_lapack, "dpotrf", "cidii")
_dtrsm = _bind(cython_blas, "dtrsm", "cccciiddidi")
_dsyrk = _bind(cython_blas, "dsyrk", "cciiddiddi")


@intrinsic
def _by_reference(context: Any, value: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = cgutils.alloca_once_value(builder, arguments[0])
        return builder.ptrtoint(place, cgutils.intp_t)

    return types.intp(value), generate


_ref: Any = _by_reference


@inner
def cholesky_panel(matrix: NDArray, width: int, first: int, stop: int, below: int) -> None:
    """Factor the diagonal block `first:stop`, and solve the rows from `below` on against it."""
    base, stride, size = np.intp(matrix.ctypes.data), np.int32(width), np.int32(stop - first)
    upper, block = np.uint8(_UPPER), base + 8 * (first * width + first)
    # A failure leaves a diagonal entry that is not positive, which callers notice.
    _dpotrf(_ref(upper), _ref(size), block, _ref(stride), _ref(np.int32(0)))
    if below < width:
        _dtrsm(
            _ref(np.uint8(_LEFT)),
            _ref(upper),
            _ref(np.uint8(_TRANSPOSED)),
            _ref(np.uint8(_PLAIN)),
            _ref(size),
            _ref(np.int32(width - below)),
            _ref(np.float64(1)),
            block,
            _ref(stride),
            base + 8 * (below * width + first),
            _ref(stride),
        )


@inner
def add_square(
    target: NDArray,
    target_width: int,
    rows: NDArray,
    width: int,
    size: int,
    depth: int,
    sign: float,
    by_rows: bool,
) -> None:
    """Add `sign` R R' to a lower triangle. R is `size` by `depth`, stored `by_rows` or columns."""
    _dsyrk(
        _ref(np.uint8(_UPPER)),
        _ref(np.uint8(_TRANSPOSED if by_rows else _PLAIN)),
        _ref(np.int32(size)),
        _ref(np.int32(depth)),
        _ref(np.float64(sign)),
        np.intp(rows.ctypes.data),
        _ref(np.int32(width)),
        _ref(np.float64(1)),
        np.intp(target.ctypes.data),
        _ref(np.int32(target_width)),
    )
