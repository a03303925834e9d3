"""Independent tasks on threads or on the user's executor, with progress and a prompt Ctrl-C.

Kernels release the GIL, so threads use every core without `fork` and without copying data.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any, Self, TypeVar

from pymc_partitions.annealing.arguments import whole_number

T = TypeVar("T")
_thread = threading.local()


def checkpoint() -> None:
    """End the calling task if its run has been abandoned. Long loops call this."""
    stop = getattr(_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def _watch(stop: threading.Event) -> None:
    _thread.stop = stop


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """A context in which tasks run. No thread outlives it."""

    def __init__(
        self, cores: int | None = None, executor: Executor | None = None, progressbar: bool = False
    ) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(
                f"`executor` must be a concurrent.futures.Executor, got {type(executor).__name__}."
            )
        if hasattr(executor, "get_executor"):
            raise TypeError("`executor` is a Dask client. Pass `client.get_executor()`.")
        self.cores = _available_cores() if cores is None else whole_number(cores, "cores")
        self._executor = executor
        self._progressbar = progressbar
        self._progress: Any = None

    def __enter__(self) -> Self:
        self._exits = ExitStack()
        if self._progressbar:
            from rich.progress import Progress, TimeElapsedColumn

            columns = (*Progress.get_default_columns()[:-1], TimeElapsedColumn())
            self._progress = self._exits.enter_context(Progress(*columns))
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def map(
        self, tasks: Iterable[Callable[[], T]], label: str | None = None, *, local: bool = False
    ) -> list[T]:
        """Run the tasks and return their results in order. `local` ones stay in this process."""
        done: list[T] = []
        self.extend(done, tasks, label, local=local)
        return done

    def extend(
        self,
        done: list[T],
        tasks: Iterable[Callable[[], T]],
        label: str | None = None,
        *,
        local: bool = False,
    ) -> None:
        """Append the tasks' results to `done` in order, so that an interrupt leaves a prefix."""
        tasks = list(tasks)
        show = self._progress is not None and label is not None
        bar = self._progress.add_task(label, total=len(tasks)) if show else None
        with ExitStack() as exits:
            executor = self._executor
            if executor is None or local:
                stop = threading.Event()
                executor = ThreadPoolExecutor(self.cores, initializer=_watch, initargs=(stop,))
                exits.callback(executor.shutdown, cancel_futures=True)
                exits.callback(stop.set)
            pending: deque[Future[T]] = deque()
            exits.callback(lambda: [future.cancel() for future in pending])
            for task in tasks:
                pending.append(executor.submit(task))
            for result in _in_order(pending):
                done.append(result)
                if show:
                    self._progress.advance(bar)


def _in_order(pending: deque[Future[T]]) -> Iterator[T]:
    while pending:
        # A wait without a timeout cannot be interrupted on every platform.
        if wait([pending[0]], timeout=0.1).done:
            yield pending.popleft().result()
