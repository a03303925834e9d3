"""What the means of Normal rows are means of: a measurement, its logarithm or another transform."""

import math
from dataclasses import dataclass
from typing import Any

from pymc_partitions.families import family_named
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.syntax import Node, parse

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_NUMBERS = {"np.e": math.e, "np.pi": math.pi}
# These leave a measurement in its own unit, with its own zero.
_SAME_UNIT = frozenset(
    "abs absolute ceil clip floor hypot maximum minimum rint round trunc where".split()  # noqa: SIM905
)


@dataclass(frozen=True)
class Response:
    """The left side of a formula, and the `offset` that its cell means leave out.

    If it is a plain logarithm, `logged` is what it is the logarithm of, and multiplying it by
    `to_natural` gives the natural logarithm.
    """

    text: str = ""
    offset: str = ""
    is_transformed: bool = False
    logged: str = ""
    to_natural: float = 1.0

    @classmethod
    def of(cls, formula: FormulaRecord | None) -> "Response":
        """Other families have links of their own, and are not read as transformed."""
        if formula is None:
            return cls()
        offset = " + ".join(Node.from_json(saved).label for saved in formula.recipe["offsets"])
        if family_named(formula.family).link.inverse:
            return cls(formula.response, offset)
        node, reader = parse(formula.formula).args[0].bare(), _Reader(formula.recipe["memory"])
        if found := reader.logarithm(node):
            return cls(node.label, offset, True, found[0].label, found[1])
        return cls(node.label, offset, not reader.is_measurement(node))


@dataclass(frozen=True)
class _Reader:
    """Reads expressions by what their names meant in the fit, such as `ln` for `np.log`."""

    memory: dict[str, Any]

    def logarithm(self, node: Node) -> tuple[Node, float] | None:
        """Return the measurement whose logarithm this is, and the logarithm of the base."""
        node = _unwrap(node)
        if base := _BASES.get(self._function(node)):
            inner = _unwrap(node.args[0])
            return (inner, math.log(base)) if self.is_measurement(inner) else None
        if node.is_operator("*", "/"):
            left, right = node.args
            if node.value == "*" and self._number(left) is not None:
                left, right = right, left
            # A negative factor, as in pH, would turn every effect round.
            if (factor := self._number(right) or 0) > 0 and (found := self.logarithm(left)):
                return found[0], found[1] * (factor if node.value == "/" else 1 / factor)
        return None

    def is_measurement(self, node: Node, *, in_product: bool = False) -> bool:
        """Tell whether this is a column in any unit, or derived from several, as w / h ** 2 is."""
        node = _unwrap(node)
        varying = [arg for arg in node.positional if self._columns(arg)]
        if node.kind == "call":
            is_kept = self._function(node) in _SAME_UNIT
            return is_kept and all(map(self.is_measurement, varying))
        if node.is_operator("*", "/") and len(self._columns(node)) > 1:
            return all(self.is_measurement(arg, in_product=True) for arg in varying)
        if node.is_operator("+", "-"):
            is_whole = len(varying) == 2
        elif node.is_operator("*"):
            is_whole = len(varying) == 1
        elif node.is_operator("/", "//", "%", "**"):
            is_whole = varying == [node.args[0]] and (node.value == "/" or in_product)
        else:
            return len(node.args) != 1 or node.kind == "level" or self.is_measurement(node.args[0])
        return is_whole and all(self.is_measurement(arg, in_product=in_product) for arg in varying)

    def _function(self, node: Node) -> str:
        """Return the NumPy function that this calls, if any."""
        return self.memory["functions"].get(node.value, "") if node.kind == "call" else ""

    def _columns(self, node: Node) -> set[str]:
        return set(node.names()) - self.memory["constants"].keys() - _NUMBERS.keys()

    def _number(self, node: Node) -> float | None:
        """Evaluate a constant, or the logarithm of one."""
        node = _unwrap(node)
        if base := _BASES.get(self._function(node)):
            inner = self._number(node.args[0]) or 0
            return math.log(inner, base) if inner > 0 else None
        value = node.value if node.kind == "value" else None
        if node.kind == "name":
            value = (_NUMBERS | self.memory["constants"]).get(node.value)
        return value if isinstance(value, int | float) else None


def _unwrap(node: Node) -> Node:
    node = node.bare()
    return _unwrap(node.args[0]) if node.is_call("I") else node
