"""Births and deaths of a long factor's groups, with the levels' places summed out.

Where groups are large, a new one needs many levels to agree, so single levels hardly change their
number. But if the levels fall evenly among m *atoms*, which are groups that may be empty, then
given the atoms' coefficients each level's place sums out, and atoms can come and go cheaply. The
prior of m is chosen to give nearly the true prior of a partition, and a last test corrects it.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pymc_partitions.linear.algebra.level_sums import LevelWork, draw_group, regroup, score
from pymc_partitions.linear.algebra.sweeps import normal, uniform
from pymc_partitions.partitions.compiling import inlined, inner
from pymc_partitions.partitions.exponential import exponential
from pymc_partitions.partitions.groupings import log_stirlings


@cache
def _tables(n: int, most: int) -> tuple[NDArray, ...]:
    m = np.arange(1, most + 1)
    filled = m * (1 - (1 - 1 / m) ** n)
    width = np.log(np.diff(filled, prepend=0))
    return filled, width, n * np.log(m), gammaln(np.arange(most + 1) + 1), log_stirlings(n)[n, 1:]


class Atoms(NamedTuple):
    """Tables and buffers. Those for each number of atoms or groups begin with that of one."""

    filled: NDArray  # per number of atoms: how many of them have a level, on average
    log_width: NDArray  # and how much that grew with the last
    log_places: NDArray  # and the number of ways to place the levels
    log_factorials: NDArray
    log_ways: NDArray  # per number of groups: its partitions
    log_prior: NDArray  # per number of atoms, less `log_places`
    weights: NDArray  # per number of atoms
    chances: NDArray  # (atom, level) likelihoods, relative to the level's alone
    sums: NDArray  # (entry, level), and last the level's score alone
    totals: NDArray  # per level, over the atoms
    left: NDArray  # per level
    alive: NDArray  # the rows of `chances`, those in use first
    labels: NDArray  # per level, and then per atom

    @classmethod
    def for_(cls, n: int, d: int, most: int) -> "Atoms":
        return cls._make(
            [
                *_tables(n, most),
                *np.empty((2, most)),
                *np.split(np.empty((most + d * (d + 3) // 2 + 1, n)), [most]),
                *np.empty((2, n)),
                np.empty(most, dtype=np.int64),
                np.empty(n + most, dtype=np.int32),
            ]
        )


@inner
def _weigh(n_groups: int, atoms: Atoms) -> float:
    """Write the chance of each number of atoms given a partition; return its log prior by them."""
    weights, top, total = atoms.weights, -math.inf, 0.0
    for m in range(n_groups, len(weights) + 1):
        ways = atoms.log_factorials[m] - atoms.log_factorials[m - n_groups]
        weights[m - 1] = atoms.log_prior[m - 1] + ways
        top = max(top, weights[m - 1])
    own = weights[n_groups - 1 :]
    for i in range(len(own)):
        own[i] = exponential(own[i] - top)
        total += own[i]
    for i in range(len(own)):
        own[i] /= total
    return top + math.log(total)


@inlined
def _fill(row: NDArray, d: int, precision: float, sums: NDArray, vector: NDArray) -> None:
    """Write the levels' likelihoods at an atom with the coefficients in `vector`."""
    for level in range(len(row)):
        row[level] = -sums[len(sums) - 1, level]
    for s in range(d):
        for t in range(s + 2):
            entry, times = s * (s + 1) // 2 + t, 1.0
            if t > s:
                entry = d * (d + 1) // 2 + s
            else:
                times = -vector[t] * (0.5 if t == s else 1.0)
            own, times = sums[entry], times * precision * vector[s]
            for level in range(len(row)):
                row[level] += times * own[level]
    for level in range(len(row)):
        row[level] = exponential(row[level])


@inlined
def _draw_prior(d: int, sigma: float, work: LevelWork, stream: NDArray) -> None:
    for s in range(d):
        work.vector[s] = sigma * normal(stream) / math.sqrt(work.ridge[s])


