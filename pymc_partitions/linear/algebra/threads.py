"""One thread for BLAS: our own threads use the cores, and its sums must not depend on them."""

import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that the kernels call)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _process_wide() -> ThreadpoolController:
    """Leave out MKL and OpenMP, which have a limit for each thread."""
    shared = [
        each["filepath"]
        for each in _controller().info()
        if each["internal_api"] != "mkl" and each.get("threading_layer") != "openmp"
    ]
    return _controller().select(filepath=shared)


@cache
def _mkl() -> list[Any]:
    return [own.dynlib for own in _controller().lib_controllers if own.internal_api == "mkl"]


def _limit_mkl(counts: Sequence[int]) -> list[int]:
    """Set MKL's default, which the threads of a pool follow, and return what it was."""
    before = []
    for library, count in zip(_mkl(), counts, strict=True):
        # This thread's own limit would hide the default. Zero lifts it.
        own = library.MKL_Set_Num_Threads_Local(0)
        before.append(library.MKL_Get_Max_Threads())
        library.MKL_Set_Num_Threads(count)
        library.MKL_Set_Num_Threads_Local(own)
    return before


class _SharedLimit:
    """A limit on the whole process, which its first holder sets and its last one lifts."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        if hasattr(os, "register_at_fork"):
            # A child must not inherit the lock from a thread that it does not have.
            release = self._lock.release
            os.register_at_fork(
                before=self._lock.acquire, after_in_parent=release, after_in_child=release
            )

    @contextmanager
    def hold(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _process_wide().limit(limits=1)
                self._defaults = _limit_mkl([1] * len(_mkl()))
            self._holders += 1
        # threadpoolctl would leave this thread at the default that it finds now, which is 1.
        own = [library.MKL_Set_Num_Threads_Local(1) for library in _mkl()]
        try:
            with _controller().limit(limits=1):
                yield
        finally:
            for library, count in zip(_mkl(), own, strict=True):
                library.MKL_Set_Num_Threads_Local(count)
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    _limit_mkl(self._defaults)
                    # Only leaving a `with` makes threadpoolctl obey other threads again.
                    with self._limiter:
                        pass


one_blas_thread = _SharedLimit().hold
