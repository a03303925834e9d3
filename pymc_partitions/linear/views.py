"""Views of a posterior in which large sets of coefficients cross, such as subjects and items.

Only one such set can be eliminated cheaply. A *view* does that for one of them, with all the small
terms beside it, and holds the other sets at a draw. Taking the views in turn is the collapsed Gibbs
sampler of Papaspiliopoulos, Roberts and Zanella, "Scalable inference for crossed random effects
models", whose mixing does not slow as the sets grow.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.predictor import Nest, Predictor
from pymc_partitions.linear.rows import SparseRows
from pymc_partitions.linear.target import Target, View


def find_views(target: Target, rows: SparseRows) -> tuple[View, ...]:
    """Return the views of Normal rows, or none if they would save little or leave a scale fixed."""
    whole = target.predictor
    sizes, nests = [len(own) for own in whole.groups], list[Nest]()
    for g in np.argsort(sizes, kind="stable").tolist():
        if sizes[g] > tuning.MANY_GROUPS and not any(g in nest.blocks for nest in nests):
            nests.append(rows.nest_in(g, sizes))
    if not nests or target.effort < max(tuning.LEAST_VIEWED, *(nest.effort(0) for nest in nests)):
        return ()
    large = {g for nest in nests for g in nest.blocks}

    def beside(nest: Nest) -> Predictor:
        own = [size * (g in nest.blocks or g not in large) for g, size in enumerate(sizes)]
        n_covariates = whole.covariates.stop - whole.covariates.start
        return Predictor(whole.basis, n_covariates, own, nest, whole.bases[1:], of_rows=True)

    bare = beside(Nest(0, {}))
    long = np.sort(bare.bordered[0].own, axis=None) if bare.bordered else np.empty(0, dtype=int)
    parts = [(beside(nest), long) for nest in nests] + [(bare, long[:0])] * bool(len(long))
    if len(parts) < 2:
        return ()
    matrix = _matrix(target.products)
    views = tuple(_view(target, matrix, *part) for part in parts)
    free = np.unique(np.concatenate([view.target.free_scales for view in views]))
    effort = sum(view.target.effort for view in views) * tuning.VIEWS_GAIN
    return views if len(free) == len(target.scales.names) and effort < target.effort else ()


def _matrix(products: Products) -> sparse.csr_array:
    """Return the products of all coefficients, the response, and last a column of zeros."""
    n, (n_blocks, width) = products.gram.shape[1] - 1, products.own.shape[1:3]
    size, crossed = n + 1 + n_blocks * width, sparse.coo_array(products.crossed[0])
    if n_blocks:
        own = sparse.bsr_array((products.own[0], np.arange(n_blocks), np.arange(n_blocks + 1)))
        found = sparse.block_array([[products.gram[0], crossed.T], [crossed, own]], format="csr")
    else:
        found = sparse.csr_array(products.gram[0])
    found.resize(size + 1, size + 1)
    order = np.r_[:n, n + 1 : size, n, size]
    return found[order][:, order]


def _view(target: Target, matrix: sparse.csr_array, part: Predictor, dropped: NDArray) -> View:
    """Return the view that has the coefficients of `part`, but for the `dropped` columns."""
    whole = target.predictor
    response, nothing = whole.size, whole.size + 1
    places = np.full(part.size, nothing)
    places[: part.covariates.stop] = np.arange(part.covariates.stop)
    for mine, theirs in zip(part.groups, whole.groups, strict=True):
        places[mine] = theirs[: len(mine)]
    if len(dropped):
        places, part = np.delete(places, dropped), part.without(dropped)
    dense = np.append(places[: part.n_dense], response)
    slots = places[part.n_dense :].reshape(part.n_blocks, len(part.slot_terms))
    pairs = np.broadcast_arrays(slots[:, :, None], slots[:, None])
    own = matrix[pairs[0].ravel(), pairs[1].ravel()] if slots.size else np.empty(0)
    products = Products(
        matrix[dense][:, dense].toarray()[None],
        matrix[slots.ravel()][:, dense].toarray()[None],
        np.reshape(own, (1, *pairs[0].shape)),
        part.slot_terms,
    )
    held = np.setdiff1d(np.concatenate([np.arange(whole.n_dense), *whole.groups]), places)
    terms = np.concatenate([whole.term, np.tile(whole.slot_terms, whole.n_blocks)])[held]
    rows, mine = matrix[np.r_[dense, slots.ravel(), held]], np.flatnonzero(places != nothing)
    seen = replace(
        target,
        predictor=part,
        products=products,
        held_scales=target.scales.setting(terms),
        holds_partition=bool(len(dropped)),
    )
    crossed = rows[:, held]
    if crossed.nnz > tuning.DENSE_SHARE * np.prod(crossed.shape):
        crossed = crossed.toarray()
    return View(seen, mine, places[mine], held, crossed, rows[:, [response]].toarray()[:, 0])
