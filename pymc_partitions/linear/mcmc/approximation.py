"""A Gaussian approximation of a model, at the current values of its other variables.

It is a Normal regression whose coefficients are effects on the predictor, so centred and
non-centred slopes look alike. It is read at tuned points only, and so does not depend on the state
that it helps to move.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.algebra.marginal import integrate
from pymc_partitions.linear.algebra.tables import Work
from pymc_partitions.linear.mcmc.hessian import Curvature, FiniteDifferences, finite
from pymc_partitions.linear.mcmc.problem import Density, Position, Problem
from pymc_partitions.linear.mcmc.shape import Shape
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.linear.scales import Scales
from pymc_partitions.linear.target import Target

# Distances from the anchor, at which a scale's density is read, and at which it is tabulated.
_KNOTS, _GRID = (0.05 * np.sinh(np.linspace(-6.5, 6.5, n)) for n in (65, 2049))
_FLOOR = -1e6


def make_predictor(problem: Problem, shape: Shape) -> Predictor:
    """Return the engine's columns. Unlike rows, a likelihood may tie one profile to another."""
    basis, curvature, n = problem.basis, shape.curvature, problem.n_columns
    large = [len(curvature.diagonal)] if len(curvature.diagonal) else []
    predictor = Predictor(basis, len(curvature.dense) - n, large)
    columns, root = predictor.columns, np.sqrt(np.abs(curvature.dense.diagonal()[:n]))
    apart = columns.block[:n, None] != columns.block[:n]
    if (apart & (np.abs(curvature.dense[:n, :n]) > 1e-7 * root * root[:, None])).any():
        columns = columns._replace(n_blocked=0)
        if predictor.n_dense <= tuning.TIED_COLUMNS:
            columns = columns.as_whole()
        predictor.columns = columns
    return predictor


def _stiffened(curvature: Curvature, gradient: NDArray, width: NDArray) -> Curvature:
    """Bend the flat directions, until a free fit promises no more than chance would give it.

    Heavy tails are nearly straight in places, and a free fit there would shrink the noise for ever.
    """
    n, ridge = len(curvature.dense), 1e-3 * width**-2.0
    while (
        gradient @ curvature.solve(ridge, gradient) > len(gradient) + 2
        and ridge[0] * width[0] ** 2 < 4
    ):
        ridge *= 2
    dense, diagonal = curvature.dense + np.diag(ridge[:n]), curvature.diagonal + ridge[n:]
    return replace(curvature, dense=dense, diagonal=diagonal)


class _Scales(Scales):
    """The step prior's scales, then the companions' as distances from the anchor."""

    def __init__(self, own: Scales, log_sds: NDArray, powers: NDArray, tables: NDArray) -> None:
        self._own, self._tables, self._k = own, tables, len(own.names)
        self._log_sds, self._powers = log_sds, powers.T
        self.names = [*own.names, *map(str, range(len(tables)))]
        self.typical = np.append(own.typical, np.zeros(len(tables)))
        self.sets_sd = np.append(own.sets_sd, powers.any(axis=0))
        self.sets_noise = np.append(own.sets_noise, powers[-1] != 0)
        self.sets_steps = np.append(own.sets_steps, np.zeros(len(tables), dtype=bool))

    def log_density(self, logs: NDArray, pooled: NDArray) -> NDArray:
        own, distances = np.split(logs, [self._k], axis=1)
        return self._own.log_density(own, pooled) + self.tabulated(distances)

    def by_splits(self, logs: NDArray, n_splits: int) -> NDArray:
        return self._own.by_splits(logs[:, : self._k], n_splits)

    def sds(self, logs: NDArray) -> tuple[NDArray, NDArray]:
        sds = np.exp(np.clip(self._log_sds + logs[:, self._k :] @ self._powers, -300, 300))
        own = self._own.sds(logs[:, : self._k])[0]
        sds[:, : own.shape[1]] *= own
        return sds[:, :-1], np.ascontiguousarray(sds[:, -1])

    def tabulated(self, distances: NDArray) -> NDArray:
        total = np.zeros(len(distances))
        for table, x in zip(self._tables, distances.T, strict=True):
            # Past the table it falls, so that every value stays possible.
            total += np.interp(x, _GRID, table) - np.maximum(np.abs(x) - _GRID[-1], 0)
        return total


class State(NamedTuple):
    """A position in the approximation's terms. Standard Normal `noise` sets the coefficients."""

    grouping: NDArray
    scales: NDArray
    noise: NDArray


