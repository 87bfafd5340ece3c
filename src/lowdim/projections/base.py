"""What every projection does the same way: check input, apply the map, save itself."""

import functools
import hashlib
from collections.abc import Sequence
from typing import Any, ClassVar, TypedDict, Unpack

import numpy as np

from lowdim._core import checks
from lowdim._core.arrays.blocks import block_slices, row_blocks
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.frames import by_name
from lowdim._core.arrays.parts import ColumnPart, as_parts, joined_type
from lowdim._core.arrays.rows import (
    Array,
    Rows,
    as_rows_or_vector,
    is_packed,
    is_sparse,
    packed,
    require_finite,
)
from lowdim._core.running import workers
from lowdim._core.storage import container

_MOST_COMPONENTS = 2**31 - 1  # Dimensions: the largest 32-bit signed integer.
_SAFE_MAGNITUDE = 1e25  # No sum over a sparse row of smaller values overflows float32.


class ResultOverflowError(ValueError):
    """The input is finite, but its projection overflows the floating-point type."""


class Projection:
    """A map from ``n_features`` to ``n_components`` dimensions: ``(x - origin) @ matrix().T``.

    Get one from `lowdim.projection`, `lowdim.load` or a `Reduction`. It is safe to share between
    threads, and a random one pickles as its few parameters.

    Attributes
    ----------
    method : str
    n_features, n_components, seed : int
    feature_names : tuple of str, or None
        The names of the columns that it was made for. Data frames are matched to them by name.
    gain : float
        A scale factor, by which `shrink` centres the ratios of distances on 1. `matrix` has it.
    origin : ndarray of shape (n_features,), or None
        A point that is subtracted from every row first, if `reduce` had to limit rounding errors.
    float64 : bool
        Whether results are float64 for any input, because `reduce` found float32 too coarse.

    Examples
    --------
    >>> import lowdim
    >>> lowdim.projection(768, 64, seed=7)
    Projection(method='hadamard', n_features=768, n_components=64, seed=7)
    """

    method: str
    _options: ClassVar[tuple[str, ...]] = ()  # Further attributes that define the map.

    def __init__(self, n_features: int, n_components: int, seed: int) -> None:
        self.n_features = checks.count("n_features", n_features)
        self.n_components = checks.count("n_components", n_components, maximum=_MOST_COMPONENTS)
        self.seed = checks.seed(seed)
        self.feature_names: tuple[str, ...] | None = None
        self.gain = 1.0
        self.origin: Array | None = None
        self.float64 = False
        self._fit_record: dict[str, float] | None = None

    def transform(self, X: Any, *, out: Array | None = None) -> Array:
        """Project the rows of ``X``, or one vector.

        Parameters
        ----------
        X : array, data frame, sparse matrix, or Dask array or data frame
        out : ndarray, optional
            Where to put the result, such as a memory map or a slice of a larger array. It must
            have the result's shape and dtype, and share no memory with ``X``. After an error,
            its contents are undefined.

        Returns
        -------
        ndarray of shape (n_rows, n_components), or (n_components,) for one vector
            Dense: float32 for float32 and narrower input, else float64. Dask input gives a lazy
            Dask array.

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> projection, X = lowdim.projection(768, 64), np.ones((10, 768), np.float32)
        >>> projection.transform(X).shape
        (10, 64)
        >>> out = np.empty((10, 64), np.float32)
        >>> projection.transform(X, out=out) is out
        True
        """
        if type(X) is not np.ndarray:
            X = by_name(X, self.feature_names)
            if workers.is_lazy(X):
                if out is not None:
                    raise ValueError("out does not go with Dask input, whose result is lazy")
                return self._transform_lazily(workers.as_lazy_rows(X))  # type: ignore[no-any-return]
        rows, single = as_rows_or_vector(X, n_features=self.n_features)
        if out is None:
            out = project_rows(self, rows)
            return out.reshape(-1) if single else out
        dtype = self._result_type(rows.dtype)
        _check_out(out, (rows.shape[0], self.n_components)[single:], dtype, rows)
        target = np.atleast_2d(np.asarray(out))
        if is_packed(target, dtype):
            project_rows(self, rows, out=target)
        else:
            target[...] = project_rows(self, rows)
        return out

    def transform_parts(self, parts: Any) -> Array:
        """Project rows that come in parts, such as a model's gradients for each example.

        The result is that of `transform` for the parts joined side by side. The method
        block_hadamard reads them where they are, unless one must be copied to be flattened. Other
        methods join a few rows at a time.

        Parameters
        ----------
        parts : list or dict of arrays or tensors
            Each has the shape (n_rows, ...), and all together ``n_features`` values a row. They
            are taken in their own order, which must be the same in every call. Their types may
            differ, and may be float16 or bfloat16.

        Returns
        -------
        ndarray of shape (n_rows, n_components)

        Examples
        --------
        >>> import lowdim, numpy as np
        >>> gradients = {"weight": np.ones((5, 300, 200), np.float16), "bias": np.ones((5, 300))}
        >>> projection = lowdim.projection(60_300, 64, method="block_hadamard")
        >>> projection.transform_parts(gradients).shape
        (5, 64)
        """
        checked = as_parts(parts, self.n_features)
        shape, dtype = (len(checked[0].values), self.n_components), joined_type(checked)
        out = np.empty(shape, self._result_type(dtype))
        if self.origin is None and self.gain == 1 and self._project_parts(checked, out):
            return out
        for rows in block_slices(len(out), self.n_features):
            pieces = [part.floats(rows) for part in checked]
            for part, piece in zip(checked, pieces, strict=True):
                require_finite(piece, part.name, first_row=rows.start)
            joined = np.concatenate(pieces, axis=1, dtype=dtype)
            project_rows(self, joined, "parts", rows.start, out[rows])
        return out

    def inverse_transform(self, Y: Any) -> Array:
        """The shortest vectors that project to the rows of ``Y``.

        These are not the original rows: what the map dropped stays lost. If no vector projects to
        a row, the least-squares solution is given.

        Parameters
        ----------
        Y : array, data frame or sparse matrix
            Rows of ``n_components`` values, or one such vector.

        Returns
        -------
        ndarray of shape (n_rows, n_features), or (n_features,) for one vector

        Examples
        --------
        >>> import lowdim
        >>> projection = lowdim.projection(768, 3)
        >>> preimage = projection.inverse_transform([1.0, 2.0, 3.0])
        >>> preimage.shape, projection.transform(preimage).round(6)
        ((768,), array([1., 2., 3.]))
        """
        rows, single = as_rows_or_vector(Y, "Y", n_features=self.n_components)
        require_finite(rows, "Y")
        dtype = float_type(rows.dtype)
        checks.fits_in_memory(
            "the preimage", (rows.shape[0] + 1) * self.n_features * dtype.itemsize
        )
        out = self._invert(packed(rows.toarray() if is_sparse(rows) else rows, dtype))
        out /= self.gain
        if self.origin is not None:
            out += self.origin
        return out.reshape(-1) if single else out

    def matrix(self) -> Array:
        """The map as a matrix, built on each call.

        Returns
        -------
        ndarray of shape (n_components, n_features)
            A new float64 array.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.projection(3, 4, method="rademacher").matrix()
        array([[ 0.5, -0.5,  0.5],
               [ 0.5,  0.5, -0.5],
               [-0.5,  0.5, -0.5],
               [-0.5,  0.5, -0.5]])
        """
        checks.fits_in_memory("the matrix", 8 * self.n_components * self.n_features)
        matrix = self._matrix()
        matrix *= self.gain
        return matrix

    def save(self, path: container.File) -> None:
        """Write the map to a file that `lowdim.load` reads.

        Parameters
        ----------
        path : str, path or binary file object
            A file that exists is replaced.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.projection(768, 64, seed=7).save("map.lowdim")
        >>> lowdim.load("map.lowdim")
        Projection(method='hadamard', n_features=768, n_components=64, seed=7)
        """
        container.write(path, self._saved())

    def to_dict(self) -> dict[str, Any]:
        """The parameters of the map, as plain data.

        Returns
        -------
        dict
            It describes the map, and leaves out fitted weights: `save` keeps those.

        Examples
        --------
        >>> import lowdim
        >>> lowdim.projection(768, 64, seed=7).to_dict()
        {'method': 'hadamard', 'n_features': 768, 'n_components': 64, 'seed': 7}
        """
        fields = self._parameters()
        if self.gain != 1:
            fields["gain"] = self.gain
        if self.origin is not None:
            fields["origin"] = self.origin.tolist()
        return fields

    def __repr__(self) -> str:
        saved = self._saved()
        shown = {name: repr(value) for name, value in saved.fields.items() if name != "fit"}
        if self.feature_names is not None:
            shown["feature_names"] = _fingerprint(np.array(self.feature_names))
        shown.update((name, _fingerprint(array)) for name, array in saved.arrays.items())
        return f"Projection({', '.join(f'{name}={text}' for name, text in shown.items())})"

    def _parameters(self) -> dict[str, Any]:
        names = ("method", "n_features", "n_components", "seed", *self._options)
        return {name: getattr(self, name) for name in names}

    def _result_type(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.float64) if self.float64 else float_type(dtype)

    def _transform_lazily(self, X: Any) -> Any:
        if X.shape[1] != self.n_features:
            raise ValueError(f"X has {X.shape[1]:,} columns, but {self.n_features:,} are expected")
        meta = np.empty((0, 0), self._result_type(X.dtype))
        task = functools.partial(workers.limited, self.transform)
        return X.map_blocks(
            task, chunks=(X.chunks[0], self.n_components), meta=meta, dtype=meta.dtype
        )

    def _saved(self) -> container.Saved:
        fields = self._parameters()
        if self.feature_names is not None:
            fields["feature_names"] = list(self.feature_names)
        if self.float64:
            fields["float64"] = True
        if self.gain != 1:
            fields["gain"] = self.gain
        if self._fit_record is not None:
            fields["fit"] = self._fit_record
        arrays = {} if self.origin is None else {"origin": self.origin}
        return container.Saved("projection", fields, arrays)

    def _project_dense(self, X: Array, out: Array) -> bool:
        """Fill ``out``, computing in its type, and tell whether all of it is finite."""
        raise NotImplementedError

    def _project_parts(self, parts: Sequence[ColumnPart], out: Array) -> bool:
        """Like `_project_dense`. It may also return False to have the parts joined."""
        return False

    def _project_sparse(self, X: Rows, out: Array) -> None:
        """Fill ``out`` from finite CSR rows of its type."""
        raise NotImplementedError

    def _invert(self, Y: Array) -> Array:
        """`inverse_transform` of checked rows, before the gain and the origin."""
        raise NotImplementedError

    def _matrix(self) -> Array:
        raise NotImplementedError


