"""An open store: its connections, this process's view of it, and the upkeep after a write."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from lowdim._core.platforms import sync_folder
from lowdim._core.running.forking import ForkSafeLock
from lowdim.store import DATABASE_NAME, is_store, upkeep
from lowdim.store.connections import Connection, Connections
from lowdim.store.database import (
    StoreState,
    Transaction,
    checked_state,
    create_tables,
    is_blank,
)
from lowdim.store.index import StoreIndex, UnusableIndexError
from lowdim.store.one_query import QuickSearch
from lowdim.store.view import StoreView

T = TypeVar("T")

DEFAULT_METRIC, DEFAULT_RECALL = "euclidean", 0.99


class _OvertakenError(Exception):
    """Another thread has taken the view beyond the changes that this transaction sees."""


class StoreFolder:
    """``metric`` and ``recall`` are checked, or None for those that are saved."""

    def __init__(
        self, path: Path, metric: str | None, recall: float | None, read_only: bool
    ) -> None:
        self.path = path.absolute()
        if not is_store(path):
            _make_folder(path, read_only)
        self._connections = Connections(self.path / DATABASE_NAME, read_only)
        self._view: StoreView | None = None
        self.last_search: QuickSearch | None = None  # It holds a view too.
        self._view_lock = ForkSafeLock()
        self._unusable: str | None = None  # The name of an index that views must do without.
        self._next_try = 0  # After upkeep has failed, the change from which it is tried again.
        try:
            self._set_up(metric, recall)
        except BaseException:
            self.close()
            raise

    def _set_up(self, metric: str | None, recall: float | None) -> None:
        connections = self._connections
        if connections.read(is_blank):
            if connections.read_only:
                raise ValueError(f"there is no store in {self.path} yet")
            settings = metric or DEFAULT_METRIC, recall or DEFAULT_RECALL, upkeep.FEWEST_FOR_INDEX
            connections.write(lambda connection: create_tables(connection, *settings))
        state = connections.read(lambda connection: checked_state(connection, connections.path))
        if not connections.read_only:  # A copy that SQLite has made may have another mode.
            connections.execute("PRAGMA journal_mode = WAL")
        if metric not in (None, state.metric):
            raise ValueError(
                f"the store {self.path} has the metric {state.metric!r}, which cannot change to "
                f"{metric!r}; make a new store, and add its rows"
            )
        if recall not in (None, state.recall):
            self.write(lambda stored: stored.update(recall=recall, due_change=0))
        elif not connections.read_only:
            self._keep_up(state)  # A writer may have been killed before it could.
        if state.index_name is not None:
            self.read(self.view_of)

    def close(self) -> None:
        self._connections.close()
        self._let_go()

    def _let_go(self) -> None:
        self._view = self.last_search = None

    def read(self, work: Callable[[Transaction], T]) -> T:
        """One transaction. ``work`` may ask for a view."""
        return self._mending(self._connections.read, lambda each: work(Transaction(each)))

    def held(self) -> tuple[Connection, Transaction, StoreView]:
        """A transaction that reads until the caller closes its connection, and its view."""

        def begun(connection: Connection) -> tuple[Connection, Transaction, StoreView]:
            return connection, (stored := Transaction(connection)), self.view_of(stored)

        return self._mending(self._connections.hand_over, begun)

    def write(self, work: Callable[[Transaction], T]) -> T:
        """One transaction, and then any upkeep. ``work`` may ask for a view before it writes."""

        def with_state(connection: Connection) -> tuple[T, StoreState]:
            return work(stored := Transaction(connection)), stored.state

        result, state = self._mending(self._connections.write, with_state)
        self._keep_up(state)
        return result

    def rebuild(self, first: Callable[[Transaction], None]) -> None:
        """`upkeep.rebuild`, after one transaction."""
        self._connections.write(lambda connection: first(Transaction(connection)))
        upkeep.rebuild(self._connections, self._let_go)
        self._let_go()

    def view_of(self, stored: Transaction) -> StoreView:
        if (view := self._view) and view.state == stored.state and not view.is_touched():
            return view
        with self._view_lock:
            view, state = self._view, stored.state
            if view is not None and view.state.last_change > state.last_change:
                raise _OvertakenError(view)
            if view is None or view.is_touched() or not view.has_index_of(state):
                is_usable = state.index_name not in (None, self._unusable)
                index = StoreIndex.opened(self.path, state) if is_usable else None
                view = StoreView.of(stored, index)
            self._view = view = view.caught_up(stored)
            return view

    def _mending(self, run: Callable[[Callable[..., T]], T], work: Callable[..., T]) -> T:
        """Run a transaction, and again if it has been overtaken, or its index is of no use."""
        ahead = None
        while True:
            try:
                return run(work)
            except _OvertakenError as error:
                if error.args[0] is ahead:  # A new transaction too: the database is an older copy.
                    self._view = None
                ahead = error.args[0]
            except UnusableIndexError as error:
                if (state := self.read(lambda stored: stored.state)).index_name != error.name:
                    continue  # It was replaced while it was being opened.
                error.warn(self._connections.read_only)
                self._unusable = error.name
                if not self._connections.read_only:
                    self._keep_up(state)

    def _keep_up(self, state: StoreState) -> None:
        """The rows are safe whatever happens here, so a failure is only a warning."""
        names_unusable = self._unusable is not None and self._unusable == state.index_name
        if not (upkeep.is_due(state) or names_unusable) or state.last_change < self._next_try:
            return
        try:
            upkeep.keep_up(self._connections, self._let_go, self._unusable)
        except Exception as error:
            self._next_try = 2 * state.last_change - state.indexed_change
            warnings.warn(
                f"the rows are stored, but their index could not be made ({error!r:.200}); "
                "searches find all rows, and are slower until it can",
                UserWarning,
                stacklevel=4,
            )


def _make_folder(path: Path, read_only: bool) -> None:
    """With an empty database. Several processes may do this at once."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file, and a store is a folder")
    if read_only:
        raise FileNotFoundError(f"there is no store in {path}, and none is made for reading")
    path.mkdir(parents=True, exist_ok=True)
    names = [
        each.name for each in path.iterdir() if each.name[0] != "." and each.name != "lost+found"
    ]
    if is_store(path):
        return
    if names:
        raise ValueError(
            f"the folder {path} has no {DATABASE_NAME}, so it is no store, and it holds "
            f"{min(names)!r}; a new store needs a new or empty folder"
        )
    (path / DATABASE_NAME).touch()
    sync_folder(path)
    sync_folder(path.absolute().parent)
