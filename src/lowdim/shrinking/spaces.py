"""The coordinates in which maps are fitted, with the principal directions of the training rows.

A map is a matrix of weights on ``features``, which have the same distances as the rows, up to one
factor. Dense rows of moderate size are turned to their principal axes: there are then no more
coordinates than rows, and they are uncorrelated, which gradient steps like. Sparse and very large
rows keep their own coordinates.
"""

import math

import numpy as np

from lowdim._core.rows import Array, Rows, packed, row_blocks
from lowdim._core.sparse import multiply
from lowdim.distances.principal import leading_eigenpairs, principal_directions
from lowdim.projections import projection
from lowdim.projections.fitted import Fitted
from lowdim.shrinking.state import State

_LARGEST_EIGENPROBLEM = 6000  # Rows of a Gram matrix that is decomposed in full.


class Space:
    """Centred, scaled features; and ``energies``, the training rows' principal sums of squares."""

    features: Rows
    energies: Array

    def __init__(self, state: State) -> None:
        self._state = state

    def hybrid(self, k: int, n_exact: int, seed: int) -> Array:
        """Weights that keep ``n_exact`` principal directions, and project the rest at random."""
        raise NotImplementedError

    def lift(self, weights: Array, method: str) -> Fitted:
        """The projection of the original rows that these weights stand for."""
        raise NotImplementedError

    def exact(self) -> Array | None:
        """Weights that keep the span of all rows, if it has fewer dimensions than the best map."""
        raise NotImplementedError

    def _centred(self, dtype: np.dtype[np.generic]) -> Array:
        x = self._state.x
        out = np.empty(x.X.shape, dtype)
        unit = 2.0**-x.exponent
        training = x.X[: self._state.n_train]
        total = sum((training[b].astype(float) * unit).sum(axis=0) for b in row_blocks(training))
        for block in row_blocks(out):
            out[block] = x.X[block].astype(float) * unit - total / len(training)
        return out

    def _fitted(self, weights: Array, method: str, used: Array | None = None) -> Fitted:
        state = self._state
        weights = packed(weights, state.best.embedding.dtype)
        d, k = state.X.shape[1], weights.shape[1]
        return Fitted(d, k, state.seed, method=method, weights=weights, used=used)


class PrincipalSpace(Space):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        centred = self._centred(state.best.embedding.dtype)
        basis, self.energies = principal_directions(centred[: state.n_train])
        withheld = centred[state.n_train :]
        if len(withheld) and basis.shape[1] < basis.shape[0]:
            # The last stage must be able to act on directions that only withheld rows have.
            rest = withheld - withheld @ basis @ basis.T
            extra, _ = principal_directions(rest, largest=self.energies.max(initial=0))
            basis = np.hstack([basis, extra])
        self._basis = packed(basis, centred.dtype)
        self.features = centred @ self._basis
        self._outside: Array | None = None

    def hybrid(self, k: int, n_exact: int, seed: int) -> Array:
        width = self.features.shape[1]
        weights = np.eye(width, k, dtype=self.features.dtype)
        if n_exact < k < width:
            weights[n_exact:, n_exact:] = (
                projection(width - n_exact, k - n_exact, seed=seed).matrix().T
            )
        return weights

    def lift(self, weights: Array, method: str) -> Fitted:
        lifted, (d, width), k = self._basis @ weights, self._basis.shape, weights.shape[1]
        if width < d:
            # Directions that no row has are projected at random: new rows may have them.
            if self._outside is None or self._outside.shape[1] < k:
                signs = projection(
                    d, max(k, self._state.k), method="rademacher", seed=self._state.seed
                )
                drawn = np.sign(signs.matrix().T).astype(lifted.dtype)
                self._outside = drawn - self._basis @ (self._basis.T @ drawn)
            lifted += self._outside[:, :k] / math.sqrt(k)
        return self._fitted(lifted, method)

    def exact(self) -> Array | None:
        width = self.features.shape[1]
        return np.eye(width, dtype=self.features.dtype) if width < self._state.k else None


class OriginalSpace(Space):
    """Leading directions come from subspace iteration."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        dtype, self._used = state.best.embedding.dtype, None
        if state.x.sparse:
            self._used = np.unique(state.X.indices).astype(np.int64)
            self.features = (state.x.X.astype(float) * 2.0**-state.x.exponent).astype(dtype)
        else:
            self.features = self._centred(dtype)
        self._left, self.energies = self._iterate(self.features[: state.n_train])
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
        return weights

    def exact(self) -> Array | None:
        if len(self.energies) >= self._state.k:
            return None
        left, energies = self._iterate(self.features)
        return (
            multiply(self.features.T, left / np.sqrt(energies))
            if len(energies) < self._state.k
            else None
        )

    def lift(self, weights: Array, method: str) -> Fitted:
        return self._fitted(weights, method, self._used)

    def _iterate(self, rows: Rows) -> tuple[Array, Array]:
        """Leading eigenvectors of the centred Gram matrix, and their eigenvalues."""
        state = self._state
        step_work = 4.0 * rows.shape[0] * min(state.k, *rows.shape) ** 2
        energies, left = leading_eigenpairs(
            rows, state.k, state.seed, True, lambda: state.spend(step_work)
        )
        return left, energies


def space_for(state: State) -> Space:
    if state.x.sparse or min(state.X.shape) > _LARGEST_EIGENPROBLEM:
        return OriginalSpace(state)
    return PrincipalSpace(state)
