"""Calls written against the first release keep working. Names and optional arguments may be added.

public_api.json holds that release's names and arguments. Never regenerate it: add to it.
"""

import dataclasses
import inspect
import json
from pathlib import Path

import pytest

import pymc_partitions as pmp

RELEASED = json.loads(Path(__file__).with_name("public_api.json").read_text())


def arguments(function):
    """Write a signature without annotations, as a list: "a", "b=1", "*", "c=None", "**more"."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    written, starred = [], False
    for parameter in bare:
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            written.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        written.append(str(parameter))
    return written


def breaks(old, new):
    """Return what would break a call written for the `old` arguments."""
    positional = old[: old.index("*")] if "*" in old else [a for a in old if "**" not in a]
    now = [a.split("=")[0] for a in new]
    # A required argument may gain a default; a default may not change.
    found = [a for a in old if a != "*" and a not in new and a not in now]
    if now[: len(positional)] != [a.split("=")[0] for a in positional]:
        found.append("the order")
    return found + [a for a in new if a not in old and "=" not in a and not a.startswith("*")]


def find(path):
    name, _, member = path.partition(".")
    assert name in pmp.__all__
    owner = getattr(pmp, name)
    if dataclasses.is_dataclass(owner) and member in owner.__dataclass_fields__:
        return None
    if name == "Design" and member and not hasattr(owner, member):
        owner = pmp.Design({"dose": [1, 2]}, "dose")
    return getattr(owner, member) if member else owner


def test_released_names_and_arguments_are_kept():
    broken = {}
    for path, old in RELEASED.items():
        found = find(path)
        if old is not None:
            broken[path] = breaks(old.split(", ") if old else [], arguments(found))
    assert not {path: reasons for path, reasons in broken.items() if reasons}


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2: 0, False),
        (lambda a=0, b=1, c=2: 0, False),
        (lambda a, b=1: 0, True),
        (lambda a, b=3, *, c=2: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_only_additions_pass(new, is_broken):
    assert bool(breaks(["a", "b=1", "*", "c=2"], arguments(new))) == is_broken
