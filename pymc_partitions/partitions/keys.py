"""64-bit keys of partitions, so that kernels do the work for equal partitions once.

A key is the XOR of one fixed pseudo-random word per cut, so a flip changes it by one word. Two
given partitions collide with probability 2^-64, which is ignored.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import MAX_CUTS
from pymc_partitions.partitions.compiling import kernel

# Compiled into the kernels. NumPy guarantees a bit generator's raw stream across versions.
CUT_WORDS = np.random.PCG64(0).random_raw(MAX_CUTS)


@kernel
def span_key(state: NDArray, first: int, stop: int) -> np.uint64:
    """Return the part of a key that the cuts from `first` up to `stop` make."""
    key = np.uint64(0)
    for c in range(first, stop):
        key ^= CUT_WORDS[c] * np.uint64(state[c])
    return key


@kernel
def row_keys(states: NDArray) -> NDArray:
    keys = np.empty(len(states), dtype=np.uint64)
    for i in range(len(states)):
        keys[i] = span_key(states[i], np.int64(0), states.shape[1])
    return keys


@kernel
def index_keys(keys: NDArray) -> NDArray:
    """Return a hash table of the positions of distinct keys, for `find_slot`."""
    size = 2
    while size < 2 * len(keys):
        size *= 2
    table = np.empty(size, dtype=np.int64)
    table[:] = -1
    for i in range(len(keys)):
        slot = find_slot(table, keys, keys[i])
        if table[slot] < 0:
            table[slot] = i
    return table


@kernel
def find_slot(table: NDArray, keys: NDArray, key: np.uint64) -> int:
    """Return the slot of `table` that holds the position of `key`, or -1 if it has none."""
    mask = len(table) - 1
    # Keys are linear in the cuts; the multiplication spreads them over the slots.
    slot = np.int64((key * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)) & mask
    while table[slot] >= 0 and keys[table[slot]] != key:
        slot = (slot + 1) & mask
    return slot  # type: ignore[return-value]


@kernel
def link_equal(keys: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first position of each distinct key, and each position's next equal, or -1."""
    table = index_keys(keys)
    heads = np.empty(len(keys), dtype=np.int64)
    following = np.empty(len(keys), dtype=np.int64)
    n = 0
    for i in range(len(keys)):
        head = table[find_slot(table, keys, keys[i])]
        if head == i:
            heads[n], following[i] = i, -1
            n += 1
        else:
            following[i], following[head] = following[head], i
    return heads[:n], following


@kernel
def merge_equal(states: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Return the first position of each distinct partition, and its summed weight."""
    heads, following = link_equal(row_keys(states))
    merged = np.zeros(len(heads))
    for u in range(len(heads)):
        i = heads[u]
        while i >= 0:
            merged[u] += weight[i]
            i = following[i]
    return heads, merged


@kernel
def is_among(states: NDArray, others: NDArray) -> NDArray:
    """Tell which rows of `states` are rows of `others`."""
    keys, known = row_keys(states), row_keys(others)
    table, found = index_keys(known), np.empty(len(keys), dtype=np.bool_)
    for i in range(len(keys)):
        found[i] = table[find_slot(table, known, keys[i])] >= 0
    return found


def distinct(states: NDArray) -> NDArray:
    """Return the distinct rows, in order of first appearance."""
    return states[link_equal(row_keys(states))[0]]
