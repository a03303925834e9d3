"""The step prior's posterior by plain importance sampling. It shares no code with the package."""

from dataclasses import dataclass, field
from itertools import combinations, product
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special, stats

WITH_NOISE = ("gaussian", "t", "gamma")
INTERACTS = 0.8


class Smooth(NamedTuple):
    """The kind of a column that is a trend, or a bend, `along` some of its `factors`."""

    factors: tuple
    along: tuple
    bends: bool = False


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


def shapes(size, gaps=None):
    """Return what the trend, and each bend, adds to an ordered factor's steps."""
    gaps = np.ones(size - 1) if gaps is None else np.array(gaps)
    ends = np.cumsum([0, *gaps]) / gaps.sum()
    widths, middles = np.diff(ends), (ends[1:] + ends[:-1]) / 2
    waves = range(1, 1 + min((size - 2) // 3, 6))
    bends = [widths * 2**0.5 * np.cos(np.pi * j * middles) / j**1.5 for j in waves]
    return widths[:, None], np.reshape(bends, (-1, size - 1)).T


def products(tables):
    """Return the products of one column of each table."""
    return [np.prod(columns, axis=0) for columns in product(*(table.T for table in tables))]


def profile_columns(own, ordered, levels, terms, smooth, drifts):
    """Return one profile's (kind, column) pairs. `smooth` has the shapes of trended factors."""
    tables = [factor_columns(g, o)[at] for g, o, at in zip(own, ordered, levels, strict=True)]
    found = [((), np.ones(levels.shape[1]))]
    for term in terms:
        found += [(term, column) for column in products([tables[f] for f in term])]
        free = [f for f in term if f in smooth and len(term) < 3]
        for along in [c for m in (1, 2) for c in combinations(free, m)]:
            for bends in [False] + [True] * (len(free) == 1):
                parts = [
                    common_columns(own[f], True)[levels[f]] @ smooth[f][bends]
                    if f in along
                    else tables[f]
                    for f in term
                ]
                found += [(Smooth(term, along, bends), column) for column in products(parts)]
    for along, arm in drifts:
        found += [(Smooth((arm,), (along,)), column / 2) for column in tables[arm].T]
    return found


def departing(kind):
    """Mark a profile's main effect as a departure from the common one, by the factor -1."""
    if isinstance(kind, Smooth):
        return kind._replace(factors=departing(kind.factors))
    return (*kind, -1) if len(kind) == 1 else kind


def partitions(
    shape,
    ordered,
    n_profiles=1,
    order=9,
    penalty=None,
    pooling=0.5,
    alike=False,
    whole=False,
    slopes=None,
):
    """Yield each partition's cuts, prior, (cell, column) matrix, its columns' kinds, and how many
    splits it lacks. If `alike`, the profiles' steps depart from common ones, whose columns come
    last. The `whole` prior has trends, and a switch for each pair after the cuts; `slopes` has the
    factor along which groups have slopes, its gaps, and a factor that is applied to the groups.
    With a `penalty`, the columns are pools' indicators.
    """
    options = [groupings(*each) for each in zip(shape, ordered, strict=True)]
    factors, levels = range(len(shape)), np.indices(shape).reshape(len(shape), -1)
    total = n_profiles * (sum(shape) - len(shape))
    gaps, drifts = ({slopes[0]: slopes[1]}, [slopes[::2]]) if slopes else ({}, [])
    trended = [f for f in factors if whole and ordered[f] and shape[f] > 2]
    smooth = {f: shapes(shape[f], gaps.get(f)) for f in trended}
    pairs = list(combinations(factors, 2)) * (whole and order > 1)
    every = product(product(*options), repeat=n_profiles), product((0, 1), repeat=len(pairs))
    for chosen, on in product(*every):
        splits = sum(labels.max() for own in chosen for labels in own)
        prior = stats.betabinom(total, 1, pooling / (1 - pooling)).pmf(splits) / comb(total, splits)
        prior *= np.prod(np.where(on, INTERACTS, 1 - INTERACTS))
        off = {pair for pair, is_on in zip(pairs, on, strict=True) if not is_on}
        terms = [c for m in range(1, order + 1) for c in combinations(factors, m)]
        terms = [term for term in terms if off.isdisjoint(combinations(term, 2))]
        blocks, kinds = [], []
        for own in chosen:
            for labels, listed in zip(own, options, strict=True):
                as_many = sum(other.max() == labels.max() for other in listed)
                prior *= comb(len(labels) - 1, labels.max()) / as_many
            columns = profile_columns(own, ordered, levels, terms, smooth, drifts)
            if penalty is not None:
                cells = [g[at] for g, at in zip(own, levels, strict=True)]
                pool = np.unique(cells, axis=1, return_inverse=True)[1].ravel()
                columns = [((), 1.0 * (pool == k)) for k in range(pool.max() + 1)]
            blocks.append(np.transpose([column for _, column in columns]))
            kinds += [kind for kind, _ in columns]
        cuts = [as_cuts(g, o) for own in chosen for g, o in zip(own, ordered, strict=True)]
        prior = prior if penalty is None else np.exp(-penalty * len(kinds))
        matrix = block_diagonal(blocks)
        if alike:
            kinds = list(map(departing, kinds))
            for f in factors:
                common = np.vstack(
                    [common_columns(own[f], ordered[f])[levels[f]] for own in chosen]
                )
                parts = {(f,): common}
                for bends, shape_of in enumerate(smooth.get(f, ())):
                    parts[Smooth((f,), (f,), bool(bends))] = common @ shape_of
                kinds += [kind for kind, part in parts.items() for _ in part.T]
                matrix = np.hstack([matrix, *parts.values()])
        yield np.concatenate([*cuts, on]), prior, matrix, kinds, total - splits


def effect_partitions(shape):
    """Yield the cuts and switches, prior, columns and their kinds of a pooled effect."""
    n, ordered = sum(shape) - len(shape), [True] * len(shape)
    for cuts, prior, columns, kinds, _ in partitions(
        shape, ordered, pooling=max(n / (n + 4), 0.5), whole=True
    ):
        yield np.append(cuts, 1), 0.75 * prior, columns, kinds
    yield (
        np.concatenate([np.zeros(n), np.full(len(cuts) - n, INTERACTS), [0]]),
        0.25,
        columns[:, :0],
        [],
    )


def block_diagonal(blocks):
    return np.block(
        [[b if b is a else np.zeros((len(a), b.shape[1])) for b in blocks] for a in blocks]
    )


@dataclass
class Steps:
    """The prior of `fit` on the steps, as the manual states it.

    `levels` counts each factor's levels over all profiles, and `splits` its splits. `size` is the
    study's. `plots` has, for each grouping, its number of groups and the factors applied to them;
    for a slope, also which grouping's sd it takes, and how many times. `slopes` is such an entry
    for trends alone. `trended` has the number of steps of each factor with a trend.
    """

    levels: tuple
    splits: tuple
    size: float
    plots: tuple = ()
    step: float | None = None
    interaction: float = 0.7
    trended: dict = field(default_factory=dict)
    slopes: tuple = ()

    def share(self, factors):
        return np.prod([self.trended.get(f, 1) ** -0.7 for f in factors])

    def draw(self, n, pooled, rng):
        """Return (n, 1) draws of the scale, the ratio and the trends' scale."""
        factors = range(len(self.levels))
        sizes = np.array(
            [
                min([self.size, *(count for count, own, *_ in self.plots if f in own)])
                for f in factors
            ]
        )
        widening = (1 / 16 + 32 * np.array(self.levels) / sizes) / (1 / 16 + 64 / sizes)
        widening /= [self.share([f]) for f in factors]
        huge, share = 1.5 * np.sqrt(widening.max()), max(1 - np.sum(self.splits / sizes), 0)
        grid = np.linspace(-12, 14, 20_000)
        above = stats.logistic.sf(grid, 0, 0.55)
        above *= (1 + (np.exp(grid) / huge) ** 4) ** (-share * pooled / 4)
        scale = np.exp(np.interp(rng.random((n, 1)), 1 - above, grid))
        if self.trended:
            scale *= sum(self.splits) / max(sum(self.splits) - pooled, 1)
        ratio = self.interaction * np.exp(rng.logistic(0, 0.4, (n, 1)))
        return scale, ratio, np.exp(rng.logistic(0, 0.55, (n, 1)))

    def typical(self, factors, noise, taus, is_trend=False):
        typical = noise**2 * (1 / 16 + 64 / self.size)
        for at, (count, own, *slope) in enumerate([*self.plots, *self.slopes * is_trend]):
            tau = slope[1] * taus[slope[0]] if slope else taus[at]
            typical = typical + set(factors).issubset(own) * tau**2 * (1 / 16 + 64 / count)
        return np.sqrt(typical)

    def sd(self, kind, scale, ratio, trend, noise, taus):
        factors, along, bends = kind if isinstance(kind, Smooth) else (kind, (), False)
        is_trend = bool(along) and not bends
        typical = self.typical(factors, noise, taus, is_trend) * self.share(
            set(factors) - set(along)
        )
        typical = (self.step or typical) * (2 if along else 1)
        if is_trend:
            return typical * trend * self.interaction ** (len(factors) - 1)
        if len(factors) == 1:
            return typical * scale
        return typical * ratio * 0.7 ** (len(factors) - 2) / np.sqrt(1 / scale**2 + 1 / 4)


def effect_sd(kind, average, step):
    """Return that of a pooled effect's column, in typical steps."""
    if not isinstance(kind, Smooth):
        return step * 0.7 ** len(kind) if kind else average
    return 2 * 0.7 ** len(kind.factors) * (step if kind.bends else average)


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
        a, r, trend = steps.draw(m, pooled, rng) if steps else np.ones((3, m, 1))
        sigma, *taus = unit * np.abs(rng.normal(size=(1 + len(groups), m, 1)))
        taus = [t if v is None else t / v.std() for t, (_, v) in zip(taus, groups, strict=True)]
        sigma = sigma * np.sqrt(np.mean(weights))
        extra = np.exp(rng.normal(1, 2, (m, 1))) if family == "negativebinomial" else sigma
        named, size = {"log_scales": np.log(np.hstack([a, r, extra, *taus]))}, trials
        named["trend_scale"], extra = np.log(trend), extra / np.sqrt(weights)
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
            sd = np.hstack(
                [steps.sd(k, a, r, trend, noise, taus) if k else intercept for k in kinds]
            )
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
            typical = (steps.step or steps.typical((9,), noise, taus)) / (2 * treatment.std())
            sd = np.hstack([sd, *(typical * effect_sd(k, average, step) for k in effect_kinds)])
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
