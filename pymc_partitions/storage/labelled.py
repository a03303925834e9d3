"""Arrays read by their labels, since a result may have been selected, reordered or joined."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

SAMPLE_DIMS = ("chain", "draw")
Labels = Mapping[str, Sequence[Any]]


def in_order(array: xr.DataArray, labels: Labels) -> xr.DataArray:
    """Put each dim of `labels` that the array has in that order."""
    for dim, wanted in labels.items():
        if dim not in array.dims:
            continue
        if dim not in array.indexes:
            raise ValueError(
                f"The result has lost its labels along {dim}, so their order is unknown. Pass it "
                "with the labels that it came with."
            )
        have, index = array.indexes[dim], pd.Index(wanted)
        if len(have) == len(index) and (have == index).all():
            continue
        places = np.flatnonzero(~have.duplicated())
        found = have[places].get_indexer(index)
        if (found < 0).any():
            raise cut_down(dim, f"it lacks {wanted[int(found.argmin())]!r}")
        array = array.isel({dim: places[found]})
    return array


def cut_down(dim: str, sign: str) -> ValueError:
    return ValueError(
        f"The result was cut down along {dim}, or relabelled: {sign}. Pass the whole result, and "
        "select from the answer."
    )


def joined(what: str) -> ValueError:
    return ValueError(
        f"The result joins runs with different {what}. Join only runs of one model, data and "
        "method, or ask about each on its own."
    )


def numbering(array: xr.DataArray, dims: Sequence[Any]) -> dict[str, range]:
    """Return the labels of those `dims` that we or PyMC numbered, with any stored length."""
    indexes = {dim: array[dim] for dim in dims if dim in array.indexes}
    return {
        dim: range(int(index.attrs.get("size", len(index))))
        for dim, index in indexes.items()
        if "size" in index.attrs or re.search(r"_dim_\d+$", dim)
    }


def require_dims(array: xr.DataArray, own: Sequence[Any], ndim: int) -> None:
    """Refuse an array that has other than `ndim` dims of its `own`."""
    if len(own) < ndim:
        lost = [str(k) for k, at in array.coords.items() if not at.ndim and k not in SAMPLE_DIMS]
        raise cut_down(" or ".join(lost) or "a dim", f"{array.name!r} has lost a dim")
    if len(own) > ndim:
        raise ValueError(
            f"{array.name!r} has the dims {array.dims}, more than it was sampled with. Join "
            "results along 'chain' or 'draw', and stack only those two."
        )


def by_run(array: xr.DataArray, dims: Sequence[str], labels: Labels) -> NDArray:
    """Return (run, *dims) values. Joining results gives a constant array a copy for each run."""
    # A dim of one label loses nothing when that is selected.
    array = array.expand_dims([d for d in dims if d in array.coords and not array[d].ndim])
    own = own_dims(array)
    require_dims(array, own, len(dims))
    if set(own) != set(dims):
        raise ValueError(
            f"{array.name!r} has the dims {tuple(own)}, not {tuple(dims)}. Keep their names."
        )
    values = in_order(array, labels).transpose(..., *dims).values
    runs = values.shape[: values.ndim - len(dims)]
    if 0 in runs:
        raise _no_draws()
    return values.reshape(int(np.prod(runs)), *values.shape[len(runs) :])


def same_in_all(runs: NDArray, what: str) -> NDArray:
    """Return the values that every run has."""
    if not all(np.array_equal(run, runs[0], equal_nan=True) for run in runs[1:]):
        raise joined(what)
    return np.array(runs[0], order="C")


def by_draw(array: xr.DataArray, ndim: int, labels: Labels) -> NDArray:
    """Return (chain, draw, ...) values with `ndim` axes, in the order in which they were drawn."""
    own = own_dims(array)
    require_dims(array, own, ndim - 2)
    array = in_order(array, {**numbering(array, own), **labels})
    if not all(array.sizes[dim] for dim in array.dims if dim not in own):
        raise _no_draws()
    stacked = [dim for dim in array.dims if dim not in (*own, *SAMPLE_DIMS)]
    values = _unstacked(array, stacked[0]) if stacked else _sorted(array)
    # Whole draws go missing, so one entry of each tells.
    if values.dtype.kind == "f" and np.isnan(values[..., :1] if own else values).any():
        raise ValueError(
            f"Some draws of {array.name!r} are missing, as after joining runs of different lengths "
            "or masking draws. Select the chains and draws that are whole."
        )
    return values


def own_dims(array: xr.DataArray) -> list[Any]:
    """Return the dims other than chain, draw, and any that those are stacked in."""
    stacked = [array[name].dims for name in SAMPLE_DIMS if name in array.coords]
    return [dim for dim in array.dims if dim not in SAMPLE_DIMS and (dim,) not in stacked]


def _no_draws() -> ValueError:
    return ValueError("The result has no draws left. Select some chains and draws that it has.")


def _sorted(array: xr.DataArray) -> NDArray:
    for dim in SAMPLE_DIMS:
        if dim not in array.dims:
            if dim == "draw" and dim not in array.coords:
                raise ValueError(
                    f"{array.name!r} has no dim 'draw'. Pass the draws, not a summary of them."
                )
            array = array.expand_dims(dim)
        # Repeated labels come from joined runs, which are in order as they are.
        index = array.indexes.get(dim)
        if index is not None and index.is_unique and not index.is_monotonic_increasing:
            array = array.sortby(dim)
    return array.transpose(*SAMPLE_DIMS, ...).values


def _unstacked(array: xr.DataArray, dim: Any) -> NDArray:
    """Undo the stacking of chains and draws. An uneven selection of them makes one chain."""
    if not all(name in array.coords and array[name].dims == (dim,) for name in SAMPLE_DIMS):
        raise ValueError(
            f"{array.name!r} has only one of 'chain' and 'draw' stacked in {dim!r}. Unstack it."
        )
    chain, draw = (array[name].values for name in SAMPLE_DIMS)
    values = array.transpose(dim, ...).values[np.lexsort((draw, chain))]
    counts = np.unique(chain, return_counts=True)[1]
    chains = 1 if np.ptp(counts) else len(counts)
    return values.reshape(chains, len(values) // chains, *values.shape[1:])
