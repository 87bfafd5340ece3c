"""The formula that turns a row or a query into stored values. docs/quantize.md spells it out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lowdim._core.arrays.blocks import block_slices
from lowdim._core.arrays.rows import Array, Rows, is_sparse, require_finite
from lowdim.catalogs.databases import DTYPE_BITS
from lowdim.distances.metrics import unit_rows

# The greatest magnitude of each type. uint8 is int8 plus 128, which changes no distance.
LIMITS = {"int8": 127.0, "uint8": 127.0, "float16": 65504.0, "float32": 1e18, "bit": math.inf}
_LARGEST_INPUT = 1e12  # After centring and scaling, so that squares stay finite in float32.
# A row counts as clipped if the limits move it by this many times what rounding to int8 does.
_NOTICEABLE = 4 / math.sqrt(12)
_NO_WEIGHTS = (0.0, 0.0, 0.0)


class VectorMap(NamedTuple):
    """z = (x - centre)·scale, and y = z @ matrix. The result is y + length·extra.

    The squared length is ``weights`` times (1, |z|², |y|²). It carries what the matrix leaves out
    of a row's distances, along a direction ``extra`` in which every query is 0.
    """

    normalize: bool
    centre: Array
    scale: float
    matrix: Array
    extra: Array
    weights: tuple[float, ...] = _NO_WEIGHTS

    def centred(self, X: Array) -> Array:
        if self.normalize:
            squares = squared_lengths(X)
            if ((squares > 1e-200) & (squares < 1e200)).all():  # The quick way is safe.
                X = X / np.sqrt(squares)[:, np.newaxis]
            else:  # At the origin, a row of zeros would be near every query. So it goes far away.
                X = unit_rows(np.where(X.any(axis=1, keepdims=True), X, -self.centre))
        with np.errstate(over="ignore"):
            Z = np.subtract(X, self.centre, dtype=np.float64)
            Z *= self.scale
        return np.asarray(Z.clip(-_LARGEST_INPUT, _LARGEST_INPUT, out=Z), np.float32)

    def unrounded(self, X: Array) -> tuple[Array, Array | bool]:
        """The values before rounding, and which rows are too long for the extra coordinate."""
        Z = self.centred(X)
        Y = Z @ self.matrix
        if self.weights == _NO_WEIGHTS:
            return Y, False
        constant, of_z, of_y = self.weights
        kept = squared_lengths(Y)
        squares = constant + of_z * squared_lengths(Z) + of_y * kept
        Y += np.sqrt(np.maximum(squares, 0)).astype(np.float32)[:, np.newaxis] * self.extra
        return Y, squares < -0.05 * kept


class Encoding(NamedTuple):
    """The maps of rows and of queries, the type that they give, and the metric to search by."""

    rows: VectorMap
    queries: VectorMap
    dtype: str
    metric: str
    limit: float  # The greatest magnitude of a value: `LIMITS`, or less for a database's sake.

    @property
    def n_components(self) -> int:
        return int(self.rows.matrix.shape[1])

    @property
    def n_bytes(self) -> int:
        return self.n_components * DTYPE_BITS[self.dtype] // 8

    @property
    def n_columns(self) -> int:
        """Of an array of stored vectors, in which eight bits share a column."""
        return self.n_bytes if self.dtype == "bit" else self.n_components

    @property
    def shared_bytes(self) -> int:
        """Of the matrices."""
        return int(self.rows.matrix.nbytes * (1 + (self.rows.matrix is not self.queries.matrix)))

    @property
    def scan_metric(self) -> str:
        """The metric by which `searchable` values rank as the stored ones do."""
        return "euclidean" if self.dtype == "bit" else self.metric

    def encode(
        self, X: Rows, *, as_queries: bool = False, name: str = "X", first_row: int = 0
    ) -> tuple[Array, int]:
        """The stored vectors, and how many of them were clipped."""
        out = np.empty((X.shape[0], self.n_columns), "u1" if self.dtype == "bit" else self.dtype)
        side, n_clipped = self.queries if as_queries else self.rows, 0
        for block in self._blocks(X):
            part = X[block].toarray() if is_sparse(X) else X[block]
            if not np.isfinite(part).all():
                require_finite(part, name, first_row=first_row + block.start)
            Y, clipped = side.unrounded(part)
            if self.dtype == "bit":
                out[block] = np.packbits(Y > 0, axis=1)
                continue
            if abs(Y).max() > (limit := self.limit):
                unclipped, Y = Y, Y.clip(-limit, limit)
                clipped = clipped | (squared_lengths(unclipped - Y) > _NOTICEABLE**2 * Y.shape[1])
            if clipped is not False:  # Under cosine, rows of zeros are meant to land far away.
                n_clipped += int((clipped & (part.any(axis=1) | (not side.normalize))).sum())
            if self.dtype in ("int8", "uint8"):
                Y = np.rint(Y, out=Y)
            out[block] = Y + 128 if self.dtype == "uint8" else Y
        return out, n_clipped

    def searchable(self, X: Rows, *, as_queries: bool = False) -> Array:
        """The stored vectors in a form that lowdim's exact search takes."""
        stored = self.encode(X, as_queries=as_queries)[0]
        if self.dtype == "bit":
            return np.unpackbits(stored, axis=1)
        return stored.astype(np.float32) if self.dtype == "float16" else stored

    def _blocks(self, X: Rows) -> Iterator[slice]:
        return block_slices(X.shape[0], max(self.rows.matrix.shape), 1 / 4)


def size_name(dtype: str, size: int) -> str:
    return f"{size:,} bits" if dtype == "bit" else f"{size:,} {dtype} values"


def squared_lengths(X: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", X, X, dtype=np.float64, casting="same_kind"))
