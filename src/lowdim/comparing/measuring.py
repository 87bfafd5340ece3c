"""What each way keeps: of the neighbours among all rows, and of the distances in a sample."""

import math
from collections.abc import Sequence

import numpy as np

from lowdim._core import progress
from lowdim._core.rows import Array, Rows
from lowdim._core.sources import RowSource
from lowdim.auditing.checking import Check
from lowdim.auditing.probing import Probe, judged
from lowdim.auditing.recall import without_own
from lowdim.comparing.ways import Way
from lowdim.compressing.bench import Bench
from lowdim.distances.joining import Nearest, merged
from lowdim.distances.metrics import unit_rows
from lowdim.distances.points import Points

_N_CLOSE_PAIRS = 500  # Rounding harms close pairs first, so the sample is made of such pairs.


class Measurer:
    """``probe`` has the queries that measure, and ``bench`` the rows for the sample."""

    def __init__(
        self, source: RowSource, metric: str, probe: Probe, bench: Bench, k: int, n_candidates: int
    ) -> None:
        self._source, self._metric, self._probe = source, metric, probe
        self._k, self._n_candidates = k, n_candidates
        near, own = bench.probe.rows, bench.probe.queries.own
        close = near[:, :2] if own is None else np.column_stack([own, near[:, 0]])
        self._sample = bench.pool[np.unique(close[:_N_CLOSE_PAIRS])]
        self._points = _points(self._sample, metric)
        self.n_pairs = math.comb(self._points.n, 2)

    def shares(self, ways: Sequence[Way]) -> list[tuple[Array, Array]]:
        """For each way, the queries' shares of neighbours kept: as found, and after re-ranking."""
        if not ways:
            return []
        queries, k = self._probe.queries, self._k
        depth, asked = queries.depth(self._n_candidates), [w.asked(queries.vectors) for w in ways]
        best: list[list[Nearest]] = [[] for _ in ways]
        total, title = self._source.n_rows * len(ways), f"Searching in {len(ways)} ways"
        with progress.stage(title, total) as advance:

            def search(first: int, block: Rows) -> None:
                for way, Q, so_far in zip(ways, asked, best, strict=True):
                    limits = so_far[0].values[:, -1] if first >= depth else None
                    found = way.nearest(block, Q, depth, limits)
                    so_far[:] = [merged([*so_far, found._replace(rows=first + found.rows)], depth)]
                    advance(block.shape[0])

            for _ in self._source.map(title, search):
                pass
        found = [without_own(queries.own, each.rows)[0] for (each,) in best]
        return [
            (right[:, :k].mean(axis=1), np.minimum(right.sum(axis=1), k) / k)
            for right in judged(self._source, self._metric, self._probe, k, found)
        ]

    def distortion(self, way: Way) -> float:
        """The most by which a ratio of squared distances in the sample differs from 1.

        A way that has no scale of its own gets the one at which the median ratio is 1.
        """
        x, y = self._points, _points(way.stored(self._sample), way.metric)
        with progress.listening(None):
            audit = Check(None).run(x, y)
        scale = 1.0
        if not way.keeps_scale:
            rows = np.arange(x.n)
            before, after = (each.squares(rows, np.roll(rows, x.n // 2)).roots() for each in (x, y))
            if (usable := (before > 0) & (after > 0)).any():
                with np.errstate(over="ignore"):
                    scale = float(np.median(after[usable] / before[usable]) ** 2) or 1.0
        return max(1 - audit.min_ratio / scale, audit.max_ratio / scale - 1, 0.0)


def _points(X: Rows, metric: str) -> Points:
    return Points(unit_rows(X) if metric == "cosine" else X)
