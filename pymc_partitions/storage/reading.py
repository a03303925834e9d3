"""One view of a partition's result, whichever engine, method or route produced it."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.ranking import Ranked
from pymc_partitions.partitions.runs import JOINT, batches
from pymc_partitions.partitions.sample import PM_SAMPLE, Sample
from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.containers import read_groups
from pymc_partitions.storage.engines import read_record, record_names
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.linear_record import LinearRecord
from pymc_partitions.storage.record import Record, choose_partition


class Result:
    """A partition's `record` and weighted `sample`, and the `posterior` that answers from them."""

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
        self.record = record = read_record(source, self.name)
        self.layout, self.formula = record.layout, FormulaRecord.read(groups)
        self._prefix = f"{self.name}_" if len(names) > 1 else ""
        self.sample = self._particles(record) if "record" in groups else self._chains(record)
        self.method = self.sample.method
        self.posterior = record.posterior(self.sample)
        if self.method == PM_SAMPLE and self.posterior.uses_record:
            records = [record if n == self.name else read_record(source, n) for n in names]
            if not self._explains_chain(records):
                self.posterior = Posterior(self.sample)
        self.version = int(source[f"{self.name}_design"].values.item())
        self.sizes = {k: size for k, size in record.sizes().items() if np.isfinite(size).all()}
        # Each cell's trials or exposure, or else its rows.
        self.size = next(iter(self.sizes.values()), self.layout.n)
        self.posterior.filled = self.size > 0

    @property
    def family(self) -> str | None:
        """The likelihood, as `fit` names it; None if the means' scale is the user's own."""
        if self.formula is not None:
            return self.formula.family
        if isinstance(self.record, ConjugateRecord) and self.record.family_type.name != "normal":
            return self.record.family_type.name
        return None

    @property
    def has_steps(self) -> bool:
        """Whether the pools' means are tied by the step prior, and not independent."""
        return isinstance(self.record, LinearRecord) and self.record.order is not None

    def annealing(self, name: str) -> NDArray | None:
        """Return an array of the `annealing` group, if the method wrote it."""
        array = self.groups.get("annealing", xr.Dataset()).get(self._prefix + name)
        return None if array is None else array.values

    def _table(self, name: str) -> NDArray:
        if (table := self.annealing(name)) is None:
            raise ValueError("`idata` has lost its `annealing` group. Pass the whole result.")
        return table

    def seeds(self, k: int) -> Ranked:
        """Return the seeds of weighted part `k`, with their log posteriors."""
        seeds, scores = self._table("seeds"), self._table("seed_log_posterior")
        real = ~np.isnan(scores[k])
        return Ranked(np.array(seeds[real, self.sample.parts[k].cuts], order="C"), scores[k, real])

    def _particles(self, record: Record) -> Sample:
        if "particles" not in self.groups:
            raise ValueError("`idata` has lost its `particles` group. Pass the whole result.")
        attrs, particles = self.groups["record"].attrs, self.groups["particles"]

        def read(name: str, ndim: int) -> NDArray:
            return _by_chain(particles[self._prefix + name], ndim)

        return Sample(
            record.name,
            record.means,
            record.layout,
            str(attrs["method"]),
            read("partition", 3).astype(np.int8, copy=False),
            read("log_weight", 3),
            np.unique(read("group", 2).ravel(), return_inverse=True)[1],
            joint=particles[f"{self._prefix}profile"].values.tolist() == [JOINT],
            truncated=bool(attrs["truncated"]),
            read_draws=partial(_read_draws, self.groups["posterior"]),
            read_table=self._table,
        )

    def _chains(self, record: Record) -> Sample:
        states = self._markov_states(record.name)
        return Sample(
            record.name,
            record.means,
            record.layout,
            PM_SAMPLE,
            states,
            np.zeros((*states.shape[:2], 1)),
            batches(*states.shape[:2]).ravel(),
            joint=True,
            truncated=False,
            read_draws=partial(_read_draws, self.groups["posterior"]),
            read_table=self._table,
        )

    def _markov_states(self, name: str) -> NDArray:
        posterior = self.groups["posterior"]
        if name in posterior:
            return _by_chain(posterior[name], 3).astype(np.int8)
        for group in ("constant_data", "observed_data"):
            if name in self.groups.get(group, ()):
                state = self.groups[group][name].values.astype(np.int8)
                shape = posterior.sizes.get("chain", 1), posterior.sizes.get("draw", 1), 1
                return np.tile(state, shape)
        raise ValueError(
            f"The result has no draws of {name!r}. Keep it in `pm.sample`'s `var_names`."
        )

    def _explains_chain(self, records: list[Record]) -> bool:
        """Tell whether the records reproduce the step's log posterior, and so are not stale."""
        stats = self.groups.get("sample_stats", xr.Dataset()).get("ais_log_posterior")
        posterior = self.groups["posterior"]
        if stats is None:
            return False
        try:
            stats = stats.sel({k: posterior[k] for k in ("chain", "draw") if k in stats.dims})
            samples = [self._chains(record) for record in records]
        except (KeyError, ValueError):
            return False
        stats = stats.sum([dim for dim in stats.dims if dim not in ("chain", "draw")], skipna=False)
        expected = np.zeros(len(self.sample.states))
        for record, sample in zip(records, samples, strict=True):
            if (own := record.posterior(sample).log_posteriors(sample.states[:, -1])) is None:
                return False
            expected += own
        return np.allclose(_by_chain(stats, 2)[:, -1], expected, rtol=1e-11, atol=1e-8)


def _read_draws(posterior: xr.Dataset, name: str, ndim: int) -> NDArray | None:
    return _by_chain(posterior[name], ndim) if name in posterior else None


def _by_chain(array: xr.DataArray, ndim: int) -> NDArray:
    """Return values with chain and draw first, also after one of either was selected."""
    if array.ndim < ndim:
        missing = [dim for dim in ("chain", "draw") if dim not in array.dims]
        array = array.expand_dims(missing[: ndim - array.ndim])
    return array.transpose("chain", ...).values
