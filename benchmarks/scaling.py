"""The two headline transforms on each instruction set and thread count, and on more rows.

Times are given as ratios, because the projections suite has the times themselves.
"""

from functools import partial

import lowdim
from benchmarks.datasets import Data
from benchmarks.measure import best_time, extra_megabytes, header, row
from lowdim import _native
from lowdim._core.arrays.rows import stacked
from lowdim._core.running import threads


def run(data: Data) -> None:
    inputs = {"hadamard": data.load("patches"), "rademacher": data.load("gcide")}
    maps = {name: lowdim.projection(X.shape[1], 2048, method=name) for name, X in inputs.items()}
    times, fastest = {}, _native.supported_isas()[0]
    for isa in _native.supported_isas():
        _native.set_isa(isa)
        for n_threads in (2, 1):
            with threads.limit(n_threads):
                times[isa, n_threads] = [
                    best_time(partial(maps[name].transform, X)) for name, X in inputs.items()
                ]
    _native.set_isa(fastest)
    header("instruction set", "threads", "hadamard, patches", "rademacher, gcide")
    for setting, seconds in times.items():
        ratios = (t / base for t, base in zip(seconds, times[fastest, 2], strict=True))
        row(*setting, *(f"{ratio:.2f}×" for ratio in ratios))

    header("ten times the rows", "time ratio", "MB beyond input and output")
    for name, X in inputs.items():
        once, tenfold = (partial(maps[name].transform, rows) for rows in (X, stacked([X] * 10)))
        row(
            f"{name}, {10 * X.shape[0]:,} rows",
            f"{best_time(tenfold) / best_time(once):.1f}×",
            f"{extra_megabytes(tenfold):.0f}",
        )
