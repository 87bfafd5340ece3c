"""Search among codes: by a walk of their graph, a scan of their lines, or a scan of all their bits.

native/index.cpp goes from one to the next by itself. Each way gives rows an estimate with bounds,
and only those that the bounds cannot rule out get their true value: that of the decoded row, or in
float64, that of the original. For an original r with decoded value y, |⟨r - y, q⟩| ≤ |r - y|·|q|
always, and each code holds a bound on |r - y|.
"""

from statistics import NormalDist
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array, readable
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads
from lowdim.coding.rows import CodedRows
from lowdim.graph.efforts import Effort
from lowdim.graph.linking import Graph
from lowdim.search.engine import NO_ROW, Nearest, SearchOptions

_FEWEST_SIGMAS = 0.5
_HIGH_SIGMAS = 5.0  # A calibrated upper bound that fails could rule out any row, so it rarely may.
# A row that a walk scores costs as much as this many in a scan for one query. A scan for several
# shares its work on each row, which makes it up to so many times cheaper again.
VISIT_COST, _SHARING = 4, 3
_PATIENCE = 24  # Under a filter, a walk gives up at this many times the visits that were expected.
# It also gives up if it has passed this many times as many rows that are nearer than its last
# neighbour as it would under a random filter.
_MOST_NEARER = 3
FEWEST_TO_SHARE = 2**13  # Among fewer rows, one query does not repay asking for threads.
_USUAL_MARGIN = 0.25  # A recall of 0.95 rarely needs more.
_MOST_VISITS = 2**19  # Their scratch is allocated for each call.


class ForeignRowError(ValueError):
    """An original row is not the one that its code was made from."""

    def __init__(self, row: int) -> None:
        super().__init__(
            f"the originals do not belong to these codes: row {row:,} is not the one that was "
            "compressed; they must be the same rows, in the same order"
        )


class CodeSearch:
    """Searches base codes for dense queries. It walks the graph if the options have an effort.

    A walk passes through rows that are not allowed, and keeps only those that are. So it goes on
    until it has found enough of them, however far they lie. If that would cost more than to scan
    the allowed rows, or turns out to, they are scanned instead.
    """

    def __init__(self, coded: CodedRows, graph: Graph | None = None) -> None:
        self.index = graph.index(coded) if graph else coded.index()
        self.codec, self._n_live = coded.codec, coded.live.count

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        count, request = self.request(len(Q), k, allowed, options)
        if options.own_rows is not None:
            count = min(count, allowed.count - options.own_rows.shape[1])
        values, rows, n_read = searched(self.index, Q, count, request, options)
        return Nearest(values[:, :k], rows[:, :k], n_read)

    def request(
        self, n_queries: int, k: int, allowed: RowFilter, options: SearchOptions
    ) -> tuple[int, dict[str, Any]]:
        """How many rows to ask the index for, and its other arguments."""
        request: dict[str, Any] = {"tie": options.tie, "scan": _native.Scan.LINES}
        if not allowed.has_all:
            request["allowed"] = allowed.bits, allowed.count
        if options.originals is not None:
            request["originals"] = options.originals
        if (effort := options.effort) is not None:
            count = min(max(k, effort.n_found), allowed.count)
            if budget := self._budget(n_queries, count, allowed, effort):
                # This limit cuts the hardest queries short. A wide margin asks for those too.
                most_kept = max(8 * count, 512, allowed.n_rows // 256)
                most_kept = int(most_kept * min(max(1, effort.margin / _USUAL_MARGIN), 16))
                most_nearer = _MOST_NEARER * count * allowed.n_rows // allowed.count
                request["effort"] = effort.margin, most_kept, budget + 1, count, most_nearer
            return count, request
        if options.every_row or options.originals is not None:
            request["scan"] = _native.Scan.FULL
        if options.recall < 1:
            low = max(_FEWEST_SIGMAS, NormalDist().inv_cdf(options.recall))
            request["calibration"] = low, max(low + 2, _HIGH_SIGMAS), self.codec.error_shares
        return k, request

    def _budget(self, n_queries: int, k: int, allowed: RowFilter, effort: Effort) -> int:
        """The rows that a walk may score; or 0 if it is expected to need more."""
        budget = min(allowed.count, 2 * allowed.n_rows // VISIT_COST, _MOST_VISITS)
        expected = effort.n_visits * allowed.n_rows / allowed.count
        if 2 * allowed.count < self._n_live + 2 * k and expected:
            scan_cost = allowed.count // (VISIT_COST * min(n_queries, _SHARING))
            budget = min(budget, scan_cost, int(_PATIENCE * expected))
        return budget if expected <= budget else 0


def searched(
    index: _native.Index, Q: Array, k: int, request: dict[str, Any], options: SearchOptions
) -> Nearest:
    """What an index finds for finite queries, which under cosine are not all zeros."""
    values, rows = np.empty((len(Q), k)), np.empty((len(Q), k), np.int64)
    limits, hidden = options.limits, options.own_rows
    is_light = len(Q) == 1 and index.n_rows < FEWEST_TO_SHARE
    n_threads = 1 if is_light else threads.count()
    counts = index.search(
        readable(Q), values, rows, n_threads, limits=limits, hidden=hidden, **request
    )
    if counts is None:
        raise ValueError("a query is beyond the range of float64")
    n_read, foreign = counts
    if foreign >= 0:
        raise ForeignRowError(foreign)
    if limits is None and NO_ROW in rows[:, -1]:
        raise ValueError("the codes are damaged: the distances to them are not numbers")
    return Nearest(values, rows, n_read)
