"""Files with named columns, and how their rows become vectors."""

import copy
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, stacked
from lowdim.formats.columns.choosing import choose, nested_vector, require_vector_cells
from lowdim.formats.columns.describing import is_fraction
from lowdim.formats.columns.nested import unnested
from lowdim.formats.columns.pretenders import refuse_long_form, refuse_sparse_pairs
from lowdim.formats.columns.vector_cells import as_lists, has_sparse_rows, lengths_of, to_vectors
from lowdim.formats.names import DIMENSION, LOOSE_VECTOR_NAME
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, advising, listed
from lowdim.formats.text import cells
from lowdim.formats.value_types import as_type, type_labels, value_type

SAMPLE_ROWS = 100


class TableChunk(NamedTuple):
    """Some rows of a table, before the vector's columns are told from the others."""

    table: Any  # An Arrow table.
    where: Callable[[int], str]  # A row's file and line, for messages.

    def cell(self, row: int, column: str) -> str:
        return f"{self.where(row)}, " + (
            column if column.startswith("column ") else f"column {column!r}"
        )


class Table:
    """A file with named columns, which can be read any number of times."""

    index_names: Sequence[str] = ()  # The columns of a pandas index, which are never the vector.
    vector_column: str | None = None  # If the table has found a nested field to be the vector.

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.notes: list[str] = []

    def count(self) -> int:
        raise NotImplementedError

    def batches(self) -> Iterator[TableChunk]:
        raise NotImplementedError

    def decimal_mark(self, sample: Any) -> str | None:
        """The decimal mark of numbers that are stored as text, judged from a sample of them."""
        return None

    def first(self) -> TableChunk:
        """The first rows, from which the vector's columns are chosen."""
        for batch in self.batches():
            repeated = [name for name, n in Counter(batch.table.column_names).items() if n > 1]
            if repeated:
                raise ValueError(f"{self.name} has more than one column called {repeated[0]!r}")
            if batch.table.num_rows:
                return TableChunk(batch.table.slice(0, SAMPLE_ROWS), batch.where)
        raise ValueError(f"{self.name} has no rows")


