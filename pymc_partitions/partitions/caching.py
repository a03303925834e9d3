"""A cache for kernels that notices a change in anything that was compiled into them.

Numba looks only at a kernel's own file. But the machine code also holds the kernels that it
calls, the constants that they read, and the layout of their named tuples, wherever those are
defined. A fingerprint of all that goes into the names of the cache's files. It cannot go inside
them: Numba unpickles an index before it checks it, which fails once a tuple has been renamed.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.types.containers import BaseTuple

_PACKAGE = __name__.partition(".")[0]


class KernelCache(FunctionCache):
    """The compiled versions of one kernel, under its fingerprint."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher.py_func)
        self._dispatcher = dispatcher
        self._stamp = self._impl.locator.get_source_stamp()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            self._open(sig)
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file may fail in any way
            with suppress(Exception):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        # On a full or read-only disk, the kernel is just compiled again next time.
        with suppress(Exception):
            self._open(sig)
            super().save_overload(sig, data)
            self._remove_outdated()

    def _open(self, sig: Any) -> None:
        # Not on import, when a callee further down the file is not yet defined.
        self._prefix = f"{self._impl.filename_base}.{fingerprint(self._dispatcher)}"
        name = f"{self._prefix}.{fingerprint(_tuple_classes(sig))}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, self._stamp)

    def _remove_outdated(self) -> None:
        """Delete this kernel's files of other fingerprints, which `pip` would leave for ever."""
        function, _, line_and_python = self._impl.filename_base.rpartition("-")
        python = line_and_python.partition(".")[2]
        for path in Path(self.cache_path).glob(f"{function}-*.{python}.*nb[ic]"):
            if not path.name.startswith(self._prefix):
                with suppress(OSError):
                    path.unlink()


def fingerprint(value: Any) -> str:
    """Hash a value with all of the package that it refers to, alike in every process."""
    return hashlib.sha256(repr(_describe(value, set())).encode()).hexdigest()[:10]


def _describe(value: Any, seen: set[Callable[..., Any]]) -> Any:
    if isinstance(value, tuple | list):
        return [_describe(part, seen) for part in (type(value), *value)]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, dict):
        return [(name, _describe(value[name], seen)) for name in sorted(value)]
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, type):
        layout = [getattr(value, name, None) for name in ("_fields", "_field_defaults")]
        return value.__module__, value.__qualname__, layout
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _describe(value.co_consts, seen)
    if hasattr(value, "__wrapped__"):  # A kernel or an intrinsic.
        return _describe((value.__wrapped__, getattr(value, "targetoptions", None)), seen)
    if isinstance(value, FunctionType):
        if value in seen or not _is_ours(value.__module__):
            return value.__module__, value.__qualname__
        seen.add(value)
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        read = _look_up(_names(value.__code__), value.__globals__)
        return _describe((value.__code__, value.__defaults__, enclosed, read), seen)
    return repr(value)


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _PACKAGE


def _names(code: CodeType) -> set[str]:
    nested = (_names(part) for part in code.co_consts if isinstance(part, CodeType))
    return set(code.co_names).union(*nested)


def _look_up(names: set[str], namespace: dict[str, Any]) -> dict[str, Any]:
    """Return what the names stand for, also as attributes of the package's modules."""
    found = {name: namespace[name] for name in names & namespace.keys()}
    for name, value in found.items():
        if isinstance(value, ModuleType) and _is_ours(value.__name__):
            found[name] = _look_up(names - {name}, vars(value)), vars(value).get(name)
    return found


def _tuple_classes(arguments: Any) -> list[Any]:
    """Return the classes of the named tuples in a signature, nested as they are."""
    return [
        (getattr(argument, "instance_class", None), _tuple_classes(argument))
        for argument in getattr(arguments, "args", arguments)
        if isinstance(argument, BaseTuple)
    ]
