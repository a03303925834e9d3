"""The groups that `sample` adds to a result. docs/result-format.md describes them."""

import zlib
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_partitions.partitions.runs import Run, weighted_parts
from pymc_partitions.storage.conjugate_record import ConjugateRecord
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
            "source": (("chain", "draw"), np.full(run.group.shape, _source(record, run))),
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
            "unseen_bound": (("profile",), np.array([seeds.bound for seeds in run.seeds], float)),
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
    if run.truncated and not (run.seeds and len(run.seeds[0].members) == run.group.size):
        # The members must outlive a selection of draws. The seeds do, if they are the same.
        arrays["listed"] = ("member", cut), run.states[0]
        arrays["listed_log_posterior"] = ("member",), run.log_weight.ravel()
    own = {"cut": cut, "cell": f"{record.name}_cell"}
    for name, (dims, values) in run.tables.items():
        arrays[name] = tuple(own.get(dim, dim) for dim in dims), values
    cells = {own["cell"]: layout.cell_labels} if run.tables else {}
    annealing = xr.Dataset(arrays, labels | cells)
    # Each list carries its length, so that a part of it is not taken for the whole.
    lengths = {dim: n for dim, n in annealing.sizes.items() if dim not in annealing.coords}
    numbers = {dim: (dim, np.arange(n), {"size": n}) for dim, n in lengths.items()}
    groups = {"particles": particles, "annealing": annealing.assign_coords(numbers)}
    if prefix:
        groups = {
            name: _prefixed(group, prefix, cut, run.truncated) for name, group in groups.items()
        }
    return {**groups, "record": xr.Dataset(record.arrays(), record.coords())}


def _source(record: Record, run: Run) -> np.uint32:
    """Return a checksum that only runs whose weights can be compared have in common."""
    words = run.method + record.coords()[f"{record.name}_json"][0]
    if isinstance(record, ConjugateRecord):
        # Its prior is not in its header.
        words += repr(np.array(list(record.parameters().values()), dtype=np.float32).tolist())
    statistics = record.arrays()[f"{record.name}_statistics"][1]
    return np.uint32(zlib.crc32(words.encode() + statistics.astype(np.float32).tobytes()))


def _pad(rows: Sequence[NDArray]) -> NDArray:
    width = max(map(len, rows))
    return np.array([np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows])


def _prefixed(group: xr.Dataset, prefix: str, cut: str, truncated: bool) -> xr.Dataset:
    # Truncated sets differ in length, so they cannot share a draw dimension.
    shared = {cut, "chain"} if truncated else {cut, "chain", "draw"}
    return group.rename({key: f"{prefix}{key}" for key in {*group, *group.dims} - shared})
