"""The partitions of a model whose posteriors depend on the data alone."""

from collections.abc import Sequence
from typing import Any

import pymc as pm

from pymc_partitions.model.blocks import Block, find_blocks, is_ours
from pymc_partitions.partitions.record import Record, choose_partition


def read_partition(model: pm.Model, var_name: str | None) -> Record:
    """Return one partition's record, whatever other unknowns the model has."""
    blocks = _blocks(model)
    return _fixed_record(blocks[choose_partition(list(blocks), var_name, "model")])


def read_model(model: pm.Model, var_name: str | None) -> list[Record]:
    """Return the records to sample, if the model has no other unknowns."""
    _refuse_unknowns([rv for rv in model.free_RVs if not is_ours(rv)])
    if var_name is not None or not (blocks := _blocks(model)):
        return [read_partition(model, var_name)]
    covered = {rv for block in blocks.values() for rv in block.variables}
    _refuse_unknowns([rv for rv in model.free_RVs if rv not in covered])
    return [_fixed_record(block) for block in blocks.values()]


def _blocks(model: pm.Model) -> dict[str, Block]:
    return {b.name: b for b in find_blocks(model, model.free_RVs) if b.means is not None}


def _fixed_record(block: Block) -> Record:
    problem = None
    if block.partition is None:
        problem = "is fixed"
    elif block.others:
        problem = f"has a likelihood that is not conjugate ({', '.join(map(repr, block.others))})"
    elif block.values.unknowns:
        problem = f"depends on the unknown {', '.join(map(repr, block.values.unknowns))}"
    if problem:
        raise ValueError(
            f"The partition {block.name!r} {problem}, so it has no posterior of its own to search "
            "or anneal. Use `pm.sample()`, which handles such models."
        )
    return block.publish()


def _refuse_unknowns(unknowns: Sequence[Any]) -> None:
    if unknowns:
        raise ValueError(
            "`pmp.sample` is for models whose only unknowns are partitions and their means, but "
            f"this one also has {', '.join(repr(rv.name) for rv in unknowns)}. Use `pm.sample()`, "
            "or fix them."
        )
