"""NumPy's .npz: a SciPy sparse matrix, or a dense array with columns beside it."""

import math
import zipfile
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from lowdim._core.arrays.blocks import batches, block_size
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, as_rows_or_vector, stacked
from lowdim.formats.binary import named_arrays, npy
from lowdim.formats.binary.named_arrays import UnreadableArray, choose_array, kept_table
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, Target, require_plausible_rows, unused_name

_SPARSE_KEYS = ("data", "indices", "indptr", "format", "shape")
_ANY_SPARSE_KEYS = (*_SPARSE_KEYS, "row", "col", "coords", "offsets", "_is_array")


class NpzArchive:
    """The arrays of an .npz file. Their headers are checked before any values are read."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self.headers: dict[str, npy.ArrayHeader] = {}
        self.members: dict[str, None] = {}
        size = path.stat().st_size
        with zipfile.ZipFile(path) as archive:
            if min((member.header_offset for member in archive.infolist()), default=0):
                raise ValueError(
                    f"{name} has other data before its arrays, as when numpy.savez writes to one "
                    "open file twice; append with numpy.save instead, or save all rows at once"
                )
            for member in archive.infolist():
                if member.file_size > named_arrays.MOST_EXPANSION * size:
                    raise ValueError(f"{name} has {size:,} bytes but claims {member.file_size:,}")
                if (key := member.filename.removesuffix(".npy")) in self.members:
                    raise ValueError(f"{name} holds more than one array called {key!r}")
                self.members[key] = None
                if member.filename.endswith(".npy"):
                    with archive.open(member) as file:
                        header = npy.read_header(file, member.file_size, name)
                    self.headers[key] = header

    @contextmanager
    def open(self, key: str) -> Iterator[IO[bytes]]:
        """The file of one array, positioned at its first value."""
        if self.headers[key].dtype.hasobject:
            raise ValueError(f"{self.name} holds pickled objects, which lowdim never loads")
        with zipfile.ZipFile(self.path) as archive, archive.open(f"{key}.npy") as file:
            npy.read_header(file, archive.getinfo(f"{key}.npy").file_size, self.name)
            yield file

    def whole(self, key: str) -> Array:
        shape, fortran, dtype = self.headers[key]
        with self.open(key) as file:
            values = npy.read_array(file, math.prod(shape), dtype)
        return values.reshape(shape, order="F" if fortran else "C")

    def each(self, keys: Iterable[str]) -> Iterator[Array]:
        with np.load(self.path, allow_pickle=False) as archive:
            yield from (archive[key] for key in keys)

    def columns(self, n_rows: int, apart_from: Container[str]) -> tuple[str, ...]:
        """The names of the arrays that have one value for each row."""
        return tuple(
            key
            for key, (shape, _, dtype) in self.headers.items()
            if key not in apart_from and shape == (n_rows,) and dtype.kind in "fiubUSM"
        )


class DenseNpzSource(npy.StoredArraySource):
    def __init__(self, archive: NpzArchive, reading: Reading) -> None:
        super().__init__(archive.path, archive.name)
        headers, self._archive = archive.headers, archive
        shapes = {key: h.shape for key, h in headers.items() if h.dtype.kind in "fiub"}
        unreadable = {key: _unreadable(h) for key, h in headers.items() if key not in shapes}
        self._key = choose_array(self.name, shapes, reading.dataset, unreadable)
        self.set_array(shapes[self._key], headers[self._key].dtype)
        self.kept_names, self.type_labels = archive.columns(self.n_rows, [self._key]), [self._key]
        self.other_names = list(archive.members)
        self.notes += named_arrays.left_out_note(self._key, archive.members, self.kept_names)

    def _blocks(self) -> Iterator[Block]:
        archive = self._archive
        with ExitStack() as stack:
            files = {key: stack.enter_context(archive.open(key)) for key in self.kept_names}
            if archive.headers[self._key].fortran:
                whole = archive.whole(self._key).reshape(-1, self.n_features)
                parts: Iterator[Array] = (whole[run] for run in self.block_slices())
            else:
                parts = self.read_rows(stack.enter_context(archive.open(self._key)))
            for part in parts:
                kept = {
                    key: npy.read_array(file, len(part), archive.headers[key].dtype)
                    for key, file in files.items()
                }
                yield Block(part, kept_table(kept))


class SparseNpzSource(Source):
    """CSR is streamed. The other layouts are not stored by rows, so they are loaded whole."""

    sparse = True

    def __init__(self, archive: NpzArchive) -> None:
        super().__init__(archive.path, archive.name)
        self._archive = archive
        shape = archive.whole("shape")
        if shape.shape not in ((1,), (2,)) or shape.dtype.kind not in "iu" or shape[-1] < 1:
            raise ValueError(f"{self.name} must hold a matrix, but its shape is {shape}")
        n_rows, self.n_features = (1, *shape.tolist())[-2:]
        self._n_rows, self.dtype = n_rows, float_type(archive.headers["data"].dtype)
        self.kept_names = archive.columns(n_rows, _ANY_SPARSE_KEYS)
        self.notes += named_arrays.left_out_note(
            "data", archive.members, (*_ANY_SPARSE_KEYS, *self.kept_names)
        )
        self._streamed = archive.whole("format").item() in ("csr", b"csr")
        if not self._streamed:
            require_plausible_rows(self.name, self.n_rows, math.prod(archive.headers["data"].shape))
        elif archive.headers["indptr"].shape != (self.n_rows + 1,):
            raise ValueError(
                f"{self.name} claims {self.n_rows:,} rows, but its indptr has another length"
            )

    def _blocks(self) -> Iterator[Block]:
        kept, first = kept_table({key: self._archive.whole(key) for key in self.kept_names}), 0
        for rows in self._matrices():
            yield Block(rows, None if kept is None else kept.slice(first, rows.shape[0]))
            first += rows.shape[0]

    def _matrices(self) -> Iterator[Any]:
        from scipy import sparse

        if not self._streamed:
            matrix = sparse.load_npz(self.path)
            yield as_rows_or_vector(matrix, self.name)[0]
            return
        headers = self._archive.headers
        if headers["indptr"].dtype.kind not in "iu" or headers["indices"].dtype.kind not in "iu":
            raise ValueError(f"{self.name} has indices that are not whole numbers")
        with ExitStack() as stack:
            files = {
                key: stack.enter_context(self._archive.open(key))
                for key in ("indptr", "indices", "data")
            }

            def take(key: str, count: int) -> Array:
                values = npy.read_array(files[key], count, headers[key].dtype)
                return values.astype(values.dtype.newbyteorder("="), copy=False)

            pointer = take("indptr", 1).astype(np.int64)
            valid = pointer[0] == 0
            row_values = max(1, *headers["data"].shape) / self.n_rows
            for run in batches(self.n_rows, min(self.block_rows, block_size(row_values))):
                ends = take("indptr", run.stop - run.start).astype(np.int64)
                pointer = np.concatenate([pointer[-1:], ends])
                if not valid or np.diff(pointer).min() < 0 or ends[-1] > max(headers["data"].shape):
                    raise ValueError(
                        f"{self.name} has a broken indptr, at row {run.start:,} or later"
                    )
                count = int(pointer[-1] - pointer[0])
                parts = (take("data", count), take("indices", count), pointer - pointer[0])
                yield sparse.csr_array(parts, shape=(len(ends), self.n_features))


def _unreadable(header: npy.ArrayHeader) -> UnreadableArray:
    cause = f"its dtype is {header.dtype}, and not one of real numbers"
    if header.dtype.hasobject:
        cause = "it holds pickled objects, which lowdim never loads; save it as a plain array"
    is_matrix = len(header.shape) > 1 and header.dtype.kind not in "US"
    return UnreadableArray(cause, math.prod(header.shape) * is_matrix)


def read(path: Path, reading: Reading) -> Source:
    archive = NpzArchive(path, reading.name(path))
    if {"format", "shape", "data"} <= archive.headers.keys():
        return SparseNpzSource(archive)
    if ids := named_arrays.ids_of(archive.name, archive.headers, reading):
        return named_arrays.ArraysById(path, archive.name, ids, archive.each)
    return DenseNpzSource(archive, reading)


def write(target: Target, blocks: Iterator[Block]) -> None:
    from lowdim.formats.columns.passthrough import as_named_arrays

    with zipfile.ZipFile(target.path, "w") as archive:

        def add(key: str, shape: tuple[int, ...], parts: Iterable[Array]) -> None:
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as file:
                npy.write_array(file, shape, parts)

        for key, shape, parts in as_named_arrays(target, blocks, "embedding"):
            if target.sparse and len(shape) == 2:
                X = stacked(list(parts))
                arrays = (X.data, X.indices, X.indptr, np.array(b"csr"), np.array(X.shape))
                for name, array in zip(_SPARSE_KEYS, arrays, strict=True):
                    add(name, array.shape, [array.reshape(-1)])
            else:
                add(unused_name(key, _SPARSE_KEYS if target.sparse else ()), shape, parts)
