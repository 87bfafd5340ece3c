"""The graph over codes, against other libraries' graphs.

The plot goes to graph.png in the folder of the data.
"""

import bisect
import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lowdim
from benchmarks.datasets import Data
from benchmarks.graph_peers import PEERS, THREADS, built
from benchmarks.measure import LOWDIM, best_time, duration, header, on_each_isa, raced, row, usage
from benchmarks.peers import K, recall, true_neighbors

Search = Callable[[np.ndarray], np.ndarray]
_EFFORTS = sorted({round(12 * 1.06**step) for step in range(90)})
_N_SINGLE = 1000


def _ours(codes: lowdim.Codes, k: int = K, **options: object) -> Search:
    return lambda Q: codes.search(Q, k, **options)[1]


def _theirs(name: str, index: object, k: int, effort: int) -> Search:
    return lambda Q: PEERS[name].search(index, Q, k, effort, min(THREADS, len(Q)))


def _least_effort(name: str, index: object, Q: np.ndarray, truth: np.ndarray, wanted: float) -> int:
    """At which a peer has a recall, or else the greatest that is tried."""
    efforts = [each for each in _EFFORTS if each >= truth.shape[1]]

    def recall_at(effort: int) -> float:
        return recall(_theirs(name, index, truth.shape[1], effort)(Q), truth)

    return efforts[min(bisect.bisect_left(efforts, wanted, key=recall_at), len(efforts) - 1)]


def _times(searches: dict[str, Search], Q: np.ndarray) -> dict[str, tuple[float, float]]:
    """Each search's time for a query in a batch, and for one alone."""

    def singly(search: Search) -> None:
        for at in range(_N_SINGLE):
            search(Q[at : at + 1])

    batch = raced({name: partial(search, Q) for name, search in searches.items()}, 5)
    single = raced({name: partial(singly, search) for name, search in searches.items()}, 5)
    return {name: (batch[name] / len(Q), single[name] / _N_SINGLE) for name in searches}


def _point(search: Search, Q: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    return recall(search(Q), truth), len(Q) / best_time(partial(search, Q), 2)


def _compressed(data: Data, X: np.ndarray) -> tuple[Path, float, float]:
    """The file that the command writes, with its seconds and peak megabytes."""
    np.save(source := data.folder / "rows.npy", X)
    path = data.folder / f"graph-{len(X)}.lowdim"
    seconds, megabytes, _ = usage([*LOWDIM, "compress", source, path, "--graph", "--force"])
    source.unlink()
    return path, seconds, megabytes


def _plot(curves: dict[str, list[tuple[float, float]]], path: Path) -> None:
    axes = (figure := Figure(figsize=(7, 4.4), layout="constrained")).add_subplot()
    for label, points in curves.items():
        style = {"color": "black", "linewidth": 2.2} if "lowdim" in label else {}
        axes.plot(*zip(*points, strict=True), "o-", markersize=3, label=label, **style)
    axes.set(xlabel="recall@10", ylabel="queries a second, on two threads", yscale="log")
    axes.set(xlim=(0.85, 1))
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize=8)
    figure.savefig(path, dpi=120)


def _compare(
    title: str,
    codes: lowdim.Codes,
    facts: tuple[float, float],
    peers: dict[str, tuple[object, dict[str, float]]],
    Q: np.ndarray,
    truth: np.ndarray,
) -> None:
    """Our bytes a row and seconds to build are the ``facts``. Each peer gets our recall."""
    k = truth.shape[1]
    searches, cells = {"lowdim": _ours(codes, k)}, {"lowdim": ("", *facts)}
    for name, (index, build) in peers.items():
        effort = _least_effort(name, index, Q, truth, recall(searches["lowdim"](Q), truth))
        searches[name] = _theirs(name, index, k, effort)
        cells[name] = effort, build["bytes"], build["seconds"]
    header(title, "ef", "bytes a row", "build", "recall", "a query in a batch", "one query")
    for name, times in _times(searches, Q).items():
        (effort, size, took), found = cells[name], recall(searches[name](Q), truth)
        row(name, effort, f"{size:,.0f}", duration(took), f"{found:.3f}", *map(duration, times))


def a_million(data: Data) -> None:
    X, Q = data.split("wordllama")
    truth = true_neighbors(X, Q, k=100)
    path, seconds, megabytes = _compressed(data, X)
    codes, facts = lowdim.load(path), (path.stat().st_size / len(X), seconds)
    peers = {name: built(name, X, data.folder) for name in PEERS}
    _compare("1,000,000 wordllama rows", codes, facts, peers, Q, truth[:, :K])
    print(f"\nlowdim states {codes.recall()}, and its build peaks at {megabytes:,.0f} MB")
    fastest = {"SymphonyQG": peers["SymphonyQG"]}
    _compare("the same, 100 neighbours", codes, facts, fastest, Q, truth)

    asked = [_ours(codes, recall=each) for each in (0.8, 0.88, 0.93, 0.95, 0.96)]
    curves = {f"lowdim, {facts[0]:,.0f} bytes a row": asked}
    for name, (index, build) in peers.items():
        searches = [_theirs(name, index, K, effort) for effort in (16, 24, 32, 48, 64, 96, 160)]
        curves[f"{name}, {build['bytes']:,.0f} bytes a row"] = searches
    points = {name: [_point(s, Q, truth[:, :K]) for s in each] for name, each in curves.items()}
    _plot(points, data.folder / "graph.png")

    header("lowdim", "a query in a batch", "one query")
    searches = {"as loaded": _ours(codes), "with `mmap=True`": _ours(lowdim.load(path, mmap=True))}
    for name, times in _times(searches, Q).items():
        row(name, *map(duration, times))
    for isa in itertools.islice(on_each_isa(), 1, None):
        _compare(f"the million, with lowdim held to {isa}", codes, facts, fastest, Q, truth[:, :K])


def other_rows(data: Data) -> None:
    for name, title in (("layers", "40,000 layers rows"), ("e5", "20,000 e5 rows, questions")):
        X, Q = data.split(name)
        given, Q = np.split(Q, 2) if name == "e5" else (None, Q)
        start, result = time.perf_counter(), lowdim.compress(X, graph=True, queries=given)
        facts = result.bytes_after / len(X), time.perf_counter() - start
        peers = {"SymphonyQG": built("SymphonyQG", X, data.folder)}
        title += "" if "with a graph" in repr(result.codes) else " (lowdim scans)"
        _compare(title, result.codes, facts, peers, Q, true_neighbors(X, Q))


def run(data: Data) -> None:
    a_million(data)
    other_rows(data)
