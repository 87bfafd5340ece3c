"""Tiles of rows that are rounded to 8 or 16 bits, with a bound on what that does to distances.

If rounding moves two rows by at most e together, it moves their distance r by at most e, and so its
square by 2re + e².
"""

from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import LARGE, batches, block_size
from lowdim._core.arrays.rows import Array, aligned_zeros, packed
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.running import threads
from lowdim.distances.points import Points, Selection, local_centre
from lowdim.distances.principal import principal_directions

MOST_FEATURES = 2**16  # In longer rows, 32-bit sums leave each value too few bits.
_PANEL, _PAD = _native.SCREEN_SHAPE
_SLACK = 64 * 2.0**-24  # Covers the filter's own arithmetic in float32.
_FLOOR = 2.0**-68  # Covers underflow.
_N_DIRECTIONS, _SAMPLE_ROWS = 16, 128
_LEAST_SHARE = 0.6  # Of the variance. Directions that hold less do not repay their time.
_KEPT_BYTES = 2**28  # Of rounded columns that are kept for later tiles.


class RoundedRows(NamedTuple):
    words: Array  # Two or four values in each uint32.
    steps: Array  # The size of each row's quantization step.
    norms: Array  # Squared lengths after rounding.
    errors: Array  # Bounds on how far rounding has moved each row.
    heads: Array  # A column for each row: its products with the directions that were taken out.


class RoundedTile(NamedTuple):
    """The scaled squared distances of rounded rows, each within ``slack * norms + floor``."""

    rows: RoundedRows
    cols: RoundedRows
    depth: int  # The words of a row.
    is_bytes: bool
    slack: float = _SLACK
    floor: float = _FLOOR

    def strip(self, rows: slice) -> "RoundedTile":
        *parts, heads = self.rows
        parts = [*(each[rows] for each in parts), heads[:, rows]]
        return self._replace(rows=RoundedRows._make(parts))


class Tiler:
    """Makes tiles of dense points. Each call of `tile` may overwrite the result of the last.

    Rows of 16 bits are centred anew for each slice of rows, which suits clustered data. Bytes have
    one centre, so that each row is rounded once. They leave the leading principal
    coordinates as floats if those hold most of the variance, as they do in images.
    """

    def __init__(self, points: Points, is_bytes: bool) -> None:
        self._points, self._is_bytes, d = points, is_bytes, points.X.shape[1]
        self._depth = -(-d // _PAD) * _PAD // (4 if is_bytes else 2)
        self._centre = local_centre(points.X, np.arange(points.n), points.dtype)
        found = _leading_directions(points, self._centre) if is_bytes else np.empty((0, d))
        self._directions = packed(np.pad(found, ((0, 0), (0, -d % _PAD))), points.dtype)
        self._memory: dict[int, Array] = {}  # For rows and for columns, by their panels.
        self._last: tuple[Array, RoundedRows] | None = None
        self._kept: dict[tuple[int, int], RoundedRows] = {}

    def tile(self, rows: Selection, cols: Selection) -> RoundedTile:
        numbers = self._points.numbers(rows)
        if self._last is None or not np.array_equal(self._last[0], numbers):
            if not self._is_bytes:
                self._centre = local_centre(self._points.X, numbers, self._points.dtype)
            self._last = (numbers, self._rows(rows))
        return RoundedTile(self._last[1], self._columns(cols), self._depth, self._is_bytes)

    def _rows(self, rows: Selection) -> RoundedRows:
        if not self._is_bytes:
            return self._rounded(rows, 1)
        columns = self._columns(rows)
        words = self._words(len(columns.steps), 1)
        _native.rows_from_panels(columns.words, self._depth, words, threads.count())
        return columns._replace(words=words)

    def _columns(self, cols: Selection) -> RoundedRows:
        if not (self._is_bytes and isinstance(cols, slice)):
            return self._rounded(cols, _PANEL)
        if (rounded := self._kept.get(key := (cols.start, cols.stop))) is None:
            rounded = self._rounded(cols, _PANEL)
            if (len(self._kept) + 1) * rounded.words.nbytes <= _KEPT_BYTES:
                self._kept[key] = rounded
                del self._memory[_PANEL]
        return rounded

    def _words(self, n: int, panel: int) -> Array:
        """Room for ``n`` rows, in memory that is used again."""
        # A single row has a further word for each run of 16 or more; see round.h.
        n_words = self._depth * panel if panel > 1 else self._depth * 17 // 16
        # An odd number of cache lines apart, so that rows do not crowd a few cache sets.
        width = 16 * (-(-n_words // 16) | 1)
        n_panels = -(-n // 64) * 64 // panel if panel > 1 else n
        if len(self._memory.get(panel, ())) < n_panels * width:
            self._memory[panel] = aligned_zeros(n_panels * width, np.uint32)
        return self._memory[panel][: n_panels * width].reshape(n_panels, width)

    def _rounded(self, rows: Selection, panel: int) -> RoundedRows:
        X, unit = self._points.X[rows], 2.0**-self._points.exponent
        n, words = len(X), self._words(len(X), panel)
        floats = np.empty((3 + len(self._directions), n), np.float32)
        for run in batches(n, panel * block_size(panel * X.shape[1], LARGE)):
            _native.round_rows(
                packed(X[run], self._centre.dtype),
                self._centre,
                unit,
                self._directions,
                self._is_bytes,
                panel,
                (words[run.start // panel :], *floats[:3, run], floats[3:, run]),
                threads.count(),
            )
        return RoundedRows(words, floats[0], floats[1], floats[2], floats[3:])


def _leading_directions(points: Points, centre: Array) -> Array:
    """Unit rows, or none if a sample's leading principal directions hold too little."""
    unit = 2.0**-points.exponent
    sample = evenly_spaced(points.X, _SAMPLE_ROWS).astype(np.float64) * unit
    sample -= centre.astype(np.float64) * unit
    directions, energies = principal_directions(sample, most=_N_DIRECTIONS)
    if energies.sum() <= _LEAST_SHARE * np.vdot(sample, sample):
        return np.empty((0, sample.shape[1]))
    return np.asarray((directions / np.linalg.norm(directions, axis=0)).T)
