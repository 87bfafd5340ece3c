"""Rows of millions of values, and CountSketch of dense rows."""

from functools import partial

import numpy as np
import torch
from scipy.linalg import clarkson_woodruff_transform
from trak.projectors import BasicProjector, ProjectionType

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import best_time, duration, extra_megabytes, header, on_each_isa, raced, row

K = 4096


def _wide_rows(X: np.ndarray) -> None:
    made = lowdim.projection(X.shape[1], K, method="block_hadamard")
    parts = np.array_split(X, 200, axis=1)
    halves = [torch.from_numpy(each).bfloat16() for each in parts]
    works = {
        "`block_hadamard`": partial(made.transform, X),
        "the same, in 200 parts": partial(made.transform_parts, parts),
        "the same, in bfloat16": partial(made.transform_parts, halves),
    }
    header(f"4 rows of {X.shape[1]:,} to {K:,}", "time", "times `row @ row`", "further MB")
    for at, isa in enumerate(on_each_isa()):
        times = raced({"read": lambda: [each @ each for each in X], **works}, 5)
        for name, work in list(works.items())[: 1 if at else None]:
            cells = duration(times[name]), f"{times[name] / times['read']:.2g}"
            row(f"{name}, {isa}", *cells, f"{extra_megabytes(work):.0f}")
    whole = partial(lowdim.projection(X.shape[1], K).transform, X)
    megabytes, took = extra_megabytes(whole), best_time(whole, 1)
    row("`hadamard`", duration(took), f"{took / times['read']:.0f}", f"over {megabytes:.0f}")


def _against_trak(X: np.ndarray) -> None:
    """It draws a block of its matrix at a time, so it gets narrower rows."""
    d, rows = X.shape[1], torch.from_numpy(X)
    theirs = BasicProjector(d, K, 0, ProjectionType.rademacher, "cpu")
    ours = lowdim.projection(d, K, method="block_hadamard")
    header(f"4 rows of {d:,} to {K:,}", "time")
    row("`block_hadamard`", duration(best_time(partial(ours.transform, rows))))
    row("TRAK's `BasicProjector`", duration(best_time(partial(theirs.project, rows, 0), 1)))


def _count_sketch(X: np.ndarray) -> None:
    made = lowdim.projection(X.shape[1], 2048, method="sparse", n_nonzeros=1)
    header("CountSketch of 200 rows of 100,000 to 2,048", "lowdim", "SciPy")
    for isa in on_each_isa():
        for name, rows in (("rows", X), ("the columns of a tall matrix", np.asfortranarray(X))):
            theirs = partial(clarkson_woodruff_transform, rows.T, 2048, 0)
            times = raced({"ours": partial(made.transform, rows), "theirs": theirs}, 5)
            row(f"{name}, {isa}", *map(duration, times.values()))


def run(data: Data) -> None:
    X = np.random.default_rng(0).standard_normal((4, 30_000_000), np.float32)
    _wide_rows(X)
    _against_trak(X[:, :300_000].copy())
    _count_sketch(X.ravel()[:20_000_000].reshape(200, -1))
