"""The posterior by summation: every partition, and a grid over the scales' logarithms.

The grid has no fixed extent. It grows from good points for as long as the density matters. Its
spacing is below the posterior's conditional sds, where the trapezoid rule's error falls
exponentially.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.weights import log_sum, normalize
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.linear.smc.pilot import run_pilots
from pymc_partitions.linear.smc.start import keys
from pymc_partitions.linear.target import Target

MAX_CELLS = 2000


def exact_effort(target: Target) -> float:
    """Return about how many multiplications the sum takes; infinite if it is not possible."""
    log_size = target.groupings.log_size()
    if target.correction or target.mixture or target.predictor.basis.layout.n_cells > MAX_CELLS:
        return np.inf
    points = math.exp(min(log_size, 50)) * tuning.POINTS_PER_SCALE ** len(target.scales.names)
    return points * target.effort if points <= tuning.MOST_POINTS else np.inf


@dataclass(frozen=True)
class Listing:
    """Weighted points: the place of each one's grouping in `groupings`, and its log scales."""

    target: Target
    groupings: NDArray
    member: NDArray
    scales: NDArray
    log_mass: NDArray

    @classmethod
    def of(cls, target: Target, workers: Workers, reach: float = tuning.REACH) -> "Listing":
        # A fixed stream: the same model always gives the same sum.
        pilots = run_pilots(target, np.random.default_rng(0), workers)
        groupings, visited = target.groupings.listed(), pilots.states.ravel()
        start, everyone = pilots.parts()[1], np.arange(len(groupings))
        precision = np.linalg.inv(start.root @ start.root.T).diagonal()
        spacing = np.minimum(tuning.SPACING * precision**-0.5, tuning.MOST_SPACING)

        def scores(points: NDArray) -> NDArray:
            parts = np.array_split(points, max(2, len(points) // tuning.POINTS_PER_TASK))
            inputs = [(groupings[p[:, 0]], start.mean + spacing * p[:, 1:]) for p in parts]
            fits = workers.map([partial(target.fit, *each) for each in inputs], local=True)
            return np.concatenate([fit.score for fit in fits])

        # Every partition begins at the centre and at its own best sigma, which may lie far off.
        central = np.tile(start.mean, (len(groupings), 1))
        own = central.copy()
        for _ in range(3):
            log_sigma = target.fit(groupings, own).log_sigma[:, None]
            own = np.where(target.scales.sets_noise & np.isfinite(log_sigma), log_sigma, own)
        order = np.argsort(known := keys(groupings))
        seen = order[np.searchsorted(known[order], keys(visited["grouping"]))]
        places = (np.concatenate([central, own, visited["scales"]]) - start.mean) / spacing
        fresh = np.column_stack([np.concatenate([everyone, everyone, seen]), places.round()])
        steps = np.eye(fresh.shape[1], dtype=np.int64)[1:]
        steps, fresh = np.concatenate([steps, -steps]), fresh.astype(np.int64)

        points, found, recent = [], [], [np.empty(0, dtype=np.uint64)]
        best, own_best = -np.inf, np.full(len(groupings), -np.inf)
        while len(fresh):
            new, first = np.unique(keys(fresh), return_index=True)
            unseen = ~np.isin(new, np.concatenate(recent), assume_unique=True)
            points.append(fresh[first[unseen]])
            found.append(scores(points[-1]))
            recent.append(new[unseen])
            if sum(map(len, points)) > 4 * tuning.MOST_POINTS:
                raise ValueError("The scales are too uncertain for a grid. Use `method='smc'`.")
            best = max(best, found[-1].max(initial=-np.inf))
            # However far the set reaches, a partition needs only the points near its own best.
            member = points[-1][:, 0]
            np.maximum.at(own_best, member, found[-1])
            grows = found[-1] > np.maximum(best - reach, own_best[member] - tuning.REACH)
            fresh = (points[-1][grows, None] + steps).reshape(-1, steps.shape[1])
        grid, log_mass = np.concatenate(points), np.concatenate(found) + np.log(spacing).sum()
        order = np.lexsort(grid.T[::-1])
        grid = grid[order]
        return cls(
            target, groupings, grid[:, 0], start.mean + spacing * grid[:, 1:], log_mass[order]
        )

    @property
    def log_evidence(self) -> float:
        return log_sum(self.log_mass)

    def log_posteriors(self) -> NDArray:
        """Return log p(y, partition) for each grouping; a rough figure where it is negligible."""
        return np.logaddexp.reduceat(self.log_mass, np.unique(self.member, return_index=True)[1])

    def draw(self, n: int, rng: np.random.Generator) -> Draws:
        """Return independent draws."""
        chosen = rng.choice(len(self.member), size=n, p=normalize(self.log_mass))
        groupings, scales = self.groupings[self.member[chosen]], self.scales[chosen]
        noise = rng.standard_normal((n, 1, self.target.predictor.size))
        coefficients = self.target.fit(groupings, scales, noise).coefficients[:, 0]
        return Draws(groupings, scales, coefficients, np.empty((n, 0)))

    def mixture(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the weights, and (component, cell) means and sds, of the cells' Normal mixtures.

        The components are the points at evenly spaced ranks of the posterior's mass.
        """
        ranks = (np.arange(tuning.COMPONENTS) + 0.5) / tuning.COMPONENTS
        at = np.searchsorted(np.cumsum(normalize(self.log_mass)), ranks)
        chosen, copies = np.unique(at, return_counts=True)
        predictor = self.target.predictor
        unit = np.eye(predictor.n_dense + 1, predictor.size, -1)
        moments = []
        for part in np.array_split(chosen, 1 + len(chosen) * unit.size // 2**20):
            noise = np.broadcast_to(unit, (len(part), *unit.shape))
            fit = self.target.fit(self.groupings[self.member[part]], self.scales[part], noise)
            means = predictor.basis.means(fit.coefficients.reshape(-1, predictor.size))
            means = means.reshape(len(part), len(unit), -1)
            moments.append((means[:, 0], np.linalg.norm(means[:, 1:] - means[:, :1], axis=1)))
        mean, sd = map(np.concatenate, zip(*moments, strict=True))
        return copies / tuning.COMPONENTS, mean, sd
