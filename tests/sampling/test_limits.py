"""Past a limit the refusal comes before the allocation, which a cap on memory proves."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import resource
import numpy as np, pymc as pm, pymc_partitions as pmp

rng = np.random.default_rng(0)

def model(shape):
    data = {f"x{i}": rng.permutation(np.arange(5000) % levels) for i, levels in enumerate(shape)}
    with pm.Model() as built:
        partition = pmp.PartitionVariable("partition", pmp.Design(data, list(data)))
        pmp.GPriorNormal("y", partition, rng.normal(size=5000), sigma=1)
    return built

wide, columns = model([15] * 4), {name: rng.random(100_000) for name in "ab"}
ages = {name: np.arange(1000) for name in "abc"}
pmp.sample, pmp.rashomon_set
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, used + 2**28))
for call in (
    lambda: pmp.Design(columns, ["a", "b"]),
    lambda: pmp.Design(ages, ["a", "b", "c"]),
    lambda: pmp.sample(model=wide, method="exact"),
    lambda: pmp.sample(100_000, model=wide),
    lambda: pmp.rashomon_set(50, max_size=10**9, model=wide),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The cap is set in Linux's way.")
@pytest.mark.long
def test_refusals_under_a_memory_cap():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    assert done.returncode == 0, done.stderr
    cures = ["pd.qcut", "pd.qcut", "method='ais'", "keep_means=False", "Lower it"]
    for message, cure in zip(done.stdout.splitlines(), cures, strict=True):
        assert "limit" in message
        assert cure in message
