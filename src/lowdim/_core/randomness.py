"""All randomness: Philox4x32-10, addressed by position. docs/saved-files.md defines it.

A sequence is named by (seed, stream, index). Each use has a stream of its own, so that one seed
can serve them all. The numbers of the streams are part of what a saved seed means.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from lowdim import _native
from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads


class Stream(IntEnum):
    GAUSSIAN = 0
    RADEMACHER = 1
    SPARSE = 2
    HADAMARD = 3
    SAMPLING = 4
    SHRINKING = 5
    SPHERE = 6
    NEIGHBORS = 7
    GRID = 8
    SKETCH = 9
    COMPRESSING = 10
    SIGNS = 11
    QUANTIZING = 12
    FOLD = 13


def words(seed: int, stream: Stream, index: int, count: int) -> Array:
    """The first ``count`` 32-bit words of a sequence."""
    out = np.empty((1, count), np.uint32)
    _native.draw(seed, int(stream), np.array([index], np.int64), 1.0, out, 1)
    return out.reshape(count)


def word_table(seed: int, stream: Stream, indices: slice, count: int) -> Array:
    """A row of `words` for each of a run of indices."""
    out = np.empty((indices.stop - indices.start, count), np.uint32)
    numbers = np.arange(indices.start, indices.stop, dtype=np.int64)
    _native.draw(seed, int(stream), numbers, 1.0, out, threads.count())
    return out


def normals(
    seed: int,
    stream: Stream,
    indices: ArrayLike,
    count: int,
    *,
    scale: float = 1.0,
    dtype: DTypeLike = np.float64,
) -> Array:
    """A row of ``count`` normal numbers, times ``scale``, from the sequence of each index."""
    indices = np.ascontiguousarray(indices, np.int64)
    out = np.empty((len(indices), count), dtype)
    _native.draw(seed, int(stream), indices, scale, out, threads.count())
    return out


def integers(seed: int, stream: Stream, index: int, count: int, limit: int) -> Array:
    """Whole numbers below ``limit``, uniform to within ``limit / 2**64``."""
    drawn = words(seed, stream, index, 2 * count).view(np.uint64)
    return (drawn % np.uint64(limit)).astype(np.int64)


def choice(seed: int, stream: Stream, index: int, count: int, limit: int) -> Array:
    """The ``count`` numbers below ``limit`` (at most 2**31) that draw the least words, in order."""
    keys = np.empty((limit, 2), np.uint32)
    keys[:, 0], keys[:, 1] = np.arange(limit), words(seed, stream, index, limit)
    ranked = keys.view(np.uint64).reshape(limit)
    ranked.partition(count - 1)
    ranked[:count].sort()
    return keys[:count, 0].astype(np.int32)


def next_seed(seed: int, step: int = 1) -> int:
    """The seed of a later draw."""
    return (seed + step) % 2**64
