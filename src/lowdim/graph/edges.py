"""Edges as the kernels read them: for each row and place, a row's number in 2, 3 or 4 bytes."""

import numpy as np

from lowdim._core.arrays.growing import grown
from lowdim._core.arrays.rows import Array

NO_EDGE = 2**32 - 1  # In fewer bytes it is still all ones, which is no row's number.


def width_for(n_rows: int) -> int:
    return max(2, -(-n_rows.bit_length() // 8))


def no_edges(n_rows: int, n_places: int) -> Array:
    return np.full((n_rows, n_places, width_for(n_rows)), 255, np.uint8)


def as_bytes(ends: Array, width: int) -> Array:
    """Row numbers of any shape, with one more axis for their bytes."""
    return np.ascontiguousarray(ends.astype("<u4")[..., np.newaxis].view(np.uint8)[..., :width])


def as_numbers(edges: Array) -> Array:
    """The inverse of `as_bytes`."""
    width = edges.shape[-1]
    padded = np.zeros((*edges.shape[:-1], 4), np.uint8)
    padded[..., :width] = edges
    ends = padded.view("<u4")[..., 0]
    ends[ends == 256**width - 1] = NO_EDGE
    return ends


def with_more_rows(edges: Array, n_rows: int) -> Array:
    """With empty places up to ``n_rows``. It may share the memory of the earlier rows."""
    n_before = len(edges)
    if edges.shape[2] < width_for(n_rows):
        edges = as_bytes(as_numbers(edges), width_for(n_rows))
    edges = grown(edges, n_rows)
    edges[n_before:] = 255
    return edges
