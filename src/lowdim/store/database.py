"""The tables of a store, which docs/saved-files.md defines, and every statement on them.

Each added row and each removal is a *change*, and takes the next number. A row is known by the
number of the change that added it, so replacing it gives it a new one.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.blocks import batches, block_size
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.arrays.sources import RowSource
from lowdim.distances.metrics import METRICS

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"lowd")
_SCHEMA = (
    """CREATE TABLE state (
        metric TEXT NOT NULL,
        recall REAL NOT NULL,
        n_features INTEGER,
        n_rows INTEGER NOT NULL DEFAULT 0,
        last_change INTEGER NOT NULL DEFAULT 0,
        indexed_change INTEGER NOT NULL DEFAULT 0,
        due_change INTEGER NOT NULL,
        index_name TEXT,
        index_checksum BLOB,
        index_time INTEGER)""",
    """CREATE TABLE records (
        number INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        vector BLOB NOT NULL,
        metadata TEXT,
        text TEXT)""",
    "CREATE TABLE removals (change INTEGER PRIMARY KEY, number INTEGER NOT NULL)",
    "CREATE TABLE queries (vector BLOB NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_MOST_PARAMETERS = 512  # Of one statement. SQLite before 3.32 takes 999.
_FLOATS: dict[float, np.dtype[Any]] = {size: np.dtype(f"<f{size}") for size in (2, 4, 8)}


class StoreState(NamedTuple):
    """The one row of the table ``state``."""

    metric: str
    recall: float
    n_features: int | None  # None until a row has been added.
    n_rows: int
    last_change: int
    indexed_change: int  # The last that the index has seen. Removals up to it are forgotten.
    due_change: int  # From this change on, the index needs upkeep.
    index_name: str | None
    index_checksum: bytes | None
    index_time: int | None  # When the file was written, in nanoseconds.


class NewRows(NamedTuple):
    """Rows to add, checked, with each one's metadata as JSON."""

    ids: Sequence[str]
    vectors: Array
    metadata: Sequence[str | None]
    texts: Sequence[str | None]


class NumberedRows(NamedTuple):
    """What a search needs of some stored rows. Their numbers rise."""

    numbers: Array
    vectors: Array
    metadata: list[str | None]


def create_tables(connection: sqlite3.Connection, metric: str, recall: float, due: int) -> None:
    """Unless another process has just done so."""
    if is_blank(connection):
        for statement in _SCHEMA:
            connection.execute(statement)
        values = metric, recall, due
        connection.execute(
            "INSERT INTO state (metric, recall, due_change) VALUES (?, ?, ?)", values
        )


def is_blank(connection: sqlite3.Connection) -> bool:
    return connection.execute("SELECT 1 FROM sqlite_master LIMIT 1").fetchone() is None


