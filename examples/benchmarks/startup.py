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
IMPORTS = """
from time import perf_counter as now
times = [now()]
import pymc
times.append(now())
import pymc_partitions
times.append(now())
from pymc_partitions import *
times.append(now())
print(times[1] - times[0], times[2] - times[1], times[3] - times[1])
"""


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, check=True)


def tables(folder):
    runs = [list(map(float, python("-c", IMPORTS).stdout.split())) for _ in range(9)]
    names = ["import pymc", "import pymc_partitions", "from pymc_partitions import *"]
    times = pd.Series(np.median(runs, axis=0), names)
    yield "Imports", pd.DataFrame({"s": times, "% of PyMC's": 100 * times / times.iloc[0]})

    with TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
        times = {run: timed(python, QUICKSTART, **empty)[0] for run in ("first", "second")}
    yield "The quickstart, from empty caches", pd.Series(times, name="s").to_frame()
