"""One search over several engines. Filters, copies, rows of zeros and ties are dealt with here."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.blocks import LARGE, block_slices
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, packed
from lowdim._core.arrays.selections import RowFilter, as_filter, as_filters
from lowdim._core.running import progress
from lowdim.distances import metrics
from lowdim.distances.copies import Copies
from lowdim.distances.exact import exact_squares
from lowdim.search.engine import Engine, Nearest, SearchOptions, merged
from lowdim.search.radius import Pairs, gathered

_QUERY_VALUES = 2048  # What a query counts as in a block, with the candidates that wait for it.
_FIRST_WITHIN = 32  # The neighbours that a search within a radius asks for at first.
_RIGHT_ANGLE = math.sqrt(2)  # The distance between unit rows whose cosine is 0.


class Shard(NamedTuple):
    """Some of the rows, and the engine that searches them.

    Rows of zeros form shards that have no engine, since their values follow from the query alone.
    """

    engine: Engine | None
    numbers: slice | Array  # Of the engine's rows among all rows. They rise.
    searched: RowFilter  # Those of the engine's rows that no other shard answers for.
    copies: Copies | None = None
    hides_own_rows: bool = False  # Whether the engine leaves out `SearchOptions.own_rows`.

    def numbered(self, rows: Array) -> Array:
        if isinstance(self.numbers, slice):
            return rows + self.numbers.start if self.numbers.start else rows
        return self.numbers.take(rows, mode="clip")  # A missing neighbour has no row.

    def candidates(self, k: int, allowed: RowFilter | None) -> RowFilter:
        """The rows that could be among ``k`` results. Of equal rows, those are the first ``k``."""
        rows = self.searched if allowed is None else self.searched & allowed.among(self.numbers)
        return rows if self.copies is None else self.copies.needed(k, rows)


def shards_of(
    engine: Engine,
    numbers: slice | Array,
    zero: Array | None,
    copies: Copies | None = None,
    live: RowFilter | None = None,
) -> list[Shard]:
    """A shard for the engine, and one for its rows of zeros, ``zero``, if there are any."""
    size = numbers.stop - numbers.start if isinstance(numbers, slice) else len(numbers)
    searched = RowFilter(size) if live is None else live.among(numbers)
    shard = Shard(engine, numbers, searched if zero is None else searched.without(zero), copies)
    return [shard] if zero is None else [shard, *zero_shard(shard.numbered(zero), live)]


def zero_shard(rows: Array, live: RowFilter | None = None) -> list[Shard]:
    """The shard for these rows of zeros, if there are any."""
    return (
        [Shard(None, rows, live.among(rows) if live else RowFilter(len(rows)))] if rows.size else []
    )


class Searcher(NamedTuple):
    """Searches ``n_rows`` rows. ``prepare`` gives queries the form of the engines' rows."""

    shards: Callable[[], Iterable[Shard]]  # Called for each search, so they need not all be held.
    n_rows: int
    metric: str
    tie: float
    prepare: Callable[[Rows], Rows] = lambda Q: Q

    def search(
        self, Q: Rows, k: int, allowed: Any, pad: Any, dtype: Any, options: SearchOptions
    ) -> tuple[Array, Array]:
        """Distances in the metric and row numbers, for users' arguments and rows of ``dtype``."""
        n, pad = Q.shape[0], checks.flag("pad", pad)
        checks.fits_in_memory("the neighbours", 32 * n * k)
        if n == 1 and allowed is None:  # Its time counts in microseconds.
            values, rows, _ = self._filled(self.nearest(Q, k, None, options), k, pad, None)
        else:
            values, rows = np.empty((n, k)), np.empty((n, k), np.int64)
            for block, rows_allowed in self._batches(n, k, allowed):
                found = self.nearest(Q[block], k, rows_allowed, options)
                values[block], rows[block], _ = self._filled(found, k, pad, allowed)
        distances = metrics.from_euclidean(values, self.metric)
        if pad:
            distances[rows < 0] = np.inf
        return metrics.narrowed(distances, np.promote_types(float_type(Q.dtype), dtype)), rows

    def within(
        self,
        Q: Rows,
        radius: Any,
        allowed: Any,
        dtype: Any,
        options: Callable[[int], SearchOptions],
    ) -> tuple[Array, Array, Array]:
        """Queries, rows within ``radius`` of them, and their distances, sorted as pairs.

        It asks for a few neighbours, and then for more wherever all of those were within the
        radius. ``options`` are those for a number of neighbours.
        """
        radius = metrics.checked_radius(radius)
        limit = metrics.radius_limit(radius, metrics.check_metric(self.metric))
        reach, parts, n_pairs = metrics.to_euclidean(limit, self.metric) * (1 + 1e-12), [], 0
        for block, rows_allowed in self._batches(Q.shape[0], _FIRST_WITHIN, allowed):
            asking = [(np.arange(block.start, block.stop), _FIRST_WITHIN)]
            while asking:
                queries, k = asking.pop()
                limited = options(k)._replace(limits=np.full(len(queries), reach))
                values, rows, _ = self.nearest(Q[queries], k, rows_allowed, limited)
                distances = metrics.from_euclidean(values, self.metric)
                inside = (distances <= limit) & (values < np.inf)
                full = inside.sum(axis=1) == k
                a, b = np.nonzero(inside & ~full[:, np.newaxis])
                parts.append(Pairs(queries[a], rows[a, b], np.minimum(distances[a, b], radius)))
                n_pairs += len(a)
                checks.fits_in_memory("the pairs", 128 * n_pairs, "choose a smaller radius")
                asking += [(queries[full][b], 8 * k) for b in block_slices(full.sum(), 8 * k)]
        pairs = gathered(parts)
        i, j, distances = pairs.where(np.lexsort((pairs.j, pairs.i)))
        return i, j, metrics.narrowed(distances, np.promote_types(float_type(Q.dtype), dtype))

    def nearest(
        self,
        Q: Rows,
        k: int,
        allowed: RowFilter | None = None,
        options: SearchOptions = SearchOptions(),  # noqa: B008
    ) -> Nearest:
        """The ``k`` nearest allowed rows of each finite query, or all if there are fewer."""
        options = options._replace(tie=self.tie) if self.tie else options
        # Under cosine, a query of zeros has no direction for an engine to search by.
        zero = metrics.zero_rows(Q) if self.metric == "cosine" else None
        usual = np.flatnonzero(~zero) if zero is not None and np.count_nonzero(zero) else None
        prepared, parts = self.prepare(Q if usual is None else Q[usual]), []
        options = options if usual is None else options.of_queries(usual)
        for shard in self.shards():
            rows = shard.candidates(k, allowed)
            count, asked = min(k, rows.count), options
            if options.own_rows is not None:
                # `k` has room for the own rows. A walk for more rows than a user's would find more.
                if shard.hides_own_rows and k <= rows.count:
                    count -= options.own_rows.shape[1]
                else:
                    asked = options._replace(own_rows=None)
            if not count:
                continue
            if shard.engine is None:
                found = _all_tied(self._values_of_zero_rows(Q, zero), rows, count)
            elif usual is None:
                found = shard.engine.nearest(prepared, count, rows, asked)
            else:
                found = _all_tied(np.full(Q.shape[0], _RIGHT_ANGLE), rows, count)
                if usual.size:
                    values, numbers, _ = shard.engine.nearest(prepared, count, rows, asked)
                    found.values[usual], found.rows[usual] = values, numbers
            parts.append(Nearest(found.values, shard.numbered(found.rows), found.n_read))
        if not parts:
            return Nearest(np.empty((Q.shape[0], 0)), np.empty((Q.shape[0], 0), np.int64))
        return merged(parts, k, self.tie)

    def _batches(self, n: int, k: int, allowed: Any) -> Iterator[tuple[slice, RowFilter]]:
        """The queries that are searched together, and their filter."""
        filters = as_filters(allowed, self.n_rows, n)
        with progress.stage("Searching", n) as advance:
            if isinstance(filters, RowFilter):
                for block in block_slices(n, max(k, _QUERY_VALUES), LARGE):
                    yield block, filters
                    advance(block.stop - block.start)
            else:
                for at, rows in enumerate(filters):
                    yield slice(at, at + 1), as_filter(rows, self.n_rows)
                    advance(1)

    def _filled(self, found: Nearest, k: int, pad: bool, allowed: Any) -> Nearest:
        """Results with ``k`` places for each query."""
        if (count := found.rows.shape[1]) == k:
            return found
        if not pad:
            have = (
                "the index holds only {:,} rows"
                if allowed is None
                else "only {:,} rows are allowed"
            )
            raise ValueError(
                f"n_neighbors is {k:,}, but {have.format(count)}; pad=True allows that"
            )
        places = ((0, 0), (0, k - count))
        values = np.pad(found.values, places, constant_values=np.inf)
        return Nearest(values, np.pad(found.rows, places, constant_values=-1))

    def _values_of_zero_rows(self, Q: Rows, zero_queries: Array | None) -> Array:
        if self.metric == "euclidean":
            # From a sum of squares, as for other rows, so that equal distances stay equal.
            rows, origin = np.arange(len(Q)), np.zeros((1, Q.shape[1]))
            return exact_squares(packed(Q, np.float64), origin, rows, 0 * rows).roots()
        return np.zeros(Q.shape[0]) if zero_queries is None else _RIGHT_ANGLE * ~zero_queries


def _all_tied(values: Array, rows: RowFilter, k: int) -> Nearest:
    """The result where each query has one value for all rows."""
    firsts = rows.numbers()[:k]
    return Nearest(np.repeat(values[:, np.newaxis], k, axis=1), np.tile(firsts, (len(values), 1)))
