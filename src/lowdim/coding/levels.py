"""The levels of the trellis code at each width, fitted to unit Gaussians.

A width of b bits has 2**(b + 1) levels. They are bytes, so that a scan can multiply them as
integers, and narrow widths have small ones, which leaves a query more bits in a 16-bit sum. Files
store the levels that they use, so these may change.
"""

from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array

MOST_BITS = 7  # 256 levels are all the bytes that there are.
PLAIN_BITS = 8  # The width of plain bytes, which have no trellis.
_N_CELLS = _native.CODE_SHAPE[2]


class Quantiser(NamedTuple):
    levels: tuple[int, ...]
    spread: float  # The standard deviation, in units of the levels, that they suit best.
    error: float  # Mean squared error, as a share of the variance.


def _mirrored(upper_half: str) -> tuple[int, ...]:
    upper = tuple(map(int, upper_half.split()))
    return tuple(upper[-1] - level for level in reversed(upper)) + upper


QUANTISERS = {
    1: Quantiser(_mirrored("2 3"), 1.28, 0.305),
    2: Quantiser(_mirrored("16 19 23 29"), 7.79, 0.0852),
    3: Quantiser(_mirrored("32 34 37 40 43 47 52 61"), 12.54, 0.0231),
    4: Quantiser(_mirrored("51 53 55 57 59 61 63 65 67 70 73 76 79 84 90 101"), 17.07, 0.00614),
    5: Quantiser(
        _mirrored(
            "129 131 133 135 137 139 141 143 145 148 150 152 154 157 159 162 "
            "164 167 170 173 176 179 183 186 190 195 200 205 212 220 232 255"
        ),
        36.32,
        0.00159,
    ),
    6: Quantiser(
        _mirrored(
            " ".join(map(str, range(128, 161))) + " 162 163 164 165 167 168 169 171 172 174 175 "
            "177 178 180 182 184 185 187 190 192 194 197 200 203 206 210 214 220 226 236 255"
        ),
        33.0,
        0.000411,
    ),
    7: Quantiser(tuple(range(256)), 35.6, 0.000222),
}
_PLAIN_TOP = 126  # Plain bytes run from 0 to this.


def default_levels() -> Array:
    """A row for each width, which starts with its levels."""
    table = np.zeros((PLAIN_BITS + 1, 256), np.uint8)
    for bits, quantiser in QUANTISERS.items():
        table[bits, : 2 << bits] = quantiser.levels
    table[PLAIN_BITS, -1] = _PLAIN_TOP
    return table


def nearest_levels(table: Array, widths: set[int]) -> Array:
    """For the encoder: each subset's nearest level to every half-integer cell, then its number."""
    out = np.zeros((PLAIN_BITS, 2, _N_CELLS, 4), np.uint8)
    middles = (np.arange(_N_CELLS) + 0.5) / 2
    for bits in widths - {PLAIN_BITS}:
        by_subset = table[bits, : 2 << bits].reshape(-1, 4)
        numbers = 4 * np.abs(middles[:, None, None] - by_subset).argmin(axis=1) + np.arange(4)
        out[bits] = table[bits, numbers], numbers
    return out.view(np.int32).ravel()
