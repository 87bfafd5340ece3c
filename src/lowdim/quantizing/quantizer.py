"""The fitted map from rows and queries to a database's vectors, and how it is saved."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.frames import by_name, checked_names
from lowdim._core.arrays.rows import Array, as_rows_or_vector
from lowdim._core.results import bound_text
from lowdim._core.storage import container
from lowdim._core.storage.atomic import PathLike, replacing
from lowdim.catalogs.databases import DATABASES, DTYPE_BITS
from lowdim.distances.metrics import METRICS
from lowdim.quantizing.distances import COVERED, DistanceCurve
from lowdim.quantizing.encoding import LIMITS, Encoding, VectorMap, size_name
from lowdim.recall.measurement import Measurement, checked_measurement
from lowdim.recall.sample import guarantee_line

EXPORTS = (".json", ".npz")
_SIDES = ("rows", "queries")


@dataclass(frozen=True)
class StoredRecall(Measurement):
    """The recall of a search among the stored vectors, as measured when they were fitted."""

    input_metric: str
    n_candidates: int | None

    def lines(self) -> list[str]:
        search = "That is for an exact search of the stored vectors"
        if self.n_candidates:
            search += f", after the original rows re-rank its first {self.n_candidates:,}"
        lines = self.recall_lines(self.input_metric)
        lines.insert(1, f"{search}; an approximate index loses some more")
        return [*lines, guarantee_line(self.recall, self.min_recall)] if self.min_recall else lines

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "StoredRecall":
        n_candidates = saved["n_candidates"]
        return cls(
            *checked_measurement(saved),
            checks.choice("input_metric", saved["input_metric"], METRICS),
            None if n_candidates is None else checks.count("n_candidates", n_candidates),
        )


class Quantizer:
    """Maps rows and queries to the small vectors that a database stores and searches.

    `quantize` makes one, and `load` opens a saved one. Rows and queries have different maps, so
    store what `transform` gives, and search for what `transform_queries` gives. It prints the
    recall that was measured when it was fitted.

    Attributes
    ----------
    n_features, n_components : int
        The values in a row, and in a stored vector. For bits, ``n_components`` counts bits.
    dtype : {"float32", "float16", "int8", "uint8", "bit"}
    metric : {"euclidean", "inner_product", "hamming"}
        What to search the stored vectors by. It need not be the metric of the original rows, whose
        order it approximates. The distances themselves are in another unit: see
        `original_distances`.
    distance_error : float or None
        For 95% of a sample's results, `original_distances` was within this of the true distance.
    feature_names : tuple of str, or None
        If the rows had named columns, later rows and queries are matched to them by name.

    Examples
    --------
    >>> import lowdim, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(1000, 64))
    >>> quantizer = lowdim.quantize(X, dtype="bit", n_components=128).quantizer
    >>> quantizer
    Quantizer(n_features=64, n_components=128, dtype='bit', metric='hamming')
    >>> quantizer.transform(X[:5]).shape, quantizer.transform_queries(X[0]).shape
    ((5, 16), (16,))
    >>> quantizer.save("map.lowdim")
    >>> lowdim.load("map.lowdim").to_dict()["n_neighbors"]
    10
    """

    def __init__(
        self,
        encoding: Encoding,
        measurement: StoredRecall,
        database: str | None,
        feature_names: tuple[str, ...] | None,
        curve: DistanceCurve | None = None,
    ) -> None:
        self._curve, self.distance_error = curve, None if curve is None else curve.error
        self._encoding, self._measurement, self._database = encoding, measurement, database
        self.n_features, self.n_components = len(encoding.rows.centre), encoding.n_components
        self.dtype, self.metric, self.feature_names = encoding.dtype, encoding.metric, feature_names

    def transform(self, X: Any) -> Array:
        """Map rows to the vectors to store.

        Parameters
        ----------
        X : array or data frame
            Rows, or one row.

        Returns
        -------
        ndarray
            Of `dtype`. Bits are packed into uint8, as by `numpy.packbits`.

        Warns
        -----
        UserWarning
            If rows lie so far beyond those that were fitted that their values are clipped.
        """
        return self._mapped(X, "X", as_queries=False)

    def transform_queries(self, queries: Any) -> Array:
        """Map queries to the vectors to search for.

        Parameters
        ----------
        queries : array or data frame
            Queries, or one query.

        Returns
        -------
        ndarray
            As from `transform`, with the same warning.
        """
        return self._mapped(queries, "queries", as_queries=True)

    def original_distances(self, stored: Any) -> Any:
        """Estimate the distances between the original rows from those that the database gave.

        So a threshold on cosine or Euclidean distance keeps its meaning. It follows a rising curve
        that was fitted to the results of sample queries, and errs by about `distance_error`. Below
        and beyond the distances that those had, it is a straight line, and may err by more.

        Parameters
        ----------
        stored : float or array
            Hamming distances for bits, and else Euclidean ones that are not squared. Take the root
            of what faiss, Milvus, Redis, LanceDB and USearch return.

        Returns
        -------
        float or ndarray
            In the ``metric`` that `quantize` was given. For cosine, 1 - cos.

        Raises
        ------
        ValueError
            For the inner product, since the map drops the length of a query.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> X = np.random.default_rng(0).normal(size=(2000, 64)) / np.arange(1, 65)
        >>> result = lowdim.quantize(X, metric="cosine", dtype="float16", n_components=48)
        >>> query = result.quantizer.transform_queries(X[0]).astype(float)
        >>> found = np.sort(np.linalg.norm(result.vectors - query, axis=1))[1]
        >>> true = np.sort(1 - X @ X[0] / np.linalg.norm(X, axis=1) / np.linalg.norm(X[0]))[1]
        >>> bool(abs(result.quantizer.original_distances(found) - true) < 0.01)
        True
        """
        if (metric := self._measurement.input_metric) == "inner_product":
            raise ValueError(
                "inner products cannot be recovered, since the map drops the length of a query; "
                "compute them from the original rows that were found"
            )
        if self._curve is None:
            raise ValueError("this quantizer was saved without its distances; quantize again")
        if (given := np.asarray(stored)).dtype.kind not in "fiu":
            raise TypeError(f"stored must be distances, got {stored!r:.60}")
        for bad in given[~(given >= 0)][:1]:
            raise ValueError(f"a distance must be at least 0, got {bad}")
        given = given.astype(np.float64)
        return self._curve(np.sqrt(given) if self.dtype == "bit" else given, metric)[()]

    def save(self, path: PathLike) -> None:
        """Write the quantizer to a file, whole or not at all.

        Parameters
        ----------
        path : str or path
            A name that ends in .json or .npz gets the maps as plain numbers, for programs in other
            languages. Any other gets lowdim's own format, which `load` reads.
        """
        if (suffix := Path(path).suffix.lower()) in EXPORTS:
            with replacing(path) as temporary:
                export(self, temporary, suffix)
        else:
            container.write(path, saved_form(self))

    def to_dict(self) -> dict[str, Any]:
        """The sizes, the type and the measured recall, as plain data that is valid JSON.

        Returns
        -------
        dict
            Without the matrices, which `save` exports.
        """
        known = {n: getattr(self, n) for n in ("n_features", "n_components", "dtype", "metric")}
        known |= {"n_bytes": self._encoding.n_bytes, "database": self._database}
        known["distance_error"] = self.distance_error
        return known | self._measurement.to_dict()

    def __repr__(self) -> str:
        return (
            f"Quantizer(n_features={self.n_features}, n_components={self.n_components}, "
            f"dtype={self.dtype!r}, metric={self.metric!r})"
        )

    def __str__(self) -> str:
        size = size_name(self.dtype, self.n_components)
        lines = [
            f"{self.n_features:,} values -> {size}, to search by {self.metric}: "
            f"{self._encoding.n_bytes:,} bytes a row, where float32 takes "
            f"{4 * self.n_features:,}",
            *self._measurement.lines(),
        ]
        if self.distance_error is not None:
            lines.append(
                f"original_distances estimates the {self._measurement.input_metric} distances of "
                f"results, {COVERED:.0%} of them to within {bound_text(self.distance_error, 2)}"
            )
        if self._database in DATABASES:
            declared = DATABASES[self._database].declared(
                self.dtype, self.n_components, self.metric
            )
            lines.append(f"In {self._database}: {declared}")
        return "\n".join(lines)

    def __reduce__(self) -> tuple[Any, ...]:
        saved = saved_form(self)
        return restore, (saved.fields, saved.arrays)

    def _mapped(self, X: Any, name: str, *, as_queries: bool) -> Array:
        X = by_name(X, self.feature_names, name)
        rows, single = as_rows_or_vector(X, name, n_features=self.n_features)
        vectors, n_clipped = self._encoding.encode(rows, as_queries=as_queries, name=name)
        if n_clipped:
            warnings.warn(clipping_note(n_clipped, len(vectors), as_queries), stacklevel=3)
        return vectors[0] if single else vectors


def encoding_of(quantizer: Quantizer) -> Encoding:
    return quantizer._encoding


def measurement_of(quantizer: Quantizer) -> StoredRecall:
    return quantizer._measurement


def clipping_note(n_clipped: int, n_rows: int, as_queries: bool = False) -> str:
    what = "queries" if as_queries else "rows"
    return (
        f"{n_clipped:,} of {n_rows:,} {what} lie beyond the range that the quantizer was fitted "
        f"to, and were clipped; if they matter, quantize again with more such {what}"
    )


def export(quantizer: Quantizer, path: Path, suffix: str) -> None:
    """Write the maps as .json or .npz. Both have the same flat names."""
    values = {n: getattr(quantizer, n) for n in ("n_features", "n_components", "dtype", "metric")}
    values |= {"limit": quantizer._encoding.limit} if "int8" in quantizer.dtype else {}
    values |= {"feature_names": quantizer.feature_names} if quantizer.feature_names else {}
    for side, each in zip(_SIDES, quantizer._encoding[:2], strict=True):
        values |= {f"{side}_{name}": value for name, value in each._asdict().items()}
    with path.open("wb") as file:
        if suffix == ".npz":
            np.savez(file, **values)
        else:
            listed = {name: np.asarray(value).tolist() for name, value in values.items()}
            file.write(json.dumps(listed, allow_nan=False, separators=(",", ":")).encode())


def saved_form(quantizer: Quantizer) -> container.Saved:
    encoding, measured = quantizer._encoding, quantizer._measurement
    fields: dict[str, Any] = {
        "dtype": encoding.dtype,
        "metric": encoding.metric,
        "database": quantizer._database,
        "feature_names": quantizer.feature_names,
        "measurement": measured.to_dict(),
    }
    arrays: dict[str, Array] = {}
    if encoding.limit != LIMITS[encoding.dtype]:
        fields["limit"] = encoding.limit
    if (curve := quantizer._curve) is not None:
        fields["distance_error"], arrays["distance_knots"] = curve.error, np.array(curve[:2])
    for side, each in zip(_SIDES, encoding[:2], strict=True):
        fields[side] = {name: getattr(each, name) for name in ("normalize", "scale", "weights")}
        arrays |= {f"{side}_{name}": getattr(each, name) for name in ("centre", "matrix", "extra")}
    if encoding.queries.matrix is encoding.rows.matrix:
        del arrays["queries_matrix"]
    return container.Saved("quantizer", fields, arrays)


def restore(fields: Mapping[str, Any], arrays: Mapping[str, Array]) -> Quantizer:
    """Rebuild a quantizer from what it saved."""
    dtype = checks.choice("dtype", fields["dtype"], DTYPE_BITS)
    metrics = ["hamming"] if dtype == "bit" else ["euclidean", "inner_product"]
    metric, database = checks.choice("metric", fields["metric"], metrics), fields["database"]
    d, k = arrays["rows_matrix"].shape
    if not d or not k or (dtype == "bit" and k % 8):
        raise ValueError(f"its matrix has the shape {(d, k)}")
    if database in DATABASES and not DATABASES[database].can_search(dtype, k, metric):
        raise ValueError(f"{database} cannot search {k} values of {dtype} by {metric}")
    arrays = {"queries_matrix": arrays["rows_matrix"], **arrays}
    shapes = {"centre": ((d,), "f8"), "matrix": ((d, k), "f4"), "extra": ((k,), "f4")}
    maps = []
    for side in _SIDES:
        parts = {name: arrays[f"{side}_{name}"] for name in shapes}
        for name, (shape, kind) in shapes.items():
            part = parts[name]
            if part.shape != shape or part.dtype != kind or not np.isfinite(part).all():
                raise ValueError(f"expected {side}_{name} to be finite, and of the shape {shape}")
        constant, of_z, of_y = (checks.number("weights", w) for w in fields[side]["weights"])
        normalize = checks.flag("normalize", fields[side]["normalize"])
        scale = checks.positive("scale", fields[side]["scale"])
        maps.append(VectorMap(normalize, scale=scale, weights=(constant, of_z, of_y), **parts))
    limit, curve = LIMITS[dtype], None
    if "limit" in fields:
        limit = min(limit, checks.positive("limit", fields["limit"]))
    if (knots := arrays.get("distance_knots")) is not None:
        is_table = knots.ndim == 2 and len(knots) == 2 and knots.size and knots.dtype == "f8"
        if not (is_table and np.isfinite(knots).all() and (np.diff(knots, prepend=0) >= 0).all()):
            raise ValueError("expected distance_knots to be two rising rows")
        error = checks.number("distance_error", fields["distance_error"])
        curve = DistanceCurve(knots[0].copy(), knots[1].copy(), error)
    return Quantizer(
        Encoding(maps[0], maps[1], dtype, metric, limit),
        StoredRecall.from_dict(fields["measurement"]),
        None if database is None else f"{database!s:.40}",
        checked_names(fields["feature_names"], d),
        curve,
    )
