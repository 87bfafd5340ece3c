"""Search by a walk of the graph over codes, which scores about a thousand rows among a million."""

from collections.abc import Callable

import numpy as np

from lowdim._core.arrays.rows import Array, readable
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads
from lowdim.coding.rows import CodedRows
from lowdim.graph.linking import Graph
from lowdim.search.engine import NO_ROW, Nearest, SearchOptions
from lowdim.search.scan import CodeScan, ForeignRowError

# A row that a walk scores costs as much as this many in a scan for one query. A scan for several
# shares its unpacking, which makes it up to so many times cheaper again.
VISIT_COST, _SHARING = 4, 5
_PATIENCE = 24  # Under a filter, a walk gives up at this many times the visits that were expected.
_MOST_VISITS = 2**19  # Their scratch is allocated for each call.


class GraphWalk:
    """Walks with ``options.effort``. ``n_read`` counts the rows that were scored.

    A walk passes through rows that are not allowed, and keeps only those that are. So it goes on
    until it has found enough of them, however far they lie. If that would cost more than to look at
    every allowed row, or turns out to, it does that instead.
    """

    def __init__(self, coded: CodedRows, graph: Graph) -> None:
        self._kernel, self._scan = graph.kernel(coded), CodeScan(coded.store)
        self._centering, self._n_live = coded.codec.centering, coded.live.count

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        if (effort := options.effort) is None:
            return self._scan.nearest(Q, k, allowed, options)
        budget = min(allowed.count, 2 * allowed.n_rows // VISIT_COST, _MOST_VISITS)
        expected = effort.n_visits * allowed.n_rows / allowed.count
        if 2 * allowed.count < self._n_live + 2 * k and expected:
            budget = min(budget, allowed.n_rows // _visit_cost(Q), int(_PATIENCE * expected))
        if expected > budget:
            return self._among_all(Q, k, allowed, options)
        count = min(max(k, effort.n_found), allowed.count)
        found, missing = self._run(Q, count, effort.margin, budget + 1, allowed, None, options)
        if missing:
            found = _completed(found, self._among_all, Q, allowed, options)
        return (
            found if count == k else Nearest(found.values[:, :k], found.rows[:, :k], found.n_read)
        )

    def _among_all(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        """Score every allowed row: one by one if they are few, and otherwise by the scan."""
        if allowed.count > min(allowed.n_rows // _visit_cost(Q), _MOST_VISITS):
            return self._scan.nearest(Q, k, allowed, options)
        among = allowed.numbers().astype(np.uint32)
        found, missing = self._run(Q, k, 1.0, len(among), allowed, among, options)
        return _completed(found, self._scan.nearest, Q, allowed, options) if missing else found

    def _run(
        self,
        Q: Array,
        k: int,
        margin: float,
        budget: int,
        allowed: RowFilter,
        among: Array | None,
        options: SearchOptions,
    ) -> tuple[Nearest, int]:
        """The results, and how many queries have too few."""
        n, originals = len(Q), None
        values, rows = np.empty((n, k)), np.empty((n, k), np.int64)
        if options.originals is not None:
            originals = (options.originals, 2.0**-self._centering.exponent, self._centering.centre)
        n_visits, n_missing, foreign = self._kernel.search(
            readable(Q),
            max(8 * k, 512, allowed.n_rows // 256),  # The most rows that are kept in the margin.
            margin,
            budget,
            k,
            None if allowed.has_all else allowed.bits,
            among,
            options.own_rows if among is None else None,
            originals,
            options.tie,
            values,
            rows,
            threads.count() if n > 1 else 1,
        )
        if foreign >= 0:
            raise ForeignRowError(foreign)
        return Nearest(values, rows, n_visits), n_missing


def _visit_cost(Q: Array) -> int:
    return VISIT_COST * min(len(Q), _SHARING)


def _completed(
    found: Nearest,
    search: Callable[..., Nearest],
    Q: Array,
    allowed: RowFilter,
    options: SearchOptions,
) -> Nearest:
    """With another search's results for the queries that have too few."""
    some = np.flatnonzero(found.rows[:, -1] == NO_ROW)
    more = search(Q[some], found.rows.shape[1], allowed, options.of_queries(some))
    found.values[some], found.rows[some], _ = more
    return found
