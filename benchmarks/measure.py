"""Timing, memory and the printed tables."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import NamedTuple

LOWDIM = [sys.executable, "-m", "lowdim"]

# A child's peak starts at its parent's size, so a small process stands between us and the command.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # Peak resident memory.
    output: str


def best_time(work: Callable[[], object], repeats: int = 5, calls: int = 1) -> float:
    """The least time of one call over some repeats."""
    times = []
    for _ in range(repeats):
        time.sleep(0.2)  # Lets the spinning threads of whatever ran before go to sleep.
        start = time.perf_counter()
        for _ in range(calls):
            work()
        times.append((time.perf_counter() - start) / calls)
    return min(times)


def on_each_isa() -> Iterator[str]:
    """Switches to the machine's best instruction set, and then to AVX2 if that is another."""
    from lowdim import _native

    best = _native.isa()
    for name in dict.fromkeys([best, *{"avx2"}.intersection(_native.supported_isas())]):
        _native.set_isa(name)
        yield name
    _native.set_isa(best)


def extra_megabytes(work: Callable[[], object]) -> float:
    """The most memory that NumPy held during a call, beyond the result."""
    tracemalloc.start()
    result = work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - getattr(result, "nbytes", 0)) / 1e6


def usage(command: list[object], repeats: int = 1) -> Usage:
    """The least time and the greatest memory of a command."""
    runs = []
    for _ in range(repeats):
        printed = subprocess.check_output([sys.executable, "-c", _METER, *map(str, command)])
        output, _, figures = printed.decode(errors="replace").rstrip().rpartition("\n")
        seconds, peak = figures.split()
        runs.append((float(seconds), int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)))
    return Usage(min(run[0] for run in runs), max(run[1] for run in runs), output)


def duration(seconds: float) -> str:
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def comparison_header() -> None:
    header("work", "lowdim", "peer", "its time", "speed ratio")


def compare(work: str, ours: float, peer: str, theirs: float) -> None:
    """A row that says how many times as fast lowdim is."""
    row(work, duration(ours), peer, duration(theirs), f"{theirs / ours:.3g}×")


def raced(works: dict[str, Callable[[], object]], repeats: int = 3) -> dict[str, float]:
    """The least time of each, with the repeats taken in turns, so that a slow spell hits all."""
    rounds = [[best_time(work, 1) for work in works.values()] for _ in range(repeats)]
    return dict(zip(works, map(min, zip(*rounds, strict=True)), strict=True))
