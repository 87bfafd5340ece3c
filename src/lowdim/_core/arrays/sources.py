"""Rows that a job can read many times, a block at a time, wherever they are."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from lowdim._core.arrays.blocks import LARGE, block_size, row_blocks, row_values
from lowdim._core.arrays.rows import Array, Rows, is_sparse, require_finite, stacked
from lowdim._core.running import progress

T = TypeVar("T")


class RowSource:
    """A subclass gives its rows in `blocks`, and may have a faster `map` or `take`."""

    name: str
    n_rows: int
    n_features: int
    dtype: np.dtype[Any]
    sparse: bool

    def blocks(self) -> Iterator[Rows]:
        raise NotImplementedError

    def map(
        self,
        title: str,
        function: Callable[[int, Rows], T],
        combine: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        """The results for each block's first row number and rows, in order.

        On a cluster, results that follow each other may come already joined by ``combine``.
        """
        with progress.stage(title, self.n_rows) as advance:
            for first, block in regrouped(self.blocks()):
                yield function(first, block)
                advance(block.shape[0])

    def fold(
        self, title: str, function: Callable[[int, Rows], T], combine: Callable[[T, T], T]
    ) -> T:
        return reduce(combine, self.map(title, function, combine))

    def take(self, rows: Array) -> Rows:
        """These rising rows. They are finite."""
        parts = self.map(f"Reading {self.name}", partial(_taken, self.name, rows))
        if self.sparse:
            return stacked(list(parts))
        out, filled = np.empty((len(rows), self.n_features), self.dtype), 0
        for part in parts:
            # A later block of a table may need a wider type than the first showed.
            out = out.astype(np.promote_types(out.dtype, part.dtype), copy=False)
            out[filled : filled + len(part)] = part
            filled += len(part)
        return out

    def take_each(self, *lists: Array) -> list[Rows]:
        """The rows of several lists, each in its order, from one pass."""
        rows = np.unique(np.concatenate(lists))
        values = self.take(rows)
        return [values[np.searchsorted(rows, each)] for each in lists]


def _taken(name: str, rows: Array, first: int, block: Rows) -> Rows:
    require_finite(block, name, first_row=first)
    start, stop = np.searchsorted(rows, [first, first + block.shape[0]])
    return block[rows[start:stop] - first]


class ArraySource(RowSource):
    """Rows in memory."""

    def __init__(self, X: Rows, name: str = "X") -> None:
        require_finite(X, name)
        self._X, self.name, self.dtype, self.sparse = X, name, X.dtype, is_sparse(X)
        self.n_rows, self.n_features = X.shape

    def blocks(self) -> Iterator[Rows]:
        return (self._X[block] for block in row_blocks(self._X, LARGE))

    def take(self, rows: Array) -> Rows:
        return self._X if len(rows) == self.n_rows else self._X[rows]


class DerivedSource(RowSource):
    """Rows that are computed from the blocks of another source, each time that they are read.

    ``changes`` are the attributes in which they differ from that source's.
    """

    def __init__(
        self, source: RowSource, function: Callable[[int, Rows], Rows], **changes: Any
    ) -> None:
        self._source, self._function = source, function
        for name in ("name", "n_rows", "n_features", "dtype", "sparse"):
            setattr(self, name, changes.get(name, getattr(source, name)))

    def blocks(self) -> Iterator[Rows]:
        return (self._function(*each) for each in regrouped(self._source.blocks()))


def subset_of(source: RowSource, rows: Array) -> RowSource:
    """Some rising rows of a source, numbered from 0."""
    return DerivedSource(source, partial(_taken, source.name, rows), n_rows=len(rows))


def regrouped(blocks: Iterable[Rows], first: int = 0) -> Iterator[tuple[int, Rows]]:
    """Smaller blocks joined into large ones, each with its first row's number."""
    waiting: list[Rows] = []
    count = 0
    for block in blocks:
        most = block_size(row_values(block.shape[1], is_sparse(block)), LARGE)
        if count and count + block.shape[0] > most:
            joined, waiting = stacked(waiting), []
            yield first, joined
            first, count = first + count, 0
        waiting.append(block)
        count += block.shape[0]
    if count:
        yield first, stacked(waiting)
