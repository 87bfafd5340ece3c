"""Some rows of a table in the file's own form: its bytes if it is text, and else its schema."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lowdim._core.arrays.rows import Array
from lowdim.formats.columnar import parquet
from lowdim.formats.columnar.table import ColumnarTable, write_tables
from lowdim.formats.delimited.table import DelimitedTable
from lowdim.formats.source import Target
from lowdim.formats.text.compression import open_bytes, writing
from lowdim.formats.text.decoding import TextFile

_PARQUET_HOLDS_VIEWS = int(pa.__version__.partition(".")[0]) >= 21


def copy_table(table: ColumnarTable, target: Target, stays: Array) -> None:
    """Parquet or Arrow, as either. Only partitions and a pandas index of ids are added."""
    stored, read = table.stored_schemas[0], table.first().table.schema
    fields = list(read)
    has_views = any("_view" in str(kind) for kind in stored.types)
    is_writable = _PARQUET_HOLDS_VIEWS or target.format != "parquet" or not has_views
    if is_writable and all(each.equals(stored) for each in table.stored_schemas):
        fields[: len(stored)] = stored
    schema = pa.schema(fields, read.metadata if table.index else stored.metadata)

    def tables() -> Iterator[Any]:
        first = 0
        for batch, _ in table.batches():
            rows = batch.filter(stays[first : (first := first + len(batch))])
            yield table.as_schema(schema, rows, table.path)

    if target.format == "parquet":
        path = target.path / parquet.part_name(0) if target.path.is_dir() else target.path
        write_tables(path, tables(), partial(_parquet_writer, table))
    elif target.name.suffix.lower() == ".arrows":
        write_tables(target.path, tables(), pa.ipc.new_stream)
    else:
        write_tables(target.path, _with_shared_dictionaries(schema, tables), pa.ipc.new_file)


def _parquet_writer(table: ColumnarTable, file: Any, schema: Any) -> Any:
    # Otherwise the items of lists would be renamed.
    is_compliant = table.format != "parquet" or "<item:" not in str(schema)
    writer = parquet.new_writer(
        file, schema, compression="snappy", use_compliant_nested_type=is_compliant
    )
    if table.format == "parquet":  # Some metadata stand beside the Arrow schema, and not in it.
        beside = pq.read_metadata(table.files[0]).metadata or {}
        known = {b"ARROW:schema", *(schema.metadata or ())}
        writer.add_key_value_metadata({k: v for k, v in beside.items() if k not in known})
    return writer


def _with_shared_dictionaries(schema: Any, tables: Callable[[], Iterator[Any]]) -> Iterator[Any]:
    """Arrow's file format allows a column one dictionary, so a first pass gathers its values."""
    shared = {
        f.name: pa.array([], f.type.value_type) for f in schema if pa.types.is_dictionary(f.type)
    }
    for table in tables() if shared else ():
        for name, values in shared.items():
            parts = [values, *(chunk.dictionary for chunk in table[name].chunks)]
            shared[name] = _without_views(pa.concat_arrays(parts)).unique().cast(values.type)
    for table in tables():
        for name, values in shared.items():
            field, own = schema.field(name), table[name].combine_chunks()
            places = pc.index_in(_without_views(own.dictionary), _without_views(values))
            codes = places.take(own.indices).cast(field.type.index_type)
            column = pa.DictionaryArray.from_arrays(codes, values, ordered=field.type.ordered)
            table = table.set_column(schema.get_field_index(name), field, column)
        yield table


def _without_views(values: Any) -> Any:
    return values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values


@contextmanager
def reading_and_writing(
    text: TextFile, target: Target
) -> Iterator[tuple[IO[str], Callable[[str], Any]]]:
    """The input after any byte-order mark, and a function that writes text as the input has it."""
    with open_bytes(text.path) as raw:
        head = raw.read(4)
    name, mark = codecs.lookup(text.encoding).name.removesuffix("-sig"), b""
    for each in (name, f"{name}-le", f"{name}-be") if name in ("utf-16", "utf-32") else (name,):
        if (
            each not in ("utf-16", "utf-32")
            and "utf" in each
            and head.startswith("\ufeff".encode(each))
        ):
            name, mark = each, "\ufeff".encode(each)
    encode = codecs.getincrementalencoder(name)().encode
    with open_bytes(text.path) as raw, writing(target.path, target.name) as out:
        out.write(raw.read(len(mark)))
        with io.TextIOWrapper(raw, name, newline="") as file:
            yield file, lambda piece: out.write(encode(piece))


def copy_lines(reader: Any, target: Target, stays: Array) -> None:
    """A table, svmlight or word vectors. Titles, headers, comments and blank lines stay too."""
    if isinstance(reader, DelimitedTable):
        spans = ((record.number, len(record.raw)) for record in reader.records())
    else:
        spans = ((number, 1) for number, _ in reader.lines())
    with reading_and_writing(reader.text, target) as (file, write):
        at = 1
        for (number, n_lines), stay in zip(spans, stays, strict=True):
            above = "".join(file.readline() for _ in range(at, number))
            if at == 1 and not isinstance(reader, DelimitedTable):
                # word2vec starts with the number of its rows.
                above = re.sub(rf"^(\s*){len(stays)}(?=\s+\d+\s*$)", rf"\g<1>{stays.sum()}", above)
            record, at = "".join(file.readline() for _ in range(n_lines)), number + n_lines
            write(above + record if stay else above)
        write(file.read())
