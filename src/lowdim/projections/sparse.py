"""A sparse map after Kane and Nelson (2014): in each column, one ±1/√s in each of s blocks.

Two one-hot rows differ from their true distance by a signed count of collisions, of which about
s²/k are expected. The default s ≈ 3√k makes that nine, enough for this count's tail to stay below
the χ² tail that plans use, down to the smallest chances that they ask for. That choice of s
is ours, so the map is "calibrated" (backed by tests) and not proven.
"""

import math

import numpy as np

from lowdim import _native
from lowdim._core import checks
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.rows import Array, readable
from lowdim._core.randomness import Stream, word_table
from lowdim._core.running import threads
from lowdim.projections.columns import HashedProjection

_FEW_ROWS = 2
_MOST_SCATTERED = 2**18  # Outputs. A thread holds those of 16 rows at once.


class Sparse(HashedProjection):
    method = "sparse"
    _options = ("n_nonzeros",)

    def __init__(
        self, n_features: int, n_components: int, seed: int, n_nonzeros: int | None = None
    ) -> None:
        super().__init__(n_features, n_components, seed)
        k = self.n_components
        if n_nonzeros is None:
            # The length of a block comes first: blocks of unequal length add variance.
            n_nonzeros = k // max(1, math.isqrt(k) // 3)
        self.n_nonzeros = checks.count("n_nonzeros", n_nonzeros, maximum=k)

    def _project_dense(self, X: Array, out: Array) -> bool:
        if len(X) <= _FEW_ROWS or self.n_components > _MOST_SCATTERED:
            return all(self._project_as_sparse(X[rows], out[rows]) for rows in row_blocks(X))
        X, s = readable(X), self.n_nonzeros
        out.fill(0)
        for run in block_slices(self.n_features, s + 2):
            words = word_table(self.seed, Stream.SPARSE, run, s)
            _native.scatter(X[:, run], words, out, threads.count())
        return bool(np.isfinite(out.min()) and np.isfinite(out.max()))

    def _multiply(self, rows: tuple[Array, Array, Array], out: Array) -> None:
        _native.sparse(self.seed, int(Stream.SPARSE), self.n_nonzeros, rows, out, threads.count())
