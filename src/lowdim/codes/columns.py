"""A file's other columns, which travel with its codes as the bytes of an Arrow stream."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from lowdim._core.arrays.frames import id_names
from lowdim._core.arrays.rows import Array
from lowdim.codes.ids import Ids, checked_ids


class Columns(NamedTuple):
    """They are for the first ``n_rows`` rows. Later ones were added without any."""

    stream: Array
    n_rows: int

    @classmethod
    def of(cls, tables: Iterable[Any], schema: Any) -> "Columns":
        import pyarrow as pa

        sink, n_rows = pa.BufferOutputStream(), 0
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with pa.ipc.new_stream(sink, schema, options=options) as writer:
            for table in tables:
                writer.write_table(table)
                n_rows += len(table)
        return cls(np.frombuffer(sink.getvalue(), np.uint8), n_rows)

    def schema(self, n_rows: int = 0) -> Any:
        """That of `tables` for so many rows."""
        import pyarrow as pa

        with _reporting_damage():
            schema = pa.ipc.open_stream(pa.py_buffer(self.stream)).schema
        if n_rows > self.n_rows:
            schema = pa.schema([each.with_nullable(True) for each in schema], schema.metadata)
        return schema

    def tables(self, n_rows: int = 0) -> Iterator[Any]:
        """The columns in parts, and then nulls up to ``n_rows``."""
        import pyarrow as pa

        schema, seen = self.schema(n_rows), 0
        with _reporting_damage():
            for batch in pa.ipc.open_stream(pa.py_buffer(self.stream)):
                batch.validate(full=True)
                if (seen := seen + len(batch)) <= self.n_rows:
                    yield pa.table(batch.columns, schema=schema)
        if seen != self.n_rows:
            raise ValueError(f"the codes have other columns for {seen:,} of {self.n_rows:,} rows")
        if n_rows > seen:
            yield pa.table([pa.nulls(n_rows - seen, each.type) for each in schema], schema=schema)

    def extended(self, first: int, new: "Columns") -> "Columns":
        """With more rows from ``first`` on. A column is null in the rows that lack it.

        One that has different types in the two, as a CSV file's does beside Parquet's, keeps its
        old type if the new values convert to that.
        """
        import pyarrow as pa

        own, schema = self.schema(first), new.schema()
        fields = [*own, *(each for each in schema if each.name not in own.names)]
        fields = [
            schema.field(f.name) if pa.types.is_null(f.type) and f.name in schema.names else f
            for f in fields
        ]
        both = pa.schema([f.with_nullable(True) for f in fields], own.metadata)

        def fitted(table: Any) -> Any:
            names = table.column_names
            columns = [
                table[f.name].cast(f.type) if f.name in names else pa.nulls(len(table), f.type)
                for f in both
            ]
            return pa.table(columns, schema=both)

        try:
            return Columns.of(map(fitted, itertools.chain(self.tables(first), new.tables())), both)
        except pa.ArrowException as error:
            raise ValueError(
                f"the new rows' columns do not fit those of the codes: {error}"
            ) from error

    def compacted(self, live: Array) -> "Columns":
        """With the rows that a mask marks, and no trace of the others."""

        def tables() -> Iterator[Any]:
            first = 0
            for table in self.tables():
                yield without_traces(table, live[first : first + len(table)])
                first += len(table)

        return Columns.of(tables(), self.schema())

    def ids(self, name: str | None = None) -> tuple[str, Ids] | None:
        """The named column as ids. With no name, the first that is called an id and can be one."""
        names = self.schema().names
        if name is not None and name not in names:
            raise ValueError(
                f"there is no column {name!r} for the ids; beside the vector are {names}"
            )
        for each in id_names(names) if name is None else [name]:
            try:
                return each, self._as_ids(each)
            except (TypeError, ValueError) as error:
                if name is not None:
                    raise ValueError(f"the column {name!r} cannot be the ids: {error}") from error
        return None

    def _as_ids(self, name: str) -> Ids:
        """UUIDs, bytes, and integers of which some exceed int64, become text."""
        ids, is_huge = Ids.of([]), False
        if str(self.schema().field(name).type) == "uint64":
            is_huge = any(
                max(t[name].drop_null().to_numpy(), default=0) >= 2**63 for t in self.tables()
            )
        for table in self.tables():
            values = table[name].to_pylist()
            if is_huge or (values and isinstance(values[0], bytes | UUID)):
                values = [
                    v if v is None else v.hex() if isinstance(v, bytes) else str(v) for v in values
                ]
            ids = ids.longer(Ids.of(checked_ids(values, ids.are_text if ids else None)))
        for row in ids.repeated()[:1]:
            raise ValueError(f"two rows have the id {ids.take(np.array([row])).tolist()[0]!r:.60}")
        return ids


def without_traces(table: Any, mask: Array) -> Any:
    """Some rows of a table. Dictionaries and views are rebuilt, as they keep all rows' values."""
    import pyarrow as pa

    def filtered(column: Any) -> Any:
        if "dictionary" not in str(column.type) and "_view" not in str(column.type):
            return column.filter(mask)
        return pa.array(list(itertools.compress(column.to_pylist(), mask)), column.type)

    return pa.table(list(map(filtered, table.columns)), schema=table.schema)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the columns that came with the codes are damaged: {error}") from error
