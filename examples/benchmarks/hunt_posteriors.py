"""A seeded hunt for wrong answers without a warning: hard posteriors, and data that were reset."""

import argparse
import logging
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from problems import show
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import special

import pymc_partitions as pmp

FAMILIES = ("normal", "binomial", "poisson")
METHODS = ("ais", "smc", "auto", "pm.sample")
# The lattices of each kind. "wide" ones have too many partitions to list.
KINDS = {
    "interaction": [(2,) * 7, (2,) * 10, (3,) * 5, (4,) * 4, (6, 6)],
    "halfway": [(5, 7), (3, 4, 5), (11,)],
    "rivals": [(4, 4), (3, 3, 3), (2,) * 8],
    "sparse": [(4, 4, 4), (6, 6), (2,) * 9],
    "extreme": [(8,), (4, 5), (3, 3, 3)],
    "wide": [(4,) * 7, (3,) * 9, (2,) * 14, (2,) * 15],
}
ROUTES = ("set_data", "reused step", "frozen", "pruned", "extended")
# A cell mean in posterior sds, and a cut's probability. Monte Carlo error stays well below both.
MAX_MEAN_ERROR, MAX_CUT_ERROR = 0.2, 0.1


def hard_table(kind, family, rng):
    """Return a lattice's shape, each row's levels, and its outcome in so many trials."""
    shape = np.array(KINDS[kind][rng.integers(len(KINDS[kind]))])
    n = 30 if kind == "sparse" else 1500
    x = rng.integers(shape, size=(n, len(shape)))
    if kind == "rivals":
        x = np.where(rng.random(x.shape) < 0.97, x[:, :1], x)
    x[: shape.max()] = np.minimum(np.arange(shape.max())[:, None], shape - 1)
    above = x >= rng.integers(1, shape)
    if kind in ("interaction", "wide"):
        active = rng.permutation(len(shape))[: rng.integers(3, 6)]
        effect = rng.uniform(0.25, 0.6) * (1 - 2 * (above[:, active].sum(axis=1) % 2))
        effect += (rng.random() < 0.3) * above[:, 0]
    elif kind == "halfway":
        effect = rng.uniform(0.1, 0.6) * np.sign(x[:, -1] - shape[-1] // 2) + above[:, 0]
    else:
        effect = above @ rng.normal(0, 1.0 if kind == "sparse" else 0.3, len(shape))
    size = 10 ** rng.integers(3, 13) if kind == "extreme" else rng.integers(3, 7)
    if family == "normal":
        return shape, x, rng.normal(effect + (kind == "extreme") * size * above[:, 0]), 1
    if kind == "extreme":
        effect = effect / np.sqrt(size) + above[:, 0]
    if family == "binomial":
        return shape, x, rng.binomial(size, special.expit(effect)), size
    return shape, x, rng.poisson(size * np.exp(effect) / 4), size


def add_outcome(family, partition, y, size, **options):
    if family == "normal":
        return pmp.GPriorNormal("y", partition, y, sigma=1.0, g=100.0, mu=0.0, **options)
    options |= {"alpha": 1.0, "beta": 1.0}
    if family == "binomial":
        return pmp.PooledBinomial("y", partition, y, n=size, **options)
    return pmp.PooledPoisson("y", partition, y, exposure=size, **options)


def pool_laws(family, pool, y, size, n_pools):
    """Return a partition's log evidence, up to a constant, and its pools' means and variances."""
    n, total = np.bincount(pool, minlength=n_pools), np.bincount(pool, y, n_pools)
    if family == "normal":
        # From the residuals, which a huge step does not swamp.
        raw, shrink = total / np.maximum(n, 1), 100 / 101
        score = -0.5 * (shrink * np.sum((y - raw[pool]) ** 2) + np.log(101) * np.sum(n > 0))
        return score, shrink * raw, np.where(n > 0, shrink / np.maximum(n, 1), 100 / len(y))
    a, exposure = 1 + total, size * n.astype(float)
    if family == "binomial":
        b = 1 + exposure - total
        return special.betaln(a, b).sum(), a / (a + b), a * b / (a + b) ** 2 / (a + b + 1)
    b = 1 + exposure
    return (special.gammaln(a) - a * np.log(b)).sum(), a / b, a / b**2


def brute_force(shape, x, y, size, family, penalty):
    """Return the cuts' probabilities, and the cells' means and sds."""
    states = np.array(list(product((0, 1), repeat=(shape - 1).sum())))
    levels, cell = np.indices(shape).reshape(len(shape), -1), np.ravel_multi_index(x.T, shape)
    found = []
    for state in states:
        pools, n_pools = 0, 1
        for cuts, own in zip(np.split(state, np.cumsum(shape - 1)[:-1]), levels, strict=True):
            pools += n_pools * np.append(0, cuts.cumsum())[own]
            n_pools *= 1 + cuts.sum()
        score, mean, variance = pool_laws(family, pools[cell], y, size, n_pools)
        found.append((score - penalty * n_pools, mean[pools], variance[pools]))
    scores, means, variances = map(np.array, zip(*found, strict=True))
    weight = special.softmax(scores)
    mean = weight @ means
    return weight @ states, mean, np.sqrt(weight @ (variances + (means - mean) ** 2))


def sample(model, method, draws=1000, **options):
    options |= {"model": model, "random_seed": 0, "progressbar": False, "cores": 1}
    if method != "pm.sample":
        return pmp.sample(draws, method=method, keep_means=False, **options)
    return pm.sample(draws, tune=0, chains=2, compute_convergence_checks=False, **options)


def hard_case(seed):
    """Return the case's kind, and what came of it."""
    rng, kind = np.random.default_rng(seed), list(KINDS)[seed % len(KINDS)]
    family, penalty = rng.choice(FAMILIES), rng.choice([0.1, 1.0])
    method = rng.choice(METHODS[:3] if kind == "wide" else METHODS)
    shape, x, y, size = hard_table(kind, family, rng)
    table = pd.DataFrame(x).add_prefix("x")
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", pmp.Design(table, list(table)), penalty)
        add_outcome(family, partition, y, size)
    try:
        idata = sample(model, method)
    except ValueError as error:
        if "rounding" not in str(error):
            raise
        return kind, "refused"
    if kind == "wide":
        cuts, is_right = sample(model, "exact")["posterior"]["p"].mean(("chain", "draw")), True
    else:
        cuts, mean, sd = brute_force(shape, x, y, size, family, penalty)
        is_right = np.all(np.abs(pmp.summary(idata)["mean"] - mean) < MAX_MEAN_ERROR * sd)
    found = idata["posterior"]["p"].values.mean(axis=(0, 1))
    if is_right and np.all(np.abs(found - cuts) < MAX_CUT_ERROR):
        return kind, "right"
    # A warning that the model misfits says nothing of its sampler.
    is_warned = any("pmp.fit" not in text for text in pmp.diagnostics(idata).warnings)
    return kind, "wrong, with a warning" if is_warned else "wrong, silently"


def random_rows(design, n, family, rng):
    cell = rng.integers(len(design.cells), size=n)
    value, size = rng.normal(size=len(design.cells))[cell], rng.integers(1, 9, n).astype(float)
    if family == "normal":
        return {"cell": cell, "obs": rng.normal(value, size**-0.5), "size": size}
    if family == "poisson":
        return {"cell": cell, "obs": rng.poisson(size * np.exp(value)) * 1.0, "size": size}
    y = rng.binomial(size.astype(int), special.expit(value))
    return {"cell": cell, "obs": y * 1.0, "size": size}


def model_of(design, rows, family):
    """Return a model whose design has these rows."""
    table = design.cells.iloc[rows["cell"]]
    levels = {name: sorted(set(design.cells[name])) for name in "ab"}
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", pmp.Design(table, ["a", "b"], levels=levels))
        cell, y, size = (pm.Data(name, values) for name, values in rows.items())
        if family == "normal":
            means = pmp.PoolMeans("y_mean", partition)
            pm.Normal("y", means[cell], size**-0.5, observed=y, shape=cell.shape)
        else:
            add_outcome(family, partition, y, size, cell=cell)
    return model


def reset_case(seed):
    """Reset a model's data, and compare its answers with those of a model built on them."""
    rng, route = np.random.default_rng(seed), ROUTES[seed % len(ROUTES)]
    family, shape = rng.choice(FAMILIES), rng.integers(2, 5, size=2)
    design = pmp.Design(pd.DataFrame(np.ndindex(*shape), columns=["a", "b"]), ["a", "b"])
    first, second, third = (random_rows(design, n, family, rng) for n in rng.integers(8, 90, 3))
    method = "pm.sample" if route == "reused step" else rng.choice(["pm.sample", "exact", "ais"])
    model, options = model_of(design, first, family), {}
    if route == "reused step":
        options["step"] = pmp.RashomonAIS(model=model)
    if rng.random() < 0.5:
        sample(model, method, 20, **options)
    pm.set_data(second, model=model)
    if route == "frozen":
        model = freeze_dims_and_data(model)
    if route == "pruned":
        model = pm.do(model, {"size": second["size"]}, prune_vars=True)
    idata = sample(model, "pm.sample" if route == "extended" else method, 100, **options)
    if route == "extended":
        pm.set_data(third, model=model)
        sample(model, method, 20)
        pm.sample_posterior_predictive(idata, model, extend_inferencedata=True, progressbar=False)
        method = "pm.sample"
    fresh = sample(model_of(design, second, family), method, 100)
    # One seed gives the same draws, so the answers must agree to rounding.
    for answer in (pmp.summary, pmp.cut_probabilities, pmp.best_arm):
        tables = [answer(each).select_dtypes("number") for each in (idata, fresh)]
        if tables[0].shape != tables[1].shape or not np.allclose(*tables, equal_nan=True):
            return route, "wrong, silently"
    is_same = pmp.diagnostics(idata).warnings == pmp.diagnostics(fresh).warnings
    return route, "right" if is_same else "wrong, silently"


def hunt(case, seeds):
    """Count what came of each kind of case, and name the seeds that were wrong."""
    # Each graph runs too few times for compiling to pay.
    with warnings.catch_warnings(), pytensor.config.change_flags(mode="FAST_COMPILE"):
        warnings.simplefilter("ignore")
        found = pd.DataFrame(map(case, seeds), seeds, ["kind", "outcome"])
    counts = pd.crosstab(found["kind"], found["outcome"], margins=True).rename_axis(columns=None)
    return counts, found.index[found["outcome"] == "wrong, silently"].tolist()


def tables(n=120):
    for title, case in (("Hard posteriors", hard_case), ("Data reset", reset_case)):
        counts, wrong = hunt(case, range(n))
        yield f"{title}; seeds that were wrong without a warning: {wrong or 'none'}", counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("n", type=int, nargs="?", default=120, help="the cases of each sort")
    logging.disable(logging.ERROR)
    show(tables(parser.parse_args().n))
