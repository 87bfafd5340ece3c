"""Ratios of triangle areas.

Heron's formula is fast, given the squared sides, but cancels on thin triangles, which are the ones
that matter. For those the height is found from the coordinates, as the residual of one edge
against another, which is as accurate as the edges are.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.blocks import batches, block_size
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress
from lowdim.auditing.sampling import near_groups
from lowdim.auditing.scan import ROUNDING
from lowdim.auditing.tally import RatioTally
from lowdim.distances.points import Points

_THIN = 1e-4  # 16·area² over the longest side⁴, below which Heron's formula loses too many digits.
_FLAT = 64 * np.finfo(np.float64).eps  # Height over length, below which float64 sees no area.
_GROUP = 512  # Nearby rows among which thin triangles are sought.
_TRIANGLE_WORK = 1e5  # Vectorised NumPy on one triangle, in multiply-adds of BLAS.


def areas_work(n_points: int, pair_cost: float) -> float:
    """The equivalent in multiply-adds of checking all triangles."""
    return math.comb(n_points, 3) * _TRIANGLE_WORK + math.comb(n_points, 2) * 30 * pair_cost


def area_ratios(x: Points, y: Points, corners: Array) -> Array:
    """Area after over area before. Flat triangles give NaN, or infinity if they gain an area."""
    edges = [(corners[:, a], corners[:, b]) for a, b in ((1, 2), (0, 2), (0, 1))]
    sides = [np.array([_squares(points, *edge) for edge in edges]) for points in (x, y)]
    return _ratios(x, y, corners, sides[0], sides[1])


def scan_all_areas(x: Points, y: Points, tally: RatioTally) -> RatioTally:
    """Add every triangle to ``tally``."""
    n = x.n
    i, j = np.triu_indices(n, 1)
    tables = np.zeros((2, n, n))
    tables[:, i, j] = _squares(x, i, j), _squares(y, i, j)
    with progress.stage("Checking all triangles", math.comb(n, 3)) as advance:
        for first in range(n - 2):
            later = slice(np.searchsorted(i, first + 1), None)
            b, c = i[later], j[later]
            corners = np.column_stack([np.full(len(b), first), b, c])
            sides = [np.array([table[b, c], table[first, c], table[first, b]]) for table in tables]
            tally.add(corners, _ratios(x, y, corners, sides[0], sides[1]))
            advance(len(b))
    return tally


def thin_triangles(points: Points, n_rows: int, seed: int) -> Array:
    """For about ``n_rows`` rows, the widest and the narrowest angle at it among nearby rows."""
    found = [np.empty((0, 3), np.int64), *itertools.islice(_extreme_angles(points, seed), n_rows)]
    corners = np.sort(np.concatenate(found), axis=1)
    return np.asarray(corners[np.diff(corners, axis=1).all(axis=1)])


def _extreme_angles(points: Points, seed: int) -> Iterator[Array]:
    for group in near_groups(points, _GROUP, seed):
        gram = points.tile(group, group, np.float64).gram
        for apex in range(len(group)):
            moved = gram - gram[apex]
            moved -= moved[:, [apex]]
            lengths = np.sqrt(np.maximum(moved.diagonal(), 0))
            weights = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
            moved *= weights
            moved *= weights[:, np.newaxis]
            np.fill_diagonal(moved, 0)
            ends = np.divmod([moved.argmin(), moved.argmax()], len(group))
            yield group[np.column_stack([[apex, apex], *ends])]


def _squares(points: Points, i: Array, j: Array) -> Array:
    squares = points.squares(i, j)
    return np.asarray(np.ldexp(squares.values, squares.exponents - 2 * points.exponent))


def _ratios(x: Points, y: Points, corners: Array, x_sides: Array, y_sides: Array) -> Array:
    before, after = _areas(x, corners, x_sides), _areas(y, corners, y_sides)
    flat = before <= _FLAT * x_sides.max(axis=0)
    with np.errstate(all="ignore"):
        ratios = np.asarray(np.ldexp(after / before, 2 * (y.exponent - x.exponent)))
    noise = ROUNDING * np.finfo(y.dtype).eps * np.ldexp(y.largest, -y.exponent)
    still_flat = after <= noise * np.sqrt(y.X.shape[1] * y_sides.max(axis=0))
    ratios[flat] = np.where(still_flat[flat], np.nan, np.inf)
    return ratios


def _areas(points: Points, corners: Array, sides: Array) -> Array:
    """``sides[c]`` is the square of the side opposite corner ``c``."""
    a, b, c = sides
    heron = 4 * a * b - (a + b - c) ** 2
    areas = np.sqrt(np.maximum(heron, 0)) / 4
    thin = np.flatnonzero((heron <= _THIN * sides.max(axis=0) ** 2) & (sides.min(axis=0) > 0))
    areas[sides.min(axis=0) == 0] = 0
    # Sparse rows are made dense in all the columns that their block uses, so they take few.
    for block in batches(len(thin), 256 if points.sparse else block_size(3 * points.X.shape[1])):
        some = thin[block]
        # The two shorter sides meet at the corner opposite the longest.
        order = np.take_along_axis(corners[some], np.argsort(sides[:, some], axis=0).T, axis=1)
        areas[some] = _from_coordinates(points, order)
    return np.asarray(areas)


def _from_coordinates(points: Points, corners: Array) -> Array:
    rows = points.X[corners.T.ravel()].astype(np.float64) * 2.0**-points.exponent
    if points.sparse:
        from lowdim._core.arrays.sparse import compact_columns

        rows = compact_columns(rows)[1].toarray()
    far, near, apex = rows.reshape(3, len(corners), -1)
    base, edge = far - apex, near - apex
    length = np.linalg.norm(base, axis=1, keepdims=True)
    base /= length
    for _ in range(2):  # The second pass removes what rounding left along the base.
        edge -= base * np.einsum("ij,ij->i", base, edge)[:, np.newaxis]
    return np.asarray(length[:, 0] * np.linalg.norm(edge, axis=1) / 2)
