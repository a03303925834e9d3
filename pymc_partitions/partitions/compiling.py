"""How kernels are compiled: cached, without the GIL, and without division checks."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event


class _Notice(event.Listener):
    """Says once why the first run pauses. Numba is silent, and has no event on a cache hit."""

    is_given = False

    def on_start(self, started: Any) -> None:
        module = getattr(started.data["dispatcher"].py_func, "__module__", None) or ""
        if not self.is_given and module.startswith("pymc_partitions."):
            self.is_given = True
            logging.getLogger("pymc.partitions").info(
                "Compiling the kernels that this call needs. They are cached for later runs."
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def kernel(function: Callable[..., Any], nogil: bool = True) -> Any:
    """Compile `function` on first use."""
    compiled = numba.njit(function, nogil=nogil, error_model="numpy")
    # Numba raises if neither the package's folder nor the user's cache folder can be written. And
    # the cache rests on its private names: if one is gone, kernels are compiled in each session.
    with suppress(RuntimeError, ImportError, AttributeError, TypeError):
        if not numba.config.DISABLE_JIT:
            from pymc_partitions.partitions.caching import KernelCache

            compiled._cache = KernelCache(compiled)
    return compiled


def brief(function: Callable[..., Any]) -> Any:
    """Compile a kernel that keeps the GIL, since it takes less time than getting that back."""
    return kernel(function, nogil=False)


def inner(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call. It cannot allocate, so it counts no references."""
    return numba.njit(
        function,
        error_model="numpy",
        fastmath={"reassoc", "contract"},
        forceinline=inline,
        _nrt=False,
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
    )


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small `inner` function into its callers. A call would copy its tuples of arrays."""
    return inner(function, inline=True)
