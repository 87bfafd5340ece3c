"""Validating users' matrices: an array, frame, tensor or sparse matrix becomes ``Rows``.

``Rows`` is a two-dimensional NumPy array, of any real type and layout so that a memory map is
not copied, or a well-formed CSR array with sorted, distinct entries of float32 or float64.
"""

import sys
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.dtypes import float_type, in_numpy_types
from lowdim._core.arrays.frames import is_tabular, require_one_length, tabular_values

Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = Any  # Array | scipy.sparse.csr_array; SciPy ships no types.


def is_sparse(X: object) -> bool:
    """Whether ``X`` is a SciPy sparse matrix. SciPy, which is slow to import, is not imported."""
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(X))


def as_rows(X: object, name: str = "X", *, n_features: int | None = None) -> Rows:
    """Check that ``X`` is a matrix of real numbers. Finiteness is left to ``require_finite``."""
    rows, single = as_rows_or_vector(X, name, n_features=n_features)
    if single:
        raise ValueError(
            f"{name} must have one row for each point, got one vector of shape ({rows.shape[1]},); "
            "reshape it to (1, -1) for one point, or to (-1, 1) for one feature"
        )
    return rows


def as_rows_or_vector(
    X: Any, name: str = "X", *, n_features: int | None = None
) -> tuple[Rows, bool]:
    """Like ``as_rows``, but take one vector as one row, and tell whether it was one."""
    if type(X) is not np.ndarray and not is_sparse(X):
        X = _as_array(X, name)
    if X.dtype.isbuiltin == 2:  # Defined by another library.
        X = in_numpy_types(X)
    if X.dtype.kind not in "fiub":
        X = _objects_as_floats(X, name)
    if X.ndim not in (1, 2):
        raise ValueError(f"{name} must have two dimensions (rows are points), got shape {X.shape}")
    width = X.shape[-1]
    if width == 0:
        raise ValueError(f"{name} has no columns: its shape is {X.shape}")
    if n_features is not None and width != n_features:
        raise ValueError(f"{name} has {width:,} columns, but {n_features:,} are expected")
    single = X.ndim == 1
    if not isinstance(X, np.ndarray):
        from lowdim._core.arrays.sparse_checks import as_canonical_csr

        return as_canonical_csr(X, name, float_type(X.dtype)), single
    return (X[np.newaxis] if single else X), single


def _as_array(X: Any, name: str) -> Any:
    if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
        raise ValueError(f"{name} has a masked value at {np.argwhere(X.mask)[0].tolist()}")
    X = tabular_values(X, name) if is_tabular(X) else in_numpy_types(X)
    if is_sparse(X):
        return X
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"{name} is not a matrix with rows of one length: {error}") from error
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array or a sparse matrix, got {X!r:.80}")
    return array


def _objects_as_floats(X: Any, name: str) -> Array:
    """Convert Python objects, as mixed data frames and columns of vectors give, but never text."""
    if X.dtype.kind != "O":
        raise TypeError(f"{name} must hold real numbers, got dtype {X.dtype}")
    if X.ndim == 1 and any(np.ndim(cell) == 1 for cell in X[:100]):
        return _stacked_vectors(X, name)
    X = np.asarray(X)
    out = np.empty(X.shape)
    for place, value in np.ndenumerate(X):
        if isinstance(value, str | bytes | complex) or not hasattr(value, "__float__"):
            row, column = (0, *place)[-2:]
            raise TypeError(
                f"{name} must hold real numbers, got {value!r:.80} at row {row}, column {column}"
            )
        out[place] = value
    return out


def _stacked_vectors(cells: Array, name: str) -> Array:
    lengths = np.array([len(cell) if hasattr(cell, "__len__") else -1 for cell in cells])
    require_one_length(lengths, name)
    return as_rows(cells.tolist(), name)  # type: ignore[no-any-return]


def is_packed(X: Array, dtype: DTypeLike) -> bool:
    """Whether ``X`` is aligned, C-contiguous and of this type, as most kernels require."""
    return bool(X.dtype == dtype and X.flags.c_contiguous and X.flags.aligned)


def packed(X: Array, dtype: DTypeLike) -> Array:
    """``X`` aligned, C-contiguous and of this type. Copies only if it must."""
    if is_packed(X, dtype):
        return X
    with np.errstate(over="ignore", invalid="ignore"):  # The caller refuses what is not finite.
        return np.array(X, dtype=dtype, order="C")


def readable(X: Array) -> Array:
    """``X`` for a kernel that takes any strides. Byte-swapped or unusual types are copied."""
    usual = X.dtype.isnative and X.itemsize <= 8 and not any(s % X.itemsize for s in X.strides)
    return np.asarray(X) if usual else np.array(X, np.float64)


def aligned_zeros(size: int, dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    itemsize = np.dtype(dtype).itemsize
    memory = np.zeros(size + 64 // itemsize, dtype)
    return memory[-memory.ctypes.data % 64 // itemsize :][:size]


def stacked(parts: Sequence[Rows]) -> Rows:
    """Matrices of one kind, one below the other."""
    if len(parts) == 1:
        return parts[0]
    if is_sparse(parts[0]):
        return sys.modules["scipy.sparse"].vstack(parts, format="csr")
    return np.concatenate(parts)


def require_finite(X: Rows, name: str = "X", *, first_row: int = 0) -> float:
    """Refuse NaN and infinity, naming row and column. Returns the largest magnitude in ``X``."""
    if type(X) is np.ndarray and X.dtype.kind == "f" and 0 < X.size < 2**12:  # Such as one query.
        largest = float(np.maximum.reduce(np.abs(X), None))
        if largest < np.inf:
            return largest
    values = X.data[:, np.newaxis] if is_sparse(X) else X
    largest = 0.0
    for block in row_blocks(values, CACHED):
        part = values[block]
        low, high = float(part.min()), float(part.max())
        if not (np.isfinite(low) and np.isfinite(high)):
            row, column = np.argwhere(~np.isfinite(packed(part, np.float64)))[0]
            value, row = part[row, column], row + block.start
            if is_sparse(X):
                row, column = np.searchsorted(X.indptr, row, side="right") - 1, X.indices[row]
            raise ValueError(
                f"{name} has {'NaN' if np.isnan(value) else value} at row {first_row + row}, "
                f"column {column}; only finite numbers have distances"
            )
        largest = max(largest, -low, high)
    return largest


def n_bytes(X: Rows) -> int:
    """The memory that the values of ``X`` take, with their indices if it is sparse."""
    return int(X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if is_sparse(X) else X.nbytes)


def most_entries(X: Rows) -> int:
    """The number of columns, or if ``X`` is sparse, the stored entries of its fullest row."""
    return int(np.diff(X.indptr).max(initial=0) if is_sparse(X) else X.shape[1])
