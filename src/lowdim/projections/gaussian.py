"""Independent N(0, 1/k) entries. A squared length is multiplied by exactly χ²(k)/k."""

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core import randomness
from lowdim._core.arrays.rows import Array
from lowdim.projections.columns import StoredProjection

_MOST_STORED = 2**25  # Entries. A larger matrix is generated again, in blocks, on each use.


class Gaussian(StoredProjection):
    method = "gaussian"

    def images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        k = self.n_components
        return randomness.normals(
            self.seed, randomness.Stream.GAUSSIAN, indices, k, scale=k**-0.5, dtype=dtype
        )

    def _make(self, dtype: DTypeLike) -> Array:
        return self.images_of(np.arange(self.n_features), dtype)

    def _is_stored_whole(self) -> bool:
        return self.n_features * self.n_components <= _MOST_STORED
