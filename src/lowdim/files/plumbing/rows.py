"""A file's vectors as rows that a job can read many times, here or on a cluster."""

import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lowdim._core.arrays.rows import Rows, require_finite
from lowdim._core.arrays.sources import DerivedSource, RowSource, regrouped
from lowdim.codes.columns import Columns
from lowdim.files.plumbing import cluster
from lowdim.files.plumbing.passes import NO_ROWS
from lowdim.files.plumbing.writing import as_written
from lowdim.formats import FORMATS
from lowdim.formats.source import Block, Source, Target
from lowdim.formats.spool import ColumnSpool
from lowdim.projections.base import Projection, project_rows

T = TypeVar("T")


class FileRows(RowSource):
    """The first pass sets the numbers of a text file aside, so that it is parsed once.

    Given a ``folder``, it uses that, and sets the other columns aside there too.
    """

    def __init__(
        self, source: Source, stack: ExitStack, folder: Path | None = None, client: Any = None
    ) -> None:
        self.name, self.dtype, self.sparse = source.name, source.dtype, source.sparse
        self.n_rows, self.n_features = source.n_rows, source.n_features
        self._source, self._client, self._n_passes = source, client, 0
        self._is_text = FORMATS[source.format].text and not source.sparse
        self._n_parsed = 0  # Blocks of a text file that were set aside.
        self._columns = None if folder is None else stack.enter_context(ColumnSpool(folder))
        self._parsed = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115

    def columns(self) -> Columns | None:
        """The other columns, once the rows have been read."""
        stream = None if self._columns is None else self._columns.finished()
        return None if stream is None else Columns(stream, self.n_rows)

    def read_through(self) -> Columns | None:
        """Check every row, and give the other columns."""
        name = self.name
        deque(self.map(f"Reading {name}", lambda at, X: require_finite(X, name, first_row=at)), 0)
        return self.columns()

    def map(
        self,
        title: str,
        function: Callable[[int, Rows], T],
        combine: Callable[[T, T], T] | None = None,
    ) -> Iterator[T]:
        if self._client is None:
            return super().map(title, function)
        first_pass, self._n_passes = not self._n_passes, self._n_passes + 1
        parts = [part for part, _ in cluster.split(self._source, NO_ROWS)]
        firsts = np.cumsum([0, *(part.n_rows for part in parts)]).tolist()
        tasks = [
            (*each, function, combine, first_pass) for each in zip(parts, firsts, strict=False)
        ]
        return self._gathered(cluster.results(self._client, title, _map_part, tasks))

    def _gathered(self, done: Iterable[tuple[list[T], list[Any]]]) -> Iterator[T]:
        for results, tables in done:
            for table in tables:
                self._set_aside(table)
            yield from results

    def _set_aside(self, table: Any) -> None:
        if self._columns is not None and table is not None:
            self._columns.add(table)

    def blocks(self) -> Iterator[Rows]:
        first_pass, self._n_passes = not self._n_passes, self._n_passes + 1
        if self._is_text and not first_pass:
            self._parsed.seek(0)
            for _ in range(self._n_parsed):
                yield np.load(self._parsed, allow_pickle=False)
            return
        for number, block in enumerate(self._source.blocks(), 1):
            if first_pass:
                self._set_aside(block.kept)
            if self._is_text:
                np.save(self._parsed, block.vectors, allow_pickle=False)
                self._n_parsed = number
            yield block.vectors


def projected_rows(original: RowSource, projection: Projection, target: Target) -> RowSource:
    """The rows that a map wrote to a target, computed again from the original ones."""
    return DerivedSource(
        original,
        lambda first, block: as_written(project_rows(projection, block), target),
        name=str(target.name),
        n_features=projection.n_components,
        dtype=np.dtype(np.float32),
        sparse=False,
    )


def _map_part(
    part: Source,
    first: int,
    function: Callable[[int, Rows], T],
    combine: Callable[[T, T], T] | None,
    with_columns: bool,
) -> tuple[list[T], list[Any]]:
    tables = []

    def vectors(block: Block) -> Rows:
        if with_columns and block.kept is not None:
            tables.append(block.kept)
        return block.vectors

    results = (function(*each) for each in regrouped(map(vectors, part.blocks()), first))
    return list(results) if combine is None else [reduce(combine, results)], tables