def checked_state(connection: sqlite3.Connection, path: Path) -> StoreState:
    """The state of a database that may be another program's, newer, or damaged."""
    if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
        raise ValueError(f"{path} is not the database of a lowdim store")
    if (version := connection.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
        raise ValueError(
            f"{path} has version {version}, and this lowdim reads those up to {VERSION}: it was "
            "written by a newer release, or is damaged"
        )
    try:
        state = Transaction(connection).state
        checks.choice("metric", state.metric, METRICS)
        checks.probability("recall", state.recall)
        checks.count("n_features", state.n_features if state.n_rows else 1)
        for name in ("n_rows", "last_change", "indexed_change", "due_change"):
            checks.count(name, getattr(state, name), minimum=0)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    return state


class Transaction:
    """The database as one transaction sees it."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._execute, self._execute_many = connection.execute, connection.executemany
        self.state = StoreState._make(self._execute("SELECT * FROM state").fetchone())

    def numbers(self) -> Array:
        """Of all rows, rising. The index of the ids has them in far fewer pages than the table."""
        return np.sort(self._integers("SELECT number FROM records"))

    def first_numbers(self, count: int) -> Array:
        return self._integers("SELECT number FROM records ORDER BY number LIMIT ?", count)

    def numbers_by_id(self, ids: Sequence[str]) -> dict[str, int]:
        return dict(self._among("SELECT id, number FROM records WHERE id", ids))

    def numbers_of(self, ids: Sequence[str]) -> Array:
        """In the order of the ids, without those that no row has."""
        found = self.numbers_by_id(ids)
        return np.array([found[each] for each in ids if each in found], np.int64)

    def removed_after(self, change: int) -> Array:
        return self._integers("SELECT number FROM removals WHERE change > ?", change)

    def added_after(self, change: int) -> Iterator[NumberedRows]:
        """In blocks."""
        statement = "SELECT number, vector, metadata FROM records WHERE number > ? ORDER BY number"
        return map(self._numbered, self._blocks(statement, change))

    def metadata_after(self, change: int) -> Iterator[str | None]:
        statement = "SELECT metadata FROM records WHERE number > ? ORDER BY number"
        return (each for (each,) in self._execute(statement, (change,)))

    def rows(self, numbers: Array) -> NumberedRows:
        """Those of some rising numbers that have not been removed."""
        statement = "SELECT number, vector, metadata FROM records WHERE number"
        return self._numbered(sorted(self._among(statement, numbers.tolist())))

    def vectors(self, numbers: Array) -> Array:
        """For distinct numbers, in their order."""
        found = self._by_number("SELECT number, vector FROM records WHERE number", numbers.tolist())
        return self.as_array([vector for _, vector in found])

    def records(self, numbers: list[int]) -> list[tuple[Any, ...]]:
        """The number, id, vector, metadata and text of each."""
        return self._by_number("SELECT * FROM records WHERE number", numbers)

    def all_records(self) -> Iterator[list[tuple[Any, ...]]]:
        """`records` for all rows, in blocks."""
        return self._blocks("SELECT * FROM records ORDER BY number")

    def longest_vector(self) -> int:
        """In bytes. There must be rows."""
        return int(self._execute("SELECT max(length(vector)) FROM records").fetchone()[0])

    def queries(self) -> Array:
        """Those that the index is fitted to. There may be none."""
        return self.as_array([blob for (blob,) in self._execute("SELECT vector FROM queries")])

    def as_array(self, blobs: Sequence[bytes]) -> Array:
        """Stored vectors, in the widest of their types."""
        d = self.state.n_features or 1
        if len(set(map(len, blobs))) != 1:
            return np.array([self.as_vector(blob) for blob in blobs]).reshape(-1, d)
        return np.frombuffer(b"".join(blobs), self.as_vector(blobs[0]).dtype).reshape(-1, d)

    def as_vector(self, blob: bytes) -> Array:
        """Its size tells its type."""
        if (dtype := _FLOATS.get(len(blob) / (self.state.n_features or 1))) is None:
            raise sqlite3.DatabaseError(f"a vector has {len(blob):,} bytes")
        return np.frombuffer(blob, dtype)

    def add(self, rows: NewRows) -> int:
        """Returns how many rows were replaced."""
        if not rows.ids:
            return 0
        self.require_width(rows.vectors, "X")
        n_replaced = self.remove(self.numbers_of(rows.ids))
        first, n = self.state.last_change + 1, len(rows.ids)
        columns = range(first, first + n), rows.ids, _blobs(rows.vectors), rows.metadata, rows.texts
        self._execute_many("INSERT INTO records VALUES (?, ?, ?, ?, ?)", zip(*columns, strict=True))
        self.update(
            n_features=rows.vectors.shape[1],
            n_rows=self.state.n_rows + n,
            last_change=first + n - 1,
        )
        return n_replaced

    def remove(self, numbers: Array) -> int:
        """Rows that are there, each once. Returns how many."""
        if n := len(numbers):
            state, listed = self.state, numbers.tolist()
            self._execute_many("DELETE FROM records WHERE number = ?", zip(listed))
            changes = enumerate(listed, state.last_change + 1)
            self._execute_many("INSERT INTO removals VALUES (?, ?)", changes)
            self.update(n_rows=state.n_rows - n, last_change=state.last_change + n)
        return n

    def set_queries(self, Q: Array) -> None:
        self._execute("DELETE FROM queries")
        self.require_width(Q, "queries")
        if len(Q):
            self.update(n_features=Q.shape[1])
            self._execute_many("INSERT INTO queries VALUES (?)", zip(_blobs(Q)))

    def forget_removals(self, last_change: int) -> None:
        self._execute("DELETE FROM removals WHERE change <= ?", (last_change,))

    def update(self, **values: Any) -> None:
        self.state = self.state._replace(**values)
        settings = ", ".join(f"{name} = :{name}" for name in values)
        self._execute(f"UPDATE state SET {settings}", values)

    def require_width(self, X: Array, name: str) -> None:
        if len(X) and (d := self.state.n_features) not in (None, X.shape[1]):
            raise ValueError(f"{name} has {X.shape[1]:,} columns, but the store's rows have {d:,}")

    def _integers(self, statement: str, *parameters: int) -> Array:
        return np.fromiter((each for (each,) in self._execute(statement, parameters)), np.int64)

    def _blocks(self, statement: str, *parameters: int) -> Iterator[list[tuple[Any, ...]]]:
        cursor = self._execute(statement, parameters)
        size = block_size(max(256, self.state.n_features or 1))  # Texts take room too.
        return iter(lambda: cursor.fetchmany(size), [])

    def _numbered(self, found: list[tuple[Any, ...]]) -> NumberedRows:
        numbers, blobs, metadata = zip(*found, strict=True) if found else ((), (), ())
        return NumberedRows(np.array(numbers, np.int64), self.as_array(blobs), list(metadata))

    def _among(self, start: str, values: Sequence[Any]) -> list[Any]:
        """The results of a statement that ends in a column, where that has one of the values."""
        found = []
        for some in (values[run] for run in batches(len(values), _MOST_PARAMETERS)):
            found += self._execute(f"{start} IN (?{',?' * (len(some) - 1)})", some).fetchall()
        return found

    def _by_number(self, start: str, numbers: list[int]) -> list[Any]:
        found = {row[0]: row for row in self._among(start, numbers)}
        try:
            return [found[number] for number in numbers]
        except KeyError as error:
            raise sqlite3.DatabaseError(f"row {error} has gone without a removal") from None


def _blobs(X: Array) -> Iterable[bytes]:
    dtype = _FLOATS[X.itemsize]
    return (packed(row, dtype).tobytes() for row in X)


class StoredRows(RowSource):
    """The vectors of all rows, numbered from 0. ``numbers`` has their numbers in the store."""

    def __init__(self, transaction: Transaction) -> None:
        self._transaction, self.numbers = transaction, transaction.numbers()
        self.name, self.n_rows, self.sparse = "the store", len(self.numbers), False
        first = transaction.vectors(self.numbers[:1])
        self.n_features, self.dtype = first.shape[1], first.dtype

    def blocks(self) -> Iterator[Array]:
        return (rows.vectors for rows in self._transaction.added_after(0))

    def take(self, rows: Array) -> Array:
        return self._transaction.vectors(self.numbers[rows])
