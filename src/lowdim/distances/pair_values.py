"""What ranks chosen rows for chosen queries, computed exactly."""

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array, Rows
from lowdim.distances import metrics
from lowdim.distances.points import Points

_LEAST_SQUARE = 1e-100  # Of a length, for sums in float64 to be far from underflow and overflow.


def pair_values(Q: Rows, X: Rows, i: Array, j: Array, metric: str) -> Array:
    """For queries ``i`` and rows ``j``, the values of `search.engine.Nearest`, in float64."""
    if metric != "inner_product":
        queries, rows = Points(metrics.prepared(X, metric)).beside(metrics.prepared(Q, metric), "")
        return queries.squares(i, j, rows).roots()
    out = np.empty(len(i))
    with np.errstate(over="ignore", invalid="ignore"):
        for some in block_slices(len(i), X.size / X.shape[0]):
            out[some] = -(X[j[some]].astype(np.float64) * Q[i[some]]).sum(axis=1)
    return out


def candidate_values(Q: Array, candidates: Array, metric: str) -> Array:
    """`pair_values` for dense queries, each with as many rows of its own as the others.

    Nearly all rows are of a size that needs no care, and then one query takes a few microseconds.
    """
    rows = np.concatenate([Q[:, np.newaxis], candidates], axis=1, dtype=np.float64)
    squares = np.einsum("ijk,ijk->ij", rows, rows)
    if not _LEAST_SQUARE < squares.min() <= squares.max() < 1 / _LEAST_SQUARE:
        n, count, d = candidates.shape
        i, j = np.repeat(np.arange(n), count), np.arange(n * count)
        return pair_values(Q, candidates.reshape(-1, d), i, j, metric).reshape(n, count)
    if metric == "cosine":
        rows *= squares[:, :, np.newaxis] ** -0.5
    queries, rows = rows[:, :1], rows[:, 1:]
    if metric == "inner_product":
        return np.asarray(-np.einsum("ijk,ijk->ij", rows, queries))
    rows = rows - queries
    return np.asarray(np.sqrt(np.einsum("ijk,ijk->ij", rows, rows)))
