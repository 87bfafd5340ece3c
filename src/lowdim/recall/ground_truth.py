"""Queries with their true neighbours, against which any smaller form of the rows is measured."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, Rows, as_rows_or_vector, require_finite
from lowdim._core.arrays.sources import RowSource
from lowdim._core.estimate import Estimate
from lowdim.distances import metrics
from lowdim.distances.pair_values import pair_values
from lowdim.search.choosing import one_off_searcher
from lowdim.search.engine import Nearest, merged

_TIE = 1e-12  # True values that differ by no more than this share differ by rounding alone.

# Rows count as copies if they differ by this share of their length, as float32 sums of the same
# numbers do; and by no more than this share of their usual distance from their mean.
_ROUNDING, _OF_SPREAD = 2.0**-15, 1e-3
_FEWEST_NOISY = 16  # In fewer dimensions, rows may be that close and mean it.
# Room for a query's own row and its copies: at first, and at most. It grows until it serves this
# share of the queries.
_FIRST_ROOM, _MOST_ROOM, _SERVED = 4, 256, 0.95


class Queries(NamedTuple):
    """If queries are rows themselves, ``own`` has their numbers. No row is its own neighbour.

    Rows that stand in for new queries have ``copies``: each one's own row and its copies, filled up
    with -1. A new query has no copy among the rows, so none of those is a neighbour either.
    `ground_truths` finds them.
    """

    vectors: Rows
    own: Array | None
    copies: Array | None = None

    @classmethod
    def standing_in(cls, vectors: Rows, own: Array) -> "Queries":
        return cls(vectors, own, own[:, np.newaxis])

    @property
    def own_rows(self) -> Array | None:
        """For each query, the rows that are no neighbours of it."""
        return (
            self.own[:, np.newaxis] if self.copies is None and self.own is not None else self.copies
        )

    def part(self, which: slice | Array) -> "Queries":
        return Queries._make(None if each is None else each[which] for each in self)

    def depth(self, k: int) -> int:
        """How many rows a search must find so that ``k`` are left beside a query's own."""
        return k + (0 if self.own_rows is None else self.own_rows.shape[1])

    def others(self, k: int, found: Array, *values: Array) -> tuple[Array, ...]:
        """The first ``k`` rows found that are not a query's own, and their values."""
        if self.own_rows is None:
            return tuple(each[:, :k] for each in (found, *values))
        offsets = np.arange(len(found))[:, np.newaxis] << 32
        is_own = np.isin(found + offsets, self.own_rows + offsets)
        k = min(k, found.shape[1] - int(is_own.sum(axis=1).max(initial=0)))
        order = np.argsort(is_own, axis=1, kind="stable")[:, :k]
        return tuple(np.take_along_axis(each, order, 1) for each in (found, *values))


