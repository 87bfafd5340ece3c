"""Codes in memory, in one of the two layouts that the kernels read.

Rows are only ever appended, so a reader that knows how many it wants needs no lock.
"""

from functools import cached_property
from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array, aligned_zeros
from lowdim.coding.codec import Codec, Encoded
from lowdim.coding.scalars import errors_of

BLOCK = _native.CODE_SHAPE[1]
MOST_ROWS = 2**31 - 2 * BLOCK  # The scan numbers rows in 32 bits.


class CodeStore:
    """Room for ``capacity`` codes. ``lengths`` has a row for each of `Encoded.derived`."""

    scalars: Array
    cells: Array  # A column, which means nothing if the codec has no cells.
    lengths: Array

    def __init__(self, codec: Codec, capacity: int) -> None:
        if capacity > MOST_ROWS:
            raise ValueError(f"codes hold at most {MOST_ROWS:,} rows, got {capacity:,}")
        self.codec, self.capacity, self._n_derived = codec, capacity, n_derived(codec)

    def put(self, first: int, codes: Encoded) -> None:
        raise NotImplementedError

    def take(self, rows: Array) -> Encoded:
        raise NotImplementedError

    def kernel_arrays(self, n_rows: int) -> Any:
        """The first rows as the scan takes them, without their lengths."""
        raise NotImplementedError

    def cell_arrays(self) -> Any:
        """What the kernels need for the codec's cells, if it has any."""
        if (cells := self.codec.cells) is None:
            return None
        return self.codec.rotated_centres, cells.longest, self.cells, self.lengths[2]

    def records(self, rows: Array) -> Array:
        """These codes as a file holds them."""
        return self.codec.to_records(self.take(rows))

    def errors(self, rows: slice) -> Array:
        """Bounds on the distances of rows from their decoded values."""
        return np.asarray(errors_of(self.scalars[rows]) * self.lengths[0, rows].astype(float))

    def with_room_for(self, n_rows: int) -> "CodeStore":
        """This store, or a larger copy with an eighth to spare."""
        if n_rows <= self.capacity:
            return self
        larger = type(self)(self.codec, max(n_rows, min(MOST_ROWS, self.capacity * 9 // 8)))
        for new, old in zip(larger._arrays(), self._arrays(), strict=True):
            new[: len(old)] = old
        return larger

    def _arrays(self) -> list[Array]:
        raise NotImplementedError


class BlockStore(CodeStore):
    """Blocks of rows with their words interleaved, which is what the scan reads fastest."""

    def __init__(self, codec: Codec, capacity: int) -> None:
        super().__init__(codec, size := _whole_blocks(capacity))
        self._blocks = aligned_zeros(size * codec.n_words, np.uint32)
        self.scalars = aligned_zeros(size, np.uint32)
        self.lengths = aligned_zeros(self._n_derived * size, np.float32).reshape(
            self._n_derived, size
        )
        self.cells = np.zeros((size * bool(codec.cells), 1), np.uint8)
        self._offsets = aligned_zeros(size, np.float32) if codec.centering.has_axis else None

    def put(self, first: int, codes: Encoded) -> None:
        rows = np.arange(first, stop := first + len(codes.words))
        self._by_row()[rows // BLOCK, rows % BLOCK] = codes.words
        self.scalars[first:stop] = codes.scalars
        self.lengths[:, first:stop] = codes.derived()
        if self._offsets is not None:
            self._offsets[first:stop] = codes.offsets
        if codes.cells is not None:
            self.cells[first:stop, 0] = codes.cells

    def take(self, rows: Array) -> Encoded:
        words = np.ascontiguousarray(self._by_row()[rows // BLOCK, rows % BLOCK])
        offsets = None if self._offsets is None else self._offsets[rows]
        lengths, rests, *squares = self.lengths[:, rows]
        cells = self.cells[rows, 0] if squares else None
        return Encoded(words, self.scalars[rows], lengths, rests, offsets, cells, *squares)

    def kernel_arrays(self, n_rows: int) -> Any:
        return self._blocks, self.scalars, self._offsets

    def _arrays(self) -> list[Array]:
        offsets = [] if self._offsets is None else [self._offsets]
        return [self._blocks, self.scalars, self.cells, *self.lengths, *offsets]

    def _by_row(self) -> Array:
        return self._blocks.reshape(-1, self.codec.n_words, BLOCK).swapaxes(1, 2)


class RecordStore(CodeStore):
    """One record of bytes after another, as in a file. A graph needs this to read single rows.

    Given ``records``, perhaps with their ``lengths``, it holds just those and does not copy them.
    """

    def __init__(
        self,
        codec: Codec,
        capacity: int,
        records: Array | None = None,
        lengths: Array | None = None,
    ) -> None:
        super().__init__(codec, capacity)
        if records is None:
            records = np.zeros((capacity, codec.n_bytes), np.uint8)
            lengths = np.zeros((self._n_derived, _whole_blocks(capacity)), np.float32)
        self._records, first = records, codec.word_places[codec.n_words]
        self.scalars = records[:, first : first + 4].view(np.uint32)[:, 0]
        self.cells = records[:, -1:]
        if lengths is not None:
            self.lengths = lengths

    @cached_property
    def lengths(self) -> Array:  # type: ignore[override]
        """Computed when they are first needed, since that reads every record."""
        lengths = np.zeros((self._n_derived, _whole_blocks(self.capacity)), np.float32)
        for block in row_blocks(self._records):
            codes = self.codec.from_records(self._records[block])
            lengths[:, block] = codes.derived()
        return lengths

    def put(self, first: int, codes: Encoded) -> None:
        rows = slice(first, first + len(codes.words))
        self._records[rows] = self.codec.to_records(codes)
        self.lengths[:, rows] = codes.derived()

    def take(self, rows: Array) -> Encoded:
        return self.codec.from_records(self._records[rows])

    def records(self, rows: Array) -> Array:
        return np.asarray(self._records[rows])

    def kernel_arrays(self, n_rows: int) -> Any:
        return self._records[:n_rows], self.codec.word_places

    def _arrays(self) -> list[Array]:
        return [self._records, *self.lengths]


def n_derived(codec: Codec) -> int:
    return 2 if codec.cells is None else 3


def _whole_blocks(n_rows: int) -> int:
    return -(-n_rows // BLOCK) * BLOCK
