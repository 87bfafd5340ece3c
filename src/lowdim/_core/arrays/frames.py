"""Data frames and columns of pandas, Polars, Arrow, Dask and Hugging Face's datasets, without
importing any that is unused.

A frame holds a number in each cell, or has one column that holds a vector in each.
"""

import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lowdim._core.arrays.dtypes import float_type

# The types that Arrow or Polars name otherwise than NumPy does.
_NUMPY_NAMES = {"halffloat": "f2", "float": "f4", "double": "f8", "Boolean": "bool"}


def is_tabular(X: object) -> bool:
    """Whether ``X`` is a frame, or one column, of one of these libraries."""
    X = unwrapped(X, 1)
    return _library(X) is not None and (_is_frame(X) or hasattr(X, "__len__"))


def column_names(X: Any) -> tuple[str, ...] | None:
    """The names of a frame's features, if they are distinct strings."""
    names = _labels(X := unwrapped(X, 1))
    usable = names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)
    return names if usable and not (len(names) == 1 and _holds_vectors(X)) else None


def by_name(X: Any, names: Sequence[str] | None, name: str = "X") -> Any:
    """A frame, or one row of pandas, with just these columns in this order.

    Anything else comes back as it is.
    """
    if names is None or type(X) is np.ndarray:
        return X
    if _library(X) == "pandas" and getattr(X, "ndim", 0) == 1 and hasattr(X, "index"):
        return X[list(names)] if set(names) <= set(X.index) else X
    given = column_names(X)
    if given is None or given == names:
        return X
    if missing := sorted(set(names) - set(given)):
        raise ValueError(
            f"{name} lacks the column {missing[0]!r}, which is one of the vectors' features"
        )
    X = unwrapped(X)
    return X.select(list(names)) if _library(X) == "pyarrow" else X[list(names)]


def unwrapped(X: Any, n_rows: int | None = None) -> Any:
    """A Hugging Face ``Dataset`` or one of its columns in Arrow's form, or its first rows.

    Anything else comes back as it is, and so does one whose rows a function transforms.
    """
    if (module := sys.modules.get("datasets.arrow_dataset")) is None:
        return X
    is_column = isinstance(X, getattr(module, "Column", ()))
    table = X.source if is_column else X
    if not isinstance(table, module.Dataset) or table.format["type"] == "custom":
        return X
    columns = [X.column_name] if is_column else table.format["columns"]
    rows = table.with_format("arrow", columns)[:n_rows]
    return rows[X.column_name] if is_column else rows


def is_called_id(name: str) -> bool:
    return bool(re.fullmatch(r"(?i:_?id|word|.*[ _-]id)|.*[a-z]I[dD]", name))


def id_names(names: Sequence[str]) -> list[str]:
    """Those that are called ids, best first. A custom id is the user's, beside a service's own."""
    best = (r"(?i)(.*\.)?custom_?id", "(?i)_?id|word")
    called = filter(is_called_id, names)
    return sorted(called, key=lambda name: [not re.fullmatch(each, name) for each in best])


def checked_names(names: Any, n_features: int) -> tuple[str, ...] | None:
    """Validate the feature names that were read from a saved file. There may be none."""
    if names is not None and (
        len(names) != n_features or not all(isinstance(n, str) for n in names)
    ):
        raise ValueError(f"expected {n_features} feature names, got {names!r:.80}")
    return None if names is None else tuple(names)


def tabular_values(X: Any, name: str) -> Any:
    """The cells as an array, or a sparse matrix, which shares their memory if it can.

    Missing numbers become NaN. Python objects stay as they are, for the caller to check.
    """
    if _library(X := unwrapped(X)) == "dask":
        X = X.compute()
    if not _is_frame(X):
        return _column_values(X, name)
    labels = _labels(X)
    if len(labels) == 1 and _holds_vectors(X):
        return _column_values(_columns(X)[0], name)
    dtypes = _number_types(X)
    if labels and all(dtype is not None for dtype in dtypes):
        return _numbers(X, [dtype for dtype in dtypes if dtype is not None])
    for label, column in zip(labels, _columns(X), strict=True):
        if _is_column_of_vectors(column):
            raise TypeError(
                f"{name} has vectors in the column {label!r}, and other columns beside it; pass "
                "that column alone"
            )
    return np.asarray(X)


def require_one_length(lengths: NDArray[Any], name: str) -> None:
    """Refuse a column of vectors whose lengths differ. A missing vector has the length -1."""
    for row in np.flatnonzero((lengths != lengths[:1]) | (lengths < 0))[:1]:
        problem = f"has {lengths[row]:,} values, and the first has {lengths[0]:,}"
        raise ValueError(f"row {row} of {name} {'is missing' if lengths[row] < 0 else problem}")


