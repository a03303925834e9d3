"""The one place that knows which engine samples which variables of a model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from pymc_partitions.linear.methods import refuse_listing
from pymc_partitions.model.conjugate.block import ConjugateBlock
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.tied import TiedRV
from pymc_partitions.model.general.block import GeneralBlock
from pymc_partitions.model.general.means import SteppedMeans
from pymc_partitions.model.interface import Sampler, VariableBlock
from pymc_partitions.model.linear.built import BuiltBlock
from pymc_partitions.model.linear.steps import StepRV
from pymc_partitions.model.partition import PartitionRV
from pymc_partitions.storage.record import choose_partition


def is_ours(rv: Variable, model: pm.Model | None) -> bool:
    """Tell whether the step claims a free variable, whose model may be unknown."""
    is_own = rv.owner is not None and isinstance(rv.owner.op, PartitionRV | TiedRV | StepRV)
    return is_own or (model is not None and BuiltBlock.of(model) is not None)


def _find_means(
    model: pm.Model, wanted: Sequence[Variable], compile_kwargs: Mapping[str, Any] | None = None
) -> tuple[list[SteppedMeans], list[ConjugateBlock]]:
    """Pair the free partitions with their means; keep the pairs that hold a `wanted` one."""
    steps = SteppedMeans.find(model)
    taken = {rv for part in steps for rv in (part.partition, *part.variables)}
    ours = [rv for rv in model.free_RVs if is_ours(rv, None) and rv not in taken]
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
    graphs = [PooledGraph(model, *own, compile_kwargs) for own in pairs if set(own) & set(wanted)]
    shared = {part.partition for part in steps if {part.partition, *part.variables} & set(wanted)}
    return [part for part in steps if part.partition in shared], list(map(ConjugateBlock, graphs))


def find_blocks(
    model: pm.Model,
    wanted: Sequence[Variable],
    compile_kwargs: Mapping[str, Any] | None = None,
    flips: bool = False,
) -> list[VariableBlock]:
    """Return the step's blocks that hold the `wanted` variables. Only conjugate ones have flips."""
    if wanted and (built := BuiltBlock.of(model)) is not None:
        return [built]
    steps, pools = _find_means(model, wanted, compile_kwargs)
    joint = [block for block in pools if not flips and block.moves_with_others()]
    blocks: list[VariableBlock] = [block for block in pools if block not in joint]
    return blocks + [GeneralBlock(model, steps, joint, compile_kwargs)] * bool(steps or joint)


def find_claims(model: pm.Model) -> dict[Variable, Variable]:
    """Map each other unknown that the step takes from NUTS to a variable of its block."""
    ours = [rv for rv in model.free_RVs if is_ours(rv, model)]
    try:
        blocks = find_blocks(model, ours) if 0 < len(ours) < len(model.free_RVs) else []
    except ValueError:
        # The step will say why, unless the user has given the partition another.
        return {}
    return {rv: block.variables[0] for block in blocks for rv in getattr(block, "claimed", ())}


def _choose(model: pm.Model, var_name: str | None) -> ConjugateBlock | None:
    """Return the block that a partition's name, or that of its means, picks; None for steps."""
    steps, pools = _find_means(model, model.free_RVs)
    found: dict[str, ConjugateBlock | None] = {part.partition_name: None for part in steps}
    found |= {block.name: block for block in pools if block.has_outcome}
    means = {part.name: part.partition_name for part in steps}
    means |= {block.variables[-1].name: block.name for block in pools}
    return found[choose_partition(list(found), means.get(var_name or "", var_name), "model")]


def read_sampler(model: pm.Model, var_name: str | None) -> Sampler:
    """Return the sampler of one partition that has a posterior of its own."""
    if (built := BuiltBlock.of(model)) is not None:
        choose_partition(
            [built.name], None if var_name == built.record.means else var_name, "model"
        )
        return built
    return (_choose(model, var_name) or refuse_listing()).sampler()


def read_samplers(model: pm.Model, var_name: str | None) -> list[Sampler]:
    """Return the samplers to run: closed forms where there are nothing but conjugate means."""
    if BuiltBlock.of(model) is not None:
        return [read_sampler(model, var_name)]
    others = [rv for rv in model.free_RVs if not is_ours(rv, model)]
    # First, since reading a block would refuse some of them less helpfully.
    _refuse_discrete([rv for rv in others if "float" not in rv.dtype])
    steps, pools = _find_means(model, model.free_RVs)
    if var_name is not None or not (steps or any(block.has_outcome for block in pools)):
        chosen = _choose(model, var_name)
        if chosen is not None and not others and not chosen.needs_gradient:
            return [chosen.sampler()]
    _refuse_discrete([block.variables[0] for block in pools if not block.has_outcome])
    if steps or others or any(block.needs_gradient for block in pools):
        for block in pools:
            block.check_joint()
        return [*GeneralBlock(model, steps, pools).samplers()]
    return [block.sampler() for block in pools]


def _refuse_discrete(unknowns: Sequence[Any]) -> None:
    if unknowns:
        raise ValueError(
            "`pmp.sample` is for models whose unknowns are partitions, their means and continuous "
            f"variables, but this one also has {', '.join(repr(rv.name) for rv in unknowns)}. Use "
            "`pm.sample()`, or fix them."
        )
