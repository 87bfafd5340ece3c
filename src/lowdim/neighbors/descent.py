"""Every row's nearest rows, with more effort until a sample shows the recall.

Rows first meet in cells. Then the neighbours of each row meet each other, as in NN-descent (Dong
and others, 2011). If that is not enough, it goes on with other cells.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim._core.running import progress
from lowdim._native import Meeting
from lowdim.neighbors.cells import centres_for, members_and_visits, visits_to_meet
from lowdim.neighbors.near_lists import (
    EMPTY,
    NearLists,
    RowGroups,
    ScaledRows,
    nearest_centres,
    nearest_rows,
)
from lowdim.recall.estimates import lower_bound, without_own

N_SAMPLED = 1000  # Rows that choose the effort. As many others measure the recall.
_FEWEST_ROWS = 16_000  # Among fewer, an exact search is about as fast.
_CELL_ROWS = 280  # Or half the root of all rows, so that finding a row's cells stays cheap.
_MOST_VISITS = 48
_MOST_MET = 1 / 2  # Of all rows. If each must meet more, an exact search is as fast.
_RECOVERED = 2.4  # By this factor a round among neighbours usually cuts the misses.
_ROUND_VISITS = 10  # It costs about as much as so many visits.
_SHORTEST_LIST = 12  # Shorter lists have too few neighbours' neighbours.
_MOST_FORWARD, _MOST_BACKWARD = 32, 48  # In a row's group: rows that it lists, and that list it.
_MOST_STARTS = 5  # Each with new cells, which may miss half as many as the last.
_ROUND_STEPS = 6  # The recall is checked after each.


def shares_found(squares: Array, true_squares: Array) -> Array:
    """Each row's recall. A row that ties with its last true neighbour counts as one."""
    return np.asarray((squares <= true_squares[:, -1:] * (1 + 2.0**-42)).mean(axis=1))


def sample_size(recall: float) -> int:
    """With too few rows, even finding all their neighbours would not show a high recall."""
    return N_SAMPLED if recall <= 0.98 else round(N_SAMPLED * 0.02 / (1 - recall))


def may_repay(n_rows: int, k: int, recall: float) -> bool:
    return recall < 1 and n_rows > max(_FEWEST_ROWS, 100 * k, 16 * sample_size(recall))


class Descent:
    """``measuring`` has random rows that play no part in choosing the effort."""

    def __init__(self, rows: ScaledRows, k: int, recall: float, seed: int) -> None:
        self._rows, self._k, self._recall, self._seed = rows, k, recall, seed
        self._lists = NearLists(rows, max(k, _SHORTEST_LIST))
        sample = random_rows(len(rows), 2 * sample_size(recall), seed, 20)
        self._tuning, self.measuring = np.split(sample, 2)
        self._draws = itertools.count(21)
        self._members: RowGroups | None = None

    def run(self) -> tuple[Array, Array] | None:
        """Each row's squares and neighbours; or None, if an exact search would be as fast."""
        with progress.stage("Finding the neighbours of a sample"):
            self._true_squares, self._true_rows = self.exact(self._tuning)
        lists, k, missed = self._lists, self._k, min(0.5, _RECOVERED * (1 - self._recall))
        for start in range(_MOST_STARTS):
            if (planned := self._plan(missed / 2**start)) is None:
                break
            for _ in self._steps(*planned):
                found = shares_found(lists.squares[self._tuning, :k], self._true_squares)
                if lower_bound(found) >= self._recall:
                    squares, rows = lists.squares[:, :k], lists.rows[:, :k]
                    if (short := np.flatnonzero(rows[:, -1] == EMPTY)).size:
                        squares[short], rows[short] = self.exact(short)
                    return squares, rows
        return None

    def exact(self, some: Array) -> tuple[Array, Array]:
        """The squares and the true neighbours of some rows."""
        found = nearest_rows(self._rows.take(some), self._rows, self._k + 1, self._members)
        rows, squares = without_own(some, found.rows, found.squares)
        return squares, rows

    def _plan(self, missed: float) -> tuple[ScaledRows, int] | None:
        """Centres, and the visits after which at most this share of neighbours has not met."""
        n = len(self._rows)
        size = max(_CELL_ROWS, math.isqrt(n) // 2, 4 * self._k)
        first_few = self._true_rows[:, :: -(-self._k // 16)]
        with progress.stage("Finding cells"):
            while size < _MOST_MET * n:
                centres = centres_for(self._rows, n // size, self._seed, next(self._draws))
                count = min(_MOST_VISITS, len(centres))
                of_rows, of_neighbors = (
                    nearest_centres(self._rows.take(some.ravel()), centres, count)
                    for some in (self._tuning, first_few)
                )
                visits = visits_to_meet(of_rows, of_neighbors.reshape(len(of_rows), -1, count))
                shares = [1 - missed, 1 - missed / (2 * _RECOVERED)]
                n_visits, enough = np.quantile(visits, shares, method="higher").tolist()
                if enough <= min(count, n_visits + _ROUND_VISITS):
                    n_visits = enough
                if n_visits * size > _MOST_MET * n:
                    break
                if n_visits <= count:
                    return centres, n_visits
                size *= 2
        return None

    def _steps(self, centres: ScaledRows, n_visits: int) -> Iterator[None]:
        """It yields whenever the lists may be good enough."""
        n_spare = min(len(centres), n_visits + n_visits // 2 + 1)
        with progress.stage("Putting rows in cells"):
            cells = nearest_centres(self._rows, centres, n_spare)
            members, cells = members_and_visits(cells, len(centres))
        self._members = members
        # The nearest cells go first, so that few rows from the others get their true distances.
        stops = sorted({1, min(3, n_visits), n_visits})
        with progress.stage("Comparing rows in cells", n_visits) as advance:
            for start, stop in itertools.pairwise([0, *stops]):
                self._visit(members, cells, start, stop, advance)
        yield
        yield from self._round(members)
        with progress.stage("Comparing rows in more cells", n_spare - n_visits) as advance:
            self._visit(members, cells, n_visits, n_spare, advance)
        yield
        yield from self._round(members)

    def _visit(
        self, members: RowGroups, cells: Array, start: int, stop: int, advance: progress.Advance
    ) -> None:
        """Each row visits its cells from ``start`` to ``stop``. Its first is its own."""
        visitors = RowGroups.by_label(cells[:, start:stop], len(members.starts) - 1)
        self._lists.meet(
            Meeting.BOTH_WAYS if start else Meeting.ONE_WAY,
            visitors.numbers,
            members.numbers,
            np.hstack([visitors.spans(), members.spans()]),
            advance=lambda share: advance(share * (stop - start)),
        )

    def _round(self, members: RowGroups) -> Iterator[None]:
        """For each row, the rows that it lists and that list it meet. Near rows go together."""
        n, listed = len(self._rows), self._lists.rows[:, :_MOST_FORWARD]
        forward = np.where(listed == EMPTY, np.arange(n, dtype=np.uint32)[:, np.newaxis], listed)
        backward, starts = RowGroups.by_label(forward, n), np.arange(n) * forward.shape[1]
        tasks = np.column_stack([starts, starts + (listed != EMPTY).sum(axis=1), backward.spans()])
        np.minimum(tasks[:, 3], tasks[:, 2] + _MOST_BACKWARD, out=tasks[:, 3])
        for step in range(_ROUND_STEPS):
            with progress.stage("Comparing neighbours' neighbours", 1) as advance:
                some = tasks[members.numbers[step::_ROUND_STEPS]]
                self._lists.meet(
                    Meeting.ONE_GROUP, forward.ravel(), backward.numbers, some, advance=advance
                )
            yield
