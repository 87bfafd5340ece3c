"""NumPy's .npy. Rows are read in blocks and not memory-mapped, so they do not stay in memory."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, packed
from lowdim._core.arrays.sources import regrouped
from lowdim._core.storage.npy_header import require_short_header
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Source, Target

MARK = np.lib.format.MAGIC_PREFIX


class ArrayHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]

    @property
    def n_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def matrix_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape of an array as rows: one vector is one row, and each image of a stack is a row."""
    return (1, shape[0]) if len(shape) == 1 else (shape[0], math.prod(shape[1:]))


def read_header(file: IO[bytes], size: int, name: str) -> ArrayHeader:
    """Read a header, and check that the ``size`` bytes of the file hold what it claims."""
    require_short_header(file, size, name)
    old = np.lib.format.read_magic(file) == (1, 0)  # type: ignore[no-untyped-call,unused-ignore]
    read: Any = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    try:
        header = ArrayHeader(*read(file))
    except TypeError as error:
        raise ValueError(f"{name} has a damaged header: {error}") from error
    claimed, present = header.n_bytes, size - file.tell()
    if not header.dtype.hasobject and (claimed > present or min(header.shape, default=0) < 0):
        raise ValueError(
            f"{name} is cut short: its header claims shape {header.shape}, which takes "
            f"{claimed:,} bytes, but {present:,} follow"
        )
    return header


def read_array(file: IO[bytes], shape: int | tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    out = np.empty(shape, dtype)
    if file.readinto(out.reshape(-1).view(np.uint8)) != out.nbytes:  # type: ignore[attr-defined]
        raise EOFError("an array ends early")
    return out


def write_array(file: IO[bytes], shape: tuple[int, ...], parts: Iterable[Array]) -> None:
    """Write an array in .npy form, from its rows in parts."""
    write_header: Any = np.lib.format.write_array_header_1_0
    for at, part in enumerate(parts):
        if at == 0:
            write_header(file, {"descr": part.dtype.str, "fortran_order": False, "shape": shape})
        file.write(packed(part, part.dtype).reshape(-1).view(np.uint8).data)


class StoredArraySource(Source):
    """The base of all sources whose rows are one array of numbers in a binary file."""

    def set_array(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        """Check the array's shape and type, and take the source's from them."""
        if dtype.hasobject:
            raise ValueError(
                f"{self.name} holds pickled objects, which lowdim never loads; if you "
                "trust it, load it with allow_pickle=True, stack its rows, and save them again"
            )
        if dtype == "V2":  # As NumPy saves bfloat16, which it does not know.
            dtype, self.type_labels = np.dtype("<u2"), ["bfloat16"]
        if dtype.kind not in "fiub" or not shape or not matrix_shape(shape)[1]:
            raise ValueError(
                f"{self.name} must hold rows of real numbers, but has dtype {dtype} and "
                f"shape {shape}"
            )
        self.shape, self.dtype = shape, dtype
        self._n_rows, self.n_features = matrix_shape(shape)
        if len(shape) > 2:
            self.notes.append(f"each item of shape {shape[1:]} is taken as one vector")

    def read_rows(self, file: IO[bytes], n_rows: int | None = None) -> Iterator[Array]:
        """Blocks of a row-major array that starts at the file's current position."""
        for run in self.block_slices(n_rows):
            yield read_array(file, (run.stop - run.start, self.n_features), self.dtype)


class NpySource(StoredArraySource):
    """One array, or several of one width that were saved to the file one after the other."""

    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        size = path.stat().st_size
        with path.open("rb") as file:
            first = read_header(file, size, self.name)
            self.set_array(first.shape, first.dtype)
            self._arrays = [(file.tell(), first)]
            while (end := file.seek(self._arrays[-1][1].n_bytes, os.SEEK_CUR)) < size:
                if file.read(len(MARK)) != MARK:
                    raise ValueError(
                        f"{self.name} has {size - end:,} bytes more than the shape "
                        f"{self._arrays[-1][1].shape} in its header takes; were rows appended?"
                    )
                file.seek(end)
                header = read_header(file, size, self.name)
                width = matrix_shape(header.shape)[1] if header.shape else None
                if header.dtype != first.dtype or width != self.n_features:
                    raise ValueError(
                        f"{self.name} holds several arrays that do not stack, {first.dtype} "
                        f"{first.shape} and {header.dtype} {header.shape}; use numpy.savez"
                    )
                self._arrays.append((file.tell(), header))
        self._n_rows = sum(matrix_shape(header.shape)[0] for _, header in self._arrays)
        # Where the rows start, if they are contiguous and so can be memory-mapped.
        self.offset = self._arrays[0][0] if len(self._arrays) == 1 and not first.fortran else None
        if len(self._arrays) > 1:
            self.notes.append(f"it holds {len(self._arrays):,} arrays, which are read as one")

    def _blocks(self) -> Iterator[Block]:
        with self.path.open("rb") as file:
            parts = (part for each in self._arrays for part in self._rows_of(file, *each))
            if len(self._arrays) > 1:
                parts = (part for _, part in regrouped(parts))
            yield from map(Block, parts)

    def _rows_of(self, file: IO[bytes], offset: int, header: ArrayHeader) -> Iterator[Array]:
        n_rows = matrix_shape(header.shape)[0]
        file.seek(offset)
        if not header.fortran or len(header.shape) == 1:
            yield from self.read_rows(file, n_rows)
            return
        # Stored column by column: a block is a piece of every column.
        for run in self.block_slices(n_rows):
            pieces = np.empty((self.n_features, run.stop - run.start), self.dtype)
            for column, piece in enumerate(pieces):
                file.seek(offset + (column * n_rows + run.start) * piece.itemsize)
                piece[:] = read_array(file, len(piece), self.dtype)
            items = pieces.reshape(*header.shape[:0:-1], -1).T
            yield items.reshape(-1, self.n_features)


read = NpySource


def write(target: Target, blocks: Iterator[Block]) -> None:
    with target.path.open("wb") as file:
        write_array(file, (target.n_rows, target.n_columns), (block.vectors for block in blocks))
