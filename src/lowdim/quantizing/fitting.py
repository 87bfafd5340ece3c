"""Fitting the maps of rows and queries to samples of them.

With z a centred row and q a centred query, every metric ranks rows by -2·⟨q, z⟩, plus |z|² for a
distance. Two thin matrices approximate the product as well as their width allows: principal
directions if queries are like the rows, and otherwise directions weighted by both covariances (as
in LeanVec-Sphering; Tepper et al., 2024). One more coordinate supplies the rest of |z|². A rotation
then gives all coordinates the same spread, so that one scale suits them. For bits, the rotation is
fitted too, by iterative quantization (Gong and Lazebnik, 2011).
"""

from typing import NamedTuple

import numpy as np

from lowdim._core import randomness
from lowdim._core.arrays.blocks import LARGE, block_size
from lowdim._core.arrays.rows import Array
from lowdim._core.arrays.sampling import evenly_spaced
from lowdim.distances.metrics import normalized, unit_rows
from lowdim.distances.principal import principal_directions
from lowdim.quantizing.encoding import Encoding, VectorMap, squared_lengths

_MOST_DIRECTIONS = 4096
_FAR = 10  # A row that is this many times as far out as most would dominate the fit.
_N_CALIBRATING = 5000  # Rows of the sample that set the scale.
_ROTATION_STEPS, _MOMENTUM = 10, 0.9


class MapOptions(NamedTuple):
    """The choices that depend on the data, and so are tried."""

    # The share of the lost length that the extra coordinate holds; with 0, there is none. Less than
    # all can be better, since what a row loses resembles what its neighbours lose.
    length_share: float = 0.85
    # How far the given queries' covariance is moved toward the rows'. None ignores those queries.
    shrinkage: float | None = None
    # For bits, the share of the directions that is kept. Fewer directions get more bits each.
    direction_share: float = 1.0


class MapFitter:
    """Fits encodings of any type and size to a ``sample`` of rows, and perhaps to ``queries``.

    The scale also covers the ``wanted`` rows, which queries are known to find.
    """

    def __init__(
        self, sample: Array, queries: Array | None, wanted: Array, metric: str, seed: int
    ) -> None:
        self.metric, self._seed, self.has_queries = metric, seed, queries is not None
        sample, empty = _usual_rows(sample, metric), np.empty(0, np.float32)
        centre, scale = _centre_and_scale(normalized(sample, metric))
        self._rows = self._queries = VectorMap(metric == "cosine", centre, scale, empty, empty)
        if metric == "inner_product":  # A query's length changes no ranking, but its origin does.
            self._queries = VectorMap(True, 0 * centre, 1.0, empty, empty)
        self._Z = self._rows.centred(sample)
        self._Q = self._queries.centred(
            evenly_spaced(sample, _N_CALIBRATING)
            if queries is None
            else _usual_rows(queries, metric)
        )
        self._like_rows = self._queries.centred(evenly_spaced(sample, _N_CALIBRATING))
        wanted = evenly_spaced(wanted, _N_CALIBRATING)
        wanted = wanted[wanted.any(axis=1)] if metric == "cosine" else wanted
        self._calibrating = np.vstack(
            [evenly_spaced(self._Z, _N_CALIBRATING), self._rows.centred(wanted)]
        )
        self._basis, self._variances = _principal_basis(self._Z, seed)
        self.n_directions = len(self._variances)
        self._pairs: dict[float | None, tuple[Array, Array]] = {}

    def encoding(
        self,
        dtype: str,
        size: int,
        metric: str,
        limit: float,
        options: MapOptions,
        *,
        quick: bool = False,
    ) -> Encoding:
        """For ``size`` values, searched by ``metric``. If ``quick``, bits get a random rotation."""
        share = options.length_share if size > 1 and metric != "inner_product" else 0.0
        has_extra = share > 0
        width = min(size - has_extra, self.n_directions)
        width = max(1, round(width * options.direction_share))
        for_rows, for_queries = self._directions(options.shrinkage)
        same = for_rows is for_queries
        for_rows, for_queries = for_rows[:, :width], for_queries[:, :width]

        of_z, of_y = share * (self.metric != "inner_product"), -share

        def coordinates(Z: Array, constant: float) -> tuple[Array, Array]:
            Y = Z @ for_rows
            squares = constant + of_z * squared_lengths(Z) + of_y * squared_lengths(Y)
            lengths = np.sqrt(np.maximum(squares, 0)).astype(np.float32)
            return np.column_stack([Y, lengths]) if has_extra else Y, squares

        # The constant keeps the square positive, with some room for rows that were not sampled.
        constant = 1.1 * max(0.0, -float(coordinates(self._calibrating, 0)[1].min()))
        rotation = _random_rotation(width + has_extra, size, self._seed)
        gain = 1.0
        if dtype == "bit" and not quick:
            some = evenly_spaced(self._Z, block_size(size, 2 * LARGE))
            rotation = _fitted_rotation(coordinates(some, constant)[0], rotation)
        elif dtype in ("int8", "uint8"):
            rows = coordinates(self._calibrating, constant)[0] @ rotation
            queries = self._Q @ for_queries @ rotation[:width]
            gain = limit / (float(max(abs(rows).max(), abs(queries).max())) or 1)
        matrix = gain * (for_rows @ rotation[:width])
        extra = rotation[-1] * has_extra
        weights = (gain**2 * constant, gain**2 * of_z, of_y)
        query_matrix = matrix if same else gain * (for_queries @ rotation[:width])
        return Encoding(
            self._rows._replace(matrix=matrix, extra=extra, weights=weights),
            self._queries._replace(matrix=query_matrix, extra=0 * extra),
            dtype,
            metric,
            limit,
        )

    def _directions(self, shrinkage: float | None) -> tuple[Array, Array]:
        """Matrices B and A, best columns first, with ⟨qA, zB⟩ = ⟨q, z⟩ at their full width.

        Each coordinate has the same mean square for queries as for rows.
        """
        if shrinkage is None and self.metric != "inner_product":
            return self._basis, self._basis
        if shrinkage not in self._pairs:
            Q = (self._like_rows if shrinkage is None else self._Q) @ self._basis
            mean, weight = Q.mean(axis=0, dtype=np.float64), shrinkage or 0.3
            covariance = (Q - mean).T @ (Q - mean) / len(Q)
            like_rows = self._variances * (np.trace(covariance) or 1) / self._variances.sum()
            moments = (1 - weight) * covariance + weight * np.diag(like_rows) + np.outer(mean, mean)
            spread = np.sqrt(self._variances)[:, np.newaxis]
            squares, vectors = np.linalg.eigh(spread * moments * spread.T)
            strength = np.maximum(squares[::-1], 1e-14 * squares[-1]) ** 0.25
            B, A = vectors[:, ::-1] / spread * strength, vectors[:, ::-1] * spread / strength
            self._pairs[shrinkage] = (self._basis @ np.float32(B), self._basis @ np.float32(A))
        return self._pairs[shrinkage]


