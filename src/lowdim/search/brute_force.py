"""Search by all distances: float32 tiles rule most rows out, and the rest are computed exactly."""

from collections.abc import Iterator

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import batches, block_size
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import progress, threads
from lowdim.distances.points import Points
from lowdim.distances.tiles import TILE, Tile, tile_pairs
from lowdim.search.engine import Nearest, SearchOptions, evened
from lowdim.search.radius import Pairs, gathered

PAIR_OVERHEAD = 100  # What a pair costs beyond its multiply-adds.


class BruteForce:
    """Euclidean search that takes any rows, whatever their magnitudes."""

    def __init__(self, X: Rows) -> None:
        self.points = Points(X)

    def nearest(self, Q: Rows, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        (queries, points), rows = self.points.beside(Q, "queries"), allowed.numbers()
        best = gathered(
            _nearest_to(queries, batch, points, rows, k, options.tie)
            for batch in batches(queries.n, TILE)
        )
        return Nearest(best.distances.reshape(-1, k), best.j.reshape(-1, k), queries.n * len(rows))

    def pairs_within(self, radius: float) -> Iterator[Pairs]:
        """All pairs i < j that may be within ``radius``, a tile at a time."""
        points = self.points
        with np.errstate(over="ignore"):
            limit = np.float32(np.ldexp(radius, -points.exponent) ** 2 * (1 + 1e-6))
        with progress.stage("Comparing all pairs", points.n**2 / 2) as advance:
            for rows, cols in tile_pairs(points.n):
                tile = points.tile(rows, cols)
                a, b = _candidates(tile, np.full((len(tile.gram), 1), limit), tighten=False)
                i, j = rows.start + a, cols.start + b
                i, j = i[i < j], j[i < j]
                yield Pairs(i, j, points.squares(i, j).roots())
                advance(tile.gram.size / (1 + (rows == cols)))


def _candidates(tile: Tile, limits: Array, *, tighten: bool) -> tuple[Array, Array]:
    """The places of a tile that may be within their row's limit, which ``tighten`` lowers."""
    flags = np.empty(tile.gram.shape, np.uint8)
    _native.select(tile, limits, tighten, flags, threads.count())
    a, b = np.divmod(np.flatnonzero(flags.view(bool)), len(tile.col_norms))
    return a, b


def _nearest_to(
    queries: Points, batch: slice, points: Points, rows: Array, k: int, tie: float
) -> Pairs:
    limits = np.full((batch.stop - batch.start, k), np.inf, np.float32)
    best, waiting = gathered([]), []
    for cols in batches(len(rows), TILE):
        tile = queries.tile(batch, cols if len(rows) == points.n else rows[cols], to=points)
        a, b = _candidates(tile, limits, tighten=True)
        sums = tile.row_norms[a].astype(float) + tile.col_norms[b]
        lower_bounds = sums * (1 - tile.slack) - 2 * tile.gram[a, b] - tile.floor
        waiting.append(Pairs(a, rows[cols.start + b], lower_bounds))
        # Candidates wait, because the limits keep falling and may yet rule them out.
        if cols.stop == len(rows) or sum(len(each.i) for each in waiting) > block_size():
            found, waiting = gathered(waiting), []
            i, j, _ = found.where(found.distances <= limits[found.i, 0])
            exact = Pairs(i, j, queries.squares(batch.start + i, j, points).roots())
            best = _least(gathered([best, exact]), k, tie)
    return best


def _least(pairs: Pairs, k: int, tie: float) -> Pairs:
    """The ``k`` nearest pairs of each query i, in order."""
    if tie:
        i, j, distances = pairs.where(np.lexsort((pairs.distances, pairs.i)))
        pairs = Pairs(i, j, evened(distances, i, tie))
    pairs = pairs.where(np.lexsort((pairs.j, pairs.distances, pairs.i)))
    return pairs.where(np.arange(len(pairs.i)) - np.searchsorted(pairs.i, pairs.i) < k)
