"""Tell the caller of `sample` what the diagnostics find."""

import logging
from collections.abc import Sequence
from typing import Any

from pymc_partitions.annealing.health import SamplingWarning
from pymc_partitions.design.alerts import warn
from pymc_partitions.results.diagnostics import diagnose, misfits
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.record import Record

_log = logging.getLogger("pymc.partitions")


def warn_of_concerns(idata: Any, records: Sequence[Record], method: str, cores: int | None) -> None:
    for record in records:
        result = Result(idata, record.name)
        # An exact result has no sampling error to look for.
        found = None if method == "exact" else diagnose(result, cores)
        if not (concerns := misfits(result) if found is None else found.warnings):
            continue
        message = "\n".join(concerns)
        if len(records) > 1:
            message = f"For {record.name!r}: {message}"
        if found is not None and found.truncated and not misfits(result):
            # Truncation is what was asked for, so it is a notice.
            _log.warning(message)
        else:
            warn(message, SamplingWarning)
