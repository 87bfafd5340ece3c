"""Several processes and threads on one store, and writers that are killed."""

import itertools
import multiprocessing
import os
import random
import shutil
import tempfile
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from stored_rows import fill, index_of, take_small_steps

import lowdim
from lowdim.store import connections, fitting, index, upkeep
from lowdim.store.collection import folder_of

pytestmark = [
    pytest.mark.usefixtures("small_steps"),
    pytest.mark.subprocess,
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
PROCESSES = multiprocessing.get_context("spawn" if os.name == "nt" else "fork")
KILLED = (9, -15) if os.name == "nt" else (-9,)  # Exit codes.
STOPS = [(index.StoreIndex, "write"), (os, "fsync"), (upkeep.Transaction, "forget_removals")]


def in_small_steps(work, *arguments):
    take_small_steps()
    work(*arguments)


def started(*call):
    (child := PROCESSES.Process(target=in_small_steps, args=call, daemon=True)).start()
    return child


def ended_well(*children):
    for child in children:
        child.join(100)
    return all(child.exitcode == 0 for child in children)


def change(step):
    """The ids of a step, and their vectors; or None, if it removes them."""
    rng = np.random.default_rng(step)
    ids = [str(n) for n in rng.choice(1500, rng.choice([1, 30, 200]), replace=False)]
    return ids, None if step % 4 == 3 else rng.normal(size=(len(ids), 8))


def contents_after(n_steps):
    held = {}
    for step in range(n_steps):
        ids, X = change(step)
        for at, name in enumerate(ids):
            held.pop(name, None)
            held |= {} if X is None else {name: (X[at].tolist(), f"step {step}", {"step": step})}
    return held


def write_on(path, first, n_done, is_indexing, stop, has_begun):
    """With ``stop``, it dies just after that function of STOPS, counted from 1."""
    next_index = upkeep._next_index

    def noting(*given):
        is_indexing.value = True
        return next_index(*given)

    upkeep._next_index = noting
    if stop:
        work = getattr(*(stop_in := STOPS[stop - 1]))
        setattr(*stop_in, lambda *a, **k: (work(*a, **k), os.kill(os.getpid(), 9)))
    has_begun.value = True
    store = lowdim.Store(path)
    for step in itertools.count(first):
        if (X := change(step)[1]) is None:
            store.remove(change(step)[0])
        else:
            texts, metadata = [f"step {step}"] * len(X), [{"step": step}] * len(X)
            store.add(X, ids=change(step)[0], texts=texts, metadata=metadata)
        n_done.value, is_indexing.value = step + 1, False


def test_a_killed_writer_leaves_every_write_that_returned_and_no_part_of_another(path):
    draw, n_steps, n_while_indexing = random.Random(0), 0, 0
    lowdim.Store(path).close()
    for turn in range(24):
        n_done, stop = PROCESSES.RawValue("q", n_steps), 0 if turn % 6 else turn // 6
        is_indexing, has_begun = (PROCESSES.RawValue("b", False) for _ in range(2))
        child = started(write_on, path, n_steps, n_done, is_indexing, stop, has_begun)
        while not has_begun.value and child.is_alive():
            time.sleep(0.001)
        while turn % 2 and not is_indexing.value and child.is_alive():
            time.sleep(0.001)
        while not (turn % 2 or stop) and n_done.value < n_steps + 3 and child.is_alive():
            time.sleep(0.001)
        child.join(60 if stop else draw.uniform(0, 0.01 if turn % 2 else 0.2))
        child.kill(), child.join()
        assert child.exitcode in KILLED
        n_while_indexing += is_indexing.value
        with (
            warnings.catch_warnings(action="error"),
            lowdim.Store(path, read_only=turn % 3 > 0) as s,
        ):
            held = {each.id: (each.vector.tolist(), each.text, each.metadata) for each in s.get()}
            n_steps = n_done.value + (held != contents_after(n_done.value))
            assert held == contents_after(n_steps) and len(s) == len(held)
            assert {each.id for each in s.search(np.zeros(8), 2000)} == set(held)
    assert n_while_indexing >= 8 and n_steps > 20
    lowdim.Store(path).optimize()
    assert len([each for each in path.iterdir() if "index-" in each.name]) == 1


def add_batches(store, writer):
    store = store if isinstance(store, lowdim.Store) else lowdim.Store(store)
    for batch in range(12):
        X, name = np.random.default_rng([writer, batch]).normal(size=(40, 8)), f"{writer} {batch}"
        store.add(X, ids=[f"{name} {n}" for n in range(40)], metadata=[{"batch": name}] * 40)
        assert store.search(X[3], 1)[0].id == f"{name} 3"


@pytest.mark.parametrize(
    "how", ["processes", pytest.param("inherited by fork", marks=pytest.mark.posix), "threads"]
)
def test_writers_take_turns_and_readers_see_whole_writes(path, how):
    with (
        ThreadPoolExecutor(3) as pool,
        warnings.catch_warnings(action="error", category=UserWarning),
    ):
        # Processes that are given the path all make the store at once.
        shared = path if how == "processes" else lowdim.Store(path)
        if how == "threads":
            writers = [pool.submit(add_batches, shared, n) for n in range(3)]
        else:
            children = [started(add_batches, shared, n) for n in range(3)]
            writers = [pool.submit(ended_well, each) for each in children]
        store, sizes = lowdim.Store(path) if how == "processes" else shared, [0]
        while not all(each.done() for each in writers):
            sizes.append(len(store.search(np.zeros(8), 5000)))
            assert sizes[-1] % 40 == 0 and sizes[-1] >= sizes[-2]
        assert False not in [each.result() for each in writers]
    assert len(store) == len(store.get(where={"batch": {"$ne": ""}})) == 3 * 12 * 40
    assert len(set(sizes)) > 2 and index_of(store)


@pytest.mark.parametrize("busy_with", ["a write", "an index"])
def test_readers_never_wait(path, rng, monkeypatch, busy_with):
    fill(store := lowdim.Store(path), X := rng.normal(size=(400, 8)))
    is_busy, may_end, extended = threading.Event(), threading.Event(), fitting.extended

    def pause(result):
        is_busy.set()
        assert may_end.wait(60)
        return result

    monkeypatch.setattr(fitting, "extended", lambda *given: pause(extended(*given)))
    with ThreadPoolExecutor(1) as pool:
        if busy_with == "a write":
            busy = pool.submit(folder_of(store).write, lambda s: pause(s.remove(s.numbers()[:5])))
        else:
            busy = pool.submit(fill, store, X[:150] + 9, 400)
        assert is_busy.wait(60)
        for each in (store, lowdim.Store(path)):
            assert each.search(X[0], 1)[0].id == "0"
        if busy_with == "an index":  # Writers go on too.
            assert store.remove("0") == 1 and store.search(X[0] + 9, 1)[0].id == "400"
        may_end.set()
        busy.result()
    assert store.search(X[0], 1)[0].id != "0"


def test_a_read_that_another_thread_overtakes_starts_again(path):
    fill(store := lowdim.Store(path), np.eye(3))
    folder, seen = folder_of(store), []

    def overtaken(stored):
        seen.append(stored.state.n_rows)
        if len(seen) == 1:
            store.remove("0"), store.search([0, 0, 0])
        return len(folder.view_of(stored).numbers(None))

    assert folder.read(overtaken) == 2 and seen == [3, 2]


@pytest.mark.posix
def test_a_fork_waits_until_no_connection_is_open(path):
    store, is_inside = lowdim.Store(path), threading.Event()

    def has_none_open():
        assert not any(pool._idle for pool in connections._gate.pools)
        store.add([1.0], ids="from the child")

    def slowly(stored):
        is_inside.set()
        time.sleep(0.3)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(folder_of(store).write, slowly)
        assert is_inside.wait(60) and ended_well(started(has_none_open))
    assert "from the child" in store


def read_without_rights(path, X, pipe):
    if os.getuid() == 0:  # Root may write anywhere.
        os.setuid(65534)
    with pytest.raises(PermissionError, match="give read_only=True"):
        fill(lowdim.Store(path), X[:1])
    store = lowdim.Store(path, read_only=True)
    with pytest.raises(PermissionError, match="opened with read_only=True"):
        store.remove("0")
    while pipe.recv():
        pipe.send((len(store), store.search(X[0], 1)[0].id, bool(index_of(store))))


@pytest.mark.posix
def test_a_folder_that_cannot_be_written_is_read_and_followed(rng):
    path, X = Path(tempfile.mkdtemp()), rng.normal(size=(400, 8))  # Other users can reach this.

    def allow_writing(allowed):
        for each in [path, *path.iterdir()]:
            each.chmod(0o755 if allowed else 0o555)

    def answer():
        allow_writing(False)
        ours.send(True)
        assert ours.poll(30)
        found = ours.recv()
        allow_writing(True)
        return found

    with lowdim.Store(path) as store:
        fill(store, X)
        store.search(X[0])
    allow_writing(False)
    ours, theirs = PROCESSES.Pipe()
    child = started(read_without_rights, path, X, theirs)
    assert answer() == (400, "0", True)
    with lowdim.Store(path) as store:
        store.remove("1")
    assert answer() == (399, "0", True)
    with lowdim.Store(path) as store:
        store.remove("0")
        store.add(X[0], ids="new")
        assert answer() == (399, "new", True)
    ours.send(False)
    assert ended_well(child)
    shutil.rmtree(path)
