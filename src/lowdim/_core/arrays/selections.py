"""Sets of rows: as users give them, in masks or lists of row numbers, and as kernels take them."""

from typing import Any

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array
from lowdim._core.running.forking import cached_property

_ONES = 2**64 - 1


class RowFilter:
    """Some of ``n_rows`` rows, with a bit for each in 64-bit words. It never changes."""

    def __init__(self, n_rows: int, bits: Array | None = None, count: int | None = None) -> None:
        """With no ``bits``, it has all rows."""
        self.n_rows, self._bits, self.count = n_rows, bits, n_rows if count is None else count
        if bits is not None and count is None:
            self.count = _n_set(bits)

    @classmethod
    def of_mask(cls, mask: Array) -> "RowFilter":
        bits = np.zeros(-(-len(mask) // 64) * 8, np.uint8)
        bits[: -(-len(mask) // 8)] = np.packbits(mask, bitorder="little")
        return cls(len(mask), bits.view(np.uint64), int(np.count_nonzero(mask)))

    @property
    def has_all(self) -> bool:
        return self.count == self.n_rows

    @property
    def bits(self) -> Array:
        if self._bits is None:
            self._bits = _first_bits(self.n_rows)
        return self._bits

    @cached_property
    def mask(self) -> Array:
        flags = np.unpackbits(self.bits.view(np.uint8), count=self.n_rows, bitorder="little")
        return flags.view(bool)

    def numbers(self) -> Array:
        return np.arange(self.n_rows) if self.has_all else np.flatnonzero(self.mask)

    def flags(self) -> Array | None:
        """A byte for each row, or None for all rows."""
        return None if self.has_all else self.mask.view(np.uint8)

    def has(self, rows: Array) -> Array:
        """A mask of those among some row numbers that are in this set. -1 is in none."""
        if self.has_all:
            return rows >= 0
        mask = np.empty(rows.shape, bool)
        _native.read_bits(self.bits, np.ascontiguousarray(rows, np.int64).ravel(), mask.ravel())
        return mask

    def among(self, rows: slice | Array) -> "RowFilter":
        """The same set, in the numbering of some of the rows."""
        if isinstance(rows, slice) and rows.stop - rows.start == self.n_rows:
            return self
        if self.has_all:
            return RowFilter(rows.stop - rows.start if isinstance(rows, slice) else len(rows))
        return RowFilter.of_mask(self.mask[rows] if isinstance(rows, slice) else self.has(rows))

    def __and__(self, other: "RowFilter") -> "RowFilter":
        if self.has_all or other.has_all or self is other:
            return other if self.has_all else self
        return RowFilter(self.n_rows, self.bits & other.bits)

    def without(self, rows: Array) -> "RowFilter":
        if not (rows.size and self.count):
            return self
        bits = _first_bits(self.n_rows) if self._bits is None else self._bits.copy()
        n_gone = _native.clear_bits(bits, np.ascontiguousarray(rows, np.int64))
        return RowFilter(self.n_rows, bits, self.count - n_gone) if n_gone else self

    def extended(self, n_rows: int) -> "RowFilter":
        """With all further rows up to ``n_rows``."""
        if self.has_all:
            return RowFilter(n_rows)
        old, bits = self.bits, np.empty(-(-n_rows // 64), np.uint64)
        bits[: len(old)], bits[len(old) :] = old, _ONES
        bits[len(old) - 1] = old.item(-1) | _ONES ^ _ONES >> -self.n_rows % 64
        bits[-1] = bits.item(-1) & _ONES >> -n_rows % 64
        return RowFilter(n_rows, bits, self.count + n_rows - self.n_rows)


def _n_set(bits: Array) -> int:
    if hasattr(np, "bitwise_count"):  # From NumPy 2 on.
        return int(np.bitwise_count(bits).sum())
    return int(np.count_nonzero(np.unpackbits(bits[bits != 0].view(np.uint8))))


def _first_bits(count: int) -> Array:
    bits = np.empty(-(-count // 64), np.uint64)
    bits[:-1], bits[-1:] = _ONES, _ONES >> -count % 64
    return bits


def as_row_numbers(indices: Any, n_rows: int, name: str, *, from_end: bool = False) -> Array:
    """Row numbers from a list of them or from a mask. With ``from_end``, -1 is the last row."""
    given = _as_vector(indices, name)
    if given.dtype == bool:
        return np.flatnonzero(_checked_mask(given, n_rows, name))
    for bad in given[(given < -n_rows * from_end) | (given >= n_rows)][:1]:
        raise ValueError(f"{name} has the row {bad}, but the rows are numbered below {n_rows:,}")
    return np.asarray(given.astype(np.int64) % max(1, n_rows))


def as_row_set(selection: Any, n_rows: int, name: str) -> Array:
    """Rising row numbers or a mask, from either.

    Other libraries' masks are often of integers. As row numbers, those would be the same few rows
    over and over, which nobody means by a set.
    """
    given = _as_vector(selection, name)
    if given.dtype.kind in "iu" and len(given) > 2:
        is_bytes, is_whole = given.itemsize == 1, len(given) == n_rows
        if (is_bytes or is_whole) and len(values := np.unique(given)) <= 2:
            given = given != 0 if set(values.tolist()) <= {0, 1, 255} else given
    if given.dtype == bool:
        return _checked_mask(given, n_rows, name)
    rows = as_row_numbers(given, n_rows, name)
    return np.unique(rows) if len(rows) > 1 else rows


def as_filters(allowed: Any, n_rows: int, n_queries: int) -> RowFilter | list[Array]:
    """The filter of a search; or for each query, what `as_filter` takes."""
    if allowed is None:
        return RowFilter(n_rows)
    first = allowed[0] if isinstance(allowed, list | tuple) and allowed else 0
    if getattr(allowed, "ndim", 1) != 2 and not (
        isinstance(first, set | frozenset) or np.ndim(first)
    ):
        return as_filter(as_row_set(allowed, n_rows, "allowed"), n_rows)
    if len(allowed) != n_queries:
        raise ValueError(f"allowed has {len(allowed):,} lists of rows, for {n_queries:,} queries")
    return [as_row_set(each, n_rows, f"allowed[{at}]") for at, each in enumerate(allowed)]


def as_filter(rows: Array, n_rows: int) -> RowFilter:
    """From what `as_row_set` gives."""
    mask = rows
    if rows.dtype != bool:
        mask = np.zeros(n_rows, bool)
        mask[rows] = True
    return RowFilter.of_mask(mask)


def _as_vector(selection: Any, name: str) -> Array:
    given = np.asarray(sorted(selection) if isinstance(selection, set | frozenset) else selection)
    if given.ndim != 1 or (given.size and given.dtype.kind not in "biu"):
        raise TypeError(f"{name} must be a mask or a list of row numbers, got {selection!r:.60}")
    return given


def _checked_mask(mask: Array, n_rows: int, name: str) -> Array:
    if len(mask) != n_rows:
        raise ValueError(f"{name} is a mask of shape {mask.shape}, but there are {n_rows:,} rows")
    return mask
