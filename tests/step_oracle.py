"""The step prior's posterior by plain importance sampling. It shares no code with the package."""

from dataclasses import dataclass
from itertools import combinations, product
from math import comb

import numpy as np
from scipy import special, stats

WITH_NOISE = ("gaussian", "t", "gamma")


def groupings(size, ordered):
    """List one factor's groupings as a label per level."""
    if ordered:
        return [np.cumsum([0, *cuts]) for cuts in product((0, 1), repeat=size - 1)]
    labels = product(range(size), repeat=size)
    return [
        np.array(g) for g in labels if all(g[i] <= max(g[:i], default=-1) + 1 for i in range(size))
    ]


def factor_columns(labels, ordered):
    groups = np.arange(labels.max() + 1)
    values = labels[:, None] > groups[:-1] if ordered else (labels[:, None] == groups) / np.sqrt(2)
    return values - values.mean(axis=0)


def common_columns(labels, ordered):
    """Return what each common step adds where its cut is, or each common level to its group."""
    if ordered:
        return factor_columns(np.arange(len(labels)), True) * np.diff(labels)
    is_member = labels[:, None] == np.arange(labels.max() + 1)
    return factor_columns(labels, False) @ (is_member / is_member.sum(axis=0)).T


def as_cuts(labels, ordered):
    if ordered:
        return np.diff(labels)
    return np.array([labels[i] != labels[j] for i, j in combinations(range(len(labels)), 2)])


def partitions(shape, ordered, n_profiles=1, order=9, penalty=None, pooling=0.5, alike=False):
    """Yield each partition's cuts, prior, (cell, column) matrix, its columns' factors, and how
    many splits it lacks. If `alike`, the profiles' steps depart from common ones, whose columns
    come last; a departure has the factor -1. With a `penalty`, the columns are pools' indicators.
    """
    options = [groupings(*each) for each in zip(shape, ordered, strict=True)]
    total, levels = (
        n_profiles * (sum(shape) - len(shape)),
        np.indices(shape).reshape(len(shape), -1),
    )
    for chosen in product(product(*options), repeat=n_profiles):
        splits = sum(labels.max() for own in chosen for labels in own)
        chance = stats.betabinom(total, 1, pooling / (1 - pooling))
        prior, blocks, kinds = chance.pmf(splits) / comb(total, splits), [], []
        alike_columns = [[] for _ in shape]
        for own in chosen:
            for f, (labels, at) in enumerate(zip(own, levels, strict=True)):
                alike_columns[f].append(common_columns(labels, ordered[f])[at])
            for labels, listed in zip(own, options, strict=True):
                as_many = sum(other.max() == labels.max() for other in listed)
                prior *= comb(len(labels) - 1, labels.max()) / as_many
            tables = [
                factor_columns(g, o)[at] for g, o, at in zip(own, ordered, levels, strict=True)
            ]
            terms = [c for m in range(order + 1) for c in combinations(range(len(shape)), m)]
            columns = [(t, c) for t in terms for c in product(*(tables[f].T for f in t))]
            block = np.array(
                [np.prod([np.ones(levels.shape[1]), *c], axis=0) for _, c in columns]
            ).T
            if penalty is not None:
                pool = np.unique(
                    [g[at] for g, at in zip(own, levels, strict=True)], axis=1, return_inverse=True
                )[1]
                block = np.eye(pool.max() + 1)[pool.ravel()]
            blocks.append(block)
            kinds += [t for t, _ in columns] if penalty is None else [()] * block.shape[1]
        cuts = [as_cuts(g, o) for own in chosen for g, o in zip(own, ordered, strict=True)]
        prior = prior if penalty is None else np.exp(-penalty * len(kinds))
        matrix = block_diagonal(blocks)
        if alike:
            common = [np.vstack(each) for each in alike_columns]
            kinds = [(*kind, -1) if len(kind) == 1 else kind for kind in kinds]
            kinds += [(f,) for f, each in enumerate(common) for _ in each.T]
            matrix = np.hstack([matrix, *common])
        yield np.concatenate(cuts), prior, matrix, kinds, total - splits


def effect_partitions(shape):
    """Yield the cuts and the switch, prior, columns and their factors of a pooled effect."""
    n = sum(shape) - len(shape)
    for cuts, prior, columns, kinds, _ in partitions(
        shape, [True] * len(shape), pooling=max(n / (n + 4), 0.5)
    ):
        yield np.append(cuts, 1), 0.75 * prior, columns, kinds
    yield np.zeros(n + 1), 0.25, columns[:, :0], []


def block_diagonal(blocks):
    return np.block(
        [[b if b is a else np.zeros((len(a), b.shape[1])) for b in blocks] for a in blocks]
    )


