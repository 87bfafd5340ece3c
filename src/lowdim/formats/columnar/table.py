"""What Parquet and Arrow share: one file, or a folder of files with the same columns."""

import copy
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from lowdim._core.arrays.frames import id_names
from lowdim._core.arrays.rows import packed
from lowdim.formats.chunks import byte_chunks
from lowdim.formats.columnar.folders import files_in
from lowdim.formats.columnar.partitions import partition_values
from lowdim.formats.columnar.views import as_type, usual_type
from lowdim.formats.columns.table import Table, TableChunk
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target, unused_name

MOST_BATCH_ROWS = 2**16


class ColumnarTable(Table):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        self.format = str(reading.format)
        self.files, self.notes = files_in(path, self.format) if path.is_dir() else ([path], [])
        described = [self._describe(file) for file in self.files]
        self.counts = [count for count, _ in described]
        self._schema = self._common_schema([schema for _, schema in described])
        keys = (key for file in self.files for key in self._partition(file))
        self._keys = [key for key in dict.fromkeys(keys) if key not in self._schema.names]
        self.stored_schemas = [schema for _, schema in described]
        self._ranges = {f.absolute(): _range_index(*described[i]) for i, f in enumerate(self.files)}
        self._name_index()
        self.index_names = [
            n for n in _pandas_metadata(self._schema).get("index_columns", ()) if isinstance(n, str)
        ]

    def _name_index(self) -> None:
        """pandas keeps an index that counts in its metadata alone. Ids there become a column."""
        ranges, self.index, names = list(self._ranges.values()), "", self._schema.names
        if not all(ranges):
            return
        name = ranges[0][0]
        are_ids = not id_names(names) and any(r != range(len(r)) for _, r in ranges)
        if are_ids if name is None else str(name) not in names:
            self.index = "__index_level_0__" if name is None else str(name)
            notes: Any = _pandas_metadata(self._schema) | {"index_columns": [self.index]}
            kinds = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
            notes["columns"].append({"name": name, "field_name": self.index, **kinds})
            metadata = {**self._schema.metadata, b"pandas": json.dumps(notes)}
            self._schema = self._schema.with_metadata(metadata)

    def count(self) -> int:
        return sum(self.counts)

    def parts(self) -> list[Self]:
        """A table for each file that has rows, with absolute paths for use in another process."""
        parts = []
        for file, count in zip(self.files, self.counts, strict=True):
            if count:
                parts.append(part := copy.copy(self))
                part.path, part.files = self.path.absolute(), [file.absolute()]
                part.counts = [count]
        return parts

    def batches(self) -> Iterator[TableChunk]:
        for file in self.files:
            start, partition = 0, self._partition(file)
            for table in self._tables(file):
                if not table.schema.equals(self._schema):
                    table = self.as_schema(self._schema, table, file)
                if self.index:
                    ids = self._ranges[file.absolute()][1][start : start + table.num_rows]
                    table = table.append_column(self.index, pa.array(ids, pa.int64()))
                    table = table.replace_schema_metadata(self._schema.metadata)
                for key in self._keys:
                    value = pa.scalar(partition.get(key), pa.string())
                    table = table.append_column(key, pa.repeat(value, table.num_rows))
                yield TableChunk(table, _rows_from(self.name_of(file), start))
                start += table.num_rows

    def name_of(self, file: Path) -> str:
        return self.name if file == self.path else str(file)

    def _describe(self, file: Path) -> tuple[int, Any]:
        """A file's number of rows, and its schema."""
        raise NotImplementedError

    def _tables(self, file: Path) -> Iterator[Any]:
        """A file's rows, a few million values at a time."""
        raise NotImplementedError

    def _refuse_joined(self, file: Path, seam: bytes) -> None:
        """Refuse files that were joined by cat: the last one's footer would describe the first.

        ``seam`` is how a file of this format ends, and then how one starts.
        """
        window = b""
        with file.open("rb") as opened:
            for piece in byte_chunks(opened):
                if seam in (window := window[-len(seam) :] + piece):
                    raise ValueError(
                        f"{self.name_of(file)} is several {self.format.title()} files joined end "
                        "to end; put them in a folder instead"
                    )

    def _partition(self, file: Path) -> dict[str, str | None]:
        return partition_values(file.relative_to(self.path))

    def _common_schema(self, schemas: Sequence[Any]) -> Any:
        for file, schema in zip(self.files, schemas, strict=True):
            for odd in sorted(set(schema.names) ^ set(schemas[0].names))[:1]:
                raise ValueError(f"only one of {self.files[0]} and {file} has the column {odd!r}")
        fields = []
        for field in schemas[0]:
            alike = (
                [field] if len(schemas) == 1 else [schema.field(field.name) for schema in schemas]
            )
            differ = len({each.type for each in alike}) > 1
            forms = [pa.schema([each.with_type(usual_type(each.type, differ))]) for each in alike]
            try:
                fields.append(pa.unify_schemas(forms, promote_options="permissive").field(0))
            except (pa.ArrowInvalid, pa.ArrowTypeError):
                kinds = " and ".join(dict.fromkeys(str(each.type) for each in alike))
                raise ValueError(
                    f"the files of {self.name} hold the column {field.name!r} as {kinds:.200}; "
                    "save them with one type"
                ) from None
        return pa.schema(fields, schemas[0].metadata)

    def as_schema(self, schema: Any, table: Any, file: Path) -> Any:
        if table.column_names != schema.names:
            table = table.select(schema.names)
        columns = []
        for field, column in zip(schema, table.columns, strict=True):
            try:
                columns.append(as_type(column, field.type))
            except pa.ArrowInvalid as error:
                raise ValueError(
                    f"{self.name_of(file)}: its column {field.name!r} does not fit the type "
                    f"{field.type} that the other files of {self.name} need ({error})"
                ) from error
        return pa.table(columns, schema=schema)


