"""The interface of a pair finder, and the sample from which each estimates its cost.

Costs are counted in multiply-adds of a matrix product. Two cores do some 50 a nanosecond.
"""

import copy
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.blocks import LARGE, block_size
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import uniform_subsets
from lowdim._core.running.forking import cached_property
from lowdim.distances.points import Points
from lowdim.distances.principal import PrincipalAxes, sampled_axes
from lowdim.neighbors.stacked import StackedRows
from lowdim.search.brute_force import PAIR_OVERHEAD
from lowdim.search.radius import Pairs, RadiusQuery

BYTE_COST = 0.55  # The cost of one multiply-add in the scan of rows rounded to bytes.
STUDY_SHARE = 0.05  # The share of a search's cost that may be spent on looking for a cheaper one.
_OPEN_PAIR_COST = 1800  # Of listing a pair for its exact distance.
_SAMPLE_PAIRS, _SAMPLE_ROWS = 4000, 2048


class PairSample:
    """A sample of the rows ``members``, and the distances of random pairs in it.

    With ``n_first``, the pairs are those between the first so many members and the rest.
    """

    def __init__(
        self,
        rows: StackedRows,
        radius: float,
        members: Array,
        n_first: int | None,
        seed: int,
    ) -> None:
        self.rows, self.radius, self.members, self.seed = rows, radius, members, seed
        self.n, self.is_self_join, self.capped = len(members), n_first is None, False
        n = self.n
        self.n_pairs = math.comb(n, 2) if n_first is None else n_first * (n - n_first)
        size = min(n, _SAMPLE_ROWS, max(64, block_size(rows.most_entries, LARGE / 2)), 64 + n // 8)
        self.sampled = members[randomness.choice(seed, randomness.Stream.NEIGHBORS, -1, size, n)]
        self._points = Points(rows.prepared(self.sampled))
        i, j = uniform_subsets(size, 2, _SAMPLE_PAIRS, seed).T
        if n_first is not None:
            across = (self.sampled[i] < members[n_first]) != (self.sampled[j] < members[n_first])
            i, j = (i[across], j[across]) if across.any() else (i, j)
        self.distances = self._points.squares(i, j).roots()
        self._within = self.distances <= radius
        # An estimate of the pairs within the radius, or 0 if the sample met too few.
        self.n_within = self.n_pairs * float(self._within.mean()) * (self._within.sum() >= 20)
        self.entries = max(1.0, self._points.X.size / size)  # Stored values in a typical row.
        self.tile_cost = self._points.cost() + PAIR_OVERHEAD  # Of a pair, by brute force.
        # The cost of reading one candidate pair and computing its distance.
        self.check_cost = (400 if rows.sparse else 150) * self.entries + 10_000

    def as_capped(self) -> "PairSample":
        """The sample for a search that leaves each row after a few pairs.

        The pairs within the radius then cost next to nothing, however many they are.
        """
        capped = copy.copy(self)
        capped.capped = True
        return capped

    def n_candidates(self, chances: Array) -> float:
        """How many of all pairs would be checked, given each sampled pair's chance of that."""
        return self.n_pairs * float(np.mean(chances * ~(self._within & self.capped)))

    def tiles_cost(self) -> float:
        """The cost of brute force, with exact distances for the pairs that float32 leaves open.

        Its error grows with the rows' distance from their mean, so those are many in tight clusters
        that lie far apart.
        """
        tile = self._points.tile(slice(0, 1), slice(0, 1))
        with np.errstate(all="ignore"):
            squares = (self.distances / self.radius) ** 2
            n_open = self.n_candidates(squares <= 1 + tile.slack * np.mean(squares))
        return self.n_pairs * self.tile_cost + n_open * (_OPEN_PAIR_COST + 4 * self.entries)

    @cached_property
    def axes(self) -> PrincipalAxes | None:
        """The principal axes of dense rows, if the search is long enough for them to save time."""
        d, scan = self.rows.n_features, BYTE_COST * self.n_pairs
        if self.rows.sparse or scan <= 4 * self.n * min(d, 256):
            return None
        return sampled_axes(self._points.X, STUDY_SHARE * scan * d)


class PairFinder:
    """Finds the pairs of rows that are within the sample's radius."""

    stops_early = True  # Whether it leaves a row that has had `RadiusQuery.most` candidates.

    def __init__(self, sample: PairSample) -> None:
        self.rows, self.radius, self.seed = sample.rows, sample.radius, sample.seed

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> "Offer | None":
        """A finder with its cost, or None if it cannot serve or cannot get below ``to_beat``."""
        raise NotImplementedError

    def pairs(self, order: Array, query: RadiusQuery) -> Iterator[Pairs]:
        """Compare the row at each place of ``order`` with those at the places before its stop.

        A pair is the later row, the earlier one, and the Euclidean distance of the prepared rows.
        Some may be beyond the radius.
        """
        raise NotImplementedError

    def _checked(self, i: Array, j: Array) -> Pairs:
        distances = self.rows.distances(i, j)
        return Pairs(i, j, distances).where(distances <= self.radius)


class Offer(NamedTuple):
    cost: float
    finder: PairFinder
