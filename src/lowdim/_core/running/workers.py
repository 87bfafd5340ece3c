"""Tasks on Dask workers. Importing this needs no Dask; calling it does."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import as_rows
from lowdim._core.running import threads

T = TypeVar("T")

_FAN_IN = 8  # Values that one task merges.


def is_lazy(X: object) -> bool:
    """Whether ``X`` is a Dask collection, or wraps one as a chunked xarray does."""
    return hasattr(type(X), "__dask_graph__") and _is_dask(unwrapped(X))


def unwrapped(X: Any) -> Any:
    """The Dask array inside an xarray, which has Dask's methods whether it holds one or not."""
    is_wrapper = hasattr(type(X), "__dask_graph__") and not _is_dask(X)
    return X.data if is_wrapper and _is_dask(getattr(X, "data", None)) else X


def _is_dask(X: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "dask" for kind in type(X).__mro__)


def limited(function: Callable[..., T], *arguments: Any) -> T:
    """Run a task's kernels on one thread: Dask already runs as many tasks as there are cores."""
    with threads.limit(1):
        return function(*arguments)


def in_a_tree(merge: Callable[[Any, Any], Any], parts: Sequence[Any]) -> Any:
    """Merge delayed values a few at a time, so that no worker must hold them all."""
    from dask.delayed import delayed

    while len(parts) > 1:
        groups = (list(parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN))
        parts = [delayed(functools.reduce)(merge, group) for group in groups]
    return parts[0]


def is_lazy_frame(X: object) -> bool:
    """Whether ``X`` is a Dask data frame or series."""
    return hasattr(type(X), "to_dask_array")


def as_lazy_rows(X: Any, name: str = "X", parts: Sequence[Any] | None = None) -> Any:
    """A Dask array with whole rows in each block, from an array or a data frame.

    ``parts`` are a frame's delayed partitions, if the caller has them already.
    """
    X = unwrapped(X)
    if is_lazy_frame(X):
        X = _frame_as_array(X, name, X.to_delayed() if parts is None else parts)
    if not is_lazy(X) or not hasattr(X, "chunks"):
        raise TypeError(f"{name} must be a Dask array or data frame, got {type(X).__name__}")
    if X.ndim != 2:
        raise ValueError(f"{name} must have two dimensions (rows are points), got shape {X.shape}")
    if X.numblocks[1] == 1:
        return X
    import dask.array as da

    # Not rechunk: it cannot join SciPy's sparse arrays, or blocks of unknown length.
    return da.blockwise(
        _side_by_side, "ik", X, "ij", new_axes={"k": X.shape[1]}, meta=empty_block(X), dtype=X.dtype
    )


def _frame_as_array(X: Any, name: str, parts: Sequence[Any]) -> Any:
    """Each partition as `as_rows` reads it. A column of vectors is looked at for its width."""
    import dask.array as da
    from dask.dataframe.dispatch import make_meta
    from dask.delayed import delayed

    kinds = X.dtypes if X.ndim == 2 else [X.dtype]
    has_vectors = len(kinds) == 1 and getattr(next(iter(kinds)), "kind", "O") == "O"
    like = as_rows(X.head(1, npartitions=-1) if has_vectors else make_meta(X), name)
    width, dtype = like.shape[1], float_type(like.dtype)
    blocks = [
        da.from_delayed(delayed(_block)(part, name, width, dtype), (np.nan, width), dtype)
        for part in parts
    ]
    return da.concatenate(blocks, allow_unknown_chunksizes=True)


def _block(part: Any, name: str, width: int, dtype: Any) -> Any:
    rows = as_rows(part, name, n_features=width) if len(part) else np.empty((0, width))
    return rows.astype(dtype, copy=False)


def empty_block(X: Any) -> Any:
    """A block of a Dask array's kind, dense or sparse, with no rows."""
    from dask.array.utils import meta_from_array

    return meta_from_array(X)


def _side_by_side(blocks: list[Any]) -> Any:
    from scipy import sparse

    return sparse.hstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.hstack(blocks)
