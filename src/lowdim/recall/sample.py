"""The queries of a job that chooses a size for a recall: some choose it, and others measure it.

Queries that fitted or chose something would overstate its recall, so the two sets are separate.
"""

import math
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.estimate import Estimate
from lowdim.distances.copies import first_with_hash, row_hashes
from lowdim.recall.estimates import DELTA, lower_bound, recall_estimate, risk_share
from lowdim.recall.ground_truth import Queries

CHEAP_VALUES = 2**26  # Up to this n·d, true neighbours are cheap to find, so jobs use more queries.
_FEWEST_TO_SPLIT = 30  # With fewer given queries, all of them measure, and rows choose.
_MISSES_TO_SHOW = 20  # Queries are enough for a recall if they would miss this many in all.
# Copies are left out of the queries, unless the distinct rows are less than this share of them.
_LEAST_DISTINCT = 0.25
_SAFETY = 1.3  # Standard errors by which a size should clear its target, so that it rarely fails.
_RETRY_MISSES = 0.85  # Retry number t aims for this share, to the power t, of the misses before.


def queries_to_show(recall: float) -> int:
    """The fewest queries whose interval can reach a recall without a far larger size."""
    return math.ceil(_MISSES_TO_SHOW / (1 - recall + 1e-12))


class RecallTarget(NamedTuple):
    """A recall that must be measured on ``n_queries``; or if that is None, on those that tune.

    If ``by_interval``, the whole interval must reach it, and otherwise the measured value.
    """

    recall: float
    n_queries: int | None
    by_interval: bool
    attempt: int = 0

    def is_likely(self, recalls: Array) -> bool:
        """Whether a size with these recalls for the tuning queries is worth measuring."""
        aim = 1 - (1 - self.recall) * _RETRY_MISSES ** math.comb(self.attempt + 1, 2)
        if self.n_queries is None:
            return bool(recalls.mean() >= aim)
        if not self.by_interval:
            return bool(recalls.mean() - _SAFETY * recalls.std() / math.sqrt(len(recalls)) >= aim)
        error = math.sqrt(recalls.var() * (1 / len(recalls) + 1 / self.n_queries))
        expected = lower_bound(np.resize(recalls, self.n_queries), DELTA * risk_share(0))
        return bool(expected - _SAFETY * error >= aim)

    def estimate(self, recalls: Array) -> Estimate:
        """The recall that the measuring queries show at this attempt."""
        return recall_estimate(recalls, exhaustive=self.n_queries is None, attempt=self.attempt)

    def is_met_by(self, measured: Estimate) -> bool:
        return (measured.low if self.by_interval else measured.value) >= self.recall

    def retried(self) -> "RecallTarget":
        """For the next attempt. It knows nothing of the measurement, whose queries stay fresh."""
        return self._replace(attempt=self.attempt + 1)

    def size_after(self, failed: int, step: float) -> int:
        """The least size to try after one has failed. Each attempt multiplies by ``step`` again."""
        return max(failed + 1, math.ceil(failed * step**self.attempt))


class RecallSample:
    """Draws at most ``n_measuring`` and ``n_tuning`` of the ``given`` queries, or else of the rows.

    Read the rows `row_numbers`, perhaps in one pass with others, and hand them to `queries`.

    Attributes
    ----------
    exhaustive : bool
        Whether the rows are so few that all are queries of both sets. The recall is then exact for
        them. Given queries are always a sample of those to come.
    n_measuring : int
        `queries` lowers it if it finds copies among the rows.
    """

    def __init__(
        self,
        n_rows: int,
        given: Rows | None,
        n_measuring: int,
        n_tuning: int,
        seed: int,
        first_row: int = 0,
    ) -> None:
        """It draws among the ``n_rows`` rows from ``first_row`` on."""
        available = n_rows if given is None else given.shape[0]
        count = min(available, n_measuring + n_tuning)
        self._given, self._chosen = given, random_rows(available, count, seed, 1)
        self.exhaustive = given is None and available < n_measuring + n_tuning
        self._rows_tune = given is not None and available < _FEWEST_TO_SPLIT
        self.n_measuring = count - min(n_tuning, count // 3)
        if self.exhaustive or self._rows_tune:
            self.n_measuring = count
        rows = self._chosen
        if given is not None:
            rows = random_rows(n_rows, min(n_rows, n_tuning) * self._rows_tune, seed, 1)
        self.row_numbers = first_row + rows

    def queries(self, rows: Rows) -> tuple[Queries, Queries]:
        """The queries that measure, and those that tune."""
        own = Queries.standing_in(rows, self.row_numbers)
        drawn = own if self._given is None else Queries(self._given[self._chosen], None)
        if self.exhaustive or self._rows_tune:
            return drawn, own
        measuring = drawn.part(slice(self.n_measuring))
        tuning = drawn.part(slice(self.n_measuring, None))
        if self._given is None:
            measuring, tuning = _without_copies(measuring), _without_copies(tuning)
            self.n_measuring = measuring.vectors.shape[0]
        return measuring, tuning

    def target(self, recall: float) -> RecallTarget:
        by_interval = self._given is None or self.n_measuring >= queries_to_show(recall)
        return RecallTarget(recall, None if self.exhaustive else self.n_measuring, by_interval)

    def estimate(self, recalls: Array) -> Estimate:
        """The recall of a size that is measured once, whatever it shows."""
        return recall_estimate(recalls, exhaustive=self.exhaustive)


def _without_copies(rows: Queries) -> Queries:
    """Each distinct row once, unless that leaves too few.

    One row with very many copies would otherwise be most of the sample.
    """
    firsts = np.unique(first_with_hash(row_hashes(rows.vectors)))
    return rows.part(firsts) if len(firsts) >= _LEAST_DISTINCT * rows.vectors.shape[0] else rows


def guarantee_line(measured: Estimate, recall: float) -> str:
    """What may be said of a recall that was asked for."""
    if measured.low >= recall:
        return f"Guarantee: a recall of at least {recall:g} ({measured.evidence})"
    return (
        f"Guarantee: none; the queries are too few to show a recall of {recall:g}, which takes "
        f"about {3 * queries_to_show(recall) // 2:,}"
    )
