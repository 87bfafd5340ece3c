"""Text for PostgreSQL's COPY, with the vectors as pgvector reads them."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lowdim._core.arrays.rows import Array
from lowdim.catalogs.databases import DATABASES
from lowdim.formats.columns.passthrough import as_text
from lowdim.formats.databases.table import (
    Update,
    VectorTable,
    column_names,
    has_control_characters,
    quoted,
    usable_name,
)
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target, unused_name

_PGVECTOR = DATABASES["pgvector"]
_OPERATOR_CLASSES = {"euclidean": "l2", "inner_product": "ip", "hamming": "hamming"}
_ESCAPES = {"\\": "\\\\", "\t": "\\t", "\n": "\\n", "\r": "\\r"}
_LEAST_SEARCH, _MOST_SEARCH = 100, 1000  # For hnsw.ef_search. pgvector allows no more.


def read(path: Path, reading: Reading) -> NoReturn:
    raise ValueError(
        f"lowdim does not read {reading.name(path)}: it is text for PostgreSQL's COPY; export the "
        "table as CSV"
    )


def prepare(target: Target) -> None:
    """Fail before the work, if the file could not be loaded after it."""
    if has_control_characters(str(target.name)):
        raise ValueError(f"psql could not load {str(target.name)!r}; choose a plainer name")


def write(target: Target, blocks: Iterator[Block]) -> None:
    table, first = target.table, 0
    assert table is not None
    with target.path.open("wb") as file:
        for vectors, kept in blocks:
            kept = pa.table({"id": first + np.arange(len(vectors))}) if kept is None else kept
            kept = kept.select([table.update.id_name]) if table.update else kept
            if not first:
                names = [*kept.column_names, unused_name(target.vector_name, kept.column_names)]
                *names, table.vector = column_names(names, target.notes)
                table.columns = dict(zip(names, map(_sql_type, kept.schema.types), strict=True))
            cells = [_cells(kept, at, first, target) for at in range(kept.num_columns)]
            lines = pc.binary_join_element_wise(*cells, _literals(vectors, table.dtype), "\t")
            file.writelines(line + b"\n" for line in lines.cast(pa.binary()).to_pylist())
            first += len(vectors)


def statements(target: Target) -> dict[str, str]:
    """For psql. The query takes the mapped query's text as its parameter."""
    table = target.table
    assert table is not None
    path = str(target.name).replace("'", "''")
    load = f"FROM '{path}' WITH (ENCODING 'UTF8')"
    if table.update is not None:
        return _updating(table, table.update, load)
    name, vector = quoted(table.name), quoted(table.vector)
    columns = "".join(f"{quoted(column)} {sql}, " for column, sql in table.columns.items())
    return {
        "extension": "CREATE EXTENSION IF NOT EXISTS vector;",
        "create": f"CREATE TABLE {name} ({columns}{vector} {_vector_type(table)});",
        "load": f"\\copy {name} {load}",
        "index": f"CREATE INDEX ON {name} {_index(table, vector)};",
        "settings": _settings(table),
        "query": f"SELECT {', '.join(map(quoted, table.columns))} FROM {name} "
        f"{_nearest(table, vector)};",
    }


def _updating(table: VectorTable, update: Update, load: str) -> dict[str, str]:
    """The id of the temporary table gets its type from the user's, and its key refuses repeats.

    If the new column's name turns out to be taken, the values that are there stay.
    """
    name, key = ".".join(map(quoted, update.table.split(".", 1))), quoted(update.id_name)
    vector = quoted(usable_name(f"{table.vector}_{table.name}"))
    new = "pg_temp." + quoted(unused_name("lowdim_vectors", [update.table]))
    query = f"SELECT {key} FROM {name} {_nearest(table, vector)};"
    if update.original is not None:
        original, operator = quoted(update.original), _PGVECTOR.metrics[update.metric]
        query = (
            f"SELECT {key} FROM (SELECT {key}, {original} FROM {name} {_nearest(table, vector)}) "
            f"AS candidates ORDER BY {original} {operator} $2 LIMIT {update.n_neighbors};"
        )
    sql = {
        "extension": "CREATE EXTENSION IF NOT EXISTS vector;",
        "create": f"CREATE TABLE {new} AS SELECT {key} AS id, NULL::{_vector_type(table)} AS "
        f"embedding FROM {name} LIMIT 0; ALTER TABLE {new} ADD PRIMARY KEY (id);",
        "load": f"\\copy {new} {load}",
        "column": f"ALTER TABLE {name} ADD COLUMN {vector} {_vector_type(table)};",
        "fill": f"UPDATE {name} AS t SET {vector} = n.embedding FROM {new} AS n "
        f"WHERE t.{key} = n.id{f' AND t.{vector} IS NULL' * update.adds_column}; DROP TABLE {new};",
        "index": f"CREATE INDEX CONCURRENTLY ON {name} {_index(table, vector)};",
        "settings": _settings(table),
        "query": query,
    }
    return sql if update.adds_column else {step: sql[step] for step in ("create", "load", "fill")}


