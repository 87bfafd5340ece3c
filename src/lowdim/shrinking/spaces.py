"""The coordinates in which maps are fitted, with the principal directions of the training rows.

A map is a matrix of weights on ``features``, which have the same distances as the rows, up to one
factor. Dense rows of moderate size are rotated to their principal axes: there are then no more
coordinates than rows, and they are uncorrelated, which speeds up gradient steps. Sparse and very
large rows keep their own coordinates.
"""

import math

import numpy as np

from lowdim._core.arrays.blocks import row_blocks
from lowdim._core.arrays.rows import Array, Rows, packed
from lowdim._core.arrays.sparse import multiply
from lowdim._core.running import progress
from lowdim._core.running.forking import cached_property
from lowdim.distances.principal import leading_eigenpairs, principal_directions
from lowdim.projections import projection
from lowdim.projections.fitted import FittedProjection
from lowdim.projections.rademacher import Rademacher
from lowdim.shrinking.state import ShrinkSearch

_LARGEST_EIGENPROBLEM = 6000  # Rows of a Gram matrix that is decomposed in full.


class FeatureSpace:
    """Centred, scaled features of all rows, of which the first ``n_fitted`` alone shape a map.

    ``energies`` has those rows' sums of squares along their principal directions.
    """

    features: Rows
    energies: Array

    def __init__(self, state: ShrinkSearch, n_fitted: int) -> None:
        self._state, self.n_fitted = state, n_fitted

    def hybrid(self, k: int, n_exact: int, seed: int) -> Array:
        """Weights that keep ``n_exact`` principal directions, and project the rest at random."""
        raise NotImplementedError

    def hide_withheld(self, weights: Array) -> Array:
        """Change the weights in place, so that they treat withheld rows as they would new ones."""
        return weights

    def lift(self, weights: Array, method: str) -> FittedProjection:
        """The projection of the original rows that these weights stand for."""
        raise NotImplementedError

    def exact(self) -> Array | None:
        """Weights that keep all distances exactly, if the rank is below the first dimension."""
        raise NotImplementedError

    def _centred(self, dtype: np.dtype[np.generic]) -> Array:
        x = self._state.x
        out = np.empty(x.X.shape, dtype)
        unit = 2.0**-x.exponent
        training = x.X[: self.n_fitted]
        total = sum((training[b].astype(float) * unit).sum(axis=0) for b in row_blocks(training))
        for block in row_blocks(out):
            out[block] = x.X[block].astype(float) * unit - total / len(training)
        return out

    def _fitted(self, weights: Array, method: str, used: Array | None = None) -> FittedProjection:
        state = self._state
        weights = packed(weights, state.best.embedding.dtype)
        d, k = state.X.shape[1], weights.shape[1]
        return FittedProjection(d, k, state.seed, method=method, weights=weights, used=used)


class PrincipalSpace(FeatureSpace):
    """The rows' principal axes, from a full decomposition."""

    def __init__(self, state: ShrinkSearch, n_fitted: int) -> None:
        super().__init__(state, n_fitted)
        centred = self._centred(state.best.embedding.dtype)
        basis, self.energies = principal_directions(centred[:n_fitted])
        withheld, self._n_own = centred[n_fitted:], basis.shape[1]
        if len(withheld) and basis.shape[1] < basis.shape[0]:
            # The last stage must be able to act on directions that only withheld rows have.
            rest = withheld - withheld @ basis @ basis.T
            extra, _ = principal_directions(rest, largest=self.energies.max(initial=0))
            basis = np.hstack([basis, extra])
        self._basis = packed(basis, centred.dtype)
        self.features = centred @ self._basis
        self.features[:n_fitted, self._n_own :] = 0

    def hybrid(self, k: int, n_exact: int, seed: int) -> Array:
        own = self._n_own
        weights = np.eye(self.features.shape[1], k, dtype=self.features.dtype)
        if n_exact < k < own:
            weights[n_exact:own, n_exact:] = (
                projection(own - n_exact, k - n_exact, seed=seed).matrix().T
            )
        return self.hide_withheld(weights)

    def hide_withheld(self, weights: Array) -> Array:
        own, k = self._n_own, weights.shape[1]
        if own < len(weights):  # Just what `lift` would do if it did not know these directions.
            weights[own:] = self._basis[:, own:].T @ self._signs[:, :k] / math.sqrt(k)
        return weights

    def lift(self, weights: Array, method: str) -> FittedProjection:
        lifted, (d, width), k = self._basis @ weights, self._basis.shape, weights.shape[1]
        if width < d:  # Directions that no row has are projected at random: new rows may have them.
            lifted += self._outside[:, :k] / math.sqrt(k)
        return self._fitted(lifted, method)

    @cached_property
    def _signs(self) -> Array:
        state = self._state
        signs = projection(len(self._basis), state.first_k, method="rademacher", seed=state.seed)
        return np.asarray(np.sign(signs.matrix().T), self._basis.dtype)

    @cached_property
    def _outside(self) -> Array:
        return np.asarray(self._signs - self._basis @ (self._basis.T @ self._signs))

    def exact(self) -> Array | None:
        width = self.features.shape[1]
        return np.eye(width, dtype=self.features.dtype) if width < self._state.first_k else None


