"""`duplicates` and `neighbors` on two workers of 1 GiB each. It needs 40 GB of disk.

The rows are wordllama's in four rotations, and every 50th is a near-copy of an earlier one.
"""

import json
import logging
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from distributed import Client, LocalCluster

from benchmarks.datasets import Data
from benchmarks.measure import LOWDIM, duration, header, row, usage
from benchmarks.neighbor_graph import K, true_recall

_FILE_ROWS, _STEP = 100_000, 50
_RADIUS, _PLANTED = 0.2, 0.199  # Euclidean, among rows of length 1.


def _rows(base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All rows, and the planted pairs."""
    rng, (n, d) = np.random.default_rng(0), base.shape
    X = np.empty((4 * n, d), np.float32)
    for part in np.split(X, 4):
        np.matmul(base, np.linalg.qr(rng.standard_normal((d, d), np.float32))[0], out=part)
    copies = np.arange(_STEP, len(X), _STEP)
    sources = rng.integers(copies // _STEP) * _STEP + 1
    steps = rng.standard_normal((len(copies), d), np.float32)
    X[copies] = X[sources] + _PLANTED * steps / np.linalg.norm(steps, axis=1, keepdims=True)
    return X, np.column_stack([sources, copies])


def _peak_megabytes() -> float:
    """It needs Linux."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def _on_workers(*command: object) -> tuple[dict, list[str]]:
    """The command's result; and its time, its peak memory and that of the larger worker."""
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GiB", **options) as cluster,
        Client(cluster) as client,
    ):
        there = "--scheduler", cluster.scheduler_address
        used = usage([*LOWDIM, *command, "--recall", 0.95, *there, "--json"])
        peaks = used.megabytes, max(client.run(_peak_megabytes).values())
    return json.loads(used.output), [duration(used.seconds), *(f"{each:,.0f} MB" for each in peaks)]


def _measure(base: np.ndarray, folder: Path) -> None:
    (X, planted), given = _rows(base), folder / "in"
    given.mkdir()
    for first in range(0, len(X), _FILE_ROWS):
        vectors = pa.FixedSizeListArray.from_arrays(X[first:][:_FILE_ROWS].ravel(), X.shape[1])
        table = pa.table({"id": range(first, first + len(vectors)), "vector": vectors})
        pq.write_table(table, given / f"from-{first}.parquet", use_dictionary=False)
    n, rows = len(X), np.sort(np.random.default_rng(1).choice(len(X), 1000, replace=False))

    _, cells = _on_workers("duplicates", given, folder / "pairs", "--radius", _RADIUS)
    pairs = pq.read_table(folder / "pairs")
    keys = pairs["first"].to_numpy() * n + pairs["second"].to_numpy()
    row(
        f"`duplicates`, {n:,}",
        *cells,
        "0.95 or more",
        f"{np.isin(planted @ [n, 1], keys).mean():.3f}",
    )

    result, cells = _on_workers("neighbors", given, folder / "near", "--n-neighbors", K)
    found = pq.read_table(folder / "near", columns=["neighbor"])[0].to_numpy().reshape(n, K)[rows]
    stated = "{low:.3f} to {high:.3f}".format(**result["expected_recall"])
    row(f"`neighbors`, {n:,}", *cells, stated, f"{true_recall(X, rows)(found):.3f}")


def run(data: Data) -> None:
    header("rows", "time", "the command", "a worker", "stated recall", "true")
    for n in (100_000, 1_000_000):
        with tempfile.TemporaryDirectory(dir=data.folder) as folder:
            _measure(data.split("wordllama", n)[0], Path(folder))
