"""What every search engine takes and returns."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.selections import RowFilter
from lowdim.graph.efforts import Effort

NEIGHBOR = np.dtype([("value", np.float64), ("row", np.int64)])  # As kernels write one.
NO_ROW = 2**63 - 1  # In place of a neighbour that is missing.


class Nearest(NamedTuple):
    """For each query, rising values and their rows. Missing ones come last, and are infinite.

    A value is a Euclidean distance (for cosine, between unit rows), or a negated inner product.
    """

    values: Array
    rows: Array
    n_read: int = 0  # How many rows had their exact value computed, if the engine counts them.


class SearchOptions(NamedTuple):
    """What an engine may use. One that ignores all but ``tie`` is still right."""

    tie: float = 0.0  # Values that differ by less than this share are equal.
    recall: float = 1.0  # The least chance with which each true neighbour must be found.
    limits: Array | None = None  # For each query, a value beyond which rows may be left out.
    originals: Array | None = None  # The rows that codes stand for, to rank by.
    effort: Effort | None = None  # Of a walk of a graph. With None, all rows are scanned.
    every_row: bool = False  # Whether a scan must not drop rows by their lines alone.
    # For queries that are rows: the numbers of each one's own row and its copies, or -1. A walk
    # must not use those, whose edges would lead it straight to the answer, as they lead no new one.
    own_rows: Array | None = None

    def of_queries(self, some: Array | slice) -> "SearchOptions":
        """The options for some of the queries."""
        return self._replace(
            limits=None if self.limits is None else self.limits[some],
            own_rows=None if self.own_rows is None else self.own_rows[some],
        )


class Engine(Protocol):
    """Searches one fixed set of rows."""

    def nearest(self, Q: Rows, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        """The ``k`` nearest allowed rows of each finite query. At least ``k`` are allowed.

        Of rows that tie, the earlier ones are taken.
        """


def merged(parts: Sequence[Nearest], k: int, tie: float = 0.0) -> Nearest:
    """The ``k`` nearest among the results for separate sets of rows, with ties in row order.

    Values that differ by less than the share ``tie`` are made equal.
    """
    found = parts[0]
    if len(parts) > 1:
        found = stacked_results(parts, axis=1)
    if tie:
        rising = np.sort(found.values)
        before, after = rising[:, :-1], rising[:, 1:]
        if ((before < after) & _are_tied(before, after, tie)).any():
            values, rows, _ = _taken(found, np.argsort(found.values))
            values = evened(values.ravel(), np.repeat(np.arange(len(rows)), rows.shape[1]), tie)
            return in_order(Nearest(values.reshape(rows.shape), rows, found.n_read), k)
    return found if len(parts) == 1 else in_order(found, k)


def stacked_results(parts: Sequence[Nearest], axis: int = 0) -> Nearest:
    """The results for separate blocks of queries as one; or on axis 1, those for separate rows."""
    values, rows, n_read = zip(*parts, strict=True)
    return Nearest(np.concatenate(values, axis), np.concatenate(rows, axis), sum(n_read))


def in_order(found: Nearest, k: int) -> Nearest:
    """The ``k`` first of each query's results, by value and then by row."""
    if found.values.shape[1] > 8 * k > 0:  # Most are far from the first, and need no sorting.
        last = np.partition(found.values, k - 1)[:, k - 1 : k]
        count = int((found.values <= last).sum(axis=1).max(initial=k))
        found = _taken(found, np.argpartition(found.values, count - 1)[:, :count])
    return _taken(found, np.lexsort((found.rows, found.values), axis=1)[:, :k])


def _taken(found: Nearest, places: Array) -> Nearest:
    """For one query, `np.take_along_axis` would take several times as long."""
    at = np.arange(len(places))[:, np.newaxis], places
    return Nearest(found.values[at], found.rows[at], found.n_read)


def _are_tied(lower: Array, higher: Array, tie: float) -> Array:
    return np.asarray(higher <= lower * (1 + tie) + 1e-15)


def evened(distances: Array, queries: Array, tie: float) -> Array:
    """Each query's rising distances, with every run of nearly equal ones set to its first."""
    starts = np.ones(len(distances), bool)
    starts[1:] = (queries[1:] != queries[:-1]) | ~_are_tied(distances[:-1], distances[1:], tie)
    return np.asarray(distances[starts][np.cumsum(starts) - 1])
