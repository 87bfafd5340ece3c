"""The distortion of all pairs, with exact counts and extremes, for about one matrix product.

The matrix of distances is cut into tiles. Each is first computed in 8-bit or 16-bit integers, or in
float32, with a bound on the error, which settles most pairs. A pair stays pending if its ratio may
be an extreme, may lie on either side of 1 ± eps, or was lost to cancellation. Where many such pairs
share rows, those rows are filtered again as a smaller, more precise tile. The rest are computed one
by one in float64.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array
from lowdim._core.running import progress, threads
from lowdim.auditing.screening import Isometry, screen_for
from lowdim.auditing.tally import RatioTally, bins_of
from lowdim.distances.points import Points, Selection
from lowdim.distances.rounded import RoundedTile
from lowdim.distances.tiles import Tile, pairs_in, tile_pairs

ROUNDING = 256  # Units in the last place by which the images of equal rows may differ.
_TIE = 1e-9  # A ratio that cannot beat an extreme by this share of it is not worth computing.
_CROWDED = 32  # One exact pair costs about as much as this many in a tile.
_SMALLEST_TILE = 2**16  # Setting a tile up costs about as much as this many of its pairs.
_PAIR_OVERHEAD = 200  # Filtering a pair takes as long as this many multiply-adds.
_CROWD_PAIRS = 8  # A row with this many pending pairs is worth a place in a second tile.
_FUTILE_SHARE = 0.5  # Of a tile. If more needs a finer filter, the first was not worth its time.
_FUTILE_BYTES = 0.02  # If bytes leave a greater share of the pairs, 16 bits filter them again.
_FLOAT_TYPES = (np.float32, np.float64)
_BYTES, _INT16, _FLOAT32, _FLOAT64 = range(4)  # The levels of the filters.


def scan_work(n_points: int, pair_cost: float) -> float:
    """The multiply-adds, or their equivalent in time, that checking all pairs takes."""
    return math.comb(n_points, 2) * (pair_cost + _PAIR_OVERHEAD)


def exact_ratios(x: Points, y: Points, pairs: Array) -> Array:
    """|y_i - y_j|² / |x_i - x_j|². Identical rows give NaN, or infinity if their images differ."""
    i, j = pairs.T
    before, after = x.squares(i, j), y.squares(i, j)
    with np.errstate(all="ignore"):
        ratios = np.asarray(
            np.ldexp(after.values / before.values, after.exponents - before.exponents)
        )
    parted = np.flatnonzero((before.values == 0) & (after.values > 0))
    if parted.size:
        # BLAS may round equal rows differently, depending on where they stand in the matrix.
        rows, place = np.unique(i[parted], return_inverse=True)
        sizes = np.maximum(y.lengths(rows)[place], np.ldexp(y.largest, -y.exponent))
        gaps = np.ldexp(after.roots()[parted], -y.exponent)
        ratios[parted[gaps <= ROUNDING * np.finfo(y.dtype).eps * sizes]] = np.nan
    return ratios


def scan_all(
    x: Points, y: Points, tally: RatioTally, isometry: Isometry | None = None
) -> RatioTally:
    """Add every pair to ``tally``. ``isometry`` is as in `screen_for`."""
    scan = PairScan(x, y, tally, isometry)
    with progress.stage("Checking all pairs", math.comb(x.n, 2)) as advance:
        for rows, cols in tile_pairs(x.n):
            advance(scan.add_tile(rows, cols))
    return scan.finish()


def _are_too_many(pending: Array, n_pairs: int) -> bool:
    """Whether the pairs that bytes have left cost more one by one than in a tile of 16 bits."""
    return bool(np.count_nonzero(pending) > max(_FUTILE_BYTES * n_pairs, 3 * pending.shape[1]))


class _KernelFilter:
    """Clears the pending flag of each pair that a kernel settles, and counts it until `flush`.

    The kernel's ratio times ``2**shift`` is 1 + ``factor``·(r - 1), for the true ratio r.
    """

    def __init__(
        self, kernel: Callable[..., None], tally: RatioTally, shift: int, factor: float
    ) -> None:
        self._kernel, self._tally, self._shift, self._factor = kernel, tally, shift, factor
        self._counts: Array | None = None

    def sift(self, tiles: Sequence[Tile | RoundedTile], strip: slice, pending: Array) -> None:
        x, y = (tile.strip(strip) for tile in tiles)
        low, high = self._tally.entry_limits
        limits = np.array([(low * (1 - _TIE), high * (1 + _TIE)), self._tally.band])
        with np.errstate(over="ignore"):
            limits = limits if self._factor == 1 else 1 + self._factor * (limits - 1)
            keep, band = (tuple(pair) for pair in np.ldexp(limits, -self._shift).tolist())
        if self._counts is None:
            self._counts = np.zeros((threads.count(), _native.N_BINS + 8), np.int64)
        self._kernel(x, y, keep, band, pending[strip], self._counts)

    def flush(self) -> None:
        if self._counts is None:
            return
        totals, self._counts = self._counts.sum(axis=0), None
        used = np.flatnonzero(totals[: _native.N_BINS])
        ratios = (used << _native.BIN_SHIFT).astype(np.int32).view(np.float32).astype(np.float64)
        with np.errstate(over="ignore"):
            ratios = np.ldexp(ratios, self._shift)
        if self._factor != 1:
            ratios = bins_of(1 + (ratios - 1) / self._factor)
        self._tally.add_bins(ratios, totals[used])
        self._tally.n_checked += int(totals[used].sum())
        self._tally.n_outside += int(totals[_native.N_BINS])


class PairScan:
    """Adds tiles of pairs to a tally. Call `finish` before reading it."""

    def __init__(
        self,
        x: Points,
        y: Points,
        tally: RatioTally,
        isometry: Isometry | None = None,
        *,
        screened: bool = True,
    ) -> None:
        self._x, self._y, self._tally = x, y, tally
        self._screen = screen_for(x, y, isometry) if screened else None
        self._floats = _KernelFilter(_native.sift, tally, 2 * (y.exponent - x.exponent), 1)
        self._integers = self._floats
        if self._screen is not None:
            self._integers = _KernelFilter(
                _native.screen, tally, self._screen.shift, self._screen.factor
            )
        self._n_seen = tally.n_checked
        # If the first filter leaves most pairs pending, the next tiles start with a finer one.
        # The coarse one is tried again after a number of tiles that doubles each time.
        self._level = _FLOAT32 if self._screen is None else _INT16 - self._screen.suits_bytes
        self._coarsest = self._level
        self._patience, self._tiles_to_wait = 1, 0

    def add_tile(self, rows: slice, cols: slice) -> int:
        """Add the pairs between two slices of rows, equal or disjoint. Returns how many."""
        pending = pairs_in(rows, cols)
        i, j = np.arange(rows.start, rows.stop), np.arange(cols.start, cols.stop)
        n_pairs = math.comb(len(i), 2) if rows == cols else pending.size
        tiles_at = cache(partial(self._tiles, rows, cols))  # Each is made when it is first needed.
        start = n_again = 0
        while start < len(i):
            # The first strips of rows are short: until extremes are known, any pair may be one.
            strip = slice(start, start + 1 + max(self._tally.spare, self._n_seen) // len(j))
            n_new, flags = len(i[strip]) * n_pairs // len(i), pending[strip]
            self._n_seen += n_new
            self._filter(self._level).sift(tiles_at(self._level), strip, pending)
            if self._level == _BYTES and _are_too_many(flags, n_new):
                self._integers.sift(tiles_at(_INT16), strip, pending)
                n_again += flags.size
            n_finer = self._refine(i[strip], j, flags)
            n_again += n_finer * (self._level != _BYTES)
            start = strip.stop
        self._choose_level(n_again > _FUTILE_SHARE * pending.size)
        return n_pairs

    def finish(self) -> RatioTally:
        self._floats.flush()
        self._integers.flush()
        return self._tally

    def _filter(self, level: int) -> _KernelFilter:
        return self._integers if level <= _INT16 else self._floats

    def _tiles(self, rows: Selection, cols: Selection, level: int) -> Sequence[Tile | RoundedTile]:
        if level <= _INT16 and self._screen is not None:
            return self._screen.tiles(rows, cols, level == _BYTES)
        dtype = _FLOAT_TYPES[level - _FLOAT32]
        return self._x.tile(rows, cols, dtype), self._y.tile(rows, cols, dtype)

    def _choose_level(self, futile: bool) -> None:
        if futile:
            self._level, self._patience = self._level + 1, 2 * self._patience
            self._tiles_to_wait = self._patience
        elif self._level > self._coarsest:
            self._tiles_to_wait -= 1
            self._level -= self._tiles_to_wait <= 0

    def _refine(self, i: Array, j: Array, pending: Array) -> int:
        """Settle the pending pairs. Returns the size of the first finer tile needed, or 0."""
        flags, n_again = pending.view(bool), 0
        count = int(np.count_nonzero(flags))
        # Many pending pairs usually mean one tight cluster; centring on it ends the cancellation.
        for level in range(self._level + (self._level <= _INT16), _FLOAT64 + 1):
            if count * _CROWDED <= _SMALLEST_TILE:
                break
            rows = np.flatnonzero(pending.sum(axis=1, dtype=np.uint16) >= _CROWD_PAIRS)
            cols = np.flatnonzero(pending.sum(axis=0, dtype=np.uint16) >= _CROWD_PAIRS)
            # Centring a row for a tile costs as much as an exact pair.
            if (count - len(rows) - len(cols)) * _CROWDED <= len(rows) * len(cols):
                break
            crowd = pending.take(rows, axis=0).take(cols, axis=1)
            before = int(np.count_nonzero(crowd))
            if before * _CROWDED <= max(crowd.size, _SMALLEST_TILE):
                break
            self._filter(level).sift(self._tiles(i[rows], j[cols], level), slice(None), crowd)
            pending[np.ix_(rows, cols)] = crowd
            count -= before - int(np.count_nonzero(crowd))
            n_again = n_again or crowd.size * (level > self._level)
        a, b = np.divmod(np.flatnonzero(flags), len(j)) if count else (i[:0], j[:0])
        for block in block_slices(len(a), 2):
            pairs = np.column_stack([i[a[block]], j[b[block]]])
            self._tally.add(pairs, exact_ratios(self._x, self._y, pairs))
        return n_again
