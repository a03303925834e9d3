"""The smooth part of an ordered factor's steps.

Independent steps make a steady drift improbable, since many of them would have to agree. So the
steps that are cut share a few coefficients: a *trend*, which is the rise over the whole factor, and
cosines that bend it. Their sds fall with the frequency, which makes neighbouring steps alike.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

LEAST_LEVELS = 3
_LEVELS_PER_BEND, _MOST_BENDS = 3, 6
_FALL = 1.5  # a bend's sd falls with this power of its number of half waves


def shapes(n_steps: int, gaps: Sequence[float] | None) -> tuple[NDArray, NDArray]:
    """Return what each step rises by, in the trend and in the bends, as (step, shape) arrays.

    Without `gaps`, the levels are evenly spaced.
    """
    widths = np.ones((n_steps, 1)) if gaps is None else np.array(gaps, dtype=float)[:, None]
    widths /= widths.sum()
    waves = np.arange(1, 1 + min((n_steps - 1) // _LEVELS_PER_BEND, _MOST_BENDS))
    middles = np.cumsum(widths, axis=0) - widths / 2
    cosines = np.sqrt(2) * np.cos(np.pi * middles * waves)
    return widths, widths * cosines / waves**_FALL
