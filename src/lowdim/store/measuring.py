"""The recall of a store's own search, against the vectors that it stores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.estimate import Estimate
from lowdim.recall.estimates import lossless, recall_estimate
from lowdim.recall.ground_truth import GroundTruth, Queries, ground_truth
from lowdim.recall.sample import queries_to_show
from lowdim.search.engine import stacked_results
from lowdim.store.database import StoredRows, Transaction
from lowdim.store.index import N_NEIGHBORS
from lowdim.store.view import StoreView

_FEWEST_QUERIES = 1000


def n_queries_for(recall: float) -> int:
    return max(_FEWEST_QUERIES, queries_to_show(recall))


class Judge(NamedTuple):
    """Holds views of these ``rows`` against the true neighbours of some queries."""

    stored: Transaction
    rows: StoredRows
    truth: GroundTruth

    @property
    def k(self) -> int:
        return min(N_NEIGHBORS, self.truth.rows.shape[1])

    def trial(self, view: StoreView) -> tuple[Array, float]:
        """Each query's recall, and the mean of the rows that were scored for it."""
        found, n_read = self._search(view, self.truth.queries.own_rows)
        return self.truth.recalls(found, self.k), float(max(1, round(n_read / len(found))))

    def measured(self, view: StoreView, estimate: Callable[[Array], Estimate]) -> Estimate:
        def search(hidden: Array | None) -> Array:
            return self._search(view, hidden)[0]

        walks = bool(view.index and view.index.graph)
        return self.truth.measured(search, self.k, estimate, walks=walks)[1]

    def _search(self, view: StoreView, hidden: Array | None) -> tuple[Array, int]:
        queries, numbers = self.truth.queries, self.rows.numbers
        own = None if hidden is None else np.where(hidden < 0, -1, numbers[hidden])
        blocks = view.nearest(self.stored, queries.vectors, queries.depth(self.k), None, own)
        _, found, n_read = stacked_results(list(blocks))
        return numbers.searchsorted(found), n_read


def recall_of(view: StoreView, stored: Transaction, given: Array | None) -> Estimate:
    """For ``given`` queries, or else for a new sample of the rows."""
    state = stored.state
    if view.index is None or state.n_rows < 2:
        return lossless(given is None)
    rows = StoredRows(stored)
    if given is None:
        count = min(rows.n_rows, n_queries_for(view.index.min_recall))
        own = random_rows(rows.n_rows, count, state.last_change, 6)
        queries = Queries.standing_in(rows.take(own), own)
    else:
        queries = Queries(given, None)
    judge = Judge(stored, rows, ground_truth(rows, state.metric, queries, N_NEIGHBORS + 1))
    return judge.measured(view, lambda recalls: recall_estimate(recalls, exhaustive=False))
