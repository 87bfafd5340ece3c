"""A file's dense vectors as a memory map, for jobs that read chosen rows."""

import mmap
import tempfile
from contextlib import ExitStack
from typing import IO

import numpy as np

from lowdim._core import platforms
from lowdim._core.arrays.dtypes import float_type
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.running import progress
from lowdim.formats.binary.npy import NpySource
from lowdim.formats.source import Source

_WINDOW_BYTES = 2**26  # Of the file, that may be resident at once.


class MappedRows:
    """A .npy file is mapped in place, and any other is first copied to a temporary file.

    Indexing this object releases the pages that it read. Indexing its ``array`` does not.
    """

    def __init__(self, source: Source, stack: ExitStack) -> None:
        self.shape, offset = (source.n_rows, source.n_features), 0
        file: IO[bytes]
        if isinstance(source, NpySource) and source.offset is not None:
            file = stack.enter_context(source.path.open("rb"))
            self.dtype, offset = source.dtype, source.offset
        else:
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self.dtype = float_type(source.dtype)
            with progress.stage(f"Reading {source.name}", source.n_rows) as advance:
                for block in source.blocks():
                    file.write(packed(block.vectors, self.dtype).data)
                    advance(len(block.vectors))
            file.flush()
        self._map = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        self.array: Array = np.ndarray(self.shape, self.dtype, self._map, offset)

    def __getitem__(self, rows: slice | Array) -> Array:
        """A copy of a slice, or of the rows with these sorted numbers."""
        numbers = np.arange(*rows.indices(self.shape[0])) if isinstance(rows, slice) else rows
        out = np.empty((len(numbers), self.shape[1]), self.dtype)
        cuts = np.flatnonzero(np.diff(numbers * self.array.strides[0] // _WINDOW_BYTES)) + 1
        for some, part in zip(np.split(numbers, cuts), np.split(out, cuts), strict=True):
            part[...] = self.array[some]
            platforms.release_pages(self._map)
        return out
