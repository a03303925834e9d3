"""The priors in force, and how to see whether a conclusion depends on them."""

import numpy as np

from pymc_partitions.plots.wording import numbers
from pymc_partitions.reporting.subject import Subject, series
from pymc_partitions.storage.linear_record import LinearRecord

# A prior that is this many times off is still plausible.
_DOUBT = 3


def describe_priors(subject: Subject) -> list[str]:
    result, record = subject.result, subject.result.record
    if result.formula is None or not isinstance(record, LinearRecord) or not result.has_steps:
        return []
    if (priors := record.priors) is None:
        return [
            "An earlier version fitted this, with a prior that shrinks the large effects of small "
            "experiments too much. If this is one, fit it again."
        ]
    posterior, clauses = result.groups["posterior"], []
    steps = [] if priors.step is None else [priors.step]
    if steps:
        clauses.append(f"a typical step between levels is {steps[0]:g}, as given")
    elif all(name in posterior for name in record.scales):
        scales = {name: float(np.median(result.draws(name))) for name in record.scales}
        factors: dict[str, list[str]] = {}
        for factor, step in record.typical_steps(scales).items():
            factors.setdefault(numbers([step], 3 * step)[0], []).append(factor)
            steps.append(step)
        sizes = [size + f" for {series(own)}" * (len(factors) > 1) for size, own in factors.items()]
        clauses += [f"a typical step between levels is {' and '.join(sizes)}"] * bool(sizes)
    if clauses:
        clauses[0] += subject.link_scale + " (from the study's size and noise)" * (not priors.step)
    clauses.append(f"the chance of pooling is {priors.pooling:g}")
    if len(result.layout.factors) > 1 and subject.order != 1:
        clauses.append(f"a typical interaction is {priors.interaction:g} of a step")
    trials = ["`priors={'pooling': 0.5}`" if priors.pooling < 0.4 else "`priors={'pooling': 0.1}`"]
    if steps:
        low, high = (float(f"{x:.1g}") for x in (min(steps) / _DOUBT, max(steps) * _DOUBT))
        trials.insert(0, f"`priors={{'step': {low:g}}}`, then {high:g}")
    return [
        f"Priors: {'; '.join(clauses)}. To see whether a conclusion depends on them, fit again "
        f"with {', and with '.join(trials)}."
    ]
