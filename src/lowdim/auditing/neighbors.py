"""Recall at k of reduced rows, judged by the nearest neighbours among the original ones."""

from typing import Any, NamedTuple

from lowdim._core import checks
from lowdim._core.arrays.pairing import computed_together
from lowdim._core.arrays.rows import as_rows
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.arrays.sources import ArraySource, RowSource
from lowdim._core.estimate import Estimate
from lowdim.distances import metrics
from lowdim.recall.estimates import recall_estimate
from lowdim.recall.ground_truth import Queries, ground_truth

USUAL_NEIGHBORS, USUAL_QUERIES = 10, 1000


def audit_neighbors(
    X: Any,
    Y: Any,
    *,
    n_neighbors: int = USUAL_NEIGHBORS,
    metric: str = "euclidean",
    n_queries: int = USUAL_QUERIES,
    seed: int = 0,
) -> Estimate:
    """Measure the share of a row's nearest rows in ``X`` that a search of ``Y`` finds.

    Random rows are the queries, and each is searched for among all the others. A row that is found
    counts if it is as near in ``X`` as the last true neighbour, so ties there cost nothing. Ties in
    ``Y`` are broken by the order of the rows, as a search would break them.

    Parameters
    ----------
    X, Y : array, data frame or sparse matrix
        The same points before and after. ``Y`` may come from any tool.
    n_neighbors : int
        Fewer than there are rows.
    metric : {"euclidean", "cosine", "inner_product"}
        Used to search both.
    n_queries : int
        If there are no more rows than this, the figure is exact.
    seed : int
        For the choice of queries.

    Returns
    -------
    Estimate
        The recall, with an interval that holds the figure for all rows with 99% confidence.

    Examples
    --------
    >>> import lowdim
    >>> X, Y = [[0, 0], [1, 5], [2, 0], [3, 6]], [[0], [1], [2.2], [3]]
    >>> lowdim.audit_neighbors(X, X, n_neighbors=1).value
    1.0
    >>> lowdim.audit_neighbors(X, Y, n_neighbors=2).value
    0.875
    """
    check = checked_neighbors(n_neighbors, metric, n_queries, seed)
    X, Y = computed_together(X, Y)
    X, Y = as_rows(X), as_rows(Y, "Y")
    if X.shape[0] != Y.shape[0]:
        raise ValueError(f"X has {X.shape[0]:,} rows but Y has {Y.shape[0]:,}; they must match")
    return check.run(ArraySource(X), ArraySource(Y, "Y"))


class NeighborCheck(NamedTuple):
    """Which neighbours to measure, and on how many queries."""

    n_neighbors: int = USUAL_NEIGHBORS
    metric: str = "euclidean"
    n_queries: int = USUAL_QUERIES
    seed: int = 0

    def require_rows(self, n_rows: int) -> None:
        if self.n_neighbors >= n_rows:
            raise ValueError(
                f"n_neighbors must be below the number of rows, {n_rows:,}, since a row is not "
                f"its own neighbour; got {self.n_neighbors:,}"
            )
        n_found = min(n_rows, self.n_queries) * self.n_neighbors
        checks.fits_in_memory("the neighbours", 200 * n_found, "ask for fewer queries")

    def run(self, x: RowSource, y: RowSource, *, original_queries: bool = False) -> Estimate:
        """With ``original_queries``, the queries to ``y`` are rows of ``x``, as for codes."""
        n, k, metric = x.n_rows, self.n_neighbors, self.metric
        self.require_rows(n)
        own = random_rows(n, min(n, self.n_queries), self.seed, 1)
        (before,), (after,) = x.take_each(own), y.take_each(own)
        if original_queries:
            after = metrics.prepared(before, "euclidean", as_sparse=y.sparse)
        found = ground_truth(y, metric, Queries(after, own), k).rows
        hits = ground_truth(x, metric, Queries(before, own), k + 1).hits(found, k)
        return recall_estimate(hits.mean(axis=1), exhaustive=len(own) == n)


def checked_neighbors(n_neighbors: Any, metric: Any, n_queries: Any, seed: Any) -> NeighborCheck:
    return NeighborCheck(
        checks.count("n_neighbors", n_neighbors),
        metrics.check_metric(metric, ranking=True),
        checks.count("n_queries", n_queries),
        checks.seed(seed),
    )
