"""Checks of arguments that may be arrays."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from lowdim._core import checks
from lowdim._core.arrays.rows import Array

Values: TypeAlias = Any  # A NumPy scalar for scalar arguments, else an array.


def within(name: str, value: ArrayLike, holds: Callable[[Array], Array], rule: str) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r:.60}")
    array = array.astype(np.float64)
    if (bad := array[~(np.isfinite(array) & holds(array))]).size:
        raise ValueError(f"{name} must be {rule}, got {bad[0]:g}")
    return array


def whole(name: str, value: ArrayLike, minimum: int = 1) -> Array:
    rule = f"a whole number of at least {minimum}"
    return within(name, value, lambda a: (a >= minimum) & (a == np.floor(a)), rule)


def non_negative(name: str, value: ArrayLike) -> Array:
    return within(name, value, lambda a: a >= 0, "at least 0")


def positive(name: str, value: ArrayLike) -> Array:
    return within(name, value, lambda a: a > 0, "above 0")


def unit_interval(name: str, value: ArrayLike) -> Array:
    return within(name, value, lambda a: (a >= 0) & (a <= 1), "from 0 to 1")


def fraction(name: str, value: ArrayLike) -> Array:
    return within(name, value, lambda a: (a > 0) & (a < 1), "above 0 and below 1")


def dimensions(n_features: ArrayLike, n_components: ArrayLike) -> tuple[Array, Array]:
    d, k = np.broadcast_arrays(whole("n_features", n_features), whole("n_components", n_components))
    return d, within("n_components", k, lambda a: a <= d, "at most n_features")


def sides(side: str) -> tuple[bool, bool]:
    """Whether the lower tail is wanted, and whether the upper."""
    checks.choice("side", side, ("both", "lower", "upper"))
    return side != "upper", side != "lower"


def probability(values: ArrayLike) -> Values:
    return np.minimum(values, 1.0)[()]
