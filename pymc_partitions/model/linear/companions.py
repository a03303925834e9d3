"""Finding the variables that move with a partition: slopes that add to its means, and scales.

The choice affects only how well the step mixes, never what it converges to.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.transforms import IntervalTransform, LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.basic import NormalRV

from pymc_partitions.linear.basis import Basis
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.model.graphs import evaluate, is_data, parameters_of, random_parents
from pymc_partitions.model.linear.steps import StepNumbersRV
from pymc_partitions.model.symbolic import DesignRV

# The work of one score, up to which a joint update costs about as much as a step of NUTS.
CHEAP_EFFORT = 6e6
# With more slopes than this, a Gaussian approximation may fail for rows that are not Normal.
_FEW_SLOPES = 64
# By name, since the classes differ between versions of PyTensor.
_SUMS = {"Add", "Sub", "Neg", "Identity", "Cast", "ViewOp", "DimShuffle", "Sum", "Reshape", "Join"}
_SUMS |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "SpecifyShape", "MakeVector"}
_SUMS |= {"CumOp", "Alloc", "DeepCopyOp", "StepMeansOp"}
_PRODUCTS = {"Mul", "TrueDiv", "Dot", "Dot22", "Matmul"}
_SHAPES = {"Shape", "Shape_i"}


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell means, as a model holds them: `mu` plus `unit` times a combination of the basis.

    If the kinds of term have several units, `unit` is a vector.
    """

    name: str
    basis: Basis
    means: Variable
    mu: Any
    unit: Any
    partition: Variable
    variables: Sequence[Variable]
    unit_of_kind: Sequence[int] = (0,)


class Bounds(NamedTuple):
    """A variable's range, which fixes PyMC's map to its value on the real line."""

    low: float = -np.inf
    high: float = np.inf

    def to_value(self, x: Any, xp: Any = np) -> Any:
        if self.low == -np.inf:
            return x
        return xp.log(x - self.low) - (xp.log(self.high - x) if self.high < np.inf else 0)

    def from_value(self, value: Any) -> Any:
        if self.high < np.inf:
            return self.low + (self.high - self.low) / (1 + np.exp(-value))
        return value if self.low == -np.inf else self.low + np.exp(value)

    def log_jacobian(self, x: Any, xp: Any) -> Any:
        """Return the log derivative of `to_value`."""
        if self.high < np.inf:
            return xp.log(1 / (x - self.low) + 1 / (self.high - x))
        return 0 * x if self.low == -np.inf else -xp.log(x - self.low)


def intercepts(rv: Variable) -> NDArray | None:
    """Return the entries of a step prior's numbers that count as slopes of other means.

    Two sets of means in one sum share a level, which neither can move alone.
    """
    return rv.owner.op.facts.basis.bounds[:-1] if isinstance(rv.owner.op, StepNumbersRV) else None


def _bounds(rv: Variable, model: pm.Model) -> Bounds | None:
    """Return None for a variable that cannot be a companion."""
    transform = model.rvs_to_transforms[rv]
    if intercepts(rv) is not None:
        return Bounds()
    if "float" not in rv.dtype or isinstance(rv.owner.op, DesignRV):
        return None
    if transform is None or isinstance(transform, ZeroSumTransform):
        return Bounds()
    if isinstance(transform, LogTransform):
        return Bounds(0.0)
    if not isinstance(transform, IntervalTransform):
        return None
    ends = [
        pt.as_tensor(default if end is None else end)
        for end, default in zip(transform.args_fn(*rv.owner.inputs), Bounds(), strict=True)
    ]
    if not all(map(_is_constant, ends)):
        return None
    low, high = (evaluate(end).item() for end in ends)
    return Bounds(low, high) if low > -np.inf else None


def _is_constant(end: Variable) -> bool:
    is_mutable = any(hasattr(x, "set_value") for x in ancestors([end]))
    return is_data(end) and not is_mutable and evaluate(end).size == 1


def _kind(node: Any) -> str:
    op = (
        node.op.scalar_op if isinstance(node.op, Elemwise) else getattr(node.op, "core_op", node.op)
    )
    return type(op).__name__


class _Flow(NamedTuple):
    """What an expression holds that has not yet been added to the means."""

    has_means: bool = False
    slopes: frozenset[Variable] = frozenset()
    scales: frozenset[Variable] = frozenset()


