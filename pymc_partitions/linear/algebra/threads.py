"""One thread for BLAS: our own threads use the cores, and its sums must not depend on them."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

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
            self._holders += 1
        try:
            with _controller().limit(limits=1):
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    # Only leaving a `with` makes threadpoolctl obey other threads again.
                    with self._limiter:
                        pass


one_blas_thread = _SharedLimit().hold
