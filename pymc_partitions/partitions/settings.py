"""The options of `sample` and of the step, checked, and which method takes which."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import one_of, tolerance, whole_number
from pymc_partitions.annealing.ladder import LadderRule, read_ladder
from pymc_partitions.annealing.start import Shares, read_shares
from pymc_partitions.design import Layout
from pymc_partitions.partitions.rashomon import RashomonSet, check_set_size

_ANNEALING = ("start", "move", "n_moves", "ladder", "n_rungs", "seeds")
_OPTIONS = {
    "auto": _ANNEALING,
    "ais": _ANNEALING,
    "smc": _ANNEALING,
    "exact": (),
    "rashomon": (),
    "pac_bayes": ("n_grown",),
    "mcmc": ("n_moves", "seeds", "tune"),
}


@dataclass(frozen=True)
class Seeding:
    """The user's choices for the start. `seeds` replaces the search."""

    epsilon: float | None = None
    max_size: int | None = None
    shares: Shares | None = None
    seeds: NDArray | None = None


class Moves(NamedTuple):
    """What happens on a rung: `n` sweeps of whole-factor moves, or `n` single flips."""

    flip: bool = False
    n: int = 1


@dataclass(frozen=True)
class StepSettings:
    """The user's choices for the step."""

    seeding: Seeding
    moves: Moves
    ladder: LadderRule
    n_trajectories: int


@dataclass(frozen=True)
class Settings:
    """The checked options of `sample`. `flips` is the `n_moves` of a Markov chain."""

    draws: int
    chains: int
    seeding: Seeding
    moves: Moves
    ladder: LadderRule
    flips: int | None
    tune: int
    n_grown: int


def read_settings(layouts: Sequence[Layout], **options: Any) -> Settings:
    """Check the keyword arguments of `sample` against the partitions to be sampled."""
    searched = options["epsilon"] is not None or options["max_size"] is not None
    if options["seeds"] is not None and (len(layouts) > 1 or searched):
        raise ValueError(
            "`seeds` replaces the search for one partition. Leave out `epsilon` and `max_size`, "
            "and pass `var_name` if there are several partitions."
        )
    n_cuts = max(layout.n_cuts for layout in layouts)
    tune, n_grown = options["tune"], options["n_grown"]
    return Settings(
        draws=whole_number(options["draws"], "draws"),
        chains=whole_number(options["chains"], "chains"),
        seeding=Seeding(
            tolerance(options["epsilon"]),
            read_size(options["max_size"], n_cuts),
            read_shares(options["start"]),
            _read_seeds(options["seeds"], layouts[0]),
        ),
        moves=read_moves(options["move"], options["n_moves"]),
        ladder=read_ladder(options["ladder"], options["n_rungs"]),
        flips=options["n_moves"],
        tune=whole_number(1000 if tune is None else tune, "tune", minimum=0),
        n_grown=whole_number(300 if n_grown is None else n_grown, "n_grown", minimum=0),
    )


def given_options(method: str, options: Mapping[str, Any]) -> list[str]:
    """Name the `options` that were given. Refuse any that `method` would ignore."""
    one_of(method, "method", _OPTIONS)
    given = [name for name, value in options.items() if value is not None]
    for name in given:
        if name not in _OPTIONS[method]:
            users = ", ".join(repr(other) for other, known in _OPTIONS.items() if name in known)
            raise ValueError(
                f"`{name}` has no effect with `method={method!r}`. Leave it out, or use {users}."
            )
    return given


def read_moves(move: str | None, n_moves: int | None) -> Moves:
    """Check the `move` and `n_moves` arguments."""
    flip = move is not None and one_of(move, "move", ("factor", "flip")) == "flip"
    return Moves(flip, 1 if n_moves is None else whole_number(n_moves, "n_moves"))


def read_size(max_size: int | None, n_cuts: int) -> int | None:
    if max_size is not None:
        check_set_size(whole_number(max_size, "max_size"), n_cuts)
    return max_size


def _read_seeds(seeds: Any, layout: Layout) -> NDArray | None:
    if seeds is None:
        return None
    states = np.atleast_2d(seeds.partitions if isinstance(seeds, RashomonSet) else seeds)
    entries, allowed = "zeros and ones", range(2)
    if not layout.has_pairs:
        entries, allowed = (
            "cuts or positions of levels",
            range(max(map(len, layout.levels.values()))),
        )
    n_cuts = layout.n_cuts
    if states.shape[1:] != (n_cuts,) or not len(states) or not np.isin(states, allowed).all():
        raise ValueError(
            f"`seeds` must be rows of {n_cuts} {entries}, in the order of `design.cuts`; got "
            f"an array of shape {states.shape}."
        )
    return states.astype(layout.state_type)
