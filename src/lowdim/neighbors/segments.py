"""Rows that grow by appending, kept as a few segments that never change.

Each segment is at least twice as large as the next, so a row is indexed again O(log n) times. A
reader takes the current tuple of segments and needs no lock.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from lowdim._core.arrays.rows import Array, Rows, as_rows, is_sparse, require_finite, stacked

T = TypeVar("T")


class IndexSegment(NamedTuple, Generic[T]):
    first: int  # The number of its first row.
    rows: Rows
    built: T


class Segments(Generic[T]):
    """``build`` indexes some rows, given the number of the first."""

    def __init__(self, build: Callable[[Rows, int], T]) -> None:
        self.all: tuple[IndexSegment[T], ...] = ()
        self._build, self._lock = build, threading.Lock()

    def __len__(self) -> int:
        return sum(segment.rows.shape[0] for segment in self.all)

    @property
    def sparse(self) -> bool | None:
        return is_sparse(self.all[0].rows) if self.all else None

    def add(self, rows: Rows) -> None:
        """Append a copy of prepared rows."""
        if not rows.shape[0]:
            return
        with self._lock:
            kept, parts, first = list(self.all), [rows], len(self)
            while kept and kept[-1].rows.shape[0] < 2 * sum(part.shape[0] for part in parts):
                first, earlier, _ = kept.pop()
                parts.insert(0, earlier)
            rows = stacked(parts) if len(parts) > 1 else rows.copy()
            self.all = (*kept, IndexSegment(first, rows, self._build(rows, first)))

    def arrays(self) -> dict[str, Array]:
        """All rows, for saving."""
        if not self.all:
            return {}
        rows = stacked([segment.rows for segment in self.all])
        if is_sparse(rows):
            return {name: getattr(rows, name) for name in ("data", "indices", "indptr")}
        return {"rows": rows}

    def restore(self, arrays: Mapping[str, Array], width: int) -> None:
        if not arrays:
            return
        if "rows" in arrays:
            rows = arrays["rows"]
        else:
            parts = tuple(arrays[name] for name in ("data", "indices", "indptr"))
            rows = sparse.csr_array(parts, shape=(len(parts[2]) - 1, width))
        rows = as_rows(rows, "the saved matrix", n_features=width)
        if rows.dtype not in (np.float32, np.float64):
            raise ValueError(f"the saved matrix has dtype {rows.dtype}")
        require_finite(rows, "the saved matrix")
        self.add(rows)
