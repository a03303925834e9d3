"""Whether the effect of one column depends on another."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.design.labels import plural
from pymc_partitions.plots.wording import chance, level_counts
from pymc_partitions.reporting.aliasing import alias_note
from pymc_partitions.reporting.document import Block, Points, Section
from pymc_partitions.reporting.subject import LIKELY, SMALL, UNCLEAR, Subject, name, series
from pymc_partitions.results.anova import odds, presence
from pymc_partitions.results.selection import group_numbers, group_shares
from pymc_partitions.storage.linear_record import LinearRecord

# A larger factor is searched at so many of its levels, evenly spaced.
_MAX_LEVELS = 40
_MAX_LISTED, _CHUNK = 4, 2**22
_LIKELY = 0.95
# The Bayes factor that makes an interaction probable, times the root of the number of pairs.
_PROBABLE_FACTOR = 3
_FEW_DRAWS = 50
_ABSENT = "absent"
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
    _ABSENT: "There is probably no interaction between {}.",
    SMALL: "Any interaction is probably small between {}.",
    _ALIASED: "The design cannot tell an interaction from its aliases for {}.",
    _NO_DATA: "Too many cells are empty to look for an interaction between {}.",
    _LEFT_OUT: "Interactions between {} were not fitted, as `order` is 1.",
}


class _Finding(NamedTuple):
    """A pair's grade and its probability, and the z and words of its clearest contrast."""

    pair: tuple[str, str]
    grade: str
    z: float = 0.0
    p: float = 0.0
    sentence: str = ""
    is_absent: bool = False


def describe_interactions(subject: Subject) -> tuple[list[Section], list[str]]:
    """Return the section, if there is more to say than its headlines, and those headlines."""
    layout = subject.result.layout
    counts = level_counts(layout, np.arange(layout.n_cells))
    pairs = list(combinations(counts, 2))
    switched = _switched(subject)
    needed = _needed_odds(subject, len(pairs)) if switched else (0.0, 0.0)
    judged = (_judge(subject, pair, switched.get(frozenset(pair)), needed) for pair in pairs)
    found = sorted(judged, key=lambda f: -f.z)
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
        own = [" and ".join(f.pair) for f in found if grade in (f.grade, _ABSENT * f.is_absent)]
        if len(own) == len(pairs) > 1:
            lines.append(verdict.format("any two of the columns"))
        elif own:
            lines.append(verdict.format(series(own, 4, "; ")))
    if subject.order == 1 and layout.control and any(f.grade == _LEFT_OUT for f in found):
        lines[-1] += " Only a control has effects of its own."
    if all(f.grade == _LEFT_OUT for f in found):
        return [], lines

    note = f"Effects are measured as {subject.measure}s."
    if switched:
        probable_at, shown_at = (f"{x / (1 + x):.4g}" for x in needed)
        note += (
            " Two factors are judged by the probability that they interact, as in `pmp.anova`. "
            f"Given the prior and {plural(len(pairs), 'pair')}, it must be above {shown_at} for an "
            f"interaction to be shown, and above {probable_at} to be probable. Under "
            f"{1 - LIKELY:.1f} there is probably none, though a tiny one looks like none."
        )
    if len(switched) < len(pairs):
        note += (
            f" {'Other' if switched else 'Two'} columns are judged by their clearest contrast. As "
            "that is the best of many, its direction needs a probability above "
            f"{_needed(subject):g} to be shown, and of {_LIKELY:g} or more to be probable."
        )
    if len(counts) > 2:
        note += " Interactions of three or more columns are not examined on their own."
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


