"""The Rashomon set: every partition whose log posterior is within epsilon of the best."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.ranking import Ranked, combine, slack

# With `epsilon=None`: the partitions within this distance, but no more than this many.
AUTO_EPSILON, AUTO_SIZE = 8.0, 500
DEFAULT_MAX_SIZE = 1_000_000
MAX_SET_BYTES = 2**30


@dataclass(frozen=True, eq=False)
class RashomonSet:
    """The partitions whose log posterior is within `epsilon` of the best.

    Attributes
    ----------
    partitions : ndarray of shape (members, cuts)
        One row of zeros and ones per member, best first, in the order of ``design.cuts``.
    log_posterior : ndarray of shape (members,)
        The unnormalised log posterior, log p(y, partition).
    certified : bool
        True only if the set is proved complete.
    epsilon : float
        The distance from the best.
    """

    partitions: NDArray = field(repr=False)
    log_posterior: NDArray = field(repr=False)
    certified: bool
    epsilon: float

    def __len__(self) -> int:
        return len(self.log_posterior)

    def __repr__(self) -> str:
        proof = "certified" if self.certified else "not certified"
        return f"RashomonSet({len(self):,} partitions, epsilon={self.epsilon:.4g}, {proof})"


@dataclass(frozen=True)
class Seeds:
    """Partitions to start from; `certified` if they are the whole Rashomon set for `epsilon`.

    Seeds that the user gave have no `epsilon`. Outside an engine, scores are log p(y, partition).
    No other partition scores more than `bound`.
    """

    members: Ranked
    certified: bool
    epsilon: float | None
    bound: float = np.inf

    def shifted(self, constant: float) -> "Seeds":
        members = Ranked(self.members.states, self.members.scores + constant)
        return replace(self, members=members, bound=self.bound + constant)


def search_limits(epsilon: float | None, max_size: int) -> tuple[float, int]:
    """Return the distance and the size to search for: one more than allowed shows an overflow."""
    if epsilon is None:
        return AUTO_EPSILON, min(max_size, AUTO_SIZE) + 1
    return epsilon, max_size + 1


def close_set(
    found: Sequence[tuple[Ranked, bool]], epsilon: float | None, max_size: int
) -> tuple[Ranked, bool, float]:
    """Join profiles' searches. Return the members, whether they are certified, and the epsilon."""
    distance, size = search_limits(epsilon, max_size)
    members = combine([ranked for ranked, _ in found], distance, size)
    # The search's allowance for rounding grows with the scores, and must not widen the set.
    members = members.head(int(np.sum(members.scores >= members.scores[0] - distance - 0.02)))
    certified = all(finished for _, finished in found)
    if len(members) < size:
        return members, certified, distance
    gaps = members.scores[0] - members.scores
    inside = np.count_nonzero(gaps < gaps[-1] - 4 * slack(members.scores[0]))
    if epsilon is None and inside:
        return members.head(int(inside)), certified, float(gaps[inside - 1] + gaps[-1]) / 2
    return members.head(size - 1), False, distance


def check_set_size(max_size: int, n_cuts: int) -> None:
    """Refuse a `max_size` that could not be held."""
    largest = largest_set(n_cuts)
    if max_size > largest:
        raise ValueError(
            f"`max_size={max_size:,}` is past the limit of {largest:,} partitions for a design "
            f"with {n_cuts:,} cuts. Lower it; annealing needs only a small set."
        )


def largest_set(n_cuts: int) -> int:
    return MAX_SET_BYTES // (n_cuts + 64)
