"""The metrics. Cosine distance is computed as Euclidean distance between rows of length 1."""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from lowdim._core import checks
from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, is_sparse, packed, require_finite

METRICS = ("euclidean", "cosine", "inner_product")
_EXPONENTS = {
    4: (-125, 127),
    8: (-1073, 1024),
}  # That each size of float holds with full precision.
_NO_LEMMA = {
    "Brinkman and Charikar": ("l1", "manhattan", "cityblock"),
    "Matoušek": ("linf", "chebyshev", "infinity"),
}


def check_metric(metric: object, *, ranking: bool = False) -> str:
    """The canonical name of a metric. The inner product is accepted only for ``ranking``."""
    for authors, names in _NO_LEMMA.items():
        if metric in names:
            raise ValueError(
                f"metric {metric!r} has no Johnson-Lindenstrauss lemma: no map to few dimensions "
                f"keeps such distances ({authors}); use 'euclidean' or 'cosine'"
            )
    if metric == "inner_product" and not ranking:
        raise ValueError(
            "metric 'inner_product' is no distance, so it has no radius; use 'cosine', which is "
            "1 minus the inner product for rows of length 1"
        )
    return (
        "euclidean" if metric == "l2" else checks.choice("metric", metric, METRICS[: 2 + ranking])
    )


def prepared(X: Rows, metric: str, name: str = "X", *, as_sparse: bool | None = None) -> Rows:
    """Finite rows whose Euclidean distances give the metric. They may be ``X`` itself."""
    require_finite(X, name)
    if as_sparse is not None and as_sparse != is_sparse(X):
        X = sparse.csr_array(X.astype(float_type(X.dtype))) if as_sparse else X.toarray()
    if metric == "cosine":
        return _on_the_sphere(X)
    return X if is_sparse(X) else packed(X, float_type(X.dtype))


def tie_for(metric: str) -> float:
    """The relative difference up to which distances tie. It covers the rounding of unit rows."""
    return 2.0**-42 if metric == "cosine" else 0.0


def narrowed(values: Array, dtype: DTypeLike) -> Array:
    """Distances in the rows' own type, unless some are beyond its range."""
    if values.dtype == dtype:
        return values
    least, most = _EXPONENTS[np.dtype(dtype).itemsize]
    if values.size <= 64:  # As for one query, whose time counts in microseconds.
        each = values.ravel().tolist()
        fits = 2.0**least <= min(each, default=0) <= max(each) < 2.0 ** (most - 1) or all(
            least <= math.frexp(value)[1] <= most for value in each
        )
    else:
        exponents = np.frexp(values)[1]  # They are 0 for 0 and for infinity.
        fits = not np.count_nonzero((exponents < least) | (exponents > most))
    return values.astype(dtype) if fits else values


def from_euclidean(distances: Array, metric: str) -> Array:
    return np.minimum(distances * distances / 2, 2) if metric == "cosine" else distances


def checked_radius(radius: object) -> float:
    if (checked := checks.number("radius", radius)) < 0:
        raise ValueError(f"radius must be at least 0, got {radius}")
    return checked


def radius_limit(radius: float, metric: str) -> float:
    """The greatest computed distance that counts as within a radius.

    Normalising rows rounds them, which must not lose parallel rows, or pairs right on the radius.
    """
    return radius * (1 + 2.0**-48) + 1e-30 if metric == "cosine" else radius


def to_euclidean(radius: float, metric: str) -> float:
    return math.sqrt(2 * radius) if metric == "cosine" else radius


def zero_rows(X: Rows) -> Array:
    """A mask of the rows that are all zeros."""
    return np.asarray((X != 0).sum(axis=1) == 0 if is_sparse(X) else ~X.any(axis=1)).ravel()


def normalized(X: Rows, metric: str) -> Rows:
    """The rows as a metric sees them: of length 1 under cosine, and otherwise as they are."""
    return unit_rows(X) if metric == "cosine" else X


def unit_rows(X: Rows) -> Rows:
    """Rows of length 1, in float64 so that no digit is lost. Rows of zeros stay so."""
    if is_sparse(X):
        n = X.shape[0]
        owners, largest = np.repeat(np.arange(n), np.diff(X.indptr)), np.zeros(n)
        np.maximum.at(largest, owners, np.abs(X.data))
        values = X.data / (largest + (largest == 0))[owners]
        values /= np.sqrt(np.bincount(owners, values * values, n) + (largest == 0))[owners]
        return sparse.csr_array((values, X.indices, X.indptr), shape=X.shape)
    rows = np.array(X, np.float64, order="C")
    largest = np.maximum(rows.max(axis=1, initial=0), -rows.min(axis=1, initial=0))
    rows = np.ldexp(rows, -np.frexp(largest)[1][:, np.newaxis], out=rows)
    rows /= np.sqrt((rows * rows).sum(axis=1, keepdims=True)) + (largest == 0)[:, np.newaxis]
    return rows


def _on_the_sphere(X: Rows) -> Rows:
    """Unit rows, between which 1 - cos is |u - v|² / 2.

    A row of zeros has no direction. It gets one of its own, in an extra column, and so is at
    distance 1 from every other row.
    """
    n, d = X.shape
    if is_sparse(X):
        marks = sparse.csr_array(zero_rows(X).reshape(n, 1) * 1.0)
        return sparse.hstack([unit_rows(X), marks], format="csr")
    out = np.empty((n, d + 1))
    for block in row_blocks(X, CACHED):
        # Dividing by the largest value first makes exact multiples of one row the very same.
        largest = np.abs(X[block], dtype=np.float64).max(axis=1, keepdims=True)
        out[block, :d] = unit_rows(X[block] / (largest + (largest == 0)))
        out[block, d:] = largest == 0
    return out
