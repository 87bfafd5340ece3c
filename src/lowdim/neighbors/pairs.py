"""All pairs of rows within a radius."""

from typing import Any

import numpy as np

from lowdim._core.arrays.frames import by_name, column_names
from lowdim._core.arrays.rows import Array, as_rows
from lowdim.distances.metrics import narrowed
from lowdim.neighbors.pair_search import PairCriteria, PairSearch, checked_criteria
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.radius import Pairs


def close_pairs(
    X: Any,
    radius: float,
    *,
    metric: str = "euclidean",
    recall: float = 1.0,
    seed: int = 0,
    against: Any = None,
) -> tuple[Array, Array, Array]:
    """Find the pairs of rows that are at most ``radius`` apart, like a range search.

    Parameters
    ----------
    X : array, data frame or sparse matrix
    radius : float
        0 finds identical rows. A Euclidean distance is not squared, and a cosine one is 1 - cos.
    metric : {"euclidean", "cosine"}
    recall : float
        1 is exact. Below it, each pair is found with at least this probability, by hashing if that
        is faster. No pair beyond the radius is ever returned.
    seed : int
        For the hashing.
    against : array, data frame or sparse matrix, optional
        Other rows. A pair is then a row of ``X`` and one of these.

    Returns
    -------
    i, j, distances : ndarray
        Sorted by i and then j. With ``against``, j is a row of that; else i < j.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.close_pairs([[0, 0], [5, 5], [0, 1]], 1.5)
    (array([0]), array([2]), array([1.]))
    >>> lowdim.close_pairs([[0, 0], [5, 5]], 1.5, against=[[5, 6]])
    (array([1]), array([0]), array([1.]))
    """
    criteria, names = checked_criteria(radius, metric, recall, seed), column_names(X)
    rows = as_rows(X)
    parts, n_others = [("X", rows)], None
    if against is not None:
        others = as_rows(by_name(against, names, "against"), "against", n_features=rows.shape[1])
        parts, n_others = [("against", others), *parts], others.shape[0]
    i, j, distances = sorted_pairs(StackedRows(parts, criteria.metric), criteria, n_others)
    return i, j, distances


def sorted_pairs(rows: StackedRows, criteria: PairCriteria, n_others: int | None) -> Pairs:
    """`close_pairs` for stacked rows. The first ``n_others``, if given, are ``against``."""
    later, earlier, distances = PairSearch(
        rows, criteria, np.arange(rows.n_rows), n_others
    ).all_pairs()
    i, j = (earlier, later) if n_others is None else (later - n_others, earlier)
    order = np.lexsort((j, i))
    return Pairs(i[order], j[order], narrowed(distances[order], rows.dtype))
