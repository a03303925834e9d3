"""Cross products, and the elimination of the groups' coefficients from them.

Groupings that nest in one another meet only within a *block*, such as a subject. Each block's
small matrix is factored on its own, and blocks with the same matrix, as in a balanced design, once.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.lapack import add_square
from pymc_partitions.partitions.compiling import kernel


@kernel
def _invert_roots(own: NDArray, ridges: NDArray, roots: NDArray, log_det: NDArray) -> None:
    """Write each (state, kind)'s inverse Cholesky factor, and log determinant over the prior's."""
    width = ridges.shape[1]
    for i in range(len(ridges)):
        for kind in range(own.shape[1]):
            matrix, root, ratio = own[min(i, len(own) - 1), kind], roots[i, kind], 0.0
            for row in range(width):
                # The factor's row is kept above the diagonal while the inverse's is formed.
                pivot = matrix[row, row] + ridges[i, row]
                for j in range(row):
                    value = 0.0
                    for k in range(j + 1):
                        value += root[j, k] * matrix[row, k]
                    root[j, row] = value
                    pivot -= value * value
                root[row, row] = 1 / math.sqrt(pivot)
                for j in range(row):
                    value = 0.0
                    for k in range(j, row):
                        value += root[k, row] * root[k, j]
                    root[row, j] = -value * root[row, row]
                for j in range(row):
                    root[j, row] = 0.0
                ratio += math.log(pivot / ridges[i, row])
            log_det[i, kind] = ratio


@kernel
def _subtract_blocks(
    crossed: NDArray, kinds: NDArray, roots: NDArray, scaled: NDArray, grams: NDArray
) -> None:
    n, width = grams.shape[1], roots.shape[2]
    for i in range(len(grams)):
        own, gram = crossed[min(i, len(crossed) - 1)], grams[i]
        for block in range(len(kinds)):
            root, first = roots[i, kinds[block]], block * width
            for row in range(width):
                for column in range(n):
                    value = 0.0
                    for k in range(row + 1):
                        value += root[row, k] * own[first + k, column]
                    scaled[column, first + row] = value
        add_square(gram, n, scaled, scaled.shape[1], n, scaled.shape[1], -1.0, True)
        for row in range(n):
            for column in range(row):
                gram[column, row] = gram[row, column]


@kernel
def _solve_blocks(roots: NDArray, kinds: NDArray, pull: NDArray, values: NDArray) -> None:
    """Turn (state, draw, slot) noise into coefficients, about the means that `pull` gives."""
    width = roots.shape[2]
    for i in range(len(values)):
        for draw in range(values.shape[1]):
            own = values[i, draw]
            for block in range(len(kinds)):
                kind, first = kinds[block], block * width
                for row in range(width if len(pull) else 0):
                    for k in range(row + 1):
                        own[first + row] += roots[i, kind, row, k] * pull[i, draw, first + k]
                for row in range(width):
                    value = 0.0
                    for k in range(row, width):
                        value += roots[i, kind, k, row] * own[first + k]
                    own[first + row] = value


class _Kinds(NamedTuple):
    """The distinct blocks. `outer` sums, over each kind, the products of two slots' `crossed`."""

    own: NDArray
    of_block: NDArray
    counts: NDArray
    outer: NDArray | None = None


