"""Projections and the audit, against scikit-learn, faiss and plain memory traffic."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import combinations_with_replacement as upper_triangle
from typing import Any

import faiss
import numpy as np
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import (
    best_time,
    compare,
    comparison_header,
    duration,
    extra_megabytes,
    header,
    on_each_isa,
    raced,
    row,
)

K = 2048
PEERS = (GaussianRandomProjection, partial(SparseRandomProjection, dense_output=True))


def sklearn_times(X: np.ndarray, k: int, repeats: int = 2, calls: int = 1) -> list[float]:
    """The Gaussian transform's time, and the sparse one's."""
    fitted = (peer(k, random_state=0).fit(X) for peer in PEERS)
    return [best_time(partial(each.transform, X), repeats, calls) for each in fitted]


def against_sklearn(
    made: lowdim.Projection, X: np.ndarray, peer: Callable[..., Any], repeats: int
) -> tuple[float, float]:
    """Our time and a peer's, taken in turns."""
    fitted = peer(made.n_components, random_state=0).fit(X)
    works = {"ours": partial(made.transform, X), "theirs": partial(fitted.transform, X)}
    times = raced(works, repeats)
    return times["ours"], times["theirs"]


def faiss_time(X: np.ndarray) -> float:
    return best_time(partial(faiss.HadamardRotation(X.shape[1], 0).apply, X), 2)


def traffic_time(X: np.ndarray, k: int) -> float:
    """Reading the input and writing a new output, on two threads."""

    def work() -> None:
        out = np.empty((len(X), k), X.dtype)
        with ThreadPoolExecutor(2) as pool:
            list(
                pool.map(lambda a, b: b.fill(a.max()), np.array_split(X, 2), np.array_split(out, 2))
            )

    return best_time(work)


def run(data: Data) -> None:
    X, text = data.load("patches"), data.load("gcide")
    comparison_header()
    hadamard = lowdim.projection(X.shape[1], K)
    ours = best_time(partial(hadamard.transform, X), 9)
    compare("hadamard, patches", ours, "scikit-learn, the faster", min(sklearn_times(X, K)))
    compare("hadamard, patches", ours, "`faiss.HadamardRotation`", faiss_time(X))
    compare("hadamard, patches", ours, "read and write alone", traffic_time(X, K))

    signs = lowdim.projection(text.shape[1], K, method="rademacher")
    for isa in on_each_isa():
        ours, theirs = against_sklearn(signs, text, PEERS[1], 12)
        compare(f"rademacher, gcide, {isa}", ours, "scikit-learn sparse", theirs)

    ours = best_time(lambda: lowdim.projection(X.shape[1], K, method="gaussian").transform(X), 3)
    theirs = best_time(lambda: GaussianRandomProjection(K).fit_transform(X), 3)
    compare("gaussian, make and apply, patches", ours, "scikit-learn fit and transform", theirs)

    audit = partial(lowdim.audit, X, hadamard.transform(X), eps=0.2, pairs="all")
    times = raced({"ours": audit, "theirs": lambda: X @ X.T})
    compare("audit of all pairs, patches", times["ours"], "`X @ X.T`", times["theirs"])

    embeddings = data.split("minilm")[0]
    reduced = lowdim.projection(embeddings.shape[1], 356).transform(embeddings)
    ours = best_time(partial(lowdim.audit, embeddings, reduced, eps=0.2, pairs="all"), 2)
    blocks = np.array_split(embeddings, 10)
    theirs = best_time(lambda: [(a @ b.T)[0, 0] for a, b in upper_triangle(blocks, 2)], 2)
    compare("audit of all pairs, minilm", ours, "`X @ X.T`, in blocks", theirs)

    one = X[:1, :1536].copy()
    ours = best_time(partial(lowdim.projection(1536, 256).transform, one), calls=1000)
    compare(
        "one row, 1,536 to 256",
        ours,
        "scikit-learn, the faster",
        min(sklearn_times(one, 256, 5, 100)),
    )

    header("memory beyond input and output", "MB")
    row("rademacher, gcide", f"{extra_megabytes(partial(signs.transform, text)):.0f}")
    row("audit, patches", f"{extra_megabytes(audit):.0f}")

    header(
        "50,000 rows, d to d/4",
        "hadamard",
        "scikit-learn, the faster",
        "faiss",
        "read and write alone",
    )
    for d in (384, 768, 1536, 4096):
        rows = np.random.default_rng(0).standard_normal((50_000, d), np.float32)
        made = lowdim.projection(d, d // 4)
        ours, gaussian = against_sklearn(made, rows, PEERS[0], 20 if d < 1000 else 5)
        faster = min(gaussian, *sklearn_times(rows, d // 4, 1))
        others = (faster, faiss_time(rows), traffic_time(rows, d // 4))
        row(f"d = {d:,}", duration(ours), *(f"{duration(t)} ({t / ours:.2g}×)" for t in others))
