"""A search for close pairs in the user's metric, by the finder that is estimated to be fastest."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import checks, randomness
from lowdim._core.arrays.blocks import batches
from lowdim._core.arrays.rows import Array
from lowdim._core.running.forking import cached_property
from lowdim.distances import metrics
from lowdim.distances.copies import first_with_hash, row_hashes
from lowdim.neighbors.finders.base import PairFinder, PairSample
from lowdim.neighbors.finders.choosing import cheapest_finder
from lowdim.neighbors.finders.scan import ScanJoin
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.radius import UNLIMITED, Pairs, RadiusQuery, gathered

_PAIR_BYTES = 128  # For a pair that is found, with the copies that sorting makes.
_ROOM_A_ROW = 16  # Listing so many pairs for each row costs about as much as searching does.
_SAMPLED_PAIRS = 64  # The pairs that a sample should hold if the rows are just crowded.
_FEW_ROWS = 1024  # Scanning so many is faster than starting any other finder.
_MOST_CANDIDATES = 64  # For each row, in the first search for its nearest.


class PairCriteria(NamedTuple):
    """What counts as close, and how surely a close pair must be found."""

    radius: float
    metric: str
    recall: float
    seed: int

    @property
    def limit(self) -> float:
        """The radius, with room for rounding."""
        return metrics.radius_limit(self.radius, self.metric)


def checked_criteria(radius: Any, metric: Any, recall: Any, seed: Any) -> PairCriteria:
    metric, recall = metrics.check_metric(metric), checks.probability("recall", recall)
    return PairCriteria(metrics.checked_radius(radius), metric, recall, checks.seed(seed))


class PairSearch:
    """Finds close pairs among the rows ``members``, whose numbers rise.

    With ``n_first``, the pairs are those between the first so many members and the rest. A pair is
    its later row, its earlier row, and their distance.

    Several methods take ``order`` and ``stops``. The row ``order[p]`` is then compared with the
    rows ``order[:stops[p]]``, where ``stops[p] <= p``.
    """

    def __init__(
        self,
        rows: StackedRows,
        criteria: PairCriteria,
        members: Array,
        n_first: int | None = None,
    ) -> None:
        self.criteria, self.members, n = criteria, members, len(members)
        self.stops = np.arange(n) if n_first is None else stops_across(n_first, n - n_first)
        self._rows, self._n_first = rows, n_first
        self._chosen: PairFinder | None = None

    def all_pairs(self) -> Pairs:
        """Every pair. It refuses if they would not fit in memory."""
        if not self.stops.any():
            return gathered([])
        self._require_room(self._sample.n_within, "about")
        parts, count = [], 0
        for part in self._found(
            self._finder(capped=False), self.members, RadiusQuery.of(self.stops)
        ):
            parts.append(part)
            self._require_room(count := count + len(part.i), "more than")
        return gathered(parts)

    def is_crowded(self, rows: Array, least_room: int) -> bool:
        """Whether ``rows`` have too many pairs among them to list, judging by a random sample.

        There is room for a few pairs a row, and for ``least_room`` in any case.
        """
        n, room = len(rows), max(least_room, _ROOM_A_ROW * len(rows))
        if math.comb(n, 2) <= room:
            return False
        size = min(n, math.ceil(n * math.sqrt(_SAMPLED_PAIRS / room)))
        some = rows[randomness.choice(self.criteria.seed, randomness.Stream.NEIGHBORS, -2, size, n)]
        query = RadiusQuery.of(np.arange(size), _SAMPLED_PAIRS)
        count = sum(len(part.i) for part in self._found(self._scan, some, query))
        return count * math.comb(n, 2) > room * math.comb(size, 2)

    def some_pairs(self, order: Array, stops: Array, most: int = UNLIMITED) -> tuple[Pairs, Array]:
        """The pairs among the first ``most`` candidates of each row, and a mask of the *full* rows.

        A row is full if it had that many candidates, so it may have more pairs.
        """
        query = RadiusQuery.of(stops, most)
        if not stops.any():
            return gathered([]), query.full()
        finder = self._scan if stops.max() <= _FEW_ROWS else self._finder(capped=True)
        return gathered(self._found(finder, order, query)), query.full()

    def one_pair_each(self, order: Array, stops: Array) -> Pairs:
        """One pair for each row that has any, by rising row."""
        parts, most = [], 1
        while stops.any():  # A row's first candidates may all turn out to be beyond the radius.
            pairs, full = self.some_pairs(order, stops, most)
            parts.append(pairs)
            stops, most = np.where(full & ~np.isin(order, pairs.i), stops, 0), 32 * most
        return nearest_of(gathered(parts), self.criteria.metric)

    def nearest_pairs(self, order: Array, stops: Array) -> Pairs:
        """The nearest pair of each row that has any, by rising row."""
        pairs, full = self.some_pairs(order, stops, _MOST_CANDIDATES)
        nearest = partial(nearest_of, metric=self.criteria.metric)
        pairs, asking, stops = nearest(pairs), order[full], stops[full]
        # The rows with more candidates meet a few rows at a time, which bounds the memory.
        for batch in batches(int(stops.max(initial=0)), 4 * _MOST_CANDIDATES):
            few = order[batch]
            within = np.concatenate([np.zeros_like(few), np.clip(stops - batch.start, 0, len(few))])
            parts = self._found(self._scan, np.concatenate([few, asking]), RadiusQuery.of(within))
            pairs = nearest(gathered([pairs, *map(nearest, parts)]))
        return pairs

    @cached_property
    def _sample(self) -> PairSample:
        criteria = self.criteria
        reach = metrics.to_euclidean(criteria.limit, criteria.metric) * (1 + 1e-15)
        return PairSample(self._rows, reach, self.members, self._n_first, criteria.seed)

    def _finder(self, *, capped: bool) -> PairFinder:
        """The cheapest finder. It is used again where it can be, since it has hashed the rows."""
        if self._chosen is None or (capped and not self._chosen.stops_early):
            sample = self._sample.as_capped() if capped else self._sample
            self._chosen = cheapest_finder(sample, self.criteria.recall)
        return self._chosen

    @cached_property
    def _scan(self) -> ScanJoin:
        """The finder that starts fastest."""
        return ScanJoin(self._sample)

    def _found(self, finder: PairFinder, order: Array, query: RadiusQuery) -> Iterator[Pairs]:
        """A finder's pairs that are within the radius, with their distances in the metric."""
        criteria = self.criteria
        for i, j, lengths in finder.pairs(order, query):
            distances = metrics.from_euclidean(lengths, criteria.metric)
            within = distances <= criteria.limit
            yield Pairs(i, j, np.minimum(distances, criteria.radius)).where(within)

    def _require_room(self, count: float, about: str) -> None:
        checks.fits_in_memory(
            f"radius {self.criteria.radius:g} matches {about} {count:,.0f} pairs of the "
            f"{len(self.members):,} rows, which",
            _PAIR_BYTES * count,
            "choose a smaller radius, or list no pairs: duplicate_groups, --groups or --drop",
        )


