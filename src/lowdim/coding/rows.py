"""Rows as codes. Later packages see one kind of row here, whichever of them are `special`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.rows import Array, Rows, is_sparse, require_finite
from lowdim._core.arrays.selections import RowFilter
from lowdim._core.arrays.sources import RowSource
from lowdim._core.running.forking import cached_property
from lowdim.coding.codec import Codec, Encoded, concatenated
from lowdim.coding.records import RecordFormat
from lowdim.coding.scalars import ZERO_ROW, errors_of
from lowdim.coding.special import (
    WHOLE,
    Refinement,
    SpecialRows,
    UncompressedRows,
    UsualErrors,
    codec_of_grade,
)
from lowdim.coding.store import CodeStore
from lowdim.distances.metrics import unit_rows


class EncodedBatch(NamedTuple):
    """New rows, encoded. They are numbered from 0."""

    n_rows: int
    base: Encoded | None
    special: SpecialRows


class Encoder(NamedTuple):
    """How rows are encoded: it is small, and can be sent to workers."""

    metric: str
    n_features: int
    dtype: np.dtype[Any]  # Of decoded rows.
    base: Codec | None  # With none, rows stay uncompressed.
    grade: int = 0  # That of every new row.
    extra: Codec | None = None  # The codec of that grade.
    line_words: tuple[int, ...] | None = None  # Those of a saved file. With None, the best ones.
    usual_errors: UsualErrors | None = None  # If set, rows with greater ones get second codes.

    def minding_errors(self, sample: Array, n_rows: int) -> "Encoder":
        """One that gives more bits to rows that are unlike this sample of ``n_rows``."""
        if self.base is None or self.grade:
            return self
        codes = concatenated([self.base.encode(sample[block])[0] for block in row_blocks(sample)])
        return self._replace(usual_errors=UsualErrors.of(codes, n_rows))

    def record_format(self) -> RecordFormat:
        assert self.base is not None
        if self.line_words is None:
            return RecordFormat.with_line(self.base)
        return RecordFormat(self.base, self.line_words)

    def batches(self, name: str, first_row: int, X: Array) -> list[EncodedBatch]:
        """Encode rows in blocks. ``name`` and ``first_row`` place a bad value in its message."""
        return [self._encode(X[block], name, first_row + block.start) for block in row_blocks(X)]

    def _encode(self, X: Array, name: str, first_row: int) -> EncodedBatch:
        if self.base is None:
            require_finite(X, name, first_row=first_row)
            rows = np.arange(len(X))
            return EncodedBatch(
                len(X), None, SpecialRows(rows[:0], UncompressedRows.of(rows, X), {})
            )
        base, in_range = self.base.encode(X, name, first_row)
        refinements = {}
        if self.grade or self.usual_errors:
            grades = in_range * (
                self.usual_errors.grades(base) if self.usual_errors else self.grade
            )
            for grade in np.unique(grades[grades > 0]).tolist():
                codec = self.extra or codec_of_grade(self.base, grade)
                rows = np.flatnonzero(grades == grade)
                codes = codec.encode(_residuals(self.base, base.take(rows), X[rows]))[0]
                refinements[grade] = Refinement(codec, rows, codes)
        zero, outside = np.flatnonzero(base.scalars >= ZERO_ROW), np.flatnonzero(~in_range)
        whole = UncompressedRows.of(outside, X[outside])
        return EncodedBatch(len(X), base, SpecialRows(zero, whole, refinements))


def encoder_for(
    metric: str, n_features: int, dtype: np.dtype[Any], base: Codec | None, grade: int = 0
) -> Encoder:
    if base is None:
        return Encoder(metric, n_features, dtype, None, WHOLE)
    extra = codec_of_grade(base, grade) if grade else None
    return Encoder(metric, n_features, dtype, base, grade, extra)


@dataclass(frozen=True, eq=False)
class CodedRows:
    """The rows at one time. It never changes, and later ones may share its memory."""

    encoder: Encoder
    base_codes: CodeStore | None
    live: RowFilter  # Removed rows keep their numbers and their codes.
    special: SpecialRows

    @property
    def n_rows(self) -> int:
        return self.live.n_rows

    @property
    def is_lossless(self) -> bool:
        """Whether all rows are kept as they came. There is then no `store` and no `codec`."""
        return self.base_codes is None

    @property
    def store(self) -> CodeStore:
        assert self.base_codes is not None
        return self.base_codes

    @property
    def codec(self) -> Codec:
        return self.store.codec

    @cached_property
    def placed(self) -> RowFilter:
        """The rows that are not removed, and whose base codes say where they are."""
        return self.live.without(self.special.unplaced())

    @classmethod
    def empty(cls, encoder: Encoder, capacity: int) -> Self:
        store = CodeStore.empty(encoder.record_format(), capacity) if encoder.base else None
        return cls(encoder, store, RowFilter(0), SpecialRows.none(encoder.n_features))

    def extended(self, batches: Iterable[EncodedBatch], n_new: int = 0) -> Self:
        """With about ``n_new`` more rows at the end. Only the latest one may be extended."""
        n, special = self.n_rows, self.special
        store = self.base_codes and self.base_codes.with_room_for(n + n_new)
        for batch in batches:
            if store and batch.base:
                store = store.with_room_for(n + batch.n_rows)
                store.put(n, batch.base)
            special, n = special.extended(n, batch.special), n + batch.n_rows
        return type(self)(self.encoder, store, self.live.extended(n), special)

    def with_rows(self, X: Rows) -> Self:
        """`extended` by finite rows. One usual row takes a shorter way, to the same code."""
        encoder, n = self.encoder, self.n_rows
        if self.base_codes and not encoder.grade and type(X) is np.ndarray and len(X) == 1:
            store, usual = self.base_codes.with_room_for(n + 1), encoder.usual_errors
            is_put = store.encode_row(n, X)
            if is_put and (not usual or usual.allow(*store.kernel.largest_errors(n, n + 1))):
                return type(self)(encoder, store, self.live.extended(n + 1), self.special)
        parts = (
            encoder.batches("X", block.start, X[block].toarray() if is_sparse(X) else X[block])
            for block in block_slices(*X.shape)
        )
        return self.extended(chain.from_iterable(parts), X.shape[0])

    def batches(self, rows: Array) -> Iterator[EncodedBatch]:
        """Some rising rows as they are encoded, for another `CodedRows` to be extended with."""
        for some in (rows[block] for block in block_slices(len(rows), self.encoder.n_features)):
            base = None if self.is_lossless else self.store.take(some)
            yield EncodedBatch(len(some), base, self.special.among(some))

    def compacted(self) -> Self:
        """A copy of the rows that are not removed."""
        empty = self.empty(self.encoder, self.live.count)
        return empty.extended(self.batches(self.live.numbers()))

    def regraded(self, rows: Array, grades: Array, X: Array) -> Self:
        """With higher grades for some rising rows, whose values are ``X``."""
        base, refinements = self.codec, {}
        for grade in np.unique(grades[grades < WHOLE]).tolist():
            codec, at = codec_of_grade(base, grade), np.flatnonzero(grades == grade)
            runs = (at[block] for block in block_slices(len(at), base.n_features))
            left = (_residuals(base, self.store.take(rows[run]), X[run]) for run in runs)
            codes = concatenated([codec.encode(each)[0] for each in left])
            refinements[grade] = Refinement(codec, rows[at], codes)
        whole = UncompressedRows.of(rows[grades == WHOLE], X[grades == WHOLE])
        new = SpecialRows(rows[:0], whole, refinements)
        return replace(self, special=self.special.regraded(rows, new))

    def decode(self, rows: Array) -> Array:
        """These rows, in the encoder's type. Under cosine they have length 1."""
        out = np.empty((len(rows), self.encoder.n_features), self.encoder.dtype)
        cosine, most = self.encoder.metric == "cosine", np.finfo(out.dtype).max
        for block in row_blocks(out):
            special = self.special.among(rows[block])
            if not self.is_lossless:
                values = self.codec.decode(self.store.take(rows[block]))
                for codec, refined, codes in special.refinements.values():
                    values[refined] += codec.decode(codes)
                if cosine:
                    values = unit_rows(values)
                with np.errstate(over="ignore"):
                    values *= 2.0**self.codec.centering.exponent
                np.clip(values, -most, most, out=out[block], casting="same_kind")
            at, values = special.whole
            out[block][at] = unit_rows(values) if cosine else values
        return out

    def could_be(self, rows: Array, X: Array) -> Array:
        """Whether each of ``X`` is near enough to one of these rows to be its original."""
        at, stored = self.special.among(rows).whole
        fits = np.zeros(len(rows), bool)
        if not self.is_lossless:
            fits = self.codec.within_errors(self.store.take(rows), X)
        fits[at] = (X[at] == stored).all(axis=1)
        return fits

    def errors(self) -> Array:
        """For each row, a bound on its distance from its decoded value, in the centering's unit."""
        if self.is_lossless:
            return np.zeros(self.n_rows)
        errors = self.relative_errors() * self.store.lengths(self.n_rows)[0].astype(np.float64)
        self.special.lower_errors(errors)
        return np.asarray(errors)

    def relative_errors(self) -> Array:
        """For each base code, a bound on its error as a share of its length."""
        return errors_of(self.store.scalars(slice(self.n_rows))[:, 0])

    def index(self) -> _native.Index:
        """For scans of the base codes."""
        return _native.Index(self.store.kernel, self.n_rows, self.codec.query_map())

    def n_unusual(self) -> int:
        """How many rows have a higher grade than a row usually gets."""
        refined = (
            len(r.rows) for g, r in self.special.refinements.items() if g > self.encoder.grade
        )
        return sum(refined) + len(self.special.whole.rows) * (not self.is_lossless)

    def grades(self) -> Array:
        return self.special.grades(self.n_rows)

    def mean_bytes(self) -> int:
        """The bytes of a row, rounded up. With no rows, those that a new one would take."""
        if self.n_rows:
            return -(-self.n_bytes() // self.n_rows)
        codecs = [each.n_bytes for each in (self.encoder.base, self.encoder.extra) if each]
        return sum(codecs) or self.encoder.n_features * self.encoder.dtype.itemsize

    def n_bytes(self) -> int:
        """What the rows take in a file, without what they share."""
        base_bytes = 0 if self.is_lossless else self.codec.n_bytes
        return self.n_rows * base_bytes + self.special.n_bytes(self.n_rows)


def encoded(X: Array, encoder: Encoder) -> CodedRows:
    """The codes of rows in memory."""
    return CodedRows.empty(encoder, len(X)).extended(encoder.batches("X", 0, X))


def encode_all(source: RowSource, encoder: Encoder) -> CodedRows:
    size = encoder.base.n_bytes if encoder.base else 2 * source.n_features * source.dtype.itemsize
    checks.fits_in_memory("the codes", source.n_rows * size)
    parts = source.map(f"Encoding {source.name}", partial(encoder.batches, source.name))
    return CodedRows.empty(encoder, source.n_rows).extended(chain.from_iterable(parts))


def _residuals(base: Codec, codes: Encoded, X: Array) -> Array:
    """The rows less their decoded values, in the codec's unit; or zeros for rows out of range."""
    left = base.centering.scaled(X) - base.decode(codes)
    left[~np.isfinite(left)] = 0
    return left