class ModelApproximation:
    """The approximation's `target`, and the map between its states and the model's positions."""

    def __init__(
        self,
        problem: Problem,
        shape: Shape,
        predictor: Predictor,
        density: Density,
        prior: PartitionPrior,
        earlier: "ModelApproximation | None" = None,
    ) -> None:
        self._problem, self._shape = problem, shape
        anchor, powers, n = shape.anchor, shape.powers, problem.n_columns
        diffs = FiniteDifferences(problem, density, anchor.logs)
        self._k = len(problem.cell_scales.names)
        self._unit = diffs.unit
        self._mean, precision = diffs.slope_priors(anchor)
        large = slice(predictor.n_dense - n, None)
        if predictor.n_blocks:
            precision[large] = precision[large].mean()
        self._precision = precision

        curvature, bend = shape.curvature, anchor.width @ shape.curvature.times(anchor.width)
        if earlier is not None and bend > 0:
            ratio = anchor.width @ diffs.secant(anchor.center, anchor.width)[0] / bend
            curvature = curvature.scaled(ratio if ratio > 0 else 1.0)
        self._curvature, reading = curvature, diffs.read(anchor.center)
        self._center = anchor.center - np.append(np.zeros(n), self._mean)
        self._gradient = finite(diffs.gradient(reading)) + shape.lean
        if powers.noise.any() and not problem.is_gaussian:
            self._curvature = curvature = _stiffened(curvature, self._gradient, anchor.width)
        self._n_rows, self._squares = self._noise_terms(diffs, reading.likelihood)
        self._tables: NDArray = self._tabulate(diffs) if earlier is None else earlier._tables

        # Each dense slope is a term, and the large variable is one.
        terms = slice(predictor.n_dense - n + bool(predictor.n_blocks))
        kinds = np.unique(self._problem.basis.kind, return_index=True)[1]
        log_sds = np.log([*self._unit[kinds], *precision[terms] ** -0.5, 1.0])
        by_slope = (powers.loading + powers.prior)[terms]
        table = np.vstack([powers.unit[kinds], by_slope, powers.noise])
        self._scales = _Scales(self._problem.cell_scales, log_sds, table, self._tables)
        response = self._gradient + curvature.times(self._center)
        dense = predictor.n_dense
        gram = np.zeros((dense + 1, dense + 1))
        gram[:-1, :-1] = curvature.dense
        gram[-1, :-1] = gram[:-1, -1] = response[:dense]
        crossed = np.column_stack([curvature.crossed.T, response[dense:]])
        own = curvature.diagonal.reshape(1, -1, 1, 1)
        products = Products(gram[None], np.array([crossed]), own, predictor.slot_terms)
        squares = self._squares + self._center @ (self._gradient + response)
        squares = squares if powers.noise.any() else 0.0
        self.target = Target(predictor, prior, self._scales, products, self._n_rows, squares)
        self._work = Work.for_(dense)

    def _noise_terms(self, diffs: FiniteDifferences, likelihood: float) -> tuple[float, float]:
        """Fit -n log s - squares / (2 s^2) to the likelihood at the anchor, for a noise s."""
        noise, curvature = self._shape.powers.noise, self._curvature
        if not noise.any():
            return 0.0, 0.0
        k = int(np.abs(noise).argmax())
        sides = self._read_at(diffs, k, -tuning.NUDGE), self._read_at(diffs, k, tuning.NUDGE)
        below, above = finite(np.array(sides)[:, 0] - likelihood)
        step = tuning.NUDGE * noise[k]
        squares = -(below + above) / (math.cosh(2 * step) - 1)
        if not self._problem.is_gaussian or squares <= 0:
            # No fit may use up all the squares, or the noise would collapse.
            ridge = 1e-9 * self._shape.anchor.width**-2
            gain = self._gradient @ curvature.solve(ridge, self._gradient)
            squares = max(squares, 1.5 * gain + 1)
        return (squares * math.sinh(2 * step) + below - above) / (2 * step), squares

    def _read_at(self, diffs: FiniteDifferences, k: int, distance: float) -> tuple[float, float]:
        """Return the likelihood and the prior where one scale differs but no effect does."""
        point, n = self._shape.anchor.center.copy(), self._problem.n_columns
        shrink = np.exp(-distance * self._shape.powers.loading[:, k])
        point[n:] = self._mean + self._center[n:] * shrink
        return diffs.moved(k, distance).read(point)[:2]

    def _tabulate(self, diffs: FiniteDifferences) -> NDArray:
        """Tabulate, along each scale, all that the regression leaves out: its prior, at least."""
        n_scales = len(diffs.logs)
        tables = np.empty((n_scales, len(_GRID)))
        for k, along in enumerate(np.eye(n_scales)):
            true = np.array([sum(self._read_at(diffs, k, x)) for x in _KNOTS])
            own = np.array([self._regression(self._center, x * along) for x in _KNOTS])
            # Where the density is vast, the difference is all rounding.
            is_legible = np.isfinite(true) & (np.abs(own) < 1e12 + 10 * abs(own[len(own) // 2]))
            left = np.where(is_legible, true - own, np.nan)
            left = np.maximum(np.nan_to_num(left - left[len(left) // 2], nan=_FLOOR), _FLOOR)
            if not self._problem.is_gaussian:
                # Heavy tails fall slower than the regression. Making up for that far out, where
                # the coefficients can undo the regression's fall, would raise a vast false peak.
                left = np.minimum(left, left[true >= np.nanmax(true) - tuning.PLAUSIBLE].max())
            tables[k] = PchipInterpolator(_KNOTS, left)(_GRID)
        return tables

    def _regression(self, coefficients: NDArray, distances: NDArray) -> float:
        """Return the approximation's likelihood and slopes' priors, on the model's scale."""
        powers, offset = self._shape.powers, coefficients - self._center
        log_noise, log_sds = powers.noise @ distances, powers.prior @ distances
        fit = offset @ (2 * self._gradient - self._curvature.times(offset)) - self._squares
        slopes = coefficients[self._problem.n_columns :]
        slopes = slopes * np.exp(-log_sds - powers.loading @ distances)
        likelihood = 0.5 * fit * np.exp(-2 * log_noise) - self._n_rows * log_noise
        return likelihood - 0.5 * self._precision @ slopes**2 - log_sds.sum()

    def log_density(self, position: Position) -> float:
        """Approximate the sum of a reading's likelihood and prior."""
        distances = position.logs - self._shape.anchor.logs
        own = self._regression(self._coefficients(position), distances)
        return own + self._scales.tabulated(distances[None])[0]

    def _factors(self, scales: NDArray) -> tuple[NDArray, NDArray]:
        distances, powers = scales[self._k :], self._shape.powers
        return self._unit * np.exp(powers.unit @ distances), np.exp(powers.loading @ distances)

    def _scales_of(self, position: Position) -> NDArray:
        return np.append(position.own, position.logs - self._shape.anchor.logs)

    def _coefficients(self, position: Position) -> NDArray:
        unit, loading = self._factors(self._scales_of(position))
        columns = unit * position.columns
        columns += self._problem.inherited(position.grouping, columns)
        return np.concatenate([columns, loading * (position.slopes - self._mean)])

    def point(self, position: Position) -> NDArray:
        """Return a position in the problem's coordinates."""
        return np.append(self._coefficients(position)[: self._problem.n_columns], position.slopes)

    def coefficients(self, state: State, noise: NDArray) -> NDArray | None:
        """Return the coefficients for each row of `noise`; None where the algebra fails."""
        fit = self.target.fit(state.grouping[None], state.scales[None], noise[None])
        return fit.coefficients[0] if fit.score[0] > -np.inf else None

    def position(self, state: State, coefficients: NDArray) -> Position:
        problem, n, own = self._problem, self._problem.n_columns, state.scales[: self._k]
        unit, loading = self._factors(state.scales)
        columns = (coefficients[:n] - problem.inherited(state.grouping, coefficients[:n])) / unit
        # The number of a column that is not in use follows its prior, as the noise does.
        leads = problem.basis.leads(state.grouping)
        numbers = np.where(leads, columns / problem.sds(own), state.noise[:n])
        slopes = self._mean + coefficients[n:] / loading
        logs = state.scales[self._k :] + self._shape.anchor.logs
        cells = problem.cells(state.grouping, columns)
        return Position(state.grouping, own, numbers, columns, cells, slopes, logs)

    def state(self, position: Position) -> State:
        """Invert `position`, with the Cholesky factor that the engine leaves in its buffers."""
        target, work, scales = self.target, self._work, self._scales_of(position)
        coefficients, dense = self._coefficients(position), target.predictor.n_dense
        (ridges, sigma), products = target.ridges(scales[None]), target.products
        roots = products.factor(ridges)[0] if target.predictor.n_blocks else None
        grams = products.gram if roots is None else products.reduced(roots)
        nothing, sums = np.empty((1, 0, len(coefficients))), np.empty((2, 1))
        inputs = position.grouping[None].copy(), ridges, nothing, work
        integrate(
            target.predictor.columns, None, grams, grams[:, -1].copy(), *inputs, *sums, nothing
        )
        n = self._problem.basis.leads(position.grouping).sum() + dense - self._problem.n_columns
        factor, lead = work.factor[: (n + 1) ** 2].reshape(n + 1, n + 1), work.lead[:n]
        slot = np.arange(n)
        is_set = (slot <= slot[:, None]) & (slot >= work.row_start[:n, None])
        noise = np.append(position.numbers, position.slopes)
        whitened = coefficients[lead] @ np.where(is_set, factor[:n, :n], 0.0) - factor[n, :n]
        noise[lead] = whitened / sigma
        if roots is not None:
            spread = products.solve(roots, np.ones((1, 1, len(noise) - dense)))[0, 0]
            pull = products.pull(coefficients[None, None, :dense])[0, 0]
            noise[dense:] = (coefficients[dense:] / spread - spread * pull) / sigma
        return State(position.grouping, scales, noise)
