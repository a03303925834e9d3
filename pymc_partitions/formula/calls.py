"""A call in a formula whose arguments a family, a term or a correlation reads for itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_partitions.storage.syntax import Node

from .categories import learn_levels
from .evaluation import Scope
from .names import output_name


@dataclass(frozen=True)
class Arguments:
    """The `Call` of `families/base.py`. It has one expression for each of some `names`."""

    node: Node
    function: str
    names: Sequence[str]
    scope: Scope
    listed: Mapping[str, Sequence[Any]]

    def __post_init__(self) -> None:
        node = self.node
        if not node.is_call(self.function) or len(node.args) != len(self.names) or node.keywords:
            raise ValueError(
                f"The formula has {node}, which lacks the form that it needs here. Write "
                f"{self.function}({', '.join(self.names)})."
            )

    @property
    def name(self) -> str:
        return output_name(self.node)

    def numbers(self, argument: str) -> np.ndarray:
        node = self.node.args[self.names.index(argument)]
        values = np.array(self.scope.numbers(node, self.scope.vector(node)))
        self.scope.check_finite(node, values)
        return values

    def levels(self, argument: str) -> tuple[np.ndarray, list[Any]]:
        node = self.node.args[self.names.index(argument)]
        return learn_levels(node, self.scope.vector(node), self.scope, self.listed)
