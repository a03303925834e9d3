"""Kernels compile again when what they use has changed, and only then."""

import errno
import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import pymc_partitions as pmp

PACKAGE = Path(pmp.__file__).parent
KERNEL = "from pymc_partitions.partitions.compiling import kernel\n"
TOY = {
    "__init__": "",
    "partitions/__init__": "",
    "report": "TITLE = 'old'",
    "constants": "STEP = 1",
    "tuples": """
from collections import namedtuple
Pair = namedtuple("Pair", "a b")
Box = namedtuple("Box", "content")
Old = namedtuple("Old", "a")
""",
    "far": KERNEL + "@kernel\ndef score(): return 10",
    "near": KERNEL + "from .far import score\n@kernel\ndef middle(): return score()",
    "callers": KERNEL
    + """
from . import constants, near
@kernel
def callee(): return near.middle()
@kernel
def constant(): return constants.STEP
@kernel
def field(box): return box.content.a
@kernel
def renamed(one): return one.a
@kernel
def untouched(): return 7
""",
    "__main__": """
import json
from . import callers, report
from .tuples import *
calls = dict(callee=(), constant=(), field=(Box(Pair(a=1, b=2)),), renamed=(Old(5),), untouched=())
values = {name: getattr(callers, name)(*given) for name, given in calls.items()}
print(json.dumps([values, [name for name in calls if getattr(callers, name).stats.cache_hits]]))
""",
}


def run(*arguments, folder, **variables):
    environment = os.environ | {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": "1"} | variables
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, *arguments]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


@pytest.mark.long
def test_a_change_in_another_file_reaches_the_kernels_that_use_it(tmp_path):
    toy = tmp_path / "pymc_partitions"
    (toy / "partitions").mkdir(parents=True)
    for name in ("compiling.py", "caching.py"):
        shutil.copy(PACKAGE / "partitions" / name, toy / "partitions")
    for name, source in TOY.items():
        (toy / f"{name}.py").write_text(source)

    def edit(name, old, new):
        path = toy / f"{name}.py"
        path.write_text(path.read_text().replace(old, new))

    values = {"callee": 10, "constant": 1, "field": 1, "renamed": 5, "untouched": 7}
    assert run("-m", toy.name, folder=tmp_path) == [values, []]
    n_files = len(list(toy.glob("__pycache__/callers.callee-*")))

    edit("report", "old", "new")
    assert run("-m", toy.name, folder=tmp_path) == [values, list(values)]

    edit("far", "10", "20")
    edit("constants", "1", "2")
    edit("tuples", "a b", "b a")
    edit("tuples", "Old", "New")
    edit("__main__", "Old", "New")
    values |= {"callee": 20, "constant": 2}
    assert run("-m", toy.name, folder=tmp_path) == [values, ["untouched"]]
    assert len(list(toy.glob("__pycache__/callers.callee-*"))) == n_files > 0


@pytest.mark.long
def test_every_kernel_has_the_same_fingerprint_in_each_process():
    # An address or a set's order in a fingerprint would make every run compile.
    modules = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for path in sorted(PACKAGE.rglob("*.py"))
        if "\n@kernel" in path.read_text()
    ]
    script = f"""
import importlib, json
from pymc_partitions.partitions.caching import fingerprint
found = [value for name in {modules} for value in vars(importlib.import_module(name)).values()]
print(json.dumps([fingerprint(value) for value in found if hasattr(value, "py_func")]))
"""
    first, second = (run("-c", script, folder=PACKAGE.parent, PYTHONHASHSEED=seed) for seed in "12")
    assert first == second
    assert len(set(first)) >= len(modules) > 0


def test_a_cache_that_fails_only_costs_a_compilation(tmp_path, monkeypatch):
    (source := tmp_path / "toy.py").write_text(KERNEL + "@kernel\ndef seven(): return 7")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def is_cached():
        spec = importlib.util.spec_from_file_location("toy", source)
        monkeypatch.setitem(sys.modules, "toy", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.seven() == 7
        return bool(module.seven.stats.cache_hits)

    assert [is_cached(), is_cached()] == [False, True]
    for pattern in ("*.nbi", "*.nbc"):
        [path] = tmp_path.rglob(pattern)
        path.write_bytes(b"")
        assert [is_cached(), is_cached()] == [False, True]

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.unlink()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert [is_cached(), is_cached()] == [False, False]
    monkeypatch.delitem(sys.modules, "pymc_partitions.partitions.caching")
    monkeypatch.delattr("numba.core.caching.IndexDataCacheFile")
    assert not is_cached()
