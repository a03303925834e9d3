"""One view of a partition's posterior, whichever method or route produced the result."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.partitions.exact import ExactPosterior
from pymc_partitions.partitions.pools import Pools
from pymc_partitions.partitions.record import Record, choose_partition, record_names
from pymc_partitions.partitions.runs import TRUNCATED, batches, sample_means
from pymc_partitions.partitions.target import Target, lattice, score_states
from pymc_partitions.results.compat import read_groups

PM_SAMPLE = "pm.sample"
# Fresh draws, for the answers that need several cells at once: this many, if memory allows.
_FRESH_DRAWS, _FRESH_VALUES = 20_000, 2**25


class Result:
    """A partition's weighted states, and the means given them.

    Where `targets` is None the means have no known conditional law, and only their draws count.
    """

    def __init__(self, idata: Any, var_name: str | None = None) -> None:
        self.groups = groups = read_groups(idata)
        if "posterior" not in groups:
            raise ValueError(
                "`idata` has no posterior. Pass what `pm.sample` or `pmp.sample` gave."
            )
        # Predictive sampling may overwrite `constant_data`, so `pmp.sample` keeps its own copy.
        source = groups.get("record", groups.get("constant_data", xr.Dataset()))
        names = record_names(source)
        self.name = choose_partition(names, var_name, "result")
        self.record = Record.read(source, self.name)
        self.layout = self.record.layout
        self._prefix = f"{self.name}_" if len(names) > 1 else ""
        self.targets: list[Target] | None = None
        if "record" in groups:
            self.method = str(groups["record"].attrs["method"])
            if "particles" not in groups:
                raise ValueError("`idata` has lost its `particles` group. Pass the whole result.")
            self.states = self._particles("partition", 3).astype(np.int8, copy=False)
            self.log_weight = self._particles("log_weight", 3)
            self.group = np.unique(self._particles("group", 2).ravel(), return_inverse=True)[1]
            self.targets = self.record.targets
        else:
            self.method = PM_SAMPLE
            self.states = self._markov_states(self.record)
            self.log_weight = np.zeros((*self.states.shape[:2], 1))
            self.group = batches(*self.states.shape[:2]).ravel()
            if self._explains_chain([Record.read(source, name) for name in names]):
                self.targets = self.record.targets
        self._exact: tuple[int, ExactPosterior] | None = None

    @property
    def is_truncated(self) -> bool:
        return self.method in TRUNCATED

    @property
    def is_markov(self) -> bool:
        return self.method in (PM_SAMPLE, "mcmc")

    def _particles(self, name: str, ndim: int) -> NDArray:
        return _by_chain(self.groups["particles"][self._prefix + name], ndim)

    def annealing(self, name: str) -> NDArray | None:
        """Return an array of the `annealing` group, if the method wrote it."""
        array = self.groups.get("annealing", xr.Dataset()).get(self._prefix + name)
        return None if array is None else array.values

    def _markov_states(self, record: Record) -> NDArray:
        posterior = self.groups["posterior"]
        if record.name in posterior:
            return _by_chain(posterior[record.name], 3).astype(np.int8)
        for group in ("constant_data", "observed_data"):
            if record.name in self.groups.get(group, ()):
                state = self.groups[group][record.name].values.astype(np.int8)
                shape = posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1), 1
                return np.tile(state, shape)
        raise ValueError(
            f"The result has no draws of {record.name!r}. Keep it in `pm.sample`'s `var_names`."
        )

    def _explains_chain(self, records: list[Record]) -> bool:
        """Tell whether the records reproduce the step's log posterior, and so are not stale."""
        stats = self.groups.get("sample_stats", xr.Dataset()).get("ais_log_posterior")
        posterior = self.groups["posterior"]
        if stats is None or any(record.family is None for record in records):
            return False
        try:
            stats = stats.sel({k: posterior[k] for k in ("chain", "draw") if k in stats.dims})
            states = [self._markov_states(record)[:, -1] for record in records]
        except (KeyError, ValueError):
            return False
        stats = stats.sum([dim for dim in stats.dims if dim not in ("chain", "draw")], skipna=False)
        expected = sum(map(log_posteriors, records, states))
        return np.allclose(_by_chain(stats, 2)[:, -1], expected, rtol=1e-11, atol=1e-8)

    @cached_property
    def means(self) -> NDArray | None:
        """The stored (chain, draw, cell) means."""
        posterior = self.groups["posterior"]
        return (
            _by_chain(posterior[self.record.means], 3) if self.record.means in posterior else None
        )

    def needed_means(self) -> NDArray:
        if self.means is None:
            raise ValueError(
                f"The result has no draws of {self.record.means!r}, and they cannot be recomputed "
                "since they depend on other unknowns. Keep them in the `var_names` of `pm.sample`."
            )
        return self.means

    def profile_log_weight(self, i: int) -> NDArray:
        return np.ascontiguousarray(self.log_weight[..., min(i, self.log_weight.shape[2] - 1)])

    def profile_states(self, i: int) -> NDArray:
        cuts = self.layout.profiles[i].cuts
        states = self.states[..., cuts].reshape(len(self.group), cuts.stop - cuts.start)
        return np.array(states, order="C")

    def weighted(self, i: int) -> tuple[NDArray, NDArray]:
        """Return the partitions of profile `i` as rows, and their normalised weights."""
        return self.profile_states(i), normalize(self.profile_log_weight(i).ravel())

    def exact(self, i: int) -> ExactPosterior:
        # One at a time: the tables can be large.
        if self._exact is None or self._exact[0] != i:
            self._exact = i, ExactPosterior(self.targets[i])  # type: ignore[index]
        return self._exact[1]

    def pools(self, i: int) -> Pools:
        if self.method == "exact":
            return self.exact(i).pools()
        return Pools.of(lattice(self.layout.profiles[i]), *self.weighted(i))

    @cached_property
    def drawn_states(self) -> NDArray:
        """Equal-weight (draw, cut) partitions; the same at every call."""
        layout, rng = self.layout, np.random.default_rng(0)
        if self.targets is None:
            return self.states.reshape(len(self.group), layout.n_cuts)
        n = int(np.clip(_FRESH_VALUES // layout.n_cells, 500, _FRESH_DRAWS))
        states, chosen = np.empty((n, layout.n_cuts), dtype=np.int8), None
        for i, profile in enumerate(layout.profiles):
            if self.method == "exact":
                states[:, profile.cuts] = self.exact(i).draw(n, rng)
                continue
            own, weight = self.weighted(i)
            if chosen is None or not self.is_truncated:
                chosen = rng.permutation(resample(weight, n, rng))
            states[:, profile.cuts] = own[chosen]
        return states

    @cached_property
    def drawn_means(self) -> NDArray:
        """The (draw, cell) means that go with `drawn_states`."""
        if self.targets is None:
            return self.needed_means().reshape(len(self.group), -1)
        with Workers() as workers:
            rng = np.random.default_rng(1)
            return sample_means(self.layout, self.targets, self.drawn_states, rng, workers)


def log_posteriors(record: Record, states: NDArray) -> NDArray:
    """Return log p(y, partition) for each row of `states`."""
    total = np.zeros(len(states))
    for profile, target in zip(record.layout.profiles, record.targets, strict=True):
        own = np.array(states[:, profile.cuts], order="C")
        total += target.log_constant + score_states(target, own)
    return total


def _by_chain(array: xr.DataArray, ndim: int) -> NDArray:
    """Return values with chain and draw first, also after one of either was selected."""
    if array.ndim < ndim:
        missing = [dim for dim in ("chain", "draw") if dim not in array.dims]
        array = array.expand_dims(missing[: ndim - array.ndim])
    return array.transpose("chain", ...).values
