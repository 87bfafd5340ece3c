"""Exact search among one segment of an index's rows, by whichever way suits them."""

from functools import cached_property

import numpy as np
from scipy import sparse

from lowdim._core import progress
from lowdim._core.rows import Array, Rows, is_sparse
from lowdim.codes.exact import ByteRows, head_directions
from lowdim.distances import brute_force
from lowdim.distances.copies import Copies
from lowdim.distances.joining import Nearest
from lowdim.distances.metrics import tie_for
from lowdim.distances.points import Points
from lowdim.distances.postings import Postings
from lowdim.distances.principal import sampled_axes
from lowdim.distances.ranges import in_one_unit, magnitudes
from lowdim.neighbors.bounded import Tree, can_bound, may_prune

_AXES_QUERIES = 700  # Finding principal directions may cost as much as a plain scan for this many.
_FEWEST_TO_ROTATE = 4096  # Among fewer rows, rotating a query costs more than it saves.
_N_PROBES, _PROBE_DEPTH = 16, 11  # Rows, and their neighbours, with which a way is tried.
_TREE_SHARE = 0.5  # Of the probes that a tree may give up on.
_BYTES_SHARE = 0.06  # Of the rows that bytes may leave. Exact distances to more cost a plain scan.
_SPARSE_SHARE = 0.02  # Dense rows with no greater share of non-zeros are searched as sparse ones.
_FEW_ALLOWED = 1 / 8  # Of the rows. A tree's bounds stay loose for too long among fewer.


class Searcher:
    """A tree if its bounds prune; else a scan of bytes; and of floats, if even those do not.

    Sparse rows are searched through their columns.
    """

    def __init__(self, rows: Rows, metric: str, seed: int) -> None:
        self._rows, self._metric, self._seed = rows, metric, seed
        self._tie = tie_for(metric)
        self._n, d = rows.shape
        self._copies, self._range = Copies(rows), magnitudes(rows)
        self._postings, self._tree, self._directions, self._use_bytes = None, None, None, True
        if is_sparse(rows) or is_mostly_zeros(rows):
            self._postings = Postings(sparse.csr_array(rows), metric)
            return
        probes, k = rows[:: -(-self._n // _N_PROBES)], min(self._n, _PROBE_DEPTH)
        needed = self._copies.needed(k, None)
        with progress.stage("Building the index"):
            bounds = metric != "inner_product" and can_bound(self._points)
            if bounds or self._n >= _FEWEST_TO_ROTATE:
                axes = sampled_axes(rows, _AXES_QUERIES * self._n * d)
                self._directions = head_directions(axes) if self._n >= _FEWEST_TO_ROTATE else None
                if bounds and may_prune(axes):
                    tree = Tree(self._points, seed, axes)
                    if tree.nearest(probes, k, 1.0, needed)[2].mean() < _TREE_SHARE:
                        self._tree = tree
                        return
            n_read = self._bytes.nearest(probes, k, needed).n_read / len(probes)
            if metric != "inner_product" and n_read > 10 * k + _BYTES_SHARE * self._n:
                self._use_bytes = False
                del self._bytes

    def nearest(self, Q: Rows, k: int, recall: float, allowed: Array | None) -> Nearest:
        """Up to ``k`` allowed rows for each prepared query, in order."""
        count = self._n if allowed is None else int(np.count_nonzero(allowed))
        if not (k := min(k, count)):
            return Nearest(np.empty((Q.shape[0], 0)), np.empty((Q.shape[0], 0), np.int64))
        allowed = self._copies.needed(k, allowed)
        if self._metric != "inner_product" and not in_one_unit(self._range, magnitudes(Q)):
            return self._by_floats(Q, k, allowed)
        if self._postings is not None:
            return self._postings.nearest(Q if is_sparse(Q) else sparse.csr_array(Q), k, allowed)
        if self._tree is not None and count >= _FEW_ALLOWED * self._n:
            values, rows, gave_up = self._tree.nearest(Q, k, recall, allowed, self._tie)
            if gave_up.any():
                values[gave_up], rows[gave_up], _ = self._by_floats(Q[gave_up], k, allowed)
            order = np.lexsort((rows, values), axis=1)
            return Nearest(np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1))
        return (
            self._bytes.nearest(Q, k, allowed, tie=self._tie)
            if self._use_bytes
            else self._by_floats(Q, k, allowed)
        )

    def _by_floats(self, Q: Rows, k: int, allowed: Array | None) -> Nearest:
        return Nearest(*brute_force.nearest(self._points, Q, k, allowed, self._tie))

    @cached_property
    def _points(self) -> Points:
        return Points(self._rows)

    @cached_property
    def _bytes(self) -> ByteRows:
        # Cosine rows are prepared already, so their Euclidean distances are what is wanted.
        metric = "euclidean" if self._metric == "cosine" else self._metric
        return ByteRows(self._rows, metric, self._directions)


def is_mostly_zeros(X: Array) -> bool:
    """Such rows tie in great numbers, which only a search through their columns takes in stride."""
    sample = X[:: -(-len(X) // 256)]
    return bool(
        np.count_nonzero(sample) <= _SPARSE_SHARE * sample.size
        and np.count_nonzero(X) <= 2 * _SPARSE_SHARE * X.size
    )
