"""The ways to store rows in fewer bytes, each as its own tools do it, behind one interface."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, Rows, is_sparse, n_bytes, packed
from lowdim._core.arrays.sparse import multiply
from lowdim._core.running.forking import cached_property
from lowdim.coding.rows import Encoder, encoded
from lowdim.distances.metrics import normalized
from lowdim.distances.principal import leading_directions, principal_directions
from lowdim.projections import projection
from lowdim.projections.base import adjusted, project_rows
from lowdim.search.among_codes import CodeShards
from lowdim.search.choosing import nearest_among
from lowdim.search.engine import Nearest, SearchOptions

_UNIT_TOLERANCE = 0.01  # Rows whose lengths are all this close to 1 were meant to have length 1.
_MOST_COLUMNS = 2**16  # Of sparse rows, that principal directions may use: the most frequent.
_LARGEST_FLOAT32 = 1e30  # Larger values are mapped in float64, since their sums could overflow.


class JobCall(NamedTuple):
    """A job of lowdim's, with its options."""

    job: str
    options: Mapping[str, Any]


class StorageMethod(NamedTuple):
    """``stored`` gives what a search sees of some rows, and ``asked`` what it sees of queries."""

    kind: str
    name: str
    n_components: int
    n_bytes: float
    shared_bytes: int  # Such as a matrix, which is needed for queries.
    recipe: str | JobCall | None  # Python that makes it from X.
    metric: str
    stored: Callable[[Rows], Rows]
    asked: Callable[[Rows], Rows]
    keeps_scale: bool = True
    encoder: Encoder | None = None
    dtype: str = "float32"  # What a database would have to store.

    def nearest(self, X: Rows, asked: Rows, k: int, limits: Array | None = None) -> Nearest:
        if self.encoder is None:
            return nearest_among(self.stored(X), asked, k, self.metric, limits)
        return (
            CodeShards(encoded(X, self.encoder))
            .searcher()
            .nearest(asked, k, None, SearchOptions(limits=limits))
        )


def _unchanged(X: Rows) -> Rows:
    return X


