"""Tell the caller of `sample` what the diagnostics find."""

import logging
from collections.abc import Sequence
from typing import Any

from pymc_partitions.annealing.health import MisfitWarning, MonteCarloWarning, WeakDataWarning
from pymc_partitions.design.alerts import warn
from pymc_partitions.results.diagnostics import long_tails, misfits, monte_carlo
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.record import Record

_log = logging.getLogger("pymc.partitions")


def warn_of_concerns(idata: Any, records: Sequence[Record], method: str, cores: int | None) -> None:
    """Issue one warning for each partition and kind of concern."""
    for record in records:
        result = Result(idata, record.name)
        prefix = f"For {record.name!r}: " if len(records) > 1 else ""
        # An exact result has no sampling error to look for.
        errors = [] if method == "exact" else monte_carlo(result, cores).warnings
        if result.sample.truncated:
            # Truncation is what was asked for, so it is a notice.
            _log.warning(prefix + "\n".join(errors))
            errors = []
        kinds = {
            MisfitWarning: misfits(result),
            MonteCarloWarning: errors,
            WeakDataWarning: long_tails(result),
        }
        for category, concerns in kinds.items():
            if concerns:
                warn(prefix + "\n".join(concerns), category)
