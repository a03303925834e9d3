import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit

import pymc_partitions as pmp

DATA = pd.DataFrame({"dose": [1, 1, 2, 2, 3, 3], "y": [0.1, 0.5, 1.2, 0.8, 2.0, 2.6]})
ERRORS = (ValueError, TypeError)


def refused(outcome, message, data=DATA, counts=None, **options):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", pmp.Design(data, "dose", counts=counts))
        options = {key: value() if callable(value) else value for key, value in options.items()}
        before = set(model.named_vars)
        with pytest.raises(ERRORS, match=message):
            outcome("y", partition, **options)
    # A notebook user corrects the call and runs it again.
    assert set(model.named_vars) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": [1.0, np.nan, 2, np.nan, 3, 4]}, "`observed` has 2 missing values.*drop"),
        ({"observed": [1.0, np.inf, 2, 1, 3, 4]}, "`observed` has 1 infinite value"),
        ({"observed": [1.0, 2.0]}, "2 values, but the design has 6 rows"),
        ({"observed": DATA["y"][::-1]}, "index of `observed` disagrees.*Align"),
        ({"observed": "y"}, "pass the column itself"),
        ({"observed": np.full(6, 0.1)}, "`observed` is constant, .*right column"),
        ({"observed": DATA["dose"] * 0.1}, "constant within every cell.*Pass `sigma`"),
        ({"observed": None}, "Without `observed`.*Pass both"),
        ({"sigma": 0}, "`sigma` must be finite and positive"),
        ({"sigma": np.ones(6)}, "`sigma` must be a single number.*`weights`"),
        ({"sigma": "auto"}, "`sigma` must be a number or a PyMC expression"),
        ({"g": -1}, "`g` must be finite and positive"),
        ({"mu": np.nan}, "`mu` must be finite"),
        ({"weights": [1, 1, 0, 1, 1, 1]}, "`weights` must be finite and positive, but 1 of"),
        ({"weights": [1e-20, 1e-20, 1, 1, 1, 1]}, "lost to rounding"),
        ({"weights": lambda: pm.HalfNormal("w", shape=6)}, "`weights` depends on a random"),
        ({"offset": [1, 2]}, "`offset` has 2 values"),
        ({"offset": lambda: pm.Normal("b", shape=4)}, "`offset` has shape"),
        ({"offset": lambda: pm.Normal("b", shape=6)}, "`sigma` cannot be estimated.*prior"),
        ({"variance": np.ones(6)}, "design has no `counts`"),
        ({"cell": lambda: pm.Data("cell", np.zeros(6, int))}, "`cell` must start as"),
        ({"cell": np.zeros(6)}, "`cell` must hold whole numbers"),
        ({"means": "partition"}, "already has a variable 'partition'"),
        ({"means": "y"}, "`means` must differ"),
        ({"dims": "row"}, "`dims` names 'row'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_normal(options, message):
    refused(pmp.GPriorNormal, message, **{"observed": DATA["y"]} | options)


def test_no_replicates():
    data = DATA[::2]
    refused(pmp.GPriorNormal, "No cell has replicates.*HalfNormal", data, observed=data["y"])


def test_groups_without_variances():
    data = DATA[::2].assign(size=5)
    refused(pmp.GPriorNormal, "need `variance`", data, "size", observed=data["y"])
    options = {"observed": data["y"], "variance": [1, np.nan, 1]}
    refused(pmp.GPriorNormal, "`variance` has 1 missing value", data, "size", **options)


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        (pmp.PooledBinomial, {"observed": DATA["y"]}, "whole numbers.*not rates"),
        (pmp.PooledBinomial, {}, "above `n` in 4 rows"),
        (pmp.PooledBinomial, {"n": 3.5}, "`n` must hold whole numbers"),
        (pmp.PooledBinomial, {"n": 5, "alpha": 0}, "`alpha` must be finite and positive"),
        (pmp.PooledPoisson, {"observed": -DATA["dose"]}, "`observed` must be finite and 0 or more"),
        (pmp.PooledPoisson, {"exposure": [0, 1, 1, 1, 1, 1]}, "`exposure` is 0"),
        (pmp.PooledPoisson, {"beta": -2}, "`beta` must be finite and positive"),
        (pmp.PooledPoisson, {"exposure": lambda: pm.HalfNormal("e")}, "Pass both `alpha`"),
    ],
)
def test_counts(outcome, options, message):
    refused(outcome, message, **{"observed": DATA["dose"]} | options)


def test_partitions(small):
    with pm.Model():
        with pytest.raises(ValueError, match="`penalty` must be finite and 0 or more"):
            pmp.PartitionVariable("partition", small.design, -1)
        with pytest.raises(TypeError, match=r"must be a `pmp.Design`"):
            pmp.PartitionVariable("partition", small.data)
        with pytest.raises(TypeError, match=r"single `pmp.PartitionVariable`"):
            pmp.GPriorNormal("y", small.design, small.y)
        partition = pmp.PartitionVariable("partition", pmp.Design(DATA, "dose"))
        with pytest.raises(ValueError, match="no partition with an outcome"):
            pmp.sample()
        pmp.PoolMeans("level", partition)
        with pytest.raises(ValueError, match="already has pool means"):
            pmp.GPriorNormal("y", partition, DATA["y"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nuts"}, "`method` must be one of 'auto'"),
        ({"draws": 0}, "`draws` must be at least 1"),
        ({"chains": 2.5}, "`chains` must be a whole number"),
        ({"cores": 0}, "`cores` must be at least 1"),
        ({"epsilon": -1}, "`epsilon`.*0 or more"),
        ({"random_seed": -1}, "`random_seed` must be"),
        ({"ladder": [0, 0.5]}, "rise strictly from 0 to 1"),
        ({"ladder": [0, 1], "n_rungs": 3}, "leave `n_rungs` out"),
        ({"move": "jump"}, "`move` must be one of"),
        ({"start": {"seeds": 1}}, "positive 'uniform' share"),
        ({"start": {"seeds": 0.5, "uniform": 0.1}}, "must sum to 1"),
        ({"seeds": [[0, 1]]}, "rows of 6 zeros and ones"),
        ({"seeds": [[0] * 6], "epsilon": 1}, "Leave out `epsilon`"),
        ({"tune": 10}, "`tune` has no effect.*'mcmc'"),
        ({"method": "exact", "move": "flip"}, "`move` has no effect"),
        ({"var_name": "y"}, "no partition 'y'.*'partition'"),
        ({"executor": 4}, "`executor` must be"),
    ],
    ids=str,
)
def test_sample(small, options, message):
    with pytest.raises(ERRORS, match=message):
        fit(small.model(), **options)
