"""Each step of the recipe for a new family, if left out, fails loudly."""

import numpy as np
import pymc as pm
import pytest
from cases import fit

import pymc_partitions as pmp
from pymc_partitions.conjugate.families import switch
from pymc_partitions.conjugate.families.base import Constants
from pymc_partitions.conjugate.families.poisson import GammaPoisson
from pymc_partitions.model.conjugate.outcome import OutcomeBuilder
from pymc_partitions.model.conjugate.tied import TiedGammaRV, TiedRV

CONSTANTS = Constants(g=1.0, empty_precision=1.0, alpha=1.0, beta=1.0)


class Novel(GammaPoisson):
    name = "novel"


def model_with(small, op):
    with pm.Model() as model:
        outcome = OutcomeBuilder("y", pmp.PartitionVariable("partition", small.design))
        one = pm.math.ones((), dtype="float64")
        means = outcome.add_means(op, one, one)
        outcome.add_rows(pm.Poisson, means[outcome.cell], observed=np.ones(len(small.y), int))
    return model


def test_a_tied_variable_must_say_how_to_read_its_rows(small):
    class Incomplete(TiedRV):
        family, parameters, distribution = Novel, ("alpha", "beta"), pm.Gamma

    with pytest.raises(TypeError, match=r"abstract.*match.*prior_mean.*raw_parts.*reduce"):
        model_with(small, Incomplete)


def test_a_family_that_the_kernels_lack_is_not_taken_for_a_poisson(small):
    class NovelRV(TiedGammaRV):
        family = Novel

        def reduce(self, rows, params):
            return Novel(**vars(super().reduce(rows, params)))

    with pytest.raises(NotImplementedError, match="do not know the family Novel"):
        fit(model_with(small, NovelRV))


@pytest.mark.parametrize("kind", [*switch.KINDS, max(switch.KINDS) + 1])
def test_the_kernels_have_a_branch_for_each_kind_and_no_other(kind):
    values = [
        switch.pool_score(kind, CONSTANTS, 2.0, 3.0, 1.0),
        *switch.pool_posterior(kind, CONSTANTS, 2.0, 3.0, 1.0),
        switch.pool_draw(kind, 2.0, 3.0, np.random.default_rng(0)),
    ]
    assert np.isfinite(values).tolist() == [kind in switch.KINDS] * 6