class _Trace:
    """Follows candidates through the graph. Those that reach the means in a sum are `added`."""

    def __init__(
        self,
        model: pm.Model,
        means: Variable,
        mu: Variable,
        roots: Sequence[Variable],
        slopes: Collection[Variable],
        scales: Collection[Variable],
    ) -> None:
        self.added: set[Variable] = set()
        self.bent: set[Variable] = set()
        self._leaves = [*model.basic_RVs, means, *slopes]
        self.flows = {rv: _Flow(slopes=frozenset([rv])) for rv in slopes}
        self.flows |= {rv: _Flow(scales=frozenset([rv])) for rv in scales}
        self._follow([mu])
        self.added |= self.flow(mu).slopes
        self.bent |= self.flow(mu).scales
        self.flows[means] = _Flow(has_means=True)
        self._follow(roots)

    def flow(self, expression: Variable) -> _Flow:
        return self.flows.get(expression, _Flow())

    def _follow(self, roots: Sequence[Variable]) -> None:
        for node in toposort(roots, blockers=self._leaves):
            if (kind := _kind(node)) in _SHAPES:
                continue
            flows = [self.flow(each) for each in node.inputs]
            has_means = any(flow.has_means for flow in flows)
            slopes = frozenset().union(*(flow.slopes for flow in flows))
            scales = frozenset().union(*(flow.scales for flow in flows))
            carriers = [bool(flow.has_means or flow.slopes) for flow in flows]
            if kind in _PRODUCTS and sum(carriers) == 1 and (kind != "TrueDiv" or carriers[0]):
                # A scale that multiplies slopes is their loading.
                scales = scales if has_means else flows[carriers.index(True)].scales
            elif kind not in _SUMS:
                self.bent |= slopes
                slopes = frozenset()
            if has_means:
                self.added |= slopes
                self.bent |= scales
            found = _Flow(True) if has_means else _Flow(False, slopes, scales)
            self.flows |= dict.fromkeys(node.outputs, found)


@dataclass(frozen=True)
class Companions:
    """The variables that move with some means, and the `terms` of the logp that any of them enters.

    `others` are the further unknowns of those terms. The step takes the `claimed` ones from NUTS.
    """

    slopes: list[Variable]
    scales: list[Variable]
    bounds: dict[Variable, Bounds]
    terms: list[Variable]
    others: set[Variable]
    is_gaussian: bool
    claimed: list[Variable]
    may_hide: bool  # whether some unknown may still hold the partition in a poor mode

    @classmethod
    def find(cls, model: pm.Model, cells: Cells) -> "Companions":
        own, means, mu = cells.variables, cells.means, cells.mu
        terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in own]
        parents = {term: random_parents(parameters_of(term, model), model) for term in terms}
        users = [term for term in terms if parents[term].intersection(own)]
        roots = [each for term in users for each in parameters_of(term, model)]
        # The prior of the partition is the engine's to compute, so its inputs must stay put.
        held = random_parents([x for rv in own if rv is not means for x in rv.owner.inputs], model)
        found = {rv: _bounds(rv, model) for rv in model.free_RVs if rv not in {*held, *own}}
        bounds = {rv: ends for rv, ends in found.items() if ends is not None}
        linear = _find_slopes(model, means, mu, roots, bounds)
        # A slope that presses on its bound stalls the move, and the step prior has no other.
        pressed = [rv for rv in linear if np.isfinite(bounds[rv]).sum() == 1]
        wanted = [rv for rv in linear if not (cells.basis.has_steps and rv in pressed)]
        sizes = _affordable(wanted, cells.basis, roots, model)
        slopes = list(sizes)

        near = [*roots, mu, cells.unit, *(x for rv in slopes for x in rv.owner.inputs)]
        reached = random_parents(near, model)
        scales = [
            rv
            for rv, ends in bounds.items()
            if rv in reached and rv not in linear and rv.ndim == 0
            if ends.low >= 0 or (ends == Bounds() and _is_exponent(rv, near, model))
        ]
        trace = _Trace(model, means, mu, roots, slopes, scales)
        scales = [rv for rv in scales if rv not in trace.bent]
        moved = {*own, *slopes, *scales}
        terms = [term for term in terms if term in moved or parents[term] & moved]
        outside = [mu, cells.unit, *(x for rv in own for x in rv.owner.inputs)]
        needed = random_parents(outside, model).union(terms, *(parents[term] for term in terms))
        others = needed.intersection(model.free_RVs) - moved
        others |= {rv for rv in slopes if intercepts(rv) is not None}

        rows = [term for term in users if isinstance(term.owner.op, NormalRV)]
        is_gaussian = len(rows) == len(users) and all(
            _is_linear(term, means, model) for term in rows
        )
        claimed = []
        has_normal_priors = all(
            bounds[rv] == Bounds() and (rv.ndim == 0 or _is_normal(rv, model)) for rv in slopes
        )
        is_close = is_gaussian or sum(sizes.values()) <= _FEW_SLOPES
        if is_close and not others and has_normal_priors:
            noise = set().union(*(trace.flow(root).scales for root in roots))
            claimed = [rv for rv in (*slopes, *scales) if rv not in noise]
            # Options such as `target_accept` fail unless NUTS has something to sample.
            free = [rv for rv in bounds if rv not in claimed and intercepts(rv) is None]
            claimed = claimed if free else sorted(claimed, key=lambda rv: rv.ndim)[1:]
        bounds = {rv: bounds[rv] for rv in (*slopes, *scales)}
        may_hide = bool(others or pressed)
        return cls(slopes, scales, bounds, terms, others, is_gaussian, claimed, may_hide)


