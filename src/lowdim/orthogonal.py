"""Many unit vectors that are nearly orthogonal, in few dimensions.

For random unit vectors cos² is Beta(1/2, (k-1)/2). The union bound would pick k so that no pair is
likely to have |cos| above eps. Far fewer dimensions do if such pairs, the "offenders", are pushed
apart afterwards: a vector has k directions to move in, so it can escape about k/2 others at once.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from lowdim import theory
from lowdim._core import checks
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sparse import multiply
from lowdim._core.running import progress
from lowdim.distances.tiles import pairs_in, tile_pairs
from lowdim.planning import least_that

_MOST_WORK = 1e13  # Multiply-adds for one check of all pairs.
_MOST_ROUNDS = 40  # Rounds of pushing in one dimension, before a larger one is tried.
_AIM = 0.9  # Offenders are pushed to this share of eps.
_STEP = 0.6  # A vector's move in a round, per unit of its excess products.
_MOMENTUM = 0.5  # The share of the last move that is repeated.
_PAIR_OVERHEAD = 200.0  # Multiply-adds that a pair costs beyond its product.


def almost_orthogonal(n_vectors: int, eps: float, *, seed: int = 0) -> Array:
    """Unit vectors with every |u·v| ≤ eps, in O(log n / eps²) dimensions and never more than n.

    Parameters
    ----------
    n_vectors : int
    eps : float
        The greatest |u·v| allowed, between 0 and 1.
    seed : int
        Of the random vectors that the search starts from.

    Returns
    -------
    ndarray of shape (n_vectors, n_features)
        A float64 vector a row; all pairs have been checked. `lowdim.theory.welch_bound` gives the
        least eps that this shape allows.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> vectors = lowdim.almost_orthogonal(500, 0.3)
    >>> vectors.shape, bool(abs(vectors @ vectors.T - np.eye(500)).max() <= 0.3)
    ((500, 45), True)
    """
    n, eps = checks.count("n_vectors", n_vectors), checks.fraction("eps", eps)
    seed = checks.seed(seed)
    k = least_that(lambda k: 4 * n * theory.cap_probability(k, eps) <= k, 2, n) if n > 1 else 1
    if (work := math.comb(n, 2) * (k + _PAIR_OVERHEAD)) > _MOST_WORK:
        raise ValueError(
            f"checking all pairs of {n:,} vectors would take {work:.1e} multiply-adds, above the "
            f"limit of {_MOST_WORK:.0e}; lowdim.theory.random_unit_vectors draws unchecked ones"
        )
    while k < n:
        vectors = _repaired(theory.random_unit_vectors(n, k, seed=seed), eps)
        # Each product is right to within k roundings.
        if vectors is not None and coherence(vectors) <= eps - k * 2.0**-52:
            return vectors
        k += 1 + k // 8
    checks.fits_in_memory("the vectors", 8 * n * n)
    return np.eye(n)


def coherence(vectors: Array) -> float:
    """The greatest |u·v| among the pairs of rows."""
    return max(float(np.abs(products).max()) for _, _, products in _products(vectors))


def _products(vectors: Array) -> Iterator[tuple[int, int, Array]]:
    for rows, cols in tile_pairs(len(vectors)):
        products = vectors[rows] @ vectors[cols].T
        if rows == cols:
            products *= pairs_in(rows, cols)
        yield rows.start, cols.start, products


def _repaired(start: Array, eps: float) -> Array | None:
    vectors, n = start.astype(np.float32), len(start)
    velocity = np.zeros_like(vectors)
    with progress.stage(f"Pushing pairs apart in {start.shape[1]:,} dimensions"):
        for _ in range(_MOST_ROUNDS):
            offenders = []
            for top, left, products in _products(vectors):
                at = np.flatnonzero(np.abs(products) > _AIM * eps)
                i, j = np.divmod(at, products.shape[1])
                offenders.append((top + i, left + j, products.ravel()[at]))
            i, j, values = map(np.concatenate, zip(*offenders, strict=True))
            if np.abs(values).max(initial=0) <= eps - 1e-6:
                exact = vectors.astype(np.float64)
                return np.asarray(exact / np.linalg.norm(exact, axis=1, keepdims=True))
            excess = sparse.csr_array((values - np.sign(values) * _AIM * eps, (i, j)), (n, n))
            velocity = _MOMENTUM * velocity - _STEP * multiply(excess + excess.T, vectors)
            vectors += velocity
            vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return None
