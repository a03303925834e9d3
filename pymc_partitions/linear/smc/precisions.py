"""Gibbs moves of the precisions of a `Mixture`, and of the scales that govern them.

A state carries a draw of its coefficients. Given those, each layer is integrated out while sigma
and its freedom move, and is then drawn afresh. That is reversible under the posterior, so on an
earlier rung it is a proposal like any sweep. Single rows' precisions are kept only for that test.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.mixture import Layer, Mixture, draw_gamma
from pymc_partitions.linear.target import Target


def _mixture(target: Target) -> Mixture:
    assert target.mixture is not None
    return target.mixture


def _scales(target: Target, layer: Layer, scales: NDArray) -> tuple[NDArray, NDArray]:
    """Return the (state, 1) variance and freedom. Beyond these bounds their priors are nil."""
    sigma, freedom = scales[:, target.scales.sets_noise], scales[:, layer.freedom, None]
    return np.exp(2 * np.clip(sigma, -150, 150)), np.exp(np.clip(freedom, -8, 16))


def stored(target: Target, states: NDArray) -> dict[str, NDArray]:
    return {layer.field: states[layer.field] for layer in _mixture(target).layers}


def conditioned(target: Target, precisions: dict[str, NDArray], states: NDArray) -> Target:
    """Return the target in which the states have these precisions."""
    states["which"] = np.arange(len(states))
    return replace(target, products=_mixture(target).products(precisions), squares=0.0)


def draw_start(target: Target, states: NDArray, rng: np.random.Generator) -> None:
    for layer in _mixture(target).layers:
        shape, rate = layer.start(*_scales(target, layer, states["scales"]))
        states[layer.field] = draw_gamma(shape, rate, rng)


def add_densities(target: Target, states: NDArray) -> None:
    """Put the precisions' part of the log posterior in `error`, and add theirs to `start`."""
    states["error"] = 0.0
    for layer in _mixture(target).layers:
        variance, freedom = _scales(target, layer, states["scales"])
        states["error"] += layer.log_prior(states[layer.field], freedom)
        states["start"] += layer.log_start(states[layer.field], variance, freedom)


def redraw(
    target: Target, states: NDArray, beta: float, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Move the states given their coefficients, and return their new precisions."""
    mixture, precisions = _mixture(target), stored(target, states)
    squares, steps = mixture.squares(states["coefficients"]), _step_squares(target, states)
    # Either order is as likely, which makes the whole reversible.
    for layer in mixture.layers[:: -1 if beta < 1 and rng.random() < 0.5 else 1]:
        own = mixture.by_unit(layer, squares, precisions)
        marginal = _move_scales(target, layer, states, own, steps, rng)
        variance, freedom = _scales(target, layer, states["scales"])
        precisions[layer.field] = drawn = draw_gamma(
            *layer.conditional(own, variance, freedom), rng
        )
        if states[layer.field].size:
            states[layer.field] = drawn
    # With this a score is near the posterior that has the precisions integrated out.
    normal = (own * drawn).sum(axis=1) / variance[:, 0] + target.n_rows * np.log(variance[:, 0])
    states["error"] = marginal + normal / 2
    return precisions


def _step_squares(target: Target, states: NDArray) -> tuple[NDArray, NDArray]:
    """Return how many free coefficients each (state, kind) has, and their sum of squares."""
    predictor, counts, squares = target.predictor, [], []
    for basis, span, levels in zip(predictor.bases, predictor.spans, predictor.levels, strict=True):
        groupings, own = (
            states["grouping"][:, levels] - levels.start,
            states["coefficients"][:, span],
        )
        leads, kinds = basis.leads(groupings), np.eye(len(basis.kinds))[basis.kind]
        counts.append(leads @ kinds)
        squares.append((leads * np.square(own - basis.inherited(groupings, own))) @ kinds)
    return np.hstack(counts), np.hstack(squares)


def _move_scales(
    target: Target,
    layer: Layer,
    states: NDArray,
    squares: NDArray,
    steps: tuple[NDArray, NDArray],
    rng: np.random.Generator,
) -> NDArray:
    """Take Metropolis steps in sigma and the layer's freedom; return its log marginal."""
    scales, groupings, (counts, step_squares) = states["scales"], states["grouping"], steps

    def density(scales: NDArray) -> tuple[NDArray, NDArray]:
        sds = target.scales.sds(scales)[0][:, : counts.shape[1]]
        prior = (counts * np.log(sds) + step_squares / (2 * sds**2)).sum(axis=1)
        marginal = layer.log_marginal(squares, *_scales(target, layer, scales))
        return marginal + target.scale_prior(groupings, scales) - prior, marginal

    # Steps are measured in sigma, so their scale goes the other way. Heavier tails lower sigma.
    n, units = len(states), squares.shape[1]
    ways = np.zeros((2, scales.shape[1]))
    ways[0] = target.scales.sets_noise * 1.0
    ways[0, 0] -= target.scales.sets_steps[0]
    ways[1] = tuning.SIGMA_PER_FREEDOM * ways[0]
    ways[1, layer.freedom] = 1.0
    widths = np.minimum(np.array(tuning.MIXTURE_STEPS) / np.sqrt(units), 1.5)
    lengths = np.exp(rng.uniform(-1.2, 0.5, (tuning.MIXTURE_MOVES, n, 2)))
    moves = (rng.standard_normal(lengths.shape) * lengths * widths) @ ways
    with np.errstate(all="ignore"):
        now, marginal = density(scales)
        for move, threshold in zip(moves, rng.standard_exponential(moves.shape[:2]), strict=True):
            new, own = density(scales + move)
            passes = new - now > -threshold
            scales += move * passes[:, None]
            now, marginal = np.where(passes, new, now), np.where(passes, own, marginal)
    return marginal


def fitted(target: Target, visited: NDArray, rng: np.random.Generator) -> Target:
    """Fit the precisions' start to the pilots' states, and share the products at their mean."""
    mixture = _mixture(target)
    states = visited[:: -max(1, len(visited) * len(mixture.y) // tuning.CHUNK)].copy()
    precisions = redraw(target, states, 1.0, rng)
    squares = mixture.squares(states["coefficients"])
    own = [mixture.by_unit(layer, squares, precisions) for layer in mixture.layers]
    mean = {name: each.mean(axis=0)[None] for name, each in precisions.items()}
    products = mixture.products(mean, is_shared=True)
    return replace(target, products=products, squares=0.0, mixture=mixture.with_start(own))
