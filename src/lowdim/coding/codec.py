"""Rows to codes and back.

A code is the trellis-coded direction y of a row, with a scale that gives y the row's true length.
So the error of a decoded row is nearly at right angles to the row, in a random direction, and
hardly shows in its product with any query. This is after RaBitQ (Gao and Long, 2024) and EDEN
(Vargaftik and others, 2022), which scale y a little more, to make that product unbiased.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.coding import scalars
from lowdim.coding.cells import CellCentres
from lowdim.coding.centering import LONGEST, Centering
from lowdim.coding.levels import PLAIN_BITS, QUANTISERS, default_levels, nearest_levels
from lowdim.coding.rotation import NO_REFLECTIONS, PackedMatrix, Reflections, Rotation

UNIT = _native.CODE_SHAPE[0]  # Coordinates that share a word of each bit plane.
SCALAR_BYTES = 4  # For the word of scalars; an offset takes as many again.
# The scan's head holds all but this share of the variance, if it then is at most that share of all.
TAIL_SHARE, LONGEST_HEAD = 0.04, 0.88
_HEADER_BYTES = 700  # About what a codec takes in a file beside its centre and its reflections.


class Segment(NamedTuple):
    """A run of rotated coordinates that have one width and one scale."""

    size: int
    bits: int
    scale: float  # Of one step between the bytes that are its levels.

    @property
    def n_bytes(self) -> int:
        return self.bits * -(-self.size // 8)


class Word(NamedTuple):
    """One bit plane of one unit."""

    segment: Segment
    first: int  # Its first coordinate.
    size: int
    rank: int  # 0 for the plane of the top bits of the levels' numbers, and last for the path bits.
    starts_segment: bool

    @property
    def n_bytes(self) -> int:
        return -(-self.size // 8)


class Encoded(NamedTuple):
    """Codes, one a row."""

    words: Array
    scalars: Array
    # The lengths of the decoded rows from the centre, and of their parts after the head. They
    # follow from the other two.
    lengths: Array
    tails: Array
    offsets: Array | None
    cells: Array | None = None

    def take(self, rows: Array | slice) -> "Encoded":
        return Encoded._make(None if each is None else each[rows] for each in self)

    def checked(self) -> "Encoded":
        """These codes, if their sizes are ones that encoding gives."""
        offsets = 0 if self.offsets is None else np.abs(self.offsets)
        if not (np.maximum(self.lengths, offsets) <= 2 * LONGEST).all():
            raise ValueError("the codes are damaged: the length of one is out of range")
        return self

    def errors(self) -> Array:
        """Bounds on the distances between the rows and their decoded values."""
        return np.asarray(scalars.errors_of(self.scalars) * self.lengths.astype(np.float64))


def concatenated(parts: Sequence[Encoded]) -> Encoded:
    return Encoded._make(
        None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True)
    )


class Codec:
    """Everything that codes share. The segments before ``len(reflections.heads)`` are principal."""

    def __init__(
        self,
        centering: Centering,
        segments: Sequence[Segment],
        seed: int,
        reflections: Reflections = NO_REFLECTIONS,
        levels: Array | None = None,
        cells: CellCentres | None = None,
    ) -> None:
        self.centering, self.segments, self.seed = centering, tuple(segments), seed
        self.reflections, self.cells = reflections, cells
        self.levels = default_levels() if levels is None else levels
        self.n_features = d = len(centering.centre)
        self.n_kept = sum(segment.size for segment in segments)
        self.n_words = sum(s.bits * -(-s.size // UNIT) for s in segments)
        self.n_bytes = sum(s.n_bytes for s in segments) + SCALAR_BYTES * (1 + centering.has_axis)
        self.shared_bytes = _HEADER_BYTES + reflections.tails.size + 4 * d
        if cells is not None:
            self.n_bytes += 1
            self.shared_bytes += cells.n_bytes
        shapes = np.array([(s.size, s.bits) for s in segments], np.int64)
        scales, k = np.array([s.scale for s in segments], np.float32), len(reflections.heads)
        self.rotation = None
        if segments[0].bits == PLAIN_BITS:
            # Plain bytes are never saved. If they have principal directions, those are the head.
            self.layout = (shapes, scales, self.levels, -(-(k or d) // UNIT))
            self.rotation = Rotation(d, d, [k, d - k], reflections, seed) if k else None
        else:
            self.layout = (shapes, scales, self.levels, self._head_units())
            runs = shapes[np.cumsum(shapes[:, 0]) <= k, 0].tolist() + [d - k] * (self.n_kept > k)
            self.rotation = Rotation(d, self.n_kept, runs, reflections, seed)
        # Rounding a direction to float32, and rotating it.
        self.rounding = 2.0**-23 + (self.rotation.error if self.rotation else 0)

    def __reduce__(self) -> tuple[object, ...]:
        return Codec, (
            self.centering,
            self.segments,
            self.seed,
            self.reflections,
            self.levels,
            self.cells,
        )

    def rotated(self, directions: Array) -> Array:
        """The kept coordinates of float32 directions, which may be used up."""
        return self.rotation.forward(directions) if self.rotation else directions

    def query_map(self, in_one_step: bool = False) -> tuple[int, Array, Any, float]:
        """How `_native.Index` prepares queries. It applies one matrix, or else calls back."""
        rotate: Any = self.rotation and self._rotated_queries
        if self.rotation and (in_one_step or self.rotation.in_one_step):
            rotate = self._query_matrix.strips
        return self.centering.exponent, self.centering.centre, rotate, self.rounding

    @cached_property
    def row_map(self) -> tuple[float, Array, float, Array, Any] | None:
        """How `_native.encode_into` does what `encode` does; or None, if that has more steps."""
        if self.cells is not None or self.rotation is None or not self.rotation.in_one_step:
            return None
        unit, centre = 2.0**-self.centering.exponent, self.centering.centre
        return unit, centre, LONGEST, self.rotation.matrix.strips, self._tables

    def _rotated_queries(self, directions: Array) -> Array:
        """`rotated` directions, each followed by its products with any centres."""
        if self.cells is None:
            return self.rotated(directions)
        products = self.cells.matrix.times(directions)
        return np.hstack([self.rotated(directions), products])

    @cached_property
    def _query_matrix(self) -> PackedMatrix:
        """`_rotated_queries` as one matrix."""
        assert self.rotation is not None
        if self.cells is None:
            return self.rotation.matrix
        return PackedMatrix(np.hstack([self.rotation.whole(), self.cells.values.T]))

    @cached_property
    def rotated_centres(self) -> Array:
        assert self.cells is not None
        return np.ascontiguousarray(self.rotated(self.cells.values.copy()))

    def encode(self, X: Array, name: str = "X", first_row: int = 0) -> tuple[Encoded, Array]:
        """The codes of dense rows, and whether each row was in range. Others become the centre."""
        rows, cells = self.centering.split(X, name, first_row), None
        if self.cells is not None:
            rows, cells = self.cells.differences(rows)
        in_range, n = rows.in_range(), len(X)
        words, word = np.empty((n, self.n_words), np.uint32), np.empty(n, np.uint32)
        lengths, zero = np.where(in_range, rows.lengths, 0), rows.zero.view(np.uint8)
        coordinates, n_threads = self.rotated(rows.directions), threads.count_for(n)
        _native.encode(
            self.layout, self._tables, coordinates, lengths, zero, words, word, n_threads
        )
        offsets = None if rows.offsets is None else np.where(in_range, rows.offsets, 0).astype("f4")
        return self.completed(words, word, offsets, cells), in_range

    def completed(
        self, words: Array, word: Array, offsets: Array | None, cells: Array | None
    ) -> Encoded:
        """Codes with their lengths, from what is saved of them. A cell's number may be damaged."""
        n, word = len(words), np.ascontiguousarray(word)
        lengths, no_values = np.empty((2, n), np.float32), np.empty((n, 0), np.float32)
        _native.decode(self.layout, words, word, no_values, lengths, threads.count_for(n))
        if self.cells is not None and cells is not None:
            cells = np.minimum(cells, len(self.cells.steps) - 1)
        return Encoded(words, word, lengths[0], lengths[1], offsets, cells)

    def decode(self, codes: Encoded) -> Array:
        """The rows that codes stand for, as float64 in the centering's unit."""
        assert self.rotation is not None
        n = len(codes.words)
        coordinates = np.empty((n, self.n_kept), np.float32)
        word, lengths = np.ascontiguousarray(codes.scalars), np.empty((2, n), np.float32)
        _native.decode(self.layout, codes.words, word, coordinates, lengths, threads.count_for(n))
        scales = scalars.scales_of(codes.scalars).astype(np.float64)[:, np.newaxis]
        rows = self.rotation.backward(coordinates) * scales
        if self.cells is not None:
            rows += self.cells.values[codes.cells]
        rows = self.centering.joined(rows, codes.offsets)
        rows[codes.scalars >= scalars.ZERO_ROW] = 0
        return rows

    def within_errors(self, codes: Encoded, X: Array) -> Array:
        """Whether each row is as near to its decoded code as the code's bound on its error says."""
        with np.errstate(all="ignore"):
            gaps = np.linalg.norm(self.centering.scaled(X) - self.decode(codes), axis=1)
        # Decoding adds the centre, which rounds in proportion to it and not to the row's length.
        rounding = 2.0**-40 + 2.0**-51 * np.linalg.norm(self.centering.centre)
        rounding += 0 if codes.offsets is None else 2.0**-22 * np.abs(codes.offsets)
        rounding += 0 if self.cells is None else 2.0**-20 * self.cells.longest
        return np.asarray(gaps <= codes.errors() + self.rounding * codes.lengths + rounding)

    def to_records(self, codes: Encoded) -> Array:
        """Codes as plain records, which docs/saved-files.md defines."""
        numbers = [codes.scalars] if codes.offsets is None else [codes.scalars, codes.offsets]
        tails = [np.ascontiguousarray(each).view(np.uint8).reshape(-1, 4) for each in numbers]
        tails += [] if codes.cells is None else [codes.cells[:, np.newaxis]]
        return np.hstack([codes.words.view(np.uint8).compress(self._used_bytes, axis=1), *tails])

    def from_records(self, records: Array) -> Encoded:
        """The inverse of `to_records`, for bytes that may be damaged."""
        end = sum(segment.n_bytes for segment in self.segments)
        words = np.zeros((len(records), 4 * self.n_words), np.uint8)
        used = self._used_bytes
        whole = len(used) if used.all() else int(used.argmin())  # Most bytes are a plain copy.
        words[:, :whole] = records[:, :whole]
        words[:, whole:][:, used[whole:]] = records[:, whole:end]
        stop = self.n_bytes - (self.cells is not None)
        numbers = records[:, end:stop].copy().view(np.uint32).T.copy()
        cells = None if self.cells is None else records[:, -1]
        offsets = numbers[1].view(np.float32) if self.centering.has_axis else None
        return self.completed(words.view(np.uint32), numbers[0], offsets, cells).checked()

    @cached_property
    def words(self) -> list[Word]:
        """Those of a code, in order."""
        starts = np.cumsum([0, *(segment.size for segment in self.segments)]).tolist()
        return [
            Word(segment, start + at, min(UNIT, segment.size - at), rank, not at)
            for start, segment in zip(starts, self.segments, strict=False)
            for at in range(0, segment.size, UNIT)
            for rank in reversed(range(segment.bits))
        ]

    @cached_property
    def _used_bytes(self) -> Array:
        """Flags for the bytes of a code's words that hold coordinates."""
        return (np.arange(4) < np.array([[word.n_bytes] for word in self.words])).ravel()

    def _head_units(self) -> int:
        variances = [
            min(UNIT, s.size - first) * (s.scale * QUANTISERS[s.bits].spread) ** 2
            for s in self.segments
            for first in range(0, s.size, UNIT)
        ]
        count = 1 + int(np.searchsorted(np.cumsum(variances), (1 - TAIL_SHARE) * sum(variances)))
        return count if count <= LONGEST_HEAD * len(variances) else len(variances)

    @cached_property
    def error_shares(self) -> Array:
        """Each coordinate's expected share of a row's squared error, for each segment."""
        each = np.array(
            [
                (s.scale * QUANTISERS[s.bits].spread) ** 2 * QUANTISERS[s.bits].error
                for s in self.segments
            ]
        )
        return np.asarray(each / (each @ self.layout[0][:, 0]), np.float32)

    @cached_property
    def _tables(self) -> tuple[bool, float, Array, Array]:
        widths = [segment.bits for segment in self.segments]
        spreads = [1 if bits == PLAIN_BITS else QUANTISERS[bits].spread for bits in widths]
        drops, nearest = self.n_kept < self.n_features, nearest_levels(self.levels, set(widths))
        return drops, self.rounding, np.array(spreads, np.float32), nearest


def segment_for(size: int, bits: int, variance: float) -> Segment:
    """A segment for coordinates of this variance, among directions of length 1."""
    return Segment(size, bits, float(np.float32(variance**0.5 / QUANTISERS[bits].spread)))