@dataclass
class Steps:
    """The prior of `fit` on the steps, as the manual states it.

    `levels` counts each factor's levels over all profiles, and `splits` its splits. `size` is the
    study's. `plots` has, for each grouping, its number of groups and the factors applied to them;
    for a slope, also which grouping's sd it takes, and how many times.
    """

    levels: tuple
    splits: tuple
    size: float
    plots: tuple = ()
    step: float | None = None
    interaction: float = 0.7

    def draw(self, n, pooled, rng):
        """Return (n, 1) draws of the scale and the ratio."""
        sizes = np.array(
            [
                min([self.size, *(count for count, own, *_ in self.plots if f in own)])
                for f in range(len(self.levels))
            ]
        )
        widening = (1 / 16 + 32 * np.array(self.levels) / sizes) / (1 / 16 + 64 / sizes)
        huge, share = 1.5 * np.sqrt(widening.max()), max(1 - np.sum(self.splits / sizes), 0)
        grid = np.linspace(-12, 14, 20_000)
        above = stats.logistic.sf(grid, 0, 0.55)
        above *= (1 + (np.exp(grid) / huge) ** 4) ** (-share * pooled / 4)
        scale = np.exp(np.interp(rng.random((n, 1)), 1 - above, grid))
        return scale, self.interaction * np.exp(rng.logistic(0, 0.4, (n, 1)))

    def typical(self, kind, noise, taus):
        typical = noise**2 * (1 / 16 + 64 / self.size)
        for at, (count, own, *slope) in enumerate(self.plots):
            tau = slope[1] * taus[slope[0]] if slope else taus[at]
            typical = typical + set(kind).issubset(own) * tau**2 * (1 / 16 + 64 / count)
        return self.step or np.sqrt(typical)

    def sd(self, kind, scale, ratio, noise, taus):
        typical = self.typical(kind, noise, taus)
        if len(kind) == 1:
            return typical * scale
        return typical * ratio * 0.7 ** (len(kind) - 2) / np.sqrt(1 / scale**2 + 1 / 4)


@dataclass
class Answer:
    """Posterior means and sds by name, the cuts' probabilities, and what they are worth.

    `distance` is the mean absolute deviation, which a short chain finds even under a long tail.
    """

    mean: dict
    sd: dict
    distance: dict
    cuts: np.ndarray
    log_evidence: float
    ess: float


def log_likelihood(family, y, trials, eta, extra):
    if family == "gaussian":
        return -0.5 * np.square((y - eta) / extra) - np.log(extra * np.sqrt(2 * np.pi))
    if family == "t":
        return stats.t.logpdf(y, trials, eta, extra)
    if family == "gamma":
        return stats.gamma.logpdf(y, extra**-2, scale=np.exp(eta) * extra**2)
    if family == "poisson":
        return y * eta - np.exp(eta) - special.gammaln(y + 1)
    if family == "negativebinomial":
        return stats.nbinom.logpmf(y, extra, extra / (extra + np.exp(eta)))
    return np.log(special.comb(trials, y)) + y * eta - trials * np.logaddexp(0, eta)


