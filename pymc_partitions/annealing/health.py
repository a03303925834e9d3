"""The kinds of warning, and what importance weights can say about their own reliability."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import weights

MIN_ESS = 100
_MAX_EVIDENCE_ERROR, _MAX_LEAD = 0.7, 8.0


RIVAL_MODE = (
    "The posterior has a second mode, about as good, that the chains cannot cross to. The draws "
    "are from the better one alone, so intervals are too narrow and the log evidence is too low. "
    "Rule one mode out, with a bound, an ordering or a tighter prior on the unknown that differs."
)


class SamplingWarning(UserWarning):
    """An estimate may be unreliable. The message says why, and what to change.

    Each concern is issued under a subclass: :class:`MonteCarloWarning`, :class:`MisfitWarning` or
    :class:`WeakDataWarning`.
    """


class MonteCarloWarning(SamplingWarning):
    """The draws may not represent the posterior: the chains or the weights show trouble."""


class MisfitWarning(SamplingWarning):
    """The data contradict the model. No amount of sampling cures that."""


class WeakDataWarning(SamplingWarning):
    """The data say too little about a quantity for one of its figures to be reported."""


def are_too_uneven(log_weight: NDArray, group: NDArray) -> bool:
    """Tell whether a few hundred weights leave the evidence in doubt.

    If their mean is far ahead of their median, larger ones than any drawn decide the evidence, and
    its standard error is small only when the best few happen to be close.
    """
    evidence, error = weights.log_evidence(log_weight, group)
    return bool(error > _MAX_EVIDENCE_ERROR or evidence - np.median(log_weight) > _MAX_LEAD)


@dataclass(frozen=True)
class WeightHealth:
    """The figures of one weighted sample. `seed_share` is the weights' own, naive estimate."""

    n: int
    ess: float
    log_weight_variance: float
    log_evidence: float
    log_evidence_se: float
    chain_log_evidence: NDArray
    seed_mass: float
    seed_share: float
    seed_share_se: float
    log_seed_total: float

    @classmethod
    def of(
        cls, log_weight: NDArray, group: NDArray, is_seed: NDArray, log_seed_total: float
    ) -> "WeightHealth":
        """Assess (chain, draw) weights, given the seeds' known unnormalised mass."""
        flat, n = log_weight.ravel(), log_weight.size
        weight = weights.normalize(flat)
        log_evidence, se = weights.log_evidence(flat, group)
        ess = weights.effective_size(flat)
        if group.max() + 1 < n:
            # Resampling evens out the weights within a group; the groups' spread remembers.
            ess = min(ess, n / (1 + n * se**2))
        log_outside = weights.log_sum(flat[~is_seed]) - np.log(n)
        return cls(
            n,
            ess,
            float(np.var(flat[flat > -np.inf])),
            log_evidence,
            se,
            np.array([weights.log_mean(row) for row in log_weight]),
            float(np.exp(log_seed_total - np.logaddexp(log_seed_total, log_outside))),
            float(weight @ is_seed),
            weights.standard_error(weight, group, is_seed),
            log_seed_total,
        )

    def concerns(self, harder: str) -> list[str]:
        """Return what looks wrong; `harder` names the options that anneal more thoroughly."""
        found = []
        if not self.ess >= MIN_ESS:
            cure = "Raise `draws`" if self.ess > 0.3 * self.n else f"Raise `draws`, or {harder}"
            found.append(
                f"The {self.n:,} weights are worth only {self.ess:.0f} independent draws. {cure}."
            )
        if (spread := np.ptp(self.chain_log_evidence)) > 1:
            found.append(f"The chains' log evidence differs by {spread:.1f}. Please {harder}.")
        implied = np.exp(min(self.log_seed_total - self.log_evidence, 50))
        noise = np.hypot(self.seed_share_se, min(implied, 1) * self.log_evidence_se)
        if abs(implied - self.seed_share) > 0.1 + 4 * noise:
            found.append(
                f"The weights put {self.seed_share:.0%} of the mass on the seeds, but the seeds' "
                f"known mass and the evidence imply {min(implied, 9.99):.0%}. Please {harder}."
            )
        return found