def _switched(subject: Subject) -> dict[frozenset[str], NDArray]:
    """Return the draws in which each pair interacts, where its switch tells the whole story.

    It does not beside a control, whose profiles have steps of their own; nor for a pair with an
    alias, which can stand in for it; nor if a pooled effect shifts the cells.
    """
    result, layout = subject.result, subject.result.layout
    if getattr(result.record, "pairs", None) not in result.groups["posterior"]:
        return {}
    named = {tuple(layout.factors[f] for f in term): x for term, x in presence(result).items()}
    return {
        frozenset(pair): own
        for pair, own in named.items()
        if len(pair) == 2 and result.are_tied and not layout.control.keys() & set(pair)
        if all(len(term) > 2 for term in subject.aliases.whole.get(pair, ()))
    }


def _needed_odds(subject: Subject, n_pairs: int) -> tuple[float, float]:
    """Return the posterior odds at which an interaction is probable, and shown.

    Bayes factors are taken against the switch's prior odds. The lower odds that the pair is present
    would count the evidence that both factors matter as evidence that they interact.
    """
    record = subject.result.record
    assert isinstance(record, LinearRecord)
    prior = n_pairs**0.5 * record.interacts / (1 - record.interacts)
    return prior * _PROBABLE_FACTOR, prior * max(_PROBABLE_FACTOR, 0.5 / (1 - subject.prob))


def _judge(
    subject: Subject, pair: tuple[str, str], present: NDArray | None, needed: tuple[float, float]
) -> _Finding:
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
    found = _clearest(subject, pair, present, needed, filled_only=bool(twins))
    if found.grade in (_SHOWN, _PROBABLE):
        return found
    if is_left_out or (not twins and pair in aliases.partial):
        return found._replace(grade=_LEFT_OUT if is_left_out else _ALIASED)
    if present is not None and found.grade != _NO_DATA and present.mean() < 1 - LIKELY:
        return found._replace(grade=SMALL if found.grade == SMALL else _ABSENT, is_absent=True)
    return found._replace(grade=UNCLEAR) if twins else found


def _clearest(
    subject: Subject,
    pair: tuple[str, str],
    present: NDArray | None,
    needed: tuple[float, float],
    *,
    filled_only: bool,
) -> _Finding:
    """Find the most certain difference of two differences. Without `present`, it sets the grade."""
    layout, (one, other) = subject.result.layout, pair
    if (table := _two_way(subject, one, other, filled_only)) is None:
        return _Finding(pair, _NO_DATA)
    draws, has_data, variances, codes = table
    low, high = (np.array(np.triu_indices(len(own), 1)) for own in codes)
    best, is_small = None, bool(has_data.all())
    # A switch can be off for lack of evidence, which must not make an interaction look small.
    searched = draws if present is None or present.sum() < _FEW_DRAWS else draws[present]
    for a, b in low.T:
        usable = (has_data[a] & has_data[b])[high].all(axis=0)
        if usable.any():
            effect = searched[:, b] - searched[:, a]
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
    is_clear = is_claimed = p >= _LIKELY
    is_shown = p > _needed(subject)
    if present is not None:
        is_clear, p = p >= LIKELY, float(present.mean())
        is_claimed, is_shown = (odds(present) > each for each in needed)
    if not is_claimed:
        return _Finding(
            pair, SMALL if is_small and max(map(len, codes)) < _MAX_LEVELS else UNCLEAR, score, p
        )
    grade = _SHOWN if is_shown else _PROBABLE
    lead = f"The effect of {one} {'probably ' * (not is_shown)}depends on {other}"
    if not is_clear:
        rest = ", on average over the other columns" * (len(layout.columns) > 2)
        return _Finding(pair, grade, score, p, f"{lead}, but no one contrast is clear{rest}.")
    base, to = (name(layout.columns[one][codes[0][at]]) for at in (a, b))
    sides = [
        f"{size} ({interval}) at {other}={name(layout.columns[other][codes[1][at]])}"
        for (size, interval), at in zip(
            subject.effects(subject.describe(effect)), (c, d), strict=True
        )
    ]
    sentence = f"{lead}: for {to} vs {base}, the {subject.measure} is {sides[0]}, but {sides[1]}."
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
