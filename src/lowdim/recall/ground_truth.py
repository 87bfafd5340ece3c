"""Queries with their true neighbours, against which any smaller form of the rows is measured."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, Rows, as_rows_or_vector, require_finite
from lowdim._core.arrays.sources import RowSource
from lowdim.distances import metrics
from lowdim.distances.pair_values import pair_values
from lowdim.recall.estimates import without_own
from lowdim.search.choosing import one_off_searcher
from lowdim.search.engine import Nearest, merged

_TIE = 1e-12  # True values that differ by no more than this share differ by rounding alone.


class Queries(NamedTuple):
    """If queries are rows themselves, ``own`` has their numbers. No row is its own neighbour."""

    vectors: Rows
    own: Array | None

    def part(self, which: slice | Array) -> "Queries":
        return Queries(self.vectors[which], None if self.own is None else self.own[which])

    def depth(self, k: int) -> int:
        """How many rows a search must find so that ``k`` are left beside a query's own."""
        return k + (self.own is not None)


class GroundTruth(NamedTuple):
    """For each query, its nearest rows in ``source``, and their rising values by ``metric``."""

    source: RowSource
    metric: str
    queries: Queries
    rows: Array
    values: Array

    def part(self, which: slice | Array) -> "GroundTruth":
        known = (self.queries.part(which), self.rows[which], self.values[which])
        return GroundTruth(self.source, self.metric, *known)

    def recalls(self, found: Array, k: int) -> Array:
        """Each query's recall, for what a search found at the depth of its queries."""
        return np.asarray(self.hits(without_own(self.queries.own, found)[0], k).mean(axis=1))

    def hits(self, found: Array, k: int) -> Array:
        """Whether each row found is among its query's ``k`` nearest, or ties with the k-th.

        This is the one judge of recall. It reads the source only if ties outrun the true lists.
        """
        near = self._no_farther(self.values, self.values[:, k - 1 : k])
        offsets = np.arange(len(found))[:, np.newaxis] * self.source.n_rows
        hits = np.isin(found + offsets, (self.rows + offsets)[near])
        queries, places = np.nonzero(~hits & near[:, -1:])
        if queries.size:
            # The k-th is computed again too, so that both values are rounded in the same way.
            rows = np.concatenate([found[queries, places], self.rows[queries, k - 1]])
            values, limits = np.split(self._values_of(np.tile(queries, 2), rows), 2)
            hits[queries, places] = self._no_farther(values, limits)
        return hits

    def _no_farther(self, values: Array, limits: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            slack = _TIE * (1 if self.metric == "cosine" else np.abs(limits))
            return np.asarray((values <= limits) | (values <= limits + slack))

    def _values_of(self, queries: Array, rows: Array) -> Array:
        n_queries = len(self.rows)
        pairs, places = np.unique(rows * n_queries + queries, return_inverse=True)
        in_block = partial(
            _values_in_block, self.metric, self.queries.vectors, *np.divmod(pairs, n_queries)
        )
        return np.asarray(np.concatenate(list(self.source.map("Checking ties", in_block)))[places])


def checked_queries(queries: Any, source: RowSource) -> Rows:
    """Users' queries, dense or sparse as the source's rows are."""
    rows = as_rows_or_vector(queries, "queries", n_features=source.n_features)[0]
    if not rows.shape[0]:
        raise ValueError("queries has no rows")
    require_finite(rows, "queries")
    return metrics.prepared(rows, "euclidean", as_sparse=source.sparse)


def ground_truth(source: RowSource, metric: str, queries: Queries, depth: int) -> GroundTruth:
    """Find the ``depth`` nearest rows of each query exactly, or all rows if there are fewer."""
    return ground_truths(source, metric, (queries, depth))[0]


def ground_truths(source: RowSource, metric: str, *asked: tuple[Queries, int]) -> list[GroundTruth]:
    """`ground_truth` for several sets of queries, each with its depth, in one pass."""
    searches = [(each.vectors, min(source.n_rows, each.depth(depth))) for each, depth in asked]
    found = source.fold(
        f"Finding neighbours in {source.name}",
        partial(_nearest_in_block, metric, searches),
        partial(_nearer, [k for _, k in searches]),
    )
    return [
        GroundTruth(source, metric, queries, *without_own(queries.own, each.rows, each.values))
        for (queries, _), each in zip(asked, found, strict=True)
    ]


def _nearest_in_block(
    metric: str, searches: list[tuple[Rows, int]], first: int, block: Rows
) -> list[Nearest]:
    searcher = one_off_searcher(block, metric, max(require_finite(Q) for Q, _ in searches))
    found = (searcher.nearest(Q, k) for Q, k in searches)
    return [each._replace(rows=first + each.rows) for each in found]


def _nearer(depths: list[int], a: list[Nearest], b: list[Nearest]) -> list[Nearest]:
    return [merged(parts, k) for k, *parts in zip(depths, a, b, strict=True)]


def _values_in_block(
    metric: str, Q: Rows, rows: Array, queries: Array, first: int, block: Rows
) -> Array:
    """In float64, the values of those pairs of a rising row and a query that are in the block."""
    inside = slice(*np.searchsorted(rows, [first, first + block.shape[0]]))
    if inside.start == inside.stop:
        return np.empty(0)
    used, j = np.unique(rows[inside] - first, return_inverse=True)
    return pair_values(Q, block[used], queries[inside], j, metric)