@inner
def _live(
    m: int, d: int, sigma: float, n_steps: int, atoms: Atoms, work: LevelWork, stream: NDArray
) -> int:
    """Propose births until one fails, then deaths, and so on, which travels further than a walk."""
    totals, alive, way = atoms.totals, atoms.alive, 1 if uniform(stream) < 0.5 else -1
    for _ in range(n_steps):
        if not 0 < m + way <= len(alive):
            way = -way
            continue
        if way > 0:
            _draw_prior(d, sigma, work, stream)
            row = atoms.chances[alive[m]]
            _fill(row, d, 1 / sigma**2, atoms.sums, work.vector)
        else:
            at = int(uniform(stream) * m)
            alive[at], alive[m - 1] = alive[m - 1], alive[at]
            row = atoms.chances[alive[m - 1]]
        ratio = 1.0
        for level in range(len(row)):
            factor = 1 + way * row[level] / totals[level]
            ratio *= factor if factor > 0 else 0.0
        if uniform(stream) < ratio * math.exp(
            atoms.log_prior[m + way - 1] - atoms.log_prior[m - 1]
        ):
            m += way
            for level in range(len(row)):
                totals[level] += way * row[level]
        else:
            way = -way
    return m


@inner
def _place_levels(m: int, atoms: Atoms, stream: NDArray) -> int:
    """Draw each level's atom, label it by that one's first level, and count the groups."""
    left, n, n_groups = atoms.left, len(atoms.left), 0
    labels, firsts = atoms.labels[:n], atoms.labels[n:]
    for level in range(n):
        left[level], labels[level] = uniform(stream) * atoms.totals[level], 0
    for atom in range(m - 1):
        row = atoms.chances[atoms.alive[atom]]
        for level in range(n):
            left[level] -= row[level]
            labels[level] += left[level] > 0
    for atom in range(m):
        firsts[atom] = -1
    for level in range(n):
        if firsts[labels[level]] < 0:
            firsts[labels[level]] = level
            n_groups += 1
        labels[level] = firsts[labels[level]]
    return n_groups


@inner
def move_atoms(
    d: int,
    sigma: float,
    log_prior: NDArray,
    n_groups: int,
    n_steps: int,
    atoms: Atoms,
    work: LevelWork,
    stream: NDArray,
) -> int:
    """Make one reversible move of `n_steps` births and deaths; return the number of groups.

    `log_prior` is that of one partition, for each number of groups.
    """
    n, most, precision = len(work.group), len(atoms.alive), 1 / sigma**2
    for atom in range(most):
        k = min(int(atoms.filled[atom]), n - 1)
        low, high = log_prior[k - 1] + atoms.log_ways[k - 1], log_prior[k] + atoms.log_ways[k]
        own = low + (high - low) * (atoms.filled[atom] - k) + atoms.log_width[atom]
        atoms.log_prior[atom], atoms.alive[atom] = own - atoms.log_places[atom], atom
    if n_groups > atoms.filled[most - 1] + 1:
        return n_groups
    before, m, left = log_prior[n_groups - 1] - _weigh(n_groups, atoms), n_groups, uniform(stream)
    while m < most and left > atoms.weights[m - 1]:
        left -= atoms.weights[m - 1]
        m += 1
    for level in range(n):
        for e in range(d * (d + 3) // 2):
            atoms.sums[e, level] = work.packed[e] = work.of_level[level, e]
        atoms.sums[len(atoms.sums) - 1, level] = score(work.packed, d, work.ridge, precision)
        atoms.totals[level] = 0.0
    for atom in range(m):
        if atom < n_groups:
            draw_group(work.used[atom], d, sigma, work, stream)
        else:
            _draw_prior(d, sigma, work, stream)
        row = atoms.chances[atom]
        _fill(row, d, precision, atoms.sums, work.vector)
        for level in range(n):
            atoms.totals[level] += row[level]
    after = _place_levels(_live(m, d, sigma, n_steps, atoms, work, stream), atoms, stream)
    if after > atoms.filled[most - 1] + 1:
        return n_groups
    if math.log(uniform(stream)) < log_prior[after - 1] - _weigh(after, atoms) - before:
        return regroup(atoms.labels, 0, d, precision, work)
    return n_groups
