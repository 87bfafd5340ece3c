"""The recall that `compress` states, beside what fresh queries get."""

import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

import numpy as np

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import header, row
from benchmarks.peers import K, true_neighbors

_SETS = {
    "minilm": "cosine",
    "layers": "euclidean",
    "wordllama": "cosine",
    "tokens": "inner_product",
    "e5": "cosine",
    "fashion": "euclidean",
}
_TITLES = "asked", "bytes a row", "stated interval", "fresh queries", "agree"
_N_HISTORIES = 40
_MOST_ROWS, _HARD_ROWS = 40_000, 100_000


def _measure(
    name: str, metric: str, X: np.ndarray, Q: np.ndarray, wanted: float, **options: object
) -> None:
    result, truth = (
        lowdim.compress(X, recall=wanted, metric=metric, **options),
        true_neighbors(X, Q, metric),
    )
    found, stated = result.codes.search(Q, K)[1], result.recall
    recalls = (found[:, :, None] == truth[:, None]).any(axis=1).mean(axis=1)
    # Fresh queries are a sample too, with an interval of their own.
    fresh, error = recalls.mean(), 2.58 * recalls.std() / np.sqrt(len(Q))
    name += ", given queries" * ("queries" in options)
    if "graph" in options:
        name += ", graph" if "graph" in repr(result.codes) else ", graph declined"
    holds = "yes" if stated.low - error <= fresh <= stated.high + error else "no"
    interval = f"{stated.low:.3f} to {stated.high:.3f}"
    row(name, wanted, result.codes.n_bytes, interval, f"{fresh:.3f}", holds)


def _hard_sets(data: Data) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Rows on which graphs are known to fail, with queries like them."""
    rng, (X, Q) = np.random.default_rng(0), data.split("wordllama", _HARD_ROWS)
    centres = rng.standard_normal((300, X.shape[1]), np.float32) / 4
    yield "300 far-apart clusters", *(A + centres[rng.integers(300, size=len(A))] for A in (X, Q))
    yield "sorted by a coordinate", X[np.argsort(X[:, 0])], Q
    X[rng.choice(len(X), 20_000, replace=False)] = X[0]
    yield "20,000 identical rows", X, Q
    yield "pure noise", *(rng.standard_normal(A.shape, np.float32) for A in (X[:_MOST_ROWS], Q))


def _unlike_queries(data: Data) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Rows, with queries of another kind from the same model."""
    yield "e5 passages, and questions", *data.split("e5")
    X, words = data.split("wordllama", _MOST_ROWS)[0], data.split("tokens")[1]
    yield "wordllama passages, and single words", X, words
    X, Q = data.split("minilm")
    yield "minilm passages, and means of ten", X, np.mean([np.roll(Q, n, 0) for n in range(10)], 0)


def like_the_rows(data: Data) -> None:
    header("data", *_TITLES)
    for name, metric in _SETS.items():
        X, Q = data.split(name, _MOST_ROWS)
        options = {}
        if name == "e5":
            options["queries"], Q = np.split(Q, 2)
        for wanted in (0.95, 0.99) if X.shape[1] < 500 else (0.95,):
            _measure(name, metric, X, Q, wanted, **options)
        _measure(name, metric, X, Q, 0.95, graph=True, **options)
    for name, X, Q in _hard_sets(data):
        _measure(name, "euclidean", X, Q, 0.95, graph=True)


def unlike_the_rows(data: Data) -> None:
    header("rows stand in for unlike queries", *_TITLES)
    for name, X, Q in _unlike_queries(data):
        _measure(name, "cosine", X, Q, 0.95)
        _measure(name, "cosine", X, Q, 0.95, graph=True)


def drawn_histories() -> None:
    """The long form of tests/recall/test_histories.py."""
    sys.path.append(str(Path(__file__).parent.parent / "tests"))
    draw = import_module("histories").statements
    statements = [each for seed in range(_N_HISTORIES) for each in draw(seed)]
    widths = [each.stated.high - each.stated.low for each in statements]
    header("histories", "stated intervals", "that hold", "median width", "widest")
    n_held = sum(each.holds() for each in statements)
    row(_N_HISTORIES, len(statements), n_held, f"{np.median(widths):.3f}", f"{max(widths):.3f}")
    for each in statements:
        if not each.holds():
            print(each)


def run(data: Data) -> None:
    like_the_rows(data)
    unlike_the_rows(data)
    drawn_histories()
