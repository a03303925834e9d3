"""Moves of many states at once, which leave a rung start^(1 - beta) * posterior^beta invariant.

A sweep is reversible under the Normal posterior, so as a proposal it needs a test of only the start
and the approximation's error. On the last rung, with Normal rows, it always passes.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.smc import precisions
from pymc_partitions.linear.smc.hamiltonian import Hamiltonian
from pymc_partitions.linear.smc.pcn import metropolis, pcn
from pymc_partitions.linear.smc.start import Start
from pymc_partitions.linear.target import Target


@dataclass(frozen=True)
class Pace:
    """How to move. The pilots tune it, and then it is fixed."""

    n_pieces: int = 1  # tests per sweep, where one is needed
    n_sweeps: int = 1  # per rung
    angle: float = np.pi / 2  # of a pCN step of the noise; at most a right angle, which renews it
    n_pcn: int = 2  # per draw
    n_rescalings: int = 1  # fresh draws of all scales, per sweep
    lengths: tuple[float, ...] = ()  # of steps along each scale that pass about half the time
    n_separated: int = 0  # along cells without events, per sweep
    n_jumps: int = 0  # fresh draws from the start, which change all factors at once
    local_share: float = 1.0  # of the steps that also sweep and move the scales


@dataclass(frozen=True, eq=False)
class Mover:
    """The bridge from a start to a target. States are the records of a structured array.

    Without a `start`, it moves on the last rung only.
    """

    target: Target
    start: Start | None = None
    pace: Pace = Pace()

    def _blank(self, n: int, keeps_rows: bool = False) -> NDArray:
        target, mixture = self.target, self.target.mixture
        size, n_scales = target.predictor.size, len(target.scales.names)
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
            *((name, float) for name in ("trajectories", "diverged")),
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
        if _accept(old, states, (1 - beta) * lean, rng).all():
            return mover
        states[:] = old
        return self._with_precisions(states, precisions.stored(self.target, states), beta)

    def _with_precisions(self, states: NDArray, own: dict[str, NDArray], beta: float) -> "Mover":
        mover = replace(self, target=precisions.conditioned(self.target, own, states))
        mover.scored(states, beta)
        return mover

    def renew(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        """Move the coefficients, if the states depend on them."""
        if self.target.correction or self.target.mixture:
            self.coefficients(states, beta, rng, 1)

    def advance(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        """Move the partitions and the scales; return the share of sweeps or jumps that pass."""
        rates, jumps = [], self.pace.n_jumps and not self.target.holds_partition
        is_local = not jumps or self._is_due(states)
        for _ in range(self.pace.n_sweeps):
            if is_local:
                rates.append(self.sweep(states, beta, rng)[0])
                self.move_scales(states, beta, rng)
            self.move_separated(states, beta, rng)
            if jumps:
                rates.append(self.jump(states, beta, rng))
        return sum(rates) / len(rates)

    def _is_due(self, states: NDArray) -> bool:
        """Space the local steps evenly, so that no block lacks them or keeps the others waiting."""
        is_due, states["turn"] = divmod(states["turn"][0] + self.pace.local_share, 1)
        return bool(is_due)

    def move_separated(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        if self.pace.n_separated:
            Hamiltonian(0.4, 0.4 * self.pace.n_separated).draw(self.target, states, beta, rng, 1)

    def move_scales(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        """Propose a step, which copes with a poor start, and fresh scales; one call scores all."""
        assert self.start is not None
        if not len(free := self.target.free_scales):
            return
        most = self.pace.n_rescalings if beta == 1 else tuning.EARLY_RESCALINGS
        n, tried = len(states), np.tile(states, 2 + min(self.pace.n_rescalings, most))
        own, scales = self.start.scales.part(free), tried["scales"]
        band = own.bands.of(tried["grouping"])
        scales[n : 2 * n, free] += _nudges(own.root, n, rng)
        scales[2 * n :, free] = own.draw(band[2 * n :], rng)
        self.scored(tried[n:], beta)
        with np.errstate(invalid="ignore"):
            density = beta * self.log_ratio(tried) + tried["start"]
            at = np.arange(n) + n * metropolis(density[n : 2 * n] - density[:n], rng)
            density -= own.by_band(scales[:, free])[np.arange(len(band)), band]
        states[:] = tried[_in_turn(density, at, 2 * n, rng)]
        for k, sd in zip(free, np.linalg.norm(own.root, axis=1), strict=True):
            if self.pace.lengths and self.pace.lengths[k] < tuning.TIGHT * sd:
                self.step_along(states, k, self.pace.lengths[k], beta, rng)

    def jump(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        """Propose fresh partitions with their scales, and return the share of states that move."""
        assert self.start is not None
        most = self.pace.n_jumps if beta == 1 else tuning.EARLY_JUMPS
        n, tried = len(states), np.tile(states, 1 + min(self.pace.n_jumps, most))
        # Only the last rung lets the states' own densities go stale.
        own, free = tried[n * (beta < 1) :], self.target.free_scales
        groupings = np.array(own["grouping"])
        own["start"] = self.start.redraw(groupings, own["scales"], n * (beta == 1), free, rng)
        own["grouping"] = groupings
        self.scored(tried[n:])
        with np.errstate(invalid="ignore"):
            at = _in_turn(beta * self.log_ratio(tried), np.arange(n), n, rng)
        states[:] = tried[at]
        return float(np.mean(at >= n))

    def sweep(self, states: NDArray, beta: float, rng: np.random.Generator) -> tuple[float, float]:
        """Move the partitions. Return the share that pass their test, and the effort per state."""
        target, effort, rates = self.target, 0.0, []
        if target.holds_partition:
            return 1.0, 0.0
        is_exact = beta == 1 and target.correction is None
        visits = target.visits(rng, skips_long=True)
        pieces = np.array_split(visits, 1 if is_exact else self.pace.n_pieces)
        moves: list[tuple[Any, Any]] = [(target.sweep, own) for own in pieces if len(own)]
        for factor in target.predictor.long_factors:
            # A long walk is a nearly fresh draw, which a test may refuse.
            shares = [1.0 if beta == 1 else tuning.EARLY_SHARE]
            shares += [1 / len(factor.own)] * (target.correction is not None and len(pieces) > 1)
            moves += [(target.move_levels, (factor, share)) for share in shares]
        for later, (move, amount) in enumerate(moves, 1 - len(moves)):
            own = states["grouping"], states["scales"]
            groupings, spent = move(*own, amount, rng, states["which"])
            effort += spent
            # Moves that need no test are scored once, after the last.
            if is_exact and later:
                states["grouping"] = groupings
                continue
            is_changed = (groupings != states["grouping"]).any(axis=1) | (
                is_exact and len(moves) > 1
            )
            rates.append(self._try(states, groupings, np.flatnonzero(is_changed), beta, rng))
        return sum(rates) / len(rates) if rates else 1.0, effort / len(states)

    def _try(
        self,
        states: NDArray,
        groupings: NDArray,
        changed: NDArray,
        beta: float,
        rng: np.random.Generator,
    ) -> float:
        """Test partitions that the Normal posterior proposed; return the share that stand."""
        if not len(changed):
            return 1.0
        old, new = states[changed], states[changed]
        new["grouping"] = groupings[changed]
        self.scored(new, beta)
        with np.errstate(invalid="ignore"):
            gain = beta * (new["error"] - old["error"])
            if beta < 1:
                gain += (1 - beta) * (old["score"] - old["start"] - new["score"] + new["start"])
        rejected = np.count_nonzero(~_accept(old, new, gain, rng))
        states[changed] = old
        return 1 - rejected / len(states)

    def step_along(
        self,
        states: NDArray,
        k: int,
        length: NDArray | float,
        beta: float,
        rng: np.random.Generator,
    ) -> NDArray:
        """Propose a random step of one scale, and tell where it was taken."""
        scales = states["scales"].copy()
        scales[:, k] += length * rng.standard_normal(len(states))
        return self.rescale(states, scales, beta, rng)

    def rescale(
        self, states: NDArray, scales: NDArray, beta: float, rng: np.random.Generator
    ) -> NDArray:
        """Propose other scales, and tell where they were taken."""
        new = states.copy()
        new["scales"] = scales
        with np.errstate(invalid="ignore"):
            gain = beta * (self.log_ratio(self.scored(new, beta)) - self.log_ratio(states))
        return _accept(states, new, gain + new["start"] - states["start"], rng)

    def coefficients(
        self, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> NDArray:
        """Return `n` draws of the coefficients for each state."""
        target = self.target
        if target.correction is not None:
            return self.pcn(states, beta, rng, n)[0]
        noise = rng.standard_normal((len(states), n, target.predictor.size))
        found = target.fit(
            states["grouping"], states["scales"], noise, states["which"]
        ).coefficients
        if target.mixture:
            states["coefficients"] = found[:, -1]
        return found

    def pcn(
        self, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> tuple[NDArray, float]:
        return pcn(self.target, states, beta, rng, n, self.pace.angle, self.pace.n_pcn)


def _nudges(root: NDArray, n: int, rng: np.random.Generator) -> NDArray:
    """Step along all scales, or one, mostly a vague one: a small sd's log has a long tail."""
    covariance = root @ root.T
    variances, (which, way, size, whether) = covariance.diagonal(), rng.random((4, n))
    shares = np.cumsum(variances**0.25)
    k = np.searchsorted(shares, which * shares[-1])
    length = np.copysign(np.sqrt(variances[k]), way - 0.5) * np.exp(1.7 * size - 0.3)
    # Often the other scales follow, as far as they do among the pilots.
    follow = covariance[k] * ((whether < 0.4) / variances[k])[:, None]
    follow[np.arange(n), k] = 1.0
    every = rng.standard_normal(follow.shape) @ root.T * (2.2 / math.sqrt(len(root)))
    return np.where(whether[:, None] > 0.7, every, length[:, None] * follow)


def _in_turn(weight: NDArray, at: NDArray, first: int, rng: np.random.Generator) -> NDArray:
    """Test independent proposals in rounds, from the `first` on; return where chains are `at`."""
    bars, n = weight[first:] + rng.standard_exponential(len(weight) - first), len(at)
    for offset in range(0, len(bars), n):
        passes = bars[offset : offset + n] > weight[at]
        at[passes] = first + offset + np.flatnonzero(passes)
    return at


def _accept(states: NDArray, new: NDArray, gain: NDArray, rng: np.random.Generator) -> NDArray:
    passes = metropolis(gain, rng) & (new["score"] > -np.inf)
    states[passes] = new[passes]
    return passes
