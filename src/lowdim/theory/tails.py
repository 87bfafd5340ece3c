"""The probability that a ratio leaves [low, high], under each distribution that plans use.

Arguments are not checked here. Tails come from survival functions and stay accurate far below
the 1e-25 that a trillion points need.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lowdim._core.arrays.rows import Array


def gamma_outside(shape: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """P(G < low) + P(G > high), where G has the gamma law of this shape and scale 1."""
    return np.asarray(
        _gamma_below(np.asarray(shape), np.asarray(low)) + special.gammaincc(shape, high)
    )


def beta_outside(a: ArrayLike, b: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """P(B < low) + P(B > high), where B is Beta(a, b). With b = 0, B is 1."""
    constant = np.equal(b, 0)
    b = np.where(constant, 1, b)
    tails = special.betainc(a, b, np.minimum(low, 1)) + special.betaincc(a, b, np.minimum(high, 1))
    return np.where(constant, np.greater(low, 1) | np.less(high, 1), tails)


def signs_outside(k: ArrayLike, low: ArrayLike, high: ArrayLike) -> Array:
    """Achlioptas's (2003) bound for a matrix of random signs with k rows."""
    up, down = np.subtract(high, 1), np.subtract(1, low)
    half = np.divide(k, 2)
    below = np.where(down < 1, np.exp(-half * (down**2 / 2 - down**3 / 3)), 0)
    return np.asarray(np.minimum(1, np.exp(half * (np.log1p(up) - up)) + below))


def _gamma_below(shape: Array, x: Array) -> Array:
    # Past 4.5 standard deviations SciPy sums at most 2,000 terms of a series, too few once the
    # shape is in the millions. There the leading term of Temme's expansion is good to 1 / shape.
    far = (shape > 2e5) & (x > 0) & (x < shape - 4 * np.sqrt(shape))
    if not far.any():
        return np.asarray(special.gammainc(shape, x))
    gap = np.where(far, np.maximum((x - shape) / shape, -0.99), -0.5)
    eta = -np.sqrt(2 * (gap - np.log1p(gap)))
    correction = np.exp(-shape * eta**2 / 2) / np.sqrt(2 * np.pi * shape) * (1 / gap - 1 / eta)
    expansion = special.ndtr(eta * np.sqrt(shape)) - correction
    return np.asarray(np.where(far, expansion, special.gammainc(shape, x)))
