"""The model's logp as a function of the cells and their companions, with its gradients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.replace import clone_replace

from pymc_partitions.linear.mcmc.problem import Reading
from pymc_partitions.model.graphs import Compiled, Point, differentiate, refuse_hidden_randomness
from pymc_partitions.model.linear.companions import Bounds, Cells, Companions, intercepts
from pymc_partitions.model.linear.steps import find_step_means


class ModelDensity:
    """Also the map between a point and the companions' `slopes` and `logs`."""

    def __init__(
        self,
        model: pm.Model,
        cells: Cells,
        companions: Companions,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        values, start = model.rvs_to_values, model.initial_point(random_seed=0)
        entries = {
            rv: np.arange(start[values[rv].name].size) if (few := intercepts(rv)) is None else few
            for rv in companions.slopes
        }
        # The largest comes last, where the engine can eliminate it.
        by_size = sorted(entries, key=lambda rv: len(entries[rv]))
        self.sizes = [len(entries[rv]) for rv in by_size]
        self._slopes = [
            (values[rv].name, companions.bounds[rv], entries[rv], slice(stop - size, stop))
            for rv, size, stop in zip(by_size, self.sizes, np.cumsum(self.sizes), strict=True)
        ]
        self._scales = [(values[rv].name, companions.bounds[rv]) for rv in companions.scales]

        by_unit = max(cells.unit_of_kind) + 1, cells.basis.layout.n_cells
        shapes = by_unit, (sum(self.sizes),), (len(self._scales),)
        inputs = standard, slopes, logs = [pt.tensor(dtype="float64", shape=s) for s in shapes]
        natural = {}
        for rv, (name, _, at, span) in zip(by_size, self._slopes, strict=True):
            if intercepts(rv) is None:
                natural[rv] = slopes[span].reshape(start[name].shape)
            else:
                # A copy of the value variable, which is about to be replaced.
                natural[rv] = values[rv].type(name=name)[at].set(slopes[span].astype(rv.dtype))
        jacobian, replaced = pt.zeros((), dtype="float64"), {}
        for k, rv in enumerate(companions.scales):
            is_log = companions.bounds[rv] == Bounds()
            natural[rv] = logs[k] if is_log else pt.exp(logs[k])
            jacobian += 0 if is_log else logs[k]
        for rv, x in natural.items():
            bounds, value = companions.bounds[rv], values[rv]
            replaced[value] = value.type.filter_variable(bounds.to_value(x, pt).astype(value.dtype))
            jacobian += bounds.log_jacobian(x, pt).sum()

        terms = model.logp(companions.terms, sum=False) if companions.terms else []
        is_prior = [term in natural for term in companions.terms]
        sums = [
            pt.add(0.0, 0.0, *(t.sum() for t, own in zip(terms, is_prior, strict=True) if own == k))
            for k in (False, True)
        ]
        mu, unit = model.replace_rvs_by_values([cells.mu, pt.atleast_1d(cells.unit)])
        means = mu + (unit[:, None] * standard).sum(axis=0)
        found = (
            [values[cells.means]] if cells.means in values else find_step_means(sums, cells.name)
        )
        sums = clone_replace(
            sums, {x: x.type.filter_variable(means.astype(x.dtype)) for x in found}
        )
        likelihood, prior, unit, means = clone_replace([*sums, unit, means], replaced)
        likelihood, prior = rewrite_pregrad([likelihood, prior + jacobian])
        refuse_hidden_randomness([likelihood], repr(cells.name))
        gradients = differentiate(likelihood, [standard, slopes], cells.name)
        gradients.append(differentiate(prior, slopes, cells.name))
        outputs = [likelihood, prior, unit, means, gradients[0][0] / unit[0], *gradients[1:]]
        self.function = Compiled(outputs, compile_kwargs, *inputs)

    def __call__(self, point: Point, cells: NDArray, slopes: NDArray, logs: NDArray) -> Reading:
        likelihood, prior, *arrays = self.function(point, cells, slopes, logs)
        return Reading(float(likelihood), float(prior), *arrays)

    def read(self, point: Point) -> tuple[NDArray, NDArray]:
        slopes = [ends.from_value(np.take(point[name], at)) for name, ends, at, _ in self._slopes]
        logs = [
            point[name] if bounds == Bounds() else np.log(bounds.from_value(point[name]))
            for name, bounds in self._scales
        ]
        return np.concatenate([np.empty(0), *slopes]), np.array(logs, dtype=float)

    def write(self, point: dict[str, Any], slopes: NDArray, logs: NDArray) -> None:
        for name, bounds, at, own in self._slopes:
            point[name] = np.array(point[name])
            point[name].put(at, bounds.to_value(slopes[own]))
        for (name, bounds), x in zip(self._scales, logs, strict=True):
            value = x if bounds == Bounds() else bounds.to_value(np.exp(x))
            point[name] = np.array(value, dtype=np.asarray(point[name]).dtype)
