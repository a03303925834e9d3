"""Exact answers by listing every partition. Nothing here uses the package's own arithmetic."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import optimize, special, stats


@dataclass
class Space:
    """All partitions of a table with numeric factors, in the order of `design.cuts`."""

    cells: pd.DataFrame
    row_cell: np.ndarray
    states: np.ndarray  # (partition, cut)
    pools: np.ndarray  # (partition, cell)

    @classmethod
    def of(cls, data, factors, by=None):
        groups = sorted(data[by].unique()) if by else [0]
        levels = [sorted(data[factor].unique()) for factor in factors]
        cells = list(product(groups, *levels))
        cuts = [(g, f, level) for g in groups for f, own in enumerate(levels) for level in own[1:]]
        states = np.array(list(product((0, 1), repeat=len(cuts))), dtype=int)
        pools = []
        for state in states:
            chosen = [cut for cut, is_cut in zip(cuts, state, strict=True) if is_cut]
            sides = [
                (cell[0], *(g == cell[0] and cell[1 + f] >= level for g, f, level in chosen))
                for cell in cells
            ]
            numbers = {side: i for i, side in enumerate(dict.fromkeys(sides))}
            pools.append([numbers[side] for side in sides])
        keys = zip(data[by] if by else [0] * len(data), *(data[f] for f in factors), strict=True)
        row_cell = np.array([cells.index(key) for key in keys])
        return cls(pd.DataFrame(cells, columns=["by", *factors]), row_cell, states, np.array(pools))

    def log_prior(self, penalty):
        log_mass = -penalty * (self.pools.max(axis=1) + 1.0)
        return log_mass - special.logsumexp(log_mass)

    def pool_sums(self, values):
        """Return (partition, cell) sums of row values over each cell's pool."""
        values = np.broadcast_to(values, self.row_cell.shape)
        size = len(self.cells)
        return np.array([np.bincount(p[self.row_cell], values, size)[p] for p in self.pools])

    def over_pools(self, values):
        """Sum (partition, cell) values once per pool."""
        sizes = np.array([np.bincount(pool)[pool] for pool in self.pools])
        return (values / sizes).sum(axis=1)


@dataclass
class Exact:
    """A posterior. `law` is a SciPy distribution with a (partition, cell) batch."""

    space: Space
    log_joint: np.ndarray
    law: object

    @property
    def log_evidence(self):
        return special.logsumexp(self.log_joint)

    @property
    def probability(self):
        return special.softmax(self.log_joint)

    @property
    def mean(self):
        return self.probability @ self.law.mean()

    @property
    def sd(self):
        return np.sqrt(self.probability @ (self.law.var() + (self.law.mean() - self.mean) ** 2))

    @property
    def p_empty(self):
        return self.probability @ (self.space.pool_sums(1.0) == 0)

    def quantile(self, level):
        def excess(x, cell):
            law = self.law.dist(
                *(np.broadcast_to(a, self.space.pools.shape)[:, cell] for a in self.law.args)
            )
            return self.probability @ law.cdf(x) - level

        ends = zip(self.mean - 10 * self.sd, self.mean + 10 * self.sd, strict=True)
        return np.array([optimize.brentq(excess, *end, (c,), 1e-14) for c, end in enumerate(ends)])

    def draw(self, n, rng):
        """Return the positions of `n` partitions, and cell means for them."""
        chosen = rng.choice(len(self.log_joint), n, p=self.probability)
        args = [np.broadcast_to(a, self.space.pools.shape)[chosen] for a in self.law.args]
        values = self.law.dist(*args).rvs(random_state=rng)
        lead = np.array([np.unique(pool, return_index=True)[1][pool] for pool in self.space.pools])
        return chosen, np.take_along_axis(values, lead[chosen], axis=1)


