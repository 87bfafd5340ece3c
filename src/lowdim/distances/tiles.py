"""Tiles, which are blocks of the distance matrix, and how to cover every pair with them."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array

TILE = 2500  # Not a power of two, whose strides would crowd a few cache sets.


class Tile(NamedTuple):
    """Scaled squared distances ``norms - 2 * gram``, each within ``slack * norms + floor``."""

    gram: Array
    row_norms: Array
    col_norms: Array
    slack: float
    floor: float

    def strip(self, rows: slice) -> "Tile":
        return self._replace(gram=self.gram[rows], row_norms=self.row_norms[rows])


def tile_pairs(n: int, size: int = TILE, cut: int = 0) -> Iterator[tuple[slice, slice]]:
    """Slices of rows and columns that cover each pair i < j once. None crosses row ``cut``."""
    edges = [*range(0, cut, size), *range(cut, n, size), n]
    runs = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    return ((rows, cols) for at, rows in enumerate(runs) for cols in runs[at:])


def pairs_in(rows: slice, cols: slice) -> Array:
    """Flags for the places of a tile that are pairs i < j."""
    shape = (rows.stop - rows.start, cols.stop - cols.start)
    return (1 - np.tri(*shape, dtype=np.uint8)) if rows == cols else np.ones(shape, np.uint8)
