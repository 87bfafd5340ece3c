"""What the strategies share: the rows, the clock, and the best map that has been verified."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core import distortion, randomness
from lowdim._core.arrays.rows import Array, Rows, is_sparse
from lowdim._core.running import progress
from lowdim.auditing.checking import AuditSettings
from lowdim.auditing.result import Audit
from lowdim.auditing.scan import PairScan, scan_work
from lowdim.auditing.tally import RatioTally
from lowdim.distances.points import Points, Selection
from lowdim.distances.tiles import Tile, tile_pairs
from lowdim.projections.base import Projection, adjusted, project_rows
from lowdim.reducing import Reduction

_FEWEST_TO_WITHHOLD = 50  # With fewer rows, all are needed for fitting.
_MOST_WITHHELD = 2000  # Rows.
_CACHE_BYTES = 2**30


class OutOfTimeError(Exception):
    """Unwinds the search at its time limit."""


class CachedPoints(Points):
    """Keeps the tiles of the original distances, which every scan needs, up to a limit."""

    keeps_tiles = True

    def __init__(self, X: Rows) -> None:
        super().__init__(X)
        self._tiles: dict[tuple[int, ...], Tile] = {}

    def tile(
        self,
        rows: Selection,
        cols: Selection,
        dtype: DTypeLike = np.float32,
        to: Points | None = None,
    ) -> Tile:
        if to or dtype != np.float32 or not (isinstance(rows, slice) and isinstance(cols, slice)):
            return super().tile(rows, cols, dtype, to)
        key = (rows.start, rows.stop, cols.start, cols.stop)
        tile = self._tiles.get(key) or super().tile(rows, cols, dtype)
        if sum(kept.gram.nbytes for kept in self._tiles.values()) < _CACHE_BYTES:
            self._tiles[key] = tile
        return tile


class CandidateMap(NamedTuple):
    """A map that is being tried, and the rows that it gives."""

    projection: Projection
    embedding: Array  # In the user's order.
    y: Points  # In the search's order.


class ShrinkSearch:
    """One search. Its rows are shuffled; the first ``n_train`` are what maps are fitted to."""

    def __init__(self, X: Rows, start: Reduction, seed: int, deadline: float) -> None:
        n = X.shape[0]
        self.best, self.seed = start, seed
        self.eps, self.squared = start.plan.eps, start.plan.squared
        self.check = AuditSettings(self.eps, "all", self.squared, seed)
        self.band = distortion.band(self.eps, self.squared)
        self.n_train = n - (min(n // 10, _MOST_WITHHELD) if n >= _FEWEST_TO_WITHHOLD else 0)
        self.order = randomness.choice(seed, randomness.Stream.SHRINKING, 0, n, n)
        self.original, self.X = X, X[self.order]
        # If few tiles would fit in the cache, uncached points are faster: they scan in integers.
        self.x = (CachedPoints if is_sparse(X) or 2 * n * n <= _CACHE_BYTES else Points)(self.X)
        self.first_k = self.k
        self.work = 0.0  # Multiply-adds so far. Budgets count these, so they ignore the clock.
        self.n_tries = start.n_tries
        self._deadline = deadline
        self._cost = self.x.cost()

    @property
    def k(self) -> int:
        """The dimension to beat."""
        return self.best.projection.n_components

    def spend(self, work: float) -> None:
        """Account for work that is about to be done, unless time is up."""
        if time.monotonic() > self._deadline:
            raise OutOfTimeError
        self.work += work

    def scan_work(self, k: int) -> float:
        return scan_work(self.x.n, self._cost + k)

    def trial(self, projection: Projection) -> CandidateMap:
        """Apply a map, with the first map's remedies for rounding (float64, an origin)."""
        self.spend(0)
        self.n_tries += 1
        first = self.best.projection
        projection = adjusted(
            projection,
            feature_names=first.feature_names,
            float64=first.float64,
            origin=first.origin,
        )
        Y = project_rows(projection, self.original)
        return CandidateMap(projection, Y, Points(Y[self.order], "Y"))

    def scan(
        self,
        trial: CandidateMap,
        tally: RatioTally,
        *,
        training: bool = True,
        withheld: bool = True,
        give_up: Callable[[RatioTally], bool] = lambda tally: False,
    ) -> RatioTally:
        """Add the pairs of training rows, or those with a withheld row, or both, to ``tally``.

        ``give_up`` sees the extremes so far, and can end the scan early.
        """
        tiles = [
            (rows, cols)
            for rows, cols in tile_pairs(self.x.n, cut=self.n_train)
            if (training if cols.start < self.n_train else withheld)
        ]
        scan, k = PairScan(self.x, trial.y, tally), trial.projection.n_components
        with progress.stage(f"Best so far {self.k:,}; checking {k:,}", len(tiles)) as advance:
            for rows, cols in tiles:
                self.spend(0)
                self.work += scan.add_tile(rows, cols) * scan_work(2, self._cost + k)
                advance(1)
                if give_up(tally):
                    break
        return scan.finish()

    def holdout(self, trial: CandidateMap, gain: float = 1.0) -> Audit | None:
        """Audit the pairs of withheld rows, under a map that was not fitted to them."""
        if self.n_train == self.x.n:
            return None
        rows = np.sort(self.order[self.n_train :])
        x, y = Points(self.original[rows]), Points(trial.embedding[rows] * gain)
        audit = self.check.run(x, y)
        pairs = tuple(tuple(rows[list(pair)].tolist()) for pair in audit.worst_pairs)
        return replace(audit, worst_pairs=pairs, worst_pair=pairs[0] if pairs else None)

    def offer(self, trial: CandidateMap, tally: RatioTally, holdout: Audit | None) -> bool:
        """Tell whether a scan of all a map's pairs passes, and keep the map if it is the best."""
        assert tally.n_checked + tally.n_identical == math.comb(self.x.n, 2)
        if tally.n_outside:
            return False
        if trial.projection.n_components > self.k:
            return True
        tally.rows = np.sort(self.order[tally.rows], axis=1)
        audit = self.check.summarise(self.x, trial.y, tally)
        fit = {"n_points": self.x.n, "eps": self.eps}
        if holdout is not None and holdout.n_pairs and math.isfinite(holdout.max_ratio):
            share = (holdout.n_violations or 0) / holdout.n_pairs
            fit.update(share=share, min_ratio=holdout.min_ratio, max_ratio=holdout.max_ratio)
        self.best = replace(
            self.best,
            embedding=trial.embedding,
            projection=adjusted(trial.projection, fit_record=fit),
            audit=audit,
            holdout=holdout,
        )
        return True

    def verify(self, projection: Projection, holdout: Audit | None) -> bool:
        """Check all pairs under a map, and keep it if they hold."""
        trial = self.trial(projection)
        return self.offer(trial, self.scan(trial, RatioTally(self.band)), holdout)

    def scan_first(self, y: Points) -> RatioTally:
        """Scan the pairs among the first ``y.n`` rows."""
        scan = PairScan(self.x, y, RatioTally(self.band))
        for rows, cols in tile_pairs(y.n):
            scan.add_tile(rows, cols)
        return scan.finish()