class StorageMethods:
    """Makes each way, fitted to a sample of the rows where it needs fitting."""

    def __init__(self, sample: Rows, metric: str, seed: int, most_components: int) -> None:
        self._sample, self._metric, self._seed = sample, metric, seed
        self._d, self._most_components = int(sample.shape[1]), most_components
        self._sparse, self._itemsize = is_sparse(sample), int(sample.dtype.itemsize)
        self._huge = float(abs(sample).max()) > _LARGEST_FLOAT32
        self._dtype = np.dtype(np.float64) if self._huge else float_type(sample.dtype)

    def unchanged(self) -> StorageMethod:
        size = n_bytes(self._sample) / self._sample.shape[0]
        return self._of_values("unchanged", size, 0, None, _unchanged)

    def narrowed(self, name: str) -> StorageMethod:
        """A shorter floating-point type. Values beyond its range are clipped."""
        dtype, most = np.dtype(name), float(np.finfo(name).max)

        def rounded(values: Array) -> Array:
            wide = packed(values, float_type(values.dtype))
            return np.asarray(np.clip(wide, -most, most).astype(dtype).astype(np.float32))

        def stored(X: Rows) -> Rows:
            if not self._sparse:
                return rounded(X)
            return sparse.csr_array((rounded(X.data), X.indices, X.indptr), shape=X.shape)

        saved = self._sample.size * (self._itemsize - dtype.itemsize) / self._sample.shape[0]
        recipe = f"{'X.data' if self._sparse else 'X'}.astype(numpy.{name})"
        way = self._of_values(name, self.unchanged().n_bytes - saved, 0, recipe, stored)
        return way._replace(dtype=name)

    def int8(self, dtype: str = "int8") -> StorageMethod:
        """The usual recipe for a database: 256 even levels over each coordinate's range.

        The database knows no ranges. It compares the levels of rows and queries as they are.
        """
        offset, rows = 128 * (dtype == "int8"), self._rows_in_recipes

        def stored(X: Array) -> Array:
            return np.asarray(self._levels(X) - offset, dtype)

        recipe = f"(sklearn.preprocessing.minmax_scale({rows}) * 255).round()"
        recipe = f"({recipe} - 128)" if offset else recipe
        recipe, d = f"{recipe}.astype(numpy.{dtype})", self._d
        return StorageMethod(
            "int8", dtype, d, d, 8 * d, recipe, self._metric, stored, stored, False, dtype=dtype
        )

    def sq8(self) -> StorageMethod:
        """The same levels as faiss's SQ8 uses them: rows are decoded, and queries kept whole."""
        low, step = self._ranges

        def stored(X: Array) -> Array:
            levels = self._levels(X)
            levels *= step
            return np.asarray(np.add(levels, low, out=levels))

        recipe = f'faiss.index_factory({self._d}, "{self._normalising}SQ8")'
        way = self._of_values("sq8", self._d, 8 * self._d, recipe, stored)
        return way._replace(name="faiss's SQ8")

    def binary(self, *, at_median: bool) -> StorageMethod:
        """A bit a coordinate, of queries too, ranked by Hamming distance.

        Most tools take the sign. faiss's LSH can cut at the median, which suits uncentred rows.
        """
        cut = np.median(self._directed(self._sample), axis=0) if at_median else 0

        def bits(X: Array) -> Array:
            return np.asarray((self._directed(X) if at_median else X) > cut, np.float32)

        d, size = self._d, -(-self._d // 8)
        name, recipe = "binary", "numpy.packbits(X > 0, axis=1)"
        if at_median:
            name = "binary at medians"
            recipe = f'faiss.index_factory({d}, "{self._normalising}LSHt")'
        shared = 4 * d * at_median
        return StorageMethod(
            "binary", name, d, size, shared, recipe, "euclidean", bits, bits, False, dtype="bit"
        )

    def truncation(self, k: int) -> StorageMethod:
        """The leading coordinates. Unit rows are normalised again, as Matryoshka models ask."""
        recipe, size = f"X[:, :{k}]", k * min(4, self._itemsize)
        if self._has_unit_rows:
            recipe = f"sklearn.preprocessing.normalize({recipe})"

        def leading(X: Array) -> Array:
            return np.ascontiguousarray(X[:, :k])

        metric = "cosine" if self._has_unit_rows else self._metric
        name = f"truncation to {k:,}"
        return StorageMethod(
            "truncation", name, k, size, 0, recipe, metric, leading, leading, False
        )

    def pca(self, k: int) -> StorageMethod:
        """Leading principal directions: of unit rows for cosine, uncentred for inner products."""
        centre, basis, used = self._principal
        k = min(k, basis.shape[1])
        basis = np.ascontiguousarray(basis[:, :k])

        def coordinates(X: Rows) -> Array:
            X = self._directed(X)
            return multiply(X[:, used] if self._sparse else X - centre, basis)

        tool = "TruncatedSVD" if self._metric == "inner_product" else "PCA"
        recipe = f"sklearn.decomposition.{tool}({k}).fit_transform({self._rows_in_recipes})"
        metric = "euclidean" if self._metric == "cosine" else self._metric
        name, shared = f"PCA to {k:,}", 4 * basis.size
        return StorageMethod(
            "pca", name, k, 4 * k, shared, recipe, metric, coordinates, coordinates, False
        )

    def projection(self, k: int) -> StorageMethod:
        """The map that `reduce` draws first."""
        method = "rademacher" if self._sparse else "hadamard"
        drawn = adjusted(projection(self._d, k, method=method, seed=self._seed), float64=self._huge)

        def images(X: Rows) -> Array:
            return project_rows(drawn, X)

        recipe = JobCall("reduce", {"n_components": k, "verify": "none"})
        name, size = f"projection to {k:,}", k * float_type(self._sample.dtype).itemsize
        return StorageMethod("projection", name, k, size, 0, recipe, self._metric, images, images)

    def codes(self, encoder: Encoder, options: Mapping[str, Any]) -> StorageMethod:
        def decoded(X: Array) -> Array:
            return encoded(X, encoder).decode(np.arange(len(X)))

        assert encoder.base is not None
        size = encoder.base.n_bytes + (encoder.extra.n_bytes if encoder.extra else 0)
        recipe = JobCall("compress", options)
        way = self._of_values("codes", size, encoder.base.shared_bytes, recipe, decoded)
        return way._replace(encoder=encoder)

    def _of_values(
        self,
        kind: str,
        size: float,
        shared: int,
        recipe: str | JobCall | None,
        stored: Callable[[Rows], Rows],
    ) -> StorageMethod:
        """A way that approximates the rows themselves, and takes queries as they are."""
        return StorageMethod(
            kind, kind, self._d, size, shared, recipe, self._metric, stored, _unchanged
        )

    def _directed(self, X: Rows) -> Rows:
        """Rows as floats. For cosine, tools give them length 1 before anything else."""
        return normalized(X, self._metric).astype(self._dtype, copy=False)

    def _levels(self, X: Array) -> Array:
        low, step = self._ranges
        with np.errstate(over="ignore"):
            levels = self._directed(X) - low
            levels /= np.where(step > 0, step, 1)
        return np.asarray(np.clip(np.rint(levels, out=levels), 0, 255, out=levels))

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """Each coordinate's least value, and a 255th of its range."""
        rows = self._directed(self._sample)
        low, high = (ends.astype(self._dtype) for ends in (rows.min(axis=0), rows.max(axis=0)))
        return low, high / 255 - low / 255

    @property
    def _rows_in_recipes(self) -> str:
        return "sklearn.preprocessing.normalize(X)" if self._metric == "cosine" else "X"

    @property
    def _normalising(self) -> str:
        return "L2norm," if self._metric == "cosine" else ""

    @cached_property
    def _has_unit_rows(self) -> bool:
        with np.errstate(over="ignore"):
            lengths = np.linalg.norm(self._sample.astype(self._dtype, copy=False), axis=1)
        return bool(lengths.any() and (abs(lengths[lengths > 0] - 1) < _UNIT_TOLERANCE).all())

    @cached_property
    def _principal(self) -> tuple[Array, Array, Array]:
        """The centre, at least one direction, and the columns that those are given in."""
        rows, centred = self._directed(self._sample), self._metric != "inner_product"
        unit = float(abs(rows).max()) or 1.0
        rows, centre, used = rows / unit, np.zeros(1), np.zeros(1, int)
        if self._sparse:
            columns, counts = np.unique(np.append(rows.indices, 0), return_counts=True)
            used = np.sort(columns[np.argsort(-counts, kind="stable")[:_MOST_COLUMNS]])
            basis = leading_directions(rows[:, used], self._most_components, self._seed, centred)
        else:
            centre = rows.mean(axis=0, dtype=np.float64) * centred
            rows -= centre
            basis = principal_directions(rows)[0]
        basis = basis if basis.shape[1] else np.eye(len(basis), 1)
        return (unit * centre).astype(self._dtype), basis.astype(self._dtype), used
