"""The bridge from the start to the posterior, and the one loop over its moves.

A rung is the distribution start^(1 - beta) * posterior^beta. A *move* changes many states at once,
in place, and leaves a rung invariant. A step takes the moves in turn: those of the partition and
the scales (`moves.py`), which hold the noise, and then those of the noise (`pcn.py`,
`hamiltonian.py`), which yield the coefficients. Pilots, annealing and the draws all take that step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.smc import precisions
from pymc_partitions.linear.smc.pcn import metropolis
from pymc_partitions.linear.smc.start import Start
from pymc_partitions.linear.target import Target


class Move(Protocol):
    """A move of the partition or the scales."""

    @property
    def is_local(self) -> bool:
        """Whether it stays near a state, and so is seldom needed if jumps pass."""

    def __call__(
        self, mover: "Mover", states: NDArray, beta: float, rng: np.random.Generator
    ) -> float | None:
        """Return the share of states whose new partitions pass, if it proposes any."""


class NoiseMove(Protocol):
    """A move of the noise, where a Gaussian approximation is corrected."""

    def effort(self, target: Target) -> float: ...

    def draw(
        self, target: Target, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> tuple[NDArray, float]:
        """Return `n` draws of each state's coefficients, and the share of proposals that pass."""


@dataclass(frozen=True, eq=False)
class Mover:
    """States are the records of a structured array. Without a `start`, there is only the last rung.

    A step repeats the `moves` for `n_rounds`, the local ones in only a `local_share` of the steps.
    """

    target: Target
    start: Start | None = None
    moves: Sequence[Move] = ()
    noise_moves: Sequence[NoiseMove] = ()
    n_rounds: int = 1
    local_share: float = 1.0

    def _blank(self, n: int, keeps_rows: bool = False) -> NDArray:
        target, mixture = self.target, self.target.mixture
        size, n_scales = target.size, len(target.scales.names)
        layers = {layer.field: mixture.size(layer) for layer in mixture.layers} if mixture else {}
        fields = [
            ("grouping", np.int32, (target.groupings.n_levels,)),
            ("scales", float, (n_scales,)),
            ("lengths", float, (n_scales,)),  # of a pilot's steps along the scales
            ("noise", float, (size if target.correction else 0,)),
            ("coefficients", float, (size if mixture or target.views else 0,)),
            ("strata", float, (layers.get("strata", 0),)),
            ("tails", float, (layers.get("tails", 0) * keeps_rows,)),
            ("which", np.int64),
            ("turn", float),  # the share of a local step that is due
            *((name, float) for name in ("score", "error", "start", "log_sigma")),
            *((name, float) for name in ("trajectories", "diverged")),  # Hamiltonian ones
        ]
        return np.zeros(n, np.dtype(fields, align=True))

    def copied(self, states: NDArray, keeps_rows: bool = False) -> NDArray:
        """Return a copy with or without room for the rows' precisions, which annealing needs."""
        new = self._blank(len(states), keeps_rows)
        for name in set(states.dtype.names or ()) - {"tails"}:
            new[name] = states[name]
        return new

    def states(self, groupings: NDArray, scales: NDArray, rng: np.random.Generator) -> NDArray:
        """Return scored states, with fresh noise or coefficients if the target needs them."""
        states = self._blank(len(groupings))
        states["grouping"], states["scales"], states["strata"] = groupings, scales, 1.0
        states["lengths"] = self.target.scale_widths
        states["noise"] = rng.standard_normal(states["noise"].shape)
        if self.target.mixture:
            self.coefficients(states, 1.0, rng, 1)
        return self.scored(states, 0.0)

    def scored(self, states: NDArray, beta: float = 1.0) -> NDArray:
        """Bring up to date, in place, those of the states' densities that a rung needs."""
        correction, groupings, scales = self.target.correction, states["grouping"], states["scales"]
        noise = None if correction is None else states["noise"][:, None]
        fit = self.target.fit(groupings, scales, noise, states["which"])
        states["score"], states["log_sigma"] = fit.score, fit.log_sigma
        if correction is not None:
            states["error"] = correction.errors(
                Points(groupings, scales, fit.coefficients[:, 0])
            ).sum(axis=1)
        if beta < 1 and self.start is not None:
            states["start"] = self.start.log_density(groupings, scales)
            if self.target.mixture:
                precisions.add_densities(self.target, states)
        return states

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        assert self.start is not None
        groupings, scales, density = self.start.draw(n, rng)
        if self.target.mixture is None:
            states = Mover(self.target).states(groupings, scales, rng)
            states["start"] = density
            return states
        states = self._blank(n, keeps_rows=True)
        states["grouping"], states["scales"] = groupings, scales
        precisions.draw_start(self.target, states, rng)
        given = self._with_precisions(states, precisions.stored(self.target, states), 0.0)
        given.renew(states, 0, rng)
        return states

    def revisited(self, visited: NDArray, rng: np.random.Generator) -> NDArray:
        """Return states of the posterior, with all that `log_ratio` reads."""
        states = self.copied(visited, keeps_rows=True)
        if self.target.mixture is None:
            return self.scored(states, 0.0)
        states["tails"] = 1.0
        self._with_precisions(states, precisions.redraw(self.target, states, 1.0, rng), 0.0)
        return states

    def log_ratio(self, states: NDArray) -> NDArray:
        return states["score"] + states["error"] - states["start"]

    def move(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        given = self.given(states, beta, rng)
        rate = given.advance(states, beta, rng)
        given.renew(states, beta, rng)
        return rate

    def given(self, states: NDArray, beta: float, rng: np.random.Generator) -> "Mover":
        """Move any unknown precisions, and return the mover that holds them as they then are."""
        if self.target.mixture is None:
            return self
        old = states.copy() if beta < 1 else states
        mover = self._with_precisions(
            states, precisions.redraw(self.target, states, beta, rng), beta
        )
        if beta == 1:
            return mover
        with np.errstate(invalid="ignore"):
            lean = self.log_ratio(old) - self.log_ratio(states)
        if accept(old, states, (1 - beta) * lean, rng).all():
            return mover
        states[:] = old
        return self._with_precisions(states, precisions.stored(self.target, states), beta)

    def _with_precisions(self, states: NDArray, own: dict[str, NDArray], beta: float) -> "Mover":
        mover = replace(self, target=precisions.conditioned(self.target, own, states))
        mover.scored(states, beta)
        return mover

    def advance(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        """Move the partitions and the scales; return the share of new partitions that pass."""
        is_local = self.target.holds_partition or self._is_due(states)
        due = [move for move in self.moves if is_local or not move.is_local] * self.n_rounds
        rates = [rate for move in due if (rate := move(self, states, beta, rng)) is not None]
        return sum(rates) / len(rates) if rates else 1.0

    def _is_due(self, states: NDArray) -> bool:
        """Space the local steps evenly, so that no block lacks them or keeps the others waiting."""
        is_due, states["turn"] = divmod(states["turn"][0] + self.local_share, 1)
        return bool(is_due)

    def renew(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        """Move the coefficients, if the states depend on them."""
        if self.target.correction or self.target.mixture:
            self.coefficients(states, beta, rng, 1)

    def coefficients(
        self, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> NDArray:
        """Return `n` draws of the coefficients for each state."""
        target = self.target
        if target.correction is not None:
            for move in self.noise_moves[:-1]:
                move.draw(target, states, beta, rng, 1)
            return self.noise_moves[-1].draw(target, states, beta, rng, n)[0]
        noise = rng.standard_normal((len(states), n, target.predictor.size))
        found = target.fit(
            states["grouping"], states["scales"], noise, states["which"]
        ).coefficients
        if target.mixture:
            states["coefficients"] = found[:, -1]
        return found

    @cached_property
    def gaussian(self) -> "Mover":
        """The bridge to the approximation alone. It leaves the states' errors as they are."""
        return replace(self, target=self.target.gaussian)


def accept(states: NDArray, new: NDArray, gain: NDArray, rng: np.random.Generator) -> NDArray:
    """Take the `new` states that pass Metropolis's test, and tell which."""
    passes = metropolis(gain, rng) & (new["score"] > -np.inf)
    states[passes] = new[passes]
    return passes
