"""Search by a scan of all distances: tiles filter, and what passes is computed exactly."""

from collections.abc import Iterator

import numpy as np

from lowdim import _native
from lowdim._core import progress, threads
from lowdim._core.rows import Array, Rows
from lowdim.distances.joining import Pairs, evened
from lowdim.distances.points import Points
from lowdim.distances.tiles import TILE, Tile, tile_pairs

PAIR_OVERHEAD = 100  # What a pair costs beyond its multiply-adds.
_MOST_WAITING = 2**21


def _flagged(tile: Tile, limits: Array, *, tighten: bool) -> tuple[Array, Array]:
    flags = np.empty(tile.gram.shape, np.uint8)
    _native.select(tile, limits, tighten, flags, threads.count())
    a, b = np.divmod(np.flatnonzero(flags.view(bool)), len(tile.col_norms))
    return a, b


def nearest(
    points: Points, Q: Rows, k: int, allowed: Array | None = None, tie: float = 0.0
) -> tuple[Array, Array]:
    """For each query, the distances and numbers of its ``k`` nearest allowed rows, in order.

    ``tie`` is as in `joining.merged`.
    """
    queries, points = points.beside(Q, "queries")
    rows = np.arange(points.n) if allowed is None else np.flatnonzero(allowed)
    runs = [slice(start, min(start + TILE, queries.n)) for start in range(0, queries.n, TILE)]
    with progress.stage("Searching", queries.n * len(rows)) as advance:
        found = [_nearest_to(queries, run, points, rows, k, tie, advance) for run in runs]
    return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])


def _nearest_to(
    queries: Points,
    run: slice,
    points: Points,
    rows: Array,
    k: int,
    tie: float,
    advance: progress.Advance,
) -> tuple[Array, Array]:
    n = run.stop - run.start
    limits = np.full((n, k), np.inf, np.float32)
    best: Pairs = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
    waiting = []
    for start in range(0, len(rows), TILE):
        cols = slice(start, min(start + TILE, len(rows)))
        tile = queries.tile(run, cols if len(rows) == points.n else rows[cols], to=points)
        a, b = _flagged(tile, limits, tighten=True)
        sums = tile.row_norms[a].astype(float) + tile.col_norms[b]
        waiting.append(
            (a, rows[start + b], sums * (1 - tile.slack) - 2 * tile.gram[a, b] - tile.floor)
        )
        if cols.stop == len(rows) or sum(len(each[0]) for each in waiting) > _MOST_WAITING:
            i, j, low = map(np.concatenate, zip(*waiting, strict=True))
            i, j = i[low <= limits[i, 0]], j[low <= limits[i, 0]]
            exact = queries.squares(run.start + i, j, points).roots()
            i, j, exact = map(np.concatenate, zip(best, (i, j, exact), strict=True))
            best = _least(i, j, exact, k, tie)
            waiting.clear()
        advance(n * (cols.stop - start))
    return best[2].reshape(n, k), best[1].reshape(n, k)


def _least(i: Array, j: Array, distances: Array, k: int, tie: float) -> Pairs:
    if tie:
        order = np.lexsort((distances, i))
        i, j, distances = i[order], j[order], evened(distances[order], i[order], tie)
    order = np.lexsort((j, distances, i))
    rank = np.arange(len(i)) - np.searchsorted(i[order], i[order])
    order = order[rank < k]
    return i[order], j[order], distances[order]


def pairs_within(points: Points, radius: float) -> Iterator[Pairs]:
    """All pairs i < j that may be within ``radius``, a tile at a time."""
    with np.errstate(over="ignore"):
        limit = np.float32(np.ldexp(radius, -points.exponent) ** 2 * (1 + 1e-6))
    with progress.stage("Comparing all pairs", points.n**2 / 2) as advance:
        for rows, cols in tile_pairs(points.n):
            tile = points.tile(rows, cols)
            a, b = _flagged(tile, np.full((len(tile.gram), 1), limit), tighten=False)
            i, j = rows.start + a, cols.start + b
            i, j = i[i < j], j[i < j]
            yield i, j, points.squares(i, j).roots()
            advance(tile.gram.size / (1 + (rows == cols)))
