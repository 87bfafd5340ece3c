"""Squared distances of chosen pairs, summed from their differences in float64."""

from typing import Any, NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.running import threads


class SquaredDistances(NamedTuple):
    """Squared distances ``values * 2**exponents``, which float64 alone could not always hold."""

    values: Array
    exponents: Array

    def roots(self) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(np.ldexp(np.sqrt(self.values), self.exponents // 2))


def exact_squares(a: Any, b: Any, i: Array, j: Array) -> SquaredDistances:
    """|a[i] - b[j]|² for packed arrays, or CSR parts, of one type."""
    out = SquaredDistances(np.empty(len(i)), np.empty(len(i), np.int32))
    _native.pairs(a, b, packed(i, np.int64), packed(j, np.int64), *out, threads.count())
    return out
