"""Many queries at a recall below 1, through a graph that is built for them alone."""

from collections.abc import Callable
from functools import partial

from lowdim._core.arrays.rows import Array, Rows, is_sparse
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim.compressing import compress

# Linking one row costs as much as scanning it for this many queries, and one walk as much as
# scanning this many rows.
_LINK_QUERIES, _WALK_ROWS = 40_000, 25_000
_SAMPLED_QUERIES = 3000


def repays(n_rows: int, n_queries: int) -> bool:
    return n_queries * (n_rows - _WALK_ROWS) > _LINK_QUERIES * n_rows


def graph_search(
    X: Rows, Q: Rows, k: int, metric: str, recall: float, seed: int
) -> Callable[[Array, int], tuple[Array, Array]] | None:
    """A search of ``X`` for queries like ``Q``; or None, if so many would not repay the build.

    It gives true distances, and its recall is calibrated on a sample of the queries.
    """
    n, d = X.shape
    if recall == 1 or is_sparse(X) or is_sparse(Q) or not repays(n, Q.shape[0]):
        return None
    sample = evenly_spaced(Q, _SAMPLED_QUERIES)
    codes = compress(
        X, n_bytes=d // 2 + 12, metric=metric, n_neighbors=k, queries=sample, seed=seed, graph=True
    ).codes
    return partial(codes.search, originals=X, recall=recall)
