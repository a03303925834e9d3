"""The methods that the paper compares, and its measures of error against the exact posterior."""

import logging
import time
import warnings

import numpy as np

import pymc_partitions as pmp

# The paper has 300 trajectories and 3,000 Metropolis-Hastings states. It does not give its ladder's
# length or its flips per rung.
METHODS = {
    "RPS": {"method": "rashomon"},
    "PB": {"method": "pac_bayes"},
    "AIS (paper)": {
        "method": "ais",
        "draws": 300,
        "chains": 1,
        "start": "paper",
        "move": "flip",
        "n_moves": 10,
    },
    "AIS (defaults)": {"method": "ais"},
    "MCMC": {"method": "mcmc", "draws": 3000, "chains": 1},
}


def fit(model, seed, **options):
    """Fit quietly, as the comparators are small on purpose. `diagnostics` keeps the warnings."""
    logging.getLogger("pymc").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmp.SamplingWarning)
        return pmp.sample(model=model, random_seed=seed, progressbar=False, **options)


def measure(model, exact, name, epsilon, seed):
    """Return one method's errors against the `exact` summary, and its run time."""
    # The chain needs no Rashomon set.
    options = METHODS[name] | ({} if name == "MCMC" else {"epsilon": epsilon})
    began = time.perf_counter()
    idata = fit(model, seed, **options)
    seconds = time.perf_counter() - began
    found = pmp.summary(idata)
    shared = np.minimum(found["upper"], exact["upper"]) - np.maximum(found["lower"], exact["lower"])
    widths = found["upper"] - found["lower"] + exact["upper"] - exact["lower"]
    shared = shared.clip(lower=0)
    return {
        "method": name,
        "states": idata["particles"]["group"].size,
        "ESS ratio": pmp.diagnostics(idata).ess_ratio,
        **{f"L1 {c}": (found[c] - exact[c]).abs().mean() for c in ("mean", "lower", "upper")},
        "IoU": (shared / (widths - shared)).mean(),
        "seconds": seconds,
    }


def warm_up(model):
    """Load the compiled kernels, so that no method's time includes that."""
    for options in METHODS.values():
        fit(model, 0, **options)
