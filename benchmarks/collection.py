"""Codes that change: opening, adding, removing and `recall()`, on a million wordllama rows."""

import itertools
import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import best_time, duration, header, row, usage
from benchmarks.peers import K, recall, true_neighbors

# In a new process, with lowdim's modules imported. It needs Linux, for the resident memory.
_OPENING = """
import json, resource, sys, time
import numpy as np, lowdim
from lowdim.codes import collection
def megabytes():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() / 1e6
Q = np.array(np.load(sys.argv[2], mmap_mode="r")[-200:])
before, start = megabytes(), time.perf_counter()
codes = lowdim.load(sys.argv[1], mmap=sys.argv[3] == "True")
seconds, opened = time.perf_counter() - start, megabytes() - before
for query in Q:
    codes.ids_of(codes.search(query, 10)[1])
print(json.dumps([seconds, opened, megabytes() - before]))
"""


def _mean_time(work: Callable[[int], object], count: int) -> float:
    start = time.perf_counter()
    for at in range(count):
        work(at)
    return (time.perf_counter() - start) / count


def _changes(title: str, codes: lowdim.Codes, Q: np.ndarray) -> None:
    """Each time is a mean over enough calls to include the work that is done now and then."""
    new_ids, old_ids = (map(form.format, itertools.count()) for form in ("new{}", "doc{}"))
    rng = np.random.default_rng(0)
    new_rows = iter(
        np.tile(Q[:1000], (12, 1)) * rng.normal(1, 0.1, (12_000, Q.shape[1])).astype("f4")
    )

    def add(ids: Iterator[str], at: int) -> None:
        codes.add(next(new_rows), ids=[next(ids)])

    def in_turn(ids: Iterator[str] | None, at: int) -> None:
        if ids:
            add(ids, at)
        codes.search(Q[1000 + at], K)

    def turns(ids: Iterator[str] | None) -> float:
        return _mean_time(partial(in_turn, ids), 1000)

    add(new_ids, 0)  # The first add indexes the ids, and makes room.
    adding = _mean_time(partial(add, new_ids), 2000)
    alone, both = np.min([(turns(None), turns(new_ids)) for _ in range(5)], axis=0)
    removing = _mean_time(lambda _: codes.remove(codes.rows_of(next(old_ids))), 2000)
    replacing = min(turns(old_ids) for _ in range(3))
    row(title, *map(duration, [adding, removing, alone, both, replacing]))


def run(data: Data) -> None:
    X, Q = data.split("wordllama")
    ids, path = [f"doc{at}" for at in range(len(X))], data.folder / "collection.lowdim"
    (codes := lowdim.compress(X, ids=ids, graph=True).codes).save(path)
    title = f"1,000,000 rows with text ids and a graph, {path.stat().st_size / 1e6:,.0f} MB"
    header(title, "opening", "MB when open", "MB while searching")
    for mmap in (False, True):
        opening = [sys.executable, "-c", _OPENING, path, data.path("wordllama.npy"), mmap]
        seconds, *sizes = json.loads(usage(opening, 2).output)
        row(f"`mmap={mmap}`", duration(seconds), *(f"{each:,.0f}" for each in sizes))
    path.unlink()

    header(
        "one row at a time",
        "add",
        "remove by id",
        "search",
        "add, then search",
        "replace, then search",
    )
    _changes("1,000,000 rows with a graph", codes, Q)
    _changes("200,000 rows with none", lowdim.compress(X[:200_000], ids=ids[:200_000]).codes, Q)

    header("codes", "`recall()`", "its interval", "fresh queries", "time of `recall()`")
    codes, live = lowdim.compress(X[:100_000]).codes, np.arange(100_000)

    def show(title: str) -> None:
        now, truth = codes.recall(), live[true_neighbors(X[live], Q)]
        fresh, took = recall(codes.search(Q, K)[1], truth), best_time(codes.recall, 1)
        row(
            title,
            f"{now.value:.3f}",
            f"{now.low:.3f} to {now.high:.3f}",
            f"{fresh:.3f}",
            duration(took),
        )

    show("of 100,000 rows")
    codes.add(X[100_000:])
    live = np.arange(len(X))
    show("grown to 1,000,000")
    codes.remove(gone := np.random.default_rng(0).random(len(X)) < 0.5)
    live = live[~gone]
    show("with half removed")
    codes, live = lowdim.compress(X[:8]).codes, np.arange(10_008)
    codes.add(X[8:10_008])
    show("of 8 rows, grown by 10,000")
