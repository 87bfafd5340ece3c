"""Search on embeddings and on sparse text, against faiss, turbovec and scikit-learn."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import duration, header, raced, row
from benchmarks.peers import K, faiss_index, recall, true_neighbors, turbovec_index

Search = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]


def _times(
    searches: dict[str, Search], Q: Any, n_single: int, repeats: int
) -> dict[str, tuple[float, float]]:
    """Each search's time for a query in a batch, and for one alone."""

    def singly(search: Search) -> None:
        for at in range(n_single):
            search(Q[at : at + 1], K)

    batch = raced({name: partial(search, Q, K) for name, search in searches.items()}, repeats)
    single = raced({name: partial(singly, search) for name, search in searches.items()}, repeats)
    return {name: (batch[name] / Q.shape[0], single[name] / n_single) for name in searches}


def _codes_at(X: np.ndarray, Q: np.ndarray, truth: np.ndarray, wanted: float) -> lowdim.Codes:
    """Codes with at least a peer's recall on these queries, in about the fewest bytes."""
    codes = lowdim.compress(X, recall=wanted - 0.003).codes  # It aims above what is asked.
    size = codes.n_bytes
    while recall(codes.search(Q, K)[1], truth) < wanted:
        codes = lowdim.compress(X, n_bytes=(size := size + 3)).codes
    return codes


def embeddings(data: Data, name: str) -> None:
    (X, Q), large = data.split(name), name == "wordllama"
    Q, d = Q[: 600 if large else 2000], X.shape[1]
    truth, mapped = true_neighbors(X, Q), np.load(data.path(f"{name}.npy"), mmap_mode="r")[: len(X)]
    searches: dict[str, Search] = {}
    facts: dict[str, tuple[str, str, float]] = {}

    def add(
        title: str, build: Callable[[], Any], size: float | None = None, **options: Any
    ) -> float:
        start = time.perf_counter()
        index = build()
        searches[title] = partial(index.search, **options)
        searches[title](Q[:1], K)
        seconds, found = time.perf_counter() - start, searches[title](Q, K)[1]
        n_bytes = size or getattr(index, "n_bytes", None)
        facts[title] = (
            f"{n_bytes:,.0f}" if n_bytes else "",
            duration(seconds),
            recall(found, truth),
        )
        return facts[title][2]

    for bits, factory in ((4, "RR,RaBitQfs4"), (2, f"PQ{d // 2}x4fs"))[: 1 if large else 2]:
        wanted = add(
            f"faiss `{factory}`", partial(faiss_index, factory, X), d * bits / 8 + 20 * (bits == 4)
        )
        turbo = add(f"turbovec, {bits} bits", partial(turbovec_index, bits, X), d * bits / 8 + 4)
        wanted = max(wanted, turbo)
        codes = _codes_at(X, Q, truth, wanted)
        add(f"lowdim codes, at the recall of {bits} bits", lambda codes=codes: codes)
    add("faiss `IndexFlatL2`", partial(faiss_index, "Flat", X), 4 * d)
    add("lowdim `NeighborIndex`", partial(lowdim.NeighborIndex, X), 5 * d + 12)
    codes = lowdim.compress(X, n_bytes=d // 2 + 4).codes
    add("lowdim codes and a memory map, exact", lambda: codes, originals=mapped)
    add("the same, `recall=0.99`", lambda: codes, originals=mapped, recall=0.99)

    times = _times(searches, Q, 20 if large else 100, 3)
    header(
        f"{name}, {len(X):,} rows",
        "bytes a row",
        "build",
        "recall",
        "a query in a batch",
        "one query",
    )
    for title, (size, build, found) in facts.items():
        build = "" if title.startswith(("lowdim codes", "the same")) else build
        row(title, size, build, f"{found:.3f}", *map(duration, times[title]))


def sparse_and_ties(data: Data) -> None:
    rng = np.random.default_rng(0)
    words = np.concatenate([rng.choice(5000, 3, replace=False) for _ in range(3000)])
    short = sparse.csr_matrix(
        (np.ones(9000, np.float32), words, np.arange(0, 9001, 3)), (3000, 5000)
    )
    header("cosine, exact", "lowdim, batch", "scikit-learn", "lowdim, one query", "scikit-learn")
    for name, X in {"gcide": data.load("gcide"), "3,000 three-word documents": short}.items():
        theirs = NearestNeighbors(metric="cosine", algorithm="brute").fit(X)
        searches = {
            "ours": lowdim.NeighborIndex(X, metric="cosine").search,
            "theirs": theirs.kneighbors,
        }
        times = _times(searches, X[:2000], 50, 3)
        row(name, *(duration(times[who][way]) for way in (0, 1) for who in searches))
    X = data.split("minilm", 6000)[0]
    copied = np.where(np.arange(6000)[:, None] % 2, X, X[0])
    times = raced(
        {
            name: partial(lowdim.NeighborIndex(rows).search, rows, K)
            for name, rows in {"a": X, "b": copied}.items()
        }
    )
    print(f"\n6,000 minilm rows against themselves: {duration(times['a'])}", end="; ")
    print(f"if half are copies, {duration(times['b'])}")


def run(data: Data) -> None:
    for name in ("minilm", "wordllama"):
        embeddings(data, name)
    sparse_and_ties(data)
