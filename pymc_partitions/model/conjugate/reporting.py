"""What `pm.sample` is told of a model: the record of the data it fits, and how well they fit."""

from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs

from pymc_partitions.annealing.health import MisfitWarning
from pymc_partitions.design.alerts import warn
from pymc_partitions.model.conjugate.fit_check import checked_record
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.records import publish


class Reporter:
    """Publishes a graph's record and warns of its misfit, once for each version of the data."""

    def __init__(self, graph: PooledGraph) -> None:
        self._graph, model = graph, graph.model
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        inputs = graph_inputs([*model.basic_RVs, *model.potentials, *observed])
        self._data = [x for x in inputs if isinstance(x, SharedVariable) and hasattr(x, "ndim")]
        self._seen: list[object] | None = None

    def __call__(self) -> None:
        # Setting data stores a new array.
        values = [data.get_value(borrow=True) for data in self._data]
        if self._seen is not None and all(a is b for a, b in zip(values, self._seen, strict=True)):
            return
        self._seen, graph = values, self._graph
        graph.read_data()
        record = checked_record(graph)
        if publish(graph.model, record, self) and (concerns := record.concerns()):
            warn(f"For {graph.name!r}: " + "\n".join(concerns), MisfitWarning)
