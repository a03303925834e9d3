"""Check what the quickstart leaves out: the step beside NUTS, saving, a figure, BLAS's threads."""

import tempfile
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from threadpoolctl import threadpool_info

import pymc_partitions as pmp

if __name__ == "__main__":
    dose = np.repeat([1, 2, 5, 10], 30)
    y = np.random.default_rng(0).normal(3.0 * (dose >= 5))
    with pm.Model():
        partition = pmp.PartitionVariable("partition", pmp.Design({"dose": dose}, "dose"))
        pmp.GPriorNormal("y", partition, y, sigma=pm.HalfNormal("sigma", 2))
        idata = pm.sample(300, tune=200, chains=2, cores=1, random_seed=0, progressbar=False)
    assert "tree_depth" in idata["sample_stats"], "NUTS did not run."
    summary = pmp.summary(idata)
    np.testing.assert_allclose(summary["mean"], [0, 0, 3, 3], atol=0.4)
    with tempfile.TemporaryDirectory() as folder:
        idata.to_netcdf(saved := str(Path(folder, "result.nc")))
        pd.testing.assert_frame_equal(pmp.summary(az.from_netcdf(saved)), summary)
        pmp.plot_pools(idata).figure.savefig(Path(folder, "pools.png"))
    assert any(each["user_api"] == "blas" for each in threadpool_info()), "BLAS is not found."
    print(f"The step runs beside NUTS on PyMC {pm.__version__}.")
