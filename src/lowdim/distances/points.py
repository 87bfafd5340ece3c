"""Distances among the rows of one matrix: fast ones with an error bound, and exact ones.

|x|² + |y|² - 2x·y runs at the speed of BLAS, but cancels for close points far from the origin. So
the rows are centred, and the result is only a filter: a dot product of m terms, summed in any
order, errs by at most about m·u·|x||y| (Higham, 2002, section 3.1). Whatever that bound leaves in
doubt is computed again from the differences, in float64.
"""

import copy
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from lowdim import _native
from lowdim._core.arrays.blocks import batches, block_slices
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, is_packed, is_sparse, packed, require_finite
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.distances.copies import first_with_hash, row_hashes
from lowdim.distances.exact import SquaredDistances, exact_squares
from lowdim.distances.tiles import Tile, tile_pairs

Selection: TypeAlias = slice | Array

_FEATURE_RUN = 2048  # Features summed by one BLAS call: this bounds the error, and the buffers.
_DIAGONAL_PART = 1250  # NumPy mirrors a symmetric product, which is slow unless it is in cache.
_CENTRE_SAMPLE = 31  # Rows whose median is a tile's centre.
_PAIRS_PER_HASH = 16  # Hashing a row costs about as much as this many exact distances.
_SPARSE_COST = 40  # A multiply-add of a sparse product takes as long as this many in BLAS.


