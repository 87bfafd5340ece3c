"""Other libraries' graph indexes. Each takes minutes to build, so it is kept beside the data."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
import rabitqlib

THREADS = 2


class Peer(NamedTuple):
    """``search`` takes the index, queries, k, an effort and a number of threads."""

    create: Callable[[int], Any]
    fill: Callable[[Any, np.ndarray], object]
    save: Callable[[Any, str], object]
    load: Callable[[str], Any]
    search: Callable[[Any, np.ndarray, int, int, int], np.ndarray]


def _faiss_hnsw(d: int) -> Any:
    index = faiss.IndexHNSWFlat(d, 16)
    index.hnsw.efConstruction = 100
    return index


def _search_faiss(index: Any, Q: np.ndarray, k: int, effort: int, threads: int) -> np.ndarray:
    index.hnsw.efSearch = effort
    return index.search(Q, k)[1]


PEERS = {
    "SymphonyQG": Peer(
        lambda d: rabitqlib.SymqgIndex(d, nbits=8, seed=0),
        lambda index, X: index.add(X, num_threads=THREADS),
        rabitqlib.SymqgIndex.save,
        rabitqlib.SymqgIndex.load,
        lambda index, Q, k, effort, threads: index.search(Q, k, effort, num_threads=threads)[0],
    ),
    "faiss HNSW16": Peer(
        _faiss_hnsw,
        lambda index, X: index.add(X),
        faiss.write_index,
        faiss.read_index,
        _search_faiss,
    ),
}


def built(name: str, X: np.ndarray, folder: Path) -> tuple[Any, dict[str, float]]:
    """A peer's index of ``X``, with the seconds, CPU seconds and bytes a row of its build."""
    peer, path = PEERS[name], folder / f"{name.replace(' ', '-')}-{len(X)}.index"
    facts = path.with_suffix(".json")
    if not facts.exists():
        index, start, cpu = peer.create(X.shape[1]), time.perf_counter(), time.process_time()
        peer.fill(index, X)
        times = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu}
        peer.save(index, str(path))
        facts.write_text(json.dumps({**times, "bytes": path.stat().st_size / len(X)}))
    return peer.load(str(path)), json.loads(facts.read_text())