class TableSource(Source):
    """A table as vectors: one column of whole vectors, or a numeric column for each feature."""

    _type: str | None = None  # Of values that are stored as bytes.

    def __init__(self, table: Table, reading: Reading) -> None:
        super().__init__(table.path, table.name)
        self.table, first, self.notes = table, table.first(), table.notes
        self._reading, self._gaps, remarks = reading, reading.skip_bad_rows, list[str]()
        known = (*(reading.feature_names or ()), *reading.known_names)
        self._respelled = _respelled(first.table.column_names, () if reading.columns else known)
        remarks += [f"{old!r} is read as {new!r}" for old, new in list(self._respelled.items())[:1]]
        self._nested = nested_vector(self.name, first.table.schema, reading)
        found = table.vector_column if self._nested is None else ".".join(self._nested)
        if found is not None and not reading.columns:  # Without keep, which would drop columns.
            reading = reading._replace(columns=(found,), keep=None)
        first = self._unnested(first)
        self._columns, kept, self._in_one_cell = choose(
            self.name, first.table, table.index_names, reading, self._has_fractions, remarks
        )
        self.kept_names = tuple(kept)
        if not (reading.columns or reading.feature_names):
            refuse_long_form(self.name, self._columns, first.table)
        if self._in_one_cell:
            name, self._decimal = self._columns[0], None
            is_nested = self._nested is not None or name == table.vector_column
            self.vector_name = "embedding" if is_nested else name
            vectors = self._first_vectors(first)
            taken = f"the vector is the column {name!r}"
        else:
            self._decimal = table.decimal_mark(first.table.select(self._columns))
            vectors = self._typed(self._from_columns(first), self.name)
            if first.table.column_names[0] != "column 1" and vectors.shape[1] == len(self._columns):
                self.feature_names = tuple(self._columns)
            taken = f"the vector is the {len(self._columns):,} columns {listed(self._columns)}"
        self.n_features, self.dtype = vectors.shape[1], float_type(vectors.dtype)
        taken += f", read as {self._type}" * bool(self._type)
        self.notes += [taken + (f"; kept apart: {listed(kept)}" if kept else ""), *remarks]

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
        for batch in self.table.batches():
            if batch.table.num_rows:
                batch = self._unnested(batch)
                kept = batch.table.select(self.kept_names) if self.kept_names else None
                if self._in_one_cell:
                    yield Block(self._from_cells(batch), kept)
                else:
                    yield Block(self._as_type(self._from_columns(batch)), kept)

    def _first_vectors(self, first: TableChunk) -> Rows:
        """The first vectors that are not missing, which show the width and type of all."""
        name, sample, reading = self._columns[0], first.table, self._reading
        later = map(self._unnested, self.table.batches())
        advice = ". If other columns are the vector, name this one in --keep"
        is_nested = self._nested or self.table.vector_column
        if reading.columns or is_nested or not self.kept_names or LOOSE_VECTOR_NAME.fullmatch(name):
            advice = ""
        with advising(advice):
            for batch in itertools.chain([first], later):
                lists, are_bytes = as_lists(batch.table[name], partial(batch.cell, column=name))
                if len(rows := np.flatnonzero(lengths := lengths_of(lists))[:SAMPLE_ROWS]):
                    break
            else:
                fault = "the vector is missing, in every row; export the file with its vectors"
                raise ValueError(f"{first.cell(0, name)}: {fault}")
        self._width = Counter(lengths[rows].tolist()).most_common(1)[0][0]
        if not reading.columns:
            refuse_sparse_pairs(self.name, name, sample)
        if not reading.columns and self._width != reading.n_features:
            require_vector_cells(self.name, name, self._width, sample, are_bytes)
        self.sparse = has_sparse_rows(lists.take(rows))
        attributes = {**(sample.schema.metadata or {}), **(sample.field(name).metadata or {})}
        described = [(key.decode("latin-1"), value) for key, value in attributes.items()]
        described += [(key, sample[key][0]) for key in self.kept_names]
        widths = [str(value) for key, value in described if DIMENSION.fullmatch(key)]
        self.stated_width = next(map(int, filter(str.isdecimal, widths)), None)
        self.type_labels = [name, *type_labels(described)]
        with advising(advice):
            vectors = self._vectors_at(batch, lists, rows)
            return self._typed(vectors, batch.cell(rows[0], name), are_bytes)

    def _typed(self, first: Rows, where: str, are_bytes: bool = False) -> Rows:
        if not self.sparse:
            self._type = value_type(self, first, self._reading, where, are_bytes=are_bytes)
        return self._as_type(first)

    def _as_type(self, X: Rows) -> Rows:
        width = self._reading.n_features or self.stated_width
        return as_type(X, self._type, width, self.name) if self._type else X

    def _unnested(self, batch: TableChunk) -> TableChunk:
        if self._respelled:
            names = [self._respelled.get(each, each) for each in batch.table.column_names]
            batch = batch._replace(table=batch.table.rename_columns(names))
        if self._nested is None:
            return batch
        return batch._replace(table=unnested(batch.table, self._nested, batch.where))

    def _has_fractions(self, name: str) -> bool:
        batches = map(self._unnested, self.table.batches())
        values = (cells.plain(batch.table[name]).unique() for batch in batches)
        return any(is_fraction(str(value)) for some in values for value in some.to_pylist())

    def _vectors_at(self, batch: TableChunk, lists: Any, rows: Array) -> Rows:
        def where(at: int) -> str:
            return batch.cell(rows[at], self._columns[0])

        some = lists.take(rows) if len(rows) < len(lists) else lists
        return to_vectors(some, self._width, where, as_sparse=self.sparse, gaps=self._gaps)

    def _from_cells(self, batch: TableChunk) -> Rows:
        name = self._columns[0]
        lists = as_lists(batch.table[name], partial(batch.cell, column=name))[0]
        missing = (lengths_of(lists) == 0) & bool(self._gaps)
        if not missing.any():
            return self._as_type(self._vectors_at(batch, lists, np.arange(len(lists))))
        parts: list[Any] = [np.full((1, self.n_features), np.nan, self.dtype)]
        if self.sparse:
            from scipy import sparse

            parts = [sparse.csr_array(([np.nan], [0], [0, 1]), (1, self.n_features))]
        if len(rows := np.flatnonzero(~missing)):
            parts.append(self._as_type(self._vectors_at(batch, lists, rows)))
        return stacked(parts)[np.cumsum(~missing) * ~missing]

    def _from_columns(self, batch: TableChunk) -> Array:
        n, names = batch.table.num_rows, self._columns
        columns = [cells.plain(column) for column in batch.table.select(names).columns]

        def convert(values: Any, first: int) -> Array:
            def where(at: int) -> str:
                return batch.cell(at % n, names[first + at // n])

            return cells.to_numbers(values, where, self._decimal, in_columns=True, gaps=self._gaps)

        if len({column.type for column in columns}) == 1:  # One call, however many columns.
            return convert(pa.concat_arrays(columns), 0).reshape(-1, n).T
        return np.array([convert(column, at) for at, column in enumerate(columns)]).T


def _respelled(names: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """The names that differ from just one known name, which is absent, in letter case alone."""
    counts = Counter(each.casefold() for each in (*names, *known))
    absent = {each.casefold(): each for each in set(known) - set(names)}
    return {
        name: absent[folded]
        for name in names
        if (folded := name.casefold()) in absent and counts[folded] == 2
    }
