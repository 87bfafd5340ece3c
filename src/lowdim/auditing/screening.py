"""The first and fastest filters of `scan`: distances of dense rows, rounded to 8 or 16 bits.

Suppose that Y is very close to rows Z with exactly the distances of X, as after rounding or a full
rotation. Then all ratios are so close to 1 that any might be an extreme. So the filter magnifies
the errors, and looks at Z + c·(Y - Z) instead. With E = Y - Z, their squared distances are
|ΔX|² + c·(|ΔY|² - |ΔX|²) + (c² - c)·|ΔE|², so a ratio r becomes 1 + c·(r - 1), and the last term
is a small error.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.rows import Array
from lowdim.distances.points import Points, Selection
from lowdim.distances.rounded import MOST_FEATURES, RoundedTile, Tiler

Isometry: TypeAlias = Callable[[Array], Array]  # Maps float64 rows, keeping their distances.

_FEWEST_PAIRS = 2**18  # Below these, rounding the rows costs more than it saves.
_FEWEST_FEATURES = 48  # Of both sides together.
_FEWEST_FOR_BYTES = 512  # With fewer, the products are not what takes the time.
_MAGNIFIED_ERROR = 0.03  # What the largest error becomes, as a share of the rows' spread.
_LEAST_FACTOR, _MOST_FACTOR = 4.0, 2.0**26  # Bounds on c. The larger resolves nine digits.
_SLOW_ISAS = ("baseline",)  # BLAS is faster there.
_SAMPLE_ROWS = 64


class IntegerScreen:
    """Its tiles' ratios, times ``2**shift``, are 1 + ``factor``·(r - 1) for the true ratio r."""

    def __init__(self, x: Points, y: Points, factor: float = 1.0, floor: float = 0.0) -> None:
        self._points, self._floor = (x, y), floor
        self._tilers: dict[tuple[bool, bool], list[Tiler]] = {}
        self.shift, self.factor = 2 * (y.exponent - x.exponent), factor
        self.suits_bytes = factor == 1 and x.cost() + y.cost() >= _FEWEST_FOR_BYTES

    def tiles(
        self, rows: Selection, cols: Selection, is_bytes: bool
    ) -> tuple[RoundedTile, RoundedTile]:
        # Chosen rows get tilers of their own, so that they do not overwrite a tile that is in use.
        if (key := (is_bytes, isinstance(rows, slice))) not in self._tilers:
            self._tilers[key] = [Tiler(points, is_bytes) for points in self._points]
        x, y = (tiler.tile(rows, cols) for tiler in self._tilers[key])
        return x, y._replace(floor=y.floor + self._floor)


def screen_for(x: Points, y: Points, isometry: Isometry | None = None) -> IntegerScreen | None:
    """A screen, if the rows and the machine suit one. ``isometry`` may take X to nearly Y."""
    widths = (x.X.shape[1], y.X.shape[1])
    if (
        x.sparse
        or y.sparse
        or x.keeps_tiles
        or _native.isa() in _SLOW_ISAS
        or math.comb(min(x.n, y.n), 2) < _FEWEST_PAIRS
        or not (sum(widths) >= _FEWEST_FEATURES and max(widths) <= MOST_FEATURES)
    ):
        return None
    if widths[0] == widths[1] and x.n == y.n and max(abs(x.exponent), abs(y.exponent)) < 100:
        return _magnified(x, y, isometry or (lambda X: X)) or IntegerScreen(x, y)
    return IntegerScreen(x, y)


def _magnified(x: Points, y: Points, isometry: Isometry) -> IntegerScreen | None:
    def errors(rows: slice) -> tuple[Array, Array, float]:
        Z = isometry(x.X[rows].astype(np.float64))
        E = y.X[rows] - Z
        return Z, E, float(np.linalg.norm(E, axis=1).max())

    Z, _, typical = errors(slice(None, None, -(-x.n // _SAMPLE_ROWS)))
    centre = np.median(Z, axis=0)
    spread = float(np.median(np.linalg.norm(Z - centre, axis=1)))
    factor = min(_MOST_FACTOR, _MAGNIFIED_ERROR * spread / (typical or 1e-300))
    if factor < _LEAST_FACTOR:
        return None
    magnified, largest = np.empty(y.X.shape), 0.0
    for block in row_blocks(magnified, CACHED):
        Z, E, error = errors(block)
        magnified[block], largest = (Z - centre) + factor * E, max(largest, error)
    points = Points(magnified)
    floor = 1.01 * np.ldexp(2 * factor * largest, -points.exponent) ** 2
    return IntegerScreen(x, points, factor, float(floor))
