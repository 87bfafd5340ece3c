"""A map for very wide rows that reads each value once, after Balabanov and others (2023).

A row is cut into blocks of 4,096. Each gets random signs, a Walsh-Hadamard transform, which spreads
its length evenly, and signs again. The blocks are then *folded*: added up in a few slots, of 8·k
values or more in all. `hadamard` takes those to k.

Each 16 values of a block draw their own slot. If whole blocks took turns, a vector that lies in two
blocks of one slot would be distorted as by a map to 4,096 dimensions, however large k is.
docs/saved-files.md has the exact definition.
"""

from collections.abc import Sequence

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import batches, block_slices
from lowdim._core.arrays.parts import ColumnPart
from lowdim._core.arrays.rows import Array, Rows, readable
from lowdim._core.randomness import Stream, word_table
from lowdim._core.running import threads
from lowdim.projections.base import Projection, require_no_wider
from lowdim.projections.hadamard import GROUP, hadamard_for

BLOCK = _native.FOLD_BLOCK
_MOST_COMPONENTS = 2**25  # A slot's number has 16 bits.
# Threads share a row by stripes, whose sums are added in order. So these set the rounding: the most
# stripes, the most values in all their sums, and the fewest values of a stripe for each sum.
_MOST_STRIPES, _MOST_SUMS, _STRIPE_LENGTH = 32, 2**21, 16


def folded_width(n_components: int) -> int:
    return max(BLOCK, 1 << (8 * n_components - 1).bit_length())


class BlockHadamard(Projection):
    """Rows that are no wider than the slots need no fold, and get the map of `hadamard`."""

    method = "block_hadamard"

    def __init__(self, n_features: int, n_components: int, seed: int) -> None:
        super().__init__(n_features, n_components, seed)
        require_no_wider(self)
        k = checks.count("n_components", self.n_components, maximum=_MOST_COMPONENTS)
        self._width = min(self.n_features, folded_width(k))
        self._last = hadamard_for(self._width, k, self.seed)
        self._folds = self._width < self.n_features

    def _project_parts(self, parts: Sequence[ColumnPart], out: Array) -> bool:
        if not self._folds:
            return False
        m, is_finite = self._width, True
        most = min(_MOST_STRIPES, _MOST_SUMS // m, self.n_features // (_STRIPE_LENGTH * m))
        n_stripes = max(1, most)
        for rows in batches(len(out), max(threads.count(), _MOST_SUMS // m) // n_stripes or 1):
            sums = np.empty(((rows.stop - rows.start) * n_stripes, m), out.dtype)
            some = [(part.values[rows], part.is_bfloat16) for part in parts]
            _native.fold(self.seed, int(Stream.FOLD), some, n_stripes, sums, threads.count())
            if n_stripes > 1:
                with np.errstate(over="ignore", invalid="ignore"):
                    sums = sums.reshape(-1, n_stripes, m).sum(axis=1)
            is_finite &= self._last._project_dense(sums, out[rows])
        return is_finite

    def _project_dense(self, X: Array, out: Array) -> bool:
        if not self._folds:
            return self._last._project_dense(X, out)
        return self._project_parts([ColumnPart(readable(X), False)], out)

    def _project_sparse(self, X: Rows, out: Array) -> None:
        for block in block_slices(*X.shape):
            self._project_dense(X[block].toarray(), out[block])

    def _invert(self, Y: Array) -> Array:
        if not self._folds:
            return self._last._invert(Y)
        from scipy.sparse import linalg

        # With A the map, the shortest preimage is Aᵀ (A Aᵀ)⁻¹ y, and A Aᵀ is well conditioned.
        def gram(weights: Array) -> Array:
            out = np.empty((len(Y), self.n_components))
            self._project_dense(self._transposed(weights.reshape(out.shape)), out)
            return out.ravel()

        sizes = np.abs(Y).max(axis=1, keepdims=True).astype(np.float64).clip(1e-300)
        system = linalg.LinearOperator((Y.size, Y.size), gram, dtype=np.float64)
        weights = linalg.cg(system, (Y / sizes).ravel(), rtol=8 * np.finfo(Y.dtype).eps)[0]
        return self._transposed(weights.reshape(Y.shape) * sizes).astype(Y.dtype)

    def _matrix(self) -> Array:
        return self._transposed(np.eye(self.n_components)) if self._folds else self._last._matrix()

    def _transposed(self, Y: Array) -> Array:
        """``Y @ matrix``, in float64."""
        from scipy.linalg import hadamard

        n, n_blocks, side = len(Y), -(-self.n_features // BLOCK), hadamard(64) / 8
        sums = self._last._invert(Y * (self._width / self.n_components))
        sums, out = sums.reshape(n, -1, GROUP), np.empty((n, n_blocks, BLOCK))
        for blocks in block_slices(n_blocks, n * BLOCK):
            words = word_table(self.seed, Stream.FOLD, blocks, BLOCK // 32 + BLOCK // GROUP)
            first, groups = np.split(words, [BLOCK // 32], axis=1)
            slots = (groups >> 16) % (self._width // BLOCK)
            values = sums[:, slots * (BLOCK // GROUP) + np.arange(BLOCK // GROUP)]
            values = values.reshape(n, -1, 64, 64) * _signs(groups.astype(np.uint16))
            out[:, blocks] = (side @ values @ side * _signs(first)).reshape(n, -1, BLOCK)
        return out.reshape(n, -1)[:, : self.n_features]


def _signs(words: Array) -> Array:
    bits = np.unpackbits(np.ascontiguousarray(words).view(np.uint8), bitorder="little")
    return 1.0 - 2 * bits.reshape(-1, 64, 64)
