"""A fit with awkward labels, which the tests of figures and of reports share."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_partitions as pmp

# The first and third arms are alike, as are the second and fourth.
ARMS = ["$5 or $6", "<b>bold</b>", "_x", "plain & <script>"]


@cache
def trial():
    """Return Binomial rows in which one cell is empty. Only the step from dose 2 to 3 is real."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(product(ARMS, [1, 2, 3], range(4)), columns=["arm", "dose", "batch"])
    data = data[(data["arm"] != "_x") | (data["dose"] != 1)].reset_index(drop=True)
    data["sown"], data["heat"] = rng.integers(40, 200, len(data)), rng.normal(size=len(data))
    odds = -1.0 + 1.5 * data["arm"].isin(ARMS[1::2]) + (data["dose"] == 3) + 0.3 * data["heat"]
    return data.assign(grown=rng.binomial(data["sown"], expit(odds)))


@cache
def trial_fit():
    formula = "prop(grown, sown) ~ pool(unordered(arm), dose) + heat"
    return pmp.fit(formula, trial(), family="binomial", progressbar=False, random_seed=1)
