"""The one format of saved files: versioned, checksummed, and free of code.

docs/saved-files.md draws the layout. A kind of object gives its name, a few JSON fields and named
arrays; what they mean, and whether they fit together, is that kind's business.
"""

import hashlib
import io
import itertools
import json
import math
import mmap
import os
import struct
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias, cast

import numpy as np

from lowdim._core.arrays.rows import Array, aligned_zeros, packed
from lowdim._core.storage.atomic import PathLike, replacing

MAGIC = b"\x89LOWDIM\n"
VERSION = 3
_PREFIX = struct.Struct("<8sII")  # Magic, version, length of the header.
_ALIGNMENT = 64
_DIGEST_SIZE = 32
_CHECKED_AT_ONCE = 2**20  # Bytes. Larger arrays of a file that is mapped are checked on demand.
_DTYPES = ("|u1", "<i4", "<u4", "<i8", "<u8", "<f4", "<f8")

File: TypeAlias = PathLike | IO[bytes]


@dataclass(frozen=True)
class Pieces:
    """An array to save that is made a run of rows at a time, and so is never whole in memory."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    runs: Callable[[], Iterable[Array]]

    def whole(self) -> Array:
        return np.concatenate([np.empty((0, *self.shape[1:]), self.dtype), *self.runs()])


@dataclass(frozen=True)
class Saved:
    """The contents of a saved file. Each array is a NumPy array, or for writing, `Pieces`."""

    kind: str
    fields: Mapping[str, Any]
    arrays: Mapping[str, Any] = field(default_factory=dict)
    version: int = VERSION
    checksums: bytes = b""  # With which a file that was read ends.


class MappedArrays(dict[str, Array]):
    """The arrays of a file that is mapped into memory. Its large ones have not been checked."""

    def __init__(self, name: str, descriptor: int) -> None:
        self.name, self._descriptor = name, os.dup(descriptor)
        self.first_status = self.status()
        self.unchecked: list[tuple[Array, bytes]] = []  # Sections, with their checksums.
        weakref.finalize(self, os.close, self._descriptor)

    def status(self) -> tuple[int, int]:
        """The file's size, and when it was last written."""
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns

    def require_whole(self) -> None:
        """Reading a page beyond the end of a file would kill the process."""
        if os.fstat(self._descriptor).st_size < self.first_status[0]:
            raise ValueError(f"{self.name} was cut short after it was opened")

    def verify(self) -> None:
        """Read the large arrays, and check them."""
        self.require_whole()
        for section, digest in self.unchecked:
            _verify(self.name, section, digest)
        self.unchecked = []


def write(file: File, saved: Saved) -> bytes:
    """Write ``saved`` to an open file; or to a path, whole or not at all. Returns its checksums."""
    if isinstance(file, str | os.PathLike):
        with replacing(file) as temporary, temporary.open("wb") as opened:
            return write(opened, saved)
    _require_binary(file, "write")
    sections: list[Iterable[Array]] = [[np.frombuffer(_header(saved), np.uint8)]]
    sections += [a.runs() if isinstance(a, Pieces) else [a] for a in saved.arrays.values()]
    digests = []
    for section in sections:
        digest, size = hashlib.sha256(), 0
        for part in section:
            data = packed(part, part.dtype.newbyteorder("<")).reshape(-1).view(np.uint8).data
            digest.update(data)
            size += _write_all(file, data)
        digest.update(padding := bytes(-size % _ALIGNMENT))
        _write_all(file, padding)
        digests.append(digest.digest())
    _write_all(file, checksums := b"".join(digests))
    return checksums


def _write_all(file: IO[bytes], data: Any) -> int:
    done = 0
    while done < len(data):  # A file without a buffer may take only a part.
        done += file.write(data[done:]) or len(data) - done
    return done


def _require_binary(file: object, method: str) -> None:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(f"expected a path, or a file that is open in binary mode, got {file!r:.80}")


def size_of(saved: Saved) -> int:
    """The bytes that `write` would write."""
    sizes = [math.prod(a.shape) * a.dtype.itemsize for a in saved.arrays.values()]
    return sum(size + -size % _ALIGNMENT + _DIGEST_SIZE for size in [len(_header(saved)), *sizes])


def _header(saved: Saved) -> bytes:
    listed = [
        {"name": name, "dtype": a.dtype.newbyteorder("<").str, "shape": a.shape}
        for name, a in saved.arrays.items()
    ]
    for entry in listed:
        if entry["dtype"] not in _DTYPES:
            raise TypeError(f"cannot save an array of dtype {entry['dtype']}")
    text = json.dumps(
        {"kind": saved.kind, "fields": saved.fields, "arrays": listed}, allow_nan=False
    )
    return _PREFIX.pack(MAGIC, VERSION, len(text)) + text.encode()


