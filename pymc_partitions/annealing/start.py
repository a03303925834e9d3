"""The starting density: a normalised mixture of seeds, their ring, uniform and broad parts.

Seeds are drawn in proportion to their posterior, and the ring (their neighbours that are not
seeds) uniformly. The uniform part gives every state some mass. It is divided by the size of the
space: that constant sits inside a sum, so it does not cancel from the weights.
"""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import log_sum


class Shares(NamedTuple):
    """The probability of each part of the start."""

    seeds: float = 0.0
    ring: float = 0.0
    uniform: float = 0.0
    broad: float = 0.0

    def given(self, n_ring: int) -> "Shares":
        """Hand the share of an empty ring to the uniform part."""
        return self if n_ring else self._replace(ring=0.0, uniform=self.uniform + self.ring)

    def logs(self) -> "Shares":
        """Return the shares' logarithms."""
        with np.errstate(divide="ignore"):
            return Shares(*np.log(self).tolist())

    def listed_log_mass(self, seed_log_density: NDArray, n_ring: int) -> NDArray:
        """Return the mass that the first two parts put on each seed, then each ring member."""
        logs = self.logs()
        on_seeds = logs.seeds + seed_log_density - log_sum(seed_log_density)
        return np.concatenate([on_seeds, np.full(n_ring, logs.ring - np.log(max(n_ring, 1)))])


PAPER_SHARES = Shares(seeds=0.7, ring=0.2, uniform=0.1)


def fitted_shares(seed_mass: float) -> Shares:
    """Lean on the seeds in step with the posterior mass that they seem to hold."""
    seeds = float(np.clip(0.5 * seed_mass, 0.05, 0.5))
    return Shares(seeds=seeds, ring=0.04, uniform=0.01, broad=0.95 - seeds)


def read_shares(start: object) -> Shares | None:
    """Check the `start` argument; None leaves the shares to be fitted."""
    if start is None:
        return None
    if isinstance(start, str) and start == "paper":
        return PAPER_SHARES
    if not isinstance(start, Mapping) or not set(start) <= set(Shares._fields):
        raise ValueError(
            "`start` must be None, 'paper', or a dict of shares with keys among "
            f"{Shares._fields}, got {start!r}."
        )
    if not all(isinstance(share, Real) and float(share) >= 0 for share in start.values()):
        raise ValueError(f"The shares in `start` must be numbers of 0 or more, got {start!r}.")
    shares = Shares(**{part: float(share) for part, share in start.items()})
    if not np.isclose(sum(shares), 1.0):
        raise ValueError(f"The shares in `start` must sum to 1, but sum to {sum(shares):g}.")
    if shares.uniform <= 0:
        raise ValueError(
            "`start` needs a positive 'uniform' share, so that every state can be drawn."
        )
    return Shares(*(share / sum(shares) for share in shares))


def draw_parts(shares: Shares, n: int, rng: np.random.Generator) -> tuple[NDArray, ...]:
    """Return three masks over `n` draws: listed (seed or ring), uniform and broad."""
    point = rng.random(n)
    listed = point < shares.seeds + shares.ring
    broad = point > 1 - shares.broad
    return listed & ~broad, ~(listed | broad), broad


def draw_listed(cumulative_mass: NDArray, n: int, rng: np.random.Generator) -> NDArray:
    """Return the positions of `n` independent draws among the seeds and the ring."""
    return np.searchsorted(cumulative_mass, rng.random(n) * cumulative_mass[-1], side="right")
