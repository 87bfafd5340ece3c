"""When a store gets a new index, and how that replaces the old one.

One process at a time makes it, from a transaction that only reads, so others go on searching and
writing. It writes a new file, names that in the database, and then deletes the old one. A kill at
any point leaves the database naming a whole file.
"""

import gc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from lowdim._core.running import progress
from lowdim._core.storage.locks import locked
from lowdim.store import fitting
from lowdim.store.connections import Connection, Connections
from lowdim.store.database import StoreState, Transaction
from lowdim.store.index import FILE_NAME, StoreIndex, UnusableIndexError

LOCK_NAME = "indexing.lock"
FEWEST_FOR_INDEX = 2**13  # Among fewer rows, an exact search is as fast.
MOST_RECALL = 0.999  # Of a scan of codes. A store with a higher one always searches exactly.
# The changes that wait for the next index: so many, or this share of the rows.
_FEWEST_WAITING, _WAITING_SHARE = 2**12, 1 / 256
# As multiples of the rows at that time, the changes after which an index is fitted or tuned again.
_CHANGES_TO_FIT, _CHANGES_TO_TUNE = 2, 1 / 3
# It is also fitted again if it gains these shares of removed rows, or of rows that are kept apart;
_MOST_REMOVED, _MOST_APART = 1 / 2, 1 / 8
_MOST_COST = 2  # or if the recall takes so many times the effort that it took at first.


class _OtherIndexerError(Exception):
    """Another process or thread is making an index."""


class _NewIndex(NamedTuple):
    """An index for the rows at one change, or None for an exact search."""

    state: StoreState
    made: StoreIndex | None


def is_due(state: StoreState) -> bool:
    return state.last_change >= state.due_change


def keep_up(connections: Connections, let_go: Callable[[], None], unusable: str | None) -> None:
    """Make a new index if one is due, or the database still names this ``unusable`` one.

    If somebody else is at it, this returns at once. ``let_go`` unmaps the caller's index.
    """

    def give_way() -> None:
        raise _OtherIndexerError

    def plan(connection: Connection) -> _NewIndex | None:
        stored = Transaction(connection)
        if unusable and stored.state.index_name == unusable:
            return _NewIndex(stored.state, _fitted(stored))
        if is_due(stored.state):
            return _NewIndex(stored.state, _next_index(stored, connections.path.parent))
        return None

    with suppress(_OtherIndexerError), _indexing(connections, give_way, let_go):
        for _ in range(2):  # The second round is for what others wrote during the first.
            if new := connections.read(plan):
                _publish(connections, new)


def rebuild(connections: Connections, let_go: Callable[[], None]) -> None:
    """Fit a new index now, and leave nothing of removed rows in any file."""

    def plan(connection: Connection) -> _NewIndex:
        stored = Transaction(connection)
        return _NewIndex(stored.state, _fitted(stored))

    def announce() -> None:
        progress.announce("waiting for another process to end its indexing")

    with _indexing(connections, announce, let_go) as left:
        _publish(connections, connections.read(plan))
        connections.execute("VACUUM")
        while connections.execute("PRAGMA wal_checkpoint(TRUNCATE)")[0][0]:
            pass  # SQLite has waited a while for a reader that still needs the log.
    if left:
        warnings.warn(
            f"{left[0]} is open elsewhere, so it stays, with what it holds of removed rows; "
            "optimize again when other users of the store have closed it",
            UserWarning,
            stacklevel=4,
        )


@contextmanager
def _indexing(
    connections: Connections, on_wait: Callable[[], None], let_go: Callable[[], None]
) -> Iterator[list[Path]]:
    """Hold the lock, and then delete the old indexes. The list gets those that had to stay."""
    left = list[Path]()
    with locked(connections.path.with_name(LOCK_NAME), on_wait):
        try:
            yield left
        finally:  # If the disk is full, it is the new file that goes.
            if _delete_old_indexes(connections):  # Windows deletes no file that is mapped.
                let_go()
                gc.collect()
                left += _delete_old_indexes(connections)


def _delete_old_indexes(connections: Connections) -> list[Path]:
    """Returns those that are still there."""
    kept = connections.read(lambda connection: Transaction(connection).state.index_name)
    paths = connections.path.parent.iterdir()
    old = [path for path in paths if FILE_NAME.fullmatch(path.name) and path.name != kept]
    for path in old:
        with suppress(OSError):
            path.unlink()
    return [path for path in old if path.exists()]


def _fitted(stored: Transaction) -> StoreIndex | None:
    return fitting.fitted(stored) if _wants_index(stored.state) else None


def _wants_index(state: StoreState) -> bool:
    return state.n_rows >= FEWEST_FOR_INDEX and state.recall <= MOST_RECALL


def _next_index(stored: Transaction, folder: Path) -> StoreIndex | None:
    """By the least work that keeps the recall."""
    state = stored.state
    if state.index_name is None or not _wants_index(state):
        return _fitted(stored)
    try:
        index = StoreIndex.opened(folder, state, verify=True)
    except UnusableIndexError as error:
        error.warn()
        return _fitted(stored)
    fit, encoder, seen = index.fitted, index.coded.encoder, state.indexed_change
    n_removed = index.coded.n_rows - index.coded.live.count - len(index.apart)
    if (
        state.last_change - fit.change >= _CHANGES_TO_FIT * fit.n_rows
        or n_removed + len(stored.removed_after(seen)) > _MOST_REMOVED * state.n_rows
        or fitting.repays_graph(encoder, state.n_rows) > fitting.repays_graph(encoder, fit.n_rows)
        or index.min_recall != state.recall
    ):
        return _fitted(stored)
    index = fitting.extended(index, stored, seen)
    if len(index.apart) - fit.n_apart > _MOST_APART * state.n_rows:
        return _fitted(stored)
    if state.last_change - index.tuned.change < _CHANGES_TO_TUNE * index.tuned.n_rows:
        return index
    tuned = fitting.tuned(index, stored, seen)
    if tuned and (index.graph is None or tuned.tuned.cost <= _MOST_COST * fit.cost):
        return tuned
    return _fitted(stored)


def _publish(connections: Connections, plan: _NewIndex) -> None:
    (state, index), folder = plan, connections.path.parent
    named: dict[str, Any] = dict.fromkeys(("index_name", "index_checksum", "index_time"))
    if index is not None:
        with progress.stage("Writing the index"):
            named = index.write(folder, state.last_change)
        n_waiting = max(_FEWEST_WAITING, int(_WAITING_SHARE * state.n_rows))
    elif state.n_rows < FEWEST_FOR_INDEX:
        n_waiting = max(FEWEST_FOR_INDEX - state.n_rows, _FEWEST_WAITING // 4)
    else:
        n_waiting = state.n_rows

    def name_it(connection: Connection) -> None:
        stored = Transaction(connection)
        stored.forget_removals(state.last_change)
        # If the recall was changed meanwhile, the next index is due at once.
        due = state.last_change + n_waiting if stored.state.recall == state.recall else 0
        stored.update(indexed_change=state.last_change, due_change=due, **named)

    connections.write(name_it)
