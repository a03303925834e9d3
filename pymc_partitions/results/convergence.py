"""Whether Markov draws have converged: which quantities are watched, and what cures a failure."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.annealing.chains import are_stuck, chain_checks
from pymc_partitions.annealing.health import MIN_ESS
from pymc_partitions.partitions.groupings import Groupings
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.sample import PM_SAMPLE
from pymc_partitions.storage.labelled import SAMPLE_DIMS, by_draw
from pymc_partitions.storage.reading import Result

SCREENED = 2000
_SUSPECT_CELLS, _SUSPECT_ENTRIES = 10, 4
# Chance alone gives an R-hat of 1 + 4 / ESS, so this is what an ESS of `MIN_ESS` may show.
_LOOSE = 0.05

_IF_SHORT = {
    "mcmc": "Raise `draws`, or use `method='ais'`.",
    PM_SAMPLE: "Raise `draws` and `tune`.",
    "runs": "Raise `draws`, or `n_moves`.",
}
_STUCK = "They are stuck, each in a place of its own, so more draws will not help."
_IF_STUCK = {
    "mcmc": f"{_STUCK} Use `method='ais'`, which weighs separate modes.",
    PM_SAMPLE: (
        f"{_STUCK} If the places are separate modes, use `pmp.sample`, which weighs them, or give "
        "priors that leave only one. If a chain stands still, reparameterise the model."
    ),
    "runs": (
        "They are stuck: each short run stays in the place where annealing left it, so more moves "
        "will not help, and only the weights balance the places. Raise `n_rungs` to even those, "
        "give priors that leave only one place, or reparameterise the model."
    ),
}


class _Series(NamedTuple):
    """The (chain, draw) `values` of one quantity, and by how much its R-hat may exceed 1."""

    name: str
    values: NDArray
    allowed: float


def judge_chains(result: Result) -> tuple[float, float, list[str]]:
    """Return the worst ESS and R-hat, and the warnings."""
    chains, draws, _ = result.posterior.sample.states.shape
    in_runs = result.posterior.follows_annealing
    series = list(_own_series(result))
    # The variables of a formula mix no worse than its partitions, scales and means.
    if not (in_runs and result.formula):
        series += _other_series(result)
    values = np.array([each.values for each in series], dtype=float)
    ess, r_hat = chain_checks(values)
    least, most = float(np.fmin.reduce(ess)), float(np.fmax.reduce(r_hat))
    # The worst of many R-hats passes 1.01 by chance in short chains.
    differs = r_hat > 1 + np.maximum([each.allowed for each in series], 10 / draws)
    # Each sign of trouble, with the series that shows it most.
    signs: list[tuple[str, int | None]] = []
    if (size := np.fmin(least, chains * draws)) < MIN_ESS:
        worst = int(np.nanargmin(ess)) if size == least else None
        signs.append((f"The chains are worth only {size:.0f} independent draws.", worst))
    if differs.any():
        worst = int(np.where(differs, r_hat, 0).argmax())
        signs.append((f"The chains disagree (R-hat is {r_hat[worst]:.3f}).", worst))

    route, failed = "runs" if in_runs else result.method, differs | (ess < MIN_ESS)
    for k in np.argsort(ess):
        if failed[k] and are_stuck(values[k], in_runs):
            texts = [text for text, _ in signs]
            found = [*texts, _IF_STUCK[route], f"It shows in {series[k].name}."]
            return least, most, [" ".join(found)]
    warnings = [
        f"{text} {_IF_SHORT[route]}" + ("" if k is None else f" The worst is {series[k].name}.")
        for text, k in signs
    ]
    return least, most, warnings


def _own_series(result: Result) -> Iterator[_Series]:
    """Yield the numbers of pools, scales, log posterior and cell means; a cut may never change."""
    sample = result.posterior.sample
    chains, draws, n_cuts = sample.states.shape
    # The draws of a short run share their partitions and scales.
    shared, of_cell = (_LOOSE, 0.02) if result.posterior.follows_annealing else (0.01, 0.01)
    for own in (result, *result.effects.values()):
        space, posterior = Groupings(own.layout), own.posterior
        pools = space.count_pools(space.from_cuts(posterior.sample.states)).sum(axis=-1)
        if own is not result:
            pools = pools * own.is_on.reshape(chains, draws)
        yield _Series(f"the number of pools of {own.name!r}", pools, shared)
        if (means := posterior.sample.means) is not None:
            cells = _screened(means.shape[2])
            for cell in cells[_suspects(posterior, means.take(cells, axis=2), _SUSPECT_CELLS)]:
                name = f"{own.record.means!r} at {own.layout.cell_labels[cell]}"
                yield _Series(name, means[..., cell], of_cell)
    for name in result.posterior.scale_names:
        if (values := sample.read_draws(name, 2)) is not None:
            yield _Series(repr(name), values, shared)
    scores = result.posterior.log_posteriors(sample.states.reshape(chains * draws, n_cuts))
    if scores is not None:
        yield _Series("the log posterior", scores.round(8).reshape(chains, draws), shared)


def _other_series(result: Result) -> Iterator[_Series]:
    """Yield every other float variable of the posterior; of an array, the worst few entries."""
    group, shape = result.groups["posterior"], result.posterior.sample.states.shape[:2]
    judged = {*result.posterior.scale_names}
    for own in (result, *result.effects.values()):
        judged |= {own.name, own.record.means}
    # Chains and draws may have been stacked.
    sampled = {dim for name in SAMPLE_DIMS if name in group.coords for dim in group[name].dims}
    sampled |= set(SAMPLE_DIMS) & set(group.dims)
    for name, array in group.data_vars.items():
        is_drawn = array.size and sampled <= set(array.dims)
        if name in judged or array.dtype.kind != "f" or not is_drawn:
            continue
        sizes = {dim: size for dim, size in array.sizes.items() if dim not in sampled}
        entries = _screened(int(np.prod(list(sizes.values()))))
        places = dict(zip(sizes, np.unravel_index(entries, (*sizes.values(), 1)), strict=False))
        picked = array.isel({dim: xr.Variable("_entry", at) for dim, at in places.items()})
        # NaN is a value here, where `by_draw` would take it for a missing draw.
        values = by_draw(picked.fillna(np.inf), 2 + bool(sizes), {}).reshape(*shape, -1)
        # Rounding errors are no draws. Scaling keeps the squares of huge values finite.
        low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
        size = np.maximum(-low, high)
        finite = np.flatnonzero(np.isfinite(size))
        rounding = 16 * np.finfo(values.dtype).eps * size[finite]
        if not len(varying := finite[high[finite] / 2 - low[finite] / 2 > rounding]):
            continue
        values = values[..., varying] / size[varying].astype(float)
        for k in _suspects(result.posterior, values, _SUSPECT_ENTRIES):
            at = ", ".join(str(array[dim].values[own[varying[k]]]) for dim, own in places.items())
            yield _Series(f"{name!r} at {at}" if sizes else repr(name), values[..., k], _LOOSE)


def _screened(n: int) -> NDArray:
    """Among very many entries, any few thousand show every way in which the chains can stick."""
    return np.sort(np.random.default_rng(0).choice(n, min(n, SCREENED), replace=False))


def _suspects(posterior: Posterior, values: NDArray, n: int) -> NDArray:
    """Return the `n` entries whose batches mix worst, since ranking thousands is slow."""
    chunks = np.array_split(values, 1 + min(values.size // 2**22, values.shape[2] - 1), axis=2)
    with np.errstate(invalid="ignore"):
        ratio = np.concatenate([posterior.draw_errors(c) / c.std(axis=(0, 1)) for c in chunks])
    # Cells that are always pooled have the same draws.
    return np.unique(np.nan_to_num(ratio), return_index=True)[1][-n:]