@dataclass(frozen=True, eq=False)
class Products:
    """Weighted cross products: one set for all states, or else one for each.

    The response comes after the dense columns. A *slot* is one coefficient of a block. Beside
    shared products, each state may have a `response` of its own.
    """

    gram: NDArray  # (state, column + 1, column + 1)
    crossed: NDArray  # (state, slot, column + 1)
    own: NDArray  # (state, block, width, width)
    terms: NDArray  # of a block's slots
    is_shared: bool = True
    response: NDArray | None = None  # (state, column + 1 + slot)

    def with_response(self, response: NDArray) -> "Products":
        other = replace(self, response=response)
        vars(other)["_kinds"] = self._kinds
        return other

    def take(self, states: NDArray | slice) -> "Products":
        if self.response is not None:
            return self.with_response(self.response[states])
        if self.is_shared:
            return self
        own = {name: getattr(self, name)[states] for name in ("gram", "crossed", "own")}
        return replace(self, **own)

    @cached_property
    def _kinds(self) -> _Kinds:
        (n_blocks, width), n = self.own.shape[1:3], self.gram.shape[1]
        apart = _Kinds(self.own, np.arange(n_blocks), np.ones(n_blocks))
        if not (self.is_shared and n_blocks):
            return apart
        own, of_block, counts = np.unique(
            self.own[0], return_inverse=True, return_counts=True, axis=0
        )
        found = _Kinds(own[None], of_block.ravel(), 1.0 * counts)
        if 4 * len(own) * width > n_blocks or len(own) * (width * n) ** 2 > 4 * tuning.CHUNK:
            return found
        rows = self.crossed[0].reshape(n_blocks, width * n)
        outer = np.array([x.T @ x for x in (rows[found.of_block == k] for k in range(len(own)))])
        outer = outer.reshape(-1, width, n, width, n).swapaxes(2, 3).reshape(-1, n * n)
        return found._replace(outer=outer)

    @property
    def effort(self) -> float:
        """Of one state's elimination."""
        (slots, n), width = self.crossed.shape[1:], len(self.terms)
        if not slots:
            return 0.0
        outer, factoring = self._kinds.outer, len(self._kinds.counts) * width * (width**2 + 100)
        return factoring + (slots * n * (n / 2 + 10 * width) if outer is None else 2 * outer.size)

    def factor(self, ridges: NDArray) -> tuple[NDArray, NDArray]:
        """Return the blocks' inverse roots and log determinant, for (state, term) `ridges`."""
        own = self._kinds.own
        roots, log_det = (
            np.empty((len(ridges), *own.shape[1:])),
            np.empty((len(ridges), own.shape[1])),
        )
        _invert_roots(own, ridges.take(self.terms, axis=1), roots, log_det)
        return roots, log_det @ self._kinds.counts

    def reduced(self, roots: NDArray) -> NDArray:
        """Return each state's Gram matrix, net of the blocks."""
        kinds, shape = self._kinds, (len(roots), *self.gram.shape[1:])
        if kinds.outer is not None:
            inverses = (roots.swapaxes(2, 3) @ roots).reshape(len(roots), -1)
            taken = (inverses @ kinds.outer).reshape(shape)
            return np.subtract(self.gram, taken, out=taken)
        grams, scaled = np.empty(shape), np.empty(self.crossed.shape[:0:-1])
        grams[:] = self.gram
        _subtract_blocks(self.crossed, kinds.of_block, roots, scaled, grams)
        return grams

    def responses(self, grams: NDArray, roots: NDArray | None) -> NDArray:
        """Return the (state, column + 1) response that goes with `grams`, net of any blocks."""
        if self.response is None:
            return grams[:, -1].copy()
        dense, slots = np.hsplit(self.response, [self.gram.shape[1]])
        if roots is None:
            return self.response
        means = self.solve(roots, np.zeros((len(slots), 1, slots.shape[1])), slots[:, None].copy())
        taken = means[:, 0] @ self.crossed[0]
        taken[:, -1] = np.einsum("ij,ij->i", means[:, 0], slots)
        return dense - taken

    def pull(self, dense: NDArray) -> NDArray:
        """Return the slots' products with what (state, draw, column) coefficients leave."""
        own = np.full((*dense.shape[:2], 1), float(self.response is None))
        response = np.concatenate([-dense, own], axis=2)
        if not self.is_shared:
            return response @ self.crossed.swapaxes(1, 2)
        found = response.reshape(-1, response.shape[2]) @ self.crossed[0].T
        found = found.reshape(*dense.shape[:2], -1)
        if self.response is not None:
            found += self.response[:, None, self.gram.shape[1] :]
        return found

    def gradient(self, coefficients: NDArray) -> NDArray:
        """Return the dense columns' products with the residuals of (state, size) coefficients."""
        n = self.gram.shape[1] - 1
        dense, slots = coefficients[:, :n], coefficients[:, n:]
        if self.is_shared:
            own = self.gram[0, n] if self.response is None else self.response[:, : n + 1]
            return own - dense @ self.gram[0, :n] - slots @ self.crossed[0]
        fitted = dense[:, None] @ self.gram[:, :n] + slots[:, None] @ self.crossed
        return self.gram[:, n] - fitted[:, 0]

    def solve(self, roots: NDArray, noise: NDArray, pull: NDArray | None = None) -> NDArray:
        """Return the blocks' coefficients; without `pull`, their distances from their means."""
        values = np.array(noise, order="C")
        pull = np.empty((0, 0, 0)) if pull is None else pull
        _solve_blocks(roots, self._kinds.of_block, pull, values)
        return values
