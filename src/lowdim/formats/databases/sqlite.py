"""A SQLite file with a vec0 table of sqlite-vec, and an ordinary table of the other columns.

It is written through apsw, since many builds of Python's sqlite3 cannot load extensions.
"""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NoReturn

import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.errors import import_extra
from lowdim.catalogs.databases import DATABASES
from lowdim.formats.columns.passthrough import as_text
from lowdim.formats.databases.table import VectorTable, column_names, quoted
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target

_CONSTRUCTORS = {"float32": "vec_f32", "int8": "vec_int8", "bit": "vec_bit"}
_MOST_RESULTS = 4096  # Of a vec0 query.


def read(path: Path, reading: Reading) -> NoReturn:
    raise ValueError(
        f"lowdim does not read {reading.name(path)}: it is an SQLite database; export the table as "
        "CSV"
    )


def prepare(target: Target) -> None:
    """Fail before the work, if the file could not be written after it."""
    import_extra("apsw", "sqlite")
    import_extra("sqlite_vec", "sqlite")


def write(target: Target, blocks: Iterator[Block]) -> None:
    apsw = import_extra("apsw", "sqlite")
    try:
        with closing(apsw.Connection(str(target.path))) as connection:
            connection.enable_load_extension(True)
            connection.load_extension(import_extra("sqlite_vec", "sqlite").loadable_path())
            # The file is temporary until it is whole, so it needs no journal.
            connection.execute("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF").fetchall()
            with connection:
                _fill(connection, target, blocks)
    except apsw.Error as error:
        raise ValueError(f"cannot write {target.name}: {error}") from error


def _fill(connection: Any, target: Target, blocks: Iterator[Block]) -> None:
    table, first = target.table, 0
    assert table is not None
    name, vectors_name = quoted(table.name), _vectors_name(table)
    declared = DATABASES["sqlite-vec"].declared(table.dtype, table.size, table.metric)
    connection.execute(f"CREATE VIRTUAL TABLE {vectors_name} USING {declared}")
    for vectors, kept in blocks:
        numbers = range(first, first + len(vectors))
        connection.executemany(
            f"INSERT INTO {vectors_name} (rowid, embedding) "
            f"VALUES (?, {_CONSTRUCTORS[table.dtype]}(?))",
            zip(numbers, map(bytes, vectors), strict=True),
        )
        if kept is not None:
            if not first:
                names = column_names(kept.column_names, target.notes)
                table.columns = dict(zip(names, map(_sql_type, kept.schema.types), strict=True))
                columns = "".join(f", {quoted(each)} {sql}" for each, sql in table.columns.items())
                connection.execute(f"CREATE TABLE {name} (rowid INTEGER PRIMARY KEY{columns})")
            connection.executemany(
                f"INSERT INTO {name} VALUES (?{', ?' * kept.num_columns})",
                zip(numbers, *map(_values, kept.columns), strict=True),
            )
        first += len(vectors)


def statements(target: Target) -> dict[str, str]:
    """The file has its tables, and vec0 no index. The query takes the mapped query's bytes."""
    table = target.table
    assert table is not None
    vectors, query = _vectors_name(table), f"{_CONSTRUCTORS[table.dtype]}(?)"
    nearest = f"SELECT rowid, distance FROM {vectors} WHERE embedding MATCH {query} AND k = "
    if table.limit > _MOST_RESULTS:
        distance = f"vec_distance_{DATABASES['sqlite-vec'].metrics[table.metric]}"
        nearest = f"SELECT rowid, {distance}(embedding, {query}) AS distance FROM {vectors} "
        nearest += "ORDER BY distance LIMIT "
    nearest += str(table.limit)
    if not table.columns:
        return {"query": f"{nearest};"}
    columns = ", ".join(f"t.{quoted(each)}" for each in table.columns)
    return {
        "query": f"SELECT {columns} FROM ({nearest}) AS v "
        f"JOIN {quoted(table.name)} AS t USING (rowid) ORDER BY v.distance;"
    }


def _vectors_name(table: VectorTable) -> str:
    return quoted(f"{table.name}_vec")


def _sql_type(kind: Any) -> str:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_uint64(kind):
        return "BLOB"  # Such a column converts nothing: it holds integers, and text beyond 2**63.
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return "INTEGER"
    if pa.types.is_floating(kind):
        return "REAL"
    return "BLOB" if "binary" in str(kind).partition("<")[0] else "TEXT"


def _values(column: Any) -> list[Any]:
    if pa.types.is_uint64(column.type):
        return [str(each) if (each or 0) >= 2**63 else each for each in column.to_pylist()]
    if pa.types.is_float16(column.type):
        column = pc.cast(column, pa.float32())
    if pa.types.is_timestamp(column.type):  # SQLite reads a zone as +01:00, and not as +0100.
        column = pc.replace_substring_regex(as_text(column), r"([-+]\d\d)(\d\d)$", r"\1:\2")
    return list((as_text(column) if _sql_type(column.type) == "TEXT" else column).to_pylist())
