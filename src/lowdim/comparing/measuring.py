"""What each way keeps: of the neighbours among all rows, and of the distances in a sample."""

import math
from collections.abc import Sequence

import numpy as np

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.running import progress
from lowdim.auditing.checking import AuditSettings
from lowdim.comparing.methods import StorageMethod
from lowdim.distances.metrics import normalized
from lowdim.distances.points import Points
from lowdim.quantizing.measuring import scrambled, unscrambled
from lowdim.recall.ground_truth import GroundTruth
from lowdim.recall.tuning import TuningSet
from lowdim.search.engine import Nearest, merged

_N_CLOSE_PAIRS = 500  # Rounding harms close pairs first, so the sample is made of such pairs.


class Measurer:
    """``truth`` has the queries that measure, and ``tuning`` the rows for the sample."""

    def __init__(self, truth: GroundTruth, tuning: TuningSet, k: int, n_candidates: int) -> None:
        self._source, metric, self._truth = truth.source, truth.metric, truth
        self._k, self._n_candidates = k, n_candidates
        near, own = tuning.truth.rows, tuning.truth.queries.own
        close = near[:, :2] if own is None else np.column_stack([own, near[:, 0]])
        self._sample = tuning.pool[np.unique(close[:_N_CLOSE_PAIRS])]
        self._points = Points(normalized(self._sample, metric))
        self.n_pairs = math.comb(self._points.n, 2)

    def shares(self, ways: Sequence[StorageMethod]) -> list[tuple[Array, Array]]:
        """For each way, each query's recall: as found, and after re-ranking."""
        if not ways:
            return []
        queries, k = self._truth.queries, self._k
        depth, asked = queries.depth(self._n_candidates), [w.asked(queries.vectors) for w in ways]
        best: list[list[Nearest]] = [[] for _ in ways]
        total, title = self._source.n_rows * len(ways), f"Searching in {len(ways)} ways"
        with progress.stage(title, total) as advance:

            def search(first: int, block: Rows) -> None:
                order, keys = scrambled(first, block.shape[0])  # So that ties ignore row order.
                block = block[order]
                for way, Q, so_far in zip(ways, asked, best, strict=True):
                    limits = so_far[0].values[:, -1] if first >= depth else None
                    found = way.nearest(block, Q, depth, limits)
                    # Rows beyond the limits are missing, and have any number.
                    found = found._replace(rows=keys.take(found.rows, mode="clip"))
                    so_far[:] = [merged([*so_far, found], depth)]
                    advance(block.shape[0])

            for _ in self._source.map(title, search):
                pass
        found = [queries.others(self._n_candidates, unscrambled(each.rows))[0] for (each,) in best]
        found = [each[:, : min(each.shape[1] for each in found)] for each in found]
        return [
            (right[:, :k].mean(axis=1), np.minimum(right.sum(axis=1), k) / k)
            for right in np.hsplit(self._truth.hits(np.hstack(found), k), len(ways))
        ]

    def distortion(self, way: StorageMethod) -> float:
        """The most by which a ratio of squared distances in the sample differs from 1.

        If a way changes the unit of distances, it is first scaled to a median ratio of 1.
        """
        x, y = self._points, Points(normalized(way.stored(self._sample), way.metric))
        with progress.listening(None):
            audit = AuditSettings(None).run(x, y)
        scale = 1.0
        if not way.keeps_scale:
            rows = np.arange(x.n)
            before, after = (each.squares(rows, np.roll(rows, x.n // 2)).roots() for each in (x, y))
            if (usable := (before > 0) & (after > 0)).any():
                with np.errstate(over="ignore"):
                    scale = float(np.median(after[usable] / before[usable]) ** 2) or 1.0
        return max(1 - audit.min_ratio / scale, audit.max_ratio / scale - 1, 0.0)