def _rows_from(name: str, start: int) -> Any:
    return lambda row: f"{name}, row {start + row}"


def _pandas_metadata(schema: Any) -> dict[str, Any]:
    """The metadata that pandas stored in a schema, or nothing if they are absent or malformed."""
    try:
        notes = json.loads((schema.metadata or {})[b"pandas"])
        usable = all(isinstance(each, dict) for each in notes["columns"])
        return dict(notes) if usable and isinstance(notes["index_columns"], list) else {}
    except (KeyError, ValueError, TypeError):
        return {}


def as_table(target: Target, block: Block) -> Any:
    """A block as an Arrow table, with its vectors in a list column."""
    if not target.n_columns:
        return _with_pandas_metadata(block.kept, target.n_rows)
    values = packed(block.vectors, block.vectors.dtype).reshape(-1)
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(values), target.n_columns)
    if block.kept is None:
        return pa.table({target.vector_name: vectors})
    name = unused_name(target.vector_name, block.kept.column_names)
    return _with_pandas_metadata(block.kept, target.n_rows).append_column(name, vectors)


def write_tables(path: Path, tables: Iterable[Any], new_writer: Callable[[Any, Any], Any]) -> None:
    """Write Arrow tables through ``new_writer(file, schema)``, with the first table's schema."""
    with path.open("wb") as file, ExitStack() as stack:
        writer = None
        for table in tables:
            writer = writer or stack.enter_context(new_writer(file, table.schema))
            writer.write_table(table)


def _with_pandas_metadata(kept: Any, n_rows: int) -> Any:
    """Keep pandas' metadata about the kept columns, such as its index, and drop all others."""
    pandas, names = _pandas_metadata(kept.schema), set(kept.column_names)
    if not pandas:
        return kept.replace_schema_metadata(None)
    pandas["columns"] = [c for c in pandas["columns"] if c.get("field_name") in names]
    pandas["index_columns"] = [
        each
        for each in pandas["index_columns"]
        if (len(_as_range(each)) == n_rows if isinstance(each, dict) else each in names)
    ]
    pandas["column_indexes"] = []
    return kept.replace_schema_metadata({"pandas": json.dumps(pandas)})


def _as_range(index: dict[str, Any]) -> range:
    return range(index.get("start", 0), index.get("stop", 0), index.get("step") or 1)


def _range_index(n_rows: int, schema: Any) -> Any:
    """The name and values of a file's index, if pandas stored it as a range that fits the rows."""
    indexes = _pandas_metadata(schema).get("index_columns", ())
    fitting = (i for i in indexes if isinstance(i, dict) and len(_as_range(i)) == n_rows)
    return next(((each.get("name"), _as_range(each)) for each in fitting), None)
