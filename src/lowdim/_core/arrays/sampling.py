"""Samples of rows."""

import math
from typing import Any

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array


def evenly_spaced(X: Any, most: int) -> Any:
    """A view of at most ``most`` rows at equal steps, for estimates that need no randomness."""
    return X[:: -(-X.shape[0] // most)]


def random_rows(n_rows: int, count: int, seed: int, draw: int) -> Array:
    """Distinct row numbers, uniformly and in random order. Memory does not grow with ``n_rows``.

    Samples with different numbers ``draw`` are independent.
    """
    stream = randomness.Stream.COMPRESSING
    if 2 * count >= n_rows > 0:
        return randomness.choice(seed, stream, draw, count, n_rows).astype(np.int64)
    drawn = randomness.integers(seed, stream, draw, 2 * count + 64, max(1, n_rows))
    return distinct(drawn[:, np.newaxis])[:count, 0]


def uniform_subsets(n: int, size: int, count: int, seed: int) -> Array:
    """``count`` distinct sets of ``size`` rows, uniformly, or all sets if there are no more."""
    count = min(count, math.comb(n, size))
    found = np.empty((0, size), np.int64)
    draw = 0
    while len(found) < count:
        wanted = count + count // 8 + 64
        drawn = randomness.integers(seed, randomness.Stream.SAMPLING, draw, size * wanted, n)
        drawn = np.sort(drawn.reshape(wanted, size), axis=1)
        found = distinct(np.concatenate([found, drawn[np.diff(drawn, axis=1).all(axis=1)]]))
        draw += 1
    return found[:count]


def distinct(subsets: Array) -> Array:
    """Drop repeated rows, keeping the order of first appearance."""
    order = np.lexsort(subsets.T)
    first = np.ones(len(order), bool)
    first[1:] = np.diff(subsets[order], axis=0).any(axis=1)
    return np.asarray(subsets[np.sort(order[first])])
