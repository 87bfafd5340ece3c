"""Choosing a size for a recall, on a small pool of rows that stands in for all."""

import math
from collections.abc import Callable

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sources import ArraySource
from lowdim.coding.rows import CodedRows, Encoder, encoded
from lowdim.recall.ground_truth import GroundTruth, Queries, ground_truth
from lowdim.recall.sample import RecallTarget
from lowdim.search.among_codes import CodeShards

_POOL_VALUES = 3 * 2**24  # The most that the rows of a tuning set have.
_FEWEST_POOL_QUERIES, _FEW_QUERIES = 100, 150


class TuningSet:
    """Some queries, and a ``pool`` of rows that holds the nearest ones of each.

    Only those rows can displace a true neighbour, so recall in the pool is close to that among all.
    The rows of ``truth`` are numbered as in the pool.
    """

    def __init__(self, pool: Rows, truth: GroundTruth, k: int) -> None:
        self.pool, self.k = pool, min(k, truth.rows.shape[1])
        self.truth = truth._replace(source=ArraySource(pool))
        self._recalls: dict[object, Array] = {}

    @classmethod
    def around(cls, truth: GroundTruth, k: int) -> "TuningSet":
        """For as many of the first queries as the pool has room for."""
        source = truth.source
        room = _POOL_VALUES * len(truth.rows) // max(1, truth.queries.vectors.size)
        if source.n_rows <= min(room, 2 * truth.rows.size):
            return cls(source.take(np.arange(source.n_rows)), truth, k)
        truth = truth.part(slice(max(_FEWEST_POOL_QUERIES, room // (truth.rows.shape[1] + 1))))
        queries, rows = truth.queries, np.unique(truth.rows)
        if queries.own is not None and (own_rows := queries.own_rows) is not None:
            rows = np.union1d(rows, queries.own)
            copies = np.where(np.isin(own_rows, rows), np.searchsorted(rows, own_rows), -1)
            queries = Queries(queries.vectors, np.searchsorted(rows, queries.own), copies)
        renumbered = truth._replace(queries=queries, rows=np.searchsorted(rows, truth.rows))
        return cls(source.take(rows), renumbered, k)

    @classmethod
    def within(cls, sample: Array, metric: str, queries: Queries, k: int) -> "TuningSet":
        """With a sample in place of all rows. It ranks codecs, but overstates their recall."""
        return cls(sample, ground_truth(ArraySource(sample), metric, queries, 2 * k), k)

    def recalls(self, encoder: Encoder) -> Array:
        """`code_recalls` in the pool. All encoders must come from one `sizing.CodeSizes`."""
        if (key := signature(encoder)) not in self._recalls:
            self._recalls[key] = code_recalls(encoded(self.pool, encoder), self.truth, self.k)
        return self._recalls[key]

    def is_likely(self, encoder: Encoder, target: RecallTarget) -> bool:
        """`RecallTarget.is_likely`. A few queries decide for a size that is far off."""
        key, has_many_queries = signature(encoder), len(self.truth.rows) > 4 * _FEW_QUERIES
        if has_many_queries and key not in self._recalls:
            coded = encoded(self.pool, encoder)
            few = code_recalls(coded, self.truth.part(slice(_FEW_QUERIES)), self.k)
            error = 5 * (few.std() + 0.02) / math.sqrt(len(few))
            if few.mean() + error < target.recall:
                return False
            if not target.attempt and 1 - few.mean() + error < (1 - target.recall) / 2:
                return True
            self._recalls[key] = code_recalls(coded, self.truth, self.k)
        return target.is_likely(self.recalls(encoder))

    def recall(self, encoder: Encoder) -> float:
        return float(self.recalls(encoder).mean())


def code_recalls(coded: CodedRows, truth: GroundTruth, k: int) -> Array:
    """For each query, the share of its ``k`` nearest rows that a search of the codes finds."""
    found = CodeShards(coded).searcher().nearest(truth.queries.vectors, truth.queries.depth(k))
    return truth.recalls(found.rows, k)


def signature(encoder: Encoder) -> object:
    """Equal for those encoders of one `sizing.CodeSizes` that are the same."""
    base = encoder.base
    return base and (base.segments, len(base.reflections.heads), bool(base.cells), encoder.grade)


def tuning_depth(n_neighbors: int, recall: float) -> int:
    """How many of a query's nearest rows could be taken for neighbours: more at a lower recall."""
    return math.ceil((n_neighbors + 2) * (3 + 30 * (1 - recall)))


def least_size(
    is_likely: Callable[[int], bool],
    failed: int,
    passed: int,
    resolution: float,
    between: Callable[[int, int], float],
) -> int:
    """Bisect from a size that fails and one that passes, until they are within a factor."""
    while passed > max(failed + 1, failed * resolution):
        size = min(passed - 1, max(failed + 1, round(between(failed, passed))))
        failed, passed = (failed, size) if is_likely(size) else (size, passed)
    return passed
