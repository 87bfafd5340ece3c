"""A map that shrink fitted to data, stored as its matrix.

For sparse data only the columns that held an entry are stored. The others get random signs, so
that a new row's unseen features still count towards its distances.
"""

import numpy as np
from numpy.typing import DTypeLike

from lowdim._core import checks
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.storage import container
from lowdim.projections.columns import StoredProjection
from lowdim.projections.rademacher import Rademacher


class FittedProjection(StoredProjection):
    def __init__(
        self,
        n_features: int,
        n_components: int,
        seed: int,
        *,
        method: str,
        weights: Array,
        used: Array | None = None,
    ) -> None:
        super().__init__(n_features, n_components, seed)
        self.method = checks.choice("method", method, ("hybrid", "learned"))
        shape = (self.n_features if used is None else used.size, self.n_components)
        if weights.shape != shape or weights.dtype.kind != "f" or not np.isfinite(weights).all():
            raise ValueError(f"expected finite weights of shape {shape}, got {weights.shape}")
        if used is not None and not (
            used.dtype == np.int64
            and used.ndim == 1
            and (np.diff(used, prepend=-1, append=self.n_features) > 0).all()
        ):
            raise ValueError(f"expected increasing column numbers below {self.n_features}")
        self._weights, self._used = weights, used

    def _make(self, dtype: DTypeLike) -> Array:
        return packed(self._weights, dtype)

    def images_of(self, indices: Array, dtype: DTypeLike) -> Array:
        if self._used is None:
            return super().images_of(indices, dtype)
        known = np.isin(indices, self._used, assume_unique=True)
        out = np.empty((len(indices), self.n_components), dtype)
        out[known] = self._weights[np.searchsorted(self._used, indices[known])]
        signs = Rademacher(self.n_features, self.n_components, self.seed)
        out[~known] = signs.images_of(indices[~known], dtype)
        return out

    def _is_stored_whole(self) -> bool:
        return self._used is None

    def _saved(self) -> container.Saved:
        saved = super()._saved()
        used = {} if self._used is None else {"used": self._used}
        arrays = {**saved.arrays, "weights": self._weights, **used}
        return container.Saved(saved.kind, saved.fields, arrays)
