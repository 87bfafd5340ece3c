"""How often the calibrated methods leave their planned two-sided tail, on the hard vectors."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.datasets import Data
from benchmarks.measure import header, row
from tests.tails import (
    SIZES,
    WIDE_SIZES,
    dimension_for,
    excess,
    hard_vectors_for,
    planned_law,
    squared_lengths,
)

# The sizes, seeds and tail of each. 200 exceedances are expected, with a standard deviation of 14.
_TRIALS = {
    "hadamard": (SIZES, 2_000_000, 1e-4),
    "sparse": (SIZES, 2_000_000, 1e-4),
    "block_hadamard": (WIDE_SIZES, 200_000, 1e-3),
}
_RUN = 20_000


def _excess_of(method: str, d: int, tail: float, first: int) -> np.ndarray:
    k = dimension_for(method, d)
    lengths = squared_lengths(method, d, k, range(first, first + _RUN))
    return excess(lengths, planned_law(method, d, k), tail)


def run(data: Data) -> None:
    header("method", "d", "k", "tail", "mean excess", "worst excess", "on")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for method, (sizes, n_seeds, tail) in _TRIALS.items():
            for d in sizes:
                runs = pool.map(partial(_excess_of, method, d, tail), range(0, n_seeds, _RUN))
                excesses = np.mean(list(runs), axis=0)
                worst = hard_vectors_for(method, d)[0][excesses.argmax()]
                cells = (f"{excesses.mean():.2f}", f"{excesses.max():.2f}", worst)
                row(method, f"{d:,}", dimension_for(method, d), f"{tail:g}", *cells)
