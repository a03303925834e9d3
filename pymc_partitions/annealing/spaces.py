"""Finite model spaces given by Python functions, and their bridge."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import whole_number
from pymc_partitions.annealing.start import Shares, draw_listed, draw_parts
from pymc_partitions.annealing.workers import checkpoint


class ModelSpace:
    """A finite space of models, for :func:`anneal`.

    Parameters
    ----------
    neighbors : callable
        Maps a model to the models one step away. Models are hashable, and each must be a
        neighbour of its neighbours. Their number may vary from model to model.
    uniform : callable
        Maps a ``numpy.random.Generator`` to a model drawn uniformly from the whole space.
    size : int
        The number of models. It must be right: it enters the weights.

    Examples
    --------
    >>> line = ModelSpace(
    ...     neighbors=lambda i: [j for j in (i - 1, i + 1) if 0 <= j < 10],
    ...     uniform=lambda rng: int(rng.integers(10)),
    ...     size=10,
    ... )
    >>> line.neighbors(0)
    [1]
    """

    def __init__(
        self,
        *,
        neighbors: Callable[[Any], Iterable[Hashable]],
        uniform: Callable[[np.random.Generator], Hashable],
        size: int,
    ) -> None:
        for name, function in (("neighbors", neighbors), ("uniform", uniform)):
            if not callable(function):
                raise TypeError(f"`{name}` must be a function, got {type(function).__name__}.")
        self.neighbors = neighbors
        self.uniform = uniform
        self.size = whole_number(size, "size")

    def _read(self, model: Any) -> Hashable:
        """Check a model that the user supplied."""
        if not isinstance(model, Hashable):
            raise TypeError(
                f"Models must be hashable, but `seeds` holds a {type(model).__name__}. "
                "Use tuples or frozensets."
            )
        return model


class BitVectors(ModelSpace):
    """All tuples of `n` zeros and ones; neighbours differ in one place.

    Parameters
    ----------
    n : int
        The number of bits.

    Examples
    --------
    >>> BitVectors(2).neighbors((0, 1))
    [(1, 1), (0, 0)]
    """

    def __init__(self, n: int) -> None:
        self._n = whole_number(n, "n")
        super().__init__(neighbors=self._flips, uniform=self._coin_tosses, size=2**self._n)

    def _flips(self, bits: tuple[int, ...]) -> list[Hashable]:
        return [(*bits[:i], 1 - bit, *bits[i + 1 :]) for i, bit in enumerate(bits)]

    def _coin_tosses(self, rng: np.random.Generator) -> Hashable:
        return tuple(rng.integers(2, size=self._n).tolist())

    def _read(self, model: Any) -> Hashable:
        bits = np.asarray(model)
        if bits.shape != (self._n,) or not np.isin(bits, (0, 1)).all():
            raise ValueError(f"Each of `seeds` must be {self._n} zeros and ones, got {model!r}.")
        return tuple(bits.astype(int).tolist())


def as_states(models: Sequence[Hashable]) -> NDArray:
    """Return a flat object array, even of tuples."""
    return np.fromiter(models, dtype=object, count=len(models))


class SpaceBridge:
    """The seeded bridge on a `ModelSpace`, with Metropolis-Hastings moves between neighbours."""

    def __init__(
        self,
        space: ModelSpace,
        log_density: Callable[[Any], float],
        seeds: Sequence[Hashable],
        shares: Shares,
        n_moves: int,
    ) -> None:
        self._space = space
        self._n_moves = n_moves
        self.log_density = log_density
        self._neighbors = lru_cache(2**13)(lambda model: tuple(space.neighbors(model)))
        inside = set(seeds)
        ring = {m: None for seed in seeds for m in self._neighbors(seed) if m not in inside}
        if len(seeds) + len(ring) > space.size:
            raise ValueError(
                f"The space's `size` is {space.size}, but the seeds and their neighbours alone "
                f"are {len(seeds) + len(ring)} models. Give the number of all models."
            )
        self._shares = shares.given(len(ring))
        self._listed = as_states([*seeds, *ring])
        seed_log_density = np.array([log_density(seed) for seed in seeds])
        log_mass = self._shares.listed_log_mass(seed_log_density, len(ring))
        self._cumulative_mass = np.cumsum(np.exp(log_mass))
        self._log_uniform = self._shares.logs().uniform - math.log(space.size)
        log_start = np.logaddexp(log_mass, self._log_uniform).tolist()
        self._log_start = dict(zip(self._listed, log_start, strict=True))

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        listed, uniform, _ = draw_parts(self._shares, n, rng)
        states = np.empty(n, dtype=object)
        if listed.any():
            states[listed] = self._listed[draw_listed(self._cumulative_mass, listed.sum(), rng)]
        states[uniform] = as_states([self._space.uniform(rng) for _ in range(uniform.sum())])
        return states

    def log_ratio(self, states: NDArray) -> NDArray:
        return np.array(
            [self.log_density(s) - self._log_start.get(s, self._log_uniform) for s in states]
        )

    def _log_rung(self, state: Hashable, beta: float) -> float:
        log_start = self._log_start.get(state, self._log_uniform)
        return (1 - beta) * log_start + beta * self.log_density(state)

    def move(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        accepted = 0
        picks = rng.random((len(states), self._n_moves)).tolist()
        slacks = rng.exponential(size=(len(states), self._n_moves)).tolist()
        for i, state in enumerate(states):
            checkpoint()
            current = self._log_rung(state, beta)
            for pick, slack in zip(picks[i], slacks[i], strict=True):
                # Staying is one of the choices, or a flat target would make the chain periodic.
                choices = (*self._neighbors(state), state)
                proposal = choices[int(pick * len(choices))]
                back = (*self._neighbors(proposal), proposal)
                if state not in back:
                    raise ValueError(
                        f"`neighbors` must be mutual, but {proposal!r} is a neighbour of "
                        f"{state!r} and not the reverse. List each step in both directions."
                    )
                hastings = back.count(state) * len(choices) / (choices.count(proposal) * len(back))
                proposed = self._log_rung(proposal, beta)
                if proposed + math.log(hastings) + slack > current:
                    state, current = proposal, proposed
                    accepted += 1
            states[i] = state
        return accepted / (len(states) * self._n_moves)
