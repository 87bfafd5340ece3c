"""PCA: exact from the smaller of the two Gram matrices, or randomised for sparse rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.blocks import LARGE, row_blocks
from lowdim._core.arrays.rows import Array, Rows
from lowdim._core.arrays.sparse import multiply

_NEGLIGIBLE = 1e-12  # Of the largest eigenvalue: below this, a Gram matrix holds only rounding.
_FEWEST_SAMPLED, _MOST_SAMPLED = 64, 8192  # Rows.
_LONGEST_WEIGHT = 3.0  # Longer rows are shrunk to this many times the median length.
_RUN = 256  # Vectors that subspace iteration multiplies at once.
_EIGEN_WORK = 12.0  # An eigenproblem costs this many multiply-adds, times its size cubed.


def principal_directions(
    centred: Array, *, largest: float = 0.0, most: int | None = None
) -> tuple[Array, Array]:
    """Orthonormal columns that span the rows, and each one's sum of squares, largest first.

    Directions that are negligible beside the first, or beside ``largest``, are left out, and so are
    all after the first ``most``.
    """
    tall = centred if len(centred) >= centred.shape[1] else centred.T
    gram = np.zeros((tall.shape[1], tall.shape[1]))
    for block in row_blocks(tall, LARGE):
        part = tall[block].astype(np.float64, copy=False)
        gram += part.T @ part
    energies, vectors = eigenpairs(gram, largest)
    energies, vectors = energies[:most], vectors[:, :most]
    if tall is not centred:
        vectors = tall @ (vectors / np.sqrt(energies))
    return vectors, energies


def eigenpairs(gram: Array, largest: float = 0.0) -> tuple[Array, Array]:
    """The eigenvalues of a Gram matrix that are not negligible, descending, and their vectors."""
    values, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(values > _NEGLIGIBLE * max(largest, values[-1]))[::-1]
    return values[kept], vectors[:, kept]


def leading_eigenpairs(
    rows: Rows, count: int, seed: int, centred: bool, before_step: Callable[[], None] = lambda: None
) -> tuple[Array, Array]:
    """At most ``count`` leading eigenvalues of the rows' Gram matrix, and their vectors.

    The matrix is never formed: this is two rounds of subspace iteration (Halko et al., 2011).
    """
    n, count = rows.shape[0], min(count, *rows.shape)
    rows = rows.astype(np.float64, copy=False)

    def less_mean(vectors: Array) -> Array:
        return np.asarray(vectors - vectors.mean(axis=0)) if centred else vectors

    def times_gram(vectors: Array) -> Array:
        before_step()
        runs = np.array_split(less_mean(vectors), -(-count // _RUN), axis=1)
        return less_mean(np.hstack([multiply(rows, multiply(rows.T, run)) for run in runs]))

    basis = randomness.normals(seed, randomness.Stream.SHRINKING, 1 + np.arange(n), count)
    for _ in range(2):
        basis = np.linalg.qr(times_gram(basis))[0]
    energies, vectors = eigenpairs(basis.T @ times_gram(basis))
    return energies, less_mean(basis @ vectors)


def leading_directions(rows: Rows, count: int, seed: int, centred: bool) -> Array:
    """About the first ``count`` principal directions of rows that may be sparse, as columns."""
    energies, vectors = leading_eigenpairs(rows, count, seed, centred)
    if not len(energies):
        return np.empty((rows.shape[1], 0))
    return multiply(rows.T, vectors / np.sqrt(energies))


class PrincipalAxes(NamedTuple):
    """The principal directions of a sample of rows."""

    directions: Array
    shares: Array  # The cumulative share of the variance explained, in held-out rows.


def sampled_axes(X: Array, work: float) -> PrincipalAxes:
    """PCA of the largest sample that takes about ``work`` multiply-adds, or of 64 rows."""
    n, d = X.shape
    size = min(n, _MOST_SAMPLED)
    while size > _FEWEST_SAMPLED and _axes_work(size, d) > work:
        size = size * 9 // 10
    sample = X[np.linspace(0, n - 1, size).astype(np.int64)].astype(np.float64)
    sample = np.ldexp(sample, -np.frexp(np.abs(sample).max())[1], out=sample)
    sample -= np.median(sample[:: 1 + size // _FEWEST_SAMPLED], axis=0)
    lengths = np.linalg.norm(sample, axis=1, keepdims=True)
    sample /= np.maximum(1, lengths / (_LONGEST_WEIGHT * np.median(lengths) or 1))
    sample -= sample.mean(axis=0)
    others, fitted = sample[::8], np.delete(sample, np.s_[::8], axis=0) if size > 1 else sample
    directions = principal_directions(fitted)[0]
    energies = np.square(others @ directions).sum(axis=0)
    return PrincipalAxes(directions, np.cumsum(energies) / (np.square(others).sum() or 1))


def _axes_work(size: int, d: int) -> float:
    short = min(size, d)
    return 4.0 * size * d * short + _EIGEN_WORK * short**3
