"""Exact distributions of a projected length and of a point on the sphere; the ball's volume."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lowdim._core import checks, randomness
from lowdim._core.arrays.rows import Array
from lowdim.theory import _ranges, tails
from lowdim.theory._ranges import Values


def _band(eps: ArrayLike, side: str) -> tuple[Array, Array]:
    eps, (lower, upper) = _ranges.non_negative("eps", eps), _ranges.sides(side)
    return np.maximum(1 - eps, 0) * lower, 1 + eps + (0 if upper else np.inf)


def chi2_tail(n_components: ArrayLike, eps: ArrayLike, *, side: str = "both") -> Values:
    """The chance that a Gaussian map takes a squared length outside 1 ± eps.

    The map is that of Indyk and Motwani (1998), and the ratio is exactly χ²(k)/k.

    Parameters
    ----------
    n_components : int or array
        k ≥ 1, the dimension after projecting.
    eps : float or array
        The relative error of a squared length, at least 0.
    side : {"both", "lower", "upper"}
        Which tails to count.

    Returns
    -------
    float or ndarray
        The probability.

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.chi2_tail([100, 1000], 0.1).round(4)
    array([0.479 , 0.0253])
    """
    half, (low, high) = _ranges.whole("n_components", n_components) / 2, _band(eps, side)
    return _ranges.probability(tails.gamma_outside(half, half * low, half * high))


def beta_tail(
    n_features: ArrayLike, n_components: ArrayLike, eps: ArrayLike, *, side: str = "both"
) -> Values:
    """The chance that a random orthonormal map takes a squared length outside 1 ± eps.

    The ratio is exactly (d/k)·Beta(k/2, (d-k)/2) (Frankl and Maehara, 1990).

    Parameters
    ----------
    n_features, n_components : int or array
        The dimensions before and after, with 1 ≤ k ≤ d.
    eps : float or array
        The relative error of a squared length, at least 0.
    side : {"both", "lower", "upper"}
        Which tails to count.

    Returns
    -------
    float or ndarray
        The probability.

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.beta_tail(2000, [100, 1000], 0.1).round(4)
    array([0.4677, 0.0015])
    """
    (d, k), (low, high) = _ranges.dimensions(n_features, n_components), _band(eps, side)
    return _ranges.probability(tails.beta_outside(k / 2, (d - k) / 2, k / d * low, k / d * high))


def cap_probability(n_features: ArrayLike, t: ArrayLike) -> Values:
    """The chance that one coordinate of a uniform unit vector exceeds t: the measure of a cap.

    The coordinate is symmetric, and its square is Beta(1/2, (d-1)/2), the case k = 1 of
    `beta_tail`.

    Parameters
    ----------
    n_features : int or array
        The dimension, d ≥ 2.
    t : float or array
        The threshold, from 0 to 1.

    Returns
    -------
    float or ndarray
        The probability.

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.cap_probability([3, 100, 1000], 0.1).round(4)
    array([0.45  , 0.1599, 0.0008])
    """
    d, t = _ranges.whole("n_features", n_features, 2), _ranges.unit_interval("t", t)
    return _ranges.probability(special.betaincc(0.5, (d - 1) / 2, t * t) / 2)


def random_unit_vectors(n_vectors: int, n_features: int, *, seed: int = 0) -> Array:
    """Rows drawn uniformly from the unit sphere, by normalising Gaussian ones (Muller, 1959).

    Parameters
    ----------
    n_vectors, n_features : int
        How many, and their dimension.
    seed : int
        From 0 to 2**64 - 1.

    Returns
    -------
    ndarray of shape (n_vectors, n_features)
        In float64.

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.random_unit_vectors(2, 3).round(3)
    array([[ 0.526,  0.47 ,  0.708],
           [ 0.575,  0.504, -0.645]])
    """
    n, d = checks.count("n_vectors", n_vectors, minimum=0), checks.count("n_features", n_features)
    checks.fits_in_memory("the vectors", 16 * n * d)
    rows = randomness.normals(checks.seed(seed), randomness.Stream.SPHERE, np.arange(n), d)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows


def log_ball_volume(n_features: ArrayLike) -> Values:
    """The natural logarithm of the unit ball's volume, π^(d/2) / Γ(d/2 + 1).

    Parameters
    ----------
    n_features : int or array
        The dimension, d ≥ 1.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.log_ball_volume([2, 5, 100]).round(3).tolist()
    [1.145, 1.661, -91.241]
    """
    d = _ranges.whole("n_features", n_features)
    return (d / 2 * np.log(np.pi) - special.gammaln(d / 2 + 1))[()]


def log_ball_share(n_features: ArrayLike) -> Values:
    """The natural logarithm of the share of the cube [-1, 1]^d that the unit ball fills.

    That is `log_ball_volume` less d·ln 2.

    Parameters
    ----------
    n_features : int or array
        The dimension, d ≥ 1.

    Returns
    -------
    float or ndarray

    Examples
    --------
    >>> from lowdim import theory
    >>> theory.log_ball_share([2, 5, 100]).round(3).tolist()
    [-0.242, -1.805, -160.556]
    """
    return log_ball_volume(n_features) - np.asarray(n_features) * np.log(2)