class Adjustments(TypedDict, total=False):
    """What may be changed on a map after it was drawn or fitted."""

    feature_names: tuple[str, ...] | None
    gain: float
    origin: Array | None
    float64: bool
    fit_record: dict[str, float] | None  # How a map from shrink did on withheld rows.


def adjusted(projection: Projection, **changes: Unpack[Adjustments]) -> Projection:
    """A copy of a map with some adjustments replaced. It shares any stored matrix."""
    copy = object.__new__(type(projection))
    vars(copy).update(vars(projection))
    copy._fit_record = changes.pop("fit_record", copy._fit_record)
    vars(copy).update(changes)
    if copy.origin is not None:
        copy.origin = copy.origin.view()
        copy.origin.flags.writeable = False
    return copy


def fit_record(projection: Projection) -> dict[str, float] | None:
    """For a map from shrink: the rows that it was fitted to, and how it did on withheld ones."""
    return projection._fit_record


def saved_form(projection: Projection) -> container.Saved:
    """The fields and arrays from which `lowdim.projections.restore` rebuilds a map."""
    return projection._saved()


def project_rows(
    projection: Projection, X: Rows, name: str = "X", first_row: int = 0, out: Array | None = None
) -> Array:
    """Project checked rows. Errors call them ``name``, and count them from ``first_row``."""
    dtype, origin = projection._result_type(X.dtype), projection.origin
    if out is None:
        checks.fits_in_memory("the result", X.shape[0] * projection.n_components * dtype.itemsize)
        out = np.empty((X.shape[0], projection.n_components), dtype)
    if origin is not None:
        finite = all(projection._project_dense(X[b] - origin, out[b]) for b in row_blocks(X))
    elif isinstance(X, np.ndarray):
        finite = projection._project_dense(X, out)
    else:
        largest = require_finite(X, name, first_row=first_row)
        projection._project_sparse(X.astype(dtype, copy=False), out)
        finite = largest < _SAFE_MAGNITUDE or bool(np.isfinite(out).all())
    if projection.gain != 1:
        with np.errstate(over="ignore"):
            out *= projection.gain
        finite = bool(np.isfinite(out).all())
    if not finite:
        # NaN or infinity in the input shows in the output, so the input is checked only now.
        largest = require_finite(X, name, first_row=first_row)
        raise ResultOverflowError(
            f"{name} has values as large as {largest:.3g}, whose projection overflows {dtype}; "
            "scale them down" + (" or convert them to float64" if dtype == np.float32 else "")
        )
    return out


def _check_out(out: object, shape: tuple[int, ...], dtype: np.dtype[Any], X: Rows) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != shape or out.dtype != dtype:
        raise ValueError(
            f"out must have shape {shape} and dtype {dtype}, got {out.shape} and {out.dtype}"
        )
    if not out.flags.writeable:
        raise ValueError("out is read-only")
    if np.shares_memory(out, X.data if is_sparse(X) else X):
        raise ValueError("out shares memory with X, which is never modified")


def _fingerprint(values: Array) -> str:
    """Stands for an array in a repr: short, and yet different for different values."""
    digest = hashlib.sha256(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
    return f"<{values.size:,} values, {digest.hexdigest()[:8]}>"


def require_no_wider(projection: Projection) -> None:
    """Refuse a rotation that would keep more coordinates than there are."""
    if projection.n_components > projection.n_features:
        raise ValueError(
            f"method {projection.method!r} keeps at most n_features = {projection.n_features:,} "
            f"dimensions, got n_components = {projection.n_components:,}"
        )