def stops_across(n_first: int, n_rest: int) -> Array:
    """The stops that compare each of the last ``n_rest`` rows with the first ``n_first``."""
    return np.repeat([0, n_first], [n_first, n_rest])


def nearest_of(pairs: Pairs, metric: str) -> Pairs:
    """Each later row's nearest pair, by rising row. A tie goes to the earliest row."""
    pairs = pairs.where(np.argsort(pairs.i, kind="stable"))
    starts = np.flatnonzero(np.diff(pairs.i, prepend=-1))
    least = np.minimum.reduceat(pairs.distances, starts)
    # Distances that differ only by the rounding of normalised rows are a tie.
    limits = np.repeat(least * (1 + metrics.tie_for(metric)), np.diff(starts, append=len(pairs.i)))
    pairs = pairs.where(pairs.distances <= limits)
    pairs = pairs.where(np.lexsort((pairs.j, pairs.i)))
    return pairs.where(np.diff(pairs.i, prepend=-1) > 0)


def first_copies(rows: StackedRows) -> Array:
    """For each row, the first row that is identical to it."""
    hashes = np.empty((rows.n_rows, 2), np.uint64)
    return first_with_hash(rows.each_row("Finding identical rows", row_hashes, hashes))


def search_among_distinct(rows: StackedRows, criteria: PairCriteria, firsts: Array) -> PairSearch:
    """A search among the rows that are their own `first_copies`."""
    distinct = np.flatnonzero(firsts == np.arange(rows.n_rows))
    # At radius 0, distinct rows have no pairs.
    return PairSearch(rows, criteria, distinct if criteria.limit else distinct[:0])
