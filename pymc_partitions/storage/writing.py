"""The groups that `sample` adds to a result. docs/result-format.md describes them."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.partitions.runs import Run, weighted_parts
from pymc_partitions.storage.record import Record


def write_run(record: Record, run: Run, prefix: str) -> dict[str, xr.Dataset]:
    """Return the groups for one partition. `prefix` tells several partitions apart."""
    layout, cut = record.layout, f"{record.name}_cut"
    profiles = [part.label for part in weighted_parts(layout, run.joint)]
    labels = {cut: np.array(layout.cut_labels, dtype=str), "profile": profiles}
    particles = xr.Dataset(
        {
            "partition": (("chain", "draw", cut), run.states),
            "log_weight": (("chain", "draw", "profile"), run.log_weight),
            "group": (("chain", "draw"), run.group),
        },
        {"chain": np.arange(len(run.group)), "draw": np.arange(run.group.shape[1]), **labels},
        {"weights": "joint" if run.joint else "per profile"},
    )
    arrays: dict[str, tuple[tuple[str, ...], NDArray]] = {}
    if run.seeds:
        members = [seeds.members for seeds in run.seeds]
        n = max(map(len, members))
        padded = [np.pad(m.states, ((0, n - len(m)), (0, 0)), constant_values=-1) for m in members]
        arrays |= {
            "seeds": (("seed", cut), np.concatenate(padded, axis=1)),
            "seed_log_posterior": (("profile", "seed"), _pad([m.scores for m in members])),
            "epsilon": (("profile",), np.array([seeds.epsilon for seeds in run.seeds], float)),
            "certified": (("profile",), np.array([s.certified for s in run.seeds], np.int8)),
        }
    if run.ladders:
        arrays |= {
            "ladder": (("profile", "rung"), _pad(run.ladders)),
            "ess_ratio": (("profile", "rung"), _pad([rungs.ess_ratio for rungs in run.rungs])),
            "acceptance": (("profile", "rung"), _pad([rungs.acceptance for rungs in run.rungs])),
        }
    if run.opinions:
        log_evidence, gap = np.array(run.opinions).T
        arrays |= {
            "unseeded_log_evidence": (("profile",), log_evidence),
            "unseeded_gap": (("profile",), gap),
        }
    own = {"cut": cut, "cell": f"{record.name}_cell"}
    for name, (dims, values) in run.tables.items():
        arrays[name] = tuple(own.get(dim, dim) for dim in dims), values
    cells = {own["cell"]: layout.cell_labels} if run.tables else {}
    groups = {"particles": particles, "annealing": xr.Dataset(arrays, labels | cells)}
    if prefix:
        groups = {
            name: _prefixed(group, prefix, cut, run.truncated) for name, group in groups.items()
        }
    return {**groups, "record": xr.Dataset(record.arrays(), record.coords())}


def _pad(rows: Sequence[NDArray]) -> NDArray:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


def _prefixed(group: xr.Dataset, prefix: str, cut: str, truncated: bool) -> xr.Dataset:
    # Truncated sets differ in length, so they cannot share a draw dimension.
    shared = {cut, "chain"} if truncated else {cut, "chain", "draw"}
    return group.rename({key: f"{prefix}{key}" for key in {*group, *group.dims} - shared})