class OriginalSpace(FeatureSpace):
    """The rows' own coordinates. Leading principal directions come from subspace iteration."""

    def __init__(self, state: ShrinkSearch, n_fitted: int) -> None:
        super().__init__(state, n_fitted)
        dtype, self._used = state.best.embedding.dtype, None
        if state.x.sparse:
            self._used = np.unique(state.X.indices).astype(np.int64)
            self.features = (state.x.X.astype(float) * 2.0**-state.x.exponent).astype(dtype)
        else:
            self.features = self._centred(dtype)
        self._left, self.energies = self._iterate(self.features[:n_fitted])
        self._directions = np.empty((self.features.shape[1], 0), dtype)

    def hybrid(self, k: int, n_exact: int, seed: int) -> Array:
        width, dtype = self.features.shape[1], self.features.dtype
        n_exact = min(n_exact, len(self.energies))
        if self._directions.shape[1] < n_exact:
            left = self._left[:, :n_exact] / np.sqrt(self.energies[:n_exact])
            self._directions = multiply(self.features[: len(left)].T, left.astype(dtype))
        weights = np.zeros((width, k), dtype)
        exact = weights[:, :n_exact] = self._directions[:, :n_exact]
        if n_random := min(k, width) - n_exact:
            drawn = projection(width, n_random, seed=seed).matrix().T.astype(dtype)
            weights[:, n_exact : n_exact + n_random] = drawn - exact @ (exact.T @ drawn)
        return self.hide_withheld(weights)

    def hide_withheld(self, weights: Array) -> Array:
        if self._used is not None:  # Columns that no fitted row has get the signs of unseen ones.
            state = self._state
            unseen = np.ones(len(weights), bool)
            unseen[self.features[: self.n_fitted].indices] = False
            unseen = unseen[: len(self._used)]
            signs = Rademacher(state.X.shape[1], weights.shape[1], state.seed)
            weights[np.flatnonzero(unseen)] = signs.images_of(self._used[unseen], weights.dtype)
        return weights

    def exact(self) -> Array | None:
        if len(self.energies) >= self._state.first_k:
            return None
        left, energies = self._iterate(self.features)
        if len(energies) >= self._state.first_k:
            return None
        return multiply(self.features.T, left / np.sqrt(energies))

    def lift(self, weights: Array, method: str) -> FittedProjection:
        return self._fitted(weights, method, self._used)

    def _iterate(self, rows: Rows) -> tuple[Array, Array]:
        """Leading eigenvectors of the centred Gram matrix, and their eigenvalues."""
        state = self._state
        step_work = 4.0 * rows.shape[0] * min(state.first_k, *rows.shape) ** 2
        energies, left = leading_eigenpairs(
            rows, state.first_k, state.seed, True, lambda: state.spend(step_work)
        )
        return left, energies


def space_for(state: ShrinkSearch, n_fitted: int) -> FeatureSpace:
    large = state.x.sparse or min(state.X.shape) > _LARGEST_EIGENPROBLEM
    with progress.stage("Finding principal directions"):
        state.spend(0)
        return (OriginalSpace if large else PrincipalSpace)(state, n_fitted)
