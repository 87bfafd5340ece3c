"""Run benchmark suites and print a table for each: python -m benchmarks [SUITE ...]"""

import argparse
import os
from importlib import import_module
from pathlib import Path

SUITES = (
    "projections",
    "wide",
    "scaling",
    "calibration",
    "shrinking",
    "files",
    "comparing",
    "compressing",
    "quantizing",
    "honesty",
    "searching",
    "graph",
    "collection",
    "store",
    "neighbors",
    "neighbor_graph",
    "duplicates",
    "streams",
    "cluster",
    "shuffled",
    "orthogonal",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"{', '.join(SUITES)}; all by default")
    parser.add_argument("--data", type=Path, default=Path("data"), help="where data sets are kept")
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {unknown.pop()!r}")
    os.environ["OMP_NUM_THREADS"] = "2"  # For every library, before any is imported.
    from benchmarks.datasets import Data

    for suite in options.suites or SUITES:
        print(f"\n### {suite}", flush=True)
        import_module(f"benchmarks.{suite}").run(Data(options.data))


if __name__ == "__main__":
    main()
