"""Base classes for projections that multiply by a matrix, a block of its columns at a time.

A column is the "image" of one input coordinate: the point to which its unit vector is projected.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import batches
from lowdim._core.arrays.rows import Array, Rows, packed
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.projections.base import Projection

# Entries of the matrix that exist at once. It is fixed here, not by `arrays.blocks`, because it
# sets the order in which products are summed, and so the rounding of results.
_BLOCK_VALUES = 2**22


class ColumnProjection(Projection):
    """Multiplies by blocks of the matrix: BLAS for dense rows, a kernel for sparse ones."""

    def images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        """The columns of the matrix for these input coordinates, each as a row."""
        raise NotImplementedError

    def _blocks(self, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        """Slices that cover all input coordinates, each with its `images_of`."""
        for run in self._runs(self.n_features):
            yield run, self.images_of(np.arange(run.start, run.stop), dtype)

    def _runs(self, count: int) -> Iterator[slice]:
        return batches(count, max(1, _BLOCK_VALUES // self.n_components))

    def _project_dense(self, X: Array, out: Array) -> bool:
        ready = X.dtype == out.dtype and X.flags.forc and X.flags.aligned
        with np.errstate(over="ignore", invalid="ignore"):
            for run, images in self._blocks(out.dtype):
                step = max(256, 2 * _BLOCK_VALUES // max(images.shape))
                for rows in batches(len(X), step):
                    part = X[rows, run] if ready else packed(X[rows, run], out.dtype)
                    if run.start == 0:
                        np.matmul(part, images, out=out[rows])
                    else:
                        out[rows] += part @ images
        return not out.size or bool(np.isfinite(out.min()) and np.isfinite(out.max()))

    def _project_sparse(self, X: Rows, out: Array) -> None:
        from lowdim._core.arrays.sparse import compact_columns, kernel_parts

        used, compact = compact_columns(X)
        parts = kernel_parts(compact)
        out.fill(0)
        for run in self._runs(len(used)):
            images = self.images_of(used[run], out.dtype)
            _native.product(parts, images, run.start, out, threads.count())

    def _invert(self, Y: Array) -> Array:
        weights = Y @ self._inverse_gram
        out = np.empty((len(Y), self.n_features), Y.dtype)
        for run, images in self._blocks(np.float64):
            out[:, run] = weights @ images.T
        return out

    @cached_property
    def _inverse_gram(self) -> Array:
        # With A the map, the shortest preimage is Aᵀ (A Aᵀ)⁺ y. Sign matrices can be singular.
        k = self.n_components
        checks.fits_in_memory("inverting the map", 32 * k * k)
        gram = np.zeros((k, k))
        for _, images in self._blocks(np.float64):
            gram += images.T @ images
        return np.linalg.pinv(gram, 8 * k * np.finfo(float).eps, hermitian=True)

    def _matrix(self) -> Array:
        out = np.empty((self.n_features, self.n_components))
        for run, images in self._blocks(np.float64):
            out[run] = images
        return out.T


class StoredProjection(ColumnProjection):
    """Keeps its whole matrix, which is made on first use in each dtype."""

    def _make(self, dtype: DTypeLike) -> Array:
        """The transposed matrix, of shape (n_features, n_components)."""
        raise NotImplementedError

    def _stored(self, dtype: DTypeLike) -> Array:
        cache: dict[np.dtype[np.generic], Array] = vars(self).setdefault("_cache", {})
        dtype = np.dtype(dtype)
        if dtype not in cache:
            cache[dtype] = self._make(dtype)
        return cache[dtype]

    def images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        return np.take(self._stored(dtype), indices, axis=0)

    def _is_stored_whole(self) -> bool:
        return True

    def _blocks(self, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        if self._is_stored_whole():
            return iter([(slice(0, self.n_features), self._stored(dtype))])
        return super()._blocks(dtype)


class HashedProjection(ColumnProjection):
    """Stores no matrix: a kernel generates the entries from the seed as it multiplies."""

    def _multiply(self, rows: tuple[Array, Array, Array], out: Array) -> None:
        raise NotImplementedError

    def _project_sparse(self, X: Rows, out: Array) -> None:
        from lowdim._core.arrays.sparse import kernel_parts

        self._multiply(kernel_parts(X), out)

    def _project_as_sparse(self, X: Array, out: Array) -> bool:
        """`_project_dense` for a few rows, which would not repay writing out the matrix."""
        n, d = X.shape
        values = packed(X, out.dtype).reshape(-1)
        self._multiply((np.arange(n + 1) * d, np.tile(np.arange(d), n), values), out)
        return bool(np.isfinite(out).all())

    def images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        out = np.empty((len(indices), self.n_components), dtype)
        self._multiply((np.arange(len(indices) + 1), indices, np.ones(len(indices), dtype)), out)
        return out
