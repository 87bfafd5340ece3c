"""Codes in memory, as the kernels read them: an array of lines, and one of the records' rests.

Rows are only ever appended, so a reader that knows how many it wants needs no lock.
"""

import numpy as np

from lowdim import _native
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, aligned_zeros, packed
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.coding.codec import SCALAR_BYTES, Encoded
from lowdim.coding.lines import LINE_BYTES
from lowdim.coding.records import RecordFormat
from lowdim.distances.metrics import METRICS

BLOCK = _native.CODE_SHAPE[1]
MOST_ROWS = 2**31 - 2 * BLOCK  # The scan numbers rows in 32 bits.


class CodeStore:
    """Holds ``lines`` and ``rests`` as they are. 64 bytes must be readable after each.

    Two more arrays follow from the codes. A search by lines needs each row's *terms*, and one by
    whole codes its *lengths*; native/search_jobs.h defines both. Unless they are given, the
    kernels work them out when they first need them, and until then they take no memory.
    """

    def __init__(
        self,
        record_format: RecordFormat,
        lines: Array,
        rests: Array,
        terms: Array | None = None,
        lengths: Array | None = None,
    ) -> None:
        self.format, self.codec, self.capacity = record_format, record_format.codec, len(lines)
        self.lines, self.rests, n = lines, rests, len(lines)
        self._n_given = n * (terms is not None), n * (lengths is not None)
        self._terms = np.zeros((n, 2), np.uint32) if terms is None else terms
        shape = lengths_shape(self.codec.cells is not None, n)
        self._lengths = np.zeros(shape, np.float32) if lengths is None else lengths

    @classmethod
    def empty(cls, record_format: RecordFormat, capacity: int) -> "CodeStore":
        if capacity > MOST_ROWS:
            raise ValueError(f"codes hold at most {MOST_ROWS:,} rows, got {capacity:,}")
        # One allocation, since NumPy asks for huge pages only for large ones.
        width, size = record_format.line_bytes, record_format.codec.n_bytes
        memory = aligned_zeros(capacity * size + LINE_BYTES, np.uint8)
        lines = memory[: capacity * width].reshape(capacity, width)
        rests = memory[capacity * width : capacity * size].reshape(capacity, size - width)
        return cls(record_format, lines, rests)

    @cached_property
    def kernel(self) -> _native.Store:
        codec, cells = self.codec, self.codec.cells
        return _native.Store(
            codec.layout,
            METRICS.index(codec.centering.metric),
            (self.lines, self.rests, self.format.places, self.format.cell_place),
            self.format.line_model,
            None if cells is None else (codec.rotated_centres, cells.squares, cells.longest),
            self._terms,
            self._lengths,
            *self._n_given,
        )

    def put(self, first: int, codes: Encoded) -> None:
        offsets, cells = (
            None if each is None else np.ascontiguousarray(each)
            for each in (codes.offsets, codes.cells)
        )
        self.kernel.write(first, codes.words, np.ascontiguousarray(codes.scalars), offsets, cells)

    def encode_row(self, at: int, X: Array) -> bool:
        """`put` the code of one finite row in one native call; or say that it needs more care."""
        if (row_map := self.codec.row_map) is None:
            return False
        return _native.encode_into(self.kernel, at, packed(X, float_type(X.dtype)), row_map)

    def take(self, rows: Array) -> Encoded:
        codec, n_words = self.codec, self.codec.n_words
        words = np.empty((len(rows), len(self.format.places)), np.uint32)
        self.kernel.read(np.ascontiguousarray(rows, np.int64), words, threads.count_for(len(rows)))
        offsets = words[:, -1].view(np.float32) if codec.centering.has_axis else None
        cells = self._bytes(rows, self.format.cell_place, 1)[:, 0] if codec.cells else None
        return codec.completed(
            np.ascontiguousarray(words[:, :n_words]), words[:, n_words], offsets, cells
        )

    def records(self, rows: Array) -> Array:
        return self._bytes(rows, 0, self.codec.n_bytes)

    def scalars(self, rows: slice) -> Array:
        """For each row, its word of scalars, and then the bits of any offset."""
        start, size = self.format.places[self.codec.n_words, 0], 1 + self.codec.centering.has_axis
        return self._bytes(rows, start, SCALAR_BYTES * size).view(np.uint32)

    def terms(self, n_rows: int) -> Array:
        self.kernel.derive_terms(n_rows, threads.count())
        return self._terms[:n_rows]

    def lengths(self, n_rows: int) -> Array:
        """Its first row has the decoded rows' lengths from their centres."""
        self.kernel.derive_lengths(n_rows, threads.count())
        return self._lengths[:, :n_rows]

    def with_room_for(self, n_rows: int) -> "CodeStore":
        """This store, or a larger copy with an eighth to spare."""
        if n_rows <= self.capacity:
            return self
        larger = self.empty(self.format, max(n_rows, min(MOST_ROWS, self.capacity * 9 // 8)))
        larger.lines[: self.capacity], larger.rests[: self.capacity] = self.lines, self.rests
        n = larger.kernel.n_with_terms = self.kernel.n_with_terms
        larger._terms[:n] = self._terms[:n]
        n = larger.kernel.n_with_lengths = self.kernel.n_with_lengths
        larger._lengths[:, :n] = self._lengths[:, :n]
        return larger

    def _bytes(self, rows: Array | slice, start: int, count: int) -> Array:
        """Some bytes of each record."""
        in_rest = slice(*(max(0, at - self.format.line_bytes) for at in (start, start + count)))
        return np.hstack([self.lines[rows, start : start + count], self.rests[rows, in_rest]])


def lengths_shape(has_cells: bool, n_rows: int) -> tuple[int, int]:
    return 2 + has_cells, n_rows + -n_rows % BLOCK
