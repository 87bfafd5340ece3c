"""The values of the rows' metadata, sorted, so that a filter looks its rows up.

Each value becomes a *key* of bytes: the field's name, a letter for the type, and the value, written
so that keys sort as their values do. A condition on a field is then a range of keys.
"""

import bisect
import hashlib
import json
import math
import struct
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lowdim._core.arrays.rows import Array

LONGEST_ORDERED = 256  # Bytes of a text. The key of a longer one has so many, and then a hash.
_EXACT_INTEGERS = 2**53


@lru_cache(maxsize=1024)
def field_key(name: str) -> bytes:
    """With which all of a field's keys start, and no others."""
    return json.dumps(name).encode()


def value_key(value: Any) -> bytes:
    """The rest of a key. Its first byte is the type."""
    if isinstance(value, str):
        text = value.encode(errors="surrogatepass")
        if len(text) > LONGEST_ORDERED:
            text = text[:LONGEST_ORDERED] + hashlib.sha256(text).digest()[:16]
        return b"s" + text
    if isinstance(value, bool):
        return b"t" if value else b"f"
    if isinstance(value, int | float):
        return b"n" + _number_key(value)
    return b"z" if value is None else b"o"


def _number_key(number: int | float) -> bytes:
    """The nearest float, and for large numbers, by how much they differ from it."""
    nearest = float(number) + 0.0  # That turns -0.0 into 0.0.
    bits = int.from_bytes(struct.pack(">d", nearest))
    key = (bits ^ (2**64 - 1 if nearest < 0 else 2**63)).to_bytes(8)
    if abs(nearest) < _EXACT_INTEGERS:
        return key
    step = int(math.ulp(nearest))
    return key + (int(number) - int(nearest) + step).to_bytes(step.bit_length() // 8 + 1)


class FieldIndex(NamedTuple):
    """Has an *entry* for each value of each row, in the order of their keys.

    A list has an entry for each of its items. Rows are numbered from 0.
    """

    n_rows: int = 0
    keys: Array = np.empty(0, np.uint8)
    key_edges: Array = np.zeros(1, np.int64)
    entry_keys: Array = np.empty(0, np.uint32)
    entry_rows: Array = np.empty(0, np.uint32)

    def extended(self, metadata: Iterable[str | None]) -> "FieldIndex":
        """With more rows, whose metadata is JSON."""
        rows_by_key, row = defaultdict[bytes, list[int]](list), self.n_rows - 1
        for row, text in enumerate(metadata, self.n_rows):
            for name, value in json.loads(text).items() if text else ():
                for item in value if value and isinstance(value, list) else [value]:
                    rows_by_key[field_key(name) + value_key(item)].append(row)
        keys = sorted(rows_by_key)
        counts = np.array([len(rows_by_key[key]) for key in keys], np.int64)
        places = np.repeat(np.array(self._places(keys), np.int64), counts)
        key_numbers = np.repeat(len(self.key_edges) - 1 + np.arange(len(keys)), counts)
        rows = np.fromiter((each for key in keys for each in rows_by_key[key]), np.uint32)
        ends = len(self.keys) + np.cumsum([len(key) for key in keys], dtype=np.int64)
        return FieldIndex(
            row + 1,
            np.append(self.keys, np.frombuffer(b"".join(keys), np.uint8)),
            np.append(self.key_edges, ends),
            np.insert(self.entry_keys, places, key_numbers),
            np.insert(self.entry_rows, places, rows),
        )

    def rows_within(self, bounds: list[bytes]) -> Array:
        """A mask of the rows with a key from the first bound up to the second, or so on in pairs.

        The bounds must rise.
        """
        mask, places = np.zeros(self.n_rows, bool), self._places(bounds)
        for start, stop in zip(places[::2], places[1::2], strict=True):
            if start < stop:
                mask[self.entry_rows[start:stop].astype(np.intp)] = True
        return mask

    def arrays(self) -> dict[str, Array]:
        return {f"field_{name}": getattr(self, name) for name in self._fields[1:]}

    @classmethod
    def restored(cls, arrays: Mapping[str, Array], n_rows: int) -> "FieldIndex":
        return cls(n_rows, *(arrays[f"field_{name}"] for name in cls._fields[1:]))

    def _places(self, rising: list[bytes]) -> list[int]:
        """For each key, the first entry that is not below it."""
        text, edges, entries = self.keys.data, self.key_edges.data, self.entry_keys.data

        def key_of(number: int) -> bytes:
            return text[edges[number] : edges[number + 1]].tobytes()

        place = 0
        return [place := bisect.bisect_left(entries, key, place, key=key_of) for key in rising]
