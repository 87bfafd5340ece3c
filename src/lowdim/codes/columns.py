"""A file's other columns, which travel with its codes as the bytes of an Arrow stream."""

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from lowdim._core.arrays.frames import id_names
from lowdim._core.arrays.growing import appended
from lowdim._core.arrays.rows import Array
from lowdim.codes.ids import Ids, checked_ids


class Columns(NamedTuple):
    """They are for the first ``n_rows`` rows. Later ones were added without any.

    A later row that replaced one has that row's. To rewrite the stream for each would take long, so
    ``heirs`` has such pairs until it is written: the rising later row, and the first one.
    """

    stream: Array
    n_rows: int
    heirs: Array = np.empty((0, 2), np.int64)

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
        """The columns in parts, and then those of the later rows up to ``n_rows``."""
        import pyarrow as pa

        schema, seen = self.schema(n_rows), 0
        with _reporting_damage():
            for batch in pa.ipc.open_stream(pa.py_buffer(self.stream)):
                batch.validate(full=True)
                if (seen := seen + len(batch)) <= self.n_rows:
                    yield pa.table(batch.columns, schema=schema)
        if seen != self.n_rows:
            raise ValueError(f"the codes have other columns for {seen:,} of {self.n_rows:,} rows")
        if n_rows <= seen:
            return
        later = pa.table([pa.nulls(n_rows - seen, each.type) for each in schema], schema=schema)
        heirs, sources = self.heirs[self.heirs[:, 0] < n_rows].T
        if heirs.size:
            used, places = np.unique(sources, return_inverse=True)
            mask = np.isin(np.arange(seen), used)
            rows = pa.concat_tables([*self._filtered(mask, schema), later.slice(0, 1)])
            order = np.full(n_rows - seen, len(used))
            order[heirs - seen] = places
            later = _taken(rows, order)
        yield later

    def passed_on(self, old: Array, new: Array) -> "Columns":
        """Where the rising rows ``new`` have replaced the rows ``old``."""
        heirs, sources = self.heirs.T
        if heirs.size:
            at = np.minimum(heirs.searchsorted(old), len(heirs) - 1)
            old = np.where(heirs[at] == old, sources[at], old)
        return self._replace(
            heirs=appended(self.heirs, np.column_stack([new, old])[old < self.n_rows])
        )

    def written(self) -> "Columns":
        """With no heirs left."""
        if not self.heirs.size:
            return self
        n_rows = int(self.heirs[-1, 0]) + 1
        return Columns.of(self.tables(n_rows), self.schema(n_rows))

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
        whole = self.written()
        return Columns.of(whole._filtered(live, schema := whole.schema()), schema)

    def _filtered(self, mask: Array, schema: Any) -> Iterator[Any]:
        import pyarrow as pa

        first = 0
        for table in self.tables():
            kept = without_traces(table, mask[first : first + len(table)])
            yield pa.table(kept.columns, schema=schema)
            first += len(table)

    def ids(
        self, name: str | None = None, flaws: list[str] | None = None
    ) -> tuple[str, Ids] | None:
        """The named column as ids. With no name, the first that is called an id and can be one.

        ``flaws`` gets what is wrong with each that was passed over.
        """
        names = self.schema().names
        if name is not None and name not in names:
            raise ValueError(
                f"there is no column {name!r} for the ids; beside the vector are {names}"
            )
        for each in id_names(names) if name is None else [name]:
            try:
                return each, self._as_ids(each)
            except (TypeError, ValueError) as error:
                flaw = f"the column {each!r} cannot be the ids: {error}"
                if name is not None:
                    raise ValueError(flaw) from error
                if flaws is not None:
                    flaws.append(flaw)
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
            repeat = ids.take(np.array([row])).tolist()[0]
            raise ValueError(f"it has a repeat, as two rows have the id {repeat!r:.60}")
        return ids


def without_traces(table: Any, mask: Array) -> Any:
    """The rows of a table that a mask marks."""
    return _taken(table, np.flatnonzero(mask))


def _taken(table: Any, rows: Array) -> Any:
    """Some rows of a table. Dictionaries and views are rebuilt, as they keep all rows' values."""
    import pyarrow as pa

    def taken(column: Any) -> Any:
        if "dictionary" not in str(column.type) and "_view" not in str(column.type):
            return column.take(rows)
        values = column.to_pylist()
        return pa.array([values[row] for row in rows.tolist()], column.type)

    return pa.table(list(map(taken, table.columns)), schema=table.schema)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    import pyarrow as pa

    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the columns that came with the codes are damaged: {error}") from error
