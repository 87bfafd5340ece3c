"""Hashing by randomly shifted grids (Datar, Immorlica, Indyk and Mirrokni, 2004).

Along a Gaussian direction, with cells of width w at a uniform offset, two points at distance r
share a cell with a probability p that depends on w/r alone. A table uses m directions, and a pair
is missed by all of L tables with probability (1 - p^m)^L.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from lowdim._core import checks, randomness
from lowdim._core.arrays.blocks import block_size, block_slices
from lowdim._core.arrays.frames import by_name, checked_names, column_names
from lowdim._core.arrays.rows import Array, Rows, as_rows_or_vector
from lowdim._core.storage import container
from lowdim.distances import metrics
from lowdim.distances.points import Points
from lowdim.neighbors.segments import Segments
from lowdim.projections import projection
from lowdim.projections.base import adjusted, project_rows
from lowdim.search.radius import Pairs

_FARTHEST_CELL = 2.0**40  # From the origin. Beyond this, rounding is not small beside a cell.


class GridShape(NamedTuple):
    width: float  # Of a cell, in radii.
    n_projections: int
    n_tables: int

    def table_probability(self, distance: ArrayLike) -> Array:
        """The chance that two points share a cell of one table, at a distance in radii."""
        c = self.width / np.clip(distance, 1e-12, 1e12)
        one = special.erf(c / math.sqrt(2)) + math.sqrt(2 / math.pi) * np.expm1(-c * c / 2) / c
        return np.asarray(one**self.n_projections)


def shape_for(recall: float) -> GridShape:
    """The shape that reaches ``recall`` most cheaply if 10,000 other rows lie three radii away.

    Users' stored keys depend on this choice, so it never changes.
    """

    def completed(width: float, n_projections: int) -> GridShape:
        near = float(GridShape(width, n_projections, 1).table_probability(1))
        return GridShape(width, n_projections, math.ceil(math.log1p(-recall) / math.log1p(-near)))

    def cost(shape: GridShape) -> float:
        return shape.n_tables * (
            1 + shape.n_projections / 4 + 1e4 * float(shape.table_probability(3))
        )

    return min((completed(w / 2, m) for w in range(2, 17) for m in range(1, 25)), key=cost)


class _Tables(NamedTuple):
    """The tables of one segment. No two tables share a key, so one sorted array holds all."""

    points: Points
    keys: Array
    rows: Array


class GridLSH:
    """Hashes points so that those within ``radius`` share a key with probability ``recall``.

    Parameters
    ----------
    n_features : int
        The dimension of the points.
    radius : float
        A Euclidean distance, above 0.
    recall : float
        Above 0 and below 1. A higher one takes more tables.
    seed : int
        Of the directions and offsets. Keys are comparable only if all four arguments are the same.

    Attributes
    ----------
    n_features, radius, recall, seed
        As given.
    cell_width : float
    n_projections : int
        Directions in each table.
    n_tables : int

    Examples
    --------
    >>> import lowdim
    >>> grid = lowdim.GridLSH(2, radius=0.5, recall=0.99)
    >>> grid.add([[0, 0], [0.1, 0], [9, 9]])
    >>> grid.query([[0, 0.1]])
    [array([0, 1])]
    >>> grid.save("grid.lowdim")
    >>> len(lowdim.load("grid.lowdim"))
    3
    """

    def __init__(
        self, n_features: int, radius: float, *, recall: float = 0.95, seed: int = 0
    ) -> None:
        self.radius = checks.positive("radius", radius)
        self.recall = checks.fraction("recall", recall)
        width, self.n_projections, self.n_tables = shape_for(self.recall)
        self.cell_width = width * self.radius
        count = self.n_projections * self.n_tables
        self._map = adjusted(
            projection(n_features, count, method="gaussian", seed=seed), float64=True
        )
        self.n_features, self.seed = self._map.n_features, self._map.seed
        offsets, weights, salts = (
            randomness.words(self.seed, randomness.Stream.GRID, index, 2 * count).view(np.uint64)
            for index in range(3)
        )
        self._offsets = (offsets >> np.uint64(11)) * 2.0**-53
        self._weights, self._salts = weights | np.uint64(1), salts[: self.n_tables]
        self._segments = Segments(lambda rows, first: self._tables(rows))
        self._names: tuple[str, ...] | None = None

    def __len__(self) -> int:
        return len(self._segments)

    def __repr__(self) -> str:
        return (
            f"GridLSH({len(self):,} rows of {self.n_features:,}, radius={self.radius:g}, "
            f"recall={self.recall:g}: {self.n_tables} tables of {self.n_projections} projections)"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        saved = self._saved()
        return restore, (saved.fields, saved.arrays)

    def hash(self, X: Any) -> Array:
        """An int64 key for each row and table. Equal keys mean the same cell of the same table.

        The same arguments give the same keys in every release, except for a point within rounding
        of a cell's edge.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            Rows, or one vector. They are not added.

        Returns
        -------
        ndarray of shape (n_rows, n_tables), or (n_tables,) for one vector

        Examples
        --------
        >>> import lowdim
        >>> here, near, far = lowdim.GridLSH(2, radius=0.5).hash([[0, 0], [0.1, 0], [9, 9]])
        >>> len(here), int((here == near).sum()), int((here == far).sum())
        (39, 28, 0)
        """
        X, single = as_rows_or_vector(by_name(X, self._names), n_features=self.n_features)
        keys = np.empty((X.shape[0], self.n_tables), np.uint64)
        for block in block_slices(X.shape[0], self._map.n_components):
            cells = project_rows(self._map, X[block], "X", block.start)
            with np.errstate(over="ignore"):
                cells *= math.sqrt(self._map.n_components)
                cells /= self.cell_width
            if max(cells.max(), -cells.min()) > _FARTHEST_CELL:
                raise ValueError(
                    f"radius {self.radius:g} is too small for rows this far from the origin; "
                    "subtract their mean first"
                )
            mixed = np.floor(cells + self._offsets).astype(np.int64).view(np.uint64) * self._weights
            keys[block] = mixed.reshape(len(cells), self.n_tables, -1).sum(axis=2)
        signed = (keys + self._salts).view(np.int64)
        return signed.reshape(-1) if single else signed

    def add(self, X: Any) -> None:
        """Append rows. They are numbered on from the last.

        Parameters
        ----------
        X : array, data frame or sparse matrix
            Rows, or one vector. If the first to be added have named columns, later frames are
            matched to those by name, also in `hash` and `query`.
        """
        rows = self._prepared(X, "X")[0]
        names = self._names if len(self) else self._names or column_names(X)
        self._segments.add(rows)
        self._names = names

    def query(self, queries: Any) -> Any:
        """Find the added rows that lie within ``radius`` of each query.

        Each such row is found with probability at least ``recall``. None is farther away.

        Parameters
        ----------
        queries : array, data frame or sparse matrix
            Rows, or one vector.

        Returns
        -------
        list of ndarray, or one ndarray for one vector
            For each query, the rising numbers of those rows.
        """
        Q, single = self._prepared(queries, "queries")
        keys = self.hash(Q)
        hits = [np.empty((2, 0), np.int64)]
        for segment in self._segments.all:
            for i, j, distances in self._candidates(Q, keys, segment.built):
                hits.append(np.array([i, segment.first + j])[:, distances <= self.radius])
        i, j = np.hstack(hits)
        ends = np.cumsum(np.bincount(i, minlength=len(keys)))
        lists = np.split(j[np.argsort(i, kind="stable")], ends)[:-1]
        return lists[0] if single else lists

    def save(self, path: container.File) -> None:
        """Write the rows and settings to a file that `lowdim.load` reads.

        Parameters
        ----------
        path : str, path or binary file object
            A file that exists is replaced.
        """
        container.write(path, self._saved())

    def _saved(self) -> container.Saved:
        fields = {name: getattr(self, name) for name in ("n_features", "radius", "recall", "seed")}
        if self._names is not None:
            fields["feature_names"] = list(self._names)
        return container.Saved("grid_lsh", fields, self._segments.arrays())

    def _prepared(self, X: Any, name: str) -> tuple[Rows, bool]:
        X, single = as_rows_or_vector(
            by_name(X, self._names, name), name, n_features=self.n_features
        )
        return metrics.prepared(X, "euclidean", name, as_sparse=self._segments.sparse), single

    def _tables(self, rows: Rows, keys: Array | None = None) -> _Tables:
        keys = (self.hash(rows) if keys is None else keys).ravel()
        order = np.argsort(keys)
        return _Tables(Points(rows), keys[order], order // self.n_tables)

    def _candidates(
        self, Q: Rows, keys: Array, tables: _Tables, *, later: bool = False
    ) -> Iterator[Pairs]:
        """Queries and rows that share a key, in order, with their distances."""
        queries, points = tables.points.beside(Q, "queries")
        order = np.argsort(keys, axis=None)  # Sorted keys are looked up far faster.
        starts, stops = np.empty((2, *keys.shape), np.int64)
        starts.flat[order], stops.flat[order] = (
            np.searchsorted(tables.keys, keys.flat[order], side) for side in ("left", "right")
        )
        counts = stops - starts
        cuts = np.flatnonzero(np.diff(np.cumsum(counts.sum(axis=1)) // block_size())) + 1
        for some in np.split(np.arange(len(keys)), cuts):
            sizes = counts[some].ravel()
            places = np.repeat(starts[some].ravel() - np.cumsum(sizes) + sizes, sizes)
            i = np.repeat(some, counts[some].sum(axis=1))
            j = tables.rows[places + np.arange(len(places))]
            codes = np.sort((i * points.n + j)[i < j if later else slice(None)])
            i, j = np.divmod(codes[np.diff(codes, prepend=-1) > 0], points.n)
            yield Pairs(i, j, queries.squares(i, j, points).roots())


def pairs_among(grid: GridLSH, rows: Rows) -> Iterator[Pairs]:
    """The pairs i < j of prepared rows that share a key, with their distances."""
    keys = grid.hash(rows)
    return grid._candidates(rows, keys, grid._tables(rows, keys), later=True)


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> GridLSH:
    grid = GridLSH(**{name: value for name, value in fields.items() if name != "feature_names"})
    grid._names = checked_names(fields.get("feature_names"), grid.n_features)
    grid._segments.restore(arrays, grid.n_features)
    return grid