def _find_slopes(
    model: pm.Model, means: Variable, mu: Any, roots: list[Variable], bounds: dict[Variable, Bounds]
) -> list[Variable]:
    def linear(candidates: list[Variable]) -> list[Variable]:
        trace = _Trace(model, means, mu, roots, candidates, ())
        stray = set().union(*(trace.flow(root).slopes for root in roots))
        return [rv for rv in candidates if rv in trace.added - trace.bent - stray]

    # The logarithm of a scale would spoil the slopes that it multiplies.
    free = [rv for rv, ends in bounds.items() if ends == Bounds()]
    slopes = linear([rv for rv in free if not _is_exponent(rv, [*roots, mu], model)])
    for rv in bounds:
        if rv not in free and len(linear([*slopes, rv])) > len(slopes):
            slopes.append(rv)
    return slopes


def _affordable(
    slopes: list[Variable], basis: Basis, roots: list[Variable], model: pm.Model
) -> dict[Variable, int]:
    """Return the sizes of the smallest variables, as long as integrating them out stays cheap."""
    shapes = {rv.name: rv.type.shape for rv in slopes}
    if any(None in shape for shape in shapes.values()):
        shapes = model.eval_rv_shapes()
    sizes = {rv: math.prod(shapes[rv.name]) for rv in slopes}
    sizes |= {rv: len(own) for rv in slopes if (own := intercepts(rv)) is not None}
    nodes = toposort(roots, blockers=model.basic_RVs)
    indexed = random_parents([n.inputs[0] for n in nodes if "AdvancedSub" in _kind(n)], model)
    kept: list[Variable] = []
    allowed = CHEAP_EFFORT + 2 * effort(basis, 0, [])
    for rv in sorted(slopes, key=sizes.__getitem__):
        dense = sum(sizes[x] for x in kept)
        is_grouping = rv in indexed and rv.owner.op.ndim_supp == 0
        parts = (dense, [sizes[rv]]) if is_grouping else (dense + sizes[rv], [])
        if effort(basis, *parts) < allowed:
            kept.append(rv)
    return {rv: sizes[rv] for rv in kept}


def effort(basis: Basis, n_covariates: int, n_groups: Sequence[int]) -> float:
    """Return the work of one score; infinity past the engine's limits."""
    try:
        return Predictor(basis, n_covariates, n_groups).most_effort
    except ValueError:
        return np.inf


def _is_exponent(rv: Variable, roots: Sequence[Variable], model: pm.Model) -> bool:
    uses = [node for node in toposort(roots, blockers=model.basic_RVs) if rv in node.inputs]
    return all(isinstance(getattr(node.op, "scalar_op", None), ps.Exp) for node in uses)


def _is_normal(rv: Variable, model: pm.Model) -> bool:
    is_centred = isinstance(model.rvs_to_transforms[rv], ZeroSumTransform)
    return is_centred or isinstance(rv.owner.op, NormalRV)


def _is_linear(rows: Variable, means: Variable, model: pm.Model) -> bool:
    """Tell whether Normal rows have a mean that is linear in `means`, and an sd free of them."""
    center, sd = rows.owner.inputs[-2:]
    # Here the means play the part of a slope, and nothing that of the means.
    trace = _Trace(model, rows, pt.constant(0.0), [center, sd], [means], ())
    return means in trace.flow(center).slopes and means not in trace.bent | trace.flow(sd).slopes
