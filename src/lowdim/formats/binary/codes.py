"""A .lowdim file of compressed vectors, read as its decoded rows and the columns saved in it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lowdim.codes.collection import Codes, snapshot_of
from lowdim.codes.columns import without_traces
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, unused_name
from lowdim.loading import load


class CodesSource(Source):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        codes = load(path)
        if not isinstance(codes, Codes):
            raise ValueError(f"{self.name} holds no rows: it was not written by compress")
        self.codes, self._now = codes, snapshot_of(codes)
        self._n_rows, self.n_features, metadata = len(codes), codes.n_features, self._now.metadata
        self.dtype, self.unit_length = self._now.coded.encoder.dtype, codes.metric == "cosine"
        self.feature_names = metadata.feature_names
        self.vector_name = metadata.vector_name or self.vector_name
        columns, n = self._now.columns, self._now.coded.n_rows
        self.kept_names = tuple(columns.schema().names) if columns else ()
        self.id_name = metadata.id_name or unused_name("id", self.kept_names)
        if set(self.kept_names) - {self.id_name} and columns and n > columns.n_rows:
            self.notes.append("rows that were added later have no values in the other columns")
        if self._now.ids is not None and self.id_name not in self.kept_names:
            self.kept_names = (self.id_name, *self.kept_names)
        if self.unit_length:
            self.notes.append("it was compressed for cosine, so its rows have length 1")

    def columns(self) -> Any:
        """A table of the ids, or else of all other columns, or None. Removed rows are in it."""
        import pyarrow as pa

        if not self.kept_names:
            return None
        names = self.kept_names if self._now.ids is None else [self.id_name]
        return pa.concat_tables(table.select(names) for table in self._tables())

    def _blocks(self) -> Iterator[Block]:
        live, first = self._now.coded.live, 0
        for table in self._tables() if self.kept_names else [None]:
            for run in self.block_slices(live.n_rows if table is None else len(table)):
                rows = slice(first + run.start, first + run.stop)
                kept = None if table is None else table[run]
                if kept is not None and not live.has_all:
                    kept = without_traces(kept, live.mask[rows])
                yield Block(self.codes.decode(rows), kept)
            first += 0 if table is None else len(table)

    def _tables(self) -> Iterator[Any]:
        """The other columns in parts, with the ids of the rows that were added without columns."""
        import pyarrow as pa

        columns, ids, n, first = self._now.columns, self._now.ids, self._now.coded.n_rows, 0
        nothing = (
            pa.table({"": pa.nulls(b.stop - b.start)}).select([]) for b in self.block_slices(n)
        )
        # The column of ids keeps its own type, unless some ids are not in it.
        has_all_ids = (
            columns
            and self.id_name in columns.schema().names
            and not any(table[self.id_name].null_count for table in columns.tables(n))
        )
        for table in columns.tables(n) if columns else nothing:
            if ids is not None and not has_all_ids:
                values = ids.take(np.arange(first, first := first + len(table)))
                column = pa.array(values, pa.string() if ids.are_text else pa.int64())
                others = table.select([name for name in table.column_names if name != self.id_name])
                table = others.add_column(self.kept_names.index(self.id_name), self.id_name, column)
            yield table


read = CodesSource
