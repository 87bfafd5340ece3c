"""The orthogonal map from a row's direction to the coordinates that are quantised.

Householder reflections turn the leading principal directions to the first coordinates. Their
vectors are stored as bytes: however those are rounded, the map stays exactly orthogonal, and k
directions of d values take only k·d - k²/2 bytes. Then runs of coordinates are each rotated at
random, which makes their values close to Gaussian.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core import randomness
from lowdim._core.arrays.rows import Array, aligned_zeros
from lowdim._core.running import threads
from lowdim._core.running.forking import cached_property
from lowdim.projections import projection
from lowdim.projections.base import Projection, project_rows
from lowdim.projections.hadamard import FEWEST_FEATURES

_STRIP, _DEPTH = _native.DENSE_SHAPE


class Reflections(NamedTuple):
    """Vector j is zero before coordinate j, ``heads[j]`` there, and its tail less 128 after it."""

    heads: Array
    tails: Array  # All of them, one after the other.

    def first(self, count: int, d: int) -> "Reflections":
        return Reflections(self.heads[:count], self.tails[: n_tail_bytes(count, d)])

    def factors(self, d: int) -> tuple[Array, Array]:
        """V and T such that rows are reflected, in order, by I - V·T·Vᵀ."""
        k = len(self.heads)
        vectors = np.zeros((k, d))
        vectors[~np.tri(k, d, dtype=bool)] = self.tails - 128.0
        vectors[np.arange(k), np.arange(k)] = self.heads
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return vectors.T, np.linalg.inv(np.triu(vectors @ vectors.T, 1) + np.eye(k) / 2)


NO_REFLECTIONS = Reflections(np.empty(0, np.float32), np.empty(0, np.uint8))


def n_tail_bytes(count: int, d: int) -> int:
    return count * (d - 1) - count * (count - 1) // 2


def reflections_to(directions: Array) -> Reflections:
    """Reflections that take orthonormal columns to the first coordinates, but for rounding."""
    d, k = directions.shape
    if not k:
        return NO_REFLECTIONS
    after = ~np.tri(k, d, dtype=bool)
    tails = np.linalg.qr(directions, mode="raw")[0] * after  # LAPACK's heads are all 1.
    heads = 127 / np.maximum(np.abs(tails).max(axis=1), 1e-9)
    rounded = np.rint(tails * heads[:, np.newaxis])[after] + 128
    return Reflections(heads.astype(np.float32), rounded.astype(np.uint8))


class PackedMatrix:
    """A float32 matrix by which equal rows give equal products, wherever they stand."""

    def __init__(self, matrix: Array) -> None:
        depth, self._width = matrix.shape
        padded = np.zeros((depth, -(-self._width // _STRIP) * _STRIP), np.float32)
        padded[:, : self._width] = matrix
        self.strips = aligned_zeros(padded.size, np.float32)
        self.strips.reshape(-1, depth, _STRIP)[...] = padded.reshape(depth, -1, _STRIP).swapaxes(
            0, 1
        )

    def times(self, rows: Array, *, add_to: Array | None = None) -> Array:
        out = np.empty((len(rows), self._width), np.float32) if add_to is None else add_to
        _native.dense(rows, self.strips, add_to is not None, out, threads.count_for(len(rows)))
        return out


class Rotation:
    """Takes rows of ``d`` values to their first ``n_kept`` rotated coordinates, and back.

    ``runs`` are the lengths of the runs that are mixed, from the first coordinate on.
    """

    def __init__(
        self, d: int, n_kept: int, runs: Sequence[int], reflections: Reflections, seed: int
    ) -> None:
        self.reflections, self._d, self._n_kept = reflections, d, n_kept
        starts = np.cumsum([0, *runs]).tolist()
        self._mixes = [
            (
                slice(start, start + size),
                projection(size, size, seed=randomness.next_seed(seed, at)),
            )
            for at, (start, size) in enumerate(zip(starts, runs, strict=False))
        ]
        k = len(reflections.heads)
        # One matrix for everything is the cheaper way, unless few of many directions are principal.
        self.in_one_step = n_kept < 2 * k + FEWEST_FEATURES
        # A rotated unit row errs by at most this. Each coordinate of a product is within a rounding
        # for each term summed in turn (Higham, 2002, section 3.1); a Hadamard stage adds one more.
        roundings = _DEPTH + d / _DEPTH + 4
        reach = math.sqrt(n_kept) if self.in_one_step else 4 * math.sqrt(k) + 4
        self.error = 2.0**-24 * roundings * reach

    def forward(self, rows: Array) -> Array:
        """Rotate float32 rows, which may be used up."""
        if self.in_one_step:
            return self.matrix.times(rows)
        if len(self.reflections.heads):
            self._update[1].times(self._update[0].times(rows), add_to=rows)
        parts = [self._mixed(at, rows[:, run]) for at, (run, _) in enumerate(self._mixes)]
        return (np.hstack(parts) if len(parts) > 1 else parts[0])[:, : self._n_kept]

    def backward(self, coordinates: Array) -> Array:
        """The rows that have these coordinates, and zero for all later ones."""
        if self.in_one_step:
            return self._transposed.times(coordinates)
        rows = np.zeros((len(coordinates), self._d), np.float32)
        rows[:, : self._n_kept] = coordinates
        for at, (run, mix) in enumerate(self._mixes):
            small = self._small_mixes.get(at)
            rows[:, run] = (
                small[1].times(rows[:, run]) if small else mix.inverse_transform(rows[:, run])
            )
        if len(self.reflections.heads):
            self._undo[1].times(self._undo[0].times(rows), add_to=rows)
        return rows

    def _mixed(self, at: int, rows: Array) -> Array:
        small = self._small_mixes.get(at)
        return small[0].times(rows) if small else project_rows(self._mixes[at][1], rows)

    @cached_property
    def _small_mixes(self) -> dict[int, tuple[PackedMatrix, PackedMatrix]]:
        """Short runs have a matrix, which their projection would hand to BLAS."""
        return {
            at: (PackedMatrix(mix.matrix().T), PackedMatrix(mix.matrix()))
            for at, (_, mix) in enumerate(self._mixes)
            if mix.n_features < FEWEST_FEATURES
        }

    @cached_property
    def matrix(self) -> PackedMatrix:
        """The whole of `forward`."""
        return PackedMatrix(self.whole())

    @cached_property
    def _transposed(self) -> PackedMatrix:
        return PackedMatrix(self.whole().T)

    def whole(self) -> Array:
        matrix = np.zeros((self._d, self._n_kept))
        for run, mix in self._mixes:
            matrix[run, run] = _first_rows(mix, self._n_kept - run.start).T
        vectors, triangle = self.reflections.factors(self._d)
        matrix -= vectors @ (triangle @ (vectors.T @ matrix))
        return matrix

    @cached_property
    def _update(self) -> tuple[PackedMatrix, PackedMatrix]:
        basis, middle = self._low_rank()
        return PackedMatrix(basis), PackedMatrix(-middle @ basis.T)

    @cached_property
    def _undo(self) -> tuple[PackedMatrix, PackedMatrix]:
        basis, middle = self._low_rank()
        return PackedMatrix(basis), PackedMatrix(-middle.T @ basis.T)

    def _low_rank(self) -> tuple[Array, Array]:
        """The reflections as I - U·M·Uᵀ. With U orthonormal, M has norm 2 at most."""
        vectors, triangle = self.reflections.factors(self._d)
        basis, upper = np.linalg.qr(vectors)
        return basis, upper @ triangle @ upper.T


def _first_rows(mix: Projection, count: int) -> Array:
    return mix.inverse_transform(np.eye(min(count, mix.n_features), mix.n_features))
