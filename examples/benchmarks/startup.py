"""The cost of importing, and of the first and the second run."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from problems import timed

QUICKSTART = Path(__file__).parents[1] / "quickstart.py"
# PyMC 6 leaves ArviZ and Numba to its first `sample`; PyMC 5 imports them at once.
IMPORTS = (
    "import pymc",
    "import pymc_partitions",
    "import arviz, numba",
    "from pymc_partitions import *",
)
REGRESSION = """
import numpy as np, pymc as pm
x, noise = np.random.default_rng(0).normal(size=(2, 200))
with pm.Model():
    mu = pm.Normal("intercept") + pm.Normal("slope") * x
    pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=x + noise)
    pm.sample(progressbar=False, random_seed=0)
"""
STOPWATCH = "from time import perf_counter as now; t = now(); {}; print(now() - t)"


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def tables():
    script = "\n".join(map(STOPWATCH.format, IMPORTS))
    runs = [list(map(float, python("-c", script).stdout.split())) for _ in range(9)]
    times = pd.Series(np.median(runs, axis=0), IMPORTS)
    shares = {"s": times, "% of PyMC's": 100 * times / times.iloc[0]}
    yield "Imports, one after another", pd.DataFrame(shares)

    times = {}
    for name, arguments in {"quickstart": [QUICKSTART], "regression": ["-c", REGRESSION]}.items():
        with TemporaryDirectory() as cache:
            empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
            times[name] = {r: timed(python, *arguments, **empty)[0] for r in ("first", "second")}
    table = pd.DataFrame(times).eval("ratio = quickstart / regression")
    yield "Seconds from empty caches (target for the first run: a ratio of 1.5)", table
