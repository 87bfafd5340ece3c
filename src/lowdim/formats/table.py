"""Files with named columns, and how their rows become vectors."""

import copy
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.dtypes import float_type
from lowdim._core.rows import Array
from lowdim.formats import cells
from lowdim.formats.choosing import choose, listed
from lowdim.formats.options import Reading
from lowdim.formats.passthrough import is_text
from lowdim.formats.source import Block, Source

SAMPLE_ROWS = 100


class Batch(NamedTuple):
    table: Any  # An Arrow table.
    where: Callable[[int], str]  # A row's file and line, for messages.

    def cell(self, row: int, column: str) -> str:
        return f"{self.where(row)}, " + (
            column if column.startswith("column ") else f"column {column!r}"
        )


class Table:
    """A table that can be read any number of times."""

    index_names: Sequence[str] = ()  # Columns that the file itself marks as no data.

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.notes: list[str] = []

    def count(self) -> int:
        raise NotImplementedError

    def batches(self) -> Iterator[Batch]:
        raise NotImplementedError

    def decimal_mark(self, sample: Any) -> str | None:
        """How numbers that are text mark their fractions, judged from these columns of them."""
        return None

    def first(self) -> Batch:
        for batch in self.batches():
            repeated = [name for name, n in Counter(batch.table.column_names).items() if n > 1]
            if repeated:
                raise ValueError(f"{self.name} has more than one column called {repeated[0]!r}")
            if batch.table.num_rows:
                return Batch(batch.table.slice(0, SAMPLE_ROWS), batch.where)
        raise ValueError(f"{self.name} has no rows")


class TableSource(Source):
    def __init__(self, table: Table, reading: Reading) -> None:
        super().__init__(table.path, table.name)
        self.table, first = table, table.first()
        self._columns, kept, self._in_one_cell = choose(
            self.name, first.table, table.index_names, reading
        )
        self.kept_names = tuple(kept)
        if self._in_one_cell:
            self.vector_name, self._decimal = self._columns[0], None
            lengths = pc.list_value_length(self._lists(first)).to_pylist()
            self.n_features = (
                Counter(filter(None, lengths)).most_common(1)[0][0] if any(lengths) else 1
            )
            taken = f"the vector is the column {self.vector_name!r}"
        else:
            self._decimal = table.decimal_mark(first.table.select(self._columns))
            self.n_features = len(self._columns)
            if first.table.column_names[0] != "column 1":
                self.feature_names = tuple(self._columns)
            taken = f"the vector is the {self.n_features:,} columns {listed(self._columns)}"
        self.dtype = float_type(self.block(first).vectors.dtype)
        self.notes = table.notes
        self.notes.append(taken + (f"; kept apart: {listed(kept)}" if kept else ""))

    def block(self, batch: Batch) -> Block:
        vectors = self._from_cells(batch) if self._in_one_cell else self._from_columns(batch)
        return Block(vectors, batch.table.select(self.kept_names) if self.kept_names else None)

    def over(self, table: Table) -> "TableSource":
        """The same columns of another table, such as one file of this one's folder."""
        part = copy.copy(self)
        part._switch_to(table)
        return part

    def _switch_to(self, table: Table) -> None:
        self.table, self._n_rows = table, None

    def _count(self) -> int:
        return self.table.count()

    def _blocks(self) -> Iterator[Block]:
        return (self.block(batch) for batch in self.table.batches() if batch.table.num_rows)

    def _lists(self, batch: Batch) -> Any:
        column = cells.plain(batch.table[self.vector_name])
        if not is_text(column.type):
            return column
        return cells.to_lists(column, lambda row: batch.cell(row, self.vector_name))

    def _from_cells(self, batch: Batch) -> Array:
        lists, d, name = self._lists(batch), self.n_features, self.vector_name
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        for row in np.flatnonzero(lengths != d)[:1].tolist():
            values = lists[row].as_py()
            problem = f"the vector has {lengths[row]:,} values, and others have {d:,}"
            if not values or values == [""]:
                problem = "the vector is missing"
            raise ValueError(f"{batch.cell(row, name)}: {problem}")
        values = cells.to_numbers(
            lists.flatten(), lambda at: f"{batch.cell(at // d, name)}, value {at % d + 1}"
        )
        return values.reshape(-1, d)

    def _from_columns(self, batch: Batch) -> Array:
        n, names = batch.table.num_rows, self._columns
        columns = [cells.plain(column) for column in batch.table.select(names).columns]

        def convert(values: Any, first: int) -> Array:
            return cells.to_numbers(
                values, lambda at: batch.cell(at % n, names[first + at // n]), self._decimal
            )

        if len({column.type for column in columns}) == 1:  # One call, however many columns.
            return convert(pa.concat_arrays(columns), 0).reshape(-1, n).T
        return np.array([convert(column, at) for at, column in enumerate(columns)]).T
