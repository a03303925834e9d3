import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_partitions as pmp

PACKAGE = Path(pmp.__file__).parent
LAYERS = ["plots", "sampling", "results", "model", "partitions", "annealing", "design", "_version"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    modules = [module for path in paths for module in imported(path)]
    assert modules
    for first, *rest in modules:
        if first == "pymc_partitions":
            assert LAYERS.index(rest[0]) >= LAYERS.index(layer)
        if first in ("pymc", "pytensor"):
            assert layer in ("model", "sampling")


def test_public_names_are_documented():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text()
    assert sorted(n for names in pmp._MODULES.values() for n in names) == sorted(
        set(pmp.__all__) - {"__version__"}
    )
    for name in set(pmp.__all__) - {"__version__"}:
        assert getattr(pmp, name).__doc__
        assert f"`{name}" in manual


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    # Files stand where the cache folders would go, since permissions do not stop root.
    copy = tmp_path / "pymc_partitions"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in copy.rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    blocked = str(copy / "py.typed" / "cache")
    environment = os.environ | {"HOME": blocked, "XDG_CACHE_HOME": blocked, "PYTHONPATH": ""}
    environment.pop("NUMBA_CACHE_DIR", None)
    script = (
        "import numpy; from pymc_partitions.partitions import keys; "
        "print(keys.__file__, len(keys.distinct(numpy.ones((3, 2), 'int8'))))"
    )
    command = [sys.executable, "-c", script]
    found = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert found.split() == [str(copy / "partitions" / "keys.py"), "1"]
