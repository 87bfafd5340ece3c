"""safetensors: the length of a JSON header, that header, and then the bytes of the tensors.

The format's own library is not used, since it cannot give bfloat16 to NumPy or write in blocks.
"""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array, packed
from lowdim.formats.binary import named_arrays, npy
from lowdim.formats.binary.named_arrays import UnreadableArray, choose_array, kept_table
from lowdim.formats.options import Reading
from lowdim.formats.source import Block, Target
from lowdim.formats.value_types import as_type

_TYPES = {
    "BOOL": "?",
    "BF16": "<u2",
    **{f"F{8 * size}": f"<f{size}" for size in (2, 4, 8)},
    **{f"{kind.upper()}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)},
}
_LONGEST_HEADER = 10**8  # Bytes, as the format says.


class _Tensor(NamedTuple):
    kind: str
    shape: tuple[int, ...]
    start: int
    end: int

    def read(self, file: IO[bytes], rows: slice, width: int = 1) -> Array:
        """The values of these rows, in one dimension."""
        dtype = np.dtype(_TYPES[self.kind])
        file.seek(self.start + rows.start * width * dtype.itemsize)
        values = npy.read_array(file, (rows.stop - rows.start) * width, dtype)
        if self.kind == "BOOL":
            return np.asarray(values.view(np.uint8) != 0)
        return as_type(values[None], "bfloat16", None, "")[0] if self.kind == "BF16" else values


def _read_header(path: Path, name: str) -> dict[str, _Tensor]:
    size = path.stat().st_size
    with path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if length > min(_LONGEST_HEADER, size - 8):
            raise ValueError(
                f"{name} is cut short or not safetensors: its header runs past its end"
            )
        entries = dict(json.loads(file.read(length)))
    entries.pop("__metadata__", None)
    tensors = {}
    for key, entry in entries.items():
        shape, (start, end) = tuple(entry["shape"]), entry["data_offsets"]
        tensor = tensors[key] = _Tensor(
            str(entry["dtype"]), shape, 8 + length + start, 8 + length + end
        )
        valid = all(type(n) is int and n >= 0 for n in (*shape, start, end, end - start))
        if valid and tensor.kind in _TYPES:
            valid = math.prod(shape) * np.dtype(_TYPES[tensor.kind]).itemsize == end - start
        if not valid:
            raise ValueError(f"{name} is damaged: the shape and offsets of {key!r} do not agree")
    end = 8 + length
    for tensor in sorted(tensors.values(), key=lambda each: (each.start, each.end)):
        end = tensor.end if tensor.start == end else -1
    if end != size:
        raise ValueError(
            f"{name} is damaged or cut short: its tensors do not fill its {size:,} bytes"
        )
    return tensors


class SafetensorsSource(npy.StoredArraySource):
    def __init__(self, path: Path, reading: Reading) -> None:
        super().__init__(path, reading.name(path))
        self._tensors = tensors = _read_header(path, self.name)
        shapes = {
            key: each.shape for key, each in tensors.items() if each.kind in _TYPES and each.shape
        }
        unreadable = {
            key: UnreadableArray(
                f"its type {each.kind} is not read; save it as bfloat16", math.prod(each.shape)
            )
            for key, each in tensors.items()
            if each.kind not in _TYPES
        }
        self._key = choose_array(self.name, shapes, reading.dataset, unreadable)
        kind = tensors[self._key].kind
        self.set_array(shapes[self._key], np.dtype("f4" if kind == "BF16" else _TYPES[kind]))
        self.kept_names = tuple(
            k for k, shape in shapes.items() if shape == (self.n_rows,) and k != self._key
        )
        self.other_names = list(tensors)
        self.notes += named_arrays.left_out_note(self._key, tensors, self.kept_names)

    def _blocks(self) -> Iterator[Block]:
        d = self.n_features
        with self.path.open("rb") as file:
            for run in self.block_slices():
                kept = {key: self._tensors[key].read(file, run) for key in self.kept_names}
                vectors = self._tensors[self._key].read(file, run, d).reshape(-1, d)
                yield Block(vectors, kept_table(kept))


read = SafetensorsSource


def write(target: Target, blocks: Iterator[Block]) -> None:
    with target.path.open("wb") as file:
        for at, block in enumerate(blocks):
            if at == 0:
                dtype = block.vectors.dtype.newbyteorder("<")
                kind = "BOOL" if dtype.kind == "b" else f"{dtype.kind.upper()}{8 * dtype.itemsize}"
                if kind not in _TYPES:
                    raise ValueError(f"cannot write {target.name}: safetensors holds no {dtype}")
                shape = [target.n_rows, target.n_columns]
                place = [0, math.prod(shape) * dtype.itemsize]
                header = json.dumps(
                    {"embedding": {"dtype": kind, "shape": shape, "data_offsets": place}}
                )
                header += " " * (-len(header) % 8)
                file.write(len(header).to_bytes(8, "little") + header.encode())
            file.write(packed(block.vectors, dtype).tobytes())
