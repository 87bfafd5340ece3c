"""Whether one scale factor suits all values, as the fast kernels assume."""

import math

import numpy as np

from lowdim._core.arrays.blocks import CACHED, row_blocks
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Rows, is_sparse

_WIDEST_RANGE = 400  # The squares of values up to 2**this apart fit float64 under one scale.


def magnitudes(X: Rows) -> tuple[float, float]:
    """Bounds on the least magnitude other than zero, and on the greatest."""
    if float_type(X.dtype) == np.float32:
        return 1e-45, 4e38
    values = X.data[:, np.newaxis] if is_sparse(X) else X
    least, most = math.inf, 0.0
    for block in row_blocks(values, CACHED):
        sizes = np.abs(values[block], dtype=np.float64)
        least = min(least, sizes.min(initial=math.inf, where=sizes > 0))
        most = max(most, sizes.max())
    return float(least), float(most)


def in_one_unit(*ranges: tuple[float, float]) -> bool:
    """Whether float64 holds the squares of all these magnitudes, and of their differences."""
    smallest, largest = zip(*ranges, strict=True)
    return bool(max(largest) * 2.0**-_WIDEST_RANGE <= min(smallest))
