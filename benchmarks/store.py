"""`Store` beside other embedded vector databases, at a million rows, and through long histories."""

import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import best_time, duration, header, raced, row, usage
from benchmarks.peers import K, recall, true_neighbors
from benchmarks.store_peers import STORES, Lowdim
from lowdim.files.plumbing.workspace import disk_bytes

_N_ROWS, _BATCH, _N_TENANTS = 200_000, 1000, 10
# In a new process, with lowdim's modules imported. It needs Linux, for the memory.
_READER = """
import json, sys, time
import numpy as np, lowdim.store.collection
Q = np.array(np.load(sys.argv[2], mmap_mode="r")[-2000:])
start = time.perf_counter()
store = lowdim.Store(sys.argv[1], read_only=True)
opened = time.perf_counter()
store.search(Q[0])
times = [opened - start, time.perf_counter() - opened]
for where in (None, {"tenant": "t3"}):
    start = time.perf_counter()
    for query in Q:
        store.search(query, where=where)
    times.append((time.perf_counter() - start) / len(Q))
own = next(line for line in open("/proc/self/status") if line.startswith("RssAnon"))
print(json.dumps([*times, int(own.split()[1]) / 1e3]))
"""


def _fill(store: Lowdim, X: np.ndarray, texts: list[str], rows: range, batch: int) -> float:
    """Returns the longest call."""
    longest = 0.0
    for first in rows[::batch]:
        some = range(first, min(first + batch, rows.stop))
        columns = [str(n) for n in some], [texts[n] for n in some]
        tenants, start = [f"t{n % _N_TENANTS}" for n in some], time.perf_counter()
        store.add(X[some.start : some.stop], *columns, tenants)
        longest = max(longest, time.perf_counter() - start)
    return longest


def beside_peers(data: Data, folder: Path, names: tuple[str, ...] = tuple(STORES)) -> Lowdim:
    (X, Q), texts = data.split("wordllama", _N_ROWS), data.wordllama_passages()
    truths = {None: true_neighbors(X, Q), "t3": 3 + 10 * true_neighbors(X[3::10].copy(), Q)}
    stores, facts = {}, {}
    for name in names:
        start, stores[name] = time.perf_counter(), STORES[name](folder / name, X.shape[1])
        longest = _fill(stores[name], X, texts, range(_N_ROWS), _BATCH)
        finishing = time.perf_counter()
        stores[name].finish()
        end = time.perf_counter()
        facts[name] = [duration(end - start), duration(max(longest, end - finishing))]
    for tenant, truth in truths.items():

        def search(name: str, count: int, tenant: str | None = tenant) -> np.ndarray:
            return np.array([stores[name].search(query, tenant) for query in Q[:count]])

        # Each gets as many queries as it answers in about a second.
        counts = {name: int(10 / best_time(partial(search, name, 10), 2)) for name in names}
        counts = {name: min(len(Q), max(10, count)) for name, count in counts.items()}
        times = raced({name: partial(search, name, counts[name]) for name in names}, 7)
        for name, seconds in times.items():
            each, count = seconds / counts[name], min(len(Q), 20 * counts[name])
            facts[name] += [duration(each), f"{recall(search(name, count), truth[:count]):.3f}"]
    header(
        f"{_N_ROWS:,} rows",
        *("until indexed", "longest call", "one query", "recall", "with a filter", "recall", "MB"),
    )
    for name, cells in facts.items():
        row(name, *cells, f"{disk_bytes(folder / name) / 1e6:,.0f}")
    return stores["lowdim"]


def at_a_million(data: Data, folder: Path, held: Lowdim) -> None:
    (X, Q), texts = data.split("wordllama"), data.wordllama_passages()
    header("rows", "one `add`", "opening", "first query", "one query", "with a filter", "own MB")
    for n in (_N_ROWS, len(X)):
        _fill(held, X, texts, range(len(held.store), n - 2000), n)
        # The last rows come one at a time, and wait outside the index while the reader is timed.
        times = [_fill(held, X, texts, range(at, at + 1), 1) for at in range(n - 2000, n)]
        reader = [sys.executable, "-c", _READER, folder / "lowdim", data.path("wordllama.npy")]
        *seconds, megabytes = json.loads(usage(reader).output)
        row(f"{n:,}", *map(duration, [np.median(times), *seconds]), f"{megabytes:.0f}")
    print(f"\nRecall among the million: {_recall(held.store, X, Q, np.arange(len(X))):.3f}")


def _recall(
    store: lowdim.Store, X: np.ndarray, Q: np.ndarray, rows: np.ndarray, **options: object
) -> float:
    found = [[int(each.id) for each in some] for some in store.search(Q, K, **options)]
    return recall(np.array(found), rows[true_neighbors(X[rows], Q)])


def histories(data: Data, folder: Path) -> None:
    header("history", "rows", "`recall()`", "fresh queries", "filtered to a third of the topics")

    def show(title: str, store: lowdim.Store, X: np.ndarray, Q: np.ndarray, *topics: np.ndarray):
        rows, stated, filtered = np.array([int(r.id) for r in store.get()]), store.recall(), ""
        if topics:
            allowed, where = rows[topics[0][rows] % 3 == 0], {"topic": {"$in": [*range(0, 100, 3)]}}
            filtered = f"{_recall(store, X, Q, allowed, where=where):.3f}"
        interval = f"{stated.low:.3f} to {stated.high:.3f}"
        row(title, f"{len(rows):,}", interval, f"{_recall(store, X, Q, rows):.3f}", filtered)

    X, Q = data.split("wordllama", 400_000)
    topics, asked = (true_neighbors(X[:100], each, k=1)[:, 0] for each in (X, Q))
    X, topics = X[order := np.argsort(topics, kind="stable")], topics[order]
    store = lowdim.Store(folder / "sorted", metric="cosine")
    for first in range(0, len(X), 5000):
        rows = range(first, first + 5000)
        fields = [{"topic": each} for each in topics[rows]]
        store.add(X[rows], ids=list(map(str, rows)), metadata=fields)
        if first >= 200_000:
            store.remove([str(n - 200_000) for n in rows])
        if rows.stop % 200_000 == 0:
            title = (
                "wordllama, sorted by topic" if first < 200_000 else "all replaced by new topics"
            )
            show(
                title, store, X, Q[np.isin(asked, topics[rows.stop - 200_000 : rows.stop])], topics
            )
    for name in ("minilm", "e5"):
        X, Q = data.split(name)
        store = lowdim.Store(folder / name)
        store.add(X, ids=list(map(str, range(len(X)))))
        show(name, store, X, Q)


def run(data: Data) -> None:
    with tempfile.TemporaryDirectory(dir=data.folder) as name:
        at_a_million(data, folder := Path(name), beside_peers(data, folder))
        histories(data, folder)
