"""Move a map's weights until a pool of difficult pairs lies inside the band.

The loss is the sum of the squared amounts by which ratios leave a band a little inside the true
one. Differences of rows are never formed: the gradient is featuresᵀ · L · embedding, with L the
Laplacian of the offending pairs, so a step costs two matrix products however large the pool is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sparse import multiply
from lowdim.distances.exact import exact_squares
from lowdim.shrinking.lbfgs import Lbfgs
from lowdim.shrinking.spaces import FeatureSpace
from lowdim.shrinking.state import ShrinkSearch

_AIM = 0.8  # The loss pulls ratios into this fraction of the band's width.
_ENOUGH = 0.98  # A fit ends once all ratios are within this fraction of it.
_POOL_ROUNDS = 4  # The pool keeps the worst pairs, up to as many as this many scans add.
_MOST_STEPS = 40  # Gradient steps between two scans.
# With more than _MANY pairs outside the band, a fit ends at _FALL times its first loss.
_MANY, _FALL = 2000, 0.005
_HISTORY = 6  # Steps that L-BFGS remembers.


class PairPool(NamedTuple):
    """Pairs of rows, as ``i * n + j``, and their squared distances in the features' unit."""

    codes: Array
    squares: Array

    def extended(self, state: ShrinkSearch, pairs: Array) -> "PairPool":
        x = state.x
        codes = np.setdiff1d(pairs[:, 0] * x.n + pairs[:, 1], self.codes, assume_unique=True)
        exact = x.squares(*np.divmod(codes, x.n))
        squares = np.ldexp(exact.values, exact.exponents - 2 * x.exponent)
        usable = squares > 1e-24
        codes = np.concatenate([self.codes, codes[usable]])
        order = np.argsort(codes)
        return PairPool(codes[order], np.concatenate([self.squares, squares[usable]])[order])


EMPTY_POOL = PairPool(np.empty(0, np.int64), np.empty(0))


def pairs_per_round(state: ShrinkSearch) -> int:
    """How many of the least ratios, and of the greatest, a scan adds to the pool."""
    return max(25_000, 2 * state.x.n)


def narrowed(band: tuple[float, float], share: float) -> tuple[float, float]:
    return 1 - share * (1 - band[0]), 1 + share * (band[1] - 1)


def pool_ratios(Y: Array, i: Array, j: Array, squares: Array) -> Array:
    values, exponents = exact_squares(Y, Y, i, j)
    return np.asarray((np.ldexp(values, exponents) if exponents.any() else values) / squares)


def fit(
    state: ShrinkSearch, space: FeatureSpace, weights: Array, pool: PairPool
) -> tuple[Array, PairPool, float]:
    """Return better weights, the pairs worth keeping, and the fraction still outside the band."""
    ends = np.array(np.divmod(pool.codes, state.x.n))
    used = np.bincount(ends.ravel(), minlength=state.x.n) > 0
    rows, (i, j) = np.flatnonzero(used), (np.cumsum(used) - 1)[ends]
    features = space.features[rows]
    transposed = features.T.tocsr() if state.x.sparse else features.T
    step_work = weights.shape[1] * (
        2.0 * features.size * (8 if state.x.sparse else 1) + 20 * len(i)
    )
    step_work += 2000.0 * weights.size

    def measure(Y: Array) -> tuple[Array, Array, float]:
        ratios = pool_ratios(Y, i, j, pool.squares)
        excess = ratios - np.clip(ratios, *narrowed(state.band, _AIM))
        return ratios, excess, float(np.square(excess).sum()) / 4

    def outside(ratios: Array, share: float) -> Array:
        return np.asarray(ratios != np.clip(ratios, *narrowed(state.band, share)))

    def gradient_at(Y: Array, excess: Array) -> Array:
        at = np.flatnonzero(excess != 0)
        pulls = _times_laplacian(i[at], j[at], excess[at] / pool.squares[at], Y)
        return multiply(transposed, pulls)

    Y = multiply(features, weights)
    ratios, excess, loss = measure(Y)
    gradient = gradient_at(Y, excess)
    lbfgs = Lbfgs(_scales(features, i, j, pool.squares), _HISTORY)
    many, enough_loss = np.count_nonzero(outside(ratios, 1)) > _MANY, _FALL * loss
    for _ in range(_MOST_STEPS):
        # While many pairs are outside, a scan for more of them pays better than further steps.
        if not outside(ratios, _ENOUGH).any() or (many and loss < enough_loss):
            break
        state.spend(step_work)
        step = lbfgs.direction(gradient, loss)
        moved = multiply(features, step)
        for length in 0.4 ** np.arange(12, dtype=Y.dtype):
            candidate = Y + length * moved
            measured = measure(candidate)
            if measured[2] < loss:
                break
        else:
            break
        step *= length
        weights, Y, (ratios, excess, loss) = weights + step, candidate, measured
        previous, gradient = gradient, gradient_at(Y, excess)
        lbfgs.record(step, gradient - previous)
    watched = np.sort(
        np.argsort(-np.abs(ratios - 1), kind="stable")[: _POOL_ROUNDS * 2 * pairs_per_round(state)]
    )
    return (
        weights,
        PairPool(pool.codes[watched], pool.squares[watched]),
        0.0 if many and loss < enough_loss else float(outside(ratios, 1).mean()),
    )


def _times_laplacian(i: Array, j: Array, weights: Array, Y: Array) -> Array:
    """L·Y, for the graph with these weighted edges, which are sorted by ``i``."""
    n, weights = len(Y), weights.astype(Y.dtype)
    edges = sparse.csr_array((weights, j, np.searchsorted(i, np.arange(n + 1))), (n, n))
    degrees = np.bincount(i, weights, n) + np.bincount(j, weights, n)
    return np.asarray(degrees.astype(Y.dtype)[:, np.newaxis] * Y - edges @ Y - edges.T @ Y)


def _scales(features: Rows, i: Array, j: Array, squares: Array) -> Array:
    """The preconditioner: one over each feature's part in the pairs' normalised differences."""
    some = slice(None, None, 1 + len(i) // 2000)
    gaps = features[i[some]] - features[j[some]]
    shares = (gaps * gaps).T @ (1 / squares[some]).astype(features.dtype)
    return np.asarray(1 / (shares + 0.1 * shares.mean() + 1e-20), features.dtype)[:, np.newaxis]
