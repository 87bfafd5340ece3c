"""Every row's 15 neighbours, against pynndescent with its defaults."""

import time
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import duration, header, on_each_isa, row

K = 15
_N_CHECKED, _N_CANDIDATES = 3000, 100


def true_recall(X: np.ndarray, rows: np.ndarray) -> Callable[[np.ndarray], float]:
    """Judges the lists of these rows. faiss finds candidates, which float64 ranks."""

    def squares(found: np.ndarray) -> np.ndarray:
        gaps = (X[some].astype(np.float64) - X[own] for own, some in zip(rows, found, strict=True))
        return np.array([np.square(each).sum(axis=1) for each in gaps])

    limits = np.sort(squares(faiss.knn(X[rows], X, _N_CANDIDATES)[1]))[:, K : K + 1]
    return lambda found: float((squares(found) <= limits * (1 + 1e-9)).mean())


def _timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*arguments, **options), time.perf_counter() - start


def _pynndescent(X: np.ndarray) -> np.ndarray:
    from pynndescent import NNDescent  # Importing it takes half a minute.

    return NNDescent(X, n_neighbors=K + 1).neighbor_graph[0][:, 1:]


def _compare(title: str, X: np.ndarray, *, also_avx2: bool = False) -> None:
    rows = np.random.default_rng(0).choice(len(X), _N_CHECKED, replace=False)
    recall = true_recall(X, rows)
    _pynndescent(X[:5000])  # It is compiled again for each kind of array.
    found, theirs = _timed(_pynndescent, X)
    peer = duration(theirs), f"{recall(found[rows]):.3f}"
    for at, isa in enumerate(on_each_isa()):
        if at and not also_avx2:
            continue
        graph, ours = _timed(lowdim.neighbor_graph, X, K)
        stated = f"{graph.recall.low:.3f} to {graph.recall.high:.3f}"
        cells = duration(ours), stated, f"{recall(graph.indices[rows]):.3f}"
        row(title + f", {isa}" * at, *cells, *peer, f"{ours / theirs:.2f}")


def run(data: Data) -> None:
    X, rng = data.split("wordllama")[0], np.random.default_rng(0)
    axes = np.linalg.eigh(np.cov(X[:100_000].T))[1][:, :-51:-1].astype(np.float32)
    header("rows", "lowdim", "stated recall", "true", "pynndescent", "its recall", "share of time")
    for n in (200_000, 1_000_000):
        _compare(f"{n:,} wordllama", X[:n], also_avx2=n == 200_000)
        _compare("their 50 principal coordinates", X[:n] @ axes, also_avx2=n == 200_000)
    _compare("60,000 fashion", data.load("fashion"))
    centres = 3 * rng.standard_normal((300, X.shape[1]), np.float32)
    _compare(
        "100,000 in 300 far-apart clusters", X[:100_000] + centres[rng.integers(300, size=100_000)]
    )
