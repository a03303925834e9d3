"""One view of a partition's result, whichever engine, method or route produced it."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import one_of
from pymc_partitions.checks.assumptions import Assessment
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing
from pymc_partitions.families import Family, family_named
from pymc_partitions.families.base import SIGMA
from pymc_partitions.families.links import IDENTITY, Link
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.partitions.posterior import Posterior
from pymc_partitions.partitions.ranking import Ranked
from pymc_partitions.partitions.runs import JOINT, batches, weighted_parts
from pymc_partitions.partitions.sample import PM_SAMPLE, Sample
from pymc_partitions.partitions.terms import LINK
from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.containers import read_groups
from pymc_partitions.storage.effect_record import EffectRecord
from pymc_partitions.storage.engines import host_of, read_headers, read_record, read_version
from pymc_partitions.storage.fitted import fitted_data
from pymc_partitions.storage.formula import Arms, FormulaRecord
from pymc_partitions.storage.labelled import (
    SAMPLE_DIMS,
    by_draw,
    by_run,
    cut_down,
    joined,
    numbering,
    same_in_all,
)
from pymc_partitions.storage.linear_record import LinearRecord
from pymc_partitions.storage.linked import LinkedPosterior
from pymc_partitions.storage.record import LINKS, UNSTATED, Record, choose_partition

# The dims of the `annealing` group's arrays, where their order matters.
_TABLE_DIMS = ("profile", "seed", "member", "component", "rung", "cut", "cell")
# Of joined runs' findings, the worst counts.
_WORST: dict[str, Callable[..., NDArray]] = {
    "certified": np.min,
    "unseeded_gap": np.max,
    "unseeded_log_evidence": np.max,
}
_CHECKED_DRAWS = 50


class Result:
    """A partition's `record` and weighted `sample`, and the `posterior` that answers from them.

    `var_name` may name the partition, for its first means, or any of its means. It may also name a
    treatment. The means are then its effects, on the link scale, and `main` is the result of the
    pool that it was fitted beside.

    The draws of `group` stand as the "posterior" of `groups`. None takes the prior's if need be.
    """

    def __init__(
        self, idata: Any, var_name: str | None = None, group: str | None = "posterior"
    ) -> None:
        groups = read_groups(idata)
        self.group = _choose_group(groups, group)
        self._tables: dict[str, NDArray | None] = {}
        source = fitted_data(groups)
        self._data = groups.get("constant_data", xr.Dataset()) if "record" in groups else source
        if self.group == "prior":
            data = {name: own for name, own in groups.items() if name.endswith("_data")}
            groups = data | {"posterior": groups["prior"]}
        self.groups = groups
        hosts = {key: own for key, own in read_headers(source).items() if not host_of(own)}
        guests = {
            key: own for key, own in read_headers(self._data).items() if host_of(own) in hosts
        }
        names, self.headers = list(hosts), hosts | guests
        self._effects = {key: own for key, own in guests.items() if "treatment" in own}
        aliases = {own["means"]: key for key, own in self.headers.items() if own}
        aliases |= {own["treatment"]: key for key, own in self._effects.items()}
        chosen = choose_partition(names, var_name, "result", aliases | {k: k for k in guests})
        self.name = host_of(self.headers[chosen]) or chosen
        is_further = chosen in guests and chosen not in self._effects
        record = read_record(self._data, chosen) if is_further else read_record(source, self.name)
        # Whether the cells of a pool have one mean.
        self.are_tied = is_further or not any(
            own.get("is_within") and own["beside"] == self.name for own in self._effects.values()
        )
        if isinstance(record, LinearRecord):
            record = replace(record, are_tied=self.are_tied)
        self.record, self.layout = record, record.layout
        self.version = read_version(source, self.name)
        self.formula = None if is_further else _read_formula(groups)
        for concern in self.formula.concerns(self.layout.columns) if self.formula else ():
            warn(concern)
        self._prefix = f"{self.name}_" if len(names) > 1 else ""
        self.sample = self._particles(record) if "record" in groups else self._chains(record)
        self.method = self.sample.method
        self.posterior = record.posterior(self.sample)
        if self.method == PM_SAMPLE and self.posterior.uses_record:
            records = [record if n == self.name else read_record(source, n) for n in names]
            if not self._explains_chain(records):
                self.posterior = Posterior(self.sample)
        if not self.posterior.uses_record:
            self._check_own_dims()
        self.sizes = {k: size for k, size in record.sizes().items() if np.isfinite(size).all()}
        # Each cell's trials or exposure, or else its rows.
        self.size = next(iter(self.sizes.values()), self.layout.n)
        # As much of that as speaks for the cell's figure.
        self.support = self.size
        self.posterior.filled = self.size > 0
        if record.means_link and self.link is not IDENTITY:
            self.posterior = LinkedPosterior(self.posterior, self.link)
            self.record = replace(record, raw_mean=self.link.mean(record.raw_mean))
        self._main: Result | None = None
        if chosen in self._effects:
            self._turn_to(chosen, copy(self))

    def _turn_to(self, name: str, main: "Result") -> None:
        """Read a pooled effect. Whatever the method, its draws have equal weights."""
        record = read_record(self._data, name)
        assert isinstance(record, EffectRecord)
        self._main, self.name, self.record, self.layout = main, name, record, record.layout
        sample = self._chains(record)
        self.posterior = Posterior(sample)
        # The cuts of an effect that is off are idle, and some samplers leave them to the prior.
        states = sample.states * self.is_on.reshape(*sample.states.shape[:2], 1)
        self.sample = replace(sample, states=states)
        self.posterior = Posterior(self.sample)
        self.sizes, self.size = dict.fromkeys(main.sizes, record.size), record.size
        self.support = record.size * (record.treatment_sd > 0)
        self.posterior.filled = self.support > 0

    @property
    def main(self) -> "Result":
        return self._main or self

    @property
    def effect(self) -> EffectRecord | None:
        """The record, if it is a pooled effect's."""
        return self.record if isinstance(self.record, EffectRecord) else None

    @property
    def is_on(self) -> NDArray:
        """Whether each draw of a pooled effect is other than zero."""
        return np.count_nonzero(self.posterior.drawn_means, axis=1) > 0

    @property
    def treatments(self) -> dict[str, str]:
        """The names of the pooled effects' partitions, by their treatments."""
        own = () if self.record.is_further else self._effects.items()
        return {h["treatment"]: name for name, h in own if h["beside"] == self.main.name}

    @cached_property
    def effects(self) -> dict[str, "Result"]:
        """The results of the pooled effects, by their treatments."""
        found = {treatment: copy(self.main) for treatment in self.treatments}
        for treatment, own in found.items():
            own._turn_to(self.treatments[treatment], self.main)
        return found

    def arms_of(self, treatment: Any) -> Arms | None:
        """Return a treatment's levels, if it has more than two."""
        arms = self.formula.arms.items() if self.formula and isinstance(treatment, str) else ()
        return next((own for name, own in arms if treatment in (name, own.column)), None)

    def effect_of(self, treatment: str, argument: str) -> "Result":
        if not isinstance(treatment, str) or treatment not in self.treatments:
            cure = "Fit a formula with a term such as `treated:pool(a, b)`."
            if self.treatments:
                whole = self.formula.arms if self.formula else {}
                cure = f"Choose from {listing([*whole, *self.treatments])}."
            raise ValueError(
                f"`{argument}` names {treatment!r}, which has no pooled effect. {cure}"
            )
        return self.effects[treatment]

    @property
    def family(self) -> str | None:
        """The likelihood, as `fit` names it; None if the means' scale is the user's own."""
        if self.formula is not None:
            return self.formula.family
        if isinstance(self.record, ConjugateRecord) and self.record.family_type.name != "normal":
            return self.record.family_type.name
        return None

    @cached_property
    def likelihood(self) -> Family:
        """That family; the Normal one if the means' scale is the user's own."""
        return self.formula.likelihood if self.formula else family_named(self.family or "gaussian")

    @property
    def link(self) -> Link:
        """The scale on which the model has its means. Those of `posterior` are on the outcome's."""
        return LINKS.get(self.record.means_link or UNSTATED) or self.likelihood.link

    @property
    def assessment(self) -> Assessment | None:
        """The checks of a formula's rows."""
        saved = self.formula and self.formula.assessment
        return Assessment(**saved) if saved else None

    @property
    def has_steps(self) -> bool:
        """Whether the pools' means are tied by the step prior, and not independent."""
        record = self.record
        return isinstance(record, LinearRecord | EffectRecord) and record.order is not None

    def draws(self, name: str, labels: Sequence[str] | None = None, dim: str = "") -> NDArray:
        """Return a formula's (draw,) scalar, or its (draw, label) coefficients."""
        if name not in self.groups["posterior"]:
            raise ValueError(f"The result has no draws of {name!r}. Pass the whole posterior.")
        array = self.groups["posterior"][name]
        if labels is None:
            return by_draw(array, 2, {}).ravel()
        dim = dim or f"{name}_dim"
        if dim not in array.dims:
            raise cut_down(dim, f"{name!r} has lost that dim")
        return by_draw(array, 3, {dim: labels}).reshape(-1, len(labels))

    @cached_property
    def unknowns(self) -> dict[str, NDArray]:
        """The draws of a formula's family's unknowns, as that takes them."""
        family = self.likelihood
        if isinstance(self.record, ConjugateRecord) and family.has_noise:
            # The paper's sigma is fixed, and its formulas have no weights.
            precision = np.asarray(self.record.statistics()["precision"])
            return {SIGMA: np.sqrt(self.layout.n.sum() / precision.sum())}
        labels = {name: own.labels for name, own in family.parameters.items()}
        return {name: self.draws(name, labels.get(name))[:, None] for name in family.unknowns}

    def links(self, cells: NDArray) -> NDArray:
        """Return the (draw, cell) predictors of some of the main pool's cells."""
        if self.likelihood.has_own_mean:
            return self.draws(LINK, self.layout.cell_labels, f"{self.name}_cell")[:, cells]
        with np.errstate(divide="ignore"):
            return self.link.predictor(self.posterior.drawn_means[:, cells])

    def mean(self, eta: NDArray) -> NDArray:
        """Return the expected outcomes at (draw, row) predictors."""
        family = self.likelihood
        return family.mean(eta, self.unknowns) if family.has_own_mean else self.link.mean(eta)

    def annealing(self, name: str) -> NDArray | None:
        """Return an array of the `annealing` group, if the method wrote it; of joined runs, one."""
        # Checking its labels is slow, and each profile asks again.
        if name not in self._tables:
            runs = self._runs(name)
            pick = _WORST.get(name, lambda runs, axis: runs[0])
            self._tables[name] = None if runs is None else pick(runs, axis=0)
        return self._tables[name]

    def _runs(self, name: str) -> NDArray | None:
        group = self.groups.get("annealing", xr.Dataset())
        if self._prefix + name not in group.variables:
            return None
        array, prefix = group[self._prefix + name], self._prefix
        named = {"cut": f"{self.name}_cut", "cell": f"{prefix}{self.name}_cell"}
        known = [named.get(dim, prefix + dim) for dim in _TABLE_DIMS]
        if lost := [dim for dim in known if dim in group.coords and not group[dim].ndim]:
            raise cut_down(lost[0], "one label was selected")
        dims = [dim for dim in known if dim in array.dims]
        dims += [str(dim) for dim in array.dims if dim not in known and "size" in array[dim].attrs]
        labels = {**numbering(array, dims), **self._profiles(), **self._labels(self.record, dims)}
        if named["cell"] in dims:
            labels[named["cell"]] = self.layout.cell_labels
        return by_run(array, dims, labels)

    def _table(self, name: str) -> NDArray:
        if (table := self.annealing(name)) is None:
            raise ValueError("`idata` has lost its `annealing` group. Pass the whole result.")
        return table

    def seeds(self, k: int) -> Ranked:
        """Return the seeds of weighted part `k`, with their log posteriors."""
        seeds, scores = self._table("seeds"), self._table("seed_log_posterior")
        real = ~np.isnan(scores[k])
        states = np.array(seeds[real, self.sample.parts[k].cuts], self.layout.state_type, order="C")
        return Ranked(states, scores[k, real])

    def _profiles(self) -> dict[str, list[str]]:
        """Return the dim of the weighted parts, with its labels."""
        dim = f"{self._prefix}profile"
        found = np.ravel(self.groups["particles"].coords.get(dim, []))
        if not len(found):
            raise cut_down(dim, "it has no labels")
        if JOINT in found and len(found) > 1:
            raise joined("methods")
        return {dim: [part.label for part in weighted_parts(self.layout, JOINT in found)]}

    @staticmethod
    def _labels(record: Record, dims: Sequence[Any]) -> dict[str, list[str]]:
        """Return the labels of a partition's cuts or cells, if they are among `dims`."""
        cut, cell = f"{record.name}_cut", f"{record.name}_cell"
        labels = {cut: record.layout.cut_labels} if cut in dims else {}
        return labels | ({cell: record.layout.cell_labels} if cell in dims else {})

    def _read(self, record: Record, array: xr.DataArray, ndim: int) -> NDArray:
        cut, cell = f"{record.name}_cut", f"{record.name}_cell"
        is_cuts = array.name in (record.name, f"{self._prefix}partition")
        dim, size = (cut, record.layout.n_cuts) if is_cuts else (cell, record.layout.n_cells)
        if is_cuts or array.name == record.means:
            if dim in array.coords and not array[dim].ndim:
                array = array.expand_dims(dim)
            values = by_draw(array, ndim, self._labels(record, array.dims))
            if values.shape[-1] != size:
                raise cut_down(str(array.dims[-1]), f"{array.name!r} no longer fits its design")
        else:
            values = by_draw(array, ndim, {})
        if is_cuts and values.dtype.kind == "f" and (values % 1).any():
            raise ValueError(f"{array.name!r} is not all 0 or 1. Pass the draws, not their means.")
        return values

    def _reader(self, record: Record) -> Callable[[str, int], NDArray | None]:
        posterior = self.groups["posterior"]

        def read(name: str, ndim: int) -> NDArray | None:
            return self._read(record, posterior[name], ndim) if name in posterior else None

        return read

    def _particles(self, record: Record) -> Sample:
        if "particles" not in self.groups:
            raise ValueError("`idata` has lost its `particles` group. Pass the whole result.")
        attrs, particles, prefix = (
            self.groups["record"].attrs,
            self.groups["particles"],
            self._prefix,
        )
        if "method" not in attrs:
            raise ValueError(
                "The result's `record` group has lost its attributes. Keep them, for example with "
                "`keep_attrs=True` or `combine_attrs='override'`."
            )
        sources = pd.unique(np.ravel(particles.get(f"{prefix}source", [])))
        if pd.notna(sources).sum() > 1 or "combined_method" in attrs:
            raise joined("data, priors or methods")
        method, truncated, profiles = (
            str(attrs["method"]),
            bool(attrs["truncated"]),
            self._profiles(),
        )
        if truncated and (members := self._members(method)) is not None:
            states, log_weight = members.states[None], members.scores[None, :, None]
            group = np.arange(len(members))
        else:
            particles = self._listed_particles(particles) if truncated else particles
            weights = particles[f"{prefix}log_weight"]
            weights = weights.expand_dims(
                [d for d in profiles if d in weights.coords and not weights[d].ndim]
            )
            states = self._read(record, particles[f"{prefix}partition"], 3)
            log_weight = by_draw(weights, 3, profiles)
            # Joined runs repeat their groups' numbers.
            numbers = by_draw(particles[f"{prefix}group"], 2, {})
            group = np.cumsum(np.diff(numbers, prepend=-1) != 0) - 1
        return Sample(
            record.name,
            record.means,
            record.layout,
            method,
            states.astype(record.layout.state_type, copy=False),
            log_weight,
            group,
            joint=[JOINT] in profiles.values(),
            truncated=truncated,
            read_draws=self._reader(record),
            read_table=self._table,
        )

    def _members(self, method: str) -> Ranked | None:
        """Return a truncated set from where no selection of draws reaches it, if it is there."""
        states, scores = self._runs("listed"), self._runs("listed_log_posterior")
        if states is None and (self.version > 1 or method == "rashomon"):
            self._table("seeds")
            states, scores = self._runs("seeds"), self._runs("seed_log_posterior")
        if states is None or scores is None:
            return None
        scores = same_in_all(scores, "truncated sets").ravel()
        # Version 1 does not store their number.
        if (
            self.groups["particles"].sizes.get(f"{self._prefix}draw", 0) > len(scores)
            and self.version == 1
        ):
            raise cut_down(f"{self._prefix}seed", "it has fewer seeds than members")
        return Ranked(np.array(states[0], dtype=np.int8, order="C"), scores)

    def _listed_particles(self, particles: xr.Dataset) -> xr.Dataset:
        """Check that the members of a version 1 set are all there, once each."""
        draw, n_seeds = f"{self._prefix}draw", self._table("seeds").shape[0]
        labels = np.sort(np.ravel(particles.coords.get(draw, [])))
        if len(labels) < n_seeds or not np.array_equal(
            labels, np.arange(particles[f"{self._prefix}group"].size)
        ):
            raise ValueError(
                "The `particles` of a truncated result list its members, which are not draws, and "
                "some were dropped or repeated. Pass the whole result."
            )
        return particles.rename({draw: "draw"}) if self._prefix else particles

    def _chains(self, record: Record) -> Sample:
        states = self._markov_states(record)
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
            read_draws=self._reader(record),
            read_table=self._table,
        )

    def _markov_states(self, record: Record) -> NDArray:
        posterior, name = self.groups["posterior"], record.name
        if name in posterior:
            return self._read(record, posterior[name], 3).astype(record.layout.state_type)
        for group in ("constant_data", "observed_data"):
            if name in self.groups.get(group, ()):
                array = self.groups[group][name]
                dims = [str(dim) for dim in array.dims if dim not in SAMPLE_DIMS]
                labels = {**numbering(array, dims), **self._labels(record, dims)}
                state = same_in_all(by_run(array, dims, labels), "partitions")
                if state.size != record.layout.n_cuts:
                    raise cut_down(f"{name}_cut", f"{name!r} no longer fits its design")
                means = self._reader(record)(record.means, 3)
                shape = [posterior.sizes.get(dim, 1) for dim in SAMPLE_DIMS]
                shape = shape if means is None else list(means.shape[:2])
                return np.tile(state.astype(record.layout.state_type), (*shape, 1))
        raise ValueError(
            f"The result has no draws of {name!r}. Keep it in `pm.sample`'s `var_names`."
        )

    def _explains_chain(self, records: list[Record]) -> bool:
        """Tell whether the records reproduce the step's log posterior, and so are not stale."""
        stats = self.groups.get("sample_stats", xr.Dataset()).get("ais_log_posterior")
        posterior = self.groups["posterior"]
        if stats is None:
            return False
        own = [dim for dim in stats.dims if dim not in (*SAMPLE_DIMS, *posterior.dims)]
        try:
            for dim in set(stats.dims) - set(own):
                if not stats.indexes[dim].equals(posterior.indexes[dim]):
                    stats = stats.sel({dim: posterior[dim]})
            found = by_draw(stats.sum(own, skipna=False), 2, {})
            samples = [self._chains(record) for record in records]
        except (KeyError, ValueError, pd.errors.InvalidIndexError):
            return False
        if found.shape != self.sample.states.shape[:2]:
            return False
        # Joined runs may differ along the draws.
        ends, expected = [0, -1], np.zeros(2 * len(found))
        for record, sample in zip(records, samples, strict=True):
            states = sample.states[:, ends].reshape(len(expected), record.layout.n_cuts)
            if (scores := record.posterior(sample).log_posteriors(states)) is None:
                return False
            expected += scores
        return np.allclose(found[:, ends].ravel(), expected, rtol=1e-11, atol=1e-8)

    def _check_own_dims(self) -> None:
        """If the user labelled the cuts, tell their order from the means that they tie."""
        array, cut = self.groups["posterior"].get(self.name), f"{self.name}_cut"
        if not self.are_tied:
            return
        if array is None or cut in array.coords or (means := self.posterior.sample.means) is None:
            return
        some = slice(None, None, max(1, means[..., 0].size // _CHECKED_DRAWS))
        states, means = self.posterior.drawn_states[some], self.posterior.drawn_means[some]
        for profile in self.layout.profiles:
            grouped = Grouped.of(profile, states[:, profile.cuts])
            for row, own in enumerate(means[:, profile.cells]):
                _, first, pool = np.unique(grouped.label_cells(row), True, True)
                if not np.allclose(own, own[first[pool]], rtol=1e-5):
                    raise ValueError(
                        f"The draws of {self.name!r} do not match the pools of the means, as after "
                        f"reordering {array.dims[-1]}. Pass the result in its own order."
                    )


def _choose_group(groups: dict[str, xr.Dataset], group: str | None) -> str:
    if group is None:
        group = "prior" if "prior" in groups and "posterior" not in groups else "posterior"
    if one_of(group, "group", ("posterior", "prior")) not in groups:
        source = "`pm.sample` or `pmp.sample`"
        source = "`pm.sample_prior_predictive`" if group == "prior" else source
        raise ValueError(f"`idata` has no {group}. Pass what {source} gave.")
    return group


def _read_formula(groups: dict[str, xr.Dataset]) -> FormulaRecord | None:
    data = groups.get("constant_data", xr.Dataset())
    if any(str(key).endswith("_json") and label.size > 1 for key, label in data.coords.items()):
        raise joined("designs or formulas")
    if empty := [key for key, n in data.sizes.items() if str(key).endswith("_json") and not n]:
        raise cut_down(str(empty[0]), "nothing is left")
    return FormulaRecord.read(groups)
