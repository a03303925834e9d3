"""The one place that knows which engine samples which variables of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_partitions.model.conjugate.block import ConjugateBlock
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.tied import TiedRV
from pymc_partitions.model.interface import Sampler, VariableBlock
from pymc_partitions.model.linear.block import StepBlock
from pymc_partitions.model.linear.built import BuiltBlock
from pymc_partitions.model.linear.steps import StepRV
from pymc_partitions.model.partition import PartitionRV
from pymc_partitions.storage.record import choose_partition


def is_ours(rv: Variable, model: pm.Model | None) -> bool:
    """Tell whether the step claims a free variable, whose model may be unknown."""
    is_own = rv.owner is not None and isinstance(rv.owner.op, PartitionRV | TiedRV | StepRV)
    return is_own or (model is not None and BuiltBlock.of(model) is not None)


def find_blocks(
    model: pm.Model, wanted: Sequence[Variable], compile_kwargs: Mapping[str, Any] | None = None
) -> list[VariableBlock]:
    """Pair the free partitions with their means; keep the pairs that hold a `wanted` one."""
    if wanted and (built := BuiltBlock.of(model)) is not None:
        return [built]
    steps = StepBlock.find(model, compile_kwargs)
    taken = {rv for block in steps for rv in block.variables}
    ours = [rv for rv in model.free_RVs if is_ours(rv, model) and rv not in taken]
    if idle := [rv.name for rv in ours if isinstance(rv.owner.op, StepRV)]:
        raise ValueError(
            f"{', '.join(map(repr, idle))} belong to means that the model no longer has. Drop them "
            "with `pm.do(..., prune_vars=True)`."
        )
    pairs = [
        (rv.owner.inputs[2] if rv.owner.inputs[2] in ours else None, rv)
        for rv in ours
        if isinstance(rv.owner.op, TiedRV)
    ]
    paired = {rv for pair in pairs for rv in pair}
    pairs += [(rv, None) for rv in ours if rv not in paired]
    blocks: list[VariableBlock] = [
        ConjugateBlock(PooledGraph(model, *pair, compile_kwargs))
        for pair in pairs
        if set(pair) & set(wanted)
    ]
    return blocks + [block for block in steps if set(block.variables) & set(wanted)]


def find_claims(model: pm.Model) -> dict[Variable, Variable]:
    """Map each slope or scale that the step takes from NUTS to a variable of its block."""
    ours = [rv for rv in model.free_RVs if is_ours(rv, model)]
    try:
        blocks = find_blocks(model, ours) if 0 < len(ours) < len(model.free_RVs) else []
    except ValueError:
        # The step will say why, unless the user has given the partition another.
        return {}
    return {rv: block.variables[0] for block in blocks for rv in getattr(block, "claimed", ())}


def read_sampler(model: pm.Model, var_name: str | None) -> Sampler:
    """Return one partition's sampler, whatever other unknowns the model has."""
    return _choose(_with_outcome(model), var_name)


def read_samplers(model: pm.Model, var_name: str | None) -> list[Sampler]:
    """Return the samplers to run, if the model has no other unknowns."""
    # First, since reading a block would refuse some of them less helpfully.
    _refuse_unknowns([rv for rv in model.free_RVs if not is_ours(rv, model)])
    blocks = _with_outcome(model)
    if var_name is not None or not blocks:
        return [_choose(blocks, var_name)]
    covered = {rv for block in blocks.values() for rv in block.variables}
    _refuse_unknowns([rv for rv in model.free_RVs if rv not in covered])
    return [block.sampler() for block in blocks.values()]


def _with_outcome(model: pm.Model) -> dict[str, VariableBlock]:
    return {block.name: block for block in find_blocks(model, model.free_RVs) if block.has_outcome}


def _choose(blocks: Mapping[str, VariableBlock], var_name: str | None) -> Sampler:
    return blocks[choose_partition(list(blocks), var_name, "model")].sampler()


def _refuse_unknowns(unknowns: Sequence[Any]) -> None:
    if unknowns:
        raise ValueError(
            "`pmp.sample` is for models whose only unknowns are partitions and their means, but "
            f"this one also has {', '.join(repr(rv.name) for rv in unknowns)}. Use `pm.sample()`, "
            "or fix them."
        )
