"""Cutting work into blocks of rows, so that temporary arrays stay small.

One setting sizes every block, and no result depends on it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

WORKING_VALUES = 2**21  # The numbers in a block of the usual size: 8 MB of float32.

# Other sizes, as multiples of the usual one.
CACHED = 1 / 16  # For several passes over one block, which should stay in the L2 cache.
LARGE = 4  # Where each block has a start-up cost, as when it is indexed and searched.

# What a sparse row counts as. It may store few values, but often becomes a dense row of output.
_SPARSE_ROW_VALUES = 512


def block_size(row_values: float = 1, size: float = 1) -> int:
    """How many rows of ``row_values`` numbers make a block. ``size`` may be `CACHED` or `LARGE`."""
    return max(1, int(size * WORKING_VALUES / max(1, row_values)))


def row_values(n_features: int, sparse: bool) -> int:
    """The numbers that one row counts as in a block."""
    return _SPARSE_ROW_VALUES if sparse else n_features


def batches(n: int, step: int) -> Iterator[slice]:
    """Slices of at most ``step`` that cover ``range(n)``."""
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def block_slices(n_rows: int, row_values: float = 1, size: float = 1) -> Iterator[slice]:
    """Slices that cut ``n_rows`` rows of ``row_values`` numbers into blocks."""
    return batches(n_rows, block_size(row_values, size))


def row_blocks(X: Any, size: float = 1) -> Iterator[slice]:
    """`block_slices` for the rows of a dense or sparse matrix."""
    return block_slices(X.shape[0], row_values(X.shape[1], not isinstance(X, np.ndarray)), size)