def normal(space, y, sigma, prior_variance, mu, penalty, weights=1.0):
    """Normal rows, where `prior_variance` is that of each cell's pool, (partition, cell)."""
    residual, weight = np.asarray(y) - mu, np.broadcast_to(weights, len(y)) / sigma**2
    precision, total = space.pool_sums(weight), space.pool_sums(weight * residual)
    variance = 1 / (precision + 1 / prior_variance)
    gain = 0.5 * (total**2 * variance + np.log(variance / prior_variance))
    log_joint = stats.norm.logpdf(residual, 0, weight**-0.5).sum() + space.over_pools(gain)
    law = stats.norm(mu + total * variance, np.sqrt(variance))
    return Exact(space, log_joint + space.log_prior(penalty), law)


def g_prior(space, y, sigma, g, mu, penalty, weights=1.0):
    sums = space.pool_sums(weights)
    sums[sums == 0] = np.broadcast_to(weights, len(y)).sum()
    return normal(space, y, sigma, g * sigma**2 / sums, mu, penalty, weights)


def dense_log_likelihood(space, y, sigma, g, mu, weights=1.0):
    """Return log p(y | partition) under the g-prior, from the rows' full covariance matrix."""
    weights, values = np.broadcast_to(weights, len(y)), []
    for pool in space.pools[:, space.row_cell]:
        together = pool[:, None] == pool
        covariance = sigma**2 * (np.diag(1 / weights) + g * together / (together @ weights))
        values.append(stats.multivariate_normal(np.full(len(y), mu), covariance).logpdf(y))
    return np.array(values)


def binomial(space, y, n, alpha, beta, penalty):
    # Bayes' rule holds at any value: evidence = likelihood * prior / posterior.
    law = stats.beta(alpha + space.pool_sums(y), beta + space.pool_sums(n - y))
    ratio = space.over_pools(stats.beta(alpha, beta).logpdf(0.3) - law.logpdf(0.3))
    return Exact(space, stats.binom.logpmf(y, n, 0.3).sum() + ratio + space.log_prior(penalty), law)


def poisson(space, y, exposure, alpha, beta, penalty):
    law = stats.gamma(alpha + space.pool_sums(y), 0, 1 / (beta + space.pool_sums(exposure)))
    ratio = space.over_pools(stats.gamma(alpha, 0, 1 / beta).logpdf(1.0) - law.logpdf(1.0))
    log_likelihood = stats.poisson.logpmf(y, exposure).sum()
    return Exact(space, log_likelihood + ratio + space.log_prior(penalty), law)


@dataclass
class Moments:
    """What a posterior without a closed form is judged by."""

    log_evidence: float
    probability: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def by_quadrature(space, log_likelihood, grid, mu, sigma, penalty):
    """Normal pool values under any likelihood, given as (row, grid point) log densities."""
    weight = stats.norm(mu, sigma).logpdf(grid) + np.log(grid[1] - grid[0])
    by_cell = np.zeros((len(space.cells), len(grid)))
    np.add.at(by_cell, space.row_cell, log_likelihood)
    log_mass = np.array([(pool[:, None] == pool) @ by_cell + weight for pool in space.pools])
    log_joint = space.over_pools(special.logsumexp(log_mass, axis=2)) + space.log_prior(penalty)
    probability = special.softmax(log_joint)
    mean, square = (probability @ (special.softmax(log_mass, axis=2) @ grid**k) for k in (1, 2))
    return Moments(special.logsumexp(log_joint), probability, mean, np.sqrt(square - mean**2))


def integrate(posterior_at, grid, log_prior):
    """Average posteriors over a hyperparameter on an even grid. Return its mean and sd too."""
    parts = [posterior_at(value) for value in grid]
    weight = special.softmax([part.log_evidence for part in parts] + log_prior(grid))
    mean = weight @ [part.mean for part in parts]
    sd = np.sqrt(weight @ [part.sd**2 + (part.mean - mean) ** 2 for part in parts])
    moments = Moments(np.nan, weight @ [part.probability for part in parts], mean, sd)
    return moments, weight @ grid, np.sqrt(weight @ (grid - weight @ grid) ** 2)