def _usual_rows(X: Array, metric: str) -> Array:
    """Without the rows that lie far beyond the others, and under cosine, those of zeros."""
    if metric == "cosine":
        return X[usual] if (usual := X.any(axis=1)).any() else X
    middle = np.median(evenly_spaced(X, 256).astype(np.float64) / 2, axis=0)
    reach = np.abs(X / 2 - middle).max(axis=1)
    usual = np.quantile(reach, 0.9)
    return X[reach / _FAR <= usual] if usual else X


def _centre_and_scale(X: Array) -> tuple[Array, float]:
    """The mean, and the factor that gives the centred rows a mean squared length of 1."""
    unit = max(float(X.max()), -float(X.min()), 1e-290)
    X = np.divide(X, unit, dtype=np.float64)
    mean = X.mean(axis=0)
    X -= mean
    spread = float(np.sqrt(squared_lengths(X).mean()))
    return mean * unit, 1 / unit / (spread if spread > 1e-14 else 1)


def _principal_basis(Z: Array, seed: int) -> tuple[Array, Array]:
    """Orthonormal columns, and the variance to expect along each, which falls and is positive."""
    (n, d), (basis, energies) = Z.shape, principal_directions(Z, most=_MOST_DIRECTIONS)
    # Other rows will leave the span of a small sample, so the basis is completed.
    if missing := (d if d <= _MOST_DIRECTIONS else max(1, len(energies))) - len(energies):
        basis = np.linalg.qr(np.hstack([basis, _normals(d, missing, seed)]))[0]
    variances = np.append(energies / n, np.zeros(missing))
    return basis.astype(np.float32), variances + max(0.1 / max(n, d), 1e-5 / d)


def _normals(n_rows: int, n_columns: int, seed: int) -> Array:
    return randomness.normals(seed, randomness.Stream.QUANTIZING, np.arange(n_rows), n_columns)


def _random_rotation(width: int, size: int, seed: int) -> Array:
    """``width`` orthonormal rows of ``size`` values."""
    return np.ascontiguousarray(np.linalg.qr(_normals(size, width, seed))[0].T, np.float32)


def _fitted_rotation(Y: Array, rotation: Array) -> Array:
    """Orthonormal rows that turn the rows ``Y`` toward the corners of a cube."""
    Y, before = unit_rows(Y).astype(np.float32), None
    for _ in range(_ROTATION_STEPS):
        turned = Y @ rotation
        pull = (Y.T @ np.sign(turned, out=turned)).astype(np.float64)
        # Momentum saves two thirds of the steps. The old rotation fills in any lack of rank.
        aim = pull + (0 if before is None else _MOMENTUM * (pull - before))
        aim += 1e-3 * (np.abs(pull).max() or 1) * rotation
        squares, vectors = np.linalg.eigh(aim @ aim.T)
        inverse_root = vectors / np.sqrt(np.maximum(squares, 1e-14 * squares[-1])) @ vectors.T
        rotation, before = (inverse_root @ aim).astype(np.float32), pull
    return rotation
