"""What searches return, and how a kernel lists the rows within a radius of each query."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from lowdim._core import checks
from lowdim._core.rows import Array

Pairs: TypeAlias = tuple[Array, Array, Array]  # i, j and their distances.
JoinArrays: TypeAlias = tuple[Array, float, int, Array, Array, Array]

NEIGHBOR = np.dtype([("value", np.float64), ("row", np.int64)])  # As kernels write one.
NO_PAIRS = (np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))
UNLIMITED = 2**62
_FIRST_ROOM = 2**16  # Pairs.


class Nearest(NamedTuple):
    """For each query, rising values and their rows. Missing ones come last, and are infinite.

    A value is a Euclidean distance (for cosine, between unit rows), or a negated inner product.
    """

    values: Array
    rows: Array
    n_read: int = 0  # How many true values were computed.


def merged(parts: Sequence[Nearest], k: int, tie: float = 0.0) -> Nearest:
    """The ``k`` nearest among the results for separate sets of rows, with ties in their order.

    Values that differ by less than the share ``tie`` are made equal.
    """
    if len(parts) == 1 and not tie:
        return parts[0]
    values, rows = np.hstack([p.values for p in parts]), np.hstack([p.rows for p in parts])
    if tie:
        order = np.argsort(values, axis=1)
        values, rows = np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1)
        values = evened(values.ravel(), np.repeat(np.arange(len(rows)), rows.shape[1]), tie)
        values = values.reshape(rows.shape)
    order = np.lexsort((rows, values), axis=1)[:, :k]
    values, rows = np.take_along_axis(values, order, 1), np.take_along_axis(rows, order, 1)
    return Nearest(values, rows, sum(part.n_read for part in parts))


def evened(distances: Array, queries: Array, tie: float) -> Array:
    """Each query's rising distances, with every run of nearly equal ones set to its first."""
    starts = np.ones(len(distances), bool)
    starts[1:] = (queries[1:] != queries[:-1]) | (
        distances[1:] > distances[:-1] * (1 + tie) + 1e-15
    )
    return np.asarray(distances[starts][np.cumsum(starts) - 1])


def joined(
    kernel: Callable[[JoinArrays], int], stops: Array, radius: float, most: int, counts: Array
) -> Pairs:
    """Run a kernel's join: for each query, rows before its stop, until its count reaches ``most``.

    ``counts`` is updated. Returns queries, rows and values, in no particular order.
    """
    room, before = max(_FIRST_ROOM, len(stops)), counts.copy()
    while True:
        pairs, values = np.empty((room, 2), np.int64), np.empty(room)
        room = kernel((stops, radius, most, counts, pairs, values))
        if room <= len(values):
            return pairs[:room, 0].copy(), pairs[:room, 1].copy(), values[:room].copy()
        checks.fits_in_memory(f"{room:,} close pairs", 128 * room, "choose a smaller radius")
        counts[:] = before


def gathered(parts: Iterable[Pairs]) -> Pairs:
    i, j, distances = map(np.concatenate, zip(NO_PAIRS, *parts, strict=True))
    return i, j, distances
