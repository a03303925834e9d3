import ast
import os
import re
import shutil
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pymc_partitions as pmp

PACKAGE = Path(pmp.__file__).parent
LAYERS = [
    *("reporting", "plots", "fitting", "sampling", "results", "model", "formula", "terms"),
    *("storage", "checks", "linear", "conjugate", "families", "partitions", "annealing", "design"),
    "_version",
]
ENGINES = {"linear", "conjugate"}
FOLDERS = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def imported(path):
    """Yield each imported name as the parts of its full path."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            here = path.relative_to(PACKAGE.parent).parts[: -node.level] if node.level else ()
            module = [*here, *filter(None, (node.module or "").split("."))]
            yield from ([*module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", FOLDERS)
def test_imports_run_one_way(layer):
    allowed = set(LAYERS[LAYERS.index(layer) :])
    if layer in ("reporting", "plots", "sampling", "results"):
        allowed -= ENGINES
    names = [name for path in (PACKAGE / layer).rglob("*.py") for name in imported(path)]
    assert names
    for first, *rest in names:
        if first == "pymc_partitions":
            assert rest[0] in allowed
        if first in ("pymc", "pytensor"):
            assert layer in ("fitting", "sampling", "model")


@pytest.mark.parametrize("layer", FOLDERS)
def test_each_folder_states_its_job_and_keeps_to_its_own_private_names(layer):
    paths = list((PACKAGE / layer).rglob("*.py"))
    trees = [ast.parse(path.read_text()) for path in paths]
    assert all(ast.get_docstring(tree) for tree in trees)
    nodes = [node for tree in trees for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name)}
    # A subclass may use what it inherits, and Python documents a few such names.
    foreign = [node for node in attributes if ast.unparse(node.value) not in ("self", "super()")]
    used = {node.attr for node in foreign if re.match("_[a-z]", node.attr)}
    assert used - own <= {"_asdict", "_fields", "_getframe", "_make", "_replace"}
    for first, *rest in (name for path in paths for name in imported(path)):
        if first == "pymc_partitions" and rest[0] not in (layer, "_version"):
            assert not any(part.startswith("_") for part in rest)


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        path.relative_to(PACKAGE.parent).with_suffix("").parts: path
        for path in PACKAGE.rglob("*.py")
    }

    def module_of(name):
        places = [name, [*name, "__init__"], name[:-1], [*name[:-1], "__init__"]]
        return next((place for place in map(tuple, places) if place in paths), None)

    # Imports inside functions or under TYPE_CHECKING count too.
    graph = {key: set(map(module_of, imported(path))) - {None} for key, path in paths.items()}
    assert any(graph.values())
    TopologicalSorter(graph).prepare()


def test_only_the_guards_read_pymcs_call_stack():
    looks = re.compile(
        r"\b(_getframe|currentframe|walk_stack|extract_stack|inspect\.stack|f_back)\b"
    )
    found = [path for path in PACKAGE.rglob("*.py") if looks.search(path.read_text())]
    names = {path.relative_to(PACKAGE).as_posix() for path in found}
    # A warning points at the user's line, and a formula sees the user's names.
    others = names - {"design/alerts.py", "formula/names.py"}
    assert others == {"model/guards.py"}
    guards = ast.parse((PACKAGE / "model" / "guards.py").read_text())
    for node in guards.body:
        if isinstance(node, ast.FunctionDef) and not node.name.startswith("_"):
            assert not any(isinstance(x, ast.Return) and x.value for x in ast.walk(node))


def test_public_names_are_documented():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text()
    for name in set(pmp.__all__) - {"__version__"}:
        assert getattr(pmp, name).__doc__
        assert f"`{name}" in manual


@pytest.mark.long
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
