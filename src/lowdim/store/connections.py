"""Transactions on an SQLite database in WAL mode, for any number of threads and processes."""

import errno
import json
import sqlite3
import threading
import time
import weakref
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from lowdim._core import platforms

T = TypeVar("T")

# SQLite polls for a lock ever more slowly, and ignores Ctrl-C meanwhile. So we start it again.
_POLL_SECONDS = 0.02
_SETTINGS = (
    "synchronous = FULL",
    "fullfsync = ON",  # On macOS, a plain fsync does not outlast a power cut.
    "trusted_schema = OFF",
    f"mmap_size = {2**40}",  # Processes then share the pages. SQLite lowers it to its own limit.
    f"journal_size_limit = {2**25}",
)
_NOT_WRITABLE = (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_PERM)


class Connection(sqlite3.Connection):
    # For one that takes no locks: `Connections._file_status` when it was opened.
    file_status: object = None


class Connections:
    """Lends a connection to each call, and keeps it for the next."""

    def __init__(self, path: Path, read_only: bool) -> None:
        self.path, self.read_only = path, read_only
        self._idle: list[Connection] = []
        self._is_closed = False
        _gate.pools.add(self)
        weakref.finalize(self, _close_all, self._idle)

    def read(self, work: Callable[[Connection], T]) -> T:
        """Call ``work`` on the database as it is now. No writer holds it up, or shows in it."""
        return self._run("BEGIN", work)

    def write(self, work: Callable[[Connection], T]) -> T:
        """Call ``work`` when no other writer is at work. Its changes are durable, or absent."""
        if self.read_only:
            raise PermissionError(f"the store {self.path.parent} was opened with read_only=True")
        return self._run("BEGIN IMMEDIATE", work)

    def hand_over(self, work: Callable[[Connection], T]) -> T:
        """Like `read`, but the transaction goes on, and the connection is the caller's to close."""
        return self._run("BEGIN", work, ends=False)

    def execute(self, statement: str) -> list[tuple[int, ...]]:
        """Run one of the statements that cannot be in a transaction."""
        return self._run("", lambda connection: connection.execute(statement).fetchall())

    def close(self) -> None:
        self._is_closed = True
        self.close_idle()

    def close_idle(self) -> None:
        _close_all(self._idle)

    def _run(self, begin: str, work: Callable[[Connection], T], *, ends: bool = True) -> T:
        while True:
            if self._is_closed:
                raise ValueError(f"the store {self.path.parent} is closed")
            try:
                with _gate:
                    return self._attempt(begin, work, ends)
            except _FileChangedError:
                continue
            except (sqlite3.Error, json.JSONDecodeError) as error:
                if _code_of(error) != sqlite3.SQLITE_BUSY:
                    raise self._translated(error) from error
                time.sleep(_POLL_SECONDS / 20)  # SQLite does not wait for every kind of lock.

    def _attempt(self, begin: str, work: Callable[[Connection], T], ends: bool) -> T:
        try:
            connection = self._idle.pop()
        except IndexError:
            connection = self._connect()
        try:
            self._require_unchanged(connection)
            connection.execute(begin)
            try:
                result = work(connection)
            finally:
                self._require_unchanged(connection)
            if not ends:
                return result
            connection.commit()
        except BaseException:
            connection.close()  # That rolls back, whatever state it is in.
            raise
        self._idle.append(connection)
        if self._is_closed:
            self.close_idle()
        return result

    def _connect(self) -> Connection:
        try:
            return self._opened("mode=ro" if self.read_only else "mode=rw")
        except sqlite3.Error as error:
            status = self._file_status()
            if not (self.read_only and _code_of(error) in _NOT_WRITABLE and not status[0]):
                raise
        # Readers lock a file beside the database, which they cannot make in a folder that they
        # cannot write. With no log there, the database is whole, and is read until a writer comes.
        connection = self._opened("immutable=1")
        connection.file_status = status
        return connection

    def _opened(self, mode: str) -> Connection:
        connection = sqlite3.connect(
            f"{self.path.as_uri()}?{mode}",
            _POLL_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            factory=Connection,
            uri=True,
        )
        try:
            for setting in _SETTINGS:
                connection.execute(f"PRAGMA {setting}")
        except BaseException:
            connection.close()
            raise
        return connection

    def _file_status(self) -> tuple[int, int, int]:
        """The bytes of the log, and the size and time of the database."""
        try:
            logged = Path(f"{self.path}-wal").stat().st_size
        except FileNotFoundError:
            logged = 0
        status = self.path.stat()
        return logged, status.st_size, status.st_mtime_ns

    def _require_unchanged(self, connection: Connection) -> None:
        if connection.file_status and connection.file_status != self._file_status():
            raise _FileChangedError

    def _translated(self, error: Exception) -> Exception:
        code, path = _code_of(error), str(self.path)
        if code == sqlite3.SQLITE_FULL:
            return OSError(errno.ENOSPC, "The disk is full, so nothing was changed", path)
        if code == sqlite3.SQLITE_IOERR:
            return OSError(errno.EIO, "The disk failed or is full, so nothing was changed", path)
        if code in _NOT_WRITABLE:
            advice = "" if self.read_only else "; to search it alone, give read_only=True"
            return PermissionError(errno.EACCES, f"SQLite says {str(error)!r}{advice}", path)
        if code == sqlite3.SQLITE_TOOBIG:
            return ValueError("a row's vector, text and metadata must be below 1 GB together")
        return ValueError(f"{path} is damaged, or is not the database of a store: {error}")


class _FileChangedError(Exception):
    """A database that was read without locks has been written to."""


def _code_of(error: Exception) -> int:
    return int(getattr(error, "sqlite_errorcode", 0)) % 256


def _close_all(connections: list[Connection]) -> None:
    while True:
        try:
            connections.pop().close()
        except IndexError:
            return


class _ForkGate:
    """Lets a process fork only while it has no connection open.

    A child inherits SQLite's belief that it holds its parent's locks, and not the locks. Even with
    a connection of its own, it could then write to a log that the parent has deleted.
    """

    def __init__(self) -> None:
        self.pools: weakref.WeakSet[Connections] = weakref.WeakSet()
        self.reset()

    def reset(self) -> None:
        self._changed = threading.Condition()
        self._depths: Counter[int] = Counter()  # Of the transactions of each thread that has any.
        self._n_forking = 0

    def __enter__(self) -> None:
        with self._changed:
            while self._n_forking and threading.get_ident() not in self._depths:
                self._changed.wait()
            self._depths[threading.get_ident()] += 1

    def __exit__(self, *error: object) -> None:
        with self._changed:
            self._depths[thread := threading.get_ident()] -= 1
            if self._depths[thread] <= 0:
                del self._depths[thread]
            if self._n_forking:
                self._changed.notify_all()

    def before_fork(self) -> None:
        with self._changed:
            self._n_forking += 1
            self._changed.wait_for(lambda: set(self._depths) <= {threading.get_ident()})
        for pool in list(self.pools):
            pool.close_idle()

    def after_fork(self) -> None:
        with self._changed:
            self._n_forking -= 1
            self._changed.notify_all()


_gate = _ForkGate()
platforms.at_fork(
    before=_gate.before_fork, after_in_parent=_gate.after_fork, after_in_child=_gate.reset
)
