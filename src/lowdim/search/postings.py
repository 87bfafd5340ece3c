"""Exact search among sparse rows, through an inverted index: the list of rows in each column."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from lowdim import _native
from lowdim._core.arrays.rows import Array, Rows, is_sparse
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.arrays.sparse import compact_columns, kernel_parts
from lowdim._core.running import threads
from lowdim.distances.metrics import tie_for
from lowdim.search.engine import NEIGHBOR, Nearest, SearchOptions
from lowdim.search.radius import KernelArrays, Pairs, RadiusQuery


class InvertedIndex:
    """Holds prepared rows by column. Under cosine their length counts as 1, so ties stay ties.

    ``largest`` is the greatest magnitude in the queries, if that may exceed the rows'.
    """

    def __init__(self, X: Rows, metric: str, largest: float = 0.0) -> None:
        self._metric, X = metric, sparse.csr_array(X)
        self._exponent = _exponent_of(np.append(X.data, largest)) * (metric != "cosine")
        self._used, compact = compact_columns(X)
        compact.data = np.ldexp(compact.data.astype(np.float64), -self._exponent)
        self._rows, self._columns = kernel_parts(compact), kernel_parts(compact.tocsc())
        lengths = np.diff(X.indptr)
        self._squares = self._squared_lengths(
            np.repeat(np.arange(len(lengths)), lengths), compact.data, len(lengths)
        )
        self._slack = 2.0**-50 * (int(lengths.max()) + 4)

    def nearest(self, Q: Rows, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        Q = Q if is_sparse(Q) else sparse.csr_array(Q)
        best = np.empty((Q.shape[0], k), NEIGHBOR)
        if self._metric == "inner_product":
            exponent = _exponent_of(Q.data)
            self._run(Q, exponent, allowed.flags(), best, None)
            values, exponent = best["value"], exponent + self._exponent
        else:
            self._run(Q, self._exponent, allowed.flags(), best, None)
            values, exponent = np.sqrt(best["value"]), self._exponent
        with np.errstate(over="ignore"):
            return Nearest(np.ldexp(values, exponent), best["row"])

    def within(self, Q: Rows, radius: float, query: RadiusQuery) -> Pairs:
        """Queries, rows within ``radius`` of them, and their distances."""
        nothing = np.empty((0, 1), NEIGHBOR)
        with np.errstate(over="ignore"):
            square = float(np.minimum(np.ldexp(radius, -self._exponent), 2.0**500) ** 2)
        i, j, squares = query.run(partial(self._run, Q, self._exponent, None, nothing), square)
        return Pairs(i, j, np.ldexp(np.sqrt(squares), self._exponent))

    def _run(
        self, Q: Rows, exponent: int, allowed: Array | None, best: Array, join: KernelArrays | None
    ) -> int:
        n, values = Q.shape[0], np.ldexp(Q.data.astype(np.float64), -exponent)
        owners = np.repeat(np.arange(n), np.diff(Q.indptr))
        columns = np.searchsorted(self._used, Q.indices)
        known = np.searchsorted(self._used, Q.indices, "right") > columns
        starts = np.concatenate([[0], np.cumsum(known)])[Q.indptr].astype(np.int64)
        squares = None
        if self._metric != "inner_product":
            unmatched = np.bincount(owners[~known], values[~known] ** 2, n).astype(np.float64)
            squares = (self._squares, self._squared_lengths(owners, values, n), unmatched)
        return _native.search_postings(
            self._rows,
            self._columns,
            (starts, columns[known], values[known]),
            squares,
            self._slack + 2.0**-50 * int(np.diff(Q.indptr).max(initial=0)),
            allowed,
            best.view(np.int64),
            join,
            tie_for(self._metric),
            threads.count(),
        )

    def _squared_lengths(self, owners: Array, values: Array, n: int) -> Array:
        if self._metric == "cosine":
            return np.ones(n)
        return np.bincount(owners, values * values, n).astype(np.float64)


def _exponent_of(values: Array) -> int:
    return math.frexp(float(np.abs(values).max(initial=0)))[1]
