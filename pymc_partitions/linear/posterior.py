"""What results ask of this engine. Its particles only weigh the modes; the draws answer."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from pymc_partitions.partitions.posterior import CellFigures, Posterior
from pymc_partitions.partitions.runs import batches
from pymc_partitions.partitions.sample import Sample


def _with_states(sample: Sample, states: NDArray, log_weight: NDArray) -> Sample:
    group = batches(*states.shape[:2]).ravel()
    states = states.astype(sample.layout.state_type)
    return replace(sample, states=states, log_weight=log_weight, group=group)


class FollowedPosterior(Posterior):
    """The draws of the short chains that follow annealing."""

    follows_annealing = True

    def __init__(self, sample: Sample) -> None:
        super().__init__(sample)
        states = self._needed(sample.name)
        self.sample = _with_states(sample, states, np.zeros((*states.shape[:2], 1)))


class ListedPosterior(Posterior):
    """Every probable partition with its probability, and the cells' Normal mixtures."""

    def __init__(self, sample: Sample) -> None:
        states, scores = sample.read_table("listed"), sample.read_table("listed_log_posterior")
        super().__init__(_with_states(sample, states[None], scores[None, :, None]))
        self._particles = sample

    def exact_log_evidence(self) -> float:
        return float(self._particles.log_weight.mean())

    @cached_property
    def _mixture(self) -> tuple[NDArray, NDArray, NDArray]:
        read = self.sample.read_table
        return read("mixture_weight"), read("mixture_mean"), read("mixture_sd")

    def _components(self, i: int, own: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        (weight, mean, sd), cells = self._mixture, self.layout.profiles[i].cells.start + own
        return weight, mean[:, cells], sd[:, cells]

    def describe_cells(self, i: int, own: NDArray, levels: NDArray) -> CellFigures:
        weight, means, sds = self._components(i, own)
        mean = weight @ means
        sd = np.sqrt(weight @ (np.square(sds) + np.square(means - mean)))
        means, sds = (means - mean) / sd, sds / sd

        def excess(z: NDArray, cell: NDArray, level: NDArray) -> NDArray:
            cell = cell.astype(np.int64)
            return np.tensordot(weight, ndtr((z - means[:, cell]) / sds[:, cell]), 1) - level

        # Cantelli's inequality brackets each quantile.
        odds = np.sqrt(levels / (1 - levels))[:, None]
        arguments = np.arange(len(own)), levels[:, None]
        z = find_root(excess, (-1 / odds, odds), args=arguments, tolerances={"xatol": 1e-9}).x
        return CellFigures(mean, sd, mean + sd * z, np.zeros(len(own)))

    def distribution(self, i: int, own: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        weight, means, sds = self._components(i, own)
        cdf, pdf = np.empty((2, len(own), len(points)))
        for k, point in enumerate(points):
            z = (point - means) / sds
            cdf[:, k] = weight @ ndtr(z)
            pdf[:, k] = weight @ (np.exp(-0.5 * z * z) / (sds * np.sqrt(2 * np.pi)))
        return cdf, pdf
