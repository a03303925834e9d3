"""Where the effect of one column clearly depends on another."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.plots.wording import level_counts
from pymc_partitions.reporting.document import Block, Points, Section
from pymc_partitions.reporting.subject import Subject, name, series
from pymc_partitions.results.selection import group_numbers

# A larger factor is searched at so many of its levels, evenly spaced.
_MAX_LEVELS = 40
_MAX_LISTED, _CHUNK = 4, 2**22


def describe_interactions(subject: Subject) -> tuple[Section, str] | None:
    """Return the section and its headline, if two columns vary."""
    layout = subject.result.layout
    counts = level_counts(layout, np.arange(layout.n_cells))
    pairs = [pair for pair in combinations(counts, 2) if pair[0] in layout.factors]
    if not pairs:
        return None
    found, unchecked = [], []
    for pair in pairs:
        if (clearest := _clearest(subject, *pair)) is None:
            unchecked.append(" and ".join(pair))
        elif clearest[1]:
            found.append((*clearest, " and ".join(pair)))
    found.sort(reverse=True)
    scale = {"difference": "differences", "ratio": "ratios", "odds_ratio": "odds ratios"}
    measured = f"Effects are measured as {scale[subject.outcome.scale]}"
    blocks: list[Block] = []
    if found:
        line = f"An interaction is shown between {series([f[2] for f in found], 6, '; ')}."
        blocks += [
            f"{measured}. Each line is the clearest of many contrasts for two columns, and is "
            f"listed if its direction has a probability above {_certainty(subject):g}.",
            Points([sentence for _, sentence, _ in found[:_MAX_LISTED]]),
        ]
    elif len(unchecked) < len(pairs):
        line = "No interaction between two factors is shown."
        blocks.append(f"{line} That does not rule one out, as they need much data. {measured}.")
    else:
        line = "Too many cells are empty to look for interactions."
    if unchecked:
        blocks.append(f"No two-by-two table with data in every cell compares {series(unchecked)}.")
    if max(counts.values()) > _MAX_LEVELS:
        blocks.append(f"Only {_MAX_LEVELS} levels of each larger factor were searched.")
    return Section("Interactions", blocks), line


def _certainty(subject: Subject) -> float:
    """Return the probability that a direction needs: more than usual, after so wide a search."""
    return 1 - (1 - subject.prob) / 10


def _clearest(subject: Subject, one: str, other: str) -> tuple[float, str] | None:
    """Return the most certain difference of two differences: its z, and a sentence if shown."""
    layout = subject.result.layout
    if (table := _two_way(subject, one, other)) is None:
        return None
    draws, has_data, codes = table
    low, high = (np.array(np.triu_indices(len(own), 1)) for own in codes)
    best = None
    for a, b in low.T:
        usable = (has_data[a] & has_data[b])[high].all(axis=0)
        if usable.any():
            effect = draws[:, b] - draws[:, a]
            mean, spread, (c, d) = effect.mean(axis=0), np.cov(effect.T), high[:, usable]
            sd = np.sqrt(np.maximum(spread[c, c] + spread[d, d] - 2 * spread[c, d], 0))
            z = np.abs(mean[d] - mean[c]) / (sd + 1e-6 * np.abs(mean).max() + 1e-300)
            if best is None or z.max() > best[0]:
                best = float(z.max()), a, b, c[z.argmax()], d[z.argmax()]
    if best is None:
        return None
    score, a, b, c, d = best
    effect = (draws[:, b] - draws[:, a])[:, [c, d]]
    change = effect[:, 1:] - effect[:, :1]
    # Averages of pooled or additive cells differ only by rounding.
    change[np.abs(change) <= 1e-11 * np.abs(draws[:, a, [c]]) + 1e-9 * np.abs(effect[:, :1])] = 0
    if max((change > 0).mean(), (change < 0).mean()) <= _certainty(subject):
        return score, ""
    base, to = (name(layout.columns[one][codes[0][at]]) for at in (a, b))
    sides = [
        f"{size} ({interval}) at {other}={name(layout.columns[other][codes[1][at]])}"
        for (size, interval), at in zip(
            subject.effects(subject.describe(effect)), (c, d), strict=True
        )
    ]
    return score, (
        f"The effect of {one} depends on {other}: for {to} vs {base}, the {subject.measure} is "
        f"{sides[0]}, but {sides[1]}."
    )


def _two_way(
    subject: Subject, one: str, other: str
) -> tuple[NDArray, NDArray, list[NDArray]] | None:
    """Average the link-scale draws into (draw, one, other), over one mix of the other columns."""
    layout, size = subject.result.layout, subject.outcome.size
    codes = []
    for column in (one, other):
        present = np.unique(layout.codes[column])
        spaced = np.linspace(0, len(present) - 1, min(len(present), _MAX_LEVELS))
        codes.append(present[spaced.round().astype(int)])
    cells = np.flatnonzero(
        np.isin(layout.codes[one], codes[0]) & np.isin(layout.codes[other], codes[1])
    )
    shape = len(codes[0]), len(codes[1])
    place = np.searchsorted(codes[0], layout.codes[one][cells]) * shape[1]
    place += np.searchsorted(codes[1], layout.codes[other][cells])
    rest = group_numbers(layout, [c for c in layout.columns if c not in (one, other)], cells)
    weight = np.bincount(rest, size[cells]) * (np.bincount(rest) == len(np.unique(place)))
    if not weight.any():
        return None
    share, n = weight[rest] / weight.sum(), shape[0] * shape[1]
    draws = np.zeros((len(subject.result.posterior.drawn_means), n))
    for some in np.array_split(np.arange(len(cells)), 1 + len(cells) * len(draws) // _CHUNK):
        sums = sparse.csr_array((share[some], (np.arange(len(some)), place[some])), (len(some), n))
        draws += subject.scale.draws(cells[some]) @ sums
    has_data = np.bincount(place, share * size[cells], n) > 0
    return draws.reshape(-1, *shape), has_data.reshape(shape), codes
