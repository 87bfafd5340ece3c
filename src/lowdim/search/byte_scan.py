"""Exact search among uncompressed rows, by a scan of a copy in plain bytes.

The bytes are codes with no trellis, and the rows are their originals: see `code_search`.
"""

from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array, aligned_zeros, readable
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.running import threads
from lowdim.coding.centering import centering_for
from lowdim.coding.codec import LONGEST_HEAD, TAIL_SHARE, UNIT, Codec, Segment
from lowdim.coding.levels import PLAIN_BITS
from lowdim.coding.rotation import NO_REFLECTIONS, reflections_to
from lowdim.coding.scalars import ZERO_ROW
from lowdim.coding.store import BLOCK, lengths_shape
from lowdim.distances.metrics import METRICS, tie_for
from lowdim.distances.principal import PrincipalAxes
from lowdim.search.code_search import searched
from lowdim.search.engine import Nearest, SearchOptions
from lowdim.search.radius import Pairs, RadiusQuery

_CENTRE_ROWS = 512  # The rows whose mean is subtracted before rounding to bytes.


class ByteScan:
    """Exact search among dense rows, which are not copied: their bytes rule most of them out.

    Given their leading principal ``directions``, the scan can mostly stop after those. `within`
    needs ``largest``, the greatest magnitude that its queries have.
    """

    def __init__(
        self, X: Array, metric: str, directions: Array | None = None, largest: float = 0.0
    ) -> None:
        largest = max(largest, float(X.max()), -float(X.min()))
        sample, has_axis = evenly_spaced(X, _CENTRE_ROWS), metric == "inner_product"
        centering = centering_for(sample, metric, has_axis=has_axis, largest=largest)
        reflections = NO_REFLECTIONS if directions is None else reflections_to(directions)
        codec = Codec(centering, [Segment(X.shape[1], PLAIN_BITS, 1 / 16)], 0, reflections)
        store, zero = _in_blocks(X, codec)
        self._X, self._centering = readable(X), centering
        self.index = _native.Index(store, len(X), codec.query_map())
        # Under cosine, the rows that have no direction, which a caller must not allow.
        self.zero = zero if metric == "cosine" else None

    def nearest(self, Q: Array, k: int, allowed: RowFilter, options: SearchOptions) -> Nearest:
        return searched(self.index, Q, k, self.request(allowed, options.tie), options)

    def request(self, allowed: RowFilter, tie: float = 0.0) -> dict[str, Any]:
        """The arguments of the index's search that do not depend on the queries."""
        return {
            "allowed": None if allowed.has_all else (allowed.bits, allowed.count),
            "originals": self._X,
            "tie": tie or tie_for(self._centering.metric),
        }

    def within(self, Q: Array, radius: float, query: RadiusQuery) -> Pairs:
        """Queries, rows within ``radius`` of them, and their distances."""
        unit, Q = self._centering.exponent, readable(Q)
        with np.errstate(over="ignore"):
            square = float(np.minimum(np.ldexp(radius, -unit), 2.0**400) ** 2) * (1 + 2.0**-50)
        i, j, squares = query.run(
            lambda to: self.index.join(Q, self._X, to, threads.count()), square
        )
        return Pairs(i, j, np.ldexp(np.sqrt(squares), unit))


def _in_blocks(X: Array, codec: Codec) -> tuple[_native.Store, Array]:
    """The rows' bytes, with the words of each block of rows interleaved; and the rows of zeros."""
    _, size = shape = lengths_shape(False, len(X))
    blocks, scalars = aligned_zeros(size * codec.n_words, np.uint32), np.zeros(size, np.uint32)
    lengths = np.zeros(shape, np.float32)
    offsets = np.zeros(size, np.float32) if codec.centering.has_axis else None
    by_row = blocks.reshape(-1, codec.n_words, BLOCK).swapaxes(1, 2)
    for some in row_blocks(X):
        codes, rows = codec.encode(X[some])[0], np.arange(some.start, some.stop)
        by_row[rows // BLOCK, rows % BLOCK], scalars[some] = codes.words, codes.scalars
        lengths[:, some] = codes.lengths, codes.tails
        if offsets is not None:
            offsets[some] = codes.offsets
    metric = METRICS.index(codec.centering.metric)
    store = _native.Store(codec.layout, metric, (blocks, scalars, offsets), lengths)
    return store, np.flatnonzero(scalars >= ZERO_ROW)


def head_directions(axes: PrincipalAxes, tail_share: float = TAIL_SHARE) -> Array | None:
    """The directions for a scan to read first: those that leave out ``tail_share`` of the variance.

    They come in whole units. If they are nearly all that there are, the result is None.
    """
    enough = np.flatnonzero(axes.shares[UNIT - 1 :: UNIT] >= 1 - tail_share)
    if not enough.size or (count := UNIT * (1 + enough[0])) > LONGEST_HEAD * len(axes.directions):
        return None
    return axes.directions[:, :count]
