"""Rows in k-means cells, and how many cells each must visit to meet most of its neighbours.

A row is a *member* of its nearest cell, and *visits* its nearest few. Two rows meet if one of them
visits the cell of the other.
"""

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import random_rows
from lowdim.coding.k_means import k_means
from lowdim.neighbors.near_lists import RowGroups, ScaledRows, nearest_centres

SAMPLE_A_CELL = 24  # The rows to which a centre is fitted.
_ROUNDS = 3
_CROWDED = 8  # Times the mean size of a cell.


def fitted_centres(sample: ScaledRows, n_cells: int) -> ScaledRows:
    """For rows in random order. There may be fewer, where rows are copies."""

    def nearest(centres: Array) -> Array:
        return nearest_centres(sample, sample.beside(centres), 1)[:, 0].astype(np.int64)

    return sample.beside(k_means(sample.points, len(sample), n_cells, _ROUNDS, nearest))


def centres_for(rows: ScaledRows, n_cells: int, seed: int, draw: int) -> ScaledRows:
    size = min(len(rows), SAMPLE_A_CELL * n_cells)
    return fitted_centres(rows.take(random_rows(len(rows), size, seed, draw)), n_cells)


def visits_to_meet(of_rows: Array, of_neighbors: Array) -> Array:
    """How many visits it takes for each row to meet each of its neighbours.

    The arrays have the nearest cells of each row, and of each of its neighbours. A pair that never
    meets gets one more visit than those have cells.
    """
    of_rows = of_rows[:, np.newaxis]
    meets = (of_rows == of_neighbors[..., :1]) | (of_neighbors == of_rows[..., :1])
    visits: Array = np.where(meets.any(axis=2), 1 + meets.argmax(axis=2), 1 + meets.shape[2])
    return visits


def members_and_visits(cells: Array, n_cells: int) -> tuple[RowGroups, Array]:
    """The members of the cells, and the ``cells`` that each row visits, once crowded ones are cut.

    Only rows that are copies, or nearly so, crowd a cell. So any part of it will do for a visitor.
    """
    n, sizes = len(cells), np.bincount(cells[:, 0], minlength=n_cells)
    most = _CROWDED * max(1, n // n_cells)
    if sizes.max() > most:
        n_parts = np.where(sizes > most, sizes * n_cells // n, 1).astype(np.uint32)
        firsts = np.cumsum(n_parts, dtype=np.uint32) - n_parts
        scattered = np.arange(n, dtype=np.uint32)[:, np.newaxis] * np.uint32(0x9E3779B1) >> 8
        cells, n_cells = firsts[cells] + scattered % n_parts[cells], int(n_parts.sum())
    return RowGroups.by_label(cells[:, :1], n_cells), cells