class GroundTruth(NamedTuple):
    """For each query, its nearest rows in ``source``, and their rising values by ``metric``."""

    source: RowSource
    metric: str
    queries: Queries
    rows: Array
    values: Array
    noise: Array  # For each query, by how much the values of copies differ through their rounding.

    @classmethod
    def of(
        cls, source: RowSource, metric: str, queries: Queries, rows: Array, values: Array
    ) -> "GroundTruth":
        """It allows for noise only if far more rows differ by so little than chance explains."""
        d = source.n_features
        noise = _copy_values(queries, metric)[1] * 4 / math.sqrt(d)
        with np.errstate(all="ignore"):
            gaps = np.diff(values, axis=1) / noise
        n_within, n_beyond = (((gaps > a) & (gaps <= b)).sum() for a, b in ((1e-6, 1), (1, 11)))
        is_noisy = d >= _FEWEST_NOISY and n_within > n_beyond / 2 + 10
        return cls(source, metric, queries, rows, values, noise * is_noisy)

    def part(self, which: slice | Array) -> "GroundTruth":
        known = (self.queries.part(which), self.rows[which], self.values[which], self.noise[which])
        return GroundTruth(self.source, self.metric, *known)

    def recalls(self, found: Array, k: int) -> Array:
        """Each query's recall, for what a search found at the depth of its queries."""
        return np.asarray(self.hits(self.queries.others(k, found)[0], k).mean(axis=1))

    def measured(
        self,
        search: Callable[[Array | None], Array],
        k: int,
        estimate: Callable[[Array], Estimate],
        *,
        walks: bool,
    ) -> tuple[Array, Estimate]:
        """The `recalls` of a search that is given the rows to hide, and the estimate from those.

        A row that is a query has an unfair start in a graph, through its own edges. Without them it
        has a gap around it, which a new query has not. So if it ``walks``, the interval spans both.
        """
        recall = estimate(recalls := self.recalls(search(self.queries.own_rows), k))
        if walks and self.queries.own is not None:
            unfair = estimate(self.recalls(search(None), k))
            recall = replace(recall, high=max(recall.high, unfair.high))
        return recalls, recall

    def hits(self, found: Array, k: int) -> Array:
        """Whether each row found is among its query's ``k`` nearest, or ties with the k-th.

        This is the one judge of recall. It reads the source only if ties outrun the true lists.
        """
        near = self._no_farther(self.values, self.values[:, k - 1 : k] + self.noise)
        offsets = np.arange(len(found))[:, np.newaxis] * self.source.n_rows
        hits = np.isin(found + offsets, (self.rows + offsets)[near])
        queries, places = np.nonzero(~hits & near[:, -1:])
        if queries.size:
            # The k-th is computed again too, so that both values are rounded in the same way.
            rows = np.concatenate([found[queries, places], self.rows[queries, k - 1]])
            values, limits = np.split(self._values_of(np.tile(queries, 2), rows), 2)
            hits[queries, places] = self._no_farther(values, limits + self.noise[queries, 0])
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
    n, found = source.n_rows, dict[int, Nearest]()
    mosts = [min(_MOST_ROOM, max(1, n - depth)) for _, depth in asked]
    rooms = {
        at: each.depth(0) if each.copies is None else min(_FIRST_ROOM, most)
        for at, ((each, _), most) in enumerate(zip(asked, mosts, strict=True))
    }
    pending, is_copy = list(rooms), {}
    while pending:  # Only rows with many copies take a second pass.
        searches = [(asked[at][0].vectors, min(n, asked[at][1] + rooms[at])) for at in pending]
        results = nearest_in_source(source, metric, searches)
        found.update(zip(pending, results, strict=True))
        pending = [at for at in pending if asked[at][0].copies is not None]
        for at in pending.copy():
            value, radius = _copy_values(asked[at][0], metric)
            with np.errstate(invalid="ignore"):
                is_copy[at] = abs(found[at].values - value) <= radius
            needed = np.quantile(is_copy[at].sum(axis=1), _SERVED, method="higher")
            if needed <= rooms[at] or rooms[at] == mosts[at]:
                pending.remove(at)
            else:
                is_known = needed < is_copy[at].shape[1]
                rooms[at] = min(int(needed) if is_known else _MOST_ROOM, mosts[at])
    truths = []
    for at, (queries, depth) in enumerate(asked):
        if at in is_copy:
            queries = _with_copies(queries, found[at].rows, is_copy[at], rooms[at])
        rows, values = queries.others(
            min(depth, n - queries.depth(0)), found[at].rows, found[at].values
        )
        truths.append(GroundTruth.of(source, metric, queries, rows, values))
    return truths


def nearest_in_source(
    source: RowSource, metric: str, searches: list[tuple[Rows, int]]
) -> list[Nearest]:
    """Exact searches, each for some queries and a number of rows, in one pass."""
    return source.fold(
        f"Finding neighbours in {source.name}",
        partial(_nearest_in_block, metric, searches),
        partial(_nearer, [k for _, k in searches]),
    )


def _copy_values(queries: Queries, metric: str) -> tuple[Array, Array]:
    """As columns: the value of a copy of each query, and by how much rounding may change that."""
    Q = metrics.normalized(queries.vectors, metric).astype(np.float64)
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.asarray((Q * Q).sum(axis=1))).reshape(-1, 1)
        radii = _ROUNDING * lengths
        if isinstance(Q, np.ndarray) and len(Q):
            radii = np.minimum(
                radii, _OF_SPREAD * np.median(np.linalg.norm(Q - Q.mean(axis=0), axis=1))
            )
        value, radii = (
            (-(lengths**2), radii * lengths) if metric == "inner_product" else (np.zeros(1), radii)
        )
    return value, np.nan_to_num(radii, posinf=0)


def _with_copies(queries: Queries, rows: Array, is_copy: Array, room: int) -> Queries:
    """A query that has more copies than there is room for keeps them as neighbours."""
    assert queries.own is not None
    is_copy = is_copy & (rows != queries.own[:, np.newaxis])
    is_copy[is_copy.sum(axis=1) >= room] = False
    copies = -np.sort(np.where(is_copy, -rows, 1), axis=1)[:, : is_copy.sum(axis=1).max(initial=0)]
    return queries._replace(copies=np.column_stack([queries.own, copies]))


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