def local_centre(X: Array, rows: Array, dtype: DTypeLike) -> Array:
    """A point to centre these rows on: the median of a sample, which outliers cannot move."""
    sample = packed(X[evenly_spaced(rows, _CENTRE_SAMPLE)], dtype)
    return np.asarray(np.sort(sample, axis=0)[len(sample) // 2])


class Points:
    """Finite rows, dense or sparse. `tile` divides them by ``2**exponent`` to avoid overflow."""

    keeps_tiles = False  # Whether a tile that is asked for again costs nothing.

    def __init__(self, X: Rows, name: str = "X") -> None:
        self.n = int(X.shape[0])
        self.dtype = float_type(X.dtype)
        self.sparse = is_sparse(X)
        self.largest = require_finite(X, name)
        reach = 100 if self.dtype == np.float32 else 1000
        self.exponent = max(-reach, min(reach, math.frexp(self.largest)[1]))
        if self.sparse:
            from lowdim._core.arrays.sparse import compact_columns

            self._used, X = compact_columns(X)
        self.X = X

    def numbers(self, rows: Selection) -> Array:
        return np.arange(*rows.indices(self.n)) if isinstance(rows, slice) else rows

    def cost(self) -> float:
        """The multiply-adds that one pair takes in a tile."""
        if not self.sparse:
            return float(self.X.shape[1])
        shares = np.bincount(self.X.indices) / max(1, self.n)
        return _SPARSE_COST * float(shares @ shares)

    def beside(self, Q: Rows, name: str) -> tuple["Points", "Points"]:
        """Queries ``Q`` and these points, with one exponent and, if sparse, the same columns."""
        queries, points = Points(Q, name), copy.copy(self)
        queries.exponent = points.exponent = max(queries.exponent, self.exponent)
        if abs(points.exponent) > 100:
            queries.dtype = points.dtype = np.dtype(np.float64)  # float32 cannot hold the factor.
        if self.sparse:
            from lowdim._core.arrays.sparse import in_columns

            both = np.union1d(self._used, queries._used)
            queries.X, points.X = (in_columns(p.X, p._used, both) for p in (queries, self))
        vars(points).pop("_packed", None)
        return queries, points

    def tile(
        self,
        rows: Selection,
        cols: Selection,
        dtype: DTypeLike = np.float32,
        to: "Points | None" = None,
    ) -> Tile:
        """Approximate squared distances from some rows to some of these points, or of ``to``.

        For a slice against itself, only the places above the diagonal are meaningful.
        """
        gram_of = self._sparse_gram if self.sparse else self._dense_gram
        gram, row_norms, col_norms, terms = gram_of(rows, to or self, cols, dtype)
        limits = np.finfo(gram.dtype)
        # 32 more roundings cover centring, the norms, and the filter's own arithmetic.
        slack = 1.01 * (terms + 32) * float(limits.eps) / 2
        floor = float(limits.tiny) * 2.0**36 * self.X.shape[1]  # Covers underflow.
        return Tile(gram, row_norms.astype(dtype), col_norms.astype(dtype), slack, floor)

    def squares(self, i: Array, j: Array, to: "Points | None" = None) -> SquaredDistances:
        """Exact squared distances from rows ``i`` to rows ``j``, of these points or of ``to``."""
        out = SquaredDistances(np.zeros(len(i)), np.zeros(len(i), np.int32))
        todo = np.arange(len(i))
        if len(i) > _PAIRS_PER_HASH * self.n and not self.sparse and to is None:
            # So many pairs are usually asked for because many rows are equal, and those are at 0.
            todo = np.flatnonzero(self._first_equal[i] != self._first_equal[j])
        to = to or self
        if self.sparse or (
            self._packed is not None and to._packed is not None and self.dtype == to.dtype
        ):
            a, b = self._packed, to._packed
            if self.sparse and a[2].dtype != b[2].dtype:
                a, b = ((*parts[:2], parts[2].astype(np.float64)) for parts in (a, b))
            out.values[todo], out.exponents[todo] = exact_squares(a, b, i[todo], j[todo])
            return out
        dtype = np.promote_types(self.dtype, to.dtype)
        for block in block_slices(len(todo), self.X.shape[1]):
            some = todo[block]
            a, b = packed(self.X[i[some]], dtype), packed(to.X[j[some]], dtype)
            each = np.arange(len(some))
            out.values[some], out.exponents[some] = exact_squares(a, b, each, each)
        return out

    def lengths(self, rows: Array) -> Array:
        """The norms of these rows, divided by ``2**exponent``."""
        part = self.X[rows].astype(np.float64) * 2.0**-self.exponent
        return np.asarray(np.sqrt((part * part).sum(axis=1)))

    @cached_property
    def _packed(self) -> Any:
        """The rows as the exact kernel reads them, or None if that would take a copy."""
        if self.sparse:
            from lowdim._core.arrays.sparse import kernel_parts

            return kernel_parts(self.X)
        return self.X if is_packed(self.X, self.dtype) else None

    @cached_property
    def _first_equal(self) -> Array:
        return first_with_hash(row_hashes(self.X))

    def _dense_gram(
        self, rows: Selection, to: "Points", cols: Selection, dtype: DTypeLike
    ) -> tuple[Array, Array, Array, float]:
        d = self.X.shape[1]
        i, j = self.numbers(rows), to.numbers(cols)
        same = to is self and np.array_equal(i, j)
        gram, norms = np.empty((len(i), len(j)), dtype), (np.zeros(len(i)), np.zeros(len(j)))
        parts = [(slice(None), slice(None))]
        if same and isinstance(rows, slice):
            gram.fill(0)
            parts = list(tile_pairs(len(i), _DIAGONAL_PART))
        for run in batches(d, _FEATURE_RUN):
            middle = local_centre(to.X[:, run], j, to.dtype)
            if self.dtype != to.dtype:  # Both types must hold the very same centre.
                middle = np.clip(middle, -1e38, 1e38).astype(np.float32)
            a = self._centred(self.X[rows, run], middle, norms[0], dtype)
            b = a if same else to._centred(to.X[cols, run], middle, norms[1], dtype)
            for part, other in parts:
                if run.start == 0:
                    np.matmul(a[part], b[other].T, out=gram[part, other])
                else:
                    gram[part, other] += a[part] @ b[other].T
        return gram, norms[0], norms[0 if same else 1], min(d, _FEATURE_RUN) + d // _FEATURE_RUN

    def _centred(self, part: Array, middle: Array, norms: Array, dtype: DTypeLike) -> Array:
        if self._packed is None:
            part = packed(part, self.dtype)
        out, scale = np.empty(part.shape, dtype), 2.0**-self.exponent
        _native.centre(part, packed(middle, self.dtype), scale, out, norms, threads.count())
        return out

    def _sparse_gram(
        self, rows: Selection, to: "Points", cols: Selection, dtype: DTypeLike
    ) -> tuple[Array, Array, Array, float]:
        from lowdim._core.arrays.sparse import kernel_parts

        a, b = (X.astype(np.float64) * 2.0**-self.exponent for X in (self.X[rows], to.X[cols]))
        gram = np.empty((a.shape[0], b.shape[0]), dtype)
        _native.sparse_gram(kernel_parts(a), kernel_parts(b.tocsc()), gram, threads.count())
        # Both the products and the norms are summed in float64, whatever the tile's type.
        longest = max(np.diff(a.indptr).max(), np.diff(b.indptr).max())
        terms = 2 * longest * np.finfo(np.float64).eps / np.finfo(gram.dtype).eps
        return gram, (a * a).sum(axis=1), (b * b).sum(axis=1), float(terms)
