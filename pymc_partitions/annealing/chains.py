"""ArviZ's bulk ESS and R-hat, for many series at once, since its calls would outlast a short fit.

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization: an improved R-hat for assessing convergence of MCMC".

A chain that fails them is short or stuck. A short one has not yet converged even on its own. Stuck
ones each look converged, or stand still, and yet disagree: no length would reconcile them.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtri

_FEWEST_DRAWS = 8
# In fewer draws, standing still may be chance.
_FEWEST_STUCK = 100
# The ESS at which one chain has settled, and Gelman and Rubin's R-hat for chains that differ.
_SETTLED, _APART = 30, 1.2
_SHORTEST_RUN = 8


def chain_checks(series: NDArray) -> tuple[NDArray, NDArray]:
    """Return the bulk ESS and the R-hat of each (series, chain, draw).

    Both are NaN if it is too short or never changes, and R-hat takes two chains.
    """
    half, undefined = series.shape[2] // 2, np.full(len(series), np.nan)
    if not len(series) or series.shape[2] < _FEWEST_DRAWS:
        return undefined, undefined
    halves = np.concatenate([series[..., :half], series[..., -half:]], axis=1)
    scores = _normal_scores(halves)
    if series.shape[1] < 2:
        return _ess(scores), undefined
    distances = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return _ess(scores), np.fmax(_r_hat(scores), _r_hat(_normal_scores(distances)))


def are_stuck(series: NDArray, in_runs: bool) -> bool:
    """Tell whether (chain, draw) values that failed `chain_checks` are stuck, and not just short.

    If `in_runs`, each chain is many short runs laid end to end.
    """
    if series.shape[1] < _FEWEST_STUCK:
        return False
    if _stands_still(series, _SHORTEST_RUN if in_runs else _FEWEST_STUCK):
        return True
    return _settle_apart(series) or (in_runs and _runs_stay_apart(series))


def _settle_apart(series: NDArray) -> bool:
    """Tell whether R-hat is large even among those chains that have converged on their own."""
    ess, _ = chain_checks(series[:, None])
    settled = series[(ess >= _SETTLED) | (np.ptp(series, axis=1) == 0)]
    return len(settled) > 1 and bool(chain_checks(settled[None])[1][0] > _APART)


def _stands_still(series: NDArray, shortest: int) -> bool:
    """Tell whether a chain spends a quarter of its draws in long stays at one value.

    A value that comes back is an atom of the posterior, such as a number of pools, and no sign.
    """
    firsts, lengths = _stays(series)
    _, which, counts = np.unique(series.flat[firsts], return_inverse=True, return_counts=True)
    still = lengths * ((lengths >= shortest) & (counts[which] == 1))
    return bool(np.bincount(firsts // series.shape[1], still).max() >= series.shape[1] / 4)


def _runs_stay_apart(series: NDArray) -> bool:
    """Tell whether a gap divides the draws, which is crossed only from one run to the next.

    Runs that could cross it themselves would often be back within a few draws.
    """
    rising = np.sort(series, axis=None)
    rising = rising[len(rising) // 20 : -(len(rising) // 20)]
    k = np.diff(rising).argmax()
    # Draws of one broad place leave gaps too, but narrow ones beside the spread on either side.
    if not rising[k + 1] - rising[k] > min(rising[: k + 1].std(), rising[k + 1 :].std()) / 2:
        return False
    _, lengths = _stays(series > rising[k])
    return bool(np.mean(lengths < _SHORTEST_RUN) < 0.1)


def _stays(series: NDArray) -> tuple[NDArray, NDArray]:
    """Return the flat start and the length of each stretch of equal values within a chain."""
    is_first = np.ones(series.shape, dtype=bool)
    is_first[:, 1:] = series[:, 1:] != series[:, :-1]
    firsts = np.flatnonzero(is_first)
    return firsts, np.diff(firsts, append=series.size)


def _normal_scores(series: NDArray) -> NDArray:
    """Replace values by the Normal quantiles of their ranks; ties share their mean rank."""
    n, scores = series.shape[1] * series.shape[2], np.full(series.shape, np.nan)
    by_half_rank = ndtri((np.arange(2 * n - 1) / 2 + 0.625) / (n + 0.25))
    for values, out in zip(series.reshape(-1, n), scores.reshape(-1, n), strict=True):
        if values.min() < values.max():
            rising = values[order := np.argsort(values)]
            bounds = np.flatnonzero(np.concatenate([[True], rising[1:] != rising[:-1], [True]]))
            out[order] = by_half_rank[bounds[:-1] + bounds[1:] - 1].repeat(np.diff(bounds))
    return scores


def _r_hat(scores: NDArray) -> NDArray:
    within, between = scores.var(axis=2, ddof=1).mean(axis=1), scores.mean(axis=2).var(1, ddof=1)
    with np.errstate(all="ignore"):
        return np.sqrt(between / within + 1 - 1 / scores.shape[2])


def _ess(scores: NDArray) -> NDArray:
    """Sum the autocorrelations in pairs, while those are positive, and make them fall."""
    (_, chains, n), means = scores.shape, scores.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    power = np.square(np.abs(fft.rfft(scores - means, length))).mean(axis=1)
    covariances = fft.irfft(power, length)[:, : 2 * ((n - 1) // 2)] / n
    total = covariances[:, :1] + means.var(axis=1, ddof=1)
    correlations = 1 - (covariances[:, :1] * n / (n - 1) - covariances) / total
    correlations[:, 0] = 1.0
    even, pairs = correlations[:, ::2], correlations[:, ::2] + correlations[:, 1::2]
    pairs[:, -1] = 0.0
    falling = np.maximum(np.minimum.accumulate(pairs, axis=1), 0)
    last = even[np.arange(len(even)), np.count_nonzero(falling, axis=1) % even.shape[1]]
    time = 2 * falling.sum(axis=1) - 1 + np.maximum(last, 0)
    return np.where(
        total[:, 0] > 0, chains * n / np.maximum(time, 1 / np.log10(chains * n)), np.nan
    )
