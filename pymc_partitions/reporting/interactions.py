"""Whether the effect of one column depends on another."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.plots.wording import chance, level_counts
from pymc_partitions.reporting.aliasing import alias_note
from pymc_partitions.reporting.document import Block, Points, Section
from pymc_partitions.reporting.subject import SMALL, UNCLEAR, Subject, name, series
from pymc_partitions.results.selection import group_numbers, group_shares

# A larger factor is searched at so many of its levels, evenly spaced.
_MAX_LEVELS = 40
_MAX_LISTED, _CHUNK = 4, 2**22
_LIKELY = 0.95
_SHOWN, _PROBABLE, _ALIASED, _LEFT_OUT, _NO_DATA = (
    "shown",
    "probable",
    "aliased",
    "left out",
    "no data",
)
# What is said of the pairs of columns for which no interaction is claimed.
_VERDICTS = {
    UNCLEAR: "It is unclear whether there is an interaction between {}.",
    SMALL: "Any interaction is probably small between {}.",
    _ALIASED: "The design cannot tell an interaction from its aliases for {}.",
    _NO_DATA: "Too many cells are empty to look for an interaction between {}.",
    _LEFT_OUT: "Interactions between {} were not fitted, as `order` is 1.",
}


class _Finding(NamedTuple):
    """A pair's grade, and of its clearest contrast the z, the direction's probability and words."""

    pair: tuple[str, str]
    grade: str
    z: float = 0.0
    p: float = 0.0
    sentence: str = ""


def describe_interactions(subject: Subject) -> tuple[list[Section], list[str]]:
    """Return the section, if there is more to say than its headlines, and those headlines."""
    layout = subject.result.layout
    counts = level_counts(layout, np.arange(layout.n_cells))
    pairs = list(combinations(counts, 2))
    found = sorted((_judge(subject, pair) for pair in pairs), key=lambda f: -f.z)
    claims = [f for grade in (_SHOWN, _PROBABLE) for f in found if f.grade == grade]
    # Aliased interactions are one finding.
    claims = [
        f
        for at, f in enumerate(claims)
        if not any(f.pair in subject.aliases.whole.get(g.pair, ()) for g in claims[:at])
    ]

    def listed(some: list[_Finding]) -> str:
        return series([_claim(subject, f) for f in some], 6, "; ")

    lines = []
    if shown := [f for f in claims if f.grade == _SHOWN]:
        lines.append(f"An interaction is shown between {listed(shown)}.")
    if probable := [f for f in claims if f.grade == _PROBABLE]:
        lines.append(f"There is probably an interaction between {listed(probable)}.")
    for grade, verdict in _VERDICTS.items():
        own = [" and ".join(f.pair) for f in found if f.grade == grade]
        if len(own) == len(pairs) > 1:
            lines.append(verdict.format("any two of the columns"))
        elif own:
            lines.append(verdict.format(series(own, 4, "; ")))
    if subject.order == 1 and layout.control and any(f.grade == _LEFT_OUT for f in found):
        lines[-1] += " Only a control has effects of its own."
    if all(f.grade == _LEFT_OUT for f in found):
        return [], lines

    note = (
        f"Effects are measured as {subject.measure}s. Two columns are judged by their "
        "clearest contrast. As that is the best of many, its direction needs a probability above "
        f"{_needed(subject):g} to be shown, and of {_LIKELY:g} or more to be probable."
    )
    if len(counts) > 2:
        note += " Interactions of three or more columns are not examined."
    if max(counts.values()) > _MAX_LEVELS:
        note += f" Only {_MAX_LEVELS} levels of each larger factor were searched."
    blocks: list[Block] = [note, Points([f.sentence for f in claims[:_MAX_LISTED]] or lines)]
    return [Section("Interactions", blocks)], lines


def _claim(subject: Subject, found: _Finding) -> str:
    notes = [f"probability {chance(found.p)}"] * (found.grade == _PROBABLE)
    notes += filter(None, [alias_note(subject, found.pair)])
    return " and ".join(found.pair) + f" ({'; '.join(notes)})" * bool(notes)


def _needed(subject: Subject) -> float:
    """Return the probability that a direction needs: more than usual, after so wide a search."""
    return 1 - (1 - subject.prob) / 10


def _judge(subject: Subject, pair: tuple[str, str]) -> _Finding:
    layout, aliases = subject.result.layout, subject.aliases
    axes = [layout.factors.index(column) for column in pair if column in layout.factors]
    is_left_out = subject.order == 1 and any(
        sum(p.shape[axis] > 1 for axis in axes) == 2 for p in layout.profiles
    )
    # A control has profiles of its own, so its interactions are always fitted.
    if is_left_out and not layout.control.keys() & set(pair):
        return _Finding(pair, _LEFT_OUT)
    twins = [len(term) for term in aliases.whole.get(pair, ()) if len(term) <= 2]
    if 1 in twins:
        return _Finding(pair, _ALIASED)
    found = _clearest(subject, pair, filled_only=bool(twins))
    if found.grade in (_SHOWN, _PROBABLE):
        return found
    if is_left_out or (not twins and pair in aliases.partial):
        return found._replace(grade=_LEFT_OUT if is_left_out else _ALIASED)
    return found._replace(grade=UNCLEAR) if twins else found


def _clearest(subject: Subject, pair: tuple[str, str], *, filled_only: bool) -> _Finding:
    """Grade two columns by their most certain difference of two differences."""
    layout, (one, other) = subject.result.layout, pair
    if (table := _two_way(subject, one, other, filled_only)) is None:
        return _Finding(pair, _NO_DATA)
    draws, has_data, variances, codes = table
    low, high = (np.array(np.triu_indices(len(own), 1)) for own in codes)
    best, is_small = None, bool(has_data.all())
    for a, b in low.T:
        usable = (has_data[a] & has_data[b])[high].all(axis=0)
        if usable.any():
            effect = draws[:, b] - draws[:, a]
            mean, spread, (c, d) = effect.mean(axis=0), np.cov(effect.T), high[:, usable]
            sd = np.sqrt(np.maximum(spread[c, c] + spread[d, d] - 2 * spread[c, d], 0))
            size, raw = np.abs(mean[d] - mean[c]), variances[a] + variances[b]
            is_small &= bool(subject.is_small(size + subject.z * sd, raw[c] + raw[d]).all())
            z = size / (sd + 1e-6 * np.abs(mean).max() + 1e-300)
            if best is None or z.max() > best[0]:
                best = float(z.max()), a, b, c[z.argmax()], d[z.argmax()]
    if best is None:
        return _Finding(pair, _NO_DATA)
    score, a, b, c, d = best
    effect = (draws[:, b] - draws[:, a])[:, [c, d]]
    change = effect[:, 1:] - effect[:, :1]
    # Averages of pooled or additive cells differ only by rounding.
    change[np.abs(change) <= 1e-11 * np.abs(draws[:, a, [c]]) + 1e-9 * np.abs(effect[:, :1])] = 0
    p = float(max((change > 0).mean(), (change < 0).mean()))
    if p < _LIKELY:
        return _Finding(
            pair, SMALL if is_small and max(map(len, codes)) < _MAX_LEVELS else UNCLEAR, score, p
        )
    grade = _SHOWN if p > _needed(subject) else _PROBABLE
    base, to = (name(layout.columns[one][codes[0][at]]) for at in (a, b))
    sides = [
        f"{size} ({interval}) at {other}={name(layout.columns[other][codes[1][at]])}"
        for (size, interval), at in zip(
            subject.effects(subject.describe(effect)), (c, d), strict=True
        )
    ]
    sentence = (
        f"The effect of {one} {'probably ' * (grade == _PROBABLE)}depends on {other}: for {to} vs "
        f"{base}, the {subject.measure} is {sides[0]}, but {sides[1]}."
    )
    if alias := alias_note(subject, pair):
        sentence += f" This is {alias}, which may be the cause."
    return _Finding(pair, grade, score, p, sentence)


def _two_way(
    subject: Subject, one: str, other: str, filled_only: bool
) -> tuple[NDArray, NDArray, NDArray, list[NDArray]] | None:
    """Average the link-scale draws into (draw, one, other), over one mix of the other columns.

    With `filled_only`, over the cells with data. In a fraction that estimates an interaction and
    its aliases together, which can be clear though none of them is.
    """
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
    if filled_only:
        share = group_shares(size[cells] > 0, place)
    draws = np.zeros((len(subject.result.posterior.drawn_means), n))
    for some in np.array_split(np.arange(len(cells)), 1 + len(cells) * len(draws) // _CHUNK):
        sums = sparse.csr_array((share[some], (np.arange(len(some)), place[some])), (len(some), n))
        draws += subject.scale.draws(cells[some]) @ sums
    has_data = np.bincount(place, share * size[cells], n) > 0
    variances = subject.variances(cells, place, n)
    return draws.reshape(-1, *shape), has_data.reshape(shape), variances.reshape(shape), codes