def is_saved(path: Path) -> bool:
    """Tell a saved file from a user's own by its first bytes."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def name_of(file: File) -> str:
    """What messages call a file."""
    return str(file if isinstance(file, str | os.PathLike) else getattr(file, "name", "the file"))


def read(file: File, *, mapped: bool = False) -> Saved:
    """Read a saved file. Memory is bounded by its real size, whatever its header claims.

    If ``mapped``, the arrays are `MappedArrays`.
    """
    name = name_of(file)
    with ExitStack() as stack:
        if isinstance(file, str | os.PathLike):
            file = stack.enter_context(Path(file).open("rb"))
        _require_binary(file, "read")
        prefix = file.read(_PREFIX.size)
        if not prefix or not MAGIC.startswith(prefix[: len(MAGIC)]):
            raise ValueError(f"{name} was not saved by lowdim: it starts with {prefix[:8]!r}")
        content, arrays = _map(file, name) if mapped else (_read_rest(file, prefix), {})
    if len(content) < _ALIGNMENT + _DIGEST_SIZE:
        raise ValueError(f"{name} is damaged: it ends after {len(content)} bytes")
    _, version, header_size = _PREFIX.unpack(prefix)
    if not 1 <= version <= VERSION:
        raise ValueError(
            f"{name} has format version {version}, and this lowdim reads those up to {VERSION}: "
            "it was saved by a newer release, or is damaged"
        )
    try:
        saved, sections = _parse(content, _PREFIX.size + header_size, arrays)
        if version == 1:  # It has one checksum for everything.
            sections = [content[: sum(map(len, sections))]]
        digests = content[sum(map(len, sections)) :]
        if len(digests) != _DIGEST_SIZE * len(sections):
            raise ValueError(f"it does not account for the file's {len(content):,} bytes")
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
        raise ValueError(
            f"{name} is damaged or cut short: its header does not fit ({error})"
        ) from error
    for at, (section, digest) in enumerate(
        zip(sections, digests.reshape(-1, _DIGEST_SIZE), strict=True)
    ):
        if isinstance(arrays, MappedArrays) and at and len(section) > _CHECKED_AT_ONCE:
            arrays.unchecked.append((section, digest.tobytes()))
        else:
            _verify(name, section, digest.tobytes())
    return replace(saved, version=version, checksums=digests.tobytes())


def _read_rest(file: IO[bytes], prefix: bytes) -> Array:
    """Into NumPy's memory where the size is known: its huge pages make a graph's walks faster."""
    if isinstance(raw := getattr(file, "raw", None), io.FileIO) and raw.seekable():
        size = max(0, os.fstat(raw.fileno()).st_size - file.tell())
        whole = aligned_zeros(len(prefix) + size, np.uint8)
        whole[: len(prefix)] = list(prefix)
        n_read = cast(io.BufferedReader, file).readinto(whole[len(prefix) :].data)
        return whole[: len(prefix) + n_read]
    content = bytearray(prefix)
    while part := file.read(2**24):
        content += part
    return np.frombuffer(content, np.uint8)


def _map(file: IO[bytes], name: str) -> tuple[Array, dict[str, Array]]:
    try:
        # A file that unpacks another has that one's descriptor, and a member of an archive none.
        if not isinstance(getattr(file, "raw", file), io.FileIO) or file.tell() > _PREFIX.size:
            raise OSError("it is not a plain file that is open at its start")
        content = np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)
    except OSError as error:
        raise ValueError(f"{name} cannot be opened with mmap=True: {error}") from error
    return content, MappedArrays(name, file.fileno())


def _verify(name: str, section: Array, digest: bytes) -> None:
    if hashlib.sha256(section.data).digest() != digest:
        raise ValueError(f"{name} is damaged: its checksum does not match")


def _parse(content: Array, end: int, arrays: dict[str, Array]) -> tuple[Saved, list[Array]]:
    """The contents, and the bytes of the header and of each array, with their padding."""
    header = json.loads(content[_PREFIX.size : end].tobytes())
    if not isinstance(header["kind"], str) or not isinstance(header["fields"], dict):
        raise TypeError("it has no kind or no fields")
    edges = [0, end + -end % _ALIGNMENT]
    for entry in header["arrays"]:
        dtype, shape = entry["dtype"], entry["shape"]
        sizes_fit = len(shape) <= 8 and all(type(n) is int and n >= 0 for n in shape)
        if dtype not in _DTYPES or not sizes_fit:
            raise ValueError(f"an array has dtype {dtype!r:.40} and shape {shape!r:.80}")
        end = edges[-1] + math.prod(shape) * np.dtype(dtype).itemsize
        if end > len(content):
            raise ValueError(f"an array of shape {shape!r:.80} does not fit in the file")
        arrays[entry["name"]] = content[edges[-1] : end].view(dtype).reshape(shape)
        edges.append(end + -end % _ALIGNMENT)
    sections = [content[start:stop] for start, stop in itertools.pairwise(edges)]
    return Saved(header["kind"], header["fields"], arrays), sections
