"""Operations on CSR matrices that `rows.as_rows` has already validated."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lowdim import _native
from lowdim._core.arrays.rows import packed
from lowdim._core.running import threads


def compact_columns(X: Any) -> tuple[NDArray[np.int64], Any]:
    """Return the columns of CSR ``X`` that hold an entry, and ``X`` with only those."""
    used, indices = np.unique(X.indices, return_inverse=True)
    shape = (X.shape[0], max(1, len(used)))
    return used.astype(np.int64), sparse.csr_array((X.data, indices, X.indptr), shape=shape)


def in_columns(X: Any, used: NDArray[np.int64], wider: NDArray[np.int64]) -> Any:
    """Widen a result of `compact_columns` from the columns ``used`` to a sorted superset."""
    indices = np.searchsorted(wider, used)[X.indices]
    return sparse.csr_array((X.data, indices, X.indptr), shape=(X.shape[0], max(1, len(wider))))


def kernel_parts(X: Any) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[Any]]:
    """The row pointer, indices and values of CSR ``X``, as kernels take them."""
    return X.indptr.astype(np.int64, copy=False), X.indices.astype(np.int64, copy=False), X.data


def multiply(rows: Any, matrix: NDArray[Any]) -> NDArray[Any]:
    """``rows @ matrix``, threaded for sparse rows too."""
    if isinstance(rows, np.ndarray):
        return np.asarray(rows @ matrix)
    out = np.zeros((rows.shape[0], matrix.shape[1]), matrix.dtype)
    parts = kernel_parts(rows.tocsr().astype(matrix.dtype, copy=False))
    _native.product(parts, packed(matrix, matrix.dtype), 0, out, threads.count())
    return out
