"""The baseline: a Bayesian ANOVA with exchangeable effects for levels, pairs of levels and cells.

On the link scale, in units of the outcome's sd for Normal rows:

- the intercept is Normal with sd 2 about the overall mean;
- each factor's effects have an sd that is HalfNormal(1);
- each two-way interaction's, and the cells', have an sd that is HalfNormal(0.5);
- σ, or the negative binomial's 1 / √alpha, is HalfNormal(2).

The scales are drawn by adaptive importance sampling. Given them, the cell means are drawn from a
Laplace approximation, which is exact for Normal rows, and the weights correct it to the true
likelihood.
"""

import warnings
from itertools import combinations

import numpy as np
from scipy import special, stats

INTERCEPT_SD, MAIN_SD, INTERACTION_SD, NOISE_SD = 2.0, 1.0, 0.5, 2.0
BATCH, MOST_ROUNDS, MOST_BATCHES = 500, 12, 100


class Gaussian:
    """Rows reduced to cell sums. `eta` is (particle, cell) and `noise` is (particle, 1)."""

    def __init__(self, cell, y, cells):
        self.origin, self.unit, self.centre = y.mean(), y.std(), 0.0
        y = (y - self.origin) / self.unit
        self.n, self.total = np.bincount(cell, minlength=cells), np.bincount(cell, y, cells)

    def mean(self, eta):
        return self.origin + self.unit * eta

    def slope_and_curvature(self, eta, noise):
        return (self.total - self.n * eta) / noise**2, self.n / noise**2

    def log_likelihood(self, eta, noise):
        # The squares of standardised rows sum to their number.
        squares = self.n - 2 * self.total * eta + self.n * eta**2
        return np.sum(-self.n * np.log(noise) - squares / (2 * noise**2), axis=1)


class Bernoulli:
    """It has no noise scale, so that one keeps its prior."""

    mean = staticmethod(special.expit)

    def __init__(self, cell, y, cells):
        self.n, self.total = np.bincount(cell, minlength=cells), np.bincount(cell, y, cells)
        self.centre = special.logit((y.sum() + 0.5) / (len(y) + 1))

    def slope_and_curvature(self, eta, noise):
        p = special.expit(eta) * np.ones_like(noise)
        return self.total - self.n * p, self.n * p * (1 - p)

    def log_likelihood(self, eta, noise):
        return np.sum(self.total * eta - self.n * np.logaddexp(0, eta), axis=1)


class NegativeBinomial:
    mean = staticmethod(np.exp)

    def __init__(self, cell, y, cells):
        self.n, self.total = np.bincount(cell, minlength=cells), np.bincount(cell, y, cells)
        self.centre = np.log((y.sum() + 0.5) / len(y))
        self.values, self.times = np.unique(y, return_counts=True)

    def slope_and_curvature(self, eta, noise):
        p, trials = special.expit(eta + 2 * np.log(noise)), self.total + self.n / noise**2
        return self.total - trials * p, trials * p * (1 - p)

    def log_likelihood(self, eta, noise):
        alpha, odds = noise**-2, eta + 2 * np.log(noise)
        by_cell = self.total * odds - (self.total + self.n * alpha) * np.logaddexp(0, odds)
        ways = -special.betaln(alpha, self.values + 1) - np.log(alpha + self.values)
        return by_cell.sum(axis=1) + ways @ self.times


FAMILIES = {"gaussian": Gaussian, "bernoulli": Bernoulli, "negativebinomial": NegativeBinomial}


def terms(shape):
    """Return each term's effect number for every cell, and the prior scales of the terms' sds."""
    codes, axes = np.indices(shape).reshape(len(shape), -1), tuple(range(len(shape)))
    sets = list(dict.fromkeys([*combinations(axes, 1), *combinations(axes, 2), axes]))
    effects = [np.ravel_multi_index(codes[[*s]], [shape[a] for a in s]) for s in sets]
    return np.array(effects), np.array([MAIN_SD if len(s) == 1 else INTERACTION_SD for s in sets])


def forward(lower, b):
    """Solve a stack of triangular systems, which NumPy would factorise again."""
    x = np.empty_like(b)
    for i in range(b.shape[1]):
        x[:, i] = (b[:, i] - np.einsum("pj,pj->p", lower[:, i, :i], x[:, :i])) / lower[:, i, i]
    return x


