"""What cannot be sampled correctly fails; it never returns a wrong posterior."""

import inspect
from importlib import import_module
from operator import attrgetter

import numpy as np
import pymc as pm
import pytest
from cases import fit

import pymc_partitions as pmp
from pymc_partitions.model.guards import WATCHED

ROUTE = r"plain pm.sample\(\), or pmp.sample"


@pytest.mark.parametrize("use", WATCHED)
def test_pymc_still_has_what_the_guards_read(use):
    module, function, names, since = WATCHED[use]
    if int(pm.__version__.split(".")[0]) < since:
        pytest.skip(f"It came with PyMC {since}.")
    found = inspect.unwrap(attrgetter(function)(import_module(module)))
    assert (found.__globals__["__name__"], found.__code__.co_qualname) == (module, function)
    assert set(names) <= {*found.__code__.co_varnames, *found.__code__.co_cellvars}


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_pymcs_smc(small):
    with pytest.raises(Exception, match=ROUTE):
        pm.sample_smc(200, chains=1, cores=1, model=small.model(), progressbar=False, random_seed=0)


@pytest.mark.usefixtures("interpreted")
def test_advi(small):
    with pytest.raises(Exception, match="Discrete variables are not supported"):
        pm.fit(10, model=small.model(), progressbar=False)
    fixed = pm.do(small.model(), {"partition": np.zeros(6, dtype=int)})
    with pytest.raises(ValueError, match=ROUTE):
        pm.fit(10, model=fixed, progressbar=False)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_external_nuts(small, sampler):
    with pytest.raises(ValueError, match=r"NUTS alone|requires all variables"):
        fit(small.model(), "pm.sample", nuts_sampler=sampler)


@pytest.mark.parametrize("step", [pm.NUTS, pm.Metropolis])
def test_another_step_on_the_means(small, step):
    with small.model() as model, pytest.raises(ValueError, match=ROUTE):
        fit(model, "pm.sample", step=step([model["y_mean"]]))


def test_a_partition_that_enters_the_logp_without_means(small):
    with pm.Model() as model:
        pm.Normal("z", pmp.PartitionVariable("partition", small.design).sum(), observed=2.0)
    with pytest.raises(ValueError, match=r"used by 'z'.*PoolMeans"):
        fit(model, "pm.sample")


def test_other_unknowns_have_no_closed_form(small, interpreted):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.GPriorNormal("y", partition, small.y, sigma=pm.HalfNormal("sigma"))
    with pytest.raises(ValueError, match=r"'sigma'.*pm.sample\(\)"):
        pmp.rashomon_set(model=model)
    with pytest.raises(ValueError, match=r"closed form.*'ais'"):
        pmp.sample(model=model, method="exact")
    with pytest.raises(ValueError, match="not 'sigma'"):
        pmp.RashomonAIS([model["sigma"]], model=model)


def test_observing_impossible_data(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.PooledBinomial("y", partition, None, alpha=1, beta=1)
    with pytest.raises(ValueError, match=r"has 'y'.*pm.sample\(\)"):
        fit(model)
    with pytest.raises(ValueError, match="impossible under the likelihood"):
        fit(pm.observe(model, {"y": np.full(len(small.y), 2)}))
