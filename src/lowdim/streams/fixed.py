"""Exact sums: numbers as signed 128-bit multiples of 2**-64, each a low and a high uint64."""

from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array

OVERFLOW = "a counter would pass ±2**63, beyond which counts are not exact; scale the weights down"
_SMALLEST = 2.0**-40


def from_weights(weights: Any, first: int = 0) -> Array:
    """Convert weights. Those of 2**-12 or more lose nothing; smaller ones are cut to 2**-64."""
    array = np.asarray(weights)
    mixed = isinstance(weights, list) and len(weights) > 1 and array.dtype.kind == "f"
    if mixed and np.abs(array).max() >= 2**53:  # NumPy has rounded an integer beside a fraction.
        return np.vstack([from_weights([w], first + at) for at, w in enumerate(weights)])
    if array.dtype.kind == "O":
        for at, weight in enumerate(array):
            if isinstance(weight, str | bytes) or not hasattr(weight, "__float__"):
                raise TypeError(
                    f"weights must be numbers, got {weight!r:.60} at position {first + at}"
                )
        whole = all(isinstance(weight, int) and abs(weight) < 2**63 for weight in array)
        array = array.astype(np.int64 if whole else np.float64)
    if array.dtype.kind not in "fiub" or array.ndim != 1:
        raise TypeError(
            f"weights must be one number a key, got {array.dtype} of shape {array.shape}"
        )
    if array.dtype.kind in "fb":
        array = array.astype(np.float64)
    fits = (
        (array > -(2**63)) & (array < 2**63)
        if array.dtype.itemsize == 8
        else np.ones(len(array), bool)
    )
    for at in np.flatnonzero(~fits)[:1]:
        raise ValueError(
            f"weights must be finite and below 2**63, got {array[at]} at position {first + at}"
        )
    out = np.zeros((len(array), 2), np.uint64)
    if array.dtype.kind != "f":
        out[:, 1] = array.astype(np.int64).view(np.uint64)
        return out
    fractions, wholes = np.modf(np.abs(array))
    if 0 < (largest := np.abs(array).max(initial=0)) < _SMALLEST:
        raise ValueError(
            f"weights no larger than {largest:g} are too fine for the counters; scale them up"
        )
    out[:, 0], out[:, 1] = np.ldexp(fractions, 64), wholes
    return np.where((array < 0)[:, np.newaxis], negated(out), out)


def negated(numbers: Array) -> Array:
    out = ~numbers
    out[..., 0] += np.uint64(1)
    out[..., 1] += out[..., 0] == 0
    return out


def add(a: Array, b: Array, *, subtract: bool = False) -> Array:
    """The exact sum or difference, or an error if it does not fit."""
    b = ~b if subtract else b  # a - b is a + ~b + 1.
    out = a + b
    out[..., 1] += out[..., 0] < a[..., 0]
    if subtract:
        out[..., 0] += np.uint64(1)
        out[..., 1] += out[..., 0] == 0
    if (((a ^ out) & (b ^ out))[..., 1].view(np.int64) < 0).any():
        raise ValueError(OVERFLOW)
    return out


def to_floats(numbers: Array) -> Array:
    negative = numbers[..., 1].view(np.int64) < 0
    sizes = np.where(negative[..., np.newaxis], negated(numbers), numbers)
    return np.where(negative, -1, 1) * (sizes[..., 1] + sizes[..., 0] * 2.0**-64)
