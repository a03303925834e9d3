"""The step prior written out from its definition. Nothing here uses the package's arithmetic."""

from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import arviz as az
import numpy as np
from scipy import special


def groupings(size, ordered):
    """Return every way to label a factor's levels with groups."""
    found = [(0,)]
    for _ in range(size - 1):
        found = [(*g, k) for g in found for k in range(g[-1] if ordered else 0, max(g) + 2)]
    return found


@dataclass
class Partition:
    cuts: np.ndarray
    chance: float
    n_pools: int
    columns: np.ndarray  # (cell, coefficient)
    order: np.ndarray


def partitions(sizes, ordered, profiles=1):
    """List the partitions of some profiles of one shape, with their adaptive prior."""
    ways = [groupings(*factor) for factor in zip(sizes, ordered, strict=True)]
    cells, n = np.array(list(np.ndindex(*sizes))), profiles * (sum(sizes) - len(sizes))
    single = []
    for labels in product(*ways):
        cuts, share, own = [], 1.0, []
        for f, label in enumerate(map(np.array, labels)):
            pairs = combinations(range(sizes[f]), 2)
            cuts += [label[i] != label[j] for i, j in pairs if j == i + 1 or not ordered[f]]
            k = label.max()
            share *= comb(sizes[f] - 1, k) / sum(max(way) == k for way in ways[f])
            table = label[:, None] > np.arange(k) if ordered[f] else np.eye(k + 1)[label] / 2**0.5
            own.append([None, *(table - table.mean(axis=0))[cells[:, f]].T])
        terms = [[x for x in term if x is not None] for term in product(*own)]
        columns = np.array([np.prod([np.ones(len(cells)), *term], axis=0) for term in terms]).T
        groups = np.array(list(map(max, labels)))
        single.append((cuts, share, groups, columns, list(map(len, terms))))
    found = []
    for parts in product(single, repeat=profiles):
        cuts, shares, groups, columns, orders = zip(*parts, strict=True)
        splits = np.sum(groups)
        chance = np.prod(shares) * special.beta(splits + 1, n - splits + 1)
        whole = np.hstack([np.kron(np.eye(profiles)[:, [i]], x) for i, x in enumerate(columns)])
        pools = int(np.prod(np.add(groups, 1), axis=1).sum())
        found.append(
            Partition(np.hstack(cuts).astype(int), chance, pools, whole, np.hstack(orders))
        )
    return found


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
