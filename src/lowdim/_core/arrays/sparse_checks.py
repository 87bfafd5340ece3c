"""SciPy sparse input, made safe to hand to compiled code.

SciPy's own conversions trust the index arrays, so these are checked before any conversion runs.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse


def as_canonical_csr(X: Any, name: str, dtype: np.dtype[Any]) -> Any:
    """Return ``X`` as CSR with sorted, distinct entries, leaving the caller's arrays untouched."""
    if X.format in ("csr", "csc", "bsr"):
        _check_compressed(X, name)
    elif X.format == "coo":
        for indices, size in zip(X.coords, X.shape, strict=True):
            if indices.shape != X.data.shape:
                raise ValueError(f"{name} has {X.data.size} values but {indices.size} indices")
            _check_indices(indices, size, name)
    if X.ndim == 1:
        X = X.tocoo().reshape((1, -1))
    if X.format == "coo":  # Repeated entries add up in the result's type, so that int8 cannot wrap.
        X = sparse.coo_array((X.data.astype(dtype, copy=False), X.coords), shape=X.shape)
    if X.format != "csr":
        X = X.tocsr()
        _check_compressed(X, name)
    used = int(X.indptr[-1])
    parts = (X.data[:used].astype(dtype, copy=False), X.indices[:used], X.indptr)
    # A new wrapper, because the caller's may remember a canonical form that no longer holds.
    X = sparse.csr_array(tuple(np.require(part, None, ["C", "A"]) for part in parts), X.shape)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _check_compressed(X: Any, name: str) -> None:
    n_major, n_minor = (1, *X.shape)[-2:]
    if X.format == "csc":
        n_major, n_minor = n_minor, n_major
    elif X.format == "bsr":
        n_major, n_minor = n_major // X.blocksize[0], n_minor // X.blocksize[1]
    pointer = X.indptr
    broken = f"{name} has a broken index pointer (indptr)"
    if pointer.shape != (n_major + 1,) or pointer.dtype.kind not in "iu":
        raise ValueError(
            f"{broken}: expected {n_major + 1} integers, got {pointer.size} of {pointer.dtype}"
        )
    stored = min(len(X.indices), len(X.data))
    if pointer[0] != 0 or pointer[-1] > stored:
        raise ValueError(f"{broken}: it runs from {pointer[0]} to {pointer[-1]}, not 0 to {stored}")
    falls = np.flatnonzero(pointer[1:] < pointer[:-1])
    if falls.size:
        at = falls[0]
        raise ValueError(f"{broken}: it falls from {pointer[at]} to {pointer[at + 1]} at {at}")
    _check_indices(X.indices[: pointer[-1]], n_minor, name)


def _check_indices(indices: NDArray[Any], size: int, name: str) -> None:
    if indices.dtype.kind not in "iu" or indices.ndim != 1:
        raise ValueError(f"{name} has indices of dtype {indices.dtype} and shape {indices.shape}")
    if indices.size and (indices.min() < 0 or indices.max() >= size):
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(f"{name} has the index {bad}, outside 0 to {size - 1}")
