"""Exact nearest neighbours, or with a stated recall, over rows that can grow."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from lowdim._core import checks
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.frames import by_name, checked_names, column_names
from lowdim._core.arrays.rows import (
    Array,
    Rows,
    as_rows,
    as_rows_or_vector,
    require_finite,
    stacked,
)
from lowdim._core.storage import container
from lowdim.distances import metrics
from lowdim.neighbors.segments import Segments
from lowdim.search.choosing import index_shards
from lowdim.search.engine import SearchOptions
from lowdim.search.searcher import Searcher


class NeighborIndex:
    """Finds the rows nearest to queries, exactly, without computing most of the distances.

    The index holds a copy of the rows. Several threads may search at once, also during `add`.

    Parameters
    ----------
    X : array, data frame or sparse matrix
        If its columns have names, later frames are matched to them by name.
    metric : {"euclidean", "cosine", "inner_product"}
        Cosine distance is 1 - cos; a row of zeros is at distance 1 from all but other such rows.
        The inner product is negated, so that less is nearer.
    seed : int
        Matters only for a ``recall`` below 1.

    Attributes
    ----------
    n_features : int
    metric, seed
        As given.

    Examples
    --------
    >>> import lowdim
    >>> index = lowdim.NeighborIndex([[0, 0], [3, 4]])
    >>> index.add([[1, 0]])
    >>> index.search([[0, 0]], 2)
    (array([[0., 1.]]), array([[0, 2]]))
    >>> index.save("index.lowdim")
    >>> lowdim.load("index.lowdim")
    NeighborIndex(3 rows of 2, metric='euclidean')
    """

    def __init__(self, X: Any, *, metric: str = "euclidean", seed: int = 0) -> None:
        self.metric, self.seed = metrics.check_metric(metric, ranking=True), checks.seed(seed)
        self._names, X = column_names(X), as_rows(X)
        self.n_features = int(X.shape[1])
        self._float32 = True  # Whether every row so far came in float32 or less.
        self._segments = Segments(partial(index_shards, metric=self.metric, seed=self.seed))
        self.add(X)

    def __len__(self) -> int:
        return len(self._segments)

    def __repr__(self) -> str:
        return f"NeighborIndex({len(self):,} rows of {self.n_features:,}, metric={self.metric!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        saved = self._saved()
        return restore, (saved.fields, saved.arrays)

    def add(self, X: Any) -> None:
        """Append rows. They are numbered on from the last.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            Rows, or one vector.
        """
        X = as_rows_or_vector(by_name(X, self._names), n_features=self.n_features)[0]
        self._segments.add(metrics.prepared(X, self.metric, as_sparse=self._segments.sparse))
        self._float32 &= float_type(X.dtype) == np.float32 or not X.shape[0]

    def search(
        self,
        queries: Any,
        n_neighbors: int,
        *,
        recall: float = 1.0,
        allowed: Any = None,
        pad: bool = False,
    ) -> tuple[Array, Array]:
        """The nearest rows to each query, or to one vector.

        Parameters
        ----------
        queries : array, data frame or sparse matrix
        n_neighbors : int
        recall : float
            1 is exact. Below it, each true neighbour is found with at least this probability.
        allowed : mask or list of int, or one of those for each query, optional
            The rows that may be returned.
        pad : bool
            If fewer than ``n_neighbors`` rows are allowed, fill up with the row -1 at an infinite
            distance. Otherwise that is an error.

        Returns
        -------
        distances, indices : ndarray of shape (n_queries, n_neighbors)
            True distances, rising, with ties in the order of the rows.

        Examples
        --------
        >>> import lowdim
        >>> distances, indices = lowdim.NeighborIndex([[0, 0], [3, 4], [9, 9]]).search([3, 3], 2)
        >>> distances.round(2), indices
        (array([1.  , 4.24]), array([1, 0]))
        """
        k, recall = checks.count("n_neighbors", n_neighbors), checks.probability("recall", recall)
        (Q, single), options = self._queries(queries), SearchOptions(recall=recall)
        distances, indices = self._searcher().search(Q, k, allowed, pad, self._dtype, options)
        return (distances[0], indices[0]) if single else (distances, indices)

    def within(
        self, queries: Any, radius: float, *, allowed: Any = None
    ) -> tuple[Array, Array, Array]:
        """All rows that are at most ``radius`` from each query, exactly.

        Parameters
        ----------
        queries : array, data frame or sparse matrix
            Rows, or one vector.
        radius : float
            A Euclidean distance, or under cosine, 1 - cos. The inner product has no radius.
        allowed
            As in `search`.

        Returns
        -------
        i, j, distances : ndarray
            Queries, rows and their distances, sorted by i and then j.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.NeighborIndex([[0, 0], [3, 4], [9, 9]]).within([[0, 1], [3, 0]], 3)
        (array([0, 1]), array([0, 0]), array([1., 3.]))
        """
        Q = self._queries(queries)[0]
        return self._searcher().within(Q, radius, allowed, self._dtype, lambda k: SearchOptions())

    def save(self, path: container.File) -> None:
        """Write the rows and settings to a file; `lowdim.load` builds the index again from them.

        Parameters
        ----------
        path : str, path or binary file object
            A file that exists is replaced.
        """
        container.write(path, self._saved())

    @property
    def _dtype(self) -> type:
        return np.float32 if self._float32 else np.float64

    def _queries(self, queries: Any) -> tuple[Rows, bool]:
        queries = by_name(queries, self._names, "queries")
        Q, single = as_rows_or_vector(queries, "queries", n_features=self.n_features)
        require_finite(Q, "queries")
        return Q, single

    def _searcher(self) -> Searcher:
        segments, metric = self._segments.all, self.metric
        return Searcher(
            lambda: (shard for segment in segments for shard in segment.built),
            sum(segment.rows.shape[0] for segment in segments),
            metric,
            metrics.tie_for(metric),
            partial(metrics.prepared, metric=metric, as_sparse=self._segments.sparse),
        )

    def _saved(self) -> container.Saved:
        fields = {
            "n_features": self.n_features,
            "metric": self.metric,
            "seed": self.seed,
            "float32": bool(self._float32),
        }
        if self._names is not None:
            fields["feature_names"] = list(self._names)
        return container.Saved("neighbor_index", fields, self._segments.arrays())


def rows_of(index: NeighborIndex) -> Rows:
    """The rows that it holds. Under cosine they have length 1, and are float64."""
    rows = stacked([segment.rows for segment in index._segments.all])
    return rows[:, : index.n_features] if index.metric == "cosine" else rows


def distance_type(index: NeighborIndex) -> type:
    return index._dtype


def search_many(index: NeighborIndex, queries: Any, k: int, recall: float) -> tuple[Array, Array]:
    """`NeighborIndex.search`, by a graph if that is faster."""
    from lowdim.neighbors.by_graph import graph_search

    if recall == 1:
        return index.search(queries, k)
    Q = index._queries(queries)[0]
    search = graph_search(rows_of(index), Q, k, index.metric, recall, index.seed)
    distances, indices = (search or partial(index.search, recall=recall))(Q, k)
    return metrics.narrowed(distances, np.promote_types(float_type(Q.dtype), index._dtype)), indices


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> NeighborIndex:
    nothing = sparse.csr_array((0, checks.count("n_features", fields["n_features"])))
    index = NeighborIndex(nothing, metric=fields["metric"], seed=fields["seed"])
    index._float32 = checks.flag("float32", fields["float32"])
    index._names = checked_names(fields.get("feature_names"), index.n_features)
    index._segments.restore(arrays, index.n_features + (index.metric == "cosine"))
    return index
