"""The moves of the partition and the scales. Each holds the noise, so coefficients follow along.

Under a Gaussian approximation the noise is independent of partition and scales. A proposal that is
reversible under the approximation therefore needs a test of only its error, before and after. That
is *delayed acceptance* (Christen and Fox, "Markov chain Monte Carlo using an approximation"), and
it lets many cheap proposals share one look at the true likelihood.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.bridge import Move, Mover, accept
from pymc_partitions.linear.smc.pcn import metropolis


@dataclass(frozen=True)
class Sweep:
    """Visit every level. If that needs a test, it is made in `n_pieces`, whose errors are less."""

    n_pieces: int = 1
    is_local = True

    def __call__(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> float:
        return self.run(mover, states, beta, rng)[0]

    def _parts(self, mover: Mover, beta: float, rng: np.random.Generator) -> Iterator[Any]:
        target = mover.target
        n_pieces = 1 if beta == 1 and target.correction is None else self.n_pieces
        for visits in np.array_split(target.visits(rng), n_pieces):
            if len(visits):
                yield target.sweep, visits
        for factor in target.predictor.long_factors:
            yield target.move_levels, (factor, 1.0 if beta == 1 else tuning.EARLY_SHARE)
            # A long walk is a nearly fresh draw, which a test may refuse.
            if target.correction is not None and n_pieces > 1:
                yield target.move_levels, (factor, 1 / len(factor.own))

    def run(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """Return the share of states that pass their test, and the effort for each."""
        if mover.target.holds_partition:
            return 1.0, 0.0
        is_exact, effort, rates = beta == 1 and mover.target.correction is None, 0.0, []
        new = states.copy()
        for move, amount in self._parts(mover, beta, rng):
            new["grouping"], spent = move(new["grouping"], new["scales"], amount, rng, new["which"])
            effort += spent
            if not is_exact:
                rates.append(_correct(mover, states, new, beta, rng, leans=beta < 1))
                new[:] = states
        if is_exact:
            _correct(mover, states, new, beta, rng)
        return sum(rates) / len(rates) if rates else 1.0, effort / len(states)


def _correct(
    mover: Mover,
    states: NDArray,
    proposed: NDArray,
    beta: float,
    rng: np.random.Generator,
    leans: bool = False,
) -> float:
    """Test what the approximation proposed, and return the share of states that do not fail.

    A proposal `leans` if it is reversible on the last rung, and not on this one.
    """
    differs = (proposed[k] != states[k] for k in ("grouping", "scales"))
    if not len(changed := np.flatnonzero(np.hstack([*differs]).any(axis=1))):
        return 1.0
    old, new = states[changed], mover.scored(proposed[changed], beta if leans else 1.0)
    with np.errstate(invalid="ignore"):
        gain = beta * (new["error"] - old["error"])
        if leans:
            gain += (1 - beta) * (old["score"] - old["start"] - new["score"] + new["start"])
    failed = np.count_nonzero(~accept(old, new, gain, rng))
    states[changed] = old
    return 1 - failed / len(states)


@dataclass(frozen=True)
class Delayed:
    """Make a reversible `move` under the approximation, and then test its outcome."""

    move: Move

    @property
    def is_local(self) -> bool:
        return self.move.is_local

    def __call__(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> float | None:
        proposed = states.copy()
        rate = self.move(mover.gaussian, proposed, beta, rng)
        standing = _correct(mover, states, proposed, beta, rng)
        return None if rate is None else rate + standing - 1


@dataclass(frozen=True)
class Rescale:
    """Propose `n_nudges` random steps of the scales, or none, and then `n_fresh` from the start.

    The step copes with a poor start. One call scores all. Either kind alone is reversible.
    """

    n_nudges: int = 1
    n_fresh: int = 1
    is_local = True

    def __call__(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> None:
        assert mover.start is not None
        if not len(free := mover.target.free_scales):
            return
        n, own = len(states), mover.start.scales.part(free)
        n_fresh = self.n_fresh if beta == 1 else min(self.n_fresh, tuning.EARLY_RESCALINGS)
        tried, at = np.tile(states, 1 + self.n_nudges + n_fresh), np.arange(n)
        scales, band, first = (
            tried["scales"],
            own.bands.of(tried["grouping"]),
            len(tried) - n * n_fresh,
        )
        scales[n:first, free] += _nudges(own.root, first - n, rng)
        scales[first:, free] = own.draw(band[first:], rng)
        mover.scored(tried[n:], beta)
        with np.errstate(invalid="ignore"):
            density = beta * mover.log_ratio(tried) + tried["start"]
            if self.n_nudges:
                at += n * metropolis(density[n:first] - density[:n], rng)
            density -= own.by_band(scales[:, free])[np.arange(len(band)), band]
        states[:] = tried[_in_turn(density, at, first, rng)]


@dataclass(frozen=True)
class StepAlong:
    """A random step of one scale, of about this `length`, for one that is held tightly in place."""

    scale: int
    length: NDArray | float
    is_local = True

    def __call__(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> None:
        if self.scale in mover.target.free_scales:
            self.run(mover, states, beta, rng)

    def run(self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator) -> NDArray:
        """Tell where it was taken."""
        scales = states["scales"].copy()
        scales[:, self.scale] += self.length * rng.standard_normal(len(states))
        return propose_scales(mover, states, scales, beta, rng)


def propose_scales(
    mover: Mover, states: NDArray, scales: NDArray, beta: float, rng: np.random.Generator
) -> NDArray:
    """Test the scales of a symmetric proposal, and tell where they were taken."""
    new = states.copy()
    new["scales"] = scales
    with np.errstate(invalid="ignore"):
        gain = beta * (mover.log_ratio(mover.scored(new, beta)) - mover.log_ratio(states))
    return accept(states, new, gain + new["start"] - states["start"], rng)


@dataclass(frozen=True)
class Jump:
    """Propose `n` fresh partitions with their scales from the start, which changes all at once."""

    n: int
    is_local = False

    def __call__(
        self, mover: Mover, states: NDArray, beta: float, rng: np.random.Generator
    ) -> float | None:
        assert mover.start is not None
        if mover.target.holds_partition:
            return None
        n_jumps = self.n if beta == 1 else min(self.n, tuning.EARLY_JUMPS)
        n, tried = len(states), np.tile(states, 1 + n_jumps)
        # Only the last rung lets the states' own densities go stale.
        own, free = tried[n * (beta < 1) :], mover.target.free_scales
        groupings = np.array(own["grouping"])
        own["start"] = mover.start.redraw(groupings, own["scales"], n * (beta == 1), free, rng)
        own["grouping"] = groupings
        mover.scored(tried[n:])
        with np.errstate(invalid="ignore"):
            at = _in_turn(beta * mover.log_ratio(tried), np.arange(n), n, rng)
        states[:] = tried[at]
        return float(np.mean(at >= n))


def listed_moves(
    mover: Mover, sweep: Sweep, n_fresh: int, lengths: NDArray, n_jumps: int
) -> list[Move]:
    """Return a step's moves. The pilots' steps of these `lengths` passed about half the time."""
    target, moves = mover.target, list[Move]()
    assert mover.start is not None
    free = target.free_scales
    sds = np.linalg.norm(mover.start.scales.part(free).root, axis=1) if len(free) else 0.0
    tight = [StepAlong(k, lengths[k]) for k in free[lengths[free] < tuning.TIGHT * sds]]
    if not target.delays:
        return [sweep, Rescale(1, n_fresh), *tight, *[Jump(n_jumps)] * bool(n_jumps)]
    moves += [Rescale(1, 0), Rescale(0, n_fresh), *tight, *[Jump(n_jumps)] * bool(n_jumps)]
    return [sweep, *map(Delayed, moves)]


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
