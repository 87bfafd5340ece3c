"""The files of bare numbers that benchmarks use. The format's name gives the numbers' type.

In TEXMEX's .fvecs, .bvecs and .ivecs, each row starts with its length as an int32. The .fbin,
.u8bin and .i8bin of big-ann-benchmarks start with the shape as two uint32, and then have the rows.
"""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lowdim._core.arrays.rows import packed
from lowdim.formats.binary import npy
from lowdim.formats.options import Reading
from lowdim.formats.registry import FORMATS
from lowdim.formats.source import Block, Source, Target

_SHAPE = struct.Struct("<II")


class VecsSource(npy.StoredArraySource):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        dtype, size = np.dtype(FORMATS[str(reading.format)].dtype), path.stat().st_size
        with path.open("rb") as file:
            d = int.from_bytes(file.read(4), "little", signed=True)
        self._row_size = 4 + d * dtype.itemsize
        if d < 1 or size % self._row_size:
            raise ValueError(
                f"{self.name} is cut short or not {reading.format}: it claims rows of {d:,} "
                f"values, and its {size:,} bytes are not a whole number of such rows"
            )
        self.set_array((size // self._row_size, d), dtype)

    def _blocks(self) -> Iterator[Block]:
        with self.path.open("rb") as file:
            for run in self.block_slices():
                rows = npy.read_array(file, (run.stop - run.start, self._row_size), np.dtype("u1"))
                lengths = rows[:, :4].copy().view("<i4")[:, 0]
                for at in np.flatnonzero(lengths != self.n_features)[:1]:
                    raise ValueError(
                        f"{self.name}, row {run.start + at}: it has {lengths[at]:,} values, and "
                        f"the first has {self.n_features:,}"
                    )
                yield Block(rows[:, 4:].copy().view(self.dtype))


class BinSource(npy.StoredArraySource):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        dtype = np.dtype(FORMATS[str(reading.format)].dtype)
        with path.open("rb") as file:
            n, d = _SHAPE.unpack(file.read(_SHAPE.size))
        if (claimed := n * d * dtype.itemsize) != (present := path.stat().st_size - _SHAPE.size):
            raise ValueError(
                f"{self.name} is cut short or not {reading.format}: it claims {n:,} rows of "
                f"{d:,} values, which take {claimed:,} bytes, but {present:,} follow"
            )
        self.set_array((n, d), dtype)

    def _blocks(self) -> Iterator[Block]:
        with self.path.open("rb") as file:
            file.seek(_SHAPE.size)
            yield from map(Block, self.read_rows(file))


def read(path: Path, reading: Reading) -> Source:
    return (VecsSource if str(reading.format).endswith("vecs") else BinSource)(path, reading)


def write(target: Target, blocks: Iterator[Block]) -> None:
    dtype, is_vecs = np.dtype(FORMATS[target.format].dtype), target.format.endswith("vecs")
    if not is_vecs and target.n_rows >= 2**32:
        raise ValueError(f"cannot write {target.name}: {target.format} holds under 2**32 rows")
    with target.path.open("wb") as file:
        if not is_vecs:
            file.write(_SHAPE.pack(target.n_rows, target.n_columns))
        for vectors, _ in blocks:
            rows = packed(vectors, dtype)
            for value in vectors[rows != vectors][:1]:
                raise ValueError(
                    f"cannot write {target.name}: {target.format} holds only {dtype.name} values, "
                    f"and the result has {value}; use .npy or .parquet"
                )
            if is_vecs:
                lengths = np.full((len(rows), 1), target.n_columns, "<i4")
                rows = np.hstack([lengths.view(dtype), rows])
            file.write(rows.data)