def _library(X: object) -> str | None:
    homes = (kind.__module__.partition(".")[0] for kind in type(X).__mro__)
    home = next((h for h in homes if h in ("pandas", "polars", "pyarrow", "dask")), None)
    return None if home == "dask" and not hasattr(type(X), "map_partitions") else home


def _is_frame(X: Any) -> bool:
    lazy = hasattr(type(X), "collect")  # Polars would run a query to name the columns.
    return hasattr(type(X), "columns") and not lazy


def _labels(X: Any) -> tuple[Any, ...]:
    if _library(X) == "pyarrow":
        return tuple(getattr(X, "column_names", ()))
    return tuple(X.columns) if _is_frame(X) else ()


def _columns(X: Any) -> list[Any]:
    library = _library(X)
    if library == "pandas":
        return [column for _, column in X.items()]
    return list(X.get_columns() if library == "polars" else X.columns)


def _holds_vectors(X: Any) -> bool:
    """Whether the first column of a frame has a vector in each cell."""
    if _library(X) == "dask":
        return _number_types(X)[0] is None
    return _library(X) is not None and _is_column_of_vectors(_columns(X)[0])


def _as_arrow(column: Any) -> Any:
    """A column as one plain Arrow array, or None if it is not kept in Arrow's memory."""
    if _library(column) == "pandas" and not hasattr(column.dtype, "pyarrow_dtype"):
        return None
    import pyarrow as pa

    if _library(column) != "pyarrow":
        column = column.to_arrow() if _library(column) == "polars" else pa.array(column)
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return getattr(column, "storage", column)


def _head(column: Any, count: int) -> Any:
    return getattr(column, "iloc", column)[:count]


def _is_column_of_vectors(column: Any) -> bool:
    if (cells := _as_arrow(_head(column, 1))) is not None:
        return hasattr(cells, "value_lengths") or hasattr(cells.type, "list_size")
    return column.dtype == object and any(np.ndim(cell) == 1 for cell in _head(column, 100))


def _column_values(column: Any, name: str) -> NDArray[Any]:
    if not _is_column_of_vectors(column) or (lists := _as_arrow(column)) is None:
        return np.asarray(column)
    import pyarrow.compute as pc

    lengths = pc.list_value_length(lists).fill_null(-1).to_numpy()
    width = int(lengths[0]) if len(lengths) else getattr(lists.type, "list_size", 0)
    require_one_length(lengths, name)
    values = lists.flatten().to_numpy(zero_copy_only=False)
    return np.asarray(values).reshape(len(lengths), width)


def _number_types(X: Any) -> list[np.dtype[Any] | None]:
    """For each column, the NumPy type of its numbers, or None if it holds anything else."""

    def numpy_type(kind: Any) -> np.dtype[Any] | None:
        if _library(X) in ("polars", "pyarrow"):
            text = _NUMPY_NAMES.get(str(kind), str(kind).lower())
            kind = np.dtype(text) if text in np.sctypeDict else None
        kind = getattr(kind, "numpy_dtype", getattr(kind, "subtype", kind))
        return kind if isinstance(kind, np.dtype) and kind.kind in "fiub" else None

    kinds = list(X.schema.types if _library(X) == "pyarrow" else X.dtypes)
    known = {kind: numpy_type(kind) for kind in set(kinds)}
    return [known[kind] for kind in kinds]


def _numbers(X: Any, dtypes: Sequence[np.dtype[Any]]) -> Any:
    library, distinct = _library(X), set(dtypes)
    dtype = np.result_type(*map(float_type, distinct))
    if library == "pandas":
        kinds = set(X.dtypes)
        if all(getattr(kind, "fill_value", None) == 0 for kind in kinds):
            return X.sparse.to_coo()
        if kinds == distinct:  # NumPy's own types, in which nothing but NaN is missing.
            return X.to_numpy(None if len(kinds) == 1 else dtype)
        return X.to_numpy(dtype, na_value=np.nan)
    if library == "polars" and len(distinct) == 1 and dtypes[0].kind != "b":
        return X.to_numpy()
    out = np.empty((len(X), len(dtypes)), dtype, order="F")
    for at, column in enumerate(map(_as_arrow, _columns(X))):
        if column.null_count:
            column = column.cast("double", safe=False)
        out[:, at] = column.to_numpy(zero_copy_only=False)
    return out
