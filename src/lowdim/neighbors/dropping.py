"""Which rows stay when near-duplicates are dropped, and which row stands for each that goes.

Going down the rows, one is dropped if it is within the radius of a row that stayed. If there are
few pairs, they are listed and the rule is applied to the list. Otherwise the rows are cut in two:
the first half is settled, the rows that stay in it drop their neighbours from the second half, and
what is left of that is settled. So a row is compared with the rows that stay, and with few others.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array, as_rows
from lowdim._core.running import progress
from lowdim.neighbors.pair_search import (
    PairCriteria,
    PairSearch,
    checked_criteria,
    first_copies,
    nearest_of,
    search_among_distinct,
    stops_across,
)
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.radius import Pairs, gathered

_LEAST_ROOM = 2**15  # Listing so many pairs is faster than cutting their rows in two.
_FEW_CANDIDATES = 8  # For each row, among other rows. Most rows have no more than these.


def representatives(
    X: Any, radius: float, *, metric: str = "euclidean", recall: float = 1.0, seed: int = 0
) -> Array:
    """For each row, find the row that stands for it once near-duplicates are dropped.

    Going down the rows, one stays unless it is within ``radius`` of a row that stayed, as with
    ``lowdim duplicates --drop``. Unlike `duplicate_groups`, this does not chain: each row is within
    the radius of its representative.

    Parameters
    ----------
    X, radius, metric, seed
        As in `close_pairs`.
    recall : float
        1 is exact. Below it, each pair is found with at least this probability. A missed pair can
        let a row stay, or give it a representative that is not the nearest.

    Returns
    -------
    ndarray of shape (n_rows,)
        A row's own number if it stays, and otherwise that of the nearest earlier row that stays.
        Of equally near rows, the earliest is taken.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.representatives([[0], [1], [2], [3], [1.4]], 1.5)
    array([0, 0, 2, 2, 2])
    """
    criteria = checked_criteria(radius, metric, recall, seed)
    rows = StackedRows([("X", as_rows(X))], criteria.metric)
    return Deduplication(rows, criteria).representatives().j


def drop_by_pairs(stays: Array, later: Array, earlier: Array) -> None:
    """Apply the rule to the mask ``stays``, for pairs that are sorted by their earlier rows."""
    for start, end in pairwise(np.flatnonzero(np.diff(earlier, prepend=-1, append=-1))):
        if stays[earlier[start]]:
            stays[later[start:end]] = False


class Deduplication:
    """The outcome of dropping the near-duplicates among some rows.

    ``wider`` is the outcome for the same rows at a larger radius, whose work may be used again.
    The mask ``stays`` marks the rows that stay.
    """

    def __init__(
        self, rows: StackedRows, criteria: PairCriteria, wider: "Deduplication | None" = None
    ) -> None:
        self._rows, self.criteria = rows, criteria
        self._firsts: Array = wider._firsts if wider else first_copies(rows)
        self._search = search = search_among_distinct(rows, criteria, self._firsts)
        self.stays: Array = self._firsts == np.arange(rows.n_rows)
        self._reasons: list[Pairs] = []
        # The rows that were dropped before they had met every earlier row that stays.
        self._dropped_early = ~self.stays
        self._all_pairs: Pairs | None = None
        if wider and wider._all_pairs is not None:
            self._all_pairs = wider._all_pairs.where(wider._all_pairs.distances <= criteria.limit)
        elif not search.is_crowded(search.members, _LEAST_ROOM):
            self._all_pairs = search.all_pairs()
        if self._all_pairs is not None:
            self._settle_by_list(self._all_pairs)
        else:
            with progress.stage("Dropping rows", len(search.members)) as self._advance:
                self._settle_by_halves(search.members)

    def at_radius(self, radius: float) -> "Deduplication":
        """The outcome at a smaller radius."""
        return Deduplication(self._rows, self.criteria._replace(radius=radius), self)

    def reasons(self) -> Pairs:
        """Each dropped row in order, with some earlier row that stays and is within the radius."""
        dropped = np.flatnonzero(~self.stays)
        firsts = self._firsts[dropped]
        # An identical copy has its first row as the reason, or that row's own reason.
        j, distances = np.arange(len(self.stays)), np.zeros(len(self.stays))
        for part in self._reasons:
            j[part.i], distances[part.i] = part.j, part.distances
        return Pairs(dropped, j[firsts], distances[firsts])

    def representatives(self) -> Pairs:
        """Every row in order, its representative, and their distance."""
        kept = np.flatnonzero(self.stays)
        # An identical copy of a row that stays can have no nearer one.
        asking = np.flatnonzero(self._dropped_early & ~self.stays[self._firsts])
        stops = np.concatenate([np.zeros_like(kept), np.searchsorted(kept, asking)])
        found = self._search.nearest_pairs(np.concatenate([kept, asking]), stops)
        # The reasons count too: below a recall of 1, this search may miss what another found.
        known = [Pairs(kept, kept, np.zeros(len(kept))), self.reasons(), found]
        return nearest_of(gathered(known), self.criteria.metric)

    def _settle(self, rows: Array) -> None:
        """Settle rising rows, none of which is near a row that stays before the first of them."""
        if self._search.is_crowded(rows, _LEAST_ROOM):
            self._settle_by_halves(rows)
        else:
            self._settle_by_list(self._search.some_pairs(rows, np.arange(len(rows)))[0])
            self._advance(len(rows))

    def _settle_by_halves(self, rows: Array) -> None:
        first, second = np.array_split(rows, 2)
        self._settle(first)
        kept = first[self.stays[first]]
        stops = stops_across(len(kept), len(second))
        near = self._search.one_pair_each(np.concatenate([kept, second]), stops)
        self.stays[near.i], self._dropped_early[near.i] = False, True
        self._reasons.append(near)
        self._advance(len(near.i))
        self._settle(second[self.stays[second]])

    def _settle_by_list(self, pairs: Pairs) -> None:
        """Apply the rule to some rows, given all the pairs among them."""
        later, earlier, _ = pairs.where(np.argsort(pairs.j, kind="stable"))
        drop_by_pairs(self.stays, later, earlier)
        self._reasons.append(nearest_of(pairs.where(self.stays[pairs.j]), self.criteria.metric))


class DeduplicationAgainst:
    """As `Deduplication`, but a row is dropped if it is near one of the first ``n_others`` rows.

    Those others are not dropped, and the rest are numbered from 0 in what this class gives out.
    """

    def __init__(
        self,
        rows: StackedRows,
        criteria: PairCriteria,
        n_others: int,
        wider: "DeduplicationAgainst | None" = None,
    ) -> None:
        self._rows, self.criteria, self._n_others = rows, criteria, n_others
        known, asking = gathered([]), np.arange(n_others, rows.n_rows)
        if wider:
            known = wider._pairs.where(wider._pairs.distances <= criteria.limit)
            asking = np.setdiff1d(wider._unsure, known.i)
        order = np.concatenate([np.arange(n_others), asking])
        self._search = search = PairSearch(rows, criteria, order, n_others)
        pairs, full = search.some_pairs(order, search.stops, _FEW_CANDIDATES)
        more = search.one_pair_each(order, np.where(full & ~np.isin(order, pairs.i), n_others, 0))
        self._pairs: Pairs = nearest_of(gathered([known, pairs, more]), criteria.metric)
        # The dropped rows that may have a nearer pair than the one that is known.
        unsure = np.union1d(
            order[full], np.setdiff1d(wider._unsure, asking) if wider else asking[:0]
        )
        self._unsure: Array = np.intersect1d(unsure, self._pairs.i)
        self.stays = np.ones(rows.n_rows - n_others, bool)
        self.stays[self._pairs.i - n_others] = False

    def at_radius(self, radius: float) -> "DeduplicationAgainst":
        criteria = self.criteria._replace(radius=radius)
        return DeduplicationAgainst(self._rows, criteria, self._n_others, self)

    def reasons(self) -> Pairs:
        return self._pairs._replace(i=self._pairs.i - self._n_others)

    def representatives(self) -> Pairs:
        """Each dropped row in order, the nearest of the other rows, and their distance."""
        pairs = self._pairs
        if self._unsure.size:
            others = np.unique(first_copies(self._rows)[: self._n_others])
            stops = stops_across(len(others), len(self._unsure))
            found = self._search.nearest_pairs(np.concatenate([others, self._unsure]), stops)
            pairs = nearest_of(gathered([pairs, found]), self.criteria.metric)
        return pairs._replace(i=pairs.i - self._n_others)
