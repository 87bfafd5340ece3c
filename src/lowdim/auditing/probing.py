"""Queries with their true neighbours, against which any smaller form of the rows is measured."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.rows import Array, Rows, as_rows_or_vector, is_sparse, require_finite
from lowdim._core.sources import RowSource
from lowdim.auditing.recall import without_own
from lowdim.codes.exact import ByteRows
from lowdim.distances import metrics
from lowdim.distances.copies import Copies, has_many_copies
from lowdim.distances.joining import Nearest, merged
from lowdim.distances.points import Points
from lowdim.distances.postings import Postings

_TIE = 1e-12  # True values that differ by no more than this share differ by rounding alone.
_PRODUCT_VALUES = 2**20  # Of the rows that are gathered at once for their inner products.


class Queries(NamedTuple):
    vectors: Rows
    own: Array | None  # Their row numbers, if they are rows themselves. None is its own neighbour.

    def part(self, which: slice | Array) -> "Queries":
        return Queries(self.vectors[which], None if self.own is None else self.own[which])

    def depth(self, k: int) -> int:
        """How many rows a search must find so that ``k`` are left beside a query's own."""
        return k + (self.own is not None)


class Probe(NamedTuple):
    """Queries, and for each some true nearest rows with their rising values."""

    queries: Queries
    rows: Array
    values: Array

    def part(self, which: slice | Array) -> "Probe":
        return Probe(self.queries.part(which), self.rows[which], self.values[which])


def checked_queries(queries: Any, source: RowSource) -> Rows:
    """Users' queries, dense or sparse as the source's rows are."""
    rows = as_rows_or_vector(queries, "queries", n_features=source.n_features)[0]
    if not rows.shape[0]:
        raise ValueError("queries has no rows")
    require_finite(rows, "queries")
    return metrics.prepared(rows, "euclidean", as_sparse=source.sparse)


def probe_for(source: RowSource, metric: str, queries: Queries, depth: int) -> Probe:
    """Find the ``depth`` nearest rows of each query exactly, or all rows if there are fewer."""
    k = min(source.n_rows, queries.depth(depth))
    search = partial(_nearest_in_block, metric, queries.vectors, k)
    nearest = source.fold(f"Finding neighbours in {source.name}", search, partial(_nearer, k))
    return Probe(queries, *without_own(queries.own, nearest.rows, nearest.values))


def nearest_among(X: Rows, Q: Rows, k: int, metric: str, limits: Array | None = None) -> Nearest:
    """Each query's ``k`` nearest rows, or all, for rows that are searched only once.

    Rows beyond a query's value in ``limits`` may be left out.
    """
    k = min(k, X.shape[0])
    needed = Copies(X).needed(k, None) if has_many_copies(X) else None
    if is_sparse(X):
        index = Postings(metrics.prepared(X, metric), metric, require_finite(Q))
        return index.nearest(metrics.prepared(Q, metric), k, needed)
    return ByteRows(X, metric).nearest(Q, k, needed, limits)


def _nearest_in_block(metric: str, Q: Rows, k: int, first: int, block: Rows) -> Nearest:
    nearest = nearest_among(block, Q, k, metric)
    return nearest._replace(rows=first + nearest.rows)


def _nearer(k: int, a: Nearest, b: Nearest) -> Nearest:
    return merged([a, b], k)


def judged(
    source: RowSource, metric: str, probe: Probe, k: int, found: Sequence[Array]
) -> list[Array]:
    """For each table of rows that a search found, whether each is among its query's ``k`` nearest.

    A row that ties with the k-th counts, however many such rows there are.
    """
    true = probe.rows[:, :k]
    rows = np.hstack([true, *found])
    n_queries = len(rows)
    codes = rows * n_queries + np.arange(n_queries)[:, np.newaxis]
    pairs, places = np.unique(codes.ravel(), return_inverse=True)
    measure = partial(_values_in_block, metric, probe.queries.vectors, *np.divmod(pairs, n_queries))
    values = np.concatenate(list(source.map("Checking what was found", measure)))
    values = values[places].reshape(rows.shape)
    limits = values[:, :k].max(axis=1, keepdims=True)
    with np.errstate(over="ignore", invalid="ignore"):
        slack = _TIE * (1 if metric == "cosine" else np.abs(limits))
        right = (values <= limits) | (values <= limits + slack)
    return np.hsplit(right, np.cumsum([each.shape[1] for each in (true, *found)])[:-1])[1:]


def _values_in_block(
    metric: str, Q: Rows, rows: Array, queries: Array, first: int, block: Rows
) -> Array:
    """In float64, the values of those pairs of a rising row and a query that are in the block."""
    inside = slice(*np.searchsorted(rows, [first, first + block.shape[0]]))
    if inside.start == inside.stop:
        return np.empty(0)
    used, j = np.unique(rows[inside] - first, return_inverse=True)
    X, i = block[used], queries[inside]
    if metric != "inner_product":
        asking, points = Points(metrics.prepared(X, metric)).beside(metrics.prepared(Q, metric), "")
        return asking.squares(i, j, points).roots()
    out, step = np.empty(len(i)), max(1, _PRODUCT_VALUES * X.shape[0] // max(1, X.size))
    with np.errstate(over="ignore", invalid="ignore"):
        for run in (slice(at, at + step) for at in range(0, len(i), step)):
            out[run] = -(X[j[run]].astype(np.float64) * Q[i[run]]).sum(axis=1)
    return out
