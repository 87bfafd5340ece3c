"""Pair finders that hold all rows in memory, and list every close pair among them."""

import math
from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim.neighbors.finders.base import Offer, PairFinder, PairSample
from lowdim.neighbors.grid import GridLSH, pairs_among, shape_for
from lowdim.search import tree
from lowdim.search.brute_force import BruteForce
from lowdim.search.radius import Pairs, RadiusQuery


class _InMemoryJoin(PairFinder):
    stops_early = False

    def pairs(self, order: Array, query: RadiusQuery) -> Iterator[Pairs]:
        for a, b, distances in self._all_pairs(order):
            yield Pairs(order[b], order[a], distances).where(a < query.stops[b])

    def _all_pairs(self, order: Array) -> Iterator[Pairs]:
        """The places a < b of rows that may be within the radius, and their distances."""
        raise NotImplementedError


def _can_list(sample: PairSample) -> bool:
    return sample.is_self_join and sample.rows.loadable


class TileJoin(_InMemoryJoin):
    """Exact, by brute force. It suits few rows, and rows that rounding to bytes would merge."""

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        return Offer(sample.tiles_cost(), cls(sample)) if _can_list(sample) else None

    def _all_pairs(self, order: Array) -> Iterator[Pairs]:
        return BruteForce(self.rows.prepared(order)).pairs_within(self.radius)


class TreeJoin(_InMemoryJoin):
    """Exact. It suits rows that vary in few directions."""

    def __init__(self, sample: PairSample) -> None:
        super().__init__(sample)
        self._members, X = sample.members, self.rows.prepared(sample.members)
        self._tree = tree.PrincipalTree(X, sample.axes, self.seed) if tree.can_hold(X) else None

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        # A tree must be built to know its cost, which is worth it only in a large job.
        is_cheap = 2 * tree.tree_work(sample.n, sample.rows.n_features) < to_beat
        if not (_can_list(sample) and is_cheap and sample.axes and tree.may_prune(sample.axes)):
            return None
        finder = cls(sample)
        return Offer(finder._tree.join_work(sample.radius), finder) if finder._tree else None

    def _all_pairs(self, order: Array) -> Iterator[Pairs]:
        built = self._tree if order is self._members else None
        built = built or tree.PrincipalTree(self.rows.prepared(order), None, self.seed)
        return built.pairs_within(self.radius)


class GridJoin(_InMemoryJoin):
    """Finds each pair with a stated probability. It suits sparse rows, and few dimensions."""

    def __init__(self, sample: PairSample, recall: float) -> None:
        super().__init__(sample)
        self._recall = recall

    @classmethod
    def offer(cls, sample: PairSample, recall: float, to_beat: float) -> Offer | None:
        row_cost = sample.entries * (20 if sample.rows.sparse else 1)
        in_range = 1e-9 * sample.rows.largest * math.sqrt(row_cost) < sample.radius < 1e300
        if not (_can_list(sample) and recall < 1 and in_range):
            return None
        shape = shape_for(recall)
        with np.errstate(over="ignore"):
            chance = shape.table_probability(sample.distances / sample.radius).mean()
        hashing = sample.n * (shape.n_projections * (2 * row_cost + 1000) + 20_000)
        checking = sample.n_pairs * chance * (24 * row_cost + 10_000)
        return Offer(shape.n_tables * (hashing + checking), cls(sample, recall))

    def _all_pairs(self, order: Array) -> Iterator[Pairs]:
        X = self.rows.prepared(order)
        return pairs_among(GridLSH(X.shape[1], self.radius, recall=self._recall, seed=self.seed), X)
