"""Hash the keys of a stream to 64 bits, a block at a time, whatever holds them.

A key is its bytes: a string is its UTF-8, and an integer is its decimal text. So a key is the same
in a list, an array, a CSV file and a Parquet file.
"""

import itertools
import numbers
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lowdim import _native
from lowdim._core.arrays.blocks import block_size, block_slices
from lowdim._core.arrays.rows import Array, packed
from lowdim._core.running import threads

_VALUES_A_KEY = 8  # What a key counts as in a block, with its hash, its weight and their copies.


class KeyBuffer(NamedTuple):
    """Keys that lie in one buffer of bytes."""

    data: Array
    starts: Array
    ends: Array


def is_one_key(keys: object) -> bool:
    many = isinstance(keys, Iterable) and getattr(keys, "ndim", 1) != 0
    return not many or isinstance(keys, str | bytes | bytearray)


class KeyHasher(NamedTuple):
    """SipHash-1-3, seeded by the 128 bits of ``low`` and ``high``."""

    low: int
    high: int

    def runs(self, keys: Any) -> Iterator[Array]:
        """The hashes of a batch of keys, in blocks."""
        arrow = sys.modules.get("pyarrow")
        if isinstance(keys, KeyBuffer):
            yield self._spans(keys)
        elif arrow and isinstance(keys, arrow.Array | arrow.ChunkedArray):
            yield from self._arrow(keys, arrow)
        elif hasattr(keys, "__array__"):
            yield from self._array(keys)
        elif type(keys) is list:
            for block in block_slices(len(keys), _VALUES_A_KEY):
                yield self._objects(keys, block.start, block.stop - block.start, block.start)
        else:
            items, first = iter(keys), 0
            while some := list(itertools.islice(items, block_size(_VALUES_A_KEY))):
                yield self._objects(some, 0, len(some), first)
                first += len(some)

    def _array(self, keys: Any) -> Iterator[Array]:
        if isinstance(keys, np.ma.MaskedArray) and np.ma.is_masked(keys):
            raise ValueError(f"the key at position {np.ma.getmaskarray(keys).argmax()} is missing")
        keys = np.asarray(keys)
        if keys.ndim != 1:
            raise ValueError(f"keys must have one dimension, got shape {keys.shape}")
        if keys.dtype.kind not in "iuOSUT" and keys.size:
            raise TypeError(
                f"keys must be integers, strings or bytes, with none missing, got {keys.dtype}"
            )
        for block in block_slices(len(keys), _VALUES_A_KEY):
            some = keys[block]
            if some.dtype.kind in "iu":
                signed, out = some.dtype.kind == "i", np.empty(len(some), np.uint64)
                bits = packed(some, np.int64 if signed else np.uint64).view(np.uint64)
                _native.hash_integers(self.low, self.high, bits, signed, out, threads.count())
                yield out
            else:
                yield self._objects(some.tolist(), 0, len(some), block.start)

    def _arrow(self, keys: Any, arrow: Any) -> Iterator[Array]:
        if keys.null_count:
            raise ValueError(
                f"the key at position {np.asarray(keys.is_null()).argmax()} is missing"
            )
        kind = keys.type.value_type if arrow.types.is_dictionary(keys.type) else keys.type
        for chunk in getattr(keys, "chunks", [keys]):
            for block in block_slices(len(chunk), _VALUES_A_KEY):
                some = chunk[block].cast(kind)
                if "string" not in str(kind) and "binary" not in str(kind):
                    yield from self._array(some.to_numpy(zero_copy_only=False))
                    continue
                some = some.cast(arrow.large_binary())
                _, offsets, data = some.buffers()
                edges = np.frombuffer(offsets, np.int64, len(some) + 1, 8 * some.offset)
                yield self._spans(
                    KeyBuffer(np.frombuffer(data or b"", np.uint8), edges[:-1], edges[1:])
                )

    def _spans(self, keys: KeyBuffer) -> Array:
        out = np.empty(len(keys.starts), np.uint64)
        _native.hash_spans(
            self.low, self.high, keys.data, keys.starts, keys.ends, out, threads.count()
        )
        return out

    def _objects(self, keys: list[object], first: int, count: int, position: int) -> Array:
        out = np.empty(count, np.uint64)
        done = _native.hash_list(self.low, self.high, keys, first, out)
        if done < count:
            rest = enumerate(keys[first + done : first + count], position + done)
            _native.hash_list(
                self.low, self.high, [_as_bytes(key, at) for at, key in rest], 0, out[done:]
            )
        return out


def _as_bytes(key: object, position: int) -> bytes:
    if isinstance(key, bytes | bytearray):
        return bytes(key)
    if isinstance(key, str):
        return key.encode(errors="surrogatepass")
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return b"%d" % int(key)
    raise TypeError(
        f"keys must be integers, strings or bytes, got {key!r:.60} at position {position}"
    )
