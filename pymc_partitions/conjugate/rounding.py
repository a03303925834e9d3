"""The refusal of data whose scores are so large that rounding would decide between partitions."""

import numpy as np

from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.design import Layout

# The rounding of one term. A log posterior sums several, and is off by up to about 0.05.
_MAX_ROUNDING = 0.005


def check_rounding(name: str, layout: Layout, family: PoolFamily) -> None:
    """Refuse a posterior that double precision cannot resolve."""
    magnitude = max(family.magnitude(profile.cells) for profile in layout.profiles)
    if magnitude * np.finfo(float).eps > _MAX_ROUNDING:
        raise ValueError(
            f"The log posteriors of {name!r} have terms of {magnitude:.0e}, so rounding would "
            f"decide the uncertain cuts. Double precision is lost because {family.too_sharp}."
        )
