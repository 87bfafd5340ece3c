"""Centres of k-means cells. Clustered rows are coded as their differences from the nearest."""

import numpy as np

from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim.coding.centering import CenteredRows
from lowdim.coding.k_means import k_means
from lowdim.coding.rotation import PackedMatrix

MOST_CELLS = 256  # A row's cell takes one byte.
_FEWEST_CELLS, _CELL_ROWS = 8, 250
_ROUNDS = 6
_OUTLYING = 8.0  # Rows this many times longer than the median one get no centre of their own.


class CellCentres:
    """Centre j is ``(levels[j] - 128) * steps[j]``, in float32, beside a `Centering`'s own."""

    def __init__(self, levels: Array, steps: Array) -> None:
        self.levels, self.steps = levels, steps
        self.values = (levels.astype(np.float32) - 128) * steps[:, np.newaxis]
        self.squares = np.square(self.values, dtype=np.float64).sum(axis=1)
        self.longest = float(np.sqrt(self.squares.max()))
        self.n_bytes = levels.nbytes + steps.nbytes
        self.matrix = PackedMatrix(self.values.T)

    def __reduce__(self) -> tuple[object, ...]:
        return CellCentres, (self.levels, self.steps)

    @classmethod
    def rounded(cls, centres: Array) -> "CellCentres":
        steps = (np.abs(centres).max(axis=1) / 127).clip(2.0**-60).astype(np.float32)
        return cls((np.rint(centres / steps[:, np.newaxis]) + 128).astype(np.uint8), steps)

    @classmethod
    def fitted(cls, sample: CenteredRows, n_rows: int, seed: int) -> "CellCentres | None":
        """For a sample of ``n_rows`` rows; or None, if those are too few to repay any centres."""
        lengths = np.where(sample.in_range() & ~sample.zero, sample.lengths, np.inf)
        rows = np.flatnonzero((lengths <= _OUTLYING * np.median(lengths)) & (lengths < np.inf))
        count = min(MOST_CELLS, max(_FEWEST_CELLS, n_rows // _CELL_ROWS), len(rows) // 8)
        if count < _FEWEST_CELLS or n_rows <= _CELL_ROWS + _FEWEST_CELLS:
            return None
        rows = rows[random_rows(len(rows), len(rows), seed, 6)]
        points = sample.directions[rows]
        points *= lengths[rows, np.newaxis]

        def nearest(centres: Array) -> Array:
            cells = cls.rounded(centres)
            return np.concatenate([cells.nearest(points[block]) for block in row_blocks(points)])

        return cls.rounded(k_means(points.__getitem__, len(points), count, _ROUNDS, nearest))

    def nearest(self, points: Array) -> Array:
        nearness = self.matrix.times(points)
        nearness -= (self.squares / 2).astype(np.float32)
        return np.asarray(nearness.argmax(axis=1), np.uint8)

    def differences(self, rows: CenteredRows) -> tuple[CenteredRows, Array]:
        """The rows less their nearest centres, and the numbers of those. It uses the rows up."""
        points, in_range = rows.directions, rows.in_range()
        points[~in_range] = 0
        points *= np.where(in_range, rows.lengths, 0).astype(np.float32)[:, np.newaxis]
        cells = self.nearest(points)
        points -= self.values[cells]
        lengths = np.sqrt(np.einsum("ij,ij->i", points, points, dtype=np.float64))
        lengths[lengths < 2.0**-60] = 0
        points /= np.where(lengths, lengths, 1).astype(np.float32)[:, np.newaxis]
        return rows._replace(lengths=np.where(in_range, lengths, rows.lengths)), cells
