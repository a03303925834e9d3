"""Pilots must leave the approximation of a likelihood fitted where the posterior is."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_partitions as pmp
from pymc_partitions.linear.smc.bridge import Mover
from pymc_partitions.linear.smc.warmup import drop_lost


def test_a_strong_pure_interaction_in_rates_mixes_well():
    """Its scales lie far from their priors, and the first approximation far from the likelihood."""
    data = pd.DataFrame(list(np.ndindex(2, 2, 2, 2, 2)), columns=list("abcde"))
    rate = expit(4 * (data[list("abcd")].sum(axis=1) % 2) + 1.5)
    data["y"] = np.random.default_rng(0).binomial(480, rate)
    options = {"family": "binomial", "random_seed": 1, "progressbar": False}
    idata = pmp.fit("prop(y, 480) ~ pool(a, b, c, d, e)", data, **options)
    assert pmp.diagnostics(idata).ess > 400
    cells = pmp.summary(idata)
    assert (abs(cells["mean"] - rate) < 4 * cells["sd"]).all()


def test_a_pilot_far_out_along_a_separated_cell_does_not_replace_the_others():
    cell, rng = np.arange(12) % 3, np.random.default_rng(0)
    model = pmp.build_model("y ~ pool(a)", {"a": cell, "y": cell == 2}, family="bernoulli")
    target = model.block._target
    mover, finest = Mover(target), np.tile(target.groupings.position, (6, 1))
    states = mover.states(finest, np.tile([3.0, 0.0], (6, 1)), rng)
    # Of many far-out draws, the one that the approximation underrates most.
    far = states[:1].repeat(200)
    far["noise"] = 15 * rng.standard_normal(far["noise"].shape)
    states[0] = far[np.argmax(mover.scored(far)["error"])]
    assert states["error"][0] > states["error"][1:].max() + 50
    kept = drop_lost(target, np.tile(states, (3, 1)))[-1]
    np.testing.assert_array_equal(kept["noise"][1:], states["noise"][1:])
