"""What ranks chosen rows for chosen queries, computed exactly."""

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array, Rows
from lowdim.distances import metrics
from lowdim.distances.points import Points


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
