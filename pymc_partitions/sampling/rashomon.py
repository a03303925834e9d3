"""`rashomon_set`: the best partitions of a model."""

import pymc as pm

from pymc_partitions.annealing.arguments import tolerance
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.model.engines import read_sampler
from pymc_partitions.partitions.rashomon import RashomonSet
from pymc_partitions.partitions.settings import Seeding, read_size


def rashomon_set(
    epsilon: float | None = None,
    *,
    max_size: int | None = None,
    model: pm.Model | None = None,
    var_name: str | None = None,
) -> RashomonSet:
    """List the partitions whose log posterior is within `epsilon` of the best.

    A bounded search proves the set complete, across profiles too. Past `max_size`, or past its
    budget of work, it returns the best partitions that it found, with ``certified=False``.

    Parameters
    ----------
    epsilon : float, optional
        The distance from the best, 0 or more. By default, one that gives at most 500 partitions.
    max_size : int, optional
        The most partitions to return; a million by default.
    model : pm.Model, optional
        By default, the model of the enclosing ``with`` block.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    RashomonSet
        The partitions and their log posteriors, best first.
    """
    sampler = read_sampler(pm.modelcontext(model), var_name)
    seeding = Seeding(tolerance(epsilon), read_size(max_size, sampler.record.layout.n_cuts))
    with Workers() as workers:
        found = sampler.rashomon_set(seeding, workers)
    assert found.epsilon is not None
    return RashomonSet(found.members.states, found.members.scores, found.certified, found.epsilon)
