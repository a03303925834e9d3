"""Moves that leave a rung start^(1 - beta) * posterior^beta invariant.

The whole-factor move redraws all cuts of one factor at once, which crosses modes that single flips
do not. It proposes from broad^(1 - beta) * posterior^beta, which is a change-point model, and a
Metropolis-Hastings test corrects for the rest of the start. Partitions that agree in the other
factors share the costly part, the pass over the segments.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.segments import (
    count_segments,
    draw_path,
    factor_offsets,
    score_segments,
    sum_paths,
)
from pymc_partitions.conjugate.smc.start import StartDensity, log_start
from pymc_partitions.conjugate.target import PoolTarget, score_state, score_states, workspace
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.keys import CUT_WORDS, link_equal, row_keys, span_key


@kernel
def log_ratios(target: PoolTarget, start: StartDensity, states: NDArray) -> NDArray:
    """Return log posterior - log start, up to the target's constant."""
    ratios, keys = score_states(target, states), row_keys(states)
    for i in range(len(states)):
        ratios[i] -= log_start(start, target.shape, states[i], keys[i])[0]
    return ratios


@kernel
def redraw_factor(
    target: PoolTarget,
    start: StartDensity,
    states: NDArray,
    factor: int,
    beta: float,
    rng: np.random.Generator,
) -> float:
    """Give each partition a whole-factor move, in place, and return the acceptance rate."""
    shape, levels = target.shape, target.shape[factor]
    cut, segment = factor_offsets(shape, factor)
    stop = cut + levels - 1
    totals, index = workspace(target)
    table, reach = np.empty(count_segments(levels)), np.empty(levels + 1)
    keys, others = row_keys(states), np.empty(len(states), dtype=np.uint64)
    for i in range(len(states)):
        others[i] = keys[i] ^ span_key(states[i], cut, stop)
    heads, following = link_equal(others)
    proposal = np.empty(states.shape[1], dtype=np.int8)
    rejected = 0
    for i in heads:
        score_segments(target, states[i], factor, totals, index, table)
        for s in range(len(table)):
            table[s] = beta * table[s] + (1 - beta) * start.broad[segment + s]
        sum_paths(table, levels, reach)
        for c in range(len(proposal)):
            proposal[c] = states[i, c]
        while i >= 0:
            draw_path(table, levels, proposal, cut, rng)
            key = others[i] ^ span_key(proposal, cut, stop)
            accept = True
            if key != keys[i] and beta < 1:
                new, new_broad = log_start(start, shape, proposal, key)
                old, old_broad = log_start(start, shape, states[i], keys[i])
                gain = (1 - beta) * ((new - new_broad) - (old - old_broad))
                accept = gain >= 0 or rng.random() < math.exp(gain)
            if accept:
                for c in range(cut, stop):
                    states[i, c] = proposal[c]
            else:
                rejected += 1
            i = following[i]
    return 1 - rejected / len(states)


@kernel
def redraw_factors(
    target: PoolTarget,
    start: StartDensity,
    states: NDArray,
    factors: NDArray,
    beta: float,
    rng: np.random.Generator,
) -> float:
    """Redraw the `factors` in turn, and return the sum of their acceptance rates."""
    total = 0.0
    for factor in factors:
        total += redraw_factor(target, start, states, factor, beta, rng)
    return total


@kernel
def flip_cuts(
    target: PoolTarget,
    start: StartDensity,
    states: NDArray,
    n_flips: int,
    beta: float,
    rng: np.random.Generator,
) -> float:
    """Give each partition `n_flips` single-flip moves, in place; return the acceptance rate."""
    totals, index = workspace(target)
    scores, keys = score_states(target, states), row_keys(states)
    n_cuts, accepted = states.shape[1], 0
    for i in range(len(states)):
        state, key = states[i], keys[i]
        current = beta * scores[i] + (1 - beta) * log_start(start, target.shape, state, key)[0]
        for _ in range(n_flips):
            # Staying is one of the choices, or a flat target would make the chain periodic.
            c = int(rng.random() * (n_cuts + 1))
            if c == n_cuts:
                continue
            state[c] ^= 1
            proposed = beta * score_state(target, state, totals, index)
            proposed += (1 - beta) * log_start(start, target.shape, state, key ^ CUT_WORDS[c])[0]
            if rng.random() < math.exp(min(proposed - current, 0.0)):
                current, key = proposed, key ^ CUT_WORDS[c]
                accepted += 1
            else:
                state[c] ^= 1
    return accepted / (len(states) * n_flips)


@kernel
def flip_chain(
    target: PoolTarget,
    start: StartDensity,
    states: NDArray,
    n_flips: int,
    out: NDArray,
    rng: np.random.Generator,
) -> None:
    """Run Metropolis-Hastings chains on the posterior, saving the states every `n_flips`."""
    for draw in range(len(out)):
        flip_cuts(target, start, states, n_flips, 1.0, rng)
        for i in range(len(states)):
            for c in range(states.shape[1]):
                out[draw, i, c] = states[i, c]