def backward(lower, b):
    """Solve the transposed systems."""
    x = b.copy()
    for i in reversed(range(b.shape[1])):
        x[:, i] /= lower[:, i, i]
        x[:, :i] -= lower[:, i, :i] * x[:, i, None]
    return x


def given_scales(rows, effects, sds, noise, around, rng):
    """Draw `eta` for each row of `sds`, expanding the likelihood `around` a value of it.

    The log weights are unbiased, once exponentiated, for the likelihood of the scales.
    """
    effects = np.vstack([np.zeros_like(effects[0]), effects])
    sds = np.column_stack([np.full(len(sds), INTERCEPT_SD), sds])
    slope, curvature = rows.slope_and_curvature(around, noise)
    root = np.sqrt(curvature)
    target = root * (around - rows.centre) + slope / np.where(root > 0, root, 1)

    shared = 1.0 * (effects[:, :, None] == effects[:, None, :])
    matrix = np.tensordot(sds**2, shared, 1)
    matrix *= root[:, :, None]
    matrix *= root[:, None, :]
    np.einsum("pii->pi", matrix)[:] += 1
    lower = np.linalg.cholesky(matrix)
    log_weight = -np.log(np.einsum("pii->pi", lower)).sum(axis=1)
    log_weight -= 0.5 * np.square(forward(lower, target)).sum(axis=1)

    # A draw from the prior, moved by its own residual, is a draw from the posterior.
    eta = sum(
        sd[:, None] * rng.normal(size=(len(sds), effect.max() + 1))[:, effect]
        for sd, effect in zip(sds.T, effects, strict=True)
    )
    residual = target - root * eta - rng.normal(size=eta.shape)
    pull = root * backward(lower, forward(lower, residual))
    eta += np.einsum("pt,tpc->pc", sds**2, pull @ shared)
    log_weight += 0.5 * np.square(target - root * eta).sum(axis=1)
    eta += rows.centre
    return eta, log_weight + rows.log_likelihood(eta, noise)


def effective_size(log_weight):
    return 1 / np.square(special.softmax(log_weight)).sum()


def sample(cell, y, shape, family="gaussian", *, draws=4000, ess=1000, seed=0):
    """Return (draw, cell) draws of the cell means, resampled from an effective `ess` or more."""
    rng, rows = np.random.default_rng(seed), FAMILIES[family](cell, y, np.prod(shape))
    effects, priors = terms(shape)
    priors = np.append(priors, NOISE_SD)

    def weigh(centre, spread, around):
        # The cube root of a scale is nearly Normal, whether or not the rows rule out zero.
        proposal = stats.multivariate_t(centre, spread, df=8)
        roots = proposal.rvs(BATCH, random_state=rng)
        roots = roots[(roots > 0.03).all(axis=1)]
        scales = roots**3
        eta, log_weight = given_scales(rows, effects, scales[:, :-1], scales[:, -1:], around, rng)
        log_prior = np.sum(2 * np.log(roots) - 0.5 * (scales / priors) ** 2, axis=1)
        return roots, eta, log_weight + log_prior - proposal.logpdf(roots)

    centre = np.append(np.cbrt(priors[:-1] / 5), 1.0)
    state = centre, 0.15**2 * np.eye(len(centre)), np.full(len(rows.n), rows.centre)
    for _ in range(MOST_ROUNDS):
        roots, eta, log_weight = weigh(*state)
        settled = effective_size(log_weight) > len(roots) / 3
        # Flatten uneven weights, so that the proposal cannot collapse on a few particles.
        while effective_size(log_weight) < len(roots) / 5:
            log_weight *= 0.8
        weight = special.softmax(log_weight)
        state = weight @ roots, np.cov(roots.T, aweights=weight), weight @ eta
        if settled:
            break

    etas, log_weight = [], np.empty(0)
    for _ in range(MOST_BATCHES):
        _, eta, more = weigh(*state)
        etas.append(eta)
        log_weight = np.append(log_weight, more)
        if effective_size(log_weight) >= ess:
            break
    else:
        message = f"The baseline's effective size is only {effective_size(log_weight):.0f}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    points = (rng.random() + np.arange(draws)) / draws
    chosen = np.searchsorted(special.softmax(log_weight).cumsum()[:-1], points)
    return rows.mean(np.concatenate(etas)[chosen])
