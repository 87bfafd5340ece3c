"""Every row's nearest other rows, as UMAP, scanpy and HDBSCAN need them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from lowdim._core import checks
from lowdim._core.arrays.blocks import LARGE, block_slices, row_values
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, as_rows, is_sparse
from lowdim._core.estimate import Estimate
from lowdim._core.results import PRINTED_ONLY, Result
from lowdim._core.running import progress
from lowdim.distances import metrics
from lowdim.distances.copies import surplus_copies
from lowdim.neighbors.descent import Descent, may_repay, shares_found
from lowdim.neighbors.index import NeighborIndex
from lowdim.neighbors.near_lists import ScaledRows
from lowdim.recall.estimates import interval_text, recall_estimate, share_text, without_own

EXACT = Estimate(1.0, 1.0, 1.0, 0.0, "verified")


@dataclass(frozen=True, eq=False)
class NeighborGraph(Result):
    """Each row's nearest other rows, and the share of the true ones that is among them.

    Attributes
    ----------
    indices, distances : ndarray of shape (n_rows, n_neighbors)
        The distances are true ones, and rise. `to_dict` leaves both out.
    recall : Estimate
        Over all rows. A row that ties with a true neighbour counts as one.
    evidence : str
        ``"verified"`` if the search was exact, and else ``"sampled"``.

    Examples
    --------
    >>> import lowdim
    >>> graph = lowdim.neighbor_graph([[0, 0], [3, 4], [3, 0]], 1)
    >>> graph.to_sparse().toarray()
    array([[0., 0., 3.],
           [0., 0., 4.],
           [3., 0., 0.]])
    >>> graph.for_umap()[0].tolist()
    [[0, 2], [1, 2], [2, 0]]
    """

    indices: Array = field(repr=False, metadata=PRINTED_ONLY)
    distances: Array = field(repr=False, metadata=PRINTED_ONLY)
    recall: Estimate
    evidence: str

    def __str__(self) -> str:
        n, k = self.indices.shape
        return f"The {k:,} nearest rows of each of {n:,} ({recall_phrase(self.recall)})"

    def to_sparse(self, *, symmetric: bool = False) -> Any:
        """The distances as a sparse matrix, for estimators that take ``metric="precomputed"``.

        Parameters
        ----------
        symmetric : bool
            Also give each row the rows that have it as a neighbour, as HDBSCAN needs.

        Returns
        -------
        scipy.sparse.csr_matrix of shape (n_rows, n_rows)
            Each row's entries rise. A distance of 0, between copies, is a stored zero.
        """
        n, k = self.indices.shape
        columns, values, sizes = self.indices.flatten(), self.distances.flatten(), np.full(n, k)
        if checks.flag("symmetric", symmetric):
            rows = np.repeat(np.arange(n), k)
            keys = np.minimum(rows, columns) * n + np.maximum(rows, columns)
            once = np.unique(keys, return_index=True)[1]
            ends, values = np.array([rows[once], columns[once]]), np.tile(values[once], 2)
            order = np.lexsort((values, ends.ravel()))
            columns, values = ends[::-1].ravel()[order], values[order]
            sizes = np.bincount(ends.ravel(), minlength=n)
        return sparse.csr_matrix((values, columns, np.append(0, sizes.cumsum())), shape=(n, n))

    def for_umap(self) -> tuple[Array, Array, None]:
        """The value for UMAP's ``precomputed_knn``.

        UMAP counts a row as its own first neighbour, so its ``n_neighbors`` may be one more.

        Returns
        -------
        indices, distances : ndarray of shape (n_rows, n_neighbors + 1)
        index : None
            Without an index of its own, UMAP cannot ``transform`` later rows.
        """
        own = np.arange(len(self.indices))[:, np.newaxis]
        return np.hstack([own, self.indices]), np.pad(self.distances, ((0, 0), (1, 0))), None


def neighbor_graph(
    X: Any, n_neighbors: int, *, metric: str = "euclidean", recall: float = 0.95, seed: int = 0
) -> NeighborGraph:
    """Find every row's nearest other rows, at a recall that is measured.

    The search goes on until one sample of rows shows the recall, and another then measures it. It
    is exact where that is as fast, and for sparse rows and the inner product. The result is the
    same on any number of threads.

    Parameters
    ----------
    X : array, data frame or sparse matrix
        An array or a memory map of float32 or float64 in C order is not copied, unless the search
        is exact.
    n_neighbors : int
        For each row, not counting itself.
    metric : {"euclidean", "cosine", "inner_product"}
        As in `NeighborIndex`.
    recall : float
        The share of the true neighbours to find, over all rows. 1 is exact.
    seed : int

    Returns
    -------
    NeighborGraph

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(30_000, 10))
    >>> graph = lowdim.neighbor_graph(X, 15)
    >>> graph.indices.shape, graph.evidence, graph.recall.value > 0.95
    ((30000, 15), 'sampled', True)
    """
    k, metric = checks.count("n_neighbors", n_neighbors), metrics.check_metric(metric, ranking=True)
    recall, seed, X = checks.probability("recall", recall), checks.seed(seed), as_rows(X)
    n = X.shape[0]
    if k >= n:
        raise ValueError(f"n_neighbors is {k:,}, but each row has only {max(0, n - 1):,} others")
    checks.fits_in_memory("the neighbours", 32 * n * k)
    may_descend = not is_sparse(X) and metric != "inner_product" and may_repay(n, k, recall)
    if may_descend and (graph := _with_copies_aside(X, k, metric, recall, seed)):
        return graph
    search, n_values = NeighborIndex(X, metric=metric).search, row_values(X.shape[1], is_sparse(X))
    found = search_own_rows(search, np.arange(n), X.__getitem__, n_values, k)
    return NeighborGraph(*found, EXACT, EXACT.evidence)


def _with_copies_aside(
    X: Array, k: int, metric: str, recall: float, seed: int
) -> NeighborGraph | None:
    """Copies all tie, so each would get its true distance. Only k + 1 of them are searched."""
    surplus, copies = surplus_copies(X, k + 1)
    if not surplus.size:
        return _by_descent(X, k, metric, recall, seed)
    kept = np.delete(np.arange(len(X)), surplus)
    if not may_repay(len(kept), k, recall):
        return None
    if (graph := _by_descent(X[kept], k, metric, recall, seed)) is None:
        return None
    indices = np.empty((len(X), k), np.int64)
    distances = np.zeros((len(X), k), graph.distances.dtype)
    indices[kept], distances[kept] = kept[graph.indices], graph.distances
    indices[surplus] = copies[:, :k]
    found, share = graph.recall, len(kept) / len(X)
    value, low, high = (1 - share * (1 - each) for each in (found.value, found.low, found.high))
    return NeighborGraph(
        indices, distances, replace(found, value=value, low=low, high=high), graph.evidence
    )


def _by_descent(X: Array, k: int, metric: str, recall: float, seed: int) -> NeighborGraph | None:
    """None if the search should be exact."""
    if (rows := ScaledRows.of(X, metric)) is None:
        return None
    descent = Descent(rows, k, recall, seed)
    if (found := descent.run()) is None:
        return None
    squares, indices = found
    with progress.stage("Measuring the recall"):
        shares = shares_found(squares[descent.measuring], descent.exact(descent.measuring)[0])
    measured = recall_estimate(shares, exhaustive=False)
    distances = metrics.from_euclidean(np.sqrt(squares) * rows.unit, metric)
    distances = metrics.narrowed(distances, float_type(X.dtype))
    return NeighborGraph(indices.astype(np.int64), distances, measured, measured.evidence)


def recall_phrase(recall: Estimate) -> str:
    if recall.evidence == "verified":
        return "exact"
    return (
        f"a recall of {share_text(recall.value)}, measured on a sample: between "
        f"{' and '.join(interval_text(recall))} with {1 - recall.delta:.0%} confidence"
    )


def search_own_rows(
    search: Callable[[Rows, int], tuple[Array, Array]],
    numbers: Array,
    vectors_of: Callable[[Array], Rows],
    n_values: int,
    k: int,
) -> tuple[Array, Array]:
    """The indices and distances of some rows' neighbours. A row takes ``n_values`` of memory."""
    parts = []
    with progress.stage("Searching", len(numbers)) as advance:
        for block in block_slices(len(numbers), n_values, LARGE):
            distances, indices = search(vectors_of(numbers[block]), k + 1)
            parts.append(without_own(numbers[block], indices, distances))
            advance(len(indices))
    indices, distances = map(np.concatenate, zip(*parts, strict=True))
    return indices, distances
