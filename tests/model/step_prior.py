"""Draws from the step prior, by its definition. Nothing here uses the package's arithmetic."""

from dataclasses import dataclass
from itertools import product

import arviz as az
import numpy as np
import step_oracle
from scipy import special


@dataclass
class Partition:
    cuts: np.ndarray
    chance: float
    columns: np.ndarray  # (cell, coefficient)
    order: np.ndarray

    @property
    def n_pools(self):
        return np.linalg.matrix_rank(self.columns)


def partitions(sizes, ordered, profiles=1, pooling=0.5):
    """List the partitions of some profiles of one shape, with their adaptive prior."""
    listed = step_oracle.partitions(sizes, ordered, profiles, pooling=pooling)
    return [
        Partition(cuts.astype(int), chance, columns, np.array(list(map(len, kinds))))
        for cuts, chance, columns, kinds, _ in listed
    ]


def draw_prior(listed, n, rng, penalty=None, scale=None):
    """Return `n` draws of the cuts, the scales and the means, the last in units about zero."""
    mass = np.array([p.chance if penalty is None else np.exp(-penalty * p.n_pools) for p in listed])
    counts = rng.multinomial(n, mass / mass.sum())
    a, r = rng.lognormal(-1.4, 1.2, (n, 1)), rng.lognormal(-1.2, 1.0, (n, 1))
    a = a if scale is None else np.full((n, 1), scale)
    means = []
    for p, own in zip(listed, np.split(np.arange(n), np.cumsum(counts)[:-1]), strict=True):
        sd = np.where(p.order > 0, a[own] * r[own] ** (p.order - 1.0), 2.0)
        means.append(rng.normal(0, sd) @ p.columns.T)
    cuts = np.repeat([p.cuts for p in listed], counts, axis=0)
    return cuts, np.log(a[:, 0]), np.log(r[:, 0]), np.concatenate(means)


def assert_matches(draws, reference, log_weight, least=150):
    """Compare (chain, draw, ...) draws with weighted prior draws, in the first two moments."""
    weight = special.softmax(log_weight)
    assert 1 / np.square(weight).sum() > 1000
    for name, own in draws.items():
        own = np.asarray(own, dtype=float).reshape(*np.shape(own)[:2], -1)
        other = np.reshape(reference[name], (len(weight), -1))
        center = weight @ other
        for power, (j, middle) in product((1, 2), enumerate(center)):
            x, y = (own[..., j] - middle) ** power, (other[:, j] - middle) ** power
            mean = weight @ y
            ess = az.ess(x, method="mean") if np.ptp(x) > 1e-12 else x.size
            variance = (weight / ess + weight**2) @ np.square(y - mean)
            assert ess > least, (name, j, ess)
            assert abs(x.mean() - mean) < 4.5 * variance**0.5 + 1e-9, (name, j, power)