def _vector_type(table: VectorTable) -> str:
    return f"{_PGVECTOR.types[table.dtype].name}({table.size})"


def _index(table: VectorTable, vector: str) -> str:
    kind = _PGVECTOR.types[table.dtype].name
    return f"USING hnsw ({vector} {kind}_{_OPERATOR_CLASSES[table.metric]}_ops)"


def _settings(table: VectorTable) -> str:
    """HNSW returns no more rows than ef_search, and a WHERE thins those, unless it may scan on."""
    effort = min(_MOST_SEARCH, max(_LEAST_SEARCH, 2 * table.limit))
    return f"SET hnsw.ef_search = {effort}; SET hnsw.iterative_scan = strict_order;"


def _nearest(table: VectorTable, vector: str) -> str:
    return f"ORDER BY {vector} {_PGVECTOR.metrics[table.metric]} $1 LIMIT {table.limit}"


def _sql_type(kind: Any) -> str:
    types = pa.types
    kind = kind.value_type if types.is_dictionary(kind) else kind
    if types.is_timestamp(kind):
        return "timestamptz" if kind.tz else "timestamp"
    tests = {
        "numeric": types.is_decimal(kind) or types.is_uint64(kind),
        "bigint": types.is_integer(kind),
        "double precision": types.is_floating(kind),
        "boolean": types.is_boolean(kind),
        "date": types.is_date(kind),
        "uuid": getattr(kind, "extension_name", "") == "arrow.uuid",
        "bytea": "binary" in str(kind).partition("<")[0],
    }
    return next((name for name, holds in tests.items() if holds), "text")


def _cells(kept: Any, at: int, first: int, target: Target) -> Any:
    column = kept.column(at)
    if _sql_type(column.type) == "bytea":
        column = pa.array(
            [v if v is None else rf"\x{v.hex()}" for v in column.to_pylist()], "string"
        )
    text = as_text(column).cast(pa.string())
    if (row := pc.index(pc.match_substring(text, "\0"), True).as_py()) >= 0:
        raise ValueError(
            f"cannot write {target.name}: PostgreSQL's text cannot hold the NUL character in row "
            f"{first + row} of the column {kept.column_names[at]!r}"
        )
    for character, escape in _ESCAPES.items():
        text = pc.replace_substring(text, character, escape)
    return text.fill_null("\\N")


def _literals(vectors: Array, dtype: str) -> Any:
    """Each vector as [1.5,-2], or as 0110 for bits."""
    if dtype == "bit":
        digits = np.unpackbits(vectors, axis=1) + np.uint8(ord("0"))
        return pa.array(digits.view(f"S{digits.shape[1]}").ravel()).cast(pa.string())
    if dtype == "float16":
        values = _float16_texts().take(vectors.view(np.uint16).ravel())
    else:
        values = pa.array(vectors.ravel()).cast(pa.string())
    starts = np.arange(0, vectors.size + 1, vectors.shape[1], dtype=np.int32)
    joined = pc.binary_join(pa.ListArray.from_arrays(starts, values), ",")
    return pc.binary_join_element_wise("[", joined, "]", "")


@cache
def _float16_texts() -> Any:
    """The shortest text of every float16. Arrow would print twice the digits."""
    return pa.array([str(value) for value in np.arange(2**16, dtype=np.uint16).view(np.float16)])
