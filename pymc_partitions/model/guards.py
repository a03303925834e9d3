"""Guards against uses of a model that would go wrong in silence, where PyMC offers no hook.

PyMC does not tell a variable which of its functions is using it, so these look at the call stack.
They raise or warn, and return nothing: no answer may depend on who asks for it. If PyMC renames
what `WATCHED` lists, only the guard is lost, and a test fails.
"""

import inspect
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pytensor.graph.basic import Variable

from pymc_partitions.design.alerts import warn
from pymc_partitions.model.graphs import evaluate, is_data
from pymc_partitions.storage.containers import USES_TREES, read_groups
from pymc_partitions.storage.fitted import read_copy


class Watched(NamedTuple):
    """A function of PyMC's since a major version, and the local variables that a guard reads."""

    module: str
    function: str
    names: tuple[str, ...]
    since: int = 5


_FORWARD = "pymc.sampling.forward", "sample_posterior_predictive"
WATCHED = {
    "prediction": Watched(*_FORWARD, ("model", "idata", "vars_in_trace")),
    "redrawing": Watched(*_FORWARD, ("sample_vars",), since=6),
    "extension": Watched(*_FORWARD, ("idata", "extend_inferencedata", "predictions")),
    "optimisation": Watched("pymc.tuning.starting", "_fit_MAP", ("vars", "start"), since=6),
    "smc": Watched("pymc.smc.kernels", "SMC_KERNEL.__init__", ()),
}


def _running(use: str) -> Mapping[str, Any] | None:
    """Return the watched variables, if that function is running and has set them all."""
    module, function, names, _ = WATCHED[use]
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_qualname == function and frame.f_globals.get("__name__") == module:
            found = frame.f_locals
            return {name: found[name] for name in names} if found.keys() >= set(names) else None
    return None


def refuse_smc() -> None:
    """Refuse to give `pm.sample_smc` the logp of the step prior, in whichever process."""
    if _running("smc") is not None:
        raise ValueError(
            "pm.sample_smc moves a partition by rounding Normal proposals, and would return a "
            "poor sample without notice. Use plain pm.sample(), or pmp.fit(..., method='smc')."
        )


def refuse_optimisation(means: Variable, partition: Variable, name: str, message: str) -> None:
    """Refuse to let `find_MAP` move means that the partition called `name` ties.

    In PyMC 6 it catches any error of the logp, and hands back its starting point.
    """
    if (call := _running("optimisation")) is not None and means in call["vars"]:
        state = evaluate(partition) if is_data(partition) else call["start"].get(name, 0)
        if not np.all(state):
            raise ValueError(message)


def refuse_prior_prediction(variable: Variable, parents: list[Variable]) -> None:
    """Refuse to predict from a fit with a partition or means that are drawn from their prior."""
    if (call := _running("prediction")) is None:
        return
    kept = {each.name for each in call["vars_in_trace"]}
    if variable.name not in {rv.name for rv in call["model"].free_RVs} - kept:
        return
    if variable.name in ((_running("redrawing") or {}).get("sample_vars") or ()):
        return
    constants = getattr(call["idata"], "constant_data", ())
    if any(x.name in kept or f"{x.name}_design" in constants for x in (variable, *parents)):
        raise ValueError(
            f"The result has no draws of {variable.name!r}, so predictions would come from its "
            "prior. Sample again without `keep_means=False`, and with it among any `var_names`."
        )


def warn_of_lost_record(name: str, values: NDArray) -> None:
    """Warn if PyMC 6 is about to put other `values` over a result's only copy of an array."""
    call = _running("extension") if USES_TREES else None
    if call is None or call["idata"] is None or call["predictions"]:
        return
    groups = read_groups(call["idata"])
    stored = groups["constant_data"].get(name) if "constant_data" in groups else None
    if not call["extend_inferencedata"] or stored is None or "record" in groups:
        return
    if name not in read_copy(groups) and not np.array_equal(stored, values, equal_nan=True):
        warn(
            f"Extending this result replaces its {name!r} by the model's, which differ, so its "
            "summaries and checks will not describe the data that were fitted. Load it again, "
            "and predict with `extend_inferencedata=False`."
        )
