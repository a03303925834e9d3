"""The likelihoods of `fit`. A family is one file here, and one entry in `FAMILIES`."""

import difflib
import re
from typing import Any

from .base import Family
from .bernoulli import Bernoulli
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .student_t import StudentT

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        StudentT(),
        Gamma(),
        Bernoulli(),
        Binomial(),
        Poisson(),
        NegativeBinomial(),
    )
}


def family_named(name: Any) -> Family:
    """Look a family up, and refuse an unknown one."""
    choices = ", ".join(map(repr, FAMILIES))
    if not isinstance(name, str):
        raise TypeError(f"family must be one of {choices}, not {type(name).__name__}.")
    if name not in FAMILIES:
        known = {word: key for key, own in FAMILIES.items() for word in (key, *own.synonyms)}
        close = difflib.get_close_matches(re.sub(r"[\W_]", "", name.lower()), known, 1, 0.8)
        cure = "For another likelihood, write the model in PyMC with pmp.StepMeans."
        cure = f"Did you mean {known[close[0]]!r}?" if close else cure
        raise ValueError(f"family is {name!r}, but must be one of {choices}. {cure}")
    return FAMILIES[name]
