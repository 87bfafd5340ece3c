"""Projection onto a uniformly random subspace, times √(d/k).

A squared length is multiplied by exactly (d/k)·Beta(k/2, (d-k)/2). The basis is the Q of a Gaussian
matrix, with the signs that make R's diagonal positive: without them it is not uniform (Mezzadri,
2007), and depends on the LAPACK in use.
"""

import math

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core import checks, randomness
from lowdim._core.arrays.rows import Array, packed
from lowdim.projections.base import require_no_wider
from lowdim.projections.columns import StoredProjection


class Orthonormal(StoredProjection):
    method = "orthonormal"

    def __init__(self, n_features: int, n_components: int, seed: int) -> None:
        super().__init__(n_features, n_components, seed)
        require_no_wider(self)
        checks.fits_in_memory(
            "making an orthonormal basis",
            32 * self.n_features * self.n_components,
            "methods 'hadamard' and 'rademacher' store no matrix",
        )

    def _make(self, dtype: DTypeLike) -> Array:
        d, k = self.n_features, self.n_components
        q, r = np.linalg.qr(
            randomness.normals(self.seed, randomness.Stream.GAUSSIAN, np.arange(d), k)
        )
        q *= np.copysign(math.sqrt(d / k), r.diagonal())
        return packed(q, dtype)

    def _invert(self, Y: Array) -> Array:
        return np.asarray(Y * (self.n_components / self.n_features) @ self._stored(Y.dtype).T)
