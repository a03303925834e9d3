"""Which combinations of ordered factors really differ? Partition priors for PyMC."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pymc_partitions._version import __version__

if TYPE_CHECKING:
    from pymc_partitions.annealing.general import Annealed, anneal
    from pymc_partitions.annealing.health import SamplingWarning
    from pymc_partitions.annealing.spaces import BitVectors, ModelSpace
    from pymc_partitions.design import Design
    from pymc_partitions.model.counts import PooledBinomial, PooledPoisson
    from pymc_partitions.model.gaussian import GPriorNormal, PoolMeans
    from pymc_partitions.model.partition import PartitionVariable
    from pymc_partitions.model.step import RashomonAIS
    from pymc_partitions.partitions.rashomon import RashomonSet
    from pymc_partitions.plots.cells import plot_cuts, plot_means
    from pymc_partitions.plots.confidence import plot_confidence
    from pymc_partitions.plots.hasse import plot_hasse
    from pymc_partitions.plots.runs import plot_annealing, plot_rashomon
    from pymc_partitions.results.arms import best_arm
    from pymc_partitions.results.confidence import confidence
    from pymc_partitions.results.diagnostics import Diagnostics, diagnostics
    from pymc_partitions.results.effects import contrast, effects
    from pymc_partitions.results.structure import (
        cut_probabilities,
        pooling_probabilities,
        representative_partition,
        top_partitions,
    )
    from pymc_partitions.results.summary import cell_distribution, summary
    from pymc_partitions.sampling import rashomon_set, sample

# Modules load on first use, so reading a saved result imports neither PyMC nor Matplotlib.
_MODULES = {
    "annealing.general": ("Annealed", "anneal"),
    "annealing.health": ("SamplingWarning",),
    "annealing.spaces": ("BitVectors", "ModelSpace"),
    "design": ("Design",),
    "model.counts": ("PooledBinomial", "PooledPoisson"),
    "model.gaussian": ("GPriorNormal", "PoolMeans"),
    "model.partition": ("PartitionVariable",),
    "model.step": ("RashomonAIS",),
    "partitions.rashomon": ("RashomonSet",),
    "plots.cells": ("plot_cuts", "plot_means"),
    "plots.confidence": ("plot_confidence",),
    "plots.hasse": ("plot_hasse",),
    "plots.runs": ("plot_annealing", "plot_rashomon"),
    "results.arms": ("best_arm",),
    "results.confidence": ("confidence",),
    "results.diagnostics": ("Diagnostics", "diagnostics"),
    "results.effects": ("contrast", "effects"),
    "results.structure": (
        "cut_probabilities",
        "pooling_probabilities",
        "representative_partition",
        "top_partitions",
    ),
    "results.summary": ("cell_distribution", "summary"),
    "sampling": ("rashomon_set", "sample"),
}

__all__ = [
    "Annealed",
    "BitVectors",
    "Design",
    "Diagnostics",
    "GPriorNormal",
    "ModelSpace",
    "PartitionVariable",
    "PoolMeans",
    "PooledBinomial",
    "PooledPoisson",
    "RashomonAIS",
    "RashomonSet",
    "SamplingWarning",
    "__version__",
    "anneal",
    "best_arm",
    "cell_distribution",
    "confidence",
    "contrast",
    "cut_probabilities",
    "diagnostics",
    "effects",
    "plot_annealing",
    "plot_confidence",
    "plot_cuts",
    "plot_hasse",
    "plot_means",
    "plot_rashomon",
    "pooling_probabilities",
    "rashomon_set",
    "representative_partition",
    "sample",
    "summary",
    "top_partitions",
]


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
