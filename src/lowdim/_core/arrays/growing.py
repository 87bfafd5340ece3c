"""Arrays that only ever grow at the end, so that a reader of their first rows needs no lock."""

from collections.abc import Iterator

import numpy as np

from lowdim._core.arrays.rows import Array


def grown(array: Array, n_rows: int) -> Array:
    """An array of ``n_rows`` that starts with this one's rows. Its other rows are not set.

    It shares their memory if an earlier call left room, and else leaves an eighth to spare. So only
    the longest of the arrays that came from one may be grown.
    """
    memory = array.base
    if not (
        isinstance(memory, np.ndarray)
        and memory.flags.owndata
        and len(memory) >= n_rows
        and (memory.dtype, memory.strides, memory.shape[1:])
        == (array.dtype, array.strides, array.shape[1:])
        and np.may_share_memory(memory[:1], array)  # So they start together.
    ):
        memory = np.empty((max(n_rows, 9 * len(array) // 8 + 8), *array.shape[1:]), array.dtype)
        memory[: len(array)] = array
    return memory[:n_rows]


def appended(array: Array, rows: Array) -> Array:
    """`grown` with these rows at the end, in a type that holds both."""
    if not len(rows):
        return array
    if array.dtype != rows.dtype:
        array = array.astype(np.promote_types(array.dtype, rows.dtype), copy=False)
    longer = grown(array, len(array) + len(rows))
    longer[len(array) :] = rows
    return longer


def stable_parts(n_rows: int) -> Iterator[tuple[int, int]]:
    """A few ranges that cover the rows, of which the longer ones stay the same as rows are added.

    What is built for a range is thus built again only O(log n) times for each row.
    """
    start, size = 0, 8 ** (n_rows.bit_length() // 3 + 1)
    while start < n_rows:
        size //= 8
        if (stop := n_rows if size <= 64 else n_rows // size * size) > start:
            yield start, stop
            start = stop
