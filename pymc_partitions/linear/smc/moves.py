"""Moves of many states at once, which leave a rung start^(1 - beta) * posterior^beta invariant.

A sweep is reversible under the Normal posterior, so as a proposal it needs a test of only the start
and the approximation's error. On the last rung, with Normal rows, it always passes.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.smc.separation import move_separated
from pymc_partitions.linear.smc.start import Start
from pymc_partitions.linear.target import Target


@dataclass(frozen=True)
class Pace:
    """How to move. The pilots tune it, and then it is fixed."""

    n_pieces: int = 1  # tests per sweep, where one is needed
    n_sweeps: int = 1  # per rung
    jumps: bool = False  # whether fresh draws from the start are worth proposing
    angle: float = np.pi / 2  # of a pCN step of the noise; at most a right angle, which renews it
    n_pcn: int = 2  # per draw
    n_nudges: int = 1  # of one scale, per sweep
    n_separated: int = 0  # along cells without events, per sweep


@dataclass(frozen=True, eq=False)
class Mover:
    """The bridge from a start to a target. States are the records of a structured array.

    Without a `start`, it moves on the last rung only.
    """

    target: Target
    start: Start | None = None
    pace: Pace = Pace()

    def states(self, groupings: NDArray, scales: NDArray, rng: np.random.Generator) -> NDArray:
        """Return scored states, with fresh noise if the target needs it."""
        target = self.target
        n_noise = 0 if target.correction is None else target.predictor.size
        fields = [
            ("grouping", np.int32, groupings.shape[1:]),
            ("scales", float, scales.shape[1:]),
            ("lengths", float, scales.shape[1:]),  # of a pilot's steps along the scales
            ("noise", float, (n_noise,)),
            *((name, float) for name in ("score", "error", "start", "log_sigma")),
        ]
        states = np.zeros(len(groupings), np.dtype(fields, align=True))
        states["grouping"], states["scales"] = groupings, scales
        states["lengths"] = target.scale_widths
        states["noise"] = rng.standard_normal(states["noise"].shape)
        return self.scored(states)

    def scored(self, states: NDArray) -> NDArray:
        """Bring the states' densities up to date, in place."""
        correction, groupings, scales = self.target.correction, states["grouping"], states["scales"]
        noise = None if correction is None else states["noise"][:, None]
        fit = self.target.fit(groupings, scales, noise)
        states["score"], states["log_sigma"] = fit.score, fit.log_sigma
        if correction is not None:
            states["error"] = correction.errors(fit.coefficients[:, 0], scales).sum(axis=1)
        if self.start is not None:
            states["start"] = self.start.log_density(groupings, scales)
        return states

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        assert self.start is not None
        return self.states(*self.start.draw(n, rng), rng)

    def log_ratio(self, states: NDArray) -> NDArray:
        return states["score"] + states["error"] - states["start"]

    def move(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        rates = [self.advance(states, beta, rng) for _ in range(self.pace.n_sweeps)]
        if self.target.correction is not None:
            self.pcn(states, beta, rng, 1)
        return float(np.mean(rates))

    def advance(self, states: NDArray, beta: float, rng: np.random.Generator) -> float:
        """Move the partitions and the scales; return the share of sweeps that pass their test."""
        assert self.start is not None
        rate, _ = self.sweep(states, beta, rng)
        self.move_scales(states, beta, rng)
        self.move_separated(states, beta, rng)
        if self.pace.jumps and beta == 1:
            new = states.copy()
            new["grouping"], new["scales"] = self.start.draw(len(states), rng)
            with np.errstate(invalid="ignore"):
                _accept(states, new, self.log_ratio(self.scored(new)) - self.log_ratio(states), rng)
        return rate

    def move_separated(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        if self.pace.n_separated:
            move_separated(self.target, states, self.pace.n_separated, beta, rng)

    def move_scales(self, states: NDArray, beta: float, rng: np.random.Generator) -> None:
        """Half renew their scales. The others take a step, which copes with a poor start."""
        assert self.start is not None
        own, groupings, scales = self.start.scales, states["grouping"], states["scales"]
        if scales.size:
            renews = rng.random(len(states)) < 0.5
            step = rng.standard_normal(scales.shape) @ own.root.T * 2.2 / np.sqrt(scales.shape[1])
            new = np.where(renews[:, None], own.draw(groupings, rng), scales + step)
            back = own.log_density(groupings, scales) - own.log_density(groupings, new)
            self.rescale(states, new, beta, rng, renews * back)
            for _ in range(self.pace.n_nudges):
                self._nudge(states, own.root, beta, rng)

    def _nudge(self, states: NDArray, root: NDArray, beta: float, rng: np.random.Generator) -> None:
        """Step along one scale, mostly a vague one. The log of a small sd has a long tail."""
        n, widths = len(states), np.linalg.norm(root, axis=1)
        k = rng.choice(len(widths), size=n, p=widths**0.5 / np.sum(widths**0.5))
        length = widths[k] * rng.choice((-1, 1), n) * np.exp(rng.uniform(-0.3, 1.4, n))
        # Half the time the other scales follow, as far as they do among the pilots.
        follow = (root @ root.T)[k] / np.square(widths[k, None]) * (rng.random((n, 1)) < 0.5)
        follow[np.arange(n), k] = 1.0
        self.rescale(states, states["scales"] + length[:, None] * follow, beta, rng)

    def sweep(self, states: NDArray, beta: float, rng: np.random.Generator) -> tuple[float, float]:
        """Move the partitions. Return the share that pass their test, and the effort per state."""
        target, rejected, effort = self.target, 0, 0.0
        n_pieces = 1 if beta == 1 and target.correction is None else self.pace.n_pieces
        for visits in np.array_split(target.visits(rng), n_pieces):
            groupings, spent = target.sweep(states["grouping"], states["scales"], visits, rng)
            effort += spent
            changed = np.flatnonzero((groupings != states["grouping"]).any(axis=1))
            if len(changed):
                old, new = states[changed], states[changed]
                new["grouping"] = groupings[changed]
                self.scored(new)
                with np.errstate(invalid="ignore"):
                    lean = old["score"] - old["start"] - new["score"] + new["start"]
                    gain = (1 - beta) * lean + beta * (new["error"] - old["error"])
                rejected += int((~_accept(old, new, gain, rng)).sum())
                states[changed] = old
        return 1 - rejected / (n_pieces * len(states)), effort / len(states)

    def rescale(
        self,
        states: NDArray,
        scales: NDArray,
        beta: float,
        rng: np.random.Generator,
        log_hastings: NDArray | float = 0.0,
    ) -> NDArray:
        """Propose other scales, and tell where they were taken."""
        new = states.copy()
        new["scales"] = scales
        with np.errstate(invalid="ignore"):
            gain = beta * (self.log_ratio(self.scored(new)) - self.log_ratio(states))
        return _accept(states, new, gain + new["start"] - states["start"] + log_hastings, rng)

    def coefficients(self, states: NDArray, n: int, rng: np.random.Generator) -> NDArray:
        """Return `n` posterior draws of the coefficients for each state."""
        target = self.target
        if target.correction is not None:
            return self.pcn(states, 1.0, rng, n)[0]
        noise = rng.standard_normal((len(states), n, target.predictor.size))
        return target.fit(states["grouping"], states["scales"], noise).coefficients

    def pcn(
        self, states: NDArray, beta: float, rng: np.random.Generator, n: int
    ) -> tuple[NDArray, float]:
        """Renew the noise by preconditioned Crank-Nicolson steps; return `n` draws, and a rate.

        The coefficients are linear in the noise, so one factorisation serves every step.
        """
        target, pace, scales = self.target, self.pace, states["scales"]
        assert target.correction is not None
        dense, size = target.predictor.n_dense, target.predictor.size
        noise = rng.standard_normal((len(states), 2 + n * pace.n_pcn, size))
        noise[:, 0], noise[:, 1] = 0.0, states["noise"]
        # The large grouping's noise is renewed apart, since its groups can be tested one by one.
        noise[:, 1:, dense:] = 0.0
        found = target.fit(states["grouping"], scales, noise).coefficients
        center, offsets = found[:, 0], found[:, 1:] - found[:, :1]
        own, offset = states["noise"], offsets[:, 0]
        spread = np.zeros((len(states), size))
        spread[:, dense:] = target.group_spread(scales)
        errors = target.correction.errors(center + offset + spread * own, scales)
        draws, passed = np.empty((len(states), n, size)), 0.0
        for k in range(n * pace.n_pcn):
            angle = np.minimum(pace.angle * rng.uniform(0.5, 1.5, (len(states), 1)), np.pi / 2)
            cos, sin = np.cos(angle), np.sin(angle)
            turned = cos * offset + sin * offsets[:, k + 1]
            new = target.correction.errors(center + turned + spread * own, scales)
            with np.errstate(invalid="ignore"):
                passes = _passes(beta * (new - errors).sum(axis=1), rng)
            offset[passes], errors[passes] = turned[passes], new[passes]
            own[passes, :dense] = (cos * own + sin * noise[:, k + 2])[passes, :dense]
            passed += passes.mean()
            if (k + 1) % pace.n_pcn:
                continue
            if dense < size:
                fresh = rng.standard_normal(own.shape)
                new = target.correction.errors(center + offset + spread * fresh, scales)
                with np.errstate(invalid="ignore"):
                    passes = _passes(beta * (new - errors), rng)
                own[:, dense:][passes], errors[passes] = fresh[:, dense:][passes], new[passes]
            draws[:, k // pace.n_pcn] = center + offset + spread * own
        states["error"] = errors.sum(axis=1)
        return draws, passed / (n * pace.n_pcn)


def _passes(gain: NDArray, rng: np.random.Generator) -> NDArray:
    return gain > -rng.standard_exponential(gain.shape)


def _accept(states: NDArray, new: NDArray, gain: NDArray, rng: np.random.Generator) -> NDArray:
    passes = _passes(gain, rng) & (new["score"] > -np.inf)
    states[passes] = new[passes]
    return passes