def posterior(
    listed,
    family,
    cell,
    y,
    *,
    center,
    unit,
    steps,
    trials=1,
    offset=0,
    x=None,
    groups=(),
    weights=1.0,
    strata=None,
    effect=None,
    n=30_000,
):
    """Draw the scales from their priors, and the coefficients from a Student t about their mode.

    Without `steps`, the columns are the paper's pools. A grouping is its codes, or those and the
    values of a slope. A pooled `effect` is its treatment, each row's cell, and its factors' shape.
    """
    rng, listed = np.random.default_rng(0), list(listed)
    groups = [g if isinstance(g, tuple) else (g, None) for g in groups]
    listed = [
        (np.append(cuts, more), prior * chance, *rest, pools, own)
        for cuts, prior, *rest in listed
        for more, chance, pools, own in (
            effect_partitions(effect[2]) if effect else [([], 1, None, [])]
        )
    ]
    total = sum(prior for _, prior, *_ in listed)
    x = np.empty((len(y), 0)) if x is None else (x - x.mean())[:, None]

    def weigh(m, own, prior, columns, kinds, pooled, effect_columns, effect_kinds):
        a, r = steps.draw(m, pooled, rng) if steps else np.ones((2, m, 1))
        sigma, *taus = unit * np.abs(rng.normal(size=(1 + len(groups), m, 1)))
        taus = [t if v is None else t / v.std() for t, (_, v) in zip(taus, groups, strict=True)]
        sigma = sigma * np.sqrt(np.mean(weights))
        extra = np.exp(rng.normal(1, 2, (m, 1))) if family == "negativebinomial" else sigma
        named, size = {"log_scales": np.log(np.hstack([a, r, extra, *taus]))}, trials
        extra = extra / np.sqrt(weights)
        if family == "t":
            size = 45 / rng.gamma(3, 1, (m, 1))
            named["nu"] = np.log(size)
        if strata is not None:
            half = rng.lognormal(np.log(6), 1.2, (m, 1)) / 2
            factor = np.maximum(rng.gamma(half, 1 / half, (m, strata.max() + 1)), 1e-12) ** -0.5
            extra = extra * factor[:, strata]
            named |= {"noise_sigma": np.log(sigma * factor), "noise_nu": np.log(2 * half)}
        if steps:
            noise = sigma / np.sqrt(np.mean(weights)) if family in WITH_NOISE else unit
            intercept = np.full((m, 1), 2 * unit)
            sd = np.hstack([steps.sd(k, a, r, noise, taus) if k else intercept for k in kinds])
        elif family == "gaussian":
            sd = sigma * np.sqrt(len(y) / columns[cell].sum(axis=0))
        else:
            sd = np.full((m, len(kinds)), unit)
        indicators = [np.eye(g.max() + 1)[g] * (1 if v is None else v[:, None]) for g, v in groups]
        design = np.hstack([columns[cell], x, *indicators])
        slope_sd = np.tile(2.5 * unit / x.std(axis=0), (m, 1))
        sd = np.hstack(
            [
                sd,
                slope_sd,
                *(t.repeat(z.shape[1], 1) for t, z in zip(taus, indicators, strict=True)),
            ]
        )
        if effect:
            treatment, at, _ = effect
            design = np.hstack(
                [design, effect_columns[at] * (treatment - treatment.mean())[:, None]]
            )
            average, step = np.exp(rng.logistic(0, 0.55, (2, m, 1)))
            typical = steps.typical((9,), noise, taus) / (2 * treatment.std())
            sd = np.hstack(
                [sd, *(typical * (step * 0.7 ** len(k) if k else average) for k in effect_kinds)]
            )
        found, log_ratio = _propose(family, y, size, center + offset, design, sd, extra, rng)
        eta = np.clip(center + offset + found @ design.T, -200, 200)
        log_ratio += log_likelihood(family, y, size, eta, extra).sum(axis=1)
        log_weight = np.log(prior / total / m) + np.nan_to_num(log_ratio, nan=-np.inf)
        k = len(kinds)
        named |= {"link": center + found[:, :k] @ columns.T, "x": found[:, k : k + x.shape[1]]}
        if effect:
            named["effect"] = found[:, found.shape[1] - len(effect_kinds) :] @ effect_columns.T
        return log_weight, named, np.tile(own, (m, 1))

    # A first look shares out the draws among the partitions.
    share = special.softmax([special.logsumexp(weigh(150, *each)[0]) for each in listed])
    counts = np.ceil(n * (0.8 * share + 0.2 / len(listed))).astype(int)
    parts = [weigh(m, *each) for m, each in zip(counts, listed, strict=True)]
    log_weights, values, cuts = zip(*parts, strict=True)
    log_weight = np.concatenate(log_weights)
    weight = special.softmax(log_weight)
    joined = {name: np.concatenate([each[name] for each in values]) for name in values[0]}
    mean = {name: weight @ each for name, each in joined.items()}
    sd = {name: np.sqrt(weight @ np.square(joined[name] - mean[name])) for name in joined}
    distance = {name: weight @ np.abs(joined[name] - mean[name]) for name in joined}
    ess, cuts = 1 / np.square(weight).sum(), weight @ np.concatenate(cuts)
    return Answer(mean, sd, distance, cuts, special.logsumexp(log_weight), ess)


def _propose(family, y, trials, base, design, sd, extra, rng):
    """Return coefficients, and the log of their prior over their proposal."""
    # Cells without events have long tails.
    (m, p), freedom = sd.shape, 12 if family == "gaussian" else 4
    mode = np.zeros((m, p))
    for _ in range(1 if family == "gaussian" else 8):
        eta = base + mode @ design.T
        if family == "gaussian":
            slope, curve = (y - eta) / extra**2, np.ones_like(eta) / extra**2
        elif family == "t":
            curve = (trials + 1) / (trials * extra**2 + (y - eta) ** 2)
            slope = curve * (y - eta)
        elif family == "gamma":
            slope, curve = (y * np.exp(-eta) - 1) / extra**2, np.ones_like(eta) / extra**2
        elif family in ("bernoulli", "binomial"):
            chance = special.expit(eta)
            slope, curve = y - trials * chance, trials * chance * (1 - chance)
        else:
            damping = 1 + np.exp(eta) / extra if family == "negativebinomial" else 1
            slope, curve = (y - np.exp(eta)) / damping, np.exp(eta) / damping
        precision = (design.T * curve[:, None]) @ design + np.eye(p) / sd[:, None] ** 2
        step = np.linalg.solve(precision, (slope @ design - mode / sd**2)[..., None])[..., 0]
        reach = (
            1
            if family in ("gaussian", "t")
            else np.maximum(np.abs(step @ design.T).max(axis=1), 1)[:, None]
        )
        mode += step / reach
    standard = stats.multivariate_t(np.zeros(p), df=freedom)
    numbers, root = standard.rvs(m, random_state=rng).reshape(m, p), np.linalg.cholesky(precision)
    found = mode + np.linalg.solve(root.swapaxes(1, 2), numbers[..., None])[..., 0]
    log_proposal = standard.logpdf(numbers) + np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return found, stats.norm.logpdf(found, 0, sd).sum(axis=1) - log_proposal
