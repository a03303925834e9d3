"""Everything in which PyMC 5 and PyMC 6 differ, as far as models and steps go.

PyMC does not tell a variable which of its functions is using it. Where a wrong answer would follow,
the variable looks up that call. If PyMC renames what is read there, only the guard is lost, and
its test fails.
"""

import inspect
import traceback
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc.step_methods
from numpy.typing import NDArray
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import SequentialGraphRewriter


class ChainStep(BlockedStep):
    """A step that is told when a chain begins, whichever hook PyMC uses to seed it."""

    rng: np.random.Generator

    @abstractmethod
    def _begin_chain(self) -> None:
        """Forget the previous chain: with one core, a single object serves them all."""

    def set_rng(self, rng: Any) -> None:
        """Begin a chain in PyMC 5."""
        self.rng = get_random_generator(rng, copy=False)
        self._begin_chain()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain in PyMC 6."""
        self.set_rng(rng)


class InlinedRV(SymbolicRandomVariable):
    """A variable whose graph the backends inline, and which runs in Python where they do not.

    `model_to_graphviz` draws it once to learn its shape. Compiling that to C takes half a minute.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if not hasattr(SymbolicRandomVariable, "link_mode"):
            kwargs["mode"] = Mode("py", "minimum_compile")
        super().__init__(*args, **kwargs)

    def link_mode(self, impl: str | None) -> Mode:
        """Choose the mode in PyMC 6."""
        return Mode("py", SequentialGraphRewriter())

    def update(self, node: Any) -> Any:
        """Return the generators' updates. PyMC asks for them if it is about to draw the node."""
        _refuse_prior_prediction(node)
        return super().update(node)


def register_step(step: type[BlockedStep]) -> None:
    """Let `pm.sample` choose `step`. The list at `pm.STEP_METHODS` is deprecated."""
    if step not in pymc.step_methods.STEP_METHODS:
        pymc.step_methods.STEP_METHODS.append(step)


def _call_of(function: str) -> Mapping[str, Any]:
    """Return the local variables of the running call of one of PyMC's functions, if any."""
    frame = inspect.currentframe()
    while frame is not None:
        is_pymc = frame.f_globals.get("__name__", "").startswith("pymc.")
        if is_pymc and frame.f_code.co_name == function:
            return frame.f_locals
        frame = frame.f_back
    return {}


def is_sampling() -> bool:
    """Tell whether `pm.sample` is running."""
    return bool(_call_of("sample"))


def is_smc() -> bool:
    """Tell whether `pm.sample_smc` is setting up its kernel, in whichever process."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return any(frame.f_globals.get("__name__", "").startswith("pymc.smc.") for frame in frames)


def predicted_constant(name: str) -> NDArray | None:
    """Return data as they are in the result that `pm.sample_posterior_predictive` is extending."""
    call = _call_of("sample_posterior_predictive")
    constants = getattr(call.get("idata"), "constant_data", None)
    if not call.get("extend_inferencedata") or constants is None or name not in constants:
        return None
    array, coords = constants[name], call["model"].coords
    labels = {dim: list(coords.get(dim) or ()) for dim in array.dims}
    if not all(set(array[dim].values.tolist()) <= set(own) for dim, own in labels.items()):
        return None
    return array.reindex(labels).values


def _refuse_prior_prediction(node: Any) -> None:
    """Refuse to predict from a fit with a partition or means that are drawn from their prior."""
    call = _call_of("sample_posterior_predictive")
    if "vars_in_trace" not in call:
        return
    variable, model = node.outputs[-1], call["model"]
    kept = {each.name for each in call["vars_in_trace"]}
    if variable.name not in {rv.name for rv in model.free_RVs} - kept:
        return
    if variable.name in (call.get("sample_vars") or ()):
        return
    constants = getattr(call.get("idata"), "constant_data", ())
    related = [variable, *(x for x in node.inputs if isinstance(_op_of(x), InlinedRV))]
    if any(x.name in kept or f"{x.name}_design" in constants for x in related):
        raise ValueError(
            f"The result has no draws of {variable.name!r}, so predictions would come from its "
            "prior. Sample again without `keep_means=False`, and with it among any `var_names`."
        )


def _op_of(variable: Any) -> Any:
    return None if variable.owner is None else variable.owner.op


def optimized_start(value: Any) -> Mapping[str, NDArray] | None:
    """Return the starting point of PyMC 6's `find_MAP`, if it is about to move this variable.

    It catches any error of the logp, and hands back that point.
    """
    call = _call_of("_fit_MAP")
    return call.get("start") if value in (call.get("vars") or ()) else None
