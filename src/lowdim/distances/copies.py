"""Identical rows, found in linear time by hashing them."""

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.rows import Array, Rows, is_sparse
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads

_SAMPLE_ROWS, _SAMPLE_COPIES = 512, 5


def row_hashes(X: Rows) -> Array:
    """A 128-bit hash of each row, as two uint64. Dense rows must have one dtype to compare.

    It is SipHash under two keys, so two different rows collide with a chance of 2**-128.
    """
    out = np.empty((2, X.shape[0]), np.uint64)

    def hash_spans(values: Array, edges: Array, rows: slice) -> None:
        data = values.reshape(-1).view(np.uint8)
        for key in range(2):
            _native.hash_spans(key, 0, data, edges[:-1], edges[1:], out[key, rows], threads.count())

    if is_sparse(X):
        filled = X.data != 0
        entries = np.column_stack(
            [X.indices[filled], X.data[filled].astype(np.float64).view(np.int64)]
        )
        hash_spans(entries, 16 * np.concatenate([[0], np.cumsum(filled)])[X.indptr], slice(None))
    else:
        for block in row_blocks(X, CACHED):
            rows = np.ascontiguousarray(X[block] + X.dtype.type(0))  # Adding 0 turns -0 into 0.
            hash_spans(rows, np.arange(len(rows) + 1) * rows[0].nbytes, block)
    return out.T


def first_with_hash(hashes: Array) -> Array:
    """For each row, the number of the first row with the same hash."""
    order = np.lexsort(hashes.T)
    starts = np.ones(len(order), bool)
    starts[1:] = (hashes[order[1:]] != hashes[order[:-1]]).any(axis=1)
    firsts = np.empty(len(order), np.int64)
    firsts[order] = order[starts][np.cumsum(starts) - 1]
    return firsts


def has_many_copies(X: Rows) -> bool:
    """Whether copies of one row are about 1% of all rows or more, judged from a sample."""
    sample = evenly_spaced(X, _SAMPLE_ROWS)
    return bool(np.bincount(first_with_hash(row_hashes(sample))).max() >= _SAMPLE_COPIES)


def surplus_copies(X: Array, count: int) -> tuple[Array, Array]:
    """The rows that follow ``count`` copies of themselves, and for each, those copies.

    It looks only if `has_many_copies`.
    """
    if len(X) <= count or not has_many_copies(X):
        return np.empty(0, np.int64), np.empty((0, count), np.int64)
    firsts = first_with_hash(row_hashes(X))
    order = np.argsort(firsts, kind="stable")
    starts = firsts[order].searchsorted(firsts[order])
    is_surplus = np.arange(len(X)) - starts >= count
    return order[is_surplus], order[starts[is_surplus, np.newaxis] + np.arange(count)]


class Copies:
    """Groups of identical rows. A search for k neighbours needs only the first k of each."""

    def __init__(self, X: Rows) -> None:
        firsts = first_with_hash(row_hashes(X))
        sizes = np.bincount(firsts)[firsts]
        self._largest = int(sizes.max())
        rows = np.flatnonzero(sizes > 1)
        self._rows = rows[np.argsort(firsts[rows], kind="stable")]
        self._firsts = firsts[self._rows]
        self._last = (0, RowFilter(0))

    def needed(self, k: int, allowed: RowFilter) -> RowFilter:
        """The allowed rows, less each that follows ``k`` allowed copies of itself."""
        if self._largest <= k:
            return allowed
        if allowed.has_all and (last := self._last)[0] == k:
            return last[1]
        among = allowed.has(self._rows)
        rows, firsts = self._rows[among], self._firsts[among]
        needed = allowed.without(rows[k:][firsts[k:] == firsts[: max(0, len(rows) - k)]])
        if allowed.has_all:
            self._last = (k, needed)
        return needed
