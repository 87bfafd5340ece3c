"""Projections that can give the image of any coordinate, a block of coordinates at a time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from lowdim import _native
from lowdim._core import checks, threads
from lowdim._core.rows import Array, Rows, packed
from lowdim.projections.base import Projection

_BLOCK_VALUES = 2**22  # Entries of the matrix that exist at once.


class ColumnProjection(Projection):
    """Multiplies by blocks of the matrix: BLAS for dense rows, a kernel for sparse ones."""

    def _images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        """The images of these coordinates, one a row."""
        raise NotImplementedError

    def _blocks(self, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        """Runs of coordinates that cover them all, each with its images."""
        for run in self._runs(self.n_features):
            yield run, self._images_of(np.arange(run.start, run.stop), dtype)

    def _runs(self, count: int) -> Iterator[slice]:
        step = max(1, _BLOCK_VALUES // self.n_components)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def _project_dense(self, X: Array, out: Array) -> bool:
        ready = X.dtype == out.dtype and X.flags.forc and X.flags.aligned
        with np.errstate(over="ignore", invalid="ignore"):
            for run, images in self._blocks(out.dtype):
                step = max(256, 2 * _BLOCK_VALUES // max(images.shape))
                for start in range(0, len(X), step):
                    part, target = X[start : start + step, run], out[start : start + step]
                    part = part if ready else packed(part, out.dtype)
                    if run.start == 0:
                        np.matmul(part, images, out=target)
                    else:
                        target += part @ images
        return not out.size or bool(np.isfinite(out.min()) and np.isfinite(out.max()))

    def _project_sparse(self, X: Rows, out: Array) -> None:
        from lowdim._core.sparse import compact_columns, kernel_parts

        used, compact = compact_columns(X)
        parts = kernel_parts(compact)
        out.fill(0)
        for run in self._runs(len(used)):
            images = self._images_of(used[run], out.dtype)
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


def images_of(projection: ColumnProjection, indices: Array, dtype: DTypeLike) -> Array:
    """Where a map takes the unit vectors along these coordinates, one a row."""
    return projection._images_of(indices, dtype)


class StoredProjection(ColumnProjection):
    """Keeps its whole matrix, made on first use in each type that is asked for."""

    def _make(self, dtype: DTypeLike) -> Array:
        """The images of all coordinates, one a row."""
        raise NotImplementedError

    def _stored(self, dtype: DTypeLike) -> Array:
        cache: dict[np.dtype[np.generic], Array] = vars(self).setdefault("_cache", {})
        dtype = np.dtype(dtype)
        if dtype not in cache:
            cache[dtype] = self._make(dtype)
        return cache[dtype]

    def _images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        return np.take(self._stored(dtype), indices, axis=0)

    def _is_stored_whole(self) -> bool:
        return True

    def _blocks(self, dtype: DTypeLike) -> Iterator[tuple[slice, Array]]:
        if self._is_stored_whole():
            return iter([(slice(0, self.n_features), self._stored(dtype))])
        return super()._blocks(dtype)


class HashedProjection(ColumnProjection):
    """Has a kernel that multiplies sparse rows straight from the generator's bits."""

    _few_rows = 8  # Up to this many dense rows are multiplied as sparse ones are.

    def _multiply(self, rows: tuple[Array, Array, Array], out: Array) -> None:
        raise NotImplementedError

    def _project_sparse(self, X: Rows, out: Array) -> None:
        from lowdim._core.sparse import kernel_parts

        self._multiply(kernel_parts(X), out)

    def _project_dense(self, X: Array, out: Array) -> bool:
        if len(X) > self._few_rows:
            return super()._project_dense(X, out)
        # Writing out blocks of the matrix pays only when many rows share them.
        n, d = X.shape
        values = packed(X, out.dtype).reshape(-1)
        self._multiply((np.arange(n + 1) * d, np.tile(np.arange(d), n), values), out)
        return bool(np.isfinite(out).all())

    def _images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        out = np.empty((len(indices), self.n_components), dtype)
        self._multiply((np.arange(len(indices) + 1), indices, np.ones(len(indices), dtype)), out)
        return out
